import csv
import io
import json
import math
from itertools import islice

import numpy as np
import pytest

import fvi
from fvi import methods
from fvi.catalog import load
from fvi.methods.registry import named_methods
from fvi.studies import compare


def rotation(**options):
    H = fvi.Euclidean(2)
    F = fvi.operators.Affine(H, [[0, 1], [-1, 0]])
    return fvi.VI(F, fvi.sets.Box(H), start=[1, 0], **options)


@pytest.mark.parallel
def test_a_row_is_what_solve_gives():
    problem = load("hammerstein", cells=17, grading=2)
    table = compare(problem, ["auto", "extragradient", "inertial-hyperplane"], tol=1e-6, x0=0.5)
    for row in table.rows:
        result = fvi.solve(problem, row["method"], tol=1e-6, x0=0.5)
        for key in ("iterations", "evaluations", "projections", "residual", "error", "status"):
            assert row[key] == getattr(result, key)
        assert row["cells"] == 17
        assert row["seconds"] > 0


def test_curves_have_the_error_of_each_iterate():
    # With this step, each iteration shortens x by the factor √(1 − λ² + λ⁴).
    table = compare(rotation(solution=0), methods.Extragradient(step=0.5))
    (curve,) = table.curves
    assert curve["iterations"][:3] == [1, 2, 3]
    assert curve["error"] == pytest.approx(0.8125 ** (np.array(curve["iterations"]) / 2))
    assert (np.diff(curve["evaluations"]) >= 2).all()
    assert curve["evaluations"][-1] == table.rows[0]["evaluations"]


def test_with_no_known_solution_the_curves_have_the_residual():
    table = compare(rotation(), "extragradient")
    assert table.rows[0]["error"] is None
    assert table.curves[0]["residual"][-1] <= 1e-8
    assert "error" not in str(table).splitlines()[0]


def test_failures_are_rows_that_say_why(tmp_path):
    def faulty(trial, z):
        raise ZeroDivisionError("my own bug")

    entrants = [
        methods.ProjectedGradient(step=3),
        "past-extragradient",
        methods.Composed(corrector=faulty),
        "extragradient",
    ]
    table = compare(rotation(solution=0), entrants)
    assert [row["status"] for row in table.rows] == ["diverged", "refused", "failed", "converged"]
    assert [row["converged"] for row in table.rows] == [False, False, False, True]
    for reason in ("grow without bound", "give step, or lipschitz", "my own bug"):
        assert reason in str(table)
    table.save(tmp_path / "failures.png")
    assert (tmp_path / "failures.png").read_bytes().startswith(b"\x89PNG")


def test_all_methods_enter_and_fixed_steps_get_the_constant():
    rows = compare("hammerstein", "all", lipschitz=2, max_iter=3).rows
    assert [row["method"] for row in rows] == ["auto", *named_methods()]
    status = {row["method"]: row["status"] for row in rows}
    assert status["projected-gradient"] == status["past-extragradient"] == "max-iterations"


def test_the_default_methods_honour_the_selection():
    rows = compare("bilevel-least-squares", max_iter=5).rows
    names = [row["method"] for row in rows]
    assert "multi-parameter-projection" in names
    assert "extragradient" not in names
    assert all(row["iterations"] == 5 for row in rows)


def test_a_rule_of_ones_own_is_not_cut_short_by_a_zero_residual():
    problem, method = load("positive-part", cells=8), "minimum-norm-subgradient-extragradient"

    def small(state):
        return problem.space.norm(state.x) < 1e-4

    expected = next(s for s in islice(fvi.iterate(problem, method, x0=-0.5), 10**4) if small(s))
    start = np.array([0.1, *[-0.5] * 7])
    (row,) = compare(problem, method, stop=small, x0=start).rows
    assert row["converged"]
    assert row["iterations"] == pytest.approx(expected.iteration, rel=0.2)


def test_labels_show_changed_parameters_and_never_collide():
    entrants = [methods.Extragradient(step=0.25), "Extragradient", methods.Extragradient()]
    labels = [row["method"] for row in compare(rotation(), entrants, max_iter=1).rows]
    assert labels == ["extragradient(step=0.25)", "extragradient", "extragradient(#3)"]


def test_names_stay_text_in_every_format(tmp_path):
    name = "=a_b & 5% $\\frac{$"
    table = compare(rotation(solution=0, name=name), {name: "extragradient"}, max_iter=4)
    (row,) = csv.DictReader(io.StringIO(table.to_csv()))
    assert row["method"] == f"'{name}"
    assert float(row["error"]) == table.rows[0]["error"]
    line = table.to_latex().splitlines()[3]
    assert line.startswith(r"=a\_b \& 5\% \$\textbackslash{}frac\{\$ & $4$ & ")
    assert r"\times 10^{" in line
    table.save(tmp_path / "names.svg")
    assert "<svg" in (tmp_path / "names.svg").read_text()


def test_json_is_strict():
    H = fvi.Euclidean(1)
    table = compare(fvi.VI(lambda x: x * math.nan, fvi.sets.Box(H)), "extragradient")
    (row,) = json.loads(table.to_json(), parse_constant=pytest.fail)["rows"]
    assert (row["status"], row["residual"]) == ("non-finite", None)


@pytest.mark.parallel
def test_files_are_written_once_and_errors_reach_all_ranks(shared_path):
    table = compare(load("hammerstein", cells=2), "auto")
    table.save(shared_path / "new" / "table.json")
    assert json.loads((shared_path / "new" / "table.json").read_text())["problem"] == "hammerstein"
    with pytest.raises(fvi.InputError, match="cannot write"):
        table.save(shared_path / "new" / "table.json" / "table.csv")
    with pytest.raises(fvi.InputError, match="must end in"):
        table.save(shared_path / "table.xlsx")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("disc",), {}, "did you mean 'disk'"),
        ((np.eye(2),), {}, "problem must be"),
        (("disk", "extragradeint"), {}, "did you mean 'extragradient'"),
        (("disk", []), {}, "at least one"),
        (("disk", methods.Extragradient), {}, "a name or an object"),
        (("disk", "projected-gradient"), {}, "give step, or lipschitz"),
        (("disk",), {"x0": [1, 2, 3]}, "x0 must be"),
        (("disk",), {"stop": 1e-3}, "stop must be a function"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(fvi.InputError, match=message):
        compare(*arguments, **options)

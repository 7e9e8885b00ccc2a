"""No wrong answer is called converged, no rank waits, and no work is lost."""

import re
import warnings

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import fvi
from fvi.control import LinearControl
from fvi.linalg import Comm
from tests.control.reference import (
    DOUBLE_INTEGRATOR,
    ROCKET_CAR,
    SINGULAR_ARC,
    TRANSFER,
    final_state_map,
    piqp_optimum,
    random_system,
    simulate,
)
from tests.solving import fails, iterates

BOTH = pytest.mark.parametrize("method", ["terminal-newton", "interior-point"])
MESH = {"cells": 200, "grading": 1.3}
WEIGHTED = [
    (ROCKET_CAR, "terminal_quadratic"),
    (SINGULAR_ARC, "state_quadratic"),
    (TRANSFER | {"control_quadratic": np.eye(1)}, "control_quadratic"),
    (TRANSFER | {"state_quadratic": np.eye(2)}, "state_quadratic"),
]


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize(("data", "weight"), WEIGHTED)
def test_the_scale_of_the_cost_or_input_does_not_matter(data, weight, factor):
    data = data | MESH
    optimum = piqp_optimum(data)
    result = fvi.solve(LinearControl(**data | {weight: factor * data[weight]}))
    assert result.objective / factor == pytest.approx(optimum, rel=1e-7)

    units = {"B": [0, 1 / factor], "lower": -factor, "upper": factor}
    units["control_quadratic"] = data.get("control_quadratic", 0) / factor**2
    assert fvi.solve(LinearControl(**data | units)).objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("units", [[1e-10, 1e-10], [1e-10, 1], [1e8, 1e-8]])
def test_the_units_of_the_states_do_not_hide_a_miss(units):
    data = TRANSFER | MESH | {"control_quadratic": np.eye(1)}
    D = np.diag(units)
    scaled = data | {"A": D @ data["A"] / units, "B": D @ data["B"], "initial": D @ data["initial"]}
    problem = LinearControl(**scaled)
    result = fvi.solve(problem)
    assert result.objective == pytest.approx(piqp_optimum(data), rel=1e-7)
    assert fvi.solve(problem, "extragradient", x0=result, tol=1e-6).iterations == 0
    assert not fails(problem, "extragradient", max_iter=3).converged
    assert fails(LinearControl(**scaled | {"horizon": 1.9})).status == "unreachable"


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 8, 20, 32])
@pytest.mark.parametrize(("factor", "tol"), [(1e8, 1e-8), (1, 1e-16)])
def test_a_tolerance_below_rounding_does_not_spoil_the_answer(seed, factor, tol):
    # The cost is the same for all controls that arrive, so the Newton systems turn singular.
    data = random_system(seed, "stable", "terminal final", cells=20)
    scaled = data | {"terminal_quadratic": factor * data["terminal_quadratic"]}
    with warnings.catch_warnings(action="ignore", category=fvi.ConvergenceWarning):
        result = fvi.solve(LinearControl(**scaled), tol=tol)
    miss = data["final"] - data["target"]
    optimum = 0.5 * miss @ data["terminal_quadratic"] @ miss
    assert result.objective / factor == pytest.approx(optimum, rel=1e-8)
    assert result.distance < 1e-8


@BOTH
def test_an_input_in_small_units_is_not_overlooked(method):
    data = {"initial": 3, "horizon": 1, "lower": [-1, -1e9], "upper": [1, 1e9], "cells": 5}
    problem = LinearControl(np.zeros((2, 2)), np.diag([1, 1e-9]), **data, terminal_quadratic=1)
    half_done = np.tile([-1.0, 0.0], (5, 1))
    assert fvi.solve(problem, method, x0=half_done).objective == pytest.approx(4)
    assert not fails(problem, "extragradient", max_iter=10).converged


def test_a_search_that_runs_out_of_cells_says_so():
    data = {"A": [[-1000, 0], [1, -1]], "B": [1000, 0], "initial": [0, 1], "final": 0}
    data = DOUBLE_INTEGRATOR | data | {"horizon": "minimize"}
    assert "Use more cells" in fails(LinearControl(**data, cells=100)).message
    assert fvi.solve(LinearControl(**data)).horizon == pytest.approx(np.log(2), rel=0.01)


def test_an_overflow_on_the_way_to_a_final_state_is_blamed_on_the_system():
    data = {"initial": 1, "final": 0, "horizon": 5, "cells": 3000, "lower": -1, "upper": 1}
    problem = LinearControl(400 * np.eye(4) + np.eye(4, k=1), np.ones(4), **data)
    with pytest.warns(RuntimeWarning):  # The last state's rate is at least 399.
        assert fvi.solve(problem).status == "unreachable"


def test_a_state_that_runs_away_is_not_blamed_on_the_mesh():
    problem = LinearControl(1, 1, initial=2, final=0, lower=-1, upper=1, horizon="minimize")
    assert "Widen the bounds" in fails(problem).message


def test_a_tiny_cost_does_not_let_any_arriving_control_pass():
    arriving = fvi.solve(LinearControl(**TRANSFER, **MESH, state_quadratic=1))
    tiny = LinearControl(**TRANSFER, **MESH, control_quadratic=1e-10)
    assert not fails(tiny, "extragradient", x0=arriving.x, max_iter=0).converged


@BOTH
@pytest.mark.parallel
@pytest.mark.parametrize("defined_above", [np.inf, 5])
def test_nan_from_a_terminal_cost(method, defined_above):
    def cost(x):
        return (0.0 if x[0] > defined_above else np.nan), np.zeros(2)

    result = fails(LinearControl(**ROCKET_CAR, cells=30, terminal_cost=cost), method)
    assert result.status == "non-finite"
    assert "terminal_cost" in result.message
    assert np.abs(result.x.gather()).max() <= 1


def test_a_minimum_beyond_a_terminal_costs_domain_is_blamed_on_the_cost():
    def cost(x):
        return (x - 2) ** 2 if x <= 1 else np.nan, 2 * (x - 2)

    data = {"initial": 0, "horizon": 1, "cells": 20, "lower": -3, "upper": 3}
    assert "terminal_cost" in fails(LinearControl(0, 1, **data, terminal_cost=cost)).message


@BOTH
@pytest.mark.parallel
@pytest.mark.parametrize("change", [{}, {"lower": None, "terminal_quadratic": [0, 1]}])
def test_an_unbounded_problem(method, change):
    data = ROCKET_CAR | {"upper": None, "terminal_quadratic": 0, "terminal_linear": [-1, 0]}
    assert fails(LinearControl(**data | change, cells=30), method).status == "unbounded"


def test_a_papers_method_finds_the_ray_too():
    data = ROCKET_CAR | {"upper": None, "terminal_quadratic": 0, "terminal_linear": [-1, 0]}
    assert (
        fails(LinearControl(**data, cells=30), "extragradient", max_iter=50).status == "unbounded"
    )


@BOTH
def test_a_distant_target_is_not_called_unbounded(method):
    data = ROCKET_CAR | {"lower": None, "upper": None, "target": [1e12, 0], "control_quadratic": 1}
    assert fvi.solve(LinearControl(**data), method).converged


@BOTH
@pytest.mark.parallel
@pytest.mark.parametrize("weight", [1e-18, 1e-24])
def test_a_weak_quadratic_term_is_not_called_unbounded(method, weight):
    # The least of ½wx² − x is at 1/w, further out than either method can follow.
    data = ROCKET_CAR | {"lower": None, "upper": None, "cells": 20}
    data |= {"terminal_quadratic": [weight, 1], "terminal_linear": [-1, 0]}
    with warnings.catch_warnings(action="ignore", category=fvi.ConvergenceWarning):
        result = fvi.solve(LinearControl(**data), method)
    assert result.status != "unbounded"
    assert np.abs(result.x.gather()).max() > 1e11


@BOTH
def test_a_huge_answer_under_a_users_cost_is_not_called_unbounded(method):
    def cost(x):
        return 0.5e-12 * x[0] ** 2 - x[0], 1e-12 * x - 1

    problem = LinearControl(0, 1, initial=1, horizon=1, cells=5, terminal_cost=cost)
    assert fvi.solve(problem, method).objective == pytest.approx(-0.5e12, rel=1e-9)


def test_a_price_on_a_fixed_final_state_is_no_ray():
    problem = LinearControl(**TRANSFER | {"upper": None}, cells=20, terminal_linear=[-1, 0])
    assert fails(problem, x0=1e14, max_iter=1).status == "max-iterations"


@pytest.mark.parametrize("weight", [1e15, 1e20])
def test_a_large_multiplier_is_no_ray(weight):
    problem = LinearControl(**TRANSFER, cells=12, control_quadratic=weight)
    result = fails(problem, "anderson-extragradient", x0=0.3, tol=1e-5, max_iter=30)
    assert result.status == "max-iterations"


@pytest.mark.parametrize("seed", [2, 3, pytest.param(21, marks=pytest.mark.parallel)])
@pytest.mark.parametrize("factor", [1e8, 1e12])
def test_a_huge_multiplier_is_neither_unbounded_nor_an_excuse(seed, factor):
    data = random_system(seed, "stable", "state final", cells=200)
    problem = LinearControl(**data | {"state_quadratic": factor * data["state_quadratic"]})
    assert fails(problem, max_iter=1).status == "max-iterations"
    u = fvi.solve(problem).x.gather()
    assert simulate(data, u)[0][-1] == pytest.approx(data["final"], abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_an_unreachable_state_comes_with_its_distance(method):
    data = TRANSFER | {"horizon": 1.5, "cells": 40, "grading": 1.5}
    S, free = final_state_map(data)
    distance = np.linalg.norm(lsq_linear(S, -free, (-1, 1), "bvls", tol=1e-14).fun)
    result = fails(LinearControl(**data, control_quadratic=1), method)
    assert result.status == "unreachable"
    assert result.distance == pytest.approx(distance, rel=1e-7)
    assert f"{distance:.6g}" in result.message


@pytest.mark.parametrize(
    ("data", "distance"),
    [
        ({"A": -1, "B": 1, "initial": 0, "final": 2}, 1),
        ({"A": 1, "B": 1, "initial": 2, "final": 0}, 2),
        ({"A": np.zeros((2, 2)), "B": [1, 0], "initial": [1, 3], "final": 0}, 3),
    ],
    ids=["too weak", "runs away", "uncontrollable"],
)
def test_a_state_that_no_horizon_reaches(data, distance):
    result = fails(LinearControl(**data, lower=-1, upper=1, horizon="minimize"))
    assert result.status == "unreachable"
    assert result.distance == pytest.approx(distance, rel=0.01)


@pytest.mark.parametrize(
    ("A", "least"),
    [([[-3000, 1], [0, -1]], 7500), ([[0, 40], [-40, 0]], 209_000)],
    ids=["fast", "swings"],
)
@pytest.mark.filterwarnings("ignore::fvi.ConvergenceWarning")
def test_a_stiff_system_is_told_how_many_cells_it_needs(A, least):
    # Stability needs cells > rate·T/2, and growth within 10% needs (ωT)²/(2 cells) < ln 1.1.
    data = ROCKET_CAR | {"A": A}
    with pytest.warns(RuntimeWarning, match="Use about"):
        advice = fvi.solve(LinearControl(**data)).mesh_warning
    cells = int(re.search(r"about ([\d,]+) cells", advice)[1].replace(",", ""))
    assert least <= cells <= 1.3 * least
    result = fvi.solve(LinearControl(**data, cells=cells))
    assert result.converged
    assert "too few" not in (result.mesh_warning or "")


@pytest.mark.parallel
@pytest.mark.parametrize("calls", [0, 7])
def test_an_error_in_a_terminal_cost_on_one_rank_reaches_all(calls):
    comm, seen = Comm.world(), []

    def cost(x):
        seen.append(x)
        if comm.rank == comm.size - 1 and len(seen) > calls:
            raise KeyError("the user's mistake")
        return x @ x, 2 * x

    with pytest.raises(KeyError, match="the user's mistake"):
        fvi.solve(LinearControl(**SINGULAR_ARC, cells=20, terminal_cost=cost))


@pytest.mark.parallel
def test_an_error_in_a_coefficient_on_one_rank_reaches_all():
    def B(t):
        if np.max(t) > 4.5:
            raise KeyError("the user's mistake")
        return [0, 1]

    with pytest.raises(KeyError, match="the user's mistake"):
        LinearControl(**ROCKET_CAR | {"B": B}, cells=20)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "data", [data for data, _ in WEIGHTED[:3]], ids=["terminal", "running", "final"]
)
def test_a_checkpoint_resumes_with_the_same_iterates_on_other_ranks(data, shared_path):
    split, alone = (LinearControl(**data, **MESH, comm=comm) for comm in (None, Comm.alone()))
    path = shared_path / "run.ckpt"
    whole = iterates(split)
    fvi.solve(split, checkpoint=path, callback=lambda state: state.iteration == 3)
    assert np.array_equal(iterates(split, resume=path), whole[3:])
    assert iterates(alone, resume=path) == pytest.approx(whole[3:], abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("data", [ROCKET_CAR, WEIGHTED[2][0], TRANSFER | {"horizon": "minimize"}])
def test_a_saved_result_starts_a_finer_mesh(data, shared_path):
    coarse = fvi.solve(LinearControl(**data, cells=41))
    coarse.save(shared_path / "coarse")
    saved, fine = fvi.load_result(shared_path / "coarse"), LinearControl(**data, cells=82)
    assert saved.switching_times == coarse.switching_times
    assert fine.point(saved).gather()[:82] == pytest.approx(np.repeat(coarse.x.gather(), 2))
    assert fvi.solve(fine, x0=saved).objective == pytest.approx(fvi.solve(fine).objective, abs=1e-8)

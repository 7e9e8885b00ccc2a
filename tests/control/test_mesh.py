"""The mesh's error, a mesh of the user's, and one that is refined to an accuracy."""

import functools
import json
import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq

import fvi
from fvi.cli.entry import main
from fvi.control import LinearControl
from fvi.control.meshes import adaptation
from fvi.linalg import Comm
from tests.control import reference
from tests.control.reference import DOUBLE_INTEGRATOR, ROCKET_CAR, SINGULAR_ARC, TRANSFER

SCHEMES = ["euler", "exact"]
ROOT_2 = math.sqrt(2)
REGULATOR = {"state_quadratic": 1, "control_quadratic": 1}
PENDULUM = REGULATOR | {"A": [[0, 1], [19.62, 0]], "B": [[0], [1]], "initial": [0.1, 0]}
LEAST_TIME = DOUBLE_INTEGRATOR | {"initial": [-1, 0.5], "final": 0, "horizon": "minimize"}
LONG_TRANSFER = {"A": -1, "B": 1, "initial": 1.5, "final": 1, "horizon": 1e4}
LONG_TRANSFER |= {"state_quadratic": 2, "control_quadratic": 2}

# Each boundary layer costs x² times a root of the algebraic Riccati equation.
LONG_TRANSFER_COST = 1.5**2 * (ROOT_2 - 1) + ROOT_2 + 1
LEAST_TIME_COST = 2 * math.sqrt(1.125) - 0.5
SINGULAR_ARC_COST = fvi.catalog.load("singular-arc", cells=1).exact_objective

FILE = """kind = "linear-control"
horizon = 20
{mesh}
[dynamics]
A = [[-1]]
B = [1]
initial = [1]
[cost]
state_quadratic = 1
control_quadratic = 1
"""


def pendulum_cost():
    P = solve_continuous_are(np.array(PENDULUM["A"]), PENDULUM["B"], np.eye(2), np.eye(1))
    return 0.005 * P[0, 0]


@functools.cache
def regulator(kind, seed):
    """A random problem without bounds, and its optimum from Riccati's differential equation."""
    random, n = np.random.default_rng(seed), 3
    A, C, B, swing = (random.normal(size=(n, size)) for size in (n, n, 2, 2))
    A -= np.eye(n) * (np.linalg.eigvals(A).real.max() - (4 if kind == "unstable" else 0))
    if kind == "stiff":
        A[-1, -1], B[-1] = -3000, 3000 * B[-1]
    R = np.array([[1, 0.8], [0.8, 1]]) * (1e-4 if kind == "cheap" else 1)

    def gain(t):
        return np.multiply.outer(B, 1 + 0 * t) + np.multiply.outer(swing, np.cos(20 * t))

    def rate(t, entries):
        P, G = entries.reshape(n, n), gain(t) if kind == "varying" else B
        return -(A.T @ P + P @ A + C @ C.T - P @ G @ np.linalg.solve(R, G.T @ P)).ravel()

    P = solve_ivp(rate, (4, 0), np.zeros(n * n), "LSODA", rtol=1e-12, atol=1e-14).y[:, -1]
    x = random.normal(size=n)
    data = {"A": A, "B": gain if kind == "varying" else B, "initial": x, "horizon": 4}
    data |= {"state_quadratic": C @ C.T, "control_quadratic": R}
    return data, 0.5 * x @ P.reshape(n, n) @ x


def assert_estimated(result, optimum):
    assert result.converged
    assert not result.verified
    assert 0.5 < result.discretisation_error / (result.objective - optimum) < 2


def assert_accurate(data, accuracy, optimum, most):
    problem = LinearControl(**data, accuracy=accuracy)
    result = fvi.solve(problem)
    assert (result.converged, result.mesh_warning) == (True, None)
    assert result.objective == pytest.approx(optimum, rel=accuracy, abs=0)
    assert problem.controls.cells <= most


@pytest.mark.filterwarnings("ignore:.*cells are too few")
@pytest.mark.parametrize("cells", [9, 400])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", ["plain", "cheap", "varying", "unstable", "stiff"])
def test_the_error_of_random_regulators_is_estimated(kind, scheme, cells):
    for seed in () if (kind, scheme) == ("stiff", "euler") else range(2):
        data, optimum = regulator(kind, seed)
        assert_estimated(fvi.solve(LinearControl(**data, scheme=scheme, cells=cells)), optimum)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [2, 30, 300])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_error_on_a_singular_arc_is_estimated(scheme, cells):
    result = fvi.solve(LinearControl(**SINGULAR_ARC, scheme=scheme, cells=cells), tol=1e-10)
    assert_estimated(result, SINGULAR_ARC_COST)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("cells", [10, 1000])
def test_the_error_allows_for_an_input_that_should_change_within_a_cell(scheme, cells):
    def gain(t):
        return t * np.cos(20 * np.pi * t) - 0.25

    def integral(f):
        return np.mean(f(gain((np.arange(10**5) + 0.5) / 10**5)))

    # The costate is a constant p = 4x(1), and the input is −pB within its bounds.
    p = brentq(lambda p: p / 4 - 1 + integral(lambda B: B * np.clip(p * B, -1, 1)), 0, 4)
    optimum = p**2 / 8 + 0.5 * integral(lambda B: np.clip(p * B, -1, 1) ** 2)
    data = {"initial": 1, "horizon": 1, "lower": -1, "upper": 1, "scheme": scheme, "cells": cells}
    problem = LinearControl(0, gain, **data, control_quadratic=1, terminal_quadratic=4)
    assert_estimated(fvi.solve(problem), optimum)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("bound", [np.cos, lambda t: np.where(t < 1 / 3, 0.2, 0.7)])
def test_the_error_allows_for_bounds_that_are_taken_at_midpoints(scheme, bound):
    optimum = quad(lambda t: 0.5 * bound(t) ** 2 + bound(t), 0, 1, points=[1 / 3])[0]
    data = {"initial": 0, "horizon": 1, "lower": bound, "scheme": scheme, "cells": 50}
    problem = LinearControl(0, 1, **data, control_quadratic=1, terminal_linear=1)
    assert_estimated(fvi.solve(problem), optimum)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("x", "u", "t"), [(1, 1, 1), (1e12, 1e-12, 1e-6), (1e-12, 1e12, 1e6)])
def test_the_error_with_a_final_state_is_estimated_in_any_units(scheme, x, u, t):
    # The least energy to move a double integrator by 1 in the time 1 is 6.
    data = {"A": [[0, 1 / t], [0, 0]], "B": [0, x / u / t], "initial": [-x, 0], "final": 0}
    mesh = {"horizon": t, "scheme": scheme, "cells": 40}
    assert_estimated(fvi.solve(LinearControl(**data, **mesh, control_quadratic=1 / u**2 / t)), 6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_error_below_the_solvers_is_not_estimated(scheme):
    data = {"initial": 1, "horizon": 1, "control_quadratic": 1, "terminal_quadratic": 1}
    result = fvi.solve(LinearControl(0, 1, **data, scheme=scheme))  # The optimal input is constant.
    assert result.converged
    assert result.discretisation_error is None


def test_an_unresolved_oscillation_gives_no_error_rather_than_a_wrong_one():
    data = {"initial": 0, "horizon": 1, "control_quadratic": 1, "terminal_linear": 1}
    problem = LinearControl(0, lambda t: 1 + np.sin(2560 * np.pi * t), **data, cells=10)
    result = fvi.solve(problem)
    if result.discretisation_error is not None:
        assert_estimated(result, -0.75)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("cells", [2, 1200])
def test_nodes_give_the_mesh(scheme, cells):
    data = SINGULAR_ARC | {"scheme": scheme, "control_quadratic": [[0.1]]}
    graded = data | {"cells": cells, "grading": 1.5}
    result = fvi.solve(LinearControl(**data, nodes=reference.nodes(graded)))
    states, cost = reference.simulate(graded, result.control[:-1])
    assert result.times.tolist() == reference.nodes(graded).tolist()
    assert result.state == pytest.approx(states, abs=1e-7)
    assert result.objective == pytest.approx(cost, rel=1e-7)
    assert result.objective == pytest.approx(fvi.solve(LinearControl(**graded)).objective, rel=1e-7)


def test_a_few_long_cells_may_hold_most_of_a_plants_growth():
    nodes = np.append(np.linspace(0, 5, 15_000), np.linspace(5.2, 40, 50))
    result = fvi.solve(LinearControl(**PENDULUM, horizon=40, nodes=nodes, scheme="exact"))
    assert result.converged
    assert result.objective == pytest.approx(pendulum_cost(), rel=1e-6)


def test_nodes_are_stretched_to_the_least_time():
    nodes = np.linspace(0, 7, 41) ** 1.3
    result = fvi.solve(LinearControl(**LEAST_TIME, nodes=nodes, scheme="exact"))
    assert result.times == pytest.approx(nodes / nodes[-1] * result.objective)
    assert result.horizon == pytest.approx(LEAST_TIME_COST, rel=1e-10)
    other = LinearControl(**LEAST_TIME, cells=200, scheme="exact")
    switch = np.flatnonzero(np.diff(np.sign(other.trajectory(result).control[:, 0])))
    assert other.controls.nodes[switch] == pytest.approx(result.switching_times[0], abs=0.05)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ({"nodes": [0, 1, 5], "cells": 7}, "leave out cells"),
        ({"nodes": [0, 1, 5], "grading": 2}, "leave out grading"),
        ({"nodes": 100}, "use cells"),
        ({"nodes": [[0, 1], [2, 5]]}, "list of two or more times"),
        ({"nodes": [1, 5]}, "start at 0"),
        ({"nodes": [0, 0.5, 1]}, "end at the horizon, 5, got 1"),
        ({"nodes": [0, 3, 2, 5]}, "3.0 is followed by 2.0. Sort"),
        ({"nodes": [0, 2, 2, 5]}, "Leave one of them out"),
        ({"nodes": [0, math.nan, 5]}, "finite"),
        ({"nodes": np.broadcast_to(0.0, 10**7 + 2)}, "limit of 10,000,000"),
        ({"accuracy": 0}, "accuracy"),
        ({"accuracy": 1e-13}, "1e-12"),
        ({"accuracy": 1}, "accuracy"),
        ({"accuracy": "high"}, "accuracy"),
    ],
)
def test_a_bad_mesh_is_refused(mesh, message):
    with pytest.raises(fvi.InputError, match=message):
        LinearControl(**ROCKET_CAR, **mesh)


@pytest.mark.parametrize(
    ("data", "accuracy", "optimum", "most"),
    [
        (LONG_TRANSFER, 1e-6, LONG_TRANSFER_COST, 3000),
        (LONG_TRANSFER | {"nodes": [0, 1, 1e4]}, 1e-6, LONG_TRANSFER_COST, 2000),
        (SINGULAR_ARC | {"cells": 10}, 1e-8, SINGULAR_ARC_COST, 300),
        (ROCKET_CAR | {"cells": 10}, 1e-9, 0.779079245710950, 150),
        (LEAST_TIME | {"cells": 4}, 1e-7, LEAST_TIME_COST, 100),
        (PENDULUM | {"horizon": 100, "cells": 1}, 1e-6, pendulum_cost(), 3000),
        (TRANSFER | {"horizon": 3, "control_quadratic": 1, "cells": 1}, 1e-5, 6 / 27, 1100),
    ],
    ids=["long", "from nodes", "singular", "bang-bang", "least time", "unstable", "out of reach"],
)
def test_exact_steps_reach_an_accuracy_on_few_cells(data, accuracy, optimum, most):
    assert_accurate(data | {"scheme": "exact"}, accuracy, optimum, most)


@pytest.mark.parametrize(
    ("data", "optimum"),
    [
        (LONG_TRANSFER, LONG_TRANSFER_COST),
        (SINGULAR_ARC | {"cells": 5}, SINGULAR_ARC_COST),
        (PENDULUM | {"horizon": 10, "cells": 3}, pendulum_cost()),
    ],
    ids=["blowing up", "singular", "unstable"],
)
def test_eulers_steps_reach_an_accuracy(data, optimum):
    assert_accurate(data, 1e-3, optimum, 15_000)


def test_a_steep_terminal_weight_does_not_pass_for_the_size_of_the_optimum():
    data = {"A": [[0, 1], [0, 0]], "B": [0, 1], "initial": [-1, 0], "horizon": 1, "cells": 1}
    costs = {"control_quadratic": 1, "terminal_quadratic": 1e10}
    assert_accurate(data | costs | {"scheme": "exact"}, 1e-4, 6, 300)


@pytest.mark.parametrize(
    "data",
    [
        ROCKET_CAR | {"initial": [1, 0]},
        ROCKET_CAR | {"initial": [-1, 0], "horizon": 2, "scheme": "exact"},
        SINGULAR_ARC | {"initial": 0},
        TRANSFER,
        LEAST_TIME | {"initial": 0},
        {"A": 0, "B": lambda t: t, "initial": 1 / 6, "horizon": 1, "scheme": "exact"}
        | {"terminal_linear": 1, "control_quadratic": 1},
    ],
    ids=["reached", "just reached", "at rest", "no cost", "no time", "terms cancel"],
)
def test_an_optimum_of_zero_ends_the_refinement(data):
    problem = LinearControl(**data, cells=21, accuracy=1e-4)
    result = fvi.solve(problem)
    assert (result.converged, result.mesh_warning) == (True, None)
    assert abs(result.objective) < 1e-7
    assert problem.controls.cells < 5000


def test_an_accuracy_beyond_the_limit_is_reported_with_the_best_answer(monkeypatch):
    monkeypatch.setattr(adaptation, "_MOST_NUMBERS", 500_000)
    problem = LinearControl(**SINGULAR_ARC, accuracy=1e-8)
    with pytest.warns(RuntimeWarning, match='accuracy = 1e-08 was not reached.*scheme = "exact"'):
        result = fvi.solve(problem)
    assert result.converged
    assert "cells at most" in result.mesh_warning
    assert result.objective == pytest.approx(SINGULAR_ARC_COST, rel=1e-4)


def test_refining_stops_at_a_state_that_is_out_of_reach():
    problem = LinearControl(**TRANSFER | {"horizon": 1.9}, control_quadratic=1, accuracy=1e-6)
    with pytest.warns(fvi.ConvergenceWarning):
        assert fvi.solve(problem).status == "unreachable"
    assert problem.controls.cells == 1000


@pytest.mark.parallel
def test_the_refined_mesh_is_the_same_on_any_ranks():
    data = SINGULAR_ARC | {"scheme": "exact", "cells": 2, "accuracy": 1e-7}
    split, whole = LinearControl(**data), LinearControl(**data, comm=Comm.alone())
    assert split.controls.nodes.tolist() == whole.controls.nodes.tolist()
    assert fvi.solve(split).objective == pytest.approx(SINGULAR_ARC_COST, rel=1e-7)


def test_checkpoints_and_saved_results_keep_a_refined_mesh(tmp_path):
    data = LONG_TRANSFER | {"scheme": "exact", "accuracy": 1e-4, "lower": -0.3}
    with pytest.warns(fvi.ConvergenceWarning):
        fvi.solve(LinearControl(**data), max_iter=2, checkpoint=tmp_path / "state")
    result = fvi.solve(problem := LinearControl(**data), resume=tmp_path / "state")
    result.save(tmp_path / "result")
    loaded = fvi.load_result(tmp_path / "result")
    assert (result.converged, loaded.x.space) == (True, problem.controls)
    finer = fvi.solve(LinearControl(**data | {"accuracy": 1e-6}), x0=loaded)
    assert finer.converged
    assert finer.objective == pytest.approx(result.objective, rel=1e-4)


def test_a_file_gives_the_scheme_and_the_mesh(tmp_path):
    path = tmp_path / "problem.toml"
    path.write_text(FILE.format(mesh='scheme = "Exact"\nnodes = [0, "1/2", 2, 20]'))
    assert fvi.load(path).controls.nodes.tolist() == [0, 0.5, 2, 20]
    assert fvi.load(path, cells=6).controls.nodes.tolist() == [0, 0.25, 0.5, 1.25, 2, 11, 20]
    result = fvi.solve(fvi.load(path, accuracy=1e-6))
    assert result.objective == pytest.approx((ROOT_2 - 1) / 2, rel=1e-6)
    path.write_text(FILE.format(mesh="cells = 1000\nnodes = [0, 20]"))
    with pytest.raises(fvi.InputError, match="leave out cells"):
        fvi.load(path)
    assert fvi.load(path, nodes=[0, 1, 20]).controls.cells == 2


def test_a_study_keeps_to_its_own_meshes(tmp_path, capsys):
    path = tmp_path / "problem.toml"
    path.write_text(FILE.format(mesh='scheme = "exact"\naccuracy = 1e-6\nnodes = [0, 3, 20]'))
    rows = fvi.studies.refine(path, [40, 80, 160]).rows
    assert [row["unknowns"] for row in rows] == [40, 80, 160]
    assert rows[1]["objective_order"] == pytest.approx(2, abs=0.1)
    assert main(["refine", str(path), "--cells", "8,16", "--set", "accuracy=1e-3"]) == 2
    assert "leave out accuracy" in capsys.readouterr().err
    assert main(["solve", str(path), "--cells", "8", "--set", "accuracy=1e-3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["unknowns"] > 8


@pytest.mark.parametrize("name", ["rocket-car", "oscillator", "singular-arc", "minimum-time"])
def test_the_catalogue_takes_a_scheme(name):
    problem = fvi.catalog.load(name, scheme="exact", cells=300)
    assert fvi.solve(problem).objective == pytest.approx(problem.exact_objective, rel=1e-4)

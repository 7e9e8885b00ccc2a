"""The structured solvers, against known optima and an independent QP solver."""

from itertools import islice

import numpy as np
import pytest
from scipy.optimize import minimize

import fvi
from fvi.control import LinearControl
from fvi.control.solvers.costate_newton import CostateNewton
from fvi.linalg import Comm
from tests.control.reference import (
    ROCKET_CAR,
    SINGULAR_ARC,
    TRANSFER,
    final_state_map,
    piqp_optimum,
    random_system,
    simulate,
)
from tests.support import ROOT

BOTH = pytest.mark.parametrize("method", ["terminal-newton", "interior-point"])
COSTS = ["terminal", "terminal linear", "state", "state control terminal", "control final"]


@BOTH
@pytest.mark.parametrize(
    ("cells", "optimum"), [(10**3, 0.78264231601), (10**4, 0.77943441961), (10**5, 0.77911475595)]
)
def test_euler_optima_of_the_rocket_car(method, cells, optimum):
    result = fvi.solve(fvi.catalog.load("rocket-car", cells=cells), method, tol=1e-10)
    assert result.objective == pytest.approx(optimum, abs=2e-11)


@pytest.mark.parametrize("name", ["rocket-car", "oscillator", "singular-arc", "minimum-time"])
def test_steps_do_not_grow_with_the_mesh(name):
    steps = [fvi.solve(fvi.catalog.load(name, cells=10**k)).iterations for k in (3, 4, 5)]
    assert max(steps) - min(steps) <= 5
    assert max(steps) <= 20


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("kind", ["stable", "unstable", "uncontrollable"])
def test_random_systems_agree_with_piqp(kind, cost):
    for seed in range(4):
        data = random_system(seed, kind, cost)
        result = fvi.solve(LinearControl(**data))
        assert result.objective == pytest.approx(piqp_optimum(data), rel=1e-7, abs=1e-8)
        assert result.objective == pytest.approx(simulate(data, result.x.gather())[1], abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("cells", [2, 50])
def test_ranks_agree_with_one(cost, cells):
    data = random_system(11, "stable", cost, cells) | {"horizon": 0.3 if cells == 2 else 3}
    if "final" in data:
        data["final"] = simulate(data, np.full((cells, data["B"].shape[1]), 0.1))[0][-1]
    split = fvi.solve(LinearControl(**data))
    whole = fvi.solve(LinearControl(**data, comm=Comm.alone()))
    assert split.iterations == whole.iterations
    assert split.objective == pytest.approx(whole.objective, rel=1e-10)
    error = whole.discretisation_error  # There is none if only the mesh reaches `final`.
    assert split.discretisation_error == (error and pytest.approx(error, rel=1e-6))
    assert split.singular_arcs == whole.singular_arcs


@BOTH
@pytest.mark.parametrize(
    "change",
    [
        {"upper": np.inf, "control_quadratic": np.eye(1)},
        {"lower": -np.inf, "upper": np.inf, "control_quadratic": np.eye(1)},
        {"horizon": 10},
        {"B": [[0, 1], [1, 0]], "lower": [-1, 0.1], "upper": [1, 0.1]},
    ],
    ids=["one bound", "no bound", "many optima", "equal bounds"],
)
def test_unusual_bounds(method, change):
    data = ROCKET_CAR | {"cells": 200, "grading": 1.5} | change
    result = fvi.solve(LinearControl(**data), method)
    assert result.objective == pytest.approx(piqp_optimum(data), abs=1e-8)


@BOTH
@pytest.mark.parallel
def test_a_users_terminal_cost(method):
    data = ROCKET_CAR | {"terminal_quadratic": np.zeros((2, 2)), "cells": 30, "grading": 1.4}
    S, free = final_state_map(data)
    expected = minimize(
        lambda u: (np.cosh(free + S @ u).sum(), S.T @ np.sinh(free + S @ u)),
        np.zeros(30),
        jac=True,
        bounds=[(-1, 1)] * 30,
        options={"ftol": 1e-15, "gtol": 1e-12},
    )
    problem = LinearControl(**data, terminal_cost=(lambda x: np.cosh(x).sum(), np.sinh))
    assert fvi.solve(problem, method).objective == pytest.approx(expected.fun, abs=1e-8)


INTEGRATOR = {"A": 0, "B": 1, "initial": 0, "horizon": 1, "cells": 20}


def test_a_terminal_cost_whose_value_has_lost_digits():
    def cost(x):
        return (1e9 + np.hypot(1, x - 2)) - 1e9, (x - 2) / np.hypot(1, x - 2)

    problem = LinearControl(**INTEGRATOR, lower=-30, upper=30, terminal_cost=cost)
    assert problem.state(fvi.solve(problem))[-1] == pytest.approx(2, abs=1e-7)


@BOTH
def test_an_optimum_next_to_the_edge_of_a_terminal_costs_domain(method):
    def cost(x):
        return (-x - 1e-8 * np.log(1 - x), 1e-8 / (1 - x) - 1) if x < 1 else (np.nan, np.nan)

    problem = LinearControl(**INTEGRATOR, lower=-3, upper=3, terminal_cost=cost)
    assert 1 - problem.state(fvi.solve(problem, method))[-1] == pytest.approx(1e-8, abs=1e-10)


def test_a_state_that_the_input_barely_moves_does_not_hinder_arrival():
    data = {"initial": [1, 1], "final": [0, 0.98**100], "horizon": 2, "cells": 100}
    problem = LinearControl(np.diag([0, -1]), [1, 1e-20], **data, lower=-1, upper=1)
    assert fvi.solve(problem).distance < 1e-8


def test_least_energy_transfer_has_its_closed_form():
    problem = LinearControl(**TRANSFER | {"horizon": 4, "cells": 4000}, control_quadratic=1)
    result = fvi.solve(problem)
    line = 6 / 4**2 * (1 - problem.controls.coordinates / 2)
    assert result.x.gather() == pytest.approx(line, abs=1e-6)
    assert result.objective == pytest.approx(6 / 4**3, rel=1e-6)
    assert result.distance < 1e-10
    for answer in (result, result.x):
        assert problem.costate(answer)[1:, 1] == pytest.approx(-line, abs=1e-6)
        assert problem.residual(answer) < 1e-8


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(ROCKET_CAR, marks=pytest.mark.parallel),
        SINGULAR_ARC,
        pytest.param(TRANSFER | {"control_quadratic": np.eye(1)}, marks=pytest.mark.parallel),
    ],
    ids=["terminal", "running", "final"],
)
def test_a_papers_method_reaches_the_same_optimum(data):
    data = data | {"cells": 12, "grading": 1.2}
    result = fvi.solve(LinearControl(**data), "inertial-projection-contraction", tol=1e-4)
    assert result.x.gather().shape == (12,)
    assert result.objective == pytest.approx(piqp_optimum(data), abs=1e-3)


def test_select_gives_the_least_of_many_optimal_controls():
    data = ROCKET_CAR | {"horizon": 10, "cells": 100}
    result = fvi.solve(LinearControl(**data, select="minimum-norm"))
    least = piqp_optimum(data | {"final": [0, 0], "control_quadratic": np.eye(1)})
    assert 0.5 * result.x.space.norm(result.x) ** 2 == pytest.approx(least, rel=1e-5)


def test_the_rendezvous_does_not_depend_on_units():
    rate, mass = 0.00113, 500
    A = np.eye(6, k=3)
    A[3, 0], A[3, 4], A[4, 3], A[5, 2] = 3, 2, -2, -1
    # In kilometres and radians of the orbit, with the thrust in newtons.
    data = {"A": A, "B": np.eye(6, 3, k=-3) / (1000 * mass * rate**2), "lower": -1, "upper": 1}
    data |= {"initial": [-1, -10, 0.8, 0, 1.695 / (1000 * rate), 0], "final": np.zeros(6)}
    data |= {
        "horizon": 3600 * rate,
        "cells": 300,
        "scheme": "exact",
        "control_quadratic": np.eye(3),
    }
    result = fvi.solve(fvi.load(ROOT / "controls/rendezvous.toml", cells=300))
    assert result.objective == pytest.approx(piqp_optimum(data) / rate, rel=1e-8)
    assert result.distance < 1e-8
    assert result.iterations <= 20


@BOTH
def test_iterating_past_the_solution_stays_there(method):
    problem = fvi.catalog.load("rocket-car")
    *_, last = islice(fvi.iterate(problem, method), 80)
    assert problem.objective(last.x) == pytest.approx(0.78264231601, abs=1e-11)


def test_skipping_settled_blocks_changes_no_iterate(monkeypatch):
    data = random_system(1, "stable", "terminal linear", cells=6000)
    skipping = fvi.solve(LinearControl(**data))
    monkeypatch.setattr(CostateNewton, "_shrink_margins", lambda self, *_: self._margins.fill(0))
    thorough = fvi.solve(LinearControl(**data))
    assert np.array_equal(skipping.history["estimate"], thorough.history["estimate"])
    assert np.array_equal(skipping.x.gather(), thorough.x.gather())


@pytest.mark.parametrize(("cells", "most"), [(10**3, 32), (10**4, 22), (10**5, 26)])
def test_the_line_search_needs_few_passes(cells, most):
    assert fvi.solve(fvi.catalog.load("rocket-car", cells=cells)).evaluations <= most


def test_the_crane_file_agrees_with_piqp():
    A = np.diag([1.0, 0, 1], k=1)
    A[3, 2] = -0.981
    data = {"A": A, "B": [[0], [1], [0], [-0.1]], "initial": np.zeros(4), "final": [20, 0, 0, 0]}
    data |= {"horizon": 11, "cells": 500, "scheme": "exact", "lower": -1, "upper": 1}
    optimum = piqp_optimum(data | {"state_quadratic": np.diag([0, 0, 100, 100])})
    result = fvi.solve(fvi.load(ROOT / "controls/crane.toml", cells=500))
    assert result.objective == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("seed", [21, 49, 57, 61])
def test_the_barrier_waits_for_a_steep_terminal_cost(seed):
    """Newton's steps on a power gain slowly, and products that fall ahead of them get stuck."""
    data, power = random_system(seed, "stable", "state", cells=100), [4, 10, 20][seed % 3]
    if seed % 7 < 3:
        data |= {"lower": 10 * data["lower"], "upper": 10 * data["upper"]}
    cost = (lambda x: (x**power).sum(), lambda x: power * x ** (power - 1))
    result = fvi.solve(LinearControl(**data, terminal_cost=cost), max_iter=300)
    assert result.gap < 1e-5 * result.objective  # The gap bounds the cost's excess.

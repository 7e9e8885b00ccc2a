"""The discrete state, costate and gradient."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fvi
from fvi.control import LinearControl
from fvi.control.stages import data as stages
from tests.control.reference import ROCKET_CAR, at, nodes, random_system, simulate

pytestmark = pytest.mark.parallel

VARYING = {
    "A": lambda t: [[-0.3, 1 + t, 0], [np.sin(t), 0, 1], [0, -1, -t]],
    "B": lambda t: [[0, 1], [np.cos(t), 0], [1, t]],
    "drift": lambda t: [t, 0, -1],
    "initial": [1, -1, 0.5],
    "horizon": 2,
    "grading": 1.7,
    "lower": [-1, -2],
    "upper": [0.5, 1],
    "terminal_quadratic": np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]),
    "terminal_linear": [0.1, 0, -1],
    "target": np.array([0, 1.0, 0]),
}
RUNNING = {"state_quadratic": np.diag([1.0, 0, 2]), "control_quadratic": np.array([[2, 1], [1, 1]])}


@pytest.mark.parametrize("running", [{}, RUNNING])
@pytest.mark.parametrize("cells", [2, 13])
def test_state_cost_and_gradient_match_a_plain_loop(running, cells):
    data = VARYING | running | {"cells": cells}
    problem = LinearControl(**data)
    u = np.random.default_rng(0).normal(size=(cells, 2))
    states, cost = simulate(data, u)
    assert problem.state(u) == pytest.approx(states, rel=1e-12)
    assert problem.objective(u) == pytest.approx(cost, rel=1e-12)

    # Central differences are exact for a quadratic, and the L² gradient divides by the widths.
    units = np.eye(u.size).reshape(-1, cells, 2)
    partials = [simulate(data, u + e)[1] - simulate(data, u - e)[1] for e in units]
    gradient = np.reshape(partials, u.shape) / (2 * np.diff(nodes(data))[:, None])
    assert problem.F(u).gather() == pytest.approx(gradient, rel=1e-9)

    costates = problem.costate(u)
    pulled = [p @ at(data["B"], t) for t, p in zip(nodes(data), costates[1:], strict=False)]
    own = u @ running.get("control_quadratic", np.zeros((2, 2)))
    assert pulled + own == pytest.approx(gradient, rel=1e-9)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["terminal linear", "state control terminal"]))
def test_gradient_passes_a_taylor_test(seed, cost):
    data = random_system(seed, "unstable", cost, cells=20) | {"grading": 2}
    problem = LinearControl(
        **data, terminal_cost=lambda x: (np.hypot(1, x).sum(), x / np.hypot(1, x))
    )
    u, direction = problem.space.random(seed), problem.space.random(seed + 1)
    slope = problem.space.inner(problem.F(u), direction)
    coarse, fine = (
        problem.objective(u + step * direction) - problem.objective(u) - step * slope
        for step in (1e-2, 1e-3)
    )
    assert coarse / fine == pytest.approx(100, rel=0.05)


def test_derivative_is_the_change_of_the_gradient():
    problem = LinearControl(**VARYING, **RUNNING, cells=17)
    u, v = problem.space.random(1), problem.space.random(2)
    change = problem.F(u + v) - problem.F(u)
    assert problem.F.derivative(u)(v).gather() == pytest.approx(change.gather(), rel=1e-10)


def test_fixed_final_state_makes_a_monotone_saddle_point():
    data = {key: VARYING[key] for key in ("A", "B", "initial", "horizon", "grading")}
    problem = LinearControl(**data, cells=11, final=[1, 2, 3])
    space = problem.space
    x, y = space.random(1), space.random(2)
    assert space.norm(problem.F(x) - problem.F(y)) > 0.1
    assert space.inner(problem.F(x) - problem.F(y), x - y) == pytest.approx(0, abs=1e-12)
    end = simulate(data | {"cells": 11}, x.gather()[:-3])[0][-1]
    assert problem.F(x).gather()[-3:] == pytest.approx([1, 2, 3] - end)


def test_each_rank_holds_its_share_and_trajectories_join_up():
    data = VARYING | RUNNING | {"cells": 31}
    problem = LinearControl(**data)
    comm, u = problem.controls.comm, problem.space.random()
    assert problem.F.stages.S.shape == (3, 2 * len(comm.share(31)))
    own = problem.trajectory(u)
    assert comm.concatenate(own.times) == pytest.approx(nodes(data))
    assert comm.concatenate(own.control)[:-2] == pytest.approx(u.gather().ravel())
    alone = LinearControl(**data, comm=fvi.linalg.Comm.alone())
    assert problem.costate(u) == pytest.approx(alone.costate(u.gather()), rel=1e-12)


def test_sweeps_compiled_for_their_sizes_give_the_same_iterates(monkeypatch):
    data = ROCKET_CAR | {"state_quadratic": 0.1, "cells": 40, "grading": 1.3}
    general = fvi.solve(LinearControl(**data))
    monkeypatch.setattr(stages, "UNROLL_FROM_CELLS", 1)
    unrolled = fvi.solve(LinearControl(**data))
    assert unrolled.iterations == general.iterations
    assert unrolled.x.gather() == pytest.approx(general.x.gather(), abs=1e-9)

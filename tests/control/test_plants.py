"""Stiff, long, large and random plants, against an independent QP solver."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import fvi
from fvi.control import InteriorPoint, LinearControl
from tests.control.reference import SINGULAR_ARC, piqp_optimum, random_system

pytestmark = pytest.mark.filterwarnings("ignore:.*cells are too few")
MOTOR = {"A": [[-0.1, 0.1], [0, -1e4]], "B": [0, 1e4], "initial": [1, 0], "horizon": 10}
MOTOR |= {"lower": -1, "upper": 1, "state_quadratic": [1, 0], "control_quadratic": 0.1}


def random_plant(seed, kind, states):
    """The unstable ones grow by up to 1e30, and the stiff ones have rates up to 1e4 or 2/h."""
    rng, inputs = np.random.default_rng([seed, states]), 1 + states // 4
    A, B = rng.normal(size=(states, states)) / np.sqrt(states), rng.normal(size=(states, inputs))
    A += ((1 if kind == "unstable" else -0.2) - np.linalg.eigvals(A).real.max()) * np.eye(states)
    root = rng.normal(size=(states, states))
    data = {"A": A, "B": B, "initial": rng.normal(size=states), "drift": 0.1 * root[0]}
    data |= {"cells": 120 if states < 50 else 40, "grading": 1 + 0.3 * (seed % 2)}
    data |= {"horizon": 69 * data["cells"] / 120 if kind == "unstable" else 3}
    data |= {"state_quadratic": root @ root.T / states, "control_quadratic": 0.1 * np.eye(inputs)}
    data |= [{}, {"final": np.zeros(states)}, {"terminal_quadratic": np.eye(states)}][seed % 3]
    return data


def stiffened(data, fastest):
    rates = np.geomspace(1, fastest, len(data["A"]))
    return data | {"A": data["A"] - np.diag(rates), "B": rates[:, None] * data["B"]}


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["euler", "exact"])
@pytest.mark.parametrize("kind", ["stable", "unstable", "stiff"])
@pytest.mark.parametrize(("states", "seed"), [(2, 0), (3, 1), (7, 2), (12, 4), (50, 3)])
def test_random_plants_agree_with_a_sparse_qp(states, seed, kind, scheme):
    data = random_plant(seed, kind, states) | {"scheme": scheme}
    if kind == "stiff":
        data = stiffened(data, 1e4 if scheme == "exact" else data["cells"] / 3)
    # The bounds cut off the peak of the free optimum, and leave the plant within reach.
    bound = 0.9 * np.abs(fvi.solve(LinearControl(**data)).control).max()
    data |= {"lower": -bound, "upper": bound}
    result = fvi.solve(LinearControl(**data))
    assert result.objective == pytest.approx(piqp_optimum(data), rel=1e-7)


@pytest.mark.parallel
def test_a_stiff_motor():
    result = fvi.solve(LinearControl(**MOTOR, scheme="exact"))
    assert result.objective == pytest.approx(1.2430614053, abs=1e-10)


def test_an_oscillator_is_stopped_with_the_least_energy():
    data = {"A": [[0, 1], [-1, 0]], "B": [0, 1], "initial": [-0.5, 1], "final": 0, "horizon": 20}
    problem = LinearControl(**data, control_quadratic=1)
    euler, exact = fvi.solve(problem), fvi.solve(problem.replace(scheme="exact", accuracy=1e-7))
    assert exact.objective == pytest.approx(0.0598425, abs=5e-8)
    assert euler.objective == pytest.approx(0.07266, abs=5e-6)
    assert euler.discretisation_error == pytest.approx(0.07266 - 0.0598425, rel=0.2)


def test_a_singular_arc_on_few_exact_cells():
    # The error depends on where the junction falls in its cell. On 300 equal cells it is 4.9e-8.
    for cells in (283, 290, 297):
        result = fvi.solve(LinearControl(**SINGULAR_ARC, scheme="exact", cells=cells))
        assert result.objective == pytest.approx(0.37699193029, abs=1e-8)
    data = SINGULAR_ARC | {"scheme": "exact", "cells": 300}
    assert fvi.solve(LinearControl(**data)).objective == pytest.approx(
        piqp_optimum(data), abs=1e-10
    )


@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize(
    "change",
    [{"control_quadratic": np.eye(1)}, {"lower": -0.1, "upper": 0.1}, {}],
    ids=["weighted", "bounded", "free"],
)
def test_integrators_over_ten_thousand_time_constants(change, nested):
    # The state has long been at rest when the shorter horizon ends.
    data = {"A": np.eye(3, k=1), "B": [[0], [0], [1]], "initial": [1, 0, 0], "scheme": "exact"}
    data |= {"state_quadratic": np.eye(3)} | change
    result = fvi.solve(
        LinearControl(**data, horizon=1e4, cells=10**4), InteriorPoint(nested=nested)
    )
    optimum = piqp_optimum(data | {"horizon": 200, "cells": 200})
    assert result.objective == pytest.approx(optimum, rel=1e-8)


def test_a_heat_rod_of_200_states():
    # Heated in the shape of its first mode, the rod acts as that mode alone.
    n = 200
    A = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    mode = np.sqrt(2 / n) * np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    mode /= np.linalg.norm(mode)
    data = {"horizon": 0.5, "cells": 200, "scheme": "exact", "lower": -5, "upper": 5}
    data |= {"control_quadratic": 1e-3 * np.eye(1)}
    result = fvi.solve(LinearControl(A, mode, initial=mode, state_quadratic=1, **data))
    rate = -((2 * (n + 1) * np.sin(np.pi / (2 * n + 2))) ** 2)
    alone = {"A": [[rate]], "B": [[1]], "initial": [1], "state_quadratic": np.eye(1)}
    assert result.objective == pytest.approx(piqp_optimum(data | alone), rel=1e-7)
    assert result.control.min() == pytest.approx(-5)


def test_a_modal_beam_of_50_states():
    # The reference scales each mode's displacement by its frequency, which spans 10 to 6,000.
    modes = np.arange(1, 26)
    rates, nothing = (np.pi * modes) ** 2, np.zeros(25)
    B = np.append(nothing, np.sin(0.37 * np.pi * modes))[:, None]
    data = {"horizon": 2, "cells": 300, "scheme": "exact", "lower": -1, "upper": 1, "B": B}
    data |= {"control_quadratic": 0.01 * np.eye(1)}

    def beam(units):
        top = np.hstack([np.diag(nothing), np.diag(units)])
        bottom = np.hstack([np.diag(-(rates**2) / units), np.diag(-0.02 * rates)])
        energy = np.diag(np.append((rates / units) ** 2, np.ones(25)))
        initial = np.append(0.1 * units / modes**4, nothing)
        return data | {"A": np.vstack([top, bottom]), "initial": initial, "state_quadratic": energy}

    result = fvi.solve(LinearControl(**beam(np.ones(25))))
    assert result.objective == pytest.approx(piqp_optimum(beam(rates)), rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["euler", "exact"])
def test_a_cart_that_races_for_a_far_target_keeps_its_pole_up(scheme):
    # The input is saturated for seconds on end, with the pole at the edge of what it can hold.
    data = {"A": [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 21.6, 0]], "horizon": 15}
    data |= {"B": [[0], [1], [0], [-2]], "initial": [0, 0, 0.05, 0], "lower": -3, "upper": 3}
    data |= {"terminal_quadratic": np.eye(4), "target": np.array([300, 0, 0, 0])}
    data |= {"cells": 200, "scheme": scheme}
    assert fvi.solve(LinearControl(**data)).objective == pytest.approx(piqp_optimum(data), rel=1e-7)


@pytest.mark.parametrize("seed", [41, 153, 256])
def test_wide_bounds_within_which_many_controls_are_optimal(seed):
    kind = ["stable", "unstable", "uncontrollable"][seed % 3]
    data = random_system(
        seed, kind, "state terminal" if seed % 5 == 1 else "state final", cells=100
    )
    width = [1, 10, 100][seed // 15 % 3]
    data |= {"lower": width * data["lower"], "upper": width * data["upper"]}
    result = fvi.solve(LinearControl(**data))
    assert result.objective == pytest.approx(piqp_optimum(data), rel=1e-7, abs=1e-9)


def huber(x):
    size = np.abs(x - 0.3)
    return np.where(size < 0.1, size**2 / 0.2, size - 0.05).sum(), np.clip((x - 0.3) / 0.1, -1, 1)


def soft_maximum(x):
    both = 5 * np.append(x, -x)
    return logsumexp(both), 5 * np.subtract(*softmax(both).reshape(2, -1))


@pytest.mark.parametrize("cost", [huber, soft_maximum])
@pytest.mark.parametrize("seed", [1, 9, 15, 21])
def test_a_terminal_cost_that_is_nearly_linear_far_from_its_minimum(cost, seed):
    data = random_system(seed, "stable", "state", cells=100)
    data |= {"lower": 10 * data["lower"], "upper": 10 * data["upper"]}
    problem = LinearControl(**data, terminal_cost=cost)
    u = fvi.solve(problem, tol=1e-9).x.copy()
    assert problem.C.gap(u, problem.F(u)) < 1e-5 * problem.objective(u)  # It bounds the excess.

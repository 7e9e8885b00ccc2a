"""The ways to describe a problem, and the messages for bad ones."""

import math

import numpy as np
import pytest
import scipy.signal

import fvi
from fvi.control import LinearControl
from tests.control.reference import ROCKET_CAR, simulate

A, B = np.array(ROCKET_CAR["A"]), np.array(ROCKET_CAR["B"])
REST = {key: value for key, value in ROCKET_CAR.items() if key not in "AB"}


def test_state_space_models_of_scipy_and_python_control():
    import control

    for make in (scipy.signal.StateSpace, control.ss):
        result = fvi.solve(LinearControl(make(A, B, np.eye(2), np.zeros((2, 1))), **REST))
        assert result.objective == pytest.approx(0.78264231601, abs=1e-10)
    with pytest.raises(fvi.InputError, match="discrete time"):
        LinearControl(control.ss(A, B, np.eye(2), 0, dt=0.1), **REST)
    for dt in (None, True, 0.1):
        for parts in ((A, B, np.eye(2), np.zeros((2, 1))), ([1], [1, 0.5])):
            with pytest.raises(fvi.InputError, match="discrete time"):
                LinearControl(scipy.signal.dlti(*parts, dt=dt), **REST)
    with pytest.raises(fvi.InputError, match="leave B out"):
        LinearControl(control.ss(A, B, np.eye(2), 0), B, **REST)


def test_a_transfer_function_has_the_states_of_its_state_space_form():
    import control

    # The largest output of 3/((s + 1)(s + 2)) at t = 1 is its step response there.
    response = 3 * (0.5 - np.exp(-1) + 0.5 * np.exp(-2))
    data = {"initial": 0, "horizon": 1, "lower": -1, "upper": 1, "scheme": "exact", "cells": 10}
    for model in (
        scipy.signal.TransferFunction([3], [1, 3, 2]),
        scipy.signal.ZerosPolesGain([], [-1, -2], 3),
        control.tf([3], [1, 3, 2]),
    ):
        problem = LinearControl(model, **data, terminal_linear=-model.to_ss().C)
        assert fvi.solve(problem).objective == pytest.approx(-response, rel=1e-12)
    for improper in (scipy.signal.lti([1, 0, 0], [1, 1]), control.tf([1, 0, 0], [1, 1])):
        with pytest.raises(fvi.InputError, match="Give a proper transfer function"):
            LinearControl(improper, **data)


@pytest.mark.parametrize("cells", [2, 4, 5, 50])
@pytest.mark.parametrize(
    "written",
    [
        lambda t: [[0, 1], [-np.sin(t), 0]],
        lambda t: [[0, 1], [-math.sin(t), 0]],
        lambda t: np.array([[0, 1], [-np.sin(t), 0]]),
        lambda t: np.array([[0 * t, 1 + 0 * t], [-np.sin(t), 0 * t]]),
        lambda t: A - np.sin(t) * A.T,
        [[0, 1], [lambda t: -np.sin(t), 0]],
    ],
)
def test_a_function_of_time_may_be_written_in_any_style(written, cells):
    data = ROCKET_CAR | {"cells": cells}
    expected = simulate(data | {"A": lambda t: A - math.sin(t) * A.T}, np.ones(cells))[0]
    assert LinearControl(**data | {"A": written}).state(1) == pytest.approx(expected)


def test_coefficients_are_not_sampled_cell_by_cell():
    calls = []
    LinearControl(**ROCKET_CAR | {"B": lambda t: calls.append(t) or [0, np.cos(t)]}, cells=5000)
    assert len(calls) < 10


def test_short_forms_mean_the_same():
    short = {"B": [0, 1], "terminal_quadratic": 2, "state_quadratic": [1, 3], "target": 1}
    full = {
        "terminal_quadratic": 2 * np.eye(2),
        "state_quadratic": np.diag([1, 3]),
        "target": [1, 1],
    }
    expected = simulate(ROCKET_CAR | full | {"cells": 9}, np.ones(9))[1]
    assert LinearControl(**ROCKET_CAR | short, cells=9).objective(1) == pytest.approx(expected)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[0, 1, 0], [0, 0, 1]]}, "A must be a square matrix"),
        ({"A": [0, 1, 0, 0]}, "A must be a square matrix"),
        ({"B": lambda t: [0, 1 / t]}, "got inf at t = 0"),
        ({"terminal_quadratic": 1e-300}, "below the limit"),
        ({"terminal_linear": [0, 1e-300]}, "below the limit"),
        ({"A": [[0, 1], [0]]}, "A must have rows of equal length"),
        ({"A": [[0, np.nan], [0, 0]]}, "A must hold finite numbers"),
        ({"A": lambda t: [[0, 1], [np.where(t > 4, np.inf, 0), 0]]}, "got inf at t = 4"),
        ({"B": None}, "B is missing"),
        ({"B": [[0, 1]]}, "a row for each state"),
        ({"initial": [1, 2, 3]}, "initial must have 2 entries"),
        ({"lower": 2}, "lower must be at most upper"),
        ({"lower": lambda t: t - 3}, "lower must be at most upper.* at t = 4.0025"),
        ({"upper": [1, 1]}, "an entry for each input"),
        ({"horizon": 0}, "horizon must be a number above 0"),
        ({"horizon": "least"}, 'or "minimize"'),
        ({"horizon": "minimize"}, "needs final"),
        ({"horizon": "minimize", "final": 0}, "leave out other costs"),
        ({"horizon": "minimize", "final": 0, "terminal_quadratic": 0, "upper": None}, "finite"),
        ({"cells": 10**13}, "GB of memory"),
        ({"terminal_quadratic": [[1, 0], [0, -1]]}, "positive semidefinite"),
        ({"state_quadratic": np.eye(3)}, "2 × 2 matrix"),
        ({"state_quadratic": lambda t: t}, "constant in time"),
        ({"terminal_quadratic": None, "target": [1, 0]}, "no effect without terminal_quadratic"),
        ({"terminal_cost": 3}, "pair of functions"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(fvi.InputError, match=message):
        LinearControl(**ROCKET_CAR | change)


def test_a_terminal_cost_of_the_wrong_form_is_named():
    with pytest.raises(fvi.InputError, match=r"must return \(value, gradient\)"):
        fvi.solve(LinearControl(**ROCKET_CAR, terminal_cost=lambda x: x @ x))
    with pytest.raises(fvi.InputError, match="a gradient of 2 entries"):
        fvi.solve(LinearControl(**ROCKET_CAR, terminal_cost=lambda x: (0, [1, 2, 3])))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: (-x @ x, -2 * x),
        lambda x: (x @ x, -2 * x),
        lambda x: (x @ x / 2, 2 * x),
        lambda x: (x @ x, 2.2 * x),
    ],
    ids=["concave", "wrong sign", "wrong factor", "slightly wrong factor"],
)
def test_a_terminal_cost_that_would_certify_a_wrong_control_is_refused(cost):
    data = ROCKET_CAR | {"terminal_quadratic": None, "terminal_cost": cost}
    with pytest.raises(fvi.InputError, match="not convex, or its gradient"):
        fvi.solve(LinearControl(**data, cells=30))


def test_the_structured_methods_refuse_what_they_cannot_do():
    with pytest.raises(fvi.InputError, match="only LinearControl"):
        fvi.solve(fvi.VI(lambda x: x, fvi.sets.Box(fvi.Euclidean(1))), "interior-point")
    with pytest.raises(fvi.InputError, match="Use interior-point"):
        fvi.solve(fvi.catalog.load("singular-arc"), "terminal-newton")
    with pytest.raises(fvi.InputError, match="select"):
        fvi.solve(fvi.catalog.load("rocket-car", select="minimum-norm"), "terminal-newton")

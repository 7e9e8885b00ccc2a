"""Where each kind of method ends on `positive-part`, which every x ≤ 0 in the ball solves."""

import warnings

import numpy as np
import pytest

import fvi
from fvi.catalog import load

T = (np.arange(50) + 0.5) / 50
WAVE, RAMP = np.cos(3 * np.pi * T), 1 - 2 * T
SOLVED = -0.5 * np.ones(50)


def distance(x, y):
    return np.sqrt(np.mean((x.gather() - y) ** 2))


def solve(method, select, x0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fvi.ConvergenceWarning)
        return fvi.solve(load("positive-part", cells=50, select=select), method, x0=x0, **options)


@pytest.mark.parametrize(
    "method", ["inertial-projection-contraction", "inertial-hyperplane", "extragradient"]
)
def test_weak_methods_end_at_a_solution_that_depends_on_the_start(method):
    first, second = (solve(method, None, x0) for x0 in (WAVE, RAMP))
    for result in (first, second):
        assert result.converged
        assert result.error < 1e-7
        assert np.sqrt(np.mean(np.maximum(result.x.gather(), 0) ** 2)) < 1e-7
    assert distance(first.x, second.x.gather()) > 0.3
    with pytest.raises(fvi.InputError, match="cannot find the minimum-norm solution"):
        solve(method, "minimum-norm", WAVE)


@pytest.mark.parametrize(
    "method",
    [
        "minimum-norm-subgradient-extragradient",
        "mann-subgradient-extragradient",
        "multi-parameter-projection",
        "inertial-mann-forward-backward-forward",
        "viscosity-subgradient-extragradient",
    ],
)
@pytest.mark.parametrize("x0", [WAVE, SOLVED], ids=["wave", "solved"])
def test_minimum_norm_methods_go_on_to_zero(method, x0):
    result = solve(method, "minimum-norm", x0, max_iter=500)
    assert distance(result.x, 0) < 1e-2
    assert result.converged or method != "multi-parameter-projection"
    assert not result.converged or distance(result.x, 0) < 1e-4
    # Most need far more steps for the default select_tol, but all must settle at a loose one.
    loose = solve(method, "minimum-norm", x0, select_tol=1e-2, max_iter=2000)
    assert loose.converged
    assert distance(loose.x, 0) < 1e-2


@pytest.mark.parametrize(
    "method", ["halpern-subgradient-extragradient", "adaptive-halpern-subgradient-extragradient"]
)
@pytest.mark.parametrize("x0", [WAVE, SOLVED], ids=["wave", "solved"])
def test_halpern_goes_on_to_the_solution_nearest_its_anchor(method, x0):
    result = solve(method, RAMP, x0, max_iter=500)
    assert result.iterations == 500
    assert distance(result.x, np.minimum(RAMP, 0)) < 1e-2
    assert result.error == pytest.approx(distance(result.x, np.minimum(RAMP, 0)))


@pytest.mark.parametrize(
    ("select", "expected"),
    [
        ("minimum-norm", 0),
        (RAMP, np.minimum(RAMP, 0)),
        (-3, -1),  # Here the ball decides.
    ],
)
@pytest.mark.parametrize("x0", [None, SOLVED], ids=["own", "solved"])
def test_auto_reaches_the_selected_solution(select, expected, x0):
    result = solve("auto", select, x0)
    assert result.converged
    assert distance(result.x, expected) < 1e-5
    assert result.error < 1e-5


@pytest.mark.parallel
def test_the_least_norm_is_still_measured_from_zero_after_a_shift():
    problem = load("positive-part", cells=9, grading=2, shift=lambda t: 1 - 2 * t, select=0)
    expected = problem.space.vector(lambda t: np.minimum(1 - 2 * t, 0))
    assert problem.space.distance(problem.solution, expected) < 1e-15
    assert problem.space.distance(fvi.solve(problem).x, expected) < 1e-5

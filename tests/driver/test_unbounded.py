"""`unbounded` needs a ray as its witness. Each guard has a problem with a solution to refuse."""

import numpy as np
import pytest

import fvi
from fvi import methods
from tests.problems import plane
from tests.solving import fails

CREEPING = methods.Extragradient(step=1e-30)


def valley(x):
    return np.array([x[0] - x[1] - 1, x[1] - x[0] - 1])


@pytest.mark.parametrize("a", [1e-12, 1, 1e12])
@pytest.mark.parametrize("b", [1e-12, 1, 1e12])
def test_in_any_units(a, b):
    ray = plane(lambda x: b * np.array([x[0] / a, -1]), lower=0)
    assert fails(ray, max_iter=100).status == "unbounded"
    # Only the last step lies along this floor, which passes P(0) at a distance.
    floor = plane(lambda x: b * (valley(x / a) + np.array([5, -5])), lower=0)
    assert (
        fails(floor, methods.ProjectedGradient(step=0.4 * a / b), max_iter=50).status == "unbounded"
    )


@pytest.mark.parametrize("far", [1e12, -1e12])
def test_an_iterate_far_along_a_valley_shows_it_either_way(far):
    problem = plane(lambda x: valley(x) + np.array([5, -5]))
    assert fails(problem, "extragradient", x0=far, max_iter=0).status == "unbounded"


SOLVABLE = {
    "a far root": (lambda x: x / 1e25 - 1, None, None, 1),
    "a far bound": (lambda x: [-1, -1], 0, 1e20, 1),
    "a valley with a far end": (valley, 0, 1e20, [2, 2]),
    "a valley that rises": (lambda x: valley(x) + 1e-12 * x, None, None, [2, 2]),
    "concave, with a root at 0": (np.negative, None, None, 1),
    "concave, with a root behind": (lambda x: -1 - x, None, None, 1),
    "a root where F saturates": (lambda x: np.tanh(x - 5), None, None, 1),
    "a slope that eases": (lambda x: 0.01 - (1 + x) ** -0.1, 0, None, 1),
    "unknowns in two units": (lambda x: [1e9, 1e-9] * x - 1, None, None, [1e-9, 1]),
    "a multiplier": (lambda x: [x[0] + x[1], 1 - x[0]], None, None, [0, -5]),
    "a steep root": (lambda x: np.exp(x) - 9, None, None, 1e-20),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_a_problem_with_a_solution_is_not_unbounded(name):
    F, lower, upper, x0 = SOLVABLE[name]
    assert fails(plane(F, lower, upper), CREEPING, x0=x0, max_iter=2).status == "max-iterations"


@pytest.mark.parallel
def test_on_a_graded_mesh():
    H = fvi.L2(0, 1e-9, cells=9, grading=2)
    F = fvi.operators.Pointwise(H, lambda t, x: np.where(t > 7e-10, -1, x))
    assert fails(fvi.VI(F, fvi.sets.Box(H, 0)), max_iter=50).status == "unbounded"

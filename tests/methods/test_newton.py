"""Semismooth Newton on problems that have nothing to do with finite elements."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear

import fvi
from fvi.methods import SemismoothNewton
from fvi.operators import Affine, Function, LinearOperator, Pointwise
from fvi.sets import Ball, Box
from tests.solving import fails


class Hidden(LinearOperator):
    """An operator whose matrix Newton cannot see."""

    def __init__(self, operator):
        super().__init__(operator.space)
        self.operator, self.is_gradient = operator, operator.is_gradient

    def apply(self, x, out):
        self.operator.apply(x, out)


def with_answer(space, operator, seed):
    """A problem in [−1, 1] whose answer has entries at each bound and between."""
    answer = space.vector(np.clip(2 * space.random(seed).gather(), -1, 1))
    push = space.vector(-np.trunc(answer.gather()) * (1.1 + space.random(seed + 1).gather()))
    return fvi.VI(operator + (push - operator(answer)), Box(space, -1, 1), solution=answer)


def monotone_matrix(size, skew, seed):
    random = np.random.default_rng(seed)
    root, turn = random.normal(size=(2, size, size))
    return root @ root.T / size + 0.01 * np.eye(size) + skew * (turn - turn.T)


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["dense", "sparse", "hidden"])
@pytest.mark.parametrize("skew", [0, 3])
def test_monotone_systems_on_a_graded_mesh(form, skew):
    space = fvi.L2(0, 1, cells=24, grading=2)
    weights = space.comm.concatenate(space.weights)
    for seed in range(3):
        matrix = monotone_matrix(24, skew, seed) * np.sqrt(weights / weights[:, None])
        linear = Affine(space, sparse.csr_array(matrix) if form == "sparse" else matrix)
        linear = linear.derivative(space.zeros())
        problem = with_answer(space, Hidden(linear) if form == "hidden" else linear, seed)
        assert fvi.solve(problem, SemismoothNewton(), tol=1e-11).error < 1e-8


def test_damped_steps_end_the_cycling_of_full_ones():
    damped = 0
    for seed in range(30):
        space = fvi.Euclidean(12)
        problem = with_answer(space, Affine(space, monotone_matrix(12, 10, seed)), seed)
        result = fvi.solve(problem, SemismoothNewton(), tol=1e-11)
        assert result.error < 1e-8
        damped += np.nanmin(result.history["step"]) < 1
    assert damped


@pytest.mark.parametrize("hidden", [False, True])
def test_least_squares_with_a_singular_hessian(hidden):
    random = np.random.default_rng(0)
    rows, right = random.normal(size=(10, 30)), 30 * random.normal(size=10)
    space = fvi.Euclidean(30)
    hessian = Affine(space, rows.T @ rows).derivative(space.zeros())
    F = (Hidden(hessian) if hidden else hessian) - rows.T @ right
    x = fvi.solve(fvi.VI(F, Box(space, -1, 1)), SemismoothNewton()).x.array
    expected = lsq_linear(rows, right, (-1, 1), method="bvls")
    np.testing.assert_allclose(rows @ x, rows @ expected.x, atol=1e-7)


def test_a_rotation_has_no_diagonal():
    space = fvi.Euclidean(2)
    problem = fvi.VI(Affine(space, [[0, 1], [-1, 0]], [-0.5, 0.25]), Box(space, -1, 1))
    result = fvi.solve(problem, SemismoothNewton(), x0=[1, -1])
    np.testing.assert_allclose(result.x.array, [0.25, 0.5], atol=1e-8)


@pytest.mark.parallel
def test_a_start_from_which_plain_newton_diverges():
    space = fvi.L2(0, 1, cells=9, grading=2)
    F = Pointwise(space, lambda t, u: np.arctan(u - t), lambda t, u: 1 / (1 + (u - t) ** 2))
    problem = fvi.VI(F, Box(space, upper=30), solution=lambda t: t)
    assert fvi.solve(problem, SemismoothNewton(), x0=10).error < 1e-7


def test_a_function_that_is_undefined_outside_the_box():
    space = fvi.Euclidean(3)

    def logarithm(x):
        assert (x > 0).all()
        return np.log(x) + np.array([1, 30, -1])

    F = Function(space, logarithm, lambda x: np.diag(1 / x))
    result = fvi.solve(fvi.VI(F, Box(space, 1e-3)), SemismoothNewton(), x0=20)
    np.testing.assert_allclose(result.x.array, [1 / np.e, 1e-3, np.e], rtol=1e-7)


@pytest.mark.parallel
def test_a_semilinear_obstacle_problem_by_finite_differences():
    space = fvi.L2(0, 1, cells=60)
    laplacian = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60)) * 60**2
    F = Affine(space, laplacian) + Pointwise(space, np.sinh, np.cosh)
    assert fvi.solve(with_answer(space, F, 0), SemismoothNewton()).error < 1e-8


def test_a_cold_start_does_not_move_the_free_boundary_cell_by_cell():
    cells = 2000
    space, x = fvi.Euclidean(cells - 1), np.arange(1, cells) / cells
    matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells - 1,) * 2)
    problem = fvi.VI(Affine(space, matrix * cells**2, 32), Box(space, -1))
    result = fvi.solve(problem, SemismoothNewton(), tol=1e-6)
    exact = 16 * np.maximum(0.25 - np.minimum(x, 1 - x), 0) ** 2 - 1
    np.testing.assert_allclose(result.x.array, exact, atol=1e-8)
    assert result.iterations < 30


def test_a_problem_with_no_solution_is_not_called_solved():
    space = fvi.Euclidean(1)
    F = Function(space, lambda x: 1 + x**2, lambda x: np.diag(2 * x))
    with pytest.warns(fvi.ConvergenceWarning):
        result = fvi.solve(fvi.VI(F, Box(space)), SemismoothNewton(), x0=3)
    assert result.status == "line-search-failed"


def test_other_sets_and_missing_derivatives_are_refused():
    space = fvi.Euclidean(2)
    with pytest.raises(fvi.InputError, match="needs a Box"):
        fvi.solve(fvi.VI(Affine(space, 1, 1), Ball(space, 1)), SemismoothNewton())
    with pytest.raises(fvi.InputError, match="needs the derivative"):
        fvi.solve(fvi.VI(lambda x: x + 1, Box(space)), SemismoothNewton())


def in_units(form, unknown, force, length):
    """A problem with the answer of `with_answer`, whose derivative takes each of Newton's paths."""
    space = fvi.L2(0, length, cells=24, grading=2)
    weights = space.comm.concatenate(space.weights)
    matrix = monotone_matrix(24, 3 * ("skew" in form), 0) * np.sqrt(weights / weights[:, None])
    matrix *= force / unknown * ("cubic" not in form and "constant" not in form)
    F = Affine(space, sparse.csr_array(matrix) if "sparse" in form else matrix)
    F = F.derivative(space.zeros())
    F = Hidden(F) if "hidden" in form else F
    if "cubic" in form:  # Its derivative vanishes at the start.
        F = Pointwise(
            space, lambda u: force * (u / unknown) ** 3, lambda u: 3 * force * u**2 / unknown**3
        )
    answer = np.clip(2 * space.random().gather(), -1, 1)
    answer = np.sign(answer) if "constant" in form else answer
    push = space.vector(-force * np.trunc(answer) * (1.1 + space.random(1).gather()))
    answer = space.vector(unknown * answer)
    return fvi.VI(F + (push - F(answer)), Box(space, -unknown, unknown), solution=answer)


FORMS = ["dense", "sparse skew", "hidden", "hidden skew", "cubic", "constant", "hidden constant"]


@pytest.mark.parametrize("form", FORMS)
def test_any_units_give_the_same_answer(form):
    drawn = 10 ** np.random.default_rng(0).uniform(-12, 12, (4, 3))
    for units in [*itertools.product([1e-12, 1e12], repeat=3), *drawn]:
        problem = in_units(form, *units)
        result = fvi.solve(problem, SemismoothNewton())
        assert result.error <= 1e-6 * problem.space.norm(problem.solution)
        assert result.iterations < 60


@pytest.mark.parametrize("form", FORMS[:4])
def test_the_iterates_and_estimates_change_only_by_their_units(form):
    def first_steps(unknown, force, length):
        states = fvi.iterate(in_units(form, unknown, force, length), SemismoothNewton())
        return [
            np.append(state.x.gather() / unknown, state.estimate / force / length**0.5)
            for state in itertools.islice(states, 3)
        ]

    expected = first_steps(1, 1, 1)
    for units in [(2.0**-40, 2.0**40, 2.0**-20), (2.0**40, 2.0**-30, 2.0**40)]:
        np.testing.assert_allclose(first_steps(*units), expected, rtol=1e-9)


@pytest.mark.parametrize("method", ["semismooth-newton", "extragradient"])
def test_the_error_estimate_finds_a_smooth_error_under_a_rough_one(method):
    """The rough part makes nearly all of the residual, so a few steps of GMRES see only that."""
    cells = 5000
    space, x = fvi.Euclidean(cells - 1), np.arange(1, cells) / cells
    matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells - 1,) * 2)
    problem = fvi.VI(Affine(space, matrix * cells**2, 2), Box(space, -1), solution=x * (x - 1))
    start = problem.solution + 1e-4 * np.sin(np.pi * x) + 1e-6 * space.random()
    result = fails(problem, method, x0=start, max_iter=0)
    assert result.error_estimate == pytest.approx(result.error, rel=1e-3)


def test_a_run_at_rounding_level_ends_soon():
    with pytest.raises(ArithmeticError, match="rounding"):
        list(itertools.islice(fvi.iterate(in_units("dense", 1, 1, 1), SemismoothNewton()), 15))

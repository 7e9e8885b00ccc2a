import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import fvi
from fvi import methods
from fvi.operators import Affine, Pointwise, Volterra
from tests.problems import general_methods, graded, plane


@pytest.mark.parallel
def test_the_choice():
    H = fvi.L2(0, 1, cells=3000, grading=2)
    problems = {
        "safeguarded-newton": graded(derivative=False),
        "semismooth-newton": fvi.VI(Volterra(H) + Affine(H, 1, -1), fvi.sets.Box(H, 0, 0.5)),
        "anderson-extragradient": graded(3000, derivative=False),
        "accelerated-projected-gradient": fvi.VI(Pointwise(H, np.sinh) - 1, fvi.sets.Ball(H, 0.5)),
        "regularization-path": graded(select="minimum-norm"),
    }
    for name, problem in problems.items():
        result = fvi.solve(problem)
        assert (result.method, result.converged) == (name, True)


@pytest.mark.parallel
def test_ill_posed_volterra_problem():
    H = fvi.L2(0, 1, cells=128)
    result = fvi.solve(fvi.VI(Volterra(H), fvi.sets.Hyperplane(H, lambda t: t, 2)), x0=np.sin)
    assert result.converged
    assert H.distance(result.x, 4) < 1e-3


def test_a_large_nonlinear_problem_keeps_the_safeguard():
    result = fvi.solve(fvi.catalog.load("cournot-random", firms=3000, seed=2))
    assert result.converged
    assert result.error < 1e-6


def kojima_shindo(x):
    a, b, c, d = x
    return [
        3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
        2 * a * a + a + b * b + 10 * c + 2 * d - 2,
        3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
        a * a + 3 * b * b + 2 * c + 3 * d - 3,
    ]


@pytest.mark.parametrize("x0", [0, 1, 100, [1, 0, 0, 0], [0, 1, 1, 0], [6, 6, 0, 6], [0, 9, 0, 0]])
def test_kojima_shindo(x0):
    result = fvi.solve(fvi.VI(kojima_shindo, fvi.sets.Box(fvi.Euclidean(4), lower=0)), x0=x0)
    published = np.array([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])
    assert np.linalg.norm(published - result.x.gather(), axis=1).min() < 1e-6


@pytest.mark.parametrize("method", ["auto", "anderson-extragradient"])
@pytest.mark.parametrize("seed", range(4))
def test_matrix_game(method, seed):
    payoff = np.random.default_rng(seed).normal(size=(8, 8))
    C = fvi.sets.Product(*[fvi.sets.Simplex(fvi.Euclidean(8))] * 2)
    problem = fvi.VI(lambda z: np.append(payoff @ z[8:], -z[:8] @ payoff), C)
    x, y = fvi.solve(problem, method).x.gather().reshape(2, 8)
    assert (x @ payoff).max() - (payoff @ y).min() < 1e-7


@pytest.mark.parametrize("cells", [250, 1500])
def test_a_small_obstacle_problem_takes_few_steps(cells):
    E, t = fvi.Euclidean(cells - 1), np.arange(1, cells) / cells
    laplacian = cells**2 * scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (E.size, E.size))
    result = fvi.solve(fvi.VI(Affine(E, laplacian, 50), fvi.sets.Box(E, -1)), max_iter=35)
    exact = 25 * np.maximum(np.abs(t - 0.5) - 0.3, 0) ** 2 - 1
    assert result.converged
    assert_allclose(result.x.gather(), exact, atol=1e-8)


@pytest.mark.filterwarnings("ignore::fvi.ConvergenceWarning")
@pytest.mark.parametrize("size", [20, 400])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_linear_programme(size, factor):
    random = np.random.default_rng(8)
    rows = random.normal(size=(8, size)), random.random(8), random.normal(size=(2, size)), [0, 0]
    cost = random.normal(size=size)
    C = fvi.sets.Polyhedron(fvi.Euclidean(size), *rows, -1, 1)
    result = fvi.solve(fvi.VI(lambda x: factor * cost, C), max_iter=20)
    assert_allclose(result.x.gather(), linprog(cost, *rows, (-1, 1)).x, atol=1e-6)


def test_f_is_evaluated_only_where_it_is_defined():
    result = fvi.solve(plane(lambda x: np.sqrt(x) - [0.1, -1], lower=0), x0=50)
    assert_allclose(result.x.gather(), [0.01, 0], atol=1e-8)


def positive_part(select):
    H = fvi.L2(0, 1, cells=20, grading=2)
    return fvi.VI(Pointwise(H, lambda x: np.maximum(x, 0)), fvi.sets.Ball(H), select)


@pytest.mark.parallel
@pytest.mark.parametrize("factor", [1e-8, 1, 1e8])
def test_selections(factor):
    problem = positive_part(None)
    H = problem.space
    point = H.vector(lambda t: t - 0.5)
    nearest = H.vector(lambda t: np.minimum(t - 0.5, 0))
    outer = factor * Affine(H, lambda t: 1 + t, lambda t: (1 + t) * (0.5 - t))
    for select, wanted in (("minimum-norm", 0), (point, nearest), (outer, nearest)):
        for F in (problem.F, factor * problem.F):
            result = fvi.solve(fvi.VI(F, problem.C, select), x0=-0.7)
            assert result.converged
            assert H.distance(result.x, wanted) < 1e-5


@pytest.mark.parametrize("corner", [0, 1e-200, 1e-20, 1])
def test_a_selection_settles_in_a_corner_that_f_presses_on(corner):
    result = fvi.solve(plane(lambda x: x + 1, lower=corner, select="minimum-norm"))
    assert result.converged
    assert_allclose(result.x.gather(), corner)


@pytest.mark.parametrize("select", [True, False])
def test_a_truth_value_is_no_point_to_select(select):
    with pytest.raises(fvi.InputError, match="minimum-norm"):
        plane(np.positive, select=select)


SELECTING = [method for method in general_methods(1) if method.selects]


@pytest.mark.filterwarnings("ignore::fvi.ConvergenceWarning")
@pytest.mark.parametrize("method", SELECTING, ids=lambda method: method.name)
def test_a_zero_residual_does_not_end_a_selection(method):
    problem = positive_part("minimum-norm")
    early = fvi.solve(problem, method, x0=-0.7, max_iter=1)
    assert (early.status, early.residual) == ("selection-unsettled", 0)
    late = fvi.solve(problem, method, x0=-0.7, select_tol=1e-2)
    assert late.converged
    assert problem.space.norm(late.x) < 2e-2


def test_a_weak_pull_is_not_mistaken_for_a_settled_selection():
    with pytest.warns(fvi.ConvergenceWarning):
        result = fvi.solve(
            positive_part("minimum-norm"),
            methods.MultiParameterProjection(step=1e-7),
            x0=-0.7,
            max_iter=200,
        )
    assert result.status == "selection-unsettled"


@pytest.mark.parametrize(
    ("select", "method"),
    [
        ("minimum-norm", "extragradient"),
        (0.5, "mann-subgradient-extragradient"),
        (Affine(fvi.Euclidean(2), 2), "halpern-subgradient-extragradient"),
    ],
)
def test_a_method_that_cannot_select_is_refused(select, method):
    with pytest.raises(fvi.InputError, match=f"{method} cannot find"):
        fvi.solve(plane(np.negative, select=select), method)

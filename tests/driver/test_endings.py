"""No wrong answer is called converged, and each failure has its own status."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import fvi
from fvi import methods
from tests.problems import graded, plane, rotation
from tests.solving import fails

SOME = ["auto", "inertial-projection-contraction", "inertial-hyperplane", "anderson-extragradient"]


@pytest.mark.parallel
def test_result_is_recomputed_at_a_feasible_point():
    problem = graded()
    x0 = problem.space.vector(3)
    result = fails(problem, "forward-backward-forward", x0=x0, max_iter=4)
    x, widths = result.x.gather(), np.diff(problem.space.nodes)
    Fx = problem.F(x).gather()
    assert (result.status, result.iterations, result.scale) == ("max-iterations", 4, 1)
    assert np.abs(x).max() <= 1
    assert result.residual == pytest.approx(np.sqrt(widths @ (x - np.clip(x - Fx, -1, 1)) ** 2))
    assert result.gap == pytest.approx(widths @ (Fx * x + np.abs(Fx)))
    assert_array_equal(result.history["iteration"], [1, 2, 3, 4])
    assert_array_equal(x0.gather(), np.full(30, 3))


def test_a_method_that_claims_success_is_not_believed():
    class Boastful(methods.Method):
        def advance(self, oracle, state):
            state.estimate = 0.0

    assert fails(graded(), Boastful()).status == "stagnated"


def test_a_solved_start_takes_no_step():
    problem = graded()
    assert fvi.solve(problem, "extragradient", x0=problem.solution).iterations == 0


@pytest.mark.parallel
def test_one_rank_may_stop_the_solve():
    rank = graded().space.comm.rank
    result = fvi.solve(graded(), "extragradient", callback=lambda s: s.iteration == 3 + rank)
    assert (result.status, result.iterations) == ("stopped", 3)


@pytest.mark.parallel
@pytest.mark.parametrize("factor", [1e-8, 1, 1e8])
@pytest.mark.parametrize("cells", [30, 3000])
@pytest.mark.parametrize("derivative", [True, False])
def test_auto_solves_at_any_scale(factor, cells, derivative):
    result = fvi.solve(graded(cells, factor, derivative=derivative), max_iter=200)
    assert result.converged
    assert result.error < 1e-7


STEEP = {
    "exponential": lambda d: np.expm1(20 * d),
    "sinh": lambda d: np.sinh(30 * d),
    "ninth power": lambda d: d + 1e6 * d**9,
    "penalty": lambda d: d + 1e8 * np.maximum(d - 0.3, 0),
}


def steep(name, factor):
    """F is 0 only where x = t/4, and many orders steeper at a distance of 1."""
    H = fvi.L2(0, 1, cells=12, grading=2)
    F = fvi.operators.Pointwise(H, lambda x: factor * STEEP[name](x - H.coordinates / 4))
    return fvi.VI(F, fvi.sets.Box(H, -2, 2)), H.vector(lambda t: t / 4)


@pytest.mark.parallel
@pytest.mark.parametrize("name", STEEP)
@pytest.mark.parametrize("x0", [0.2, 1])
def test_steepness_far_away_hides_no_small_operator(name, x0):
    problem, answer = steep(name, 1e-8)
    result = fvi.solve(problem, x0=x0)
    assert result.converged
    assert problem.space.distance(result.x, answer) < 1e-7


@pytest.mark.parametrize("name", STEEP)
@pytest.mark.parametrize("method", SOME[1:3])
def test_steepness_far_away_fakes_nothing_for_slow_methods(name, method):
    problem, answer = steep(name, 1e-8)
    result = fails(problem, method, x0=0.2, max_iter=100)
    assert problem.space.distance(result.x, answer) > 1e-3
    assert fvi.solve(problem, method, x0=answer + 1e-11).converged


@pytest.mark.parametrize(
    "F",
    [lambda x: (x - 1) ** 3, lambda x: np.maximum(x - 1, 0), lambda x: [x[0] - x[1], x[1] - x[0]]],
    ids=["flat root", "plateau", "null space"],
)
def test_smallness_only_at_the_answers_leaves_the_scale_alone(F):
    result = fvi.solve(plane(F), "auto", x0=[2, 3])
    assert (result.converged, result.scale) == (True, 1)


def test_small_operator_on_a_simplex_started_near_its_answer():
    target = np.array([0.3, 0.3, 0.4])
    problem = fvi.VI(lambda x: 1e-8 * (x - target), fvi.sets.Simplex(fvi.Euclidean(3)))
    assert_allclose(fvi.solve(problem).x.gather(), target, atol=1e-8)


def test_a_far_start_does_not_hide_a_small_operator():
    assert_allclose(fvi.solve(plane(lambda x: 1e-8 * (x - 1)), x0=1e9).x.gather(), 1, atol=1e-7)


def test_rounding_level_counts_as_converged_and_says_so():
    cells = 100_000
    E, ones = fvi.Euclidean(cells - 1), np.ones(cells - 1)
    laplacian = cells**2 * scipy.sparse.diags([-ones[1:], 2 * ones, -ones[1:]], [-1, 0, 1])
    result = fvi.solve(fvi.VI(fvi.operators.Affine(E, laplacian, -8), fvi.sets.Box(E, lower=0)))
    t = np.arange(1, cells) / cells
    assert result.converged
    assert result.residual > 1e-8
    assert "rounding" in result.message
    assert_allclose(result.x.gather(), 4 * t * (1 - t), atol=1e-7)


@pytest.mark.parametrize("method", [*SOME, "multi-parameter-projection"])
def test_a_jump_is_not_rounding(method):
    result = fails(plane(lambda x: np.where(x > 0.3, 1.0, -1.0)), method, max_iter=2000)
    assert result.status in ("stagnated", "line-search-failed", "max-iterations")


@pytest.mark.parametrize("factor", [1e12, 1e16, 1e20])
def test_one_entrys_rounding_hides_no_other_entry(factor):
    problem = plane(lambda x: [factor * (x[0] - 1 / 3) + 1, x[1] - 5])
    assert abs(fvi.solve(problem).x.gather()[1] - 5) <= 1e-8
    for x1 in (4, 5 - 1e-7):
        assert not fails(problem, x0=[1 / 3 - 1 / factor, x1], max_iter=0).converged


@pytest.mark.parametrize("size", [1e14, 1e16, 1e18])
@pytest.mark.parametrize("factor", [1, 1e12])
def test_a_huge_unknown_excuses_no_small_one(size, factor):
    box = fvi.sets.Box(fvi.Euclidean(2), [0, None], [1, None])
    problem = fvi.VI(lambda x: [factor * (x[0] - 0.5), x[1] - size], box)
    assert fails(problem, "extragradient", x0=[0.499, size], max_iter=0).status == "max-iterations"


@pytest.mark.parametrize("seed", range(12))
def test_rounding_in_a_large_normal_part_of_f_counts(seed):
    target = np.random.default_rng(seed).dirichlet(np.ones(2 + seed))
    C = fvi.sets.Simplex(fvi.Euclidean(target.size))
    result = fvi.solve(fvi.VI(lambda x: 1e8 * (x - target + 7), C))
    assert result.converged
    assert_allclose(result.x.gather(), target, atol=1e-13)


@pytest.mark.parametrize("factor", [1e-30, 1e-170, 1e-300])
def test_underflow_fakes_nothing(factor):
    problem = plane(lambda x: factor * (x - 1))
    assert not fails(problem, x0=1 + 1e-6, max_iter=0).converged
    assert_allclose(fvi.solve(problem, max_iter=50).x.gather(), 1, atol=1e-7)


@pytest.mark.parametrize("length", [1e-6, 1e-18])
@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_a_small_domain_fakes_nothing(length, method):
    H = fvi.L2(0, length, cells=8)
    result = fvi.solve(fvi.VI(lambda x: x - 1, fvi.sets.Box(H)), method)
    assert result.converged
    assert_allclose(result.x.gather(), 1, atol=1e-7)


def test_a_start_where_f_is_undefined_is_named():
    assert "Give an x0" in fails(plane(np.log, lower=0)).message


def test_failed_line_search():
    jump = plane(lambda x: np.where(x >= 0, 1.0, -1.0))
    result = fails(jump, methods.Extragradient(step_rule="backtracking"))
    assert result.status == "line-search-failed"
    assert "continuous" in result.message


@pytest.mark.parametrize("method", SOME)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_not_a_number(method, bad):
    result = fails(plane(lambda x: np.where(x > 2, bad, 0.3 * (x - 5))), method)
    assert result.status == "non-finite"
    assert result.x.gather().max() <= 2
    assert np.isfinite(result.residual)
    assert fails(plane(lambda x: x * 0 + bad, -1, 1), method, x0=0.5).status == "non-finite"


@pytest.mark.parallel
def test_not_a_number_on_one_rank():
    H = fvi.L2(0, 1, cells=9, grading=2)
    F = fvi.operators.Pointwise(H, lambda t, x: np.where(t > 0.8, np.nan, x - 1))
    for method in SOME:
        assert fails(fvi.VI(F, fvi.sets.Simplex(H)), method).status == "non-finite"


@pytest.mark.parametrize("step", [3, 1e100])
def test_divergence(step):
    result = fails(plane(lambda x: x - 1), methods.ProjectedGradient(step=step))
    assert result.status == "diverged"
    assert "smaller step" in result.message


def test_stagnation():
    result = fails(plane(rotation), methods.Extragradient(step=1e-30), x0=[1, 2])
    assert result.status == "stagnated"
    assert result.iterations < 100


def test_an_iterate_on_its_way_to_the_set_is_not_stagnant():
    slow = methods.RelaxedInertialSubgradientExtragradient(relaxation=0.01)
    result = fvi.solve(plane(lambda x: x - 1, lower=0), slow, x0=-1e6)
    assert_allclose(result.x.gather(), 1, atol=1e-7)


@pytest.mark.parametrize("method", [*SOME, "accelerated-projected-gradient"])
@pytest.mark.parametrize("factor", [1e-8, 1])
def test_unbounded(method, factor):
    problem = plane(lambda x: factor * np.array([x[0], -1]), lower=0)
    assert fails(problem, method, max_iter=300).status == "unbounded"


def neumann(size, stiffness, mean):
    """A singular Laplacian with a load that does not balance, so that there is no solution."""
    E, D = fvi.Euclidean(size), scipy.sparse.diags([-1.0, 1], [0, 1], (size - 1, size))
    A = stiffness * D.T @ scipy.sparse.diags(1 + np.arange(size - 1) / size) @ D
    load = np.cos(np.pi * (np.arange(size) + 0.5) / size) - mean
    return fvi.VI(fvi.operators.Affine(E, A, load), fvi.sets.Box(E))


@pytest.mark.parametrize("size", [2, 10, 150])
@pytest.mark.parametrize("stiffness", [1, 4.4])
@pytest.mark.parametrize("mean", [1, 1e-3])
def test_running_off_along_a_null_space_is_not_rounding(size, stiffness, mean):
    fails(neumann(size, stiffness, mean), max_iter=100)


def test_a_valley_without_end_is_unbounded():
    assert fails(neumann(2, 1, 1), max_iter=100).status == "unbounded"


def test_a_far_solution_is_not_unbounded():
    result = fails(plane(lambda x: x - 1e9), methods.Extragradient(step=1e-9), max_iter=5)
    assert result.status == "max-iterations"
    assert_allclose(fvi.solve(plane(lambda x: x - 1e12)).x.gather(), 1e12, rtol=1e-15)


def test_a_huge_start_does_not_swallow_the_residual():
    assert fails(plane(lambda x: [-1, -1]), "extragradient", x0=1e18).status == "unbounded"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 1.5}, "max_iter must be"),
        ({"x0": [1, 2, 3]}, "x0 must be"),
        ({"x0": np.nan}, "x0 must hold finite"),
        ({"method": methods.Extragradient}, "method must be"),
        ({"callback": 3}, "callback must be"),
        ({"callback": lambda: True}, "callback must take 1 argument"),
        ({"x0": lambda x, y: x}, "x0, a function of the coordinates, must take 1 argument"),
        ({"resume": ""}, "resume must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fvi.InputError, match=message):
        fvi.solve(plane(rotation), **options)

"""A change of units changes neither the answer nor the verdict."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fvi
from fvi.sets import Ball, Box, Simplex
from tests.driver.rescaled import SETS, Units, general, integral, miss, selecting
from tests.problems import general_methods
from tests.solving import fails

quietly = pytest.mark.filterwarnings("ignore::fvi.ConvergenceWarning")
E = fvi.Euclidean
CORNERS = [Units(x, F) for x in (1e-12, 1, 1e12) for F in (1e-12, 1, 1e12)]


def assert_solved_in_any_units(build, seed, method=None, accuracy=2e-7):
    for units in (Units(), Units.drawn(seed)):
        problem, answer = build(seed, units)
        result = fvi.solve(problem)
        assert result.converged
        assert method in (None, result.method)
        assert miss(result, answer, units) < accuracy
        assert result.relative_residual <= 1e-8
        # A polyhedron's projection depends on its warm start in the last bits.
        # Beside a huge x, the residual is also taken with a longer step.
        recomputed = problem.residual(result, result.scale)
        assert result.residual == pytest.approx(
            recomputed, rel=0.01, abs=1e-15 * result.reference_size
        )
        assert result.residual <= 1e-8 or "rounding" in result.message


@pytest.mark.parametrize("seed", range(48))
def test_small_problems(seed):
    assert_solved_in_any_units(general, seed)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(16))
def test_integral_equations(seed):
    assert_solved_in_any_units(partial(integral, derivative=seed < 8), seed)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("anderson-extragradient", {"derivative": False}),
        ("accelerated-projected-gradient", {"derivative": False, "symmetric": True}),
        ("semismooth-newton", {"kind": "box", "coupling": 0}),
    ],
)
def test_large_integral_equations(seed, method, options):
    assert_solved_in_any_units(partial(integral, cells=2100, **options), seed, method)


@pytest.mark.parametrize("seed", range(24))
def test_selections(seed):
    assert_solved_in_any_units(selecting, seed, "regularization-path", accuracy=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(len(SETS)))
def test_the_figures_of_an_unfinished_point_follow_its_units(seed):
    figures = []
    for units in (Units(), Units.drawn(seed)):
        problem, answer = integral(seed, units)
        x0 = problem.C.project(units.x * answer * (1 + 1e-3 * np.cos(np.arange(answer.size))))
        result = fails(problem, "extragradient", x0=x0, max_iter=0)
        error = problem.space.distance(result.x, units.x * answer)
        assert result.error_estimate == pytest.approx(error, rel=0.05)
        assert result.reference_size == pytest.approx(problem.space.norm(x0))
        assert 0.2 < result.relative_residual * result.reference_size / error < 5
        figures.append(result.relative_residual)
    assert figures[1] == pytest.approx(figures[0], rel=1e-4)


@quietly
@pytest.mark.parametrize("method", general_methods(3), ids=lambda method: method.name)
def test_no_method_is_called_converged_at_a_wrong_point(method):
    # An anchored method's error falls like 1/n, so it needs a loose tolerance to converge at all.
    tol, passed = 2e-2 if method.selects else 1e-6, []
    for units in CORNERS:
        problem, answer = integral(2, units, cells=12)
        result = fvi.solve(problem, method, tol=tol, max_iter=2000 if units == Units() else 150)
        if result.converged:
            assert miss(result, answer, units) < 20 * tol
            passed.append(units)
    assert Units() in passed


MIX = np.array([0.7, 0.2, 0.1])
WEAK = 10 ** np.random.default_rng(0).uniform(-12, 0, 6)
CHAIN = 2 * np.eye(6) - np.eye(6, k=1) + 0.5 * np.eye(6, k=-1)
HELD = np.array([1, 0, 2, 3, 0, 1.0])

#: F, the set for a unit of x, the start and the answer.
DECEPTIVE = {
    "a tiny root": (lambda x: x * x - 4e-10, lambda a: Box(E(1), 0), None, 2e-5),
    "a tiny root from afar": (lambda x: x * x - 4e-10, lambda a: Box(E(1), 0), 1, 2e-5),
    "a stiff spring": (lambda x: 1e9 * x - 3, lambda a: Box(E(1), 0, 8e-9 * a), 7e-9, 3e-9),
    "a constant that the set cancels": (
        lambda x: 1 + 1e-8 * (x - MIX),
        lambda a: Simplex(E(3), a),
        None,
        MIX,
    ),
    "nearly equal prices": (lambda x: 1 + 1e-9 * MIX, lambda a: Simplex(E(3), a), None, [0, 0, 1]),
    "two sizes": (lambda x: [1, 1e-20] * (x - [1, 2]), lambda a: Box(E(2), 0), None, [1, 2]),
    "two sizes in a ball": (
        lambda x: [1, 1e-9] * (x - [1, 2]),
        lambda a: Ball(E(2), 5 * a),
        None,
        [1, 2],
    ),
    "two sizes on a simplex": (
        lambda x: [1, 1e-9, 1e-9] * (x - MIX),
        lambda a: Simplex(E(3), a),
        None,
        MIX,
    ),
    "a faint price": (lambda x: [x[0] - 1, -1e-9], lambda a: Box(E(2), 0, 2 * a), None, [1, 2]),
    "many sizes": (
        lambda x: WEAK * (CHAIN @ (x - HELD) + (HELD == 0)),
        lambda a: Box(E(6), 0),
        None,
        HELD,
    ),
    "a bound beyond the fading": (lambda x: -np.exp(-x), lambda a: Box(E(1), 0, 50 * a), None, 50),
    "a root beyond the fading": (
        lambda x: np.exp(-50) - np.exp(-x),
        lambda a: Box(E(1), 0),
        None,
        50,
    ),
}


def in_units(F, C, x0, units):
    start = None if x0 is None else units.x * np.asarray(x0, dtype=float)
    return fvi.VI(lambda x: units.F * np.asarray(F(x / units.x)), C(units.x)), start


@pytest.mark.parametrize("name", DECEPTIVE)
def test_a_small_residual_at_a_wrong_point_deceives_nobody(name):
    *data, answer = DECEPTIVE[name]
    for units in CORNERS:
        problem, x0 = in_units(*data, units)
        result = fvi.solve(problem, x0=x0)
        assert result.converged
        assert miss(result, answer, units) < 1e-6 * np.max(answer)
    assert not fails(problem, "extragradient", x0=x0, max_iter=0).converged


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [Box, lambda H: Ball(H, 5)], ids=["box", "ball"])
def test_weak_equations_on_one_rank(kind):
    H = fvi.L2(0, 1, cells=9, grading=2)
    F = fvi.operators.Pointwise(H, lambda t, x: np.where(t > 0.7, 1e-11, 1) * (x - 1 - t))
    problem = fvi.VI(F, kind(H), solution=lambda t: 1 + t)
    assert fvi.solve(problem).error < 1e-7
    slow = fails(problem, "extragradient", max_iter=300)
    assert slow.residual < 1e-8 < 1e-3 < slow.relative_residual
    assert slow.error_estimate == pytest.approx(slow.error, rel=1e-2)
    assert "relative residual" in slow.message


@pytest.mark.parametrize("method", ["auto", "anderson-extragradient"])
@pytest.mark.parametrize("F", [lambda x: CHAIN @ x, np.expm1, lambda x: np.maximum(x, 0)])
def test_an_answer_of_zero_is_measured_against_the_start(F, method):
    for units in CORNERS:
        problem, x0 = in_units(F, lambda a: Box(E(6)), np.ones(6), units)
        result = fvi.solve(problem, method, x0=x0)
        assert result.converged
        assert result.x.gather().max() < 1e-7 * units.x
        assert result.reference_size >= 0.5 * np.sqrt(6) * units.x


@pytest.mark.parametrize("x0", [None, 1])
@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_an_answer_that_only_rounding_keeps_from_zero(method, x0):
    at = np.sqrt(np.arange(2, 8))
    problem = fvi.VI(lambda x: CHAIN @ (x + at) + 0.1 - CHAIN @ at - 0.1, Box(E(6)))
    assert problem.residual(0) > 0
    assert_allclose(fvi.solve(problem, method, x0=x0).x.gather(), 0, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "extragradient"])
@pytest.mark.parametrize(
    ("F", "x0"),
    [
        (lambda x: CHAIN @ (x - HELD), None),
        (lambda x: CHAIN @ x, HELD),
        (lambda x: x - x.mean(), HELD),
    ],
    ids=["one answer", "the answer 0", "a line of answers"],
)
def test_a_warm_start_takes_no_step(F, x0, method):
    for units in (Units(), Units(1e-9, 1e-9)):
        problem, start = in_units(F, lambda a: Box(E(6)), x0, units)
        first = fvi.solve(problem, method, x0=start)
        again = fvi.solve(problem, method, x0=first)
        assert (first.iterations > 0, again.iterations) == (True, 0)
        assert again.reference_size == pytest.approx(first.reference_size)


def test_curvature_is_no_rounding_that_hides_an_answer():
    assert fails(fvi.VI(lambda x: x**3 - 1e-30, Box(E(1))), max_iter=0).relative_residual == 1


def test_an_answer_well_above_the_rounding_of_f_is_measured_against_itself():
    # F moves in steps of 1e-4 of the answer, and none of them is 0.
    result = fails(fvi.VI(lambda x: 1e-12 * ((1e12 * x + 1e12) - 1e12 - 1 / 3), Box(E(1))))
    assert result.residual < 1e-8 < result.relative_residual


def test_a_steep_rise_towards_the_origin_does_not_loosen_the_test():
    data = lambda x: -np.expm1(40 * (1 - x)), lambda a: Box(E(2)), 1 + 3e-7
    problem, x0 = in_units(*data, Units(1e-12, 1e-30))
    assert fails(problem, x0=x0, max_iter=0).relative_residual == pytest.approx(3e-7, rel=0.01)


def test_a_residual_of_many_roundings_must_still_fall():
    problem = fvi.VI(lambda x: 1e10 * (x - 1 / 3), Box(E(2)))
    assert fails(problem, x0=(1 + 1e-13) / 3, max_iter=0).relative_residual < 1e-12


def test_a_huge_x_does_not_round_the_residual_away():
    result = fails(fvi.VI(lambda x: [-1], Box(E(1))), x0=1e17, max_iter=0)
    assert result.residual == pytest.approx(1, rel=0.1)


def test_a_stuck_method_is_not_excused_by_a_large_unknown():
    problem = fvi.VI(lambda x: x - [1e4, 1e-4], Box(E(2)))
    stuck = fails(problem, fvi.methods.Extragradient(step=1e-30), x0=[1e4, 1.01e-4])
    assert stuck.status == "stagnated"
    assert stuck.relative_residual < 1e-8 < stuck.residual


def test_a_far_start_hardly_loosens_the_test():
    problem, x0 = in_units(lambda x: x - 1, lambda a: Box(E(2)), 1e6, units := Units(1e-12, 1e-12))
    assert miss(fvi.solve(problem, "extragradient", x0=x0), 1, units) < 1e-7


def test_the_residual_must_pass_too_where_rounding_allows():
    problem, _ = in_units(lambda x: CHAIN @ (x - HELD), lambda a: Box(E(6)), None, Units(1, 1e4))
    result = fvi.solve(problem, "inertial-projection-contraction")
    assert result.residual <= 1e-8
    early = fails(problem, "inertial-projection-contraction", max_iter=result.iterations * 4 // 5)
    assert early.relative_residual <= 1e-8 < early.residual

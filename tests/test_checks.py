import math

import numpy as np
import pytest

import fvi
from fvi import checks
from fvi.operators import Affine, Function, LinearOperator, Pointwise, Volterra
from fvi.sets import Box


def graded(cells=40):
    return fvi.L2(0, 1, cells=cells, grading=2)


def quartic(x):
    return x.space.inner(x * x, x * x) / 4


@pytest.mark.parallel
def test_gradient_tells_the_riesz_representative_from_partial_derivatives():
    H = graded()
    cube = Pointwise(H, lambda u: u**3)
    right = checks.gradient(cube, quartic)
    assert right
    assert right.value == pytest.approx(2, abs=0.05)
    partials = Affine(H, H.vector(np.diff(H.nodes))) @ cube
    for wrong in (partials, 1.001 * cube):
        check = checks.gradient(wrong, quartic)
        assert not check
        assert check.value == pytest.approx(1, abs=0.2)
        assert "inner product" in str(check)


def test_gradient_uses_the_problems_objective():
    assert checks.gradient(fvi.catalog.load("rocket-car", cells=50)).value == pytest.approx(2, 0.02)
    assert checks.gradient(fvi.catalog.load("oscillator", cells=50)).value == math.inf


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_derivative_finds_a_small_mistake_at_any_scale(scale):
    H = graded()
    assert checks.derivative(scale * Pointwise(H, np.sin, np.cos)).value == pytest.approx(2, 0.02)
    assert not checks.derivative(scale * Pointwise(H, np.sin, lambda u: 1.001 * np.cos(u)))
    assert checks.derivative(scale * Volterra(H)).value == math.inf


def test_a_taylor_test_outside_the_domain_fails_and_says_why():
    F = Pointwise(fvi.Euclidean(3), np.sqrt, lambda u: 0.5 / np.sqrt(u))
    with np.errstate(invalid="ignore"):
        assert "NaN" in checks.derivative(F, x=-1).message
        with pytest.raises(fvi.InputError, match="NaN"):
            checks.monotonicity(F)
        assert checks.derivative(F, x=1)
        assert checks.monotonicity(fvi.VI(F, Box(F.space, 0)))


class Transposed(LinearOperator):
    """The Volterra operator, with its matrix's transpose given as the adjoint."""

    def apply(self, x, out):
        Volterra(self.space).apply(x, out)

    @property
    def adjoint(self):
        h = self.space.vector(np.diff(self.space.nodes))
        inverse = self.space.vector(1) / h
        weigh, unweigh = (Affine(self.space, d).derivative(h) for d in (h, inverse))
        return weigh @ Volterra(self.space).adjoint @ unweigh


@pytest.mark.parallel
def test_adjoint_is_the_transpose_only_on_a_uniform_mesh():
    assert checks.adjoint(Volterra(graded())).value < 1e-14
    assert checks.adjoint(Transposed(fvi.L2(0, 1, cells=40)))
    assert not checks.adjoint(Transposed(graded()))


@pytest.mark.parallel
def test_volterra_is_monotone_with_norm_two_over_pi():
    V = Volterra(graded(400))
    assert checks.monotonicity(V, samples=3)
    assert 0.99 * 2 / np.pi < checks.lipschitz(V, samples=3) <= 2 / np.pi


def test_one_bad_direction_among_hundreds_is_found():
    diagonal = np.linspace(1, 2, 500)
    diagonal[[7, 300]] = -0.01, 30
    F = Affine(fvi.Euclidean(500), diagonal)
    check = checks.monotonicity(F, samples=1)
    assert not check
    assert check.value == pytest.approx(-0.01, rel=1e-3)
    assert checks.lipschitz(F, samples=1) == pytest.approx(30)


def test_a_plain_function_is_checked_on_its_set():
    H = fvi.Euclidean(2)
    assert checks.monotonicity(fvi.VI(lambda x: [x[1], -x[0]], Box(H)))
    assert checks.monotonicity(fvi.VI(np.square, Box(H, 0, 1)))
    assert not checks.monotonicity(fvi.VI(np.square, Box(H, -1, 1)))
    assert 1.5 < checks.lipschitz(fvi.VI(np.square, Box(H, 0, 1)), radius=5) <= 2


def test_bad_input():
    H = fvi.Euclidean(2)
    for call, message in [
        (lambda: checks.lipschitz(np.sin), r"fvi.VI\(function, C\)"),
        (lambda: checks.derivative(Function(H, np.sin)), "no derivative"),
        (lambda: checks.gradient(Function(H, np.sin)), "pass objective="),
        (lambda: checks.monotonicity(fvi.VI(np.sin, Box(H, 1, 1))), "the same one"),
        (lambda: checks.lipschitz(Function(H, np.sin), radius=0), "radius must be"),
    ]:
        with pytest.raises(fvi.InputError, match=message):
            call()

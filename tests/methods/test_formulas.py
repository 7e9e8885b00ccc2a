"""Each method against its formulas, iterate by iterate, on a graded mesh with active bounds."""

from dataclasses import replace
from functools import partial
from itertools import count, islice, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fvi
from fvi import methods
from fvi.methods import parts
from tests.methods import formulas

pytestmark = pytest.mark.parallel

CELLS, STEPS = 11, 14
NODES = (np.arange(CELLS + 1) / CELLS) ** 2
WIDTHS, MIDDLES = np.diff(NODES), (NODES[:-1] + NODES[1:]) / 2
VOLTERRA = (np.tri(CELLS) - np.eye(CELLS) / 2) * WIDTHS
X0, X1 = np.cos(5 * MIDDLES), 0.9 * np.sin(7 * MIDDLES)


def F(x):
    return 2 * VOLTERRA @ x + np.arctan(x) - 2 * np.sin(6 * MIDDLES)


def P(x):
    return np.clip(x, -0.4, 0.8)


def dot(x, y):
    return WIDTHS @ (x * y)


def problem(select=None):
    H = fvi.L2(0, 1, cells=CELLS, grading=2)
    pointwise = fvi.operators.Pointwise(H, lambda t, x: np.arctan(x) - 2 * np.sin(6 * t))
    operator = 2 * fvi.operators.Volterra(H) + pointwise
    return fvi.VI(operator, fvi.sets.Box(H, -0.4, 0.8), select)


def states(method, select=None, steps=STEPS):
    return list(islice(fvi.iterate(problem(select), method, x0=X0, x1=X1), steps))


def assert_follows(method, reference, select=None, steps=STEPS):
    found = states(method, select, steps)
    for state, (x, w, y, step) in zip(found, reference(F, P, dot, X0, X1), strict=False):
        for own, expected in ((state.x, x), (state.w, w), (state.y, y)):
            assert_allclose(own.gather(), expected, rtol=0, atol=1e-10)
        assert state.step == pytest.approx(step, rel=1e-9)
    assert [state.iteration for state in found] == list(range(1, steps + 1))
    unprojected = found[-1].w.gather() - F(found[-1].w.gather())
    assert (P(unprojected) != unprojected).any()


@pytest.mark.parametrize("name", formulas.BY_NAME)
def test_six_methods(name):
    assert_follows(name, formulas.BY_NAME[name])


def test_multi_parameter_with_adaptive_step_and_selection():
    reference = partial(formulas.multi_parameter_projection, adaptive=True, G=lambda x: x - MIDDLES)
    method = methods.MultiParameterProjection(step_rule="adaptive")
    assert_follows(method, reference, select=lambda t: t)


def test_hyperplane_as_printed():
    reference = partial(formulas.inertial_hyperplane, as_printed=True)
    assert_follows(methods.InertialHyperplane(as_printed=True), reference, steps=3)


def trial(w, lam):
    y = P(w - lam * F(w))
    d = w - y - lam * (F(w) - F(y))
    return y, d, dot(w - y, d) / dot(d, d)


def extragradient(w, lam):
    return P(w - lam * F(trial(w, lam)[0]))


def tseng(w, lam):
    y = trial(w, lam)[0]
    return y - lam * (F(y) - F(w))


def subgradient(w, lam):
    y = trial(w, lam)[0]
    return formulas.onto_half_space(w - lam * F(y), w - lam * F(w) - y, y, dot)


def contraction(w, lam):
    _, d, eta = trial(w, lam)
    return w - eta * d


def he_sun(w, lam):
    y, _, eta = trial(w, lam)
    return P(w - 1.5 * eta * lam * F(y))


def mann(corrector, n, p, x, lam):
    w = x + formulas.damped(0.3, (n + 1) ** -2, x - p, dot) * (x - p)
    return n / (n + 1) * (0.1 * w + 0.9 * corrector(w, lam))


def viscosity(corrector, n, p, x, lam):
    return (n + 1) ** -0.9 * x / 2 + (1 - (n + 1) ** -0.9) * corrector(x, lam)


def anchored(n, p, x, lam):
    w = x + (X1 - x) / (n + 1)
    return P(w - lam * F(P(w - lam * F(x))))


# A step of 0.1 is below every adaptive bound here, so those rules keep it.
UPDATES = {
    methods.ProjectedGradient: lambda n, p, x, lam: P(x - lam * F(x)),
    methods.Extragradient: lambda n, p, x, lam: extragradient(x, lam),
    methods.ForwardBackwardForward: lambda n, p, x, lam: tseng(x, lam),
    methods.SubgradientExtragradient: lambda n, p, x, lam: subgradient(x, lam),
    methods.AdaptiveSubgradientExtragradient: lambda n, p, x, lam: subgradient(x, lam),
    methods.ProjectionContraction: lambda n, p, x, lam: he_sun(x, lam),
    methods.InertialSubgradientExtragradient: (
        lambda n, p, x, lam: subgradient(x + 0.2 * (x - p), lam)
    ),
    methods.AdaptiveInertialSubgradientExtragradient: (
        lambda n, p, x, lam: subgradient(x + 0.1 * (x - p), lam)
    ),
    methods.RelaxedInertialProjectionContraction: (
        lambda n, p, x, lam: 0.6 * x + 0.4 * contraction(x + 0.9 * (x - p), lam)
    ),
    methods.ReflectedSubgradientExtragradient: (
        lambda n, p, x, lam: 0.6 * x + 0.4 * contraction(2 * x - p, lam)
    ),
    methods.HalpernSubgradientExtragradient: (
        lambda n, p, x, lam: (X1 + n * subgradient(x, lam)) / (n + 1)
    ),
    methods.AdaptiveHalpernSubgradientExtragradient: (
        lambda n, p, x, lam: (X1 + n * subgradient(x, lam)) / (n + 1)
    ),
    methods.ViscositySubgradientExtragradient: partial(viscosity, subgradient),
    methods.ViscosityForwardBackwardForward: partial(viscosity, tseng),
    methods.HybridViscosityExtragradient: (
        lambda n, p, x, lam: (1 - (n + 1) ** -0.9) * extragradient(x, lam)
    ),
    methods.InertialMannSubgradientExtragradient: partial(mann, subgradient),
    methods.InertialMannForwardBackwardForward: partial(mann, tseng),
    methods.ProjectedReflectedGradient: lambda n, p, x, lam: P(x - lam * F(2 * x - p)),
    methods.ForwardReflectedBackward: lambda n, p, x, lam: P(x - lam * (2 * F(x) - F(p))),
    methods.ExtraAnchoredGradient: anchored,
}


@pytest.mark.parametrize("kind", UPDATES, ids=lambda kind: kind.__name__)
def test_comparison_methods(kind):
    previous, x = X0, X1
    for n, state in zip(count(1), states(kind(step=0.1)), strict=False):
        previous, x = x, UPDATES[kind](n, previous, x, 0.1)
        assert_allclose(state.x.gather(), x, rtol=0, atol=1e-12)


def test_past_extragradient():
    y, x = X0, X1
    for state in states(methods.PastExtragradient(step=0.1)):
        y = P(x - 0.1 * F(y))
        x = P(x - 0.1 * F(y))
        assert_allclose(state.x.gather(), x, rtol=0, atol=1e-12)


def test_golden_ratio():
    previous, x, mean, lam, theta = X0, X1, X1, 1.0, 1.0
    for state in states(methods.AdaptiveGoldenRatio()):
        dx, dF = x - previous, F(x) - F(previous)
        new = min(10 / 9 * lam, 1.5 * theta * dot(dx, dx) / (4 * lam * dot(dF, dF)))
        mean = (0.5 * x + mean) / 1.5
        previous, x, lam, theta = x, P(mean - new * F(x)), new, 1.5 * new / lam
        assert_allclose(state.x.gather(), x, rtol=0, atol=1e-12)


def test_accelerated_gradient_restarts():
    previous, x, t, restarts = X0, X1, 1.0, 0
    for state in states(methods.AcceleratedProjectedGradient(lipschitz=3)):
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        w = x + (t - 1) / following * (x - previous)
        previous, x = x, P(w - F(w) / 3)
        t = 1.0 if dot(w - x, x - previous) > 0 else following
        restarts += t == 1
        assert_allclose(state.x.gather(), x, rtol=0, atol=1e-12)
    assert restarts


def no_weight(n):
    return 0


@pytest.mark.parametrize(
    ("special", "plain"),
    [
        (
            methods.InertialSubgradientExtragradient(inertia=0, step=0.2),
            methods.SubgradientExtragradient(step=0.2),
        ),
        (
            methods.AdaptiveInertialSubgradientExtragradient(inertia=0),
            methods.AdaptiveSubgradientExtragradient(),
        ),
        (
            methods.MinimumNormSubgradientExtragradient(inertia=0, weight=no_weight, growth=None),
            methods.AdaptiveSubgradientExtragradient(step=0.5),
        ),
        (
            methods.HalpernSubgradientExtragradient(weight=no_weight),
            methods.SubgradientExtragradient(step_rule="backtracking"),
        ),
        (
            methods.ViscosityForwardBackwardForward(weight=no_weight),
            methods.ForwardBackwardForward(step_rule="adaptive"),
        ),
        (
            methods.RelaxedInertialProjectionContraction(inertia=1, step=0.1),
            methods.ReflectedSubgradientExtragradient(step=0.1),
        ),
        (
            replace(
                methods.InertialProjectionContraction(growth=None).parts, inertia=parts.Inertia()
            ),
            methods.Composed(corrector=parts.Contraction()),
        ),
    ],
    ids=lambda method: method.name,
)
def test_special_cases_agree(special, plain):
    for one, other in zip(states(special), states(plain), strict=True):
        assert_allclose(one.x.gather(), other.x.gather(), rtol=0, atol=1e-13)


def test_curvature_step_after_a_projected_corrector():
    method = methods.Composed(corrector=parts.Extragradient(), step=parts.CurvatureStep())
    for state, following in pairwise(states(method)):
        w, y, z = state.w.gather(), state.y.gather(), state.x.gather()
        expected = formulas.step_y(state.step, 0.5, 0, w, y, z, F(w) - F(y), dot)
        assert following.step == pytest.approx(expected, rel=1e-9)

"""Small problems that are badly scaled or singular on the boundary, and what `"auto"` promises."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import softmax

import fvi
from fvi import methods
from fvi.operators import Affine, Function, Operator
from fvi.sets import Box, Simplex
from tests.driver.rescaled import SETS, general, integral
from tests.problems import graded, plane
from tests.solving import fails

E = fvi.Euclidean


def bearing(cells):
    """Kostreva's elastohydrodynamic lubrication: a film's offset, then its pressures on (−3, 2)."""
    h, nodes = 5 / cells, np.arange(cells + 1)
    rule = np.where((nodes == 0) | (nodes == cells), 0.5, 1)
    lever = h * np.subtract.outer(nodes, nodes + 0.5).T
    deflection = rule * lever * np.log(np.abs(lever)) / np.pi

    def F(z):
        pressure = np.pad(z[1:], (2, 1))
        gap = 1 + z[0] + (h * (nodes + 0.5) - 3) ** 2 + deflection @ (pressure[2:] - pressure[:-2])
        viscosity = np.exp(2.832 * (pressure[1:-1] + pressure[2:]) / 2)
        flow = 6.057 * gap - gap**3 / viscosity * np.diff(pressure[1:]) / h
        return np.append(1 - 2 * h / np.pi * rule[1:] @ z[1:], np.diff(flow) / h)

    return F, np.append(1.6, np.maximum(1 - np.abs(h * nodes[1:] - 2) / 2, 0))


@pytest.mark.parametrize("cells", [60, 100])
@pytest.mark.parametrize(("a", "b"), [(1, 1), (1e9, 1e-6)])
def test_lubrication(cells, a, b):
    F, start = bearing(cells)
    box = Box(E(cells + 1), np.append(-np.inf, np.zeros(cells)))
    z = fvi.solve(fvi.VI(lambda x: b * F(x / a), box), x0=a * start).x.gather() / a
    # The equations on the wetted part, solved apart, must meet the inequalities as well.
    wet, exact = z > 1e-6, np.zeros_like(z)

    def on_wet_part(values):
        exact[wet] = values
        return F(exact)[wet]

    exact[wet] = root(on_wet_part, 1.001 * z[wet], tol=1e-13).x
    assert np.abs(np.minimum(exact, F(exact))).max() < 1e-9
    assert_allclose(z, exact, atol=1e-7)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("spread", [3, 12, 20])
def test_a_logit_choice(seed, spread):
    costs = np.append([0, spread], np.random.default_rng(seed).uniform(0, spread, 1 + seed))
    result = fvi.solve(fvi.VI(lambda x: np.log(x) + costs, Simplex(E(costs.size))))
    assert_allclose(result.x.gather(), softmax(-costs), rtol=1e-5, atol=0)


@pytest.mark.parametrize("weak", [1e-1, 1e-2, 1e-3])
@pytest.mark.parametrize("a", [1e-12, 1, 1e12])
def test_the_least_norm_with_weak_rows(weak, a):
    rows = np.array([[1, 2, 0, 0], [0, 0, weak, 3 * weak]])
    answer = np.array([1, 2, 0.5, 1.5])  # In the rows' span.
    F = Affine(E(4), rows.T @ rows / a, -rows.T @ rows @ answer)
    result = fvi.solve(fvi.VI(F, Box(E(4), 0), "minimum-norm"))
    assert_allclose(result.x.gather() / a, answer, atol=1e-5)


@pytest.mark.parametrize("bound", [2, 1e6, 1e20])
@pytest.mark.parametrize("price", [1, 1e-9])
def test_a_linear_unknown_beside_a_quadratic_one(price, bound):
    result = fvi.solve(plane(lambda x: [x[0] - 0.3, -price], 0, bound), max_iter=50)
    assert result.x.gather()[1] == bound
    assert result.x.gather()[0] == pytest.approx(0.3, abs=1e-8)


@pytest.mark.parametrize("F", [np.tanh, np.arctan, lambda d: np.clip(d, -1, 1)])
@pytest.mark.parametrize("a", [1e-12, 1, 1e9])
def test_an_f_that_saturates_far_from_its_root(F, a):
    answer = np.array([100, 200, 300])
    result = fvi.solve(fvi.VI(lambda x: F(x / a - answer), Box(E(3))), max_iter=500)
    assert_allclose(result.x.gather() / a, answer, rtol=1e-7)


@pytest.mark.parametrize("F", [lambda x: 1 - 1 / x**2, lambda x: 1 - 1 / x])
def test_a_barrier_does_not_fade(F):
    assert_allclose(fvi.solve(plane(F, lower=1e-12)).x.gather(), 1, rtol=1e-7)


class Watched(Operator):
    """Notes the largest distance from the set at which F or its derivative was asked for."""

    def __init__(self, problem):
        super().__init__(problem.space)
        self.inner, self.C, self.is_gradient = problem.F, problem.C, problem.F.is_gradient
        self.outside, self.calls = 0.0, 0

    def note(self, x):
        self.calls += 1
        self.outside = max(self.outside, self.space.distance(x, self.C.project(x)))

    def apply(self, x, out):
        self.note(x)
        self.inner.apply(x, out)

    def derivative(self, x):
        self.note(x)
        return self.inner.derivative(x)


def assert_stays_inside(problem, method, select=None):
    F = Watched(problem)
    result = fvi.solve(fvi.VI(F, problem.C, select, start=problem.space.random(7) * 5))
    assert (result.method, result.converged, F.calls > 0) == (method, True, True)
    assert F.outside <= (0 if isinstance(problem.C, Box) else 1e-13)


@pytest.mark.parametrize("seed", range(1, 2 * len(SETS)))
def test_auto_evaluates_a_small_f_only_inside_the_set(seed):
    assert_stays_inside(general(seed)[0], "safeguarded-newton")
    assert_stays_inside(general(seed)[0], "regularization-path", "minimum-norm")


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["box", "ball", "simplex"])
@pytest.mark.parametrize("symmetric", [False, True])
def test_auto_evaluates_a_large_f_only_inside_the_set(kind, symmetric):
    problem, _ = integral(0, kind=kind, cells=2100, derivative=False, symmetric=symmetric)
    method = "accelerated-projected-gradient" if symmetric else "anderson-extragradient"
    assert_stays_inside(problem, method)


def test_a_gradient_that_is_defined_only_on_the_set():
    size = 2100
    target = np.cos(np.arange(size))
    F = Function(E(size), lambda x: x * np.sqrt(x) + x - target, is_gradient=True)
    x = fvi.solve(fvi.VI(F, Box(E(size), 0)), x0=3).x.gather()
    assert_allclose(x**1.5 + x, np.maximum(target, 0), atol=1e-8)


def test_the_feasible_form_keeps_nesterovs_iterates_where_no_bound_acts():
    problem = plane(lambda x: [1, 0.01] * (x - 1))
    runs = [
        fvi.iterate(problem, methods.AcceleratedProjectedGradient(lipschitz=1, feasible=feasible))
        for feasible in (False, True)
    ]
    for _, plain, inside in zip(range(25), *runs, strict=False):
        assert_allclose(inside.x.gather(), plain.x.gather(), rtol=1e-12)


@pytest.mark.parametrize("select", [None, "minimum-norm"])
def test_no_message_advises_the_method_that_ran(select):
    problem = graded(select=select)
    automatic = fails(problem, max_iter=1)
    for message in (automatic.message, fails(problem, automatic.method, max_iter=1).message):
        assert "auto" not in message
    assert '"auto"' in fails(problem, "multi-parameter-projection", max_iter=1).message


@pytest.mark.parametrize("name", ["auto", "accelerated-projected-gradient"])
def test_a_checkpoint_of_auto_resumes_under_its_methods_name(name, tmp_path):
    problem, _ = integral(2, cells=2100, derivative=False, symmetric=True)
    fails(problem, max_iter=3, checkpoint=tmp_path / "c")
    resumed, straight = fvi.solve(problem, name, resume=tmp_path / "c"), fvi.solve(problem)
    assert np.array_equal(resumed.x.gather(), straight.x.gather())


def test_auto_takes_only_the_checkpoints_of_its_own_methods(tmp_path):
    fails(graded(), "anderson-extragradient", max_iter=2, checkpoint=tmp_path / "c")
    assert fvi.solve(graded(), resume=tmp_path / "c").method == "anderson-extragradient"
    fails(graded(), "extragradient", max_iter=2, checkpoint=tmp_path / "c")
    with pytest.raises(fvi.InputError, match="written by extragradient"):
        fvi.solve(graded(), resume=tmp_path / "c")

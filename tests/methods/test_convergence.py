import numpy as np
import pytest
from numpy.testing import assert_allclose

import fvi
from fvi import methods
from fvi.methods.registry import method_named, named_methods
from tests.problems import general_methods, graded, plane, rotation


def name(method):
    return method.name


def is_anchored(method):
    return method.selects and not isinstance(method, methods.RegularizationPath)


MONOTONE = [m for m in general_methods(1) if m.assumptions.startswith(("mono", "pseudomono"))]


@pytest.mark.parametrize("method", MONOTONE, ids=name)
def test_monotone_methods_solve_a_rotation(method):
    centre = np.array([0.5, -0.25])
    F = fvi.operators.Function(
        fvi.Euclidean(2), lambda x: rotation(x - centre), lambda x: [[0, 1], [-1, 0]]
    )
    tol = 1e-2 if is_anchored(method) else 1e-8
    result = fvi.solve(plane(F, -5, 5), method, x0=[2, 1], tol=tol)
    assert result.converged
    assert np.linalg.norm(result.x.gather() - centre) <= tol


@pytest.mark.parametrize(
    ("bound", "statuses"), [(5, ("max-iterations", "stagnated")), (np.inf, ("diverged",))]
)
def test_projected_gradient_does_not(bound, statuses):
    with pytest.warns(fvi.ConvergenceWarning):
        result = fvi.solve(
            plane(rotation, -bound, bound), methods.ProjectedGradient(step=0.5), x0=[1, 1]
        )
    assert not result.converged
    assert result.status in statuses


@pytest.mark.parallel
@pytest.mark.parametrize("method", general_methods(3), ids=name)
def test_every_method_on_a_graded_mesh(method):
    tol = 2e-2 if is_anchored(method) else 1e-9
    result = fvi.solve(graded(), method, tol=tol)
    assert result.converged
    assert result.error <= 4 * tol  # (1 + L)/δ times the residual


def test_hyperplane_as_printed_says_when_its_search_fails():
    H = fvi.L2(0, 1, cells=64)
    problem = fvi.VI(fvi.operators.Volterra(H), fvi.sets.Hyperplane(H, lambda t: t, 2))
    with pytest.warns(fvi.ConvergenceWarning, match="as_printed"):
        result = fvi.solve(problem, methods.InertialHyperplane(as_printed=True), x0=np.sin)
    assert result.status == "line-search-failed"


def test_linear_cost_keeps_the_step_finite():
    result = fvi.solve(plane(lambda x: [1, -2], -1, 1), "inertial-projection-contraction")
    assert_allclose(result.x.gather(), [-1, 1], atol=1e-8)


@pytest.mark.parametrize(
    ("method", "parameters", "message"),
    [
        ("inertial-projection-contraction", {"inertia": 0.34}, "inertia must be .* below 0.333"),
        ("inertial-projection-contraction", {"safety": 1}, "safety must be"),
        ("inertial-projection-contraction", {"step": 0}, "step must be"),
        ("inertial-projection-contraction", {"growth": 0.1}, "growth must be a function"),
        ("inertial-projection-contraction", {"inertai": 0.1}, "did you mean 'inertia'"),
        ("multi-parameter-projection", {"relaxation": 2}, "relaxation must be"),
        ("multi-parameter-projection", {"step_rule": "adaptiv"}, "did you mean 'adaptive'"),
        ("mann-subgradient-extragradient", {"weight": lambda n: 2}, r"weight\(1\) must be"),
        ("inertial-hyperplane", {"shrink": 1}, "shrink must be"),
        ("inertial-hyperplane", {"as_printed": "no"}, "true or false"),
        ("relaxed-inertial-subgradient-extragradient", {"relaxation": 0.5}, "below 0.5"),
        ("projected-gradient", {}, "give step, or lipschitz"),
        ("extragradient", {"step_rule": "fixed"}, "give step, or lipschitz"),
        ("extragradient", {"step": 1, "lipschitz": 1}, "not both"),
        ("extragradent", {}, "did you mean 'extragradient'"),
    ],
)
def test_bad_parameters(method, parameters, message):
    with pytest.raises(fvi.InputError, match=message):
        method_named(method, **parameters)


def test_every_method_states_its_theory():
    for kind in named_methods().values():
        assert all((kind.source, kind.assumptions, kind.convergence)), kind


@pytest.mark.parametrize(
    "name", ["extragradient", "forward-backward-forward", "subgradient-extragradient"]
)
def test_a_steep_start_does_not_stall_the_classical_methods(name):
    assert fvi.solve(fvi.catalog.load("cournot"), name, max_iter=500).error < 1e-6

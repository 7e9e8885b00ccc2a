"""`"auto"` solves every problem of the catalogue, as it comes."""

import pytest

import fvi

ON_A_MESH = ("obstacle-ball", "poisson-control", "poisson-bang-bang", "heat-control")
ILL_POSED = ("poisson-bang-bang", "volterra-hyperplane")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.petsc] * (name in ON_A_MESH))
        for name in fvi.catalog.names()
    ],
)
def test_auto_converges(name):
    problem, tol = fvi.catalog.load(name), 1e-6 if name in ILL_POSED else 1e-8
    result = fvi.solve(problem, tol=tol)
    assert result.converged
    assert result.scale <= 1
    assert problem.residual(result, result.scale) <= tol

"""Parabolic control: the discrete adjoint, and convergence to a manufactured solution."""

import numpy as np
import pytest

import fvi
from fvi.fem import Domain, ParabolicControl
from tests.fem.taylor import assert_remainders_are_the_hessians

pytestmark = pytest.mark.petsc


def moving_problem(control_space="DG0", steps=4, **changes):
    mesh = Domain.rectangle([[0, 0], [1, 1]], 4).mesh
    mesh.geometry.x[:] **= 2
    arguments = {
        "advection": [2, -1],
        "initial": lambda x, y: x,
        "dirichlet": lambda t, x, y: x + t * y,
        "source": lambda t, x, y: y + 2 - t,
        "target": lambda t, x, y: np.cos(t + x),
        "control_quadratic": 1e-3,
        "upper": lambda t, x, y: 1 + t,
    }
    return ParabolicControl(
        mesh, horizon=0.5, steps=steps, control_space=control_space, **arguments | changes
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("control_space", "steps"), [("DG0", 4), ("P1", 3), ("DG0", 1)])
def test_taylor_remainders_are_the_hessians(control_space, steps):
    assert_remainders_are_the_hessians(moving_problem(control_space, steps))


@pytest.mark.parallel
def test_a_state_that_is_linear_in_time_and_space_is_exact():
    problem = moving_problem()
    x, y = problem.state_space.gather_coordinates().T[..., None]
    np.testing.assert_allclose(problem.state(0).gather(), x + problem.space.times * y, atol=1e-13)


@pytest.mark.parallel
def test_ufl_data_follow_a_clock():
    import ufl
    from dolfinx import fem

    domain = Domain.interval(0, 1, 5)
    t, x = fem.Constant(domain.mesh, 7.0), ufl.SpatialCoordinate(domain.mesh)[0]
    data = {"horizon": 1, "steps": 3, "time": t, "target": t * x}
    problem = ParabolicControl(domain, source=x, dirichlet=t * x, initial=t * x, **data)
    assert problem.objective(0) < 1e-15
    assert t.value == 7
    with pytest.raises(fvi.InputError, match="coefficients cannot change"):
        ParabolicControl(domain, diffusion=t, **data)


def test_the_heat_problem_converges_at_first_order_with_both_bounds_active():
    problems = [fvi.catalog.load("heat-control", cells=cells) for cells in (16, 32)]
    results = [fvi.solve(problem) for problem in problems]
    errors = [p.space.distance_to(r.x, p.exact) for p, r in zip(problems, results, strict=True)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.2)
    assert (results[1].x.array.min(), results[1].x.array.max()) == (-1, 1)


@pytest.mark.parallel
def test_a_result_starts_a_solve_with_finer_cells_and_steps():
    coarse, fine = (fvi.catalog.load("heat-control", cells=cells) for cells in (4, 8))
    result = fvi.solve(coarse)
    assert fine.space.norm(fine.point(result)) == pytest.approx(coarse.space.norm(result.x))
    assert fine.space.distance(fvi.solve(fine, x0=result).x, fvi.solve(fine).x) < 1e-5


@pytest.mark.parallel
def test_norms_integrate_over_time():
    space = fvi.catalog.load("heat-control", cells=4, steps=5).space
    assert space.distance_to(0, lambda t, x, y: t * x) == pytest.approx(1 / 3)
    assert space.weak_norm(3) == pytest.approx(space.spatial.weak_norm(3))

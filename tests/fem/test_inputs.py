"""Data as DOLFINx users write them give the same problem as the plainest form."""

import numpy as np
import pytest

import fvi
from fvi.fem import L2, Domain, EllipticControl, ParabolicControl

pytestmark = pytest.mark.petsc

SQUARE = [[0, 0], [1, 1]]


def assert_same_gradient(first, second):
    u = first.space.random().gather()
    np.testing.assert_allclose(first.F(u).gather(), second.F(u).gather(), atol=1e-12)


def test_ufl_that_simplifies_to_numbers():
    domain = Domain.rectangle(SQUARE, 4)
    import ufl

    zero = 0 * ufl.SpatialCoordinate(domain.mesh)[0]
    data = dict.fromkeys(("target", "source", "reaction", "dirichlet", "lower"), zero)
    problem = EllipticControl(domain, diffusion=2 * ufl.Identity(2), upper=zero + 3, **data)
    assert_same_gradient(problem, EllipticControl(domain, target=0, diffusion=2))
    np.testing.assert_array_equal(problem.C.project(9).gather(), 3)
    assert problem.coarser() is not None


def test_conditions_and_forms_in_their_usual_spellings():
    domain = Domain.rectangle(SQUARE, 4)
    import ufl
    from dolfinx import fem

    def condition(mesh, degree):
        V = fem.functionspace(mesh, ("Lagrange", degree))
        return V, fem.dirichletbc(2.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)

    V, bc = condition(domain.mesh, 1)
    v = ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx
    plain = EllipticControl(domain, target=1, source=1, dirichlet={"left": 2})
    for forms, source in ((None, 1), ((a, 0), 1), ((a, None), 1), (a == v * ufl.dx, 0)):
        problem = EllipticControl(domain, target=1, source=source, dirichlet=bc, forms=forms)
        assert_same_gradient(problem, plain)
    for _, other in (condition(domain.mesh, 2), condition(Domain.rectangle(SQUARE, 4).mesh, 1)):
        with pytest.raises(fvi.InputError, match="another space"):
            EllipticControl(domain, target=1, dirichlet=other)


@pytest.mark.parallel
def test_arrays_by_vertex_by_cell_and_by_step():
    domain = Domain.interval(0, 1, 8)
    data = {
        "target": lambda t, x: t * x,
        "source": lambda t, x: t * (x > 0.5),
        "diffusion": lambda x: 1 + x,
    }
    plain = ParabolicControl(domain, horizon=1, steps=3, **data)
    cells, vertices = plain.space.gather_coordinates(), plain.state_space.gather_coordinates()
    ends = np.arange(1, 4) / 3
    problem = ParabolicControl(
        domain,
        horizon=1,
        steps=3,
        target=np.outer(vertices, ends),
        source=np.outer(cells > 0.5, ends),
        diffusion=1 + cells,
    )
    assert_same_gradient(problem, plain)
    assert problem.coarser() is not None


def test_a_state_on_other_steps_is_a_target_at_the_same_times():
    domain = Domain.interval(0, 1, 4)
    space = ParabolicControl(domain, horizon=1, steps=6, target=0).state_space
    late = space.vector(lambda t, x: (t > 0.5) * x)
    assert_same_gradient(
        ParabolicControl(domain, horizon=1, steps=2, target=late),
        ParabolicControl(domain, horizon=1, steps=2, target=lambda t, x: (t > 0.5) * x),
    )


@pytest.mark.parametrize("name", ["target", "source", "dirichlet", "lower", "exact"])
def test_a_function_without_the_time_is_refused(name):
    data = {"target": 0, name: lambda x, y: x}
    with pytest.raises(fvi.InputError, match=r"\(t, x, y\) must take 3"):
        ParabolicControl(Domain.rectangle(SQUARE, 2), horizon=1, steps=2, **data)


def test_single_precision_is_refused():
    world = fvi.linalg.Comm.world().mpi
    from dolfinx import fem, mesh

    single = mesh.create_unit_square(world, 2, 2, dtype=np.float32)
    for build in (Domain, lambda m: L2(fem.functionspace(m, ("DG", 0)))):
        with pytest.raises(fvi.InputError, match="float64"):
            build(single)

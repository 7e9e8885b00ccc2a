"""Second-order meshes: reading, refining, transfer, solving and writing."""

import math
from pathlib import Path

import numpy as np
import pytest

import fvi
from fvi.fem import Domain
from fvi.linalg import Comm

pytestmark = [pytest.mark.petsc, pytest.mark.parallel]

RING = Path(__file__).parent / "data" / "ring"
SHAPES = ["triangle6", "quad8", "tetra10", "hexahedron20"]


def sector(angle):
    """The area between the unit circle's centre and a parabola through three of its points."""
    chord, height = 2 * math.sin(angle / 2), 1 - math.cos(angle / 2)
    return math.sin(angle) / 2 + 2 / 3 * chord * height  # Archimedes's quadrature.


RING_AREA = (2**2 - 1) * 3 * sector(math.pi / 6)


def space(domain, family="Lagrange", degree=1):
    from dolfinx import fem

    return fvi.fem.L2(fem.functionspace(domain.mesh, (family, degree)))


def volume(domain):
    return space(domain, "DG", 0).inner(1, 1)


def boundary_nodes(domain, name):
    """All nodes of a boundary's facets, and the number of those."""
    from dolfinx.mesh import entities_to_geometry

    mesh, facets = domain.mesh, domain.facets(name)
    dimension = mesh.topology.dim - 1
    facets = facets[facets < mesh.topology.index_map(dimension).size_local]
    mesh.topology.create_entity_permutations()
    nodes = mesh.geometry.x[entities_to_geometry(mesh, dimension, facets).ravel()]
    return np.concatenate(mesh.comm.allgather(nodes)), mesh.comm.allreduce(len(facets))


def own_mesh(cell_type, degree, bend, cells=2):
    """A user's mesh of the unit cube, mapped by `bend`, with its side x = 0 tagged."""
    import basix.ufl
    import dolfinx
    import ufl

    axes = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell_type, 3)
    corners, alone = [[0] * axes, [1] * axes], Comm.alone()
    if axes == 1:
        grid = Domain.interval(0, 1, cells, comm=alone)
    else:
        build = Domain.rectangle if axes == 2 else Domain.box
        grid = build(corners, cells, cell_type=cell_type, comm=alone)
    V = dolfinx.fem.functionspace(grid.mesh, ("Lagrange", degree))
    points, world = bend(*V.tabulate_dof_coordinates().T), Comm.world()
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=(len(points),))
    given = slice(None if world.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(
        world.mpi, V.dofmap.list[given], ufl.Mesh(element), np.transpose(points)[given]
    )
    side = dolfinx.mesh.locate_entities(mesh, axes - 1, lambda x: abs(x[0]) < 1e-12)
    tags = dolfinx.mesh.meshtags(mesh, axes - 1, side, np.ones_like(side))
    return Domain(mesh, tags, {"start": 1})


@pytest.mark.parametrize("name", SHAPES)
def test_a_second_order_file_keeps_its_shape_and_boundaries_when_refined(name):
    coarse = Domain.read(RING / f"{name}.msh")
    fine = coarse.refined(2)
    assert [volume(coarse), volume(fine)] == pytest.approx([RING_AREA] * 2, rel=1e-8)
    _, count = boundary_nodes(coarse, "outer")
    nodes, fine_count = boundary_nodes(fine, "outer")
    assert fine_count == count * 4 ** (coarse.mesh.topology.dim - 1)
    # The parabolas stay within 3·10⁻⁴ of the circle, and its chords only within 0.07.
    np.testing.assert_allclose(np.hypot(*nodes.T[:2]), 2, atol=4e-4)
    np.testing.assert_allclose(boundary_nodes(fine, "entrée")[0][:, 1], 0, atol=1e-12)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_users_curved_mesh_of_any_degree_is_refined_exactly(cell_type, degree):
    def bend(x, y, z):  # A shear, so the volume stays 1.
        return [x, y + x**degree, z][: 3 if cell_type == "tetrahedron" else 2]

    fine = own_mesh(cell_type, degree, bend).refined()
    x, y, _ = np.concatenate(fine.mesh.comm.allgather(fine.mesh.geometry.x)).T
    steps = (y - x**degree) * 4 * degree
    np.testing.assert_allclose(steps, steps.round(), atol=1e-10)
    assert volume(fine) == pytest.approx(1)
    nodes, count = boundary_nodes(fine, "start")
    assert count == (32 if cell_type == "tetrahedron" else 4)
    np.testing.assert_allclose(nodes[:, 0], 0, atol=1e-14)


def test_a_curved_line_stays_on_its_parabola():
    fine = own_mesh("interval", 2, lambda x, y, z: [x, x**2], cells=12).refined(2)
    x, y, _ = fine.mesh.geometry.x.T
    np.testing.assert_allclose(y, x**2, atol=1e-14)
    assert boundary_nodes(fine, "start")[1] == 1
    assert fine.mesh.comm.allreduce(len(fine.facets())) == 2


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_transfer_follows_cells_that_bulge_by_more_than_their_thickness(cell_type):
    def bend(x, y, z):
        return [x, y / 100 + x * (1 - x), z][: 3 if "hedron" in cell_type else 2]

    def linear_in_the_cube(x, y, z=0):
        return 3 * x + 100 * (y - x * (1 - x)) - z

    coarse = own_mesh(cell_type, 2, bend)
    source, target = space(coarse), space(coarse.refined(2))
    moved = target.interpolate(source.vector(linear_in_the_cube))
    np.testing.assert_allclose(moved.array, target.vector(linear_in_the_cube).array, atol=1e-10)


def test_the_error_on_a_curved_ring_falls_with_second_order_under_multigrid():
    def exact(x, y):  # −Δu = 4, with no flux through the straight sides.
        return 4 - x**2 - y**2 + 2 * np.log(np.hypot(x, y) / 2)

    errors = []
    for times in (3, 4):
        domain = Domain.read(RING / "triangle6.msh").refined(times)
        problem = fvi.fem.Obstacle(domain, source=4, dirichlet={"outer": 0}, upper=10)
        errors.append(problem.space.distance_to(fvi.solve(problem).x, exact))
    assert problem.space.size > 1500  # So it is not factored.
    # On the polygon the error would stay near 0.2.
    assert errors[1] < 1.5e-3
    assert errors[0] / errors[1] > 2.5


@pytest.mark.parametrize("name", ["tetra10", "hexahedron20"])
def test_refined_vertices_have_the_same_bits_on_any_ranks(name):
    def vertices(comm):
        points = space(Domain.read(RING / f"{name}.msh", comm=comm).refined(2)).gather_coordinates()
        return points[np.lexsort(points.T)]

    if Comm.world().size == 1:
        pytest.skip("compares several ranks with one")
    np.testing.assert_array_equal(vertices(None), vertices(Comm.alone()))


@pytest.mark.parametrize("name", SHAPES)
def test_fields_on_curved_cells_are_written_and_the_mesh_read_again(name, shared_path):
    import meshio

    from fvi.fem.output import write_fields

    domain = Domain.read(RING / f"{name}.msh")
    fields = {"u": space(domain).vector(3), "q": space(domain, "DG", 0).vector(0.5)}
    write_fields(shared_path / "a.xdmf", fields)
    written = meshio.read(shared_path / "a.xdmf")
    np.testing.assert_allclose(written.point_data["u"].ravel(), np.full(len(written.points), 3))
    assert volume(Domain.read(shared_path / "a.xdmf")) == pytest.approx(RING_AREA, rel=1e-8)

import numpy as np
import pytest

from fvi import InputError
from fvi.fem.meshes import Domain
from fvi.linalg import Comm
from tests.fem.meshes.measures import boundary_measures, cell_count, measure, side_measures
from tests.support import ROOT

pytestmark = pytest.mark.petsc

MESHES = ROOT / "meshes"
RECTANGLE = {"left": 2, "right": 2, "bottom": 3, "top": 3}
BOX = {"left": 8, "right": 8, "front": 12, "back": 12, "bottom": 6, "top": 6}
SHAPES = {
    "interval": (lambda n: Domain.interval(-1, 2, n), 3, {"left": 1, "right": 1}),
    "triangle": (lambda n: Domain.rectangle([[-1, 0], [2, 2]], n), 6, RECTANGLE),
    "quadrilateral": (
        lambda n: Domain.rectangle([[-1, 0], [2, 2]], (n, 2 * n), cell_type="quadrilateral"),
        6,
        RECTANGLE,
    ),
    "tetrahedron": (lambda n: Domain.box([[-1, 0, 1], [2, 2, 5]], (1, 2, n)), 24, BOX),
    "hexahedron": (
        lambda n: Domain.box([[-1, 0, 1], [2, 2, 5]], (2, 1, n), cell_type="hexahedron"),
        24,
        BOX,
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [1, 2, 13])
@pytest.mark.parametrize("shape", SHAPES)
def test_built_in_domains_have_their_measures(shape, cells):
    build, volume, sides = SHAPES[shape]
    domain = build(cells)
    assert domain.mesh.topology.cell_name() == shape
    assert measure(domain) == pytest.approx(volume)
    assert side_measures(domain) == pytest.approx(sides)
    assert boundary_measures(domain) == pytest.approx([sum(sides.values())] * 2)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", SHAPES)
def test_a_users_tags_survive_refinement(shape):
    build, volume, sides = SHAPES[shape]
    grid = build(12 if shape in ("interval", "triangle") else 1)
    names = {name: grid.tag(name) for name in sides}
    own = Domain(grid.mesh, grid.facet_tags, names)
    fine = own.refined(2)
    assert cell_count(fine) == cell_count(own) * 4**own.mesh.topology.dim
    assert measure(fine) == pytest.approx(volume)
    assert side_measures(fine) == pytest.approx(sides)
    assert boundary_measures(fine) == pytest.approx([sum(sides.values())] * 2)
    assert fine.mesh.geometry.dim == own.mesh.geometry.dim
    assert fine.coarser().coarser() is own
    assert own.coarser() is None


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["l-shape", "fichera"])
def test_refinement_keeps_the_cells_in_shape_and_ignores_the_ranks(name):
    def corners(domain):
        mesh = domain.mesh
        owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
        return np.concatenate(mesh.comm.allgather(mesh.geometry.x[owned, : mesh.geometry.dim]))

    def flattest(cells):
        longest = np.linalg.norm(cells[:, :, None] - cells[:, None], axis=3).max(axis=(1, 2))
        return np.min(abs(np.linalg.det(cells[:, 1:] - cells[:, :1])) / longest ** cells.shape[2])

    coarse, alone = (Domain.read(MESHES / f"{name}.msh", comm=c) for c in (None, Comm.alone()))
    fine = corners(coarse.refined(2))
    centres = (np.sort(cells.sum(axis=1), axis=0) for cells in (fine, corners(alone.refined(2))))
    np.testing.assert_allclose(*centres, atol=1e-13)
    assert flattest(fine) > 0.9 * flattest(corners(coarse))


def test_a_mesh_that_fits_in_memory_but_leaves_none_for_a_solve_is_refused(monkeypatch):
    monkeypatch.setattr("fvi.limits.memory_limit", lambda: 5e8)
    with pytest.raises(InputError, match="GB of memory"):
        Domain.rectangle([[0, 0], [1, 1]], 1000)


@pytest.mark.parallel
def test_an_interval_without_ghost_cells_has_two_ends():
    from dolfinx import mesh
    from mpi4py import MPI

    own = mesh.create_unit_interval(MPI.COMM_WORLD, 9, ghost_mode=mesh.GhostMode.none)
    assert boundary_measures(Domain(own))[0] == 2


def test_sides_lie_where_their_names_say():
    from dolfinx.mesh import compute_midpoints

    domain = Domain.box([[-1, 0, 1], [2, 3, 5]], 2)
    places = {
        "left": (0, -1),
        "right": (0, 2),
        "front": (1, 0),
        "back": (1, 3),
        "bottom": (2, 1),
        "top": (2, 5),
    }
    for name, (axis, value) in places.items():
        facets = domain.facets(name)
        np.testing.assert_allclose(compute_midpoints(domain.mesh, 2, facets)[:, axis], [value] * 8)
    assert len(domain.facets()) == 48


def test_built_in_domains_halve_down_to_one_cell():
    domain, counts = Domain.interval(0, 1, 10), []
    while domain is not None:
        counts.append(cell_count(domain))
        domain = domain.coarser()
    assert counts == [10, 5, 3, 2, 1]


def test_a_boundary_goes_by_name_in_any_case_or_by_number():
    domain = Domain.rectangle([[0, 0], [1, 1]], 2)
    for alias in ("TOP", 4, "4"):
        np.testing.assert_array_equal(domain.facets(alias), domain.facets("top"))
    assert Domain(domain.mesh, domain.facet_tags, {"lid": 4}).boundaries == ("1", "2", "3", "lid")


def square():
    return Domain.rectangle([[0, 0], [1, 1]], 2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: square().facets("lfet"), "did you mean 'left'"),
        (lambda: Domain(square().mesh).facets("left"), "the mesh names none"),
        (lambda: Domain("square.msh"), "must be a DOLFINx mesh"),
        (lambda: Domain(square().mesh, None, {"lid": 1}), "needs facet_tags"),
        (lambda: Domain((s := square()).mesh, s.facet_tags, {"lid": 9}), "holds only"),
        (lambda: Domain.interval(1, 0, 4), "end must be a number above 1"),
        (lambda: Domain.rectangle([[0, 1], [0, 1]], 4), "must exceed the first"),
        (lambda: Domain.rectangle([0, 1], 4), r"shape \(2, 2\)"),
        (lambda: Domain.rectangle([[0, 0], [1, 1]], (4, 4, 4)), "one number or 2"),
        (lambda: Domain.rectangle([[0, 0], [1, 1]], 0), "at least 1"),
        (lambda: Domain.rectangle([[0, 0], [1, 1]], 2, cell_type="hexahedron"), "'triangle' or"),
        (lambda: Domain.rectangle([[0, 0], [1, 1]], 10**7), "GB of memory"),
        (lambda: square().refined(10**9), "GB of memory"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()

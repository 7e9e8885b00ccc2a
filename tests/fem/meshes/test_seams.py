"""Parts of a mesh that touch without sharing their nodes."""

import tracemalloc
import warnings

import numpy as np
import pytest

import fvi
from fvi.fem import Domain
from fvi.linalg import Comm
from tests.fem.meshes.measures import boundary_measures, side_measures
from tests.fem.meshes.test_curved import volume
from tests.fem.meshes.test_reading import gmsh_text, write_once

pytestmark = [pytest.mark.petsc, pytest.mark.parallel]


def halves(rows=(8, 8), scale=1.0, gap=0.0):
    """The unit square's halves as points and triangles, and the left one's edges on the seam."""
    points, cells = [], []
    for start, count in zip((0, 0.5 + gap), rows, strict=True):
        at = len(points) + np.arange(5 * (count + 1)).reshape(5, -1)
        points += [(start + i / 8, j / count) for i in range(5) for j in range(count + 1)]
        for i, j in np.ndindex(4, count):
            cells += [[at[i, j], at[i + 1, j + 1], at[i + k, j + 1 - k]] for k in (0, 1)]
    seam = 4 * (rows[0] + 1) + np.arange(rows[0])[:, None] + [0, 1]
    return scale * np.array(points), np.array(cells), seam


def as_file(folder, points, cells, seam):
    elements = [(1, 7, *edge + 1) for edge in seam] + [(2, 1, *cell + 1) for cell in cells]
    return write_once(folder / "a.msh", gmsh_text([(x, y, 0) for x, y in points], elements))


def as_mesh(points, cells, cell_type="triangle", degree=1):
    import basix.ufl
    import ufl
    from dolfinx.mesh import create_mesh

    world = Comm.world()
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=(points.shape[1],))
    given = slice(None if world.rank == 0 else 0)
    return create_mesh(world.mpi, cells[given], ufl.Mesh(element), points[given])


def with_warnings(build, *arguments, **keywords):
    """What is built, and the warnings of all ranks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        built = build(*arguments, **keywords)
    return built, [
        text for own in Comm.world().allgather([str(w.message) for w in caught]) for text in own
    ]


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_a_seam_warns_once_and_can_be_merged_or_kept_in_any_units(shared_path, scale, own):
    points, cells, seam = halves(scale=scale, gap=1e-7)
    source = as_mesh(points, cells) if own else as_file(shared_path, points, cells, seam)
    for merge_nodes, length in ((None, 6), (False, 6), (True, 4)):
        build = Domain if own else Domain.read
        domain, messages = with_warnings(build, source, merge_nodes=merge_nodes)
        fine, later = with_warnings(domain.refined)
        assert boundary_measures(fine) == pytest.approx([length * scale] * 2, rel=1e-6, abs=0)
        assert len(messages + later) == (merge_nodes is None)
        assert all(
            f"9 nodes, between ({scale / 2:g}, 0) and ({scale / 2:g}, {scale:g})" in m
            for m in messages
        )


def test_a_narrow_gap_and_a_steep_grading_are_no_seams():
    points, cells, _ = halves(gap=1e-3)
    graded = points ** [1, 12]  # The lowest cells are 10⁻¹¹ high.
    for each in (points, graded):
        mesh = as_mesh(each, cells)
        domain, messages = with_warnings(Domain, mesh, merge_nodes=True)
        assert (domain.mesh is mesh, messages) == (True, [])


def test_the_advice_works_in_a_problem_file_and_gives_the_whole_squares_solution(shared_path):
    as_file(shared_path, *halves())
    tables = 'kind = "obstacle"\n[equation]\nsource = 1\n[bounds]\nupper = 0.06\n[mesh]\n'

    def objective(mesh):
        problem, messages = with_warnings(
            fvi.load, write_once(shared_path / "a.toml", tables + mesh)
        )
        return fvi.solve(problem).objective, len(messages)

    whole, _ = objective("rectangle = [[0, 0], [1, 1]]\ncells = 8")
    half, _ = objective("rectangle = [[0, 0], [0.5, 1]]\ncells = [4, 8]")
    assert objective('file = "a.msh"') == pytest.approx((2 * half, 1))
    assert objective('file = "a.msh"\nmerge_nodes = false') == pytest.approx((2 * half, 0))
    assert objective('file = "a.msh"\nmerge_nodes = true') == pytest.approx((whole, 0))
    with pytest.raises(fvi.InputError, match="merge_nodes must be"):
        objective('file = "a.msh"\nmerge_nodes = 1e-6')
    with pytest.raises(fvi.InputError, match="is for a mesh file"):
        objective("interval = [0, 1]\ncells = 2\nmerge_nodes = true")


def test_one_side_of_a_slit_keeps_its_name_to_itself_when_refined(shared_path):
    slit = Domain.read(as_file(shared_path, *halves()), merge_nodes=False)
    assert side_measures(slit.refined(2)) == pytest.approx({"7": 1})
    nodes = [(x, 0, 0) for x in (0, 1, 1, 2)]
    text = gmsh_text(nodes, [(15, 7, 2), (1, 1, 1, 2), (1, 1, 3, 4)])
    cut = Domain.read(write_once(shared_path / "b.msh", text), merge_nodes=False)
    assert side_measures(cut.refined(2)) == {"7": 1}


def test_sides_that_do_not_match_warn_even_after_merging(shared_path):
    path = as_file(shared_path, *halves(rows=(4, 8)))
    _, (message,) = with_warnings(Domain.read, path, merge_nodes=True)
    assert "4 nodes, between (0.5, 0.125) and (0.5, 0.875), each lie on a facet" in message


@pytest.mark.parametrize("angle", [0, 0.7])
def test_one_hanging_node_is_found_among_slivers_in_little_memory(angle):
    layers, (c, s) = 500, (np.cos(angle), np.sin(angle))
    block = Domain.box([[0, 0, 0], [1, 1, 1]], [layers, 1, 1], comm=Comm.alone()).mesh.geometry
    # A tetrahedron stands on its tip, within one layer of the block's top.
    spike = np.add([[0, 0, 0], [1, 0, 1], [0, 1, 1], [0, 0, 1]], [0.5 + 0.3 / layers, 0.6, 1])
    turn = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]) @ [[c, 0, s], [0, 1, 0], [-s, 0, c]]
    cells = np.vstack([block.dofmaps[0], len(block.x) + np.arange(4)])
    mesh = as_mesh(np.vstack([block.x, spike]) @ turn, cells, "tetrahedron")
    with_warnings(Domain, mesh)  # Load what the check needs.
    tracemalloc.start()
    _, (message,) = with_warnings(Domain, mesh)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "1 node, at" in message
    assert peak < 3000 * len(cells)  # Pairs of a facet and a vertex near it take 100 times more.


def test_a_seam_that_its_sides_cut_along_other_diagonals_warns_even_after_merging():
    cube = Domain.box([[0, 0, 0], [1, 1, 1]], 3, comm=Comm.alone()).mesh.geometry
    points = np.vstack([cube.x, cube.x * [1, -1, 1] + [1, 1, 0]])
    cells = np.vstack([cube.dofmaps[0], cube.dofmaps[0] + len(cube.x)])
    _, (message,) = with_warnings(Domain, as_mesh(points, cells, "tetrahedron"), merge_nodes=True)
    assert "36 facets, between (1, 0.111111, 0.111111) and (1, 0.888889, 0.888889)" in message


@pytest.mark.parametrize("cell_type", ["interval", "tetrahedron", "hexahedron"])
def test_a_users_loose_cells_are_joined_with_their_tags(cell_type):
    from dolfinx import mesh as meshes

    if cell_type == "interval":
        grid, sides, left = Domain.interval(0, 1, 20, comm=Comm.alone()).mesh, 2, 1
    else:
        grid = Domain.box([[0, 0, 0], [1, 2, 3]], 2, cell_type=cell_type, comm=Comm.alone()).mesh
        sides, left = 22, 6
    axes, corners = grid.topology.dim, grid.geometry.dofmaps[0]
    cells = np.arange(corners.size).reshape(corners.shape)
    mesh = as_mesh(grid.geometry.x[corners.ravel(), :axes], cells, cell_type)
    facets = meshes.locate_entities(mesh, axes - 1, lambda x: x[0] == 0)
    tags = meshes.meshtags(mesh, axes - 1, facets, np.full_like(facets, 3))
    _, (message,) = with_warnings(Domain, mesh)
    assert f"{corners.size - len(grid.geometry.x)} nodes" in message
    domain = Domain(mesh, tags, {"left": 3}, merge_nodes=True)
    assert boundary_measures(domain) == pytest.approx([sides] * 2)
    assert side_measures(domain.refined()) == pytest.approx({"left": left})


@pytest.mark.parametrize("own", [False, True])
def test_merged_curved_cells_stay_curved(shared_path, own):
    # Two triangles of the unit square, whose bottom side sags by 0.3.
    lower = [(0, 0), (1, 0), (1, 1), (0.5, -0.3), (1, 0.5), (0.5, 0.5)]
    upper = [(0, 0), (1, 1), (0, 1), (0.5, 0.5), (0.5, 1), (0, 0.5)]
    points, cells = np.array(lower + upper, dtype=float), np.arange(12).reshape(2, 6)
    if own:
        domain = Domain(as_mesh(points, cells[:, [0, 1, 2, 4, 5, 3]], degree=2), merge_nodes=True)
    else:
        text = gmsh_text([(x, y, 0) for x, y in points], [(9, 1, *cell + 1) for cell in cells])
        domain = Domain.read(write_once(shared_path / "a.msh", text), merge_nodes=True)
    assert domain.mesh.geometry.index_map().size_global == 9
    assert volume(domain) == pytest.approx(1 + 2 / 3 * 0.3)


def test_a_bare_mesh_warns_too_and_as_an_error_on_every_rank():
    mesh = as_mesh(*halves()[:2])
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="9 nodes"):
        fvi.fem.Obstacle(mesh, lower=0)


@pytest.mark.parametrize(("links", "count"), [("0", 0), ("1\n1 2 4\n1\n1 2", 1)])
def test_periodic_links_are_not_dropped_in_silence(shared_path, links, count):
    text = gmsh_text([(0, 0, 0), (1, 0, 0), (0, 1, 0)], [(2, 1, 1, 2, 3)])
    path = write_once(shared_path / "a.msh", f"{text}$Periodic\n{links}\n$EndPeriodic\n")
    _, messages = with_warnings(Domain.read, path, merge_nodes=False)
    assert ["$Periodic section is ignored" in message for message in messages] == [True] * count

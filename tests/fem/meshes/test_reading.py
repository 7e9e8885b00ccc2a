import math
import random
from pathlib import Path

import numpy as np
import pytest

from fvi import InputError
from fvi.fem.meshes import Domain
from fvi.linalg import Comm
from tests.fem.meshes.measures import boundary_measures, measure, side_measures
from tests.support import ROOT

pytestmark = pytest.mark.petsc

DATA = Path(__file__).parent / "data"
PLATES = ["2.2-text", "2.2-binary", "4.1-text", "4.1-binary", "4.1-save-all"]
PLATE_SIDES = {"both ends": 2, "entrée": 1, "7": 2}


def gmsh_text(nodes, elements):
    """Format 2.2. An element is its Gmsh type, its physical tag and its nodes."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    lines += [
        f"{i} {kind} 2 {tag} 1 {' '.join(map(str, corners))}"
        for i, (kind, tag, *corners) in enumerate(elements, 1)
    ]
    return "\n".join(map(str, [*lines, "$EndElements", ""]))


def write_once(path, content):
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        path.write_text(content)
    MPI.COMM_WORLD.barrier()
    return path


SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
MIDDLES = [(0.5, 0), (1, 0.5), (0.5, 0.5), (0.45, 0.55), (0.5, 1), (0, 0.5)]
HALVES = [(2, 1, 1, 2, 3), (2, 1, 1, 3, 4)]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "volume", "sides"),
    [
        ("l-shape", 3, {"notch": 2, "outer": 6}),
        (
            "disk",
            24 * math.sin(math.pi / 24),
            dict.fromkeys(("upper", "lower"), 48 * math.sin(math.pi / 48)),
        ),
        ("fichera", 7, {"notch": 3, "outer": 21}),
    ],
)
def test_our_meshes_and_their_refinements(name, volume, sides):
    domain = Domain.read(ROOT / "meshes" / f"{name}.msh")
    assert measure(domain) == pytest.approx(volume)
    assert side_measures(domain) == pytest.approx(sides)
    assert side_measures(domain.refined()) == pytest.approx(sides)


@pytest.mark.parallel
@pytest.mark.parametrize("name", PLATES)
def test_every_gmsh_format_with_overlapping_groups(name):
    domain = Domain.read(DATA / f"{name}.msh")
    assert measure(domain) == pytest.approx(2)
    assert side_measures(domain) == pytest.approx(PLATE_SIDES)
    assert side_measures(domain.refined()) == pytest.approx(PLATE_SIDES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["2.2-text", "4.1-text"])
def test_a_mesh_saved_by_a_windows_editor(tmp_path, name, encoding):
    source = (DATA / f"{name}.msh").read_text("utf-8")
    (tmp_path / "PLATE.MSH").write_bytes(source.replace("\n", " \r\n\r\n").encode(encoding))
    assert side_measures(Domain.read(tmp_path / "PLATE.MSH")) == pytest.approx(PLATE_SIDES)


@pytest.mark.parallel
def test_quadrilaterals_of_both_orientations_without_entities(shared_path):
    import meshio

    points = np.array([*SQUARE, (3, 0, 0), (3, 1, 0)], float)
    if Comm.world().rank == 0:
        mesh = meshio.Mesh(points, [("quad", np.array([[0, 1, 2, 3], [1, 2, 5, 4]]))])
        meshio.gmsh.write(shared_path / "a.msh", mesh, "4.1", binary=True)
    domain = Domain.read(shared_path / "a.msh")  # Rank 0 is the one that reads.
    assert (measure(domain), domain.boundaries) == (pytest.approx(3), ())


@pytest.mark.parallel
def test_one_tag_names_both_a_boundary_and_the_cells(shared_path):
    names = '$PhysicalNames\n2\n1 1 "wall"\n2 1 "plate"\n$EndPhysicalNames\n$Nodes'
    text = gmsh_text(SQUARE, [(1, 1, 1, 2), *HALVES]).replace("$Nodes", names)
    assert side_measures(Domain.read(write_once(shared_path / "a.msh", text))) == {"wall": 1}


@pytest.mark.parallel
def test_one_cell_with_an_unused_node_off_the_origin_plane(shared_path):
    nodes = [(9, 9, 9), *((x, y, 5) for x, y, _ in SQUARE)]
    text = gmsh_text(nodes, [(1, 4, 2, 3), (3, 1, 5, 4, 3, 2)])
    domain = Domain.read(write_once(shared_path / "one.msh", text))
    assert (domain.mesh.geometry.dim, domain.mesh.geometry.index_map().size_global) == (2, 4)
    assert measure(domain) == pytest.approx(1)
    assert side_measures(domain) == pytest.approx({"4": 1})


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_xdmf_as_dolfinx_writes_it(shared_path, cell_type):
    box = Domain.box([[0, 0, 0], [1, 2, 3]], 2, cell_type=cell_type)
    from dolfinx.io import XDMFFile

    with XDMFFile(box.mesh.comm, shared_path / "box.xdmf", "w") as file:
        file.write_mesh(box.mesh)
        file.write_meshtags(box.facet_tags, box.mesh.geometry)
    domain = Domain.read(shared_path / "box.xdmf")
    assert measure(domain) == pytest.approx(6)
    assert side_measures(domain) == pytest.approx(
        dict(zip("123456", [6, 6, 3, 3, 2, 2], strict=True))
    )


@pytest.mark.parallel
def test_a_line_from_a_file_has_two_ends(shared_path):
    nodes = [(i * i, 0, 0) for i in range(61)]
    text = gmsh_text(nodes, [(15, 3, 61), *((1, 1, i, i + 1) for i in range(1, 61))])
    domain = Domain.read(write_once(shared_path / "line.msh", text)).refined()
    assert measure(domain) == pytest.approx(3600)
    assert side_measures(domain) == {"3": 1}
    assert boundary_measures(domain) == pytest.approx([2, 2])


@pytest.mark.parametrize("storage", ["XML", "HDF"])
def test_xdmf_as_meshio_writes_it(tmp_path, storage):
    import meshio

    cells = [("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[0, 1], [1, 2]])]
    mesh = meshio.Mesh(np.array(SQUARE) * 0.1, cells, cell_data={"marks": [[1, 1], [5, 6]]})
    meshio.xdmf.write(tmp_path / "square.xdmf", mesh, data_format=storage)
    domain = Domain.read(tmp_path / "square.xdmf")
    assert side_measures(domain) == pytest.approx({"5": 0.1, "6": 0.1}, rel=1e-14)
    if storage == "HDF":
        (tmp_path / "square.h5").unlink()
        with pytest.raises(InputError, match=r"'square\.h5' is missing"):
            Domain.read(tmp_path / "square.xdmf")


BAD_FILES = {
    "is empty": "",
    "not a Gmsh mesh": "Point(1) = {0, 0, 0};",
    "format 4 is not supported": gmsh_text(SQUARE, HALVES).replace("2.2", "4"),
    "cut short": gmsh_text(SQUARE, HALVES)[:-20],
    "damaged": gmsh_text(SQUARE, [(2, 1, 1, 2, 77)]),
    "not finite": gmsh_text([("nan", 0, 0), *SQUARE[1:]], HALVES),
    "holds no cells": gmsh_text(SQUARE, [(15, 1, 1)]),
    "mixes cell types": gmsh_text([*SQUARE, (2, 0, 0)], [(3, 1, 1, 2, 3, 4), (2, 1, 2, 5, 3)]),
    "order 1 or all of order 2": gmsh_text(SQUARE, [(26, 1, 1, 2, 3, 4)]),
    "tangled.*-optimize_ho": gmsh_text(
        [*SQUARE[:3], (0.5, 0.6, 0), (1, 0.5, 0), (0.5, 0.5, 0)], [(9, 1, 1, 2, 3, 4, 5, 6)]
    ),
    "curve their common side differently": gmsh_text(
        [*SQUARE, *((x, y, 0) for x, y in MIDDLES)],
        [(9, 1, 1, 2, 3, 5, 6, 7), (9, 1, 1, 3, 4, 8, 9, 10)],
    ),
    "add a Physical Surface": gmsh_text(SQUARE, [(1, 1, 1, 2), (1, 1, 2, 3)]),
    "add a Physical Volume": gmsh_text([(0, 0, 1), *SQUARE[1:]], HALVES),
    "flat or tangled": gmsh_text(SQUARE, [(3, 1, 1, 2, 4, 3)]),
    "overlap": gmsh_text([*SQUARE, (2, 0, 0)], [*HALVES, (2, 1, 1, 3, 5)]),
    "is a facet of a cell": gmsh_text(SQUARE, [(1, 3, 2, 4), *HALVES]),
}


@pytest.mark.parallel
@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_is_refused_on_every_rank(shared_path, cause):
    with pytest.raises(InputError, match=rf"bad\.msh: .*{cause}"):
        Domain.read(write_once(shared_path / "bad.msh", BAD_FILES[cause]))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "cause"), [("gone.msh", "no such file"), ("plate.geo", "with gmsh")]
)
def test_a_wrong_path_is_refused_on_every_rank(name, cause):
    with pytest.raises(InputError, match=cause):
        Domain.read(DATA / name)


@pytest.mark.parametrize("name", PLATES)
def test_random_damage_gives_a_mesh_or_a_message(tmp_path, name):
    sound, generator, refused = (DATA / f"{name}.msh").read_bytes(), random.Random(1), 0
    for _ in range(60):
        start = generator.randrange(len(sound))
        patch = generator.choice([b"", b"0", b"-1", b"99", b"\xff", b"\n", b"$"])
        (tmp_path / "a.msh").write_bytes(sound[:start] + patch + sound[start + 1 :])
        try:
            assert measure(Domain.read(tmp_path / "a.msh")) > 0
        except InputError:
            refused += 1
    assert refused > 10

"""The formats other than Gmsh's and XDMF."""

import gzip
import random
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fvi import InputError
from fvi.fem import Domain
from fvi.fem.meshes import content, formats
from tests.fem.meshes.measures import measure, side_measures
from tests.fem.meshes.test_curved import RING, RING_AREA, boundary_nodes, volume
from tests.fem.meshes.test_reading import write_once
from tests.support import ROOT

pytestmark = pytest.mark.petsc

#: A 1 × 2 × 3 brick's corners, in the order of VTK, Abaqus and Exodus.
BRICK = np.array([(x, y, z) for z in (0, 3) for x, y in ((0, 0), (1, 0), (1, 2), (0, 2))], float)
TETRAHEDRON = BRICK[[0, 1, 3, 4]]


def plate():
    """A 1 × 2 plate with the tags 5 and 6 on its bottom and right sides."""
    import meshio

    cells = [("triangle", np.array([[0, 1, 2], [0, 2, 3]])), ("line", np.array([[0, 1], [1, 2]]))]
    return meshio.Mesh(BRICK[:4], cells, cell_data={"marks": [np.array([1, 1]), np.array([5, 6])]})


def centres(domain):
    return {
        name: tuple(boundary_nodes(domain, name)[0].mean(axis=0).round(9).tolist())
        for name in domain.boundaries
    }


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "outer", "entry"),
    [
        ("hexahedron27.med", "outer", "entrée"),
        ("hexahedron27.inp", "outer", "entrée"),
        ("triangle6.inp", "outer", "entrée"),
        ("quad9.vtk", "5", "6"),
        ("triangle3.mesh", "5", "6"),
        ("triangle3.su2", "outer", "entrée"),
        ("triangle3.bdf", "5", "6"),
    ],
)
def test_gmshs_exports_keep_their_cells_and_boundaries(name, outer, entry):
    domain = Domain.read(RING / name)
    area = 2.25 if name.startswith("triangle3") else RING_AREA
    assert volume(domain) == pytest.approx(area, rel=1e-6)  # Nastran has six decimals.
    nodes, count = boundary_nodes(domain, outer)
    np.testing.assert_allclose(np.hypot(*nodes.T[:2]), 2, rtol=1e-6)
    assert (count, boundary_nodes(domain, entry)[1]) == (3, 2)
    assert domain.tag(outer) in np.concatenate(domain.mesh.comm.allgather(domain.facet_tags.values))


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".mesh", ".meshb", ".vol", ".vol.gz", ".med"])
def test_meshios_files_keep_their_numbered_boundaries(tmp_path, suffix):
    mesh = plate()
    if suffix == ".med":
        mesh.cell_data = {"cell_tags": mesh.cell_data["marks"]}
    mesh.field_data = {"5": np.array([5, 1]), "6": np.array([6, 1])} if ".vol" in suffix else {}
    mesh.write(tmp_path / f"a{suffix}")
    domain = Domain.read(tmp_path / f"a{suffix}")
    assert (measure(domain), side_measures(domain)) == (2, {"5": 1, "6": 2})


@pytest.mark.parametrize("suffix", [".msh", ".inp", ".xml", ".stl", ".ply", ".obj", ".off", ".wkt"])
def test_what_meshio_converts_to_is_read(tmp_path, suffix):
    import meshio

    meshio.write(tmp_path / f"a{suffix}", meshio.Mesh(BRICK[:4], plate().cells[:1]))
    assert measure(Domain.read(tmp_path / f"a{suffix}")) == 2


def test_meshios_record_of_gmshs_entities_is_no_boundary(tmp_path):
    import meshio

    mesh = meshio.read(ROOT / "meshes" / "l-shape.msh")
    mesh.write(tmp_path / "a.inp")
    assert side_measures(Domain.read(tmp_path / "a.inp")) == pytest.approx({"notch": 2, "outer": 6})
    entities = {"gmsh:bounding_entities": [np.array([0]), np.array([-1])]}
    meshio.Mesh(BRICK[:4], plate().cells, cell_sets=entities).write(tmp_path / "a.vtu")
    assert Domain.read(tmp_path / "a.vtu").boundaries == ()


def write_any(path, points, cells):
    """Tetrahedra, by meshio. SciPy writes Exodus, for which meshio would need netCDF4."""
    import meshio

    if path.suffix == ".exo":
        return write_exodus(path, points, "TETRA", [1], hdf5=False, cells=cells)
    meshio.write(path, meshio.Mesh(points, [("tetra", cells)]))
    return path


WRITTEN = [".inp", ".med", ".exo", ".xml", ".node", ".mesh", ".vtu"]


@pytest.mark.parametrize("suffix", WRITTEN)
@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(5, 30), st.integers(-9, 9))
def test_a_random_mesh_is_read_as_it_was_written(tmp_path, suffix, seed, count, exponent):
    from scipy.spatial import Delaunay

    points = np.random.default_rng(seed).normal(size=(count, 3))
    cells, points = Delaunay(points).simplices, points * 10.0**exponent
    mesh = content.check(formats.read(write_any(tmp_path / f"a{suffix}", points, cells)))
    np.testing.assert_allclose(mesh.points[mesh.cells], points[cells], rtol=1e-15)


@pytest.mark.parametrize("name", ["triangle6.msh", "hexahedron20.msh"])
def test_dolfinxs_vtu_files_are_read(tmp_path, name):
    from dolfinx.io import VTKFile

    mesh = Domain.read(RING / name).mesh
    with VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    assert volume(Domain.read(next(tmp_path.glob("*.vtu")))) == pytest.approx(RING_AREA)


@pytest.mark.parametrize(
    "name", ["triangle6.inp", "triangle3.mesh", "triangle3.su2", "triangle3.bdf"]
)
def test_text_from_a_windows_editor_or_gzip_is_read(tmp_path, name):
    sound, text = content.check(formats.read(RING / name)), (RING / name).read_text("utf-8")
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        data = text.replace("\n", " \r\n\r\n").encode(encoding)
        for path, saved in ((name.upper(), data), (f"{name}.gz", gzip.compress(data))):
            (tmp_path / path).write_bytes(saved)
            mesh = content.check(formats.read(tmp_path / path))
            np.testing.assert_array_equal(mesh.points[mesh.cells], sound.points[sound.cells])
            assert mesh.tags == sound.tags


def abaqus_nodes(points, numbers):
    return "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in zip(numbers, points, strict=True))


#: The centres of a cell's sides in the order of Abaqus, and then their numbers in Exodus.
THIRD = round(1 / 3, 9), round(2 / 3, 9)
SIDES = {
    ("C3D8R", "HEX8"): (
        BRICK,
        [(0.5, 1, 0), (0.5, 1, 3), (0.5, 0, 1.5), (1, 1, 1.5), (0.5, 2, 1.5), (0, 1, 1.5)],
        [5, 6, 1, 2, 3, 4],
    ),
    ("DC3D4", "TETRA"): (
        TETRAHEDRON,
        [(*THIRD, 0), (THIRD[0], 0, 1), (*THIRD, 1), (0, THIRD[1], 1)],
        [4, 1, 2, 3],
    ),
    ("CPE4", "QUAD4"): (BRICK[:4], [(0.5, 0, 0), (1, 1, 0), (0.5, 2, 0), (0, 1, 0)], [1, 2, 3, 4]),
    ("S4R", "SHELL4"): (BRICK[:4], [(0.5, 0, 0), (1, 1, 0), (0.5, 2, 0), (0, 1, 0)], [3, 4, 5, 6]),
    ("DC2D3", "TRI3"): (BRICK[:3], [(0.5, 0, 0), (1, 1, 0), (0.5, 1, 0)], [1, 2, 3]),
}


def write_exodus(path, points, element_type, sides, *, hdf5, cells=None):
    """Tetrahedra, by meshio. SciPy writes Exodus, for which meshio would need netCDF4."""
    axes = 2 if element_type in ("QUAD4", "TRI3") else 3
    names = np.array([list(f"S{k + 1}".ljust(8, "\0")) for k in range(len(sides))], "S1")
    arrays = {f"coord{x}": column for x, column in zip("xyz"[:axes], points.T, strict=False)}
    nodes = [range(1, len(points) + 1)] if cells is None else cells + 1
    arrays |= {"connect1": nodes, "ns_prop1": [40], "node_ns1": [1, 2]}
    arrays |= {"ss_prop1": [10 + side for side in sides], "ss_names": names}
    for index, side in enumerate(sides, 1):
        arrays |= {f"elem_ss{index}": [1], f"side_ss{index}": [side]}
    arrays = {k: np.array(v, np.int32) if isinstance(v, list) else v for k, v in arrays.items()}
    if hdf5:
        import h5py

        with h5py.File(path, "w") as file:
            file.update(arrays)
            file["connect1"].attrs["elem_type"] = np.bytes_(element_type)
        return path
    from scipy.io import netcdf_file

    with netcdf_file(path, "w") as file:
        for length in {length for array in arrays.values() for length in array.shape}:
            file.createDimension(f"n{length}", length)
        for name, array in arrays.items():
            file.createVariable(name, array.dtype, [f"n{n}" for n in array.shape])[:] = array
        file.variables["connect1"].elem_type = element_type
    return path


@pytest.mark.parametrize("types", SIDES)
def test_abaqus_surfaces_and_exodus_side_sets_are_boundaries(tmp_path, types):
    points, middles, exodus_sides = SIDES[types]
    expected = {f"S{side}": middle for side, middle in enumerate(middles, 1)}
    numbers = range(1, len(points) + 1)
    text = f"*Node\n{abaqus_nodes(points, numbers)}*Element, type={types[0]}, elset=All\n"
    text += f"9, {', '.join(map(str, numbers))}\n"
    text += "".join(f"*Surface, type=ELEMENT, name={side}\nALL, {side}\n" for side in expected)
    (tmp_path / "a.inp").write_text(text)
    assert centres(Domain.read(tmp_path / "a.inp")) == expected
    if points is not BRICK and points is not TETRAHEDRON:
        expected["40"] = middles[0]
    for hdf5 in (False, True):
        domain = Domain.read(
            write_exodus(tmp_path / "a.exo", points, types[1], exodus_sides, hdf5=hdf5)
        )
        assert centres(domain) == expected
        assert domain.tag("S1") == 10 + exodus_sides[0]


def test_exodus_with_64_bit_integers(tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    from scipy.io import netcdf_file

    classic = write_exodus(tmp_path / "a.exo", BRICK[:4], "QUAD4", [2], hdf5=False)
    with (
        netcdf_file(classic, mmap=False) as old,
        netcdf.Dataset(tmp_path / "b.exo", "w", format="NETCDF3_64BIT_DATA") as new,
    ):
        for name, length in old.dimensions.items():
            new.createDimension(name, length)
        for name, array in old.variables.items():
            kind = {"i": "i8", "d": "f8", "c": "S1"}[array.typecode()]
            new.createVariable(name, kind, array.dimensions)[:] = array[:]
        new["connect1"].elem_type = "QUAD4"
    assert centres(Domain.read(tmp_path / "b.exo")) == {"S1": (1, 1, 0), "40": (0.5, 0, 0)}


def test_exodus_puts_a_hexahedrons_upright_edges_before_its_top_ones(tmp_path):
    edges = ["01", "12", "23", "30", "04", "15", "26", "37", "45", "56", "67", "74"]
    others = ["01234567", "0123", "4567", "0347", "1256", "0145", "2367"]
    points = np.array([BRICK[list(map(int, part))].mean(axis=0) for part in edges + others])
    for count in (12, 19):
        path = write_exodus(
            tmp_path / "a.e", np.vstack([BRICK, points[:count]]), "HEX", [1], hdf5=False
        )
        assert volume(Domain.read(path)) == pytest.approx(6)


ASSEMBLY = """*Heading
** Job name: plate
*Part, name=Plate
*Include, input=nodes.inc
*Node, nset=Top
30, 1., 2.D0
40, , 2.
*Element, type=CPS3
1, 10, 20,
 30
2, 10, 30, 40
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Nset, nset="held side",
 instance=Plate-1, generate
10, 20, 10
*Elset, elset=_load_S2, internal, instance=Plate-1
1,
*Surface, type=ELEMENT, name=load
_load_S2, S2
*Nset, nset=corner
Plate-1.10
*End Assembly
*Step
*Node Output
U
*End Step
"""


@pytest.mark.parallel
def test_an_abaqus_assembly_with_an_included_file(shared_path):
    write_once(shared_path / "nodes.inc", "*NODE\n20, 1, 0\n10, 0, 0\n")
    domain = Domain.read(write_once(shared_path / "a.inp", ASSEMBLY))
    assert centres(domain) == {"load": (1, 1, 0), "Top": (0.5, 2, 0), "held side": (0.5, 0, 0)}


@given(st.lists(st.integers(1, 10**12), min_size=8, max_size=8, unique=True), st.randoms())
def test_abaqus_numbers_and_layout_do_not_change_the_mesh(tmp_path, numbers, generator):
    lines = abaqus_nodes(BRICK, numbers).splitlines()
    generator.shuffle(lines)
    lines.insert(generator.randrange(8), generator.choice(["*node", "** 1, 2", "", "*NODE,NSET=a"]))
    element = "".join(f"{n}," + generator.choice(["", " ", "\n", "\t"]) for n in [1, *numbers])
    (tmp_path / "a.inp").write_text("\n".join(["*Node", *lines, "*ELEMENT,TYPE=c3d8", element]))
    mesh = content.check(formats.read(tmp_path / "a.inp"))
    np.testing.assert_array_equal(mesh.points[mesh.cells[0]], BRICK[[0, 1, 3, 2, 4, 5, 7, 6]])


DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">
<vertex index="0" x="0" y="0"/><vertex index="1" x="1" y="0"/>
<vertex index="2" x="1" y="2"/><vertex index="3" x="0" y="2"/></vertices><cells size="2">
<triangle index="0" v0="2" v1="0" v2="1"/><triangle index="1" v0="0" v1="2" v2="3"/>
</cells></mesh></dolfin>"""
MARKERS = """<dolfin><mesh_function><mesh_value_collection type="uint" dim="1" size="3">
<value cell_index="0" local_entity="2" value="5"/><value cell_index="1" local_entity="0" value="6"/>
<value cell_index="1" local_entity="1" value="18446744073709551615"/>
</mesh_value_collection></mesh_function></dolfin>"""


def test_dolfins_facet_markers_are_read_or_said_to_be_ignored(tmp_path):
    (tmp_path / "a.xml").write_text(DOLFIN)
    (tmp_path / "a_facet_region.xml").write_text(MARKERS)
    assert centres(Domain.read(tmp_path / "a.xml")) == {"5": (0.5, 0, 0), "6": (0.5, 2, 0)}
    (tmp_path / "a_facet_region.xml").write_text('<dolfin><entity index="0" value="1"/></dolfin>')
    with pytest.warns(RuntimeWarning, match="a_facet_region.xml is ignored"):
        assert Domain.read(tmp_path / "a.xml").boundaries == ()


def test_triangles_files_with_their_edge_markers(tmp_path):
    (tmp_path / "a.1.node").write_text("# A plate\n4 2 0 1\n1 0 0 1\n2 1 0 1\n3 1 2 1\n4 0 2 1\n")
    with pytest.raises(InputError, match=r"a\.1\.ele: there is no such file"):
        Domain.read(tmp_path / "a.1.node")
    (tmp_path / "a.1.ele").write_text("2 3 0\n1 1 2 3\n2 1 3 4\n# The end\n")
    (tmp_path / "a.1.edge").write_text("2 1\n1 1 3 0\n2 2 3 8\n")
    assert centres(Domain.read(tmp_path / "a.1.ele")) == {"8": (1, 1, 0)}


VTK = "# vtk DataFile Version 2.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n"
VTK += "0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n"
REFUSED = [
    ("a.inp", "*Include, input=a.inp", "includes itself"),
    ("a.inp", "*Include, input=gone.inc", r"gone\.inc: there is no such file"),
    ("a.inp", "*Instance, name=a\n1., 0., 0.\n", "one that is moved"),
    ("a.inp", "*Node\n1, 0, 0\n*Node\n1, 1, 0\n", "two nodes one number"),
    ("a.inp", "*Ngen\n1, 9\n", "NGEN makes or moves"),
    ("a.inp", "*Element, type=SPRINGA\n1, 1, 2\n", "unsupported element type, 'SPRINGA'"),
    ("a.inp", "*Nset, nset=a, generate\n1, 1000000000000000\n", "GB of memory"),
    ("a.vtk", VTK, "cut short"),
    ("a.vtk", VTK + "99\n", "cannot handle"),
    ("a.vtu", "<VTKFile><Piece /><Piece /></VTKFile>", "several pieces"),
    ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a/>', "XML entities"),
    ("a.xml", "<robot/>", "not a DOLFIN mesh"),
    ("a.mesh", "MFEM mesh v1.0", "not a Medit mesh"),
    ("a.exo", "text", "not an Exodus mesh"),
    ("a.off", "OFF\n", "cut short"),
    ("a.msh", "(2 2)\n(0 (", "cut short"),
    ("a.wkt", "TIN (" + "((100 200 300, 400 500 600, 700 800 900, 100 200 300)), " * 9, "TIN"),
    ("a.step", "text", "Mesh it with gmsh"),
    ("a.txt", "text", r"one of .*\.vtu"),
]


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "text", "cause"), REFUSED, ids=[row[2] for row in REFUSED])
def test_a_bad_file_is_refused_on_every_rank(shared_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        Domain.read(write_once(shared_path / name, text))


def test_a_packed_file_is_refused_before_it_outgrows_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("fvi.fem.meshes.formats.source.MAX_BYTES", 10**5)
    (tmp_path / "a.xml.gz").write_bytes(gzip.compress(b" " * 10**6))
    with pytest.raises(InputError, match="expands to over"):
        Domain.read(tmp_path / "a.xml.gz")


@pytest.mark.parametrize(("name", "package"), [("a.med", "h5py"), ("a.exo", "netCDF4")])
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(b"CDF\5")
    with pytest.raises(InputError, match=f"needs {package}.*pip install {package}$"):
        Domain.read(tmp_path / name)


@pytest.mark.parametrize(
    "name",
    [
        *sorted(p.name for p in RING.iterdir() if p.suffix != ".geo"),
        *("a.exo", "a.xml", "a.node", "a.vtu"),
    ],
)
def test_random_damage_gives_a_mesh_or_a_message(tmp_path, name):
    if not (path := RING / name).exists():
        path = write_any(tmp_path / name, TETRAHEDRON, np.array([[0, 1, 2, 3]], np.int32))
    sound, generator, refused = path.read_bytes(), random.Random(1), 0
    for trial in range(12):
        start = generator.randrange(len(sound))
        patch = generator.choice([b"", b"0", b"-1", b"\xff", b"\n", b"*"])
        (tmp_path / name).write_bytes(sound[:start] + (patch + sound[start + 1 :]) * (trial % 2))
        try:
            assert volume(Domain.read(tmp_path / name, merge_nodes=False)) > 0
        except InputError:
            refused += 1
    assert refused > 3

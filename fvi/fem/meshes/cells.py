"""The kinds of cell in files: their nodes in DOLFINx's order, and whether they are valid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes.building import CELL_TYPES, coordinate_element, dolfinx

#: For each of meshio's names without its number of nodes: DOLFINx's name, and the numbers of
#: nodes of a straight cell and of second-order ones.
_SHAPES = {
    "vertex": ("point", (1,)),
    "line": ("interval", (2, 3)),
    "triangle": ("triangle", (3, 6)),
    "quad": ("quadrilateral", (4, 8, 9)),
    "tetra": ("tetrahedron", (4, 10)),
    "hexahedron": ("hexahedron", (8, 20, 27)),
}
_VTK_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}

#: The remedy for cells of any other kind.
ONE_KIND = "Mesh it with only triangles, only quadrilaterals, only tetrahedra or only hexahedra"

#: A cell is flat if its Jacobian is below this share of the product of its edges' lengths.
_FLAT = 1e-13
#: A curved cell's Jacobian is a polynomial, whose sign is checked at this many steps an edge.
_JACOBIAN_STEPS = 4
#: Nodes are at the same place if they are closer than this share of the edges around them. That
#: is above what single precision or a file's six digits lose, and far below any meshed gap.
SAME_PLACE = 1e-4


@dataclass(frozen=True)
class CellKind:
    """The one kind of cell in a mesh, by DOLFINx's name and the number of nodes in the file."""

    cell_type: str
    nodes: int

    @classmethod
    def of(cls, blocks: list[Any]) -> "CellKind":
        """The kind of these meshio blocks, or an error that says how to mesh again."""
        found = {(_stem(block), block.data.shape[-1]) for block in blocks}
        listed = " and ".join(f"{stem} with {nodes} nodes" for stem, nodes in sorted(found))
        stems = {stem for stem, _ in found}
        if len(stems) > 1 or not stems <= _SHAPES.keys():
            cause = "mixes cell types" if len(stems) > 1 else "has an unsupported cell type"
            raise InputError(f"it {cause} ({listed}). {ONE_KIND}: in Gmsh, leave out Recombine.")
        stem, nodes = found.pop()
        if found or nodes not in _SHAPES[stem][1]:
            raise InputError(
                f"its cells ({listed}) must all be of order 1 or all of order 2. Mesh it again "
                "with one of those (gmsh -order 2)."
            )
        return cls(_SHAPES[stem][0], nodes)

    @property
    def vertices(self) -> int:
        return CELL_TYPES[self.cell_type][1]

    @property
    def degree(self) -> int:
        """The degree of the geometry. An interval is straight wherever its middle node lies."""
        return 1 if self.nodes == self.vertices or self.cell_type == "interval" else 2

    def ordered(self, cells: Any) -> Any:
        """Cells in meshio's order of nodes, which is VTK's, in DOLFINx's."""
        package = dolfinx()
        whole = self.vertices if self.degree == 1 else len(_places(self.cell_type))
        order = package.cpp.io.perm_vtk(package.mesh.CellType[self.cell_type], whole)
        return cells[:, [node for node in order if node < self.nodes]]


def vertex_columns(block: Any) -> Any:
    """The vertices of a meshio block's elements, which come before their other nodes."""
    stem = _stem(block)
    return block.data[:, : _SHAPES[stem][1][0]] if stem in _SHAPES else block.data


def _stem(block: Any) -> str:
    name = block.type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    if name == "polygon":
        return {3: "triangle", 4: "quad"}.get(block.data.shape[1], name)
    return str(_VTK_NAMES.get(name, name))


def row_keys(rows: Any) -> Any:
    """One sortable item for each row of node numbers, whatever their order in the row."""
    ordered = np.ascontiguousarray(np.sort(rows, axis=1), dtype=np.int64)
    return ordered.view(f"V{8 * rows.shape[1]}").ravel()


def entities(cell_type: str) -> list[list[list[int]]]:
    """For each dimension, the vertices of the reference cell's entities."""
    import basix

    return list(basix.topology(basix.CellType[cell_type]))


def _places(cell_type: str) -> list[list[int]]:
    """For each node of a second-order cell, the vertices of the entity whose centre it is."""
    dimension, vertices = CELL_TYPES[cell_type]
    groups = entities(cell_type)[: 2 if vertices == dimension + 1 else None]
    return [entity for group in groups for entity in group]


def completed(points: Any, cells: Any, cell_type: str) -> tuple[Any, Any]:
    """Second-order cells with one node for each edge, and for each face and middle of a brick.

    Quadrilaterals with 8 nodes and hexahedra with 20 get the nodes at which the tensor-product
    map equals their serendipity map.
    """
    places, given = _places(cell_type), cells.shape[1]
    columns, more = list(cells.T), [points]
    for place in places[given:]:
        on_edges = 1 / 2 if len(place) == 4 else 1 / 4
        weights = [
            (-1 / 4 if len(part) == 1 else on_edges) * (set(part) <= set(place))
            for part in places[:given]
        ]
        columns.append(sum(map(len, more)) + np.arange(len(cells)))
        more.append(sum(w * points[nodes] for w, nodes in zip(weights, cells.T, strict=True) if w))
    points, cells = np.concatenate(more), np.stack(columns, axis=1)
    for size in (2, 4):
        if chosen := [node for node, place in enumerate(places) if len(place) == size]:
            corners = cells[:, [places[node] for node in chosen]].reshape(-1, size)
            _, first, entity = np.unique(row_keys(corners), return_index=True, return_inverse=True)
            nodes = cells[:, chosen].ravel()
            _require_same_place(points, nodes, nodes[first][entity], corners)
            cells[:, chosen] = nodes[first][entity].reshape(len(cells), -1)
    return points, cells


def _require_same_place(points: Any, nodes: Any, twins: Any, corners: Any) -> None:
    rows = np.flatnonzero(nodes != twins)
    gaps = np.linalg.norm(points[nodes[rows]] - points[twins[rows]], axis=1)
    edges = np.linalg.norm(points[corners[rows, 0]] - points[corners[rows, 1]], axis=1)
    if (apart := rows[gaps > SAME_PLACE * edges]).size:
        raise InputError(
            f"neighbouring cells curve their common side differently near "
            f"{place_text(points[nodes[apart[0]]])}. Mesh the geometry again."
        )


def require_valid(points: Any, cells: Any, kind: CellKind) -> None:
    """Refuse cells whose Jacobian vanishes or changes sign. Either sign is fine."""
    if kind.degree == 1:
        bad, remedy = _bad_straight(points, cells, kind.cell_type), "Mesh the geometry again."
    else:
        bad = _bad_curved(points, cells, kind.cell_type)
        remedy = "Mesh it again, finer or with gmsh -order 2 -optimize_ho."
    if len(bad):
        centre = place_text(points[cells[bad[0], : kind.vertices]].mean(axis=0))
        raise InputError(
            f"{len(bad)} of its cells are flat or tangled, the first near {centre}. {remedy}"
        )


def place_text(point: Any) -> str:
    """A point as it appears in a message."""
    return f"({', '.join(f'{x + 0.0:.6g}' for x in point)})"


def _bad_straight(points: Any, cells: Any, cell_type: str) -> Any:
    dimension, vertices = CELL_TYPES[cell_type]
    if vertices == dimension + 1:
        edges = [[(0, end) for end in range(1, vertices)]]
    else:
        bits = [1 << axis for axis in range(dimension)]
        edges = [[(corner & ~bit, corner | bit) for bit in bits] for corner in range(vertices)]
    signs = np.zeros(len(cells))
    for starts, ends in np.transpose(edges, (0, 2, 1)):
        frame = points[cells[:, ends]] - points[cells[:, starts]]
        volumes = np.linalg.det(frame)
        signs += np.sign(volumes) * (np.abs(volumes) > _FLAT * np.abs(frame).max(2).prod(1))
    return np.flatnonzero(np.abs(signs) < len(edges))


def _bad_curved(points: Any, cells: Any, cell_type: str) -> Any:
    """The Jacobian may vanish at single points, as it does at a crack's quarter-point cells."""
    import basix

    element = coordinate_element(cell_type, points.shape[1], 2).basix_element
    lattice = basix.create_lattice(
        element.cell_type, _JACOBIAN_STEPS, basix.LatticeType.equispaced, True
    )
    nodes = points[cells] - points[cells[:, :1]]
    least, most = np.full(len(cells), np.inf), np.full(len(cells), -np.inf)
    for slopes in element.tabulate(1, lattice)[1:, :, :, 0].transpose(1, 0, 2):
        volumes = np.linalg.det(slopes @ nodes)
        least, most = np.minimum(least, volumes), np.maximum(most, volumes)
    size = np.maximum(most, -least)
    flat = size <= _FLAT * np.ptp(nodes, axis=1).prod(axis=1)
    return np.flatnonzero(flat | (np.minimum(most, -least) > SAME_PLACE * size))

"""What a mesh file holds, and the checks that it is a mesh that we can compute on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes.building import CELL_TYPES

#: For each of meshio's cell types, DOLFINx's name and its order of the vertices.
_STRAIGHT_CELLS = {
    "line": ("interval", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass
class Content:
    """A file's points and meshio cell blocks, each with the physical groups that it is in.

    `names` gives the name of a group from its dimension and tag.
    """

    points: Any
    blocks: list[tuple[Any, list[int]]]
    names: dict[tuple[int, int], str] = field(default_factory=dict)


@dataclass
class Arrays:
    """A checked mesh in DOLFINx's order, with each boundary's tag and facet vertices."""

    cell_type: str
    points: Any
    cells: Any
    tags: dict[str, int]
    facets: dict[str, Any]


def split_by_tag(block: Any, tags: Any) -> list[tuple[Any, list[int]]]:
    """A block with one tag per cell, as one block per tag."""
    return [
        (type(block)(block.type, block.data[tags == tag]), [tag])
        for tag in np.unique(tags).tolist()
    ]


def check(content: Content) -> Arrays:
    """The mesh, without repeated cells, unused points and unused axes."""
    blocks = [block for block, _ in content.blocks if len(block)]
    dimension = max((block.dim for block in blocks), default=0)
    if dimension == 0:
        raise InputError("it holds no cells. Mesh the geometry before saving it (gmsh -2 or -3).")
    cell_type, order = _only_type({block.type for block in blocks if block.dim == dimension})
    if not all(_are_indices(block.data, len(content.points)) for block in blocks):
        raise InputError("a cell refers to a node that is not in the file. Export the mesh again.")
    cells = np.concatenate([block.data for block in blocks if block.dim == dimension])
    # Gmsh 2.2 repeats a cell for each group that it is in.
    _, first = np.unique(row_keys(cells), return_index=True)
    cells = cells[np.sort(first)][:, order]
    used = np.unique(cells)
    renumber = np.full(len(content.points), -1)
    renumber[used] = np.arange(len(used))
    points, cells = _flatten(content.points[used], dimension), renumber[cells]
    _check_shapes(points, cells, cell_type)
    _check_neighbours(cells, cell_type)
    tags, facets = _boundaries(content, dimension - 1)
    return Arrays(cell_type, points, cells, tags, {k: renumber[v] for k, v in facets.items()})


def row_keys(rows: Any) -> Any:
    """One sortable item for each row of node numbers, whatever their order in the row."""
    ordered = np.ascontiguousarray(np.sort(rows, axis=1), dtype=np.int64)
    return ordered.view(f"V{8 * rows.shape[1]}").ravel()


def _are_indices(numbers: Any, count: int) -> bool:
    return bool(numbers.dtype.kind in "iu" and numbers.min() >= 0 and numbers.max() < count)


def _only_type(types: set[str]) -> tuple[str, list[int]]:
    listed = " and ".join(sorted(types))
    if any(name[-1].isdigit() for name in types):
        raise InputError(
            f"it has curved cells ({listed}), and only straight ones are supported. Export it "
            "with element order 1 (gmsh -order 1)."
        )
    if len(types) > 1 or not types <= _STRAIGHT_CELLS.keys():
        cause = "mixes cell types" if len(types) > 1 else "has an unsupported cell type"
        raise InputError(
            f"it {cause} ({listed}). Mesh it with only triangles, only quadrilaterals, only "
            "tetrahedra or only hexahedra: in Gmsh, leave out Recombine or recombine everything."
        )
    return _STRAIGHT_CELLS[types.pop()]


def _flatten(points: Any, dimension: int) -> Any:
    points = np.asarray(points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] < dimension or not (np.abs(points) < 1e50).all():
        raise InputError("a node's coordinates are missing or not finite. Export the mesh again.")
    extents = np.ptp(points, axis=0)
    if (extents[dimension:] > 1e-10 * extents.max()).any():
        shape, place, group = (
            ("lines", "on the x axis", "Surface"),
            ("surface cells", "in the xy plane", "Volume"),
        )[dimension - 1]
        raise InputError(
            f"it holds only {shape}, which do not lie {place}. If they bound the domain, add a "
            f"Physical {group} and run gmsh -{dimension + 1}: Gmsh saves only what is in a group."
        )
    return points[:, :dimension]


def _check_shapes(points: Any, cells: Any, cell_type: str) -> None:
    """Refuse cells whose Jacobian vanishes or changes sign. Either sign is fine."""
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
        signs += np.sign(volumes) * (np.abs(volumes) > 1e-13 * np.abs(frame).max(2).prod(1))
    bad = np.flatnonzero(np.abs(signs) < len(edges))
    if len(bad):
        centre = ", ".join(f"{x:.4g}" for x in points[cells[bad[0]]].mean(axis=0))
        raise InputError(
            f"{len(bad)} of its cells are flat or tangled, the first near ({centre}). Mesh the "
            "geometry again."
        )


def _check_neighbours(cells: Any, cell_type: str) -> None:
    import basix

    facets = np.array(basix.topology(basix.CellType[cell_type])[-2])
    keys = np.sort(row_keys(cells[:, facets].reshape(-1, facets.shape[1])))
    if (keys[2:] == keys[:-2]).any():
        raise InputError("some cells overlap: three share one facet. Mesh the geometry again.")


def _boundaries(content: Content, dimension: int) -> tuple[dict[str, int], dict[str, Any]]:
    tags: dict[str, int] = {}
    parts: dict[str, list[Any]] = {}
    for block, groups in content.blocks:
        if block.dim == dimension and len(block):
            for tag in groups:
                name = content.names.get((dimension, tag)) or str(tag)
                tags.setdefault(name, tag)
                parts.setdefault(name, []).append(block.data)
    if len({part.shape[1] for group in parts.values() for part in group}) > 1:
        raise InputError("its boundary elements are of several types. Export the mesh again.")
    by_tag = dict(sorted(tags.items(), key=lambda item: item[1]))
    return by_tag, {name: np.concatenate(parts[name]) for name in by_tag}

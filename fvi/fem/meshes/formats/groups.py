"""Groups of elements, from the ways in which formats mark them."""

from typing import Any

import numpy as np

from fvi.errors import InputError

NO_LINKS = (
    "fvi does not link one side to another, so both count as ordinary boundaries. If that is what "
    "you want, remove the links from the file."
)

#: Cell data and sets that are not groups. meshio adds the first two when it converts from Gmsh.
NOT_GROUPS = (
    "gmsh:geometrical",
    "gmsh:bounding_entities",
    "vtkGhostType",
    "vtkOriginalCellIds",
    "GlobalElementId",
)

#: meshio's name for a facet, by its number of vertices.
_FACETS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


def block(shape: str, cells: Any) -> Any:
    """A meshio block of cells of this shape. Their number of nodes tells their order."""
    import meshio

    return meshio.CellBlock(shape, cells)


def facet_block(vertices: Any) -> Any:
    """A block of facets with these vertices."""
    return block(_FACETS[vertices.shape[1]], vertices)


def sides_block(cells: Any, sides: Any, table: list[list[int]]) -> Any:
    """The facets that are each cell's side of that number in `table`, which counts from 1."""
    if not ((sides >= 1) & (sides <= len(table))).all():
        raise InputError("a boundary names a side that its cell lacks. Export the mesh again.")
    return facet_block(np.take_along_axis(cells, np.array(table)[sides - 1] - 1, axis=1))


def positions(numbers: Any, wanted: Any) -> Any:
    """Where each of `wanted` stands among a file's own `numbers`, or −1."""
    order = np.argsort(numbers, kind="stable")
    found = np.append(order, -1)[np.searchsorted(numbers[order], wanted)]
    return np.where(np.append(numbers, 0)[found] == wanted, found, -1)


def split_by_tag(whole: Any, tags: Any) -> list[tuple[Any, list[int]]]:
    """A block with one tag per cell, as one block per tag."""
    if len(tags) != len(whole):
        raise InputError("some of its elements have a tag and some none. Export the mesh again.")
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    parts = np.split(whole.data[order], starts)[1:]
    return [(block(whole.type, part), [t]) for t, part in zip(values.tolist(), parts, strict=True)]


def tagged_blocks(mesh: Any) -> list[tuple[Any, list[int]]]:
    """The blocks, split by Gmsh's physical tags, or else by the first data of whole numbers."""
    candidates = sorted(mesh.cell_data.items(), key=lambda item: item[0] != "gmsh:physical")
    for name, values in candidates:
        whole = all(v.size == len(v) and (v == v.round()).all() for v in values)
        if whole and name not in NOT_GROUPS:
            return [
                part
                for cells, tags in zip(mesh.cells, values, strict=True)
                for part in split_by_tag(cells, tags.ravel().astype(int))
            ]
    return [(cells, []) for cells in mesh.cells]


def group_names(mesh: Any) -> dict[tuple[int, int], str]:
    """The names of groups by dimension and tag, which meshio keeps as field data."""
    pairs = {name: np.ravel(value) for name, value in mesh.field_data.items()}
    return {
        (int(pair[1]), int(pair[0])): name
        for name, pair in pairs.items()
        if len(pair) == 2 and pair.dtype.kind in "iu"
    }

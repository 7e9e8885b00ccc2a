"""Legacy DOLFIN's XML files. meshio skips facet markers, and fails if they lie beside the mesh."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import source
from fvi.fem.meshes.formats.groups import block, positions, sides_block, split_by_tag

#: meshio's shape, and the vertices of each facet: a cell's vertices ascend, and but for an
#: interval its facet k is opposite its vertex k.
_CELLS = {
    "interval": ("line", [[1], [2]]),
    "triangle": ("triangle", [[2, 3], [1, 3], [1, 2]]),
    "tetrahedron": ("tetra", [[2, 3, 4], [1, 3, 4], [1, 2, 4], [1, 2, 3]]),
}


def read(path: Path) -> Content:
    """The mesh, with the facet markers in it or in NAME_facet_region.xml beside it."""
    root = source.read_xml(path)
    mesh = next(root.iter("mesh"), None)
    if mesh is None or mesh.get("celltype") not in _CELLS:
        raise InputError("this is not a DOLFIN mesh of intervals, triangles or tetrahedra")
    cell_type = mesh.attrib["celltype"]
    shape, sides = _CELLS[cell_type]
    axes = list("xyz"[: int(mesh.attrib["dim"])])
    vertices = _table(mesh, "vertices/vertex", ["index", *axes], float)
    rows = _table(mesh, f"cells/{cell_type}", ["index", *(f"v{k}" for k in range(len(sides)))], int)
    cells = positions(vertices[:, 0], rows[:, 1:])
    content = Content(vertices[:, 1:], [(block(shape, cells), [])])
    stem, dot, suffixes = path.name.lower().rpartition(".xml")
    beside = path.with_name(f"{path.name[: len(stem)]}_facet_region{dot}{suffixes}")
    if beside.exists():
        with source.companion(beside):
            root = source.read_xml(beside)
        if next(root.iter("entity"), None) is not None:
            content.warnings.append(
                f"{beside.name} is ignored, since it counts facets in an order that only DOLFIN "
                "knows. For named boundaries, read the file that this mesh was converted from."
            )
    for markers in root.iter("mesh_value_collection"):
        if int(markers.attrib["dim"]) == len(sides) - 2:
            cell, side, tag = _table(
                markers, "value", ["cell_index", "local_entity", "value"], int
            ).T
            if ((found := positions(rows[:, 0], cell)) < 0).any():
                raise InputError("a facet marker is on a cell that the mesh lacks")
            ordered = positions(vertices[:, 0], np.sort(rows[found, 1:], axis=1))
            parts = split_by_tag(sides_block(ordered, side + 1, sides), tag)
            content.blocks += [(facets, tags) for facets, tags in parts if tags != [-1]]
    return content


def _table(parent: ElementTree.Element, items: str, keys: list[str], kind: type) -> Any:
    """Some attributes of each item. The largest unsigned number, for no marker, becomes −1."""
    rows = [[kind(item.attrib[key]) for key in keys] for item in parent.iterfind(items)]
    if kind is int:
        rows = [[-1 if value in (2**32 - 1, 2**64 - 1) else value for value in row] for row in rows]
    return np.array(rows, dtype=kind).reshape(-1, len(keys))

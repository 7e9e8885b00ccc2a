"""MED files of Salome. meshio fails on accents in names, on bare families and on 9-node cells."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes.cells import ONE_KIND
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import source
from fvi.fem.meshes.formats.groups import block
from fvi.validation import describe

_SHAPES = {
    "PO1": "vertex",
    **dict.fromkeys(("SE2", "SE3", "SE4"), "line"),
    **dict.fromkeys(("TR3", "TR6", "TR7"), "triangle"),
    **dict.fromkeys(("QU4", "QU8", "QU9"), "quad"),
    **dict.fromkeys(("TE4", "T10"), "tetra"),
    **dict.fromkeys(("HE8", "H20", "H27"), "hexahedron"),
    **dict.fromkeys(("PE6", "P15", "P18"), "wedge"),
    **dict.fromkeys(("PY5", "P13"), "pyramid"),
}
#: The nodes of an H27 in VTK's order. Its faces go from the bottom round the sides to the top.
_HEXAHEDRON = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read(path: Path) -> Content:
    """The file's one mesh, with its groups of elements and of nodes."""
    source.require_file(path)
    import h5py

    with h5py.File(path) as file:
        if len(file["ENS_MAA"]) != 1:
            raise InputError(f"it holds {len(file['ENS_MAA'])} meshes. Export one of them alone.")
        ((name, mesh),) = file["ENS_MAA"].items()
        if "NOE" not in mesh:
            mesh = mesh[min(mesh)]  # The first time step.
        families = mesh.get("FAS") or file.get(f"FAS/{name}") or {}
        content = Content(_table(mesh["NOE/COO"]), [])
        elements = [_elements(kind, group) for kind, group in mesh.get("MAI", {}).items()]
        content.blocks += [(cells, []) for cells, _ in elements]
        dimension = max((cells.dim for cells, _ in elements), default=0)
        facets = [(cells, tags) for cells, tags in elements if cells.dim == dimension - 1]
        groups = _groups(families.get("ELEME", {}))
        # Without names, as from a converter, the families themselves are the groups.
        for tag in () if groups else {tag for _, tags in facets for tag in tags.tolist()} - {0}:
            groups[str(abs(tag))].append(tag)
        for group, members in groups.items():
            parts = [block(c.type, c.data[np.isin(tags, members)]) for c, tags in facets]
            number = int(group) if group.isdecimal() and not families.get("ELEME") else None
            content.add_group(group, [part for part in parts if len(part)], number)
        for group, members in _groups(families.get("NOEUD", {})).items():
            tags = _families(mesh["NOE"], len(content.points))
            content.node_sets[group] = np.flatnonzero(np.isin(tags, members))
    return content


def _table(dataset: Any) -> Any:
    """A dataset with a row for each item. It is stored by columns."""
    source.require_room_for(dataset.size)
    return dataset[()].reshape(dataset.attrs["NBR"], -1, order="F")


def _families(group: Any, count: int) -> Any:
    return _table(group["FAM"]).ravel() if "FAM" in group else np.zeros(count, dtype=int)


def _elements(kind: str, group: Any) -> tuple[Any, Any]:
    if kind not in _SHAPES:
        raise InputError(f"it has an unsupported cell type, {describe(kind)}. {ONE_KIND}.")
    cells = _table(group["NOD"]) - 1
    cells = cells[:, _HEXAHEDRON] if kind == "H27" else cells
    return block(_SHAPES[kind], cells), _families(group, len(cells))


def _groups(families: Any) -> dict[str, list[int]]:
    """The families in each group. A family is the set of items that are in the same groups."""
    groups = defaultdict(list)
    for family in families.values():
        for name in family["GRO/NOM"][()] if "GRO" in family else ():
            groups[source.label(name)].append(int(family.attrs["NUM"]))
    return groups

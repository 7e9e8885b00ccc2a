"""Exodus II files. meshio skips their side sets, which are their boundaries."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes.cells import ONE_KIND
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import source
from fvi.fem.meshes.formats.groups import block, sides_block
from fvi.validation import describe

#: meshio's shape for the start of an element type.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line"),
    **dict.fromkeys(("QUA", "SHE"), "quad"),
    "TRI": "triangle",
    "TET": "tetra",
    "HEX": "hexahedron",
    "WED": "wedge",
    "PYR": "pyramid",
}
#: The vertices of the sides 1, 2, … of each shape.
_SIDES = {
    "line": [[1], [2]],
    "triangle": [[1, 2], [2, 3], [3, 1]],
    "quad": [[1, 2], [2, 3], [3, 4], [4, 1]],
    "tetra": [[1, 2, 4], [2, 3, 4], [1, 4, 3], [1, 3, 2]],
    "hexahedron": [
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 4, 8, 7],
        [1, 5, 8, 4],
        [1, 4, 3, 2],
        [5, 6, 7, 8],
    ],
}
#: A hexahedron's nodes in VTK's order, which has the top edges before the upright ones.
_HEXAHEDRON = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]


def read(path: Path) -> Content:
    """The element blocks, with side sets and node sets by name or number."""
    source.require_file(path)
    with _variables(path) as (variables, element_type):

        def values(name: str) -> Any:
            source.require_room_for(int(np.prod(variables[name].shape, dtype=float)))
            return np.array(variables[name][:])

        def sets(kind: str) -> Iterator[tuple[int, int, str]]:
            """Each set's place in the file, number and name."""
            numbers = values(f"{kind}_prop1").tolist() if f"{kind}_prop1" in variables else []
            names = values(f"{kind}_names") if f"{kind}_names" in variables else []
            for index, number in enumerate(numbers):
                name = source.label(names[index]) if index < len(names) else ""
                yield index + 1, number, name or str(number)

        if "coord" in variables:
            points = values("coord").T
        else:
            points = np.column_stack(
                [values(f"coord{x}") for x in "xyz" if f"coord{x}" in variables]
            )
        names = sorted((n for n in variables if re.fullmatch(r"connect\d+", n)), key=_index)
        types = [element_type(name).upper() for name in names]
        blocks = [
            _block(kind, values(name) - 1, points) for name, kind in zip(names, types, strict=True)
        ]
        content = Content(points, [(cells, []) for cells in blocks])
        # A shell's first two sides are its faces. Any triangle with three coordinates is one.
        shells = [
            "SHELL" in kind or (kind.startswith("TRI") and points.shape[1] == 3) for kind in types
        ]
        for index, number, name in sets("ss"):
            if f"elem_ss{index}" in variables:
                elements, sides = values(f"elem_ss{index}") - 1, values(f"side_ss{index}")
                content.add_group(name, list(_sides(blocks, shells, elements, sides)), number)
        for index, _, name in sets("ns"):
            if f"node_ns{index}" in variables:
                content.node_sets[name] = values(f"node_ns{index}") - 1
    return content


def _index(name: str) -> int:
    return int(name.removeprefix("connect"))


def _block(element_type: str, cells: Any, points: Any) -> Any:
    if element_type[:3] not in _SHAPES:
        raise InputError(
            f"it has an unsupported element type, {describe(element_type)}. {ONE_KIND}."
        )
    shape = _SHAPES[element_type[:3]]
    if shape == "hexahedron" and cells.shape[1] in (20, 27):
        # meshio writes VTK's order unchanged, with the 13th node on a top edge.
        node, top, upright = (points[cells[:, at]].mean(axis=1) for at in ([12], [4, 5], [0, 4]))
        if np.abs(node - upright).sum() < np.abs(node - top).sum():
            cells = cells[:, _HEXAHEDRON[: cells.shape[1]]]
    return block(shape, cells)


def _sides(blocks: list[Any], shells: list[bool], elements: Any, sides: Any) -> Iterator[Any]:
    """The facets of a side set. Elements are counted through all blocks."""
    first, dimension = 0, max(cells.dim for cells in blocks)
    for cells, is_shell in zip(blocks, shells, strict=True):
        own = sides - 2 * is_shell
        chosen = (elements >= first) & (elements < first + len(cells)) & (own > 0)
        if chosen.any() and cells.dim == dimension and cells.type in _SIDES:
            yield sides_block(cells.data[elements[chosen] - first], own[chosen], _SIDES[cells.type])
        first += len(cells)


@contextmanager
def _variables(path: Path) -> Iterator[tuple[Any, Any]]:
    """A netCDF file's variables, and a function for a block's element type."""
    with path.open("rb") as file:
        signature = file.read(4)
    if signature in (b"CDF\1", b"CDF\2"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=True) as data:
            yield data.variables, lambda name: data.variables[name].elem_type.decode()
    elif signature == b"\x89HDF":
        import h5py

        with h5py.File(path) as data:
            yield data, lambda name: np.asarray(data[name].attrs["elem_type"]).astype(str).item()
    elif signature == b"CDF\5":
        import netCDF4

        with netCDF4.Dataset(path) as data:
            data.set_auto_mask(False)
            yield data.variables, lambda name: data.variables[name].elem_type
    else:
        raise InputError("this is not an Exodus mesh: it is not in a netCDF format")

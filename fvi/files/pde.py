"""The tables that all kinds of PDE file share: mesh, equation, boundary, bounds and cost."""

from collections.abc import Sequence
from typing import Any

from fvi.errors import InputError
from fvi.fem.meshes import Domain
from fvi.files.tables import ArrayFunction, TomlTable, scalar, whole_number
from fvi.validation import describe, flag

_SHAPES = ("interval", "rectangle", "box", "file")

KEYS = {
    "": ("exact",),
    "mesh": (*_SHAPES, "cells", "cell_type", "refine", "merge_nodes"),
    "equation": ("diffusion", "advection", "reaction", "source"),
    "boundary": ("dirichlet",),
    "bounds": ("lower", "upper"),
}
CONTROL_KEYS = KEYS | {"": ("exact", "control_space"), "cost": ("target", "control_quadratic")}


def domain(table: TomlTable) -> Domain:
    """The domain under [mesh]."""
    given = [shape for shape in _SHAPES if f"mesh.{shape}" in table]
    if len(given) != 1:
        raise InputError(
            f"[mesh] needs exactly one of {', '.join(_SHAPES)}, got {' and '.join(given) or 'none'}"
        )
    if given == ["file"]:
        if "mesh.cell_type" in table:
            raise InputError("mesh.cell_type is for built-in meshes; a file brings its own")
        times = _refinements_of_file(table)
        return Domain.read(table.path("mesh.file"), merge_nodes=_merge_nodes(table)).refined(times)
    if "mesh.merge_nodes" in table:
        raise InputError("mesh.merge_nodes is for a mesh file; a built-in mesh has no seams")
    times = table.integer("mesh.refine", 0, at_least=0)
    return _built_in(table, given[0]).refined(times)


def axes(domain: Domain) -> tuple[str, ...]:
    """The names of the coordinates."""
    return ("x", "y", "z")[: domain.mesh.geometry.dim]


def data(table: TomlTable, space: Sequence[str], variables: Sequence[str]) -> dict[str, Any]:
    """The arguments of every kind. Coefficients depend on `space`, the rest on `variables`."""
    return {
        "diffusion": _diffusion(table, space),
        "advection": _advection(table, space),
        "reaction": table.field("equation.reaction", space, 0),
        "source": table.field("equation.source", variables, 0),
        "dirichlet": _dirichlet(table, variables),
        "lower": table.field("bounds.lower", variables, None),
        "upper": table.field("bounds.upper", variables, None),
        "exact": _exact(table, variables),
        "name": table.file.stem,
    }


def control_data(table: TomlTable, variables: Sequence[str]) -> dict[str, Any]:
    """The further arguments of the control kinds."""
    return {
        "target": table.field("cost.target", variables),
        "control_quadratic": table.number("cost.control_quadratic", 0, at_least=0),
        "control_space": table.choice("control_space", ("DG0", "P1"), "DG0"),
    }


def _built_in(table: TomlTable, shape: str) -> Domain:
    cells = table.raw("mesh.cells")
    if isinstance(cells, list):
        cells = [whole_number(count, "mesh.cells") for count in cells]
    else:
        cells = whole_number(cells, "mesh.cells")
    types = {
        "interval": ("interval",),
        "rectangle": ("triangle", "quadrilateral"),
        "box": ("tetrahedron", "hexahedron"),
    }[shape]
    cell_type = table.choice("mesh.cell_type", types, types[0])
    corners = table.matrix(f"mesh.{shape}")
    try:
        if shape != "interval":
            return (Domain.box if shape == "box" else Domain.rectangle)(
                corners, cells, cell_type=cell_type
            )
        if corners.size != 2:
            raise InputError(f"it must be [start, end], got {describe(corners.tolist())}")
        start, end = corners.ravel()
        return Domain.interval(start, end, cells)
    except InputError as error:
        raise InputError(f"mesh.{shape}: {error}") from None


def _merge_nodes(table: TomlTable) -> bool | None:
    if "mesh.merge_nodes" not in table:
        return None
    if table.says("mesh.merge_nodes", "true", "false"):
        return table.says("mesh.merge_nodes", "true")
    return flag("mesh.merge_nodes", table.raw("mesh.merge_nodes"))


def _refinements_of_file(table: TomlTable) -> int:
    """`cells` counts the pieces that each edge is cut into, so that `--cells` works on any mesh."""
    times: int = table.integer("mesh.refine", 0, at_least=0)
    if "mesh.cells" not in table:
        return times
    if "mesh.refine" in table and ("mesh.refine" in table.overridden) >= (
        "mesh.cells" in table.overridden
    ):
        raise InputError("with a mesh file, give mesh.refine or mesh.cells, not both")
    pieces: int = table.integer("mesh.cells")
    if pieces.bit_count() != 1:
        raise InputError(
            "with a mesh file, cells is the number of pieces that each edge is cut into, and "
            f"must be 1, 2, 4, 8, …, got {describe(pieces)}"
        )
    return pieces.bit_length() - 1


def _entries(array: Any) -> Any:
    """An array as nested lists of numbers and functions."""
    return (array.entries if isinstance(array, ArrayFunction) else array).tolist()


def _diffusion(table: TomlTable, space: Sequence[str]) -> Any:
    array = table.matrix("equation.diffusion", space, None, square=True)
    if array is None:
        return 1
    size = len(space)
    if array.shape not in ((), (size, size)):
        raise InputError(
            f"equation.diffusion must be one value or a {size} × {size} matrix, got shape "
            f"{array.shape}"
        )
    return _entries(array)


def _advection(table: TomlTable, space: Sequence[str]) -> Any:
    array = table.vector("equation.advection", space, None)
    if array is None:
        return None
    entries = _entries(array) if array.shape else [_entries(array)]
    if entries == [0]:
        return None
    if len(entries) != len(space):
        raise InputError(
            f"equation.advection needs a value for each of {', '.join(space)}, got {len(entries)}"
        )
    return entries


def _dirichlet(table: TomlTable, variables: Sequence[str]) -> Any:
    value = table.raw("boundary.dirichlet", 0)
    if not isinstance(value, dict):
        return scalar(value, variables, "boundary.dirichlet")
    return {
        name: scalar(item, variables, f"boundary.dirichlet.{name}") for name, item in value.items()
    }


def _exact(table: TomlTable, variables: Sequence[str]) -> Any:
    value = table.field("exact", variables, None)
    return (lambda *coordinates: value + 0 * coordinates[-1]) if isinstance(value, float) else value

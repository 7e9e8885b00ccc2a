"""Reads a mesh file on one rank, and deals it out to all."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from fvi import text
from fvi.errors import InputError
from fvi.fem.meshes import building, content, formats
from fvi.fem.meshes.cells import row_keys
from fvi.linalg import Comm
from fvi.linalg.types import PathLike
from fvi.validation import describe

# A graph partitioner may fail on a mesh with few cells for each rank.
_LEAST_CELLS_TO_PARTITION = 16


def read(
    path: PathLike, comm: Comm, *, merge_nodes: bool
) -> tuple[Any, dict[str, int], dict[str, Any], list[str]]:
    """The DOLFINx mesh, each boundary's tag and facets on this rank, and warnings. Collective."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the mesh file must be given as a path, got {describe(path)}")
    arrays: Any = None
    with comm.together():
        if comm.rank == 0:
            arrays = _read_arrays(Path(path), merge_nodes)
    kind, shape, tags, vertices, messages = comm.broadcast(
        arrays and (arrays.kind, arrays.cells.shape, arrays.tags, arrays.facets, arrays.warnings)
    )
    count, (dimension, _) = shape[0], building.CELL_TYPES[kind.cell_type]
    cells = arrays.cells if arrays else np.empty((0, shape[1]))
    points = arrays.points if arrays else np.empty((0, dimension))
    ranks = np.zeros((len(cells), 1)) if count < _LEAST_CELLS_TO_PARTITION * comm.size else None
    mesh = building.create(comm, kind.cell_type, cells, points, ranks, kind.degree)
    del arrays, cells, points
    facets = _locate(mesh, vertices)
    for name, found in facets.items():
        if not comm.any(len(found)):
            raise InputError(
                f"mesh file {path}: no element of boundary {name!r} is a facet of a cell. Embed "
                "it in the domain, or remove the group."
            )
    return mesh, tags, facets, messages


def _read_arrays(path: Path, merge_nodes: bool) -> content.Arrays:
    try:
        return content.check(formats.read(path), merge_nodes=merge_nodes)
    except InputError as error:
        raise InputError(f"mesh file {path}: {error}") from None
    except ImportError as error:
        package = (error.name or "another package").partition(".")[0]
        raise InputError(
            f"mesh file {path}: reading it needs {package}, which cannot be imported ({error}). "
            f"Install it: pip install {package}"
        ) from None
    except MemoryError:
        raise InputError(
            f"mesh file {path}: it is damaged, or too large for the memory of one rank. Use a "
            "coarser mesh, and refine it."
        ) from None
    except Exception as error:  # A damaged file makes a parser fail in any number of ways.
        cause = f"{type(error).__name__}: {error}".strip(": ")[:120]
        raise InputError(
            f"mesh file {path}: it is damaged, or uses a part of its format that cannot be read "
            f"({text.plain_text(cause)}). Export the mesh again, if possible as Gmsh's .msh."
        ) from error


def _locate(mesh: Any, vertices: dict[str, Any]) -> dict[str, Any]:
    """This rank's facets among those that are given by their nodes' numbers in the file."""
    if not vertices:
        return {}
    nodes = np.asarray(mesh.geometry.input_global_indices)[building.facet_nodes(mesh)]
    found = {}
    for name, rows in vertices.items():
        near = np.flatnonzero(np.isin(nodes, rows).all(axis=1) & (rows.shape[1] == nodes.shape[1]))
        if len(near):
            near = near[np.isin(row_keys(nodes[near]), row_keys(rows))]
        found[name] = near.astype(np.int32)
    return found

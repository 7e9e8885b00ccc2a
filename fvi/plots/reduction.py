"""Reduces each rank's share of a solution to what a figure can show, before anything is sent."""

import math
from typing import Any

import numpy as np

from fvi.linalg import Comm, Vector
from fvi.linalg.jit import lazy_module
from fvi.validation import Array

BINS = 1000
PIXELS = 600

_painting = lazy_module("fvi.plots.painting")


def curves(comm: Comm, abscissae: Array, values: Array) -> tuple[Array, Array]:
    """Enough of all ranks' rows, in order, to draw each column with its peaks. Collective."""
    table = values[:, None] if values.ndim == 1 else values
    kept = np.arange(len(table))
    bins = math.ceil(BINS * len(table) / max(comm.sum(float(len(table))), 1))
    if len(table) > 4 * bins:
        ends = np.linspace(0, len(table), bins + 1).astype(int)
        extremes = [
            start + np.append(table[start:stop].argmin(axis=0), table[start:stop].argmax(axis=0))
            for start, stop in zip(ends[:-1], ends[1:], strict=True)  # noqa: RUF007
        ]
        kept = np.unique(np.concatenate([ends[:-1], ends[1:] - 1, *extremes]))
    rows = np.column_stack([abscissae[kept], table[kept]])
    whole = comm.concatenate(rows).reshape(-1, rows.shape[1])
    return whole[:, 0], whole[:, 1:]


def line(x: Vector) -> tuple[Array, Array]:
    """The graph of a function on a 1D mesh, through both ends of each cell. Collective."""
    nodes, values = _cell_values(x)
    places = x.space.mesh.geometry.x[nodes, 0]
    order = np.lexsort((places.mean(axis=1).repeat(2), places.ravel()))
    abscissae, table = curves(x.space.comm, places.ravel()[order], values.ravel()[order])
    order = np.argsort(abscissae, kind="stable")
    return abscissae[order], table[order, 0]


def image(x: Vector) -> tuple[Array, list[float]]:
    """A function on a 2D mesh as pixels, with NaN outside, and the image's extent. Collective."""
    comm, points = x.space.comm, x.space.mesh.geometry.x[:, :2]
    lower = comm.min(points.min(axis=0, initial=np.inf))
    upper = comm.max(points.max(axis=0, initial=-np.inf))
    counts = np.maximum(PIXELS * (upper - lower) / (upper - lower).max(), PIXELS / 4).astype(int)
    pixels = (points - lower) / (upper - lower) * counts - 0.5
    canvas = np.full(counts[::-1], -np.inf)
    nodes, values = _cell_values(x)
    for first in range(nodes.shape[1] - 2):  # A quadrilateral is two triangles.
        corners = slice(first, first + 3)
        _painting.paint(canvas, pixels, nodes[:, corners].copy(), values[:, corners].copy())
    canvas = comm.max(canvas.ravel()).reshape(canvas.shape)
    return np.where(np.isinf(canvas), np.nan, canvas), [lower[0], upper[0], lower[1], upper[1]]


def _cell_values(x: Vector) -> tuple[Any, Array]:
    """For each of this rank's cells, its geometry nodes and the function's values there."""
    space = x.space
    cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    vertices = space.mesh.ufl_cell().num_vertices
    nodes = space.mesh.geometry.dofmaps[0][:cells, :vertices]
    values = space.function(x).x.array[space.function_space.dofmap.list[:cells]]
    return nodes, np.broadcast_to(values, nodes.shape)

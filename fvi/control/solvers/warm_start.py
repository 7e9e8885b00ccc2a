"""Turns a coarser mesh's solution into an interior point on a finer mesh.

Refining moves a switch by a few coarse cells, so only there must the barrier leave room. Each
complementarity product starts at about what the gradient changes by over such cells. With one
product for all cells, μ would have to cross every scale between the longest and the shortest arc.
"""

from typing import NamedTuple

import numpy as np

from fvi.control.operator import ControlOperator
from fvi.control.solvers.base import anchors_in
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.data import sweeps
from fvi.control.stages.shooting import Anchors, Segments
from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.methods import State
from fvi.problem import VI
from fvi.sets import Box
from fvi.spaces import L2
from fvi.validation import Array

#: With this many times fewer cells, all the coarse solves together cost a step or two of the fine.
_COARSENING = 10

#: Fewer cells than this often miss an arc, and then mislead.
_FEWEST_CELLS = 100

#: product = _ROOM × (the gradient's range over three coarse cells) × (the input's size). Less pins
#: a switch to its coarse place, and more wastes steps on lowering μ.
_ROOM = 0.2

#: product ≥ _FLOOR × max(the largest product, the first gradient's size / coarse cells²). On a
#: singular arc the gradient does not change, and a product of 0 would leave no barrier there.
_FLOOR = 1e-3


class WarmStart(NamedTuple):
    """This rank's entries of a near solution, its gradient and its products; anchors and ν."""

    control: Array
    gradient: Array
    products: Array
    anchors: Anchors
    multiplier: Array | float


def coarser_problem(stages: Condensed) -> VI | None:
    """The problem on a tenth of the cells, unless those are too few for it. Collective."""
    cells = stages.space.cells // _COARSENING
    if cells < _FEWEST_CELLS:
        return None
    space = stages.space.with_cells(cells)
    try:
        coarse = Condensed(stages.system, space, stages.scheme, sizes=stages.sizes)
        if coarse.warning is not None:
            return None
    except InputError:  # The data are sampled at other times, where they may be undefined.
        return None
    F = ControlOperator(coarse)
    return VI(F, Box(F.space))  # The method takes the bounds from the system, and not from the set.


def carry_over(
    F: ControlOperator, solved: State, segments: Segments, sizes: Array, gradient_size: float
) -> WarmStart:
    """The start on finer segments, from the solution for a coarser F. Collective.

    `sizes` are the inputs', and `gradient_size` is that of the cold start on the finer mesh.
    """
    coarse, fine, x = F.stages, segments.stages, solved.x
    space, anchors = coarse.space, anchors_in(solved.memory, coarse, F.control(x))
    assert anchors is not None
    path = coarse.segments_at(anchors.borders).path(F.control(x), anchors)
    gradient = Vector(space, path.switching)
    sweeps.add_products(coarse.system.R, F.control(x), gradient.values)
    # One more cell to interpolate from, and one for that cell's own neighbour.
    first, u = space.rows_over(Vector(space, F.control(x)), fine.space, halo=2)
    _, slopes = space.rows_over(gradient, fine.space, halo=2)
    padded = np.concatenate([slopes[:1], slopes, slopes[-1:]])
    changes = np.ptp([padded[:-2], padded[1:-1], padded[2:]], axis=0)
    products = _ROOM * changes * sizes
    largest = fine.comm.max(float(products.max(initial=0)))
    np.maximum(products, _FLOOR * max(largest, gradient_size / space.cells**2), out=products)

    nodes = space.nodes_at(np.arange(first, first + len(u) + 1))
    known, wanted = 0.5 * (nodes[:-1] + nodes[1:]), fine.space.coordinates

    def spread(rows: Array) -> Array:
        values = np.empty((fine.cells, fine.system.inputs))
        for j, column in enumerate(rows.T if fine.cells else ()):
            values[:, j] = np.interp(wanted, known, column)
        return values.ravel()

    times = fine.space.nodes_at(segments.borders)
    anchors = segments.anchors_at(*(_at(times, space, rows) for rows in path[:2]))
    products = np.exp(spread(np.log(products)))
    return WarmStart(spread(u), spread(slopes), products, anchors, F.multiplier(x))


def _at(times: Array, space: L2, rows: Array) -> Array:
    """The values at these times, from each rank's rows at its nodes. Collective."""
    nodes, values = space.local_nodes, np.zeros((times.size, rows.shape[1]))
    if space.local_size:
        own = ((times > nodes[0]) | (nodes[0] == space.start)) & (times <= nodes[-1])
        values[own] = np.transpose([np.interp(times[own], nodes, column) for column in rows.T])
    return space.comm.sum(values)

"""Interpolation between meshes, which need be neither nested nor split alike over ranks."""

from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.spaces import curved
from fvi.fem.spaces.dofs import global_dofs, loops, vertex_nodes
from fvi.linalg import Comm
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.routing import Indices
from fvi.spaces.nearest import boxes_near, inside_boxes, is_inside
from fvi.validation import Array

#: A smaller weight is rounding noise at a point on a cell's boundary, and would widen stencils.
_NEGLIGIBLE = 1e-9


class Locator:
    """Finds the cells of a space's mesh that hold points.

    DOLFINx's own search would take longer than the solves that the transfers are for.

    Attributes:
        box: The lower and upper corner of a box that holds this rank's cells, rounding included.
    """

    def __init__(self, space: Any) -> None:
        mesh = space.mesh
        self._dofs, self._numbers = space.dofmap.list, global_dofs(space.dofmap.index_map)
        self._nodes = np.ascontiguousarray(mesh.geometry.x)
        cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
        vertices = vertex_nodes(mesh).shape[1]
        self._shape = (vertices == mesh.topology.dim + 1, vertices, curved.monomial_basis(mesh))
        lower = self._nodes.min(axis=0, initial=np.inf)
        upper = self._nodes.max(axis=0, initial=-np.inf)
        width = float(np.max(upper - lower))
        self._order = np.argsort(loops.morton_codes(self._nodes, cells, lower, width))
        self._cells = cells[self._order]
        leaves = 1 << (len(cells) // loops.LEAF).bit_length()
        self._boxes = loops.bounding_boxes(*curved.enclosures(mesh, self._cells), leaves)
        #: At least the width of any cell.
        self.coarseness = float(
            np.max(self._boxes[leaves:, 3:] - self._boxes[leaves:, :3], initial=0)
        )
        self._near = 1e-14 * float(np.abs(self._nodes).max(initial=0))
        self.box = np.array([lower - 2 * self._near, upper + 2 * self._near])

    def stencils(self, points: Array, reach: float) -> tuple[Any, Array, Array]:
        """For each point, the global unknowns of the nearest cell, their weights, its distance.

        The distance is infinite where this rank has no cell within `reach`.
        """
        tree = (self._nodes, self._cells, self._boxes, *self._shape)
        found, weights, distances = loops.locate(*tree, points, 2 * self._near, self._near)
        if reach and (outside := np.flatnonzero(found < 0)).size:
            nearest = loops.locate(*tree, points[outside], reach, self._near)
            found[outside], weights[outside], distances[outside] = nearest
        if self._dofs.shape[1] == 1:
            weights = np.ones((len(points), 1))
        if not len(self._order):
            return np.zeros(weights.shape, dtype=np.int64), weights, distances
        return self._numbers[self._dofs[self._order[found]]], weights, distances


def interpolation(comm: Comm, space: Any, points: Array) -> SparseMatrix:
    """The matrix that evaluates a DG0 or P1 function at each rank's points. Collective.

    A point just outside the mesh, as on a curved boundary, takes a nearby value.
    """
    padded = np.zeros((len(points), 3))
    padded[:, : space.mesh.geometry.dim] = points.reshape(len(points), space.mesh.geometry.dim)
    search = _StencilSearch(comm, Locator(space), padded)
    if comm.any(search.missing().size):
        search.ask_holders()
        search.ask_neighbours()
        with comm.together():
            if (missing := search.missing()).size:
                point = padded[missing[0], : space.mesh.geometry.dim].tolist()
                raise InputError(
                    f"cannot interpolate: the point {point} lies far outside the other mesh. Both "
                    "meshes must cover the same domain."
                )
    columns, weights = search.columns, search.weights
    kept = weights > _NEGLIGIBLE
    starts = np.zeros(len(points) + 1, dtype=np.int64)
    starts[1:] = np.cumsum(kept.ravel())[kept.shape[1] - 1 :: kept.shape[1]]
    owned = space.dofmap.index_map.size_local
    return SparseMatrix.from_rows(comm, starts, columns[kept], weights[kept], owned)


class _StencilSearch:
    """The best stencil so far for each of this rank's points, at first from its own cells.

    Making one, and asking, is collective.
    """

    def __init__(self, comm: Comm, locator: Locator, points: Array) -> None:
        self._comm, self._locator, self._points = comm, locator, points
        self._boxes = np.array(comm.allgather(locator.box))
        self.columns, self.weights, self._distances = locator.stencils(points, reach=0.0)

    def missing(self) -> Indices:
        """The points that have none."""
        return np.flatnonzero(np.isinf(self._distances))

    def ask_holders(self) -> None:
        """Find the points that lie in other ranks' cells.

        On a graded mesh one rank's box may enclose all the others, and it must not be asked about
        every point. So a point tries the smallest box first, and twice as many in each round.
        """
        comm, boxes, pending = self._comm, self._boxes, self.missing()
        ranks = np.setdiff1d(boxes_near(self._points[pending], boxes), comm.rank)
        ranks = ranks[np.argsort((boxes[ranks, 1] - boxes[ranks, 0]).sum(axis=1), kind="stable")]
        tried, quota = np.zeros(len(self._points), dtype=np.int32), 1
        while comm.any(pending.size):
            asked, rows, left = [pending[:0]] * comm.size, pending, np.full(pending.size, quota)
            for place, rank in enumerate(ranks):
                is_next = (tried[rows] <= place) & is_inside(self._points[rows], boxes[rank])
                asked[rank], left = rows[is_next], left - is_next
                tried[asked[rank]] = place + 1
                rows, left = rows[left > 0], left[left > 0]
            self._ask(asked, reach=0.0)
            tried[rows] = len(ranks)  # These have run out of boxes.
            pending = pending[np.isinf(self._distances[pending]) & (tried[pending] < len(ranks))]
            quota *= 2

    def ask_neighbours(self) -> None:
        """Give the points that lie in no cell the nearest one, if it is within a cell's width."""
        missing, reach = self.missing(), self._comm.max(self._locator.coarseness)
        if self._comm.any(missing.size):
            near = inside_boxes(self._points[missing], self._boxes + np.array([[-reach], [reach]]))
            self._ask([missing[rows] for rows in near], reach)

    def _ask(self, asked: list[Indices], reach: float) -> None:
        questions = self._comm.exchange([self._points[rows] for rows in asked])
        answers = self._comm.exchange(
            [self._locator.stencils(part, reach) if len(part) else None for part in questions]
        )
        for rows, answer in zip(asked, answers, strict=True):
            if answer is not None:
                better = answer[2] < self._distances[rows]
                for own, new in zip(
                    (self.columns, self.weights, self._distances), answer, strict=True
                ):
                    own[rows[better]] = new[better]

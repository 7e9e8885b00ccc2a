"""Piecewise constant functions on an interval."""

from bisect import bisect_left, bisect_right
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fvi.errors import InputError
from fvi.linalg import Comm, Vector
from fvi.linalg.comm import CommLike
from fvi.linalg.routing import stretch
from fvi.linalg.types import VectorLike
from fvi.linalg.vector import is_operator
from fvi.spaces.averages import cell_means
from fvi.spaces.base import Space, require_room
from fvi.spaces.sampling import sample
from fvi.validation import Array, finite_array, integer, number

#: Two meshes' nodes are compared so many at a time, which bounds the memory.
_COMPARED = 2**13


class L2(Space):
    """Piecewise constants on an interval, with the exact L² inner product.

    Each rank holds a stretch of consecutive cells. Functions are sampled at cell midpoints.

    Args:
        start: The left end.
        end: The right end.
        cells: The number of cells.
        components: The number of values in each cell.
        grading: Puts node i at the fraction (i/cells)^grading of the interval.
        comm: The ranks to split the cells over; all by default.

    Attributes:
        local_cells: The numbers of this rank's cells.
    """

    def __init__(
        self,
        start: float,
        end: float,
        cells: int,
        *,
        components: int = 1,
        grading: float = 1,
        comm: CommLike | None = None,
    ) -> None:
        self.start = number("start", start)
        self.end = number("end", end, above=self.start)
        self.grading = number("grading", grading, above=0)
        self._given_nodes: Array | None = None
        self._lay_out(integer("cells", cells, at_least=1), components, comm)

    @classmethod
    def from_nodes(
        cls, nodes: ArrayLike, *, components: int = 1, comm: CommLike | None = None
    ) -> "L2":
        """The space on the mesh with these increasing nodes, given whole on each rank."""
        nodes = finite_array("nodes", nodes, shape=(None,))
        if nodes.size < 2 or (np.diff(nodes) <= 0).any():
            raise InputError("nodes must be two or more numbers in strictly increasing order")
        space = cls.__new__(cls)
        space.start, space.end, space.grading = float(nodes[0]), float(nodes[-1]), 1.0
        space._given_nodes = nodes
        space._lay_out(nodes.size - 1, components, comm)
        return space

    def _lay_out(self, cells: int, components: int, comm: CommLike | None) -> None:
        components = integer("components", components, at_least=1)
        group = Comm.of(comm)
        require_room(group, cells * components)
        self.cells = cells
        self.local_cells = group.share(cells)
        super().__init__(group, cells, len(self.local_cells), components)
        if self._given_nodes is None and self.grading == 1:
            self.weights = (self.end - self.start) / cells
            return
        widths = np.diff(self.local_nodes)
        if group.any((widths <= 0).any()):
            raise InputError(
                f"grading {self.grading:g} on {cells} cells makes cells too narrow for floating "
                "point. Use a grading nearer 1, or fewer cells."
            )
        self.weights = np.repeat(widths, components)

    @property
    def nodes(self) -> Array:
        """All `cells + 1` nodes."""
        return self.nodes_at(np.arange(self.cells + 1))

    @property
    def local_nodes(self) -> Array:
        """The nodes of this rank's cells, with both ends."""
        return self.nodes_at(np.arange(self.local_cells.start, self.local_cells.stop + 1))

    @property
    def widths(self) -> Array:
        """The widths of this rank's cells, as a view that cannot be written."""
        return np.broadcast_to(self.weights, self.local_size)[:: self.components]

    @property
    def coordinates(self) -> Array:
        """The midpoints of this rank's cells."""
        nodes = self.local_nodes
        return 0.5 * (nodes[:-1] + nodes[1:])

    def average(self, value: VectorLike, *, name: str = "the value") -> Vector:
        """As `vector`, but a function gives its mean over each cell, not its middle value.

        The quadrature is adaptive, so the function may be singular at a node. Collective.
        """
        if not callable(value) or is_operator(value):
            return self.vector(value, name=name)
        function, x = value, self.zeros()
        with self.comm.together():
            if self.local_size:
                nodes, components = self.local_nodes, self.components
                means = cell_means(lambda t: sample(function, t, components, name), nodes, name)
                x.values[:] = means.ravel()
        return self.vector(x, name=name)

    def refined(self) -> "L2":
        """The space with twice the cells, whose nodes include these."""
        return self.with_cells(2 * self.cells)

    def coarser(self) -> "L2 | None":
        """The space with half the cells, or `None` if there is only one."""
        if self.cells == 1:
            return None
        if self._given_nodes is None:
            return self.with_cells((self.cells + 1) // 2)
        nodes = np.append(self._given_nodes[:-1:2], self.end)
        return L2.from_nodes(nodes, components=self.components, comm=self.comm)

    def interpolate(self, x: Vector) -> Vector:
        """The cell averages of a function from another mesh: its L² projection. Collective."""
        source = x.space
        if not (
            isinstance(source, L2)
            and source.components == self.components
            and np.allclose((source.start, source.end), (self.start, self.end), rtol=1e-12, atol=0)
        ):
            raise InputError(
                f"cannot interpolate from {source!r} to {self!r}: both need the same interval "
                "and components"
            )
        first, values = source.rows_over(x, self)
        out = self.zeros()
        if self.local_size:
            nodes = self.local_nodes
            breaks = source.nodes_at(np.arange(first + 1, first + len(values)))
            cuts = np.union1d(nodes, breaks)
            pieces = np.diff(cuts)[:, None] * values[np.searchsorted(breaks, cuts[:-1], "right")]
            integrals = np.add.reduceat(pieces, np.searchsorted(cuts, nodes[:-1]))
            out.values[:] = (integrals / np.diff(nodes)[:, None]).ravel()
        return out

    def rows_over(self, x: Vector, target: "L2", halo: int = 0) -> tuple[int, Array]:
        """The values of x on the cells that overlap this rank's part of `target`. Collective.

        Returns the number of the first such cell, and an array with a row for each. `halo` adds so
        many cells on each side, where there are any.
        """
        wanted = range(0)
        if target.local_size:
            ends = np.array([target.local_cells.start, target.local_cells.stop])
            met = self._cells_between(*target.nodes_at(ends))
            wanted = range(max(met.start - halo, 0), min(met.stop + halo, self.cells))
        rows = x.values.reshape(-1, self.components)
        return wanted.start, stretch(self.comm, rows, self.local_cells.start, wanted)

    def _cells_between(self, left: float, right: float) -> range:
        def node(index: int) -> float:
            return float(self.nodes_at(np.array([index]))[0])

        inner = range(1, self.cells)
        return range(bisect_right(inner, left, key=node), bisect_left(inner, right, key=node) + 1)

    def with_cells(self, cells: int) -> "L2":
        """The space with so many cells, and the same interval, spacing, components and ranks."""
        if self._given_nodes is not None:
            nodes = self.nodes_at(np.linspace(0, self.cells, cells + 1))
            return L2.from_nodes(nodes, components=self.components, comm=self.comm)
        return L2(
            self.start,
            self.end,
            cells,
            components=self.components,
            grading=self.grading,
            comm=self.comm,
        )

    def nodes_at(self, indices: NDArray[np.integer[Any] | np.float64]) -> Array:
        """The nodes with these numbers, from 0 to `cells`, whichever rank holds them.

        A number with a fraction gives the node that a finer mesh of this spacing has there.
        """
        if (nodes := self._given_nodes) is not None:
            left = indices.astype(np.intp)
            widths = nodes[np.minimum(left + 1, self.cells)] - nodes[left]
            return np.array(nodes[left] + (indices - left) * widths)
        fractions = (indices / self.cells) ** self.grading
        return np.where(fractions == 1, self.end, self.start + (self.end - self.start) * fractions)

    def stored_form(self) -> dict[str, Any]:
        mesh = {"nodes": self._given_nodes, "start": self.start, "end": self.end}
        sizes = {"cells": self.cells, "grading": self.grading, "components": self.components}
        return {"kind": "interval"} | mesh | sizes

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, L2) or other.shape != self.shape:
            return False
        if self._given_nodes is None and other._given_nodes is None:
            same = (self.start, self.end, self.grading) == (other.start, other.end, other.grading)
        else:
            same = other is self or self._has_nodes_of(other)
        return same and self.comm.matches(other.comm)

    def _has_nodes_of(self, other: "L2") -> bool:
        count = self.cells + 1
        blocks = (np.arange(i, min(i + _COMPARED, count)) for i in range(0, count, _COMPARED))
        return all(np.array_equal(self.nodes_at(b), other.nodes_at(b)) for b in blocks)

    def __hash__(self) -> int:
        return hash((self.shape, self.start, self.end))

    def __repr__(self) -> str:
        extras = f", components={self.components}" * (self.components > 1)
        extras += f", grading={self.grading:g}" * (self.grading != 1)
        extras += ", given nodes" * (self._given_nodes is not None)
        return f"L2({self.start:g}, {self.end:g}, cells={self.cells}{extras})"


def stretched(space: L2, end: float) -> L2:
    """The space with the same spacing on (0, end). Collective."""
    if space._given_nodes is None:
        options: dict[str, Any] = {"components": space.components, "comm": space.comm}
        return L2(0, end, space.cells, grading=space.grading, **options)
    nodes = (space._given_nodes - space.start) / (space.end - space.start) * end
    return L2.from_nodes(nodes, components=space.components, comm=space.comm)

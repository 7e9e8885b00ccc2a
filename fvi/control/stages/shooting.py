"""Multiple shooting: states and costates that are unknowns in their own right.

The cells are cut into short segments. The state at the start of each and the costate at its end
are its anchors, from which one sweep gives all other nodes. So the state and costate equations hold
inside a segment, and their residuals are the gaps between segments. No rounding error travels
further than one segment, however long the horizon or unstable the plant.

H. G. Bock and K. J. Plitt, A multiple shooting algorithm for direct solution of optimal control
problems, IFAC Proceedings Volumes 17 (1984), 1603–1608.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fvi.control.stages.data import Stages, sweeps
from fvi.validation import Array


class Anchors(NamedTuple):
    """A row for each segment, the same on all ranks. Its arrays are never changed.

    Attributes:
        borders: The numbers of the nodes between the segments, with both ends.
        states: The state at each start.
        costates: The costate at each end, without that node's term hQx.
    """

    borders: NDArray[np.int64]
    states: Array
    costates: Array


class Gaps(NamedTuple):
    """The residuals of the state and costate equations, at the end of each segment.

    Attributes:
        states: The swept state less the next anchor; for the last segment, less `final` if that is
            given, and otherwise 0.
        costates: The next segment's swept costate, or the final condition's, less the anchor.
    """

    states: Array
    costates: Array


@dataclass(frozen=True, eq=False)
class Shot:
    """What the sweeps from some anchors give, the same on all ranks.

    Attributes:
        end: The final state.
        prices: About the largest size of each costate along the way.
    """

    anchors: Anchors
    gaps: Gaps
    end: Array
    prices: Array

    def state_gap(self, sizes: Array) -> float:
        """The sum of the states' gaps, relative to these sizes or to the largest value so far."""
        reached = np.maximum.accumulate(np.abs(self.anchors.states))
        return _relative(self.gaps.states[:-1], sizes + reached[1:])

    def costate_gap(self, sizes: Array, noise: Array) -> float:
        """The same for the costates, backward in time, less what `noise` explains of each gap."""
        reached = np.maximum.accumulate(np.abs(self.anchors.costates[::-1]))[::-1]
        return _relative(np.maximum(np.abs(self.gaps.costates) - noise, 0), sizes + reached)

    @property
    def worth(self) -> float:
        """The costates' extents times the states', which is about the cost that they carry."""
        return float(self.prices @ self.extents)

    @property
    def extents(self) -> Array:
        """About the largest size of each state along the way."""
        sizes: Array = np.maximum(np.abs(self.anchors.states).max(axis=0), np.abs(self.end))
        return sizes


class Path(NamedTuple):
    """The states and costates at this rank's nodes, and the gradient less Ru on its cells.

    The first costate leaves out its node's term hQx, which belongs to the cell before.
    """

    states: Array
    costates: Array
    switching: Array


class Segments:
    """A partition of the cells, in which no segment lies on two ranks. Methods are collective.

    Attributes:
        borders: The numbers of the nodes between the segments, with both ends.
        rank_borders: Those at which a rank's cells end.
        own: This rank's segments.
        local: Their borders, counted from this rank's first cell.
    """

    def __init__(self, stages: Stages, cuts: NDArray[np.int64]) -> None:
        self.stages, space, comm = stages, stages.space, stages.comm
        self.rank_borders = [comm.share(space.cells, rank).stop for rank in range(comm.size)]
        self.borders = cuts if comm.size == 1 else np.union1d(cuts, self.rank_borders)
        ends = space.local_cells.start, space.local_cells.stop
        first, stop = np.searchsorted(self.borders, ends).tolist()
        self.own, self.local = slice(first, stop), self.borders[first : stop + 1] - ends[0]

    def collect(self, own: Array) -> Array:
        """The rows of all segments, from this rank's."""
        if self.stages.comm.size == 1:
            return own
        table = np.zeros((len(self.borders) - 1, *own.shape[1:]))
        table[self.own] = own
        return self.stages.comm.sum(table)

    def shoot(self, u: Array, anchors: Anchors, multiplier: Array | float, out: Array) -> Shot:
        """Write the Lagrangian's gradient by u to `out`, and find the gaps."""
        system = self.stages.system
        reached = self.collect(self._sweep(u, anchors, out))
        if system.R.any():
            sweeps.add_products(system.R, u, out)
        ends, starts = reached[:, 0], reached[:, 1]
        end = ends[-1].copy()
        gaps = Gaps(ends.copy(), -anchors.costates)
        gaps.states[:-1] -= anchors.states[1:]
        gaps.states[-1] -= end if system.final is None else system.final
        gaps.costates[:-1] += starts[1:]
        gaps.costates[-1] += (last := system.terminal.gradient(end) + multiplier)
        return Shot(anchors, gaps, end, np.maximum(np.abs(starts).max(axis=0), np.abs(last)))

    def path(self, u: Array, anchors: Anchors) -> Path:
        """All of this rank's rows."""
        X, P = (np.zeros((self.stages.cells + 1, self.stages.system.states)) for _ in range(2))
        reached = self._sweep(u, anchors, switching := np.empty_like(u), X, P[1:])
        P[0] = reached[0, 1] if len(reached) else 0.0
        return Path(X, P, switching)

    def running_cost(self, u: Array, anchors: Anchors) -> tuple[float, Array]:
        """The discrete cost without its terminal part, and the final state."""
        stages, ends = self.stages, anchors.states[self.own].copy()
        data = *stages.dynamics, stages.drift, stages.Q, stages.W
        cost = sweeps.segment_costs(*data, u, self.local, ends)
        cost += sweeps.quadratic_sum(stages.h, stages.system.R, stages.rows(u))
        return 0.5 * stages.comm.sum(float(cost)), self.collect(ends)[-1]

    def anchors_on(self, path: Path) -> Anchors:
        """The anchors that lie on a path of this mesh."""
        X, P = path.states[self.local], path.costates[self.local[1:]]
        rows = self.collect(np.stack([X[:-1], X[1:], P], axis=1))
        return Anchors(self.borders, rows[:, 0].copy(), self._bare(rows[:, 1], rows[:, 2]))

    def anchors_at(self, states: Array, costates: Array) -> Anchors:
        """The anchors for a path with these states and costates at the borders."""
        return Anchors(self.borders, states[:-1], self._bare(states[1:], costates[1:]))

    def adopt(self, u: Array, anchors: Anchors) -> Anchors:
        """The same path, from anchors whose borders are among these."""
        if len(anchors.borders) == len(self.borders):
            return anchors
        states, costates = np.zeros((2, len(self.borders) - 1, self.stages.system.states))
        given, spare = np.searchsorted(self.borders, anchors.borders), np.empty_like(u)
        states[given[:-1]], costates[given[1:] - 1] = anchors.states, anchors.costates
        new = np.setdiff1d(np.arange(len(self.borders)), given)
        # Each round carries the states, and later the costates, across one more new border.
        for _ in range(2 * (np.diff(given).max() - 1)):
            reached = self.collect(self._sweep(u, Anchors(self.borders, states, costates), spare))
            states[new], costates[new - 1] = reached[new - 1, 0], reached[new, 1]
        return Anchors(self.borders, states, costates)

    def _bare(self, states: Array, costates: Array) -> Array:
        """The costates at the segments' ends, less the term hQx."""
        space, ends = self.stages.space, self.borders[1:]
        widths = space.nodes_at(ends) - space.nodes_at(ends - 1)
        bare: Array = costates - widths[:, None] * (states @ self.stages.Q)
        return bare

    def _sweep(
        self, u: Array, anchors: Anchors, out: Array, X: Array | None = None, P: Array | None = None
    ) -> Array:
        """The state at the end and the costate at the start of each of this rank's segments."""
        stages, nothing = self.stages, anchors.states[:0]
        reached = np.empty((len(self.local) - 1, 2, stages.system.states))
        reached[:, 0], reached[:, 1] = anchors.states[self.own], anchors.costates[self.own]
        rows = (nothing if kept is None else kept for kept in (X, P))
        data = *stages.dynamics, stages.drift, stages.Q, stages.W
        sweeps.shoot(*data, u, self.local, reached, out, *rows)
        return reached


def _relative(gaps: Array, sizes: Array) -> float:
    shares = np.abs(gaps) / np.where(sizes > 0, sizes, np.abs(gaps) + (gaps == 0))
    return float(shares.sum(axis=0).max())

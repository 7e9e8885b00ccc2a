"""Newton's system in the states, costates and inputs, solved in O(cells)."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fvi.control.model.terminal_cost import scaled_eigenpairs
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.pivoted_joining import PivotedJoin
from fvi.control.stages.shooting import Gaps, Segments
from fvi.linalg.jit import lazy_module
from fvi.validation import Array

_sweeps = lazy_module("fvi.control.stages.riccati_sweeps")
_joining = lazy_module("fvi.control.stages.joining")

#: A direction of the final state cannot be moved if its eigenvalue of the scaled Gramian is below
#: this times the number of states, which is that matrix's rounding error.
_IMMOVABLE = 2e-15

#: The multiplier's system keeps every singular value above this share of the largest. Near a
#: bang-bang control few inputs are free to move, so its condition number approaches 1/ε.
_RANK = 1e-16

#: The recursion takes this for an infinite diagonal entry, which would give NaN in its gains.
RIGID = 1e100

#: For the feedback gains, a fixed final state counts as a terminal cost so steep that about one
#: over this of a disturbance remains. The exact gains of the last cells would be infinite.
_STEEP = 1e8

#: Gives a further pull on the final state: from the Hessian that stands for the terminal cost, the
#: final state's response to a pull, and its change without one.
Pull: TypeAlias = Callable[[Array, Array, Array], Array]


class Changes(NamedTuple):
    """What a Newton step changes beside the control.

    Attributes:
        states: The state anchors' changes.
        costates: The costate anchors'.
        end: The final state's.
        multiplier: That of the multiplier of `final`.
    """

    states: Array
    costates: Array
    end: Array
    multiplier: Array


class Riccati:
    """Solves the linear-quadratic problem for the changes, with a diagonal D added to R.

    Each rank condenses its segments by a Riccati recursion, at the same time as the others. One
    small recursion joins the segments. Every method is collective.

    Attributes:
        constraints: With a fixed final state, a row for each direction in which the inputs can
            move it, in units of how far they can.
        is_pivoted: Whether `PivotedJoin` joins the segments, which is slower and safer.
    """

    def __init__(self, stages: Condensed, segments: Segments) -> None:
        n, m = stages.system.states, stages.system.inputs
        count = len(segments.borders) - 1
        with stages.comm.together():
            joined = 8 * n * n * count // max(stages.cells, 1)
            stages.require_memory(3 * n * m + m * m + n + 8 * m + joined)
        self._stages, self._segments, self.is_pivoted = stages, segments, False
        self._carried = ~np.isin(segments.borders[1:], segments.rank_borders)
        self._ranges = stages.tamed.state_ranges
        self.constraints: Array | None = None
        if stages.system.final is not None:
            scales, values, vectors = scaled_eigenpairs(stages.tamed.gramian * stages.space.end)
            kept = values > _IMMOVABLE * n
            self.constraints = (vectors[:, kept] / np.sqrt(values[kept])).T / scales
        self._gains = np.empty((stages.cells, 2 * n * m + m * m))
        self._links, self._pivots = np.empty((count, 2, n, n)), np.empty((count, n), np.int64)

    def factor(self, diagonal: Array, terminal_hessian: Array, pull: Pull | None = None) -> None:
        """Prepare for `solve`. `pull` makes up for a terminal cost that is not quadratic."""
        self._pull, n = pull, len(terminal_hessian)
        self._link(diagonal, terminal_hessian, float(bool(pull) or self.constraints is not None))
        rows = np.eye(n if pull else 0, n) if self.constraints is None else self.constraints
        moves = [self._respond(row)[1] for row in rows]
        self._response = -rows @ np.reshape(moves, rows.shape).T

    def solve(self, u: Array, gaps: Gaps) -> Changes:
        """Overwrite the right-hand side `u` with the control's change, which closes the gaps."""
        segments, n = self._segments, self._stages.system.states
        model = *self._stages.dynamics, segments.local, self._gains, u
        _sweeps.eliminate(*model, own := np.empty((len(segments.local) - 1, 2, n)))
        between, multiplier, pull = np.stack(gaps, axis=1), np.zeros(n), None
        miss, between[-1, 0] = -gaps.states[-1], 0.0
        ends, move = self._join(segments.collect(own), between, -self._last @ miss)
        if (rows := self.constraints) is not None:
            pull = np.linalg.lstsq(self._response, rows @ (move - miss), rcond=_RANK)[0] @ rows
        elif self._pull is not None:
            pull = self._pull(self._last, 0.5 * (self._response + self._response.T), move)
        if pull is not None:
            more_ends, more = self._respond(pull)
            ends, move = ends + more_ends, move + more
            if rows is not None:
                multiplier = pull + self._last @ (move - miss) - self._hessian @ move
        _sweeps.substitute(*model, ends[segments.own])
        return Changes(ends[:, 0], ends[:, 2], move, multiplier)

    def feedback(self, diagonal: Array, terminal_hessian: Array) -> Array:
        """K for each of this rank's cells: a change Δx there makes Δu = −KΔx optimal."""
        n, m = self._stages.system.states, self._stages.system.inputs
        self._link(diagonal, terminal_hessian, _STEEP * (self.constraints is not None))
        self._condense(diagonal, self._links[self._segments.own.stop - 1, 0])
        return self._gains[:, : m * n].reshape(-1, m, n).copy()

    def _condense(self, diagonal: Array, last: Array) -> Array:
        """P, Φ and C for this rank's segments, if a cost with the Hessian `last` follows."""
        stages, local = self._stages, self._segments.local
        maps = np.empty((len(local) - 1, 3, *stages.Q.shape))
        costs = stages.Q, stages.W, stages.system.R, diagonal, last
        _sweeps.factor(*stages.dynamics, local, *costs, self._gains, maps)
        return maps

    def _link(self, diagonal: Array, terminal_hessian: Array, steepness: float) -> None:
        self._maps = self._segments.collect(self._condense(diagonal, np.zeros_like(self._stages.Q)))
        self._hessian = terminal_hessian
        # Under `final` the terminal cost only shifts the multiplier, and would spoil the condition.
        self._last = terminal_hessian * (self.constraints is None)
        if steepness:
            self._last += np.diag(steepness * self._gentle_penalty())
        data = self._maps, self._carried, self._last, self._ranges, self._links, self._pivots
        if self.is_pivoted:
            self._pivoted = PivotedJoin(*data[:4])
        else:
            _joining.link(self._stages.sizes[0], *data)

    def _gentle_penalty(self) -> Array:
        """A diagonal weight on the final state, about as costly as moving it.

        A pull makes up for it, as in an augmented Lagrangian. But it closes the loop, whose
        response to that pull would otherwise have the open loop's growth squared.
        """
        squares = np.where(self._ranges > 0, self._ranges, np.inf) ** 2
        compliance = (np.diagonal(self._maps[:, 2], 0, 1, 2).sum(axis=0) / squares).max()
        if not compliance > 0:
            return np.zeros_like(squares)
        penalty: Array = 1 / (compliance * squares)
        return penalty

    def _respond(self, pull: Array) -> tuple[Array, Array]:
        nothing = np.zeros((len(self._maps), 2, pull.size))
        return self._join(nothing, nothing, pull.copy())

    def _join(self, sources: Array, gaps: Array, pull: Array) -> tuple[Array, Array]:
        if self.is_pivoted:
            return self._pivoted.join(sources, gaps, pull)
        data = self._maps, self._carried, self._links, self._pivots
        ends, move = _joining.join(*data, sources, gaps, pull)
        return ends, move

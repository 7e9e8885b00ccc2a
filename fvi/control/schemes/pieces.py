"""Cuts cells into pieces on which varying data are polynomials to rounding, and joins the flows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from fvi.control.model.coefficients import Coefficient
from fvi.control.model.system import ControlSystem
from fvi.control.schemes.exponentials import BATCH_ENTRIES, rate_of
from fvi.errors import InputError
from fvi.validation import Array

#: The samples that stand for the data on a piece. More would allow longer pieces, but the work of
#: collocation grows with their cube.
STAGES = 8

#: The error allowed in the data's polynomial, relative to each entry's largest size.
_TOLERANCE = 2e-13

#: Times closer than this share of their size are not told apart. Samples keep as far from a piece's
#: ends, so it does not matter to which side a jump at a node belongs.
_BLUR = 4 * float(np.finfo(float).eps)

#: The test of a polynomial magnifies the samples' errors by up to about this factor.
_MAGNIFICATION = 16

#: A piece counts as an instant once its test would forgive a relative error of this size.
_LEAST_JUMP = 1e-3

#: The data's sizes are taken at the cells' starts, and at so many other times.
_SURVEY = 256

#: Data count as unbounded if, after so many halvings of a cell, their size grows by this factor.
_SETTLED_AFTER, _UNBOUNDED = 20, 16

#: The steps that each cell may take on average, and the work allowed beyond them: about a minute.
_STEPS_PER_CELL, _SPARE_WORK = 100, 2e9

#: A cut costs about this share of a step, and so many take some hundred megabytes.
_CUT_SHARE, _MOST_CUTS = 0.5, 4_000_000

#: A step of n states costs about (n + this)³ units of work, and a round of steps at least the
#: second number, which is NumPy's overhead.
_STEP_OVERHEAD, _ROUND_WORK = 6, 2e4


def _radau_points() -> Array:
    roots = legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real
    return np.array([0, *(0.5 * (roots[:-1] + 1)), 1])


#: 0, and Radau's points in (0, 1].
POINTS = _radau_points()

#: The weights of barycentric interpolation in them. They also give the highest divided difference.
BARYCENTRIC = 1 / (POINTS[:, None] - POINTS + np.eye(STAGES + 1)).prod(axis=1)


class Pieces(NamedTuple):
    """Intervals in order of time, with the number of the cell that holds each."""

    cells: NDArray[np.int64]
    starts: Array
    widths: Array

    def pick(self, which: slice | NDArray[np.bool_] | NDArray[np.int64]) -> "Pieces":
        """Some of them."""
        return Pieces(self.cells[which], self.starts[which], self.widths[which])


class Flows(NamedTuple):
    """What some intervals do to z = (x, u, 1).

    Attributes:
        changes: For each, the matrix that takes z at its start to the change of x.
        costs: For each, the matrix of ∫xᵀQx as a form in that z, unless Q is 0.
    """

    changes: Array
    costs: Array | None


class WorkLimitError(InputError):
    """An integration has used up its `Budget`."""


class Budget:
    """The work that an integration may still do: that of so many steps, and `spare` units."""

    def __init__(self, states: int, steps: float, spare: float) -> None:
        self._step = (states + _STEP_OVERHEAD) ** 3
        self._left = spare + steps * self._step

    @classmethod
    def for_cells(cls, states: int, cells: int) -> "Budget":
        """The budget of the exact scheme."""
        return cls(states, _STEPS_PER_CELL * cells, _SPARE_WORK)

    def spend(self, steps: float, time: float) -> None:
        """Count a round of steps near this time. Raises an error if they are too many."""
        self._left -= max(steps * self._step, _ROUND_WORK)
        if self._left < 0:
            raise _too_much(f"about {_STEPS_PER_CELL} steps a cell", time)


class Dynamics:
    """The matrix [A, B, drift] as a function of time, on some cells.

    Attributes:
        cells: The cells, each as one piece.
        sizes: The largest size of each entry, as far as samples show.
        rate: The fastest rate that A can have with those sizes.
    """

    def __init__(self, system: ControlSystem, starts: Array, widths: Array) -> None:
        self.system, self.cells = system, Pieces(np.arange(starts.size), starts, widths)
        n = system.states
        self.sizes = np.zeros((n, n + system.inputs + 1))
        varying = sum(math.prod(datum.shape) for datum in system.varying_dynamics)
        self._batch = max(BATCH_ENTRIES // (varying * POINTS.size), 1)
        # Multiples of the golden ratio fall in step with no period.
        shares = np.arange(1, _SURVEY + 1) * (np.sqrt(5) - 1) / 2 % 1
        times = np.append(starts, starts[0] + shares * (starts[-1] + widths[-1] - starts[0]))
        for some in np.array_split(times, -(-times.size // (self._batch * POINTS.size))):
            for datum, sizes in self._parts():
                np.maximum(sizes, np.abs(datum.sample(some)).max(axis=0), out=sizes)
        self.rate = rate_of(self.sizes[:, :n])

    def at(self, times: Array) -> Array:
        """Its values at these times."""
        system = self.system
        parts = system.A.at(times), system.B.at(times), system.drift.at(times)[..., None]
        return np.concatenate(parts, axis=-1)

    def forcing(self, pieces: Pieces) -> Array:
        """[B, drift] at Radau's points, along the first axis, of each piece, along the second."""
        system, times = self.system, _times(pieces.starts, pieces.widths).T[1:]
        return np.concatenate([system.B.at(times), system.drift.at(times)[..., None]], axis=-1)

    def on(self, starts: Array, widths: Array) -> Array:
        """Its values at `POINTS` of each interval, along the second axis."""
        return self.at(_times(starts, widths))

    def pieces(self, budget: Budget) -> Pieces:
        """The cells, halved until the data are smooth on each part or it is too short to matter."""
        pending, cuts = self.cells, 0
        done: list[Pieces] = []
        while pending.cells.size:
            if len(done) <= _SETTLED_AFTER:
                settled = self.sizes.copy()
            is_smooth = self.is_smooth(pending)
            if len(done) > _SETTLED_AFTER and (self.sizes > _UNBOUNDED * settled).any():
                raise InputError(
                    f"A, B or the drift grows without bound near t = {pending.starts[0]:g}, and "
                    'scheme "exact" needs bounded data. Cap the value there.'
                )
            done.append(pending.pick(is_smooth))
            cells, starts, widths = pending.pick(~is_smooth)
            if cells.size:
                budget.spend(_CUT_SHARE * cells.size, starts[0])
            if (cuts := cuts + cells.size) > _MOST_CUTS:
                raise _too_much(f"{_MOST_CUTS:,} cuts of cells on a rank", starts[0])
            halves = np.column_stack([starts, starts + widths / 2]).ravel()
            pending = Pieces(cells.repeat(2), halves, widths.repeat(2) / 2)
        found = Pieces(*map(np.concatenate, zip(*done, strict=True)))
        return found.pick(np.lexsort((found.starts, found.cells)))

    def is_smooth(self, pieces: Pieces) -> NDArray[np.bool_]:
        """Whether the polynomial through Radau's points of each meets the data at its start."""
        batches = (slice(i, i + self._batch) for i in range(0, pieces.cells.size, self._batch))
        return np.concatenate([self._meets_start(pieces.pick(batch)) for batch in batches])

    def is_instant(self, pieces: Pieces) -> NDArray[np.bool_]:
        """Whether each piece is so short that a jump in it may have passed for smooth."""
        return self._slack(pieces) + _MAGNIFICATION * self._blur(pieces) > _LEAST_JUMP

    def _parts(self) -> list[tuple[Coefficient, Array]]:
        """A, B and the drift, each with a view of its sizes."""
        system, sizes, n = self.system, self.sizes, self.system.states
        return [(system.A, sizes[:, :n]), (system.B, sizes[:, n:-1]), (system.drift, sizes[:, -1])]

    def _blur(self, pieces: Pieces) -> Array:
        """The uncertainty of the times, as a share of each piece."""
        cells, starts, widths = pieces
        return _BLUR * np.maximum(starts + widths, self.cells.widths[cells]) / widths

    def _slack(self, pieces: Pieces) -> Array:
        """The relative error allowed, which acts for a share of the cell or of a state's memory."""
        memory = np.minimum(self.cells.widths[pieces.cells], 1 / self.rate if self.rate else np.inf)
        return _TOLERANCE * np.maximum(memory / pieces.widths, 1)

    def _meets_start(self, pieces: Pieces) -> NDArray[np.bool_]:
        cells, starts, widths = pieces
        times = _times(starts, widths)
        blur, allowed = self._blur(pieces), self._slack(pieces)
        is_smooth = np.ones(cells.size, dtype=bool)
        for datum, sizes in self._parts():
            if datum.varies:
                values = datum.at(times.T).reshape(POINTS.size, cells.size, -1)
                defects = np.abs(np.tensordot(BARYCENTRIC / BARYCENTRIC[0], values, 1))
                high, low = values.max(axis=0), values.min(axis=0)
                np.maximum(
                    sizes, np.maximum(high, -low).max(axis=0).reshape(sizes.shape), out=sizes
                )
                limits = allowed[:, None] * sizes.ravel()
                limits += _MAGNIFICATION * blur[:, None] * (high - low)
                is_smooth &= (defects <= limits).all(axis=1)
        return is_smooth


def joined(cells: NDArray[np.int64], flows: Flows) -> Flows:
    """The flow of each cell, from those of its pieces in order. It overwrites `flows`."""
    changes, costs = flows
    n, size = changes.shape[1:]
    while (has_next := np.append(cells[1:] == cells[:-1], False)).any():
        places = np.arange(cells.size) - np.searchsorted(cells, cells)
        kept = places % 2 == 0
        left = np.flatnonzero(kept & has_next)
        first, second = changes[left], changes[left + 1]
        changes[left] += second + second[:, :, :n] @ first
        if costs is not None:
            flow = np.tile(np.eye(size), (left.size, 1, 1))
            flow[:, :n] += first
            costs[left] += flow.swapaxes(1, 2) @ costs[left + 1] @ flow
            costs = costs[kept]
        cells, changes = cells[kept], changes[kept]
    return Flows(changes, costs)


def _too_much(limit: str, time: float) -> WorkLimitError:
    return WorkLimitError(
        f'scheme "exact" has reached its limit of {limit}, near t = {time:g}. A, B or the drift is '
        "noisy or singular there, or the system oscillates very often within a cell. Smooth the "
        'data, or use more cells or scheme = "euler".'
    )


def _times(starts: Array, widths: Array) -> Array:
    times: Array = starts[:, None] + widths[:, None] * POINTS
    margins = np.minimum(_BLUR * (starts + widths), POINTS[1] * widths)
    times[:, 0] += margins
    times[:, -1] -= margins
    return times

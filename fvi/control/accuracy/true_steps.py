"""The exact steps on the cells of another scheme, at about the cost of that scheme.

Where the data and the widths change smoothly from cell to cell, so do the exact steps. There they
are integrated on a few cells of a long run, and interpolated in the cell's number.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from fvi.control.schemes.base import Steps
from fvi.control.schemes.exact import Exact
from fvi.control.schemes.exponentials import BATCH_ENTRIES
from fvi.control.schemes.pieces import Budget, Dynamics
from fvi.control.stages.data import Stages
from fvi.validation import Array

#: The cells of a run that are integrated, and the last coefficients of their Chebyshev series,
#: which must be negligible.
_SAMPLES, _TAIL = 16, 3

#: What counts as negligible, relative to the largest term of a state's rate or of the cost.
_TOLERANCE = 1e-10

#: On a shorter run the samples would fall on the same cells, and save little.
_SHORTEST_RUN = 64

#: The rounding error of an interpolated width, relative to the horizon.
_WIDTH_ROUNDING = 16 * float(np.finfo(float).eps)

#: The integrator's steps for each cell, which take about as long as a solve by Euler's scheme, and
#: the work allowed beyond them: about half a second.
_STEPS_PER_CELL, _SPARE_WORK = 0.05, 3e7

#: Up to so many numbers in the varying data, the inside of every cell is searched for a pulse.
_SEARCHED_ENTRIES = 2**15

_Cells = NDArray[np.int64]


class _CellRun(NamedTuple):
    """Some cells, and the Chebyshev series of a row of numbers that each of them has."""

    start: int
    stop: int
    series: Array

    def at(self, start: int, stop: int) -> Array:
        """The rows of some of these cells."""
        return _basis(np.arange(start, stop) - self.start, self.stop - self.start) @ self.series


class TrueSteps:
    """This rank's exact steps, a block of cells at a time. Nothing here is collective.

    Construction and iteration raise `InputError` where the data are undefined or too much work,
    and pass on the errors of a user's functions.

    Args:
        stages: The stages of a scheme that samples the data.
        sizes: A size for each entry of z = (x, u, 1).
    """

    def __init__(self, stages: Stages, sizes: Array) -> None:
        self._stages, self._sizes, system = stages, sizes, stages.system
        self._is_same = len(stages.h) == 1 and not system.varying_dynamics
        entries = sizes.size * (system.states + sizes.size * bool(system.Q.any()))
        self._block = max(BATCH_ENTRIES // max(entries, _SAMPLES), 1)
        self._runs: list[_CellRun] = []
        self._last: tuple[slice, Steps] | None = None
        if not self._is_same and stages.cells >= _SHORTEST_RUN:
            self._find_runs()

    def __iter__(self) -> Iterator[tuple[slice, Steps]]:
        cells, budget = self._stages.cells, self._budget()
        block = max(cells, 1) if self._is_same else self._block
        for start in range(0, cells, block):
            own = slice(start, min(start + block, cells))
            if self._last is None or self._last[0] != own:
                self._last = own, self._steps(own, budget)
            yield self._last

    def _steps(self, own: slice, budget: Budget) -> Steps:
        cells = np.arange(own.start, own.start + 1 if self._is_same else own.stop)
        runs = [run for run in self._runs if run.start < own.stop and run.stop > own.start]
        if not runs:
            return self._integrated(cells, budget)
        rows, is_left = np.empty((cells.size, runs[0].series.shape[1])), np.ones(cells.size, bool)
        for run in runs:
            start, stop = max(run.start, own.start), min(run.stop, own.stop)
            part = slice(start - own.start, stop - own.start)
            rows[part], is_left[part] = run.at(start, stop), False
        if is_left.any():
            rows[is_left] = _packed(self._integrated(cells[is_left], budget))
        n, m, size = self._stages.system.states, self._stages.system.inputs, self._sizes.size
        A, B, drift, W = map(np.ascontiguousarray, np.split(rows, np.cumsum([n * n, n * m, n]), 1))
        weights = W.reshape(-1, size, size) if W.size else None
        return Steps(A.reshape(-1, n, n), B.reshape(-1, n, m), drift, np.zeros((n, n)), weights)

    def _find_runs(self) -> None:
        """Halve the rank's cells until the steps of each part are smooth, or it is short."""
        stages, budget = self._stages, self._budget()
        data = self._known_data()
        starts, length = np.zeros(1, dtype=np.int64), stages.cells
        while starts.size and length >= _SHORTEST_RUN:
            angles = np.linspace(0, np.pi, _SAMPLES)
            places = np.rint((length - 1) * (1 - np.cos(angles)) / 2).astype(np.int64)
            fit, cells = np.linalg.inv(_basis(places, length)), starts[:, None] + places
            # The data's own series cost nothing, and rule out most runs that would fail.
            is_smooth = np.ones(starts.size, dtype=bool)
            for values, limits in data:
                is_smooth &= (np.abs(fit[-_TAIL:] @ values[cells]) <= limits).all(axis=(1, 2))
            if (tried := np.flatnonzero(is_smooth)).size:
                rows = _packed(self._integrated(cells[tried].ravel(), budget))
                for i, own in zip(tried, rows.reshape(tried.size, _SAMPLES, -1), strict=True):
                    run = _CellRun(starts[i], starts[i] + length, fit @ own)
                    is_smooth[i] = self._has_converged(run.series) and all(
                        self._meets(run._replace(series=fit @ values[cells[i]]), values, limits)
                        for values, limits in data
                    )
                    if is_smooth[i]:
                        self._runs.append(run)
            # The halves of an odd run share a cell, so that all runs of a round are equally long.
            starts = np.add.outer(starts[~is_smooth], [0, length // 2]).ravel()
            length -= length // 2

    def _known_data(self) -> list[tuple[Array, Array | float]]:
        """What is known to differ between the cells, as rows; and the error allowed in it."""
        stages = self._stages
        varying = [v.reshape(len(v), -1) for v in (stages.A, stages.B, stages.drift) if len(v) > 1]
        data: list[tuple[Array, Array | float]] = [
            (rows, _TOLERANCE * np.maximum(rows.max(axis=0), -rows.min(axis=0))) for rows in varying
        ]
        if len(stages.h) > 1:
            limit = _TOLERANCE * stages.h.max() + _WIDTH_ROUNDING * stages.space.end
            data.append((stages.h[:, None], limit))
        if 0 < stages.space.cells * sum(rows.shape[1] for rows in varying) <= _SEARCHED_ENTRIES:
            dynamics = Dynamics(stages.system, *self._intervals(np.arange(stages.cells)))
            data.append(((~dynamics.is_smooth(dynamics.cells))[:, None].astype(float), _TOLERANCE))
        return data

    def _meets(self, run: _CellRun, values: Array, limits: Array | float) -> bool:
        """Whether the series gives these values on every cell, so that it has missed no event."""
        for start in range(run.start, run.stop, self._block):
            stop = min(start + self._block, run.stop)
            if not (np.abs(run.at(start, stop) - values[start:stop]) <= limits).all():
                return False
        return True

    def _has_converged(self, series: Array) -> bool:
        """Whether the last terms of the steps' series are negligible."""
        sizes, n, m = self._sizes, self._stages.system.states, self._stages.system.inputs
        A, B, drift, W = np.split(np.abs(series), np.cumsum([n * n, n * m, n]), axis=1)
        rates = np.concatenate([v.reshape(_SAMPLES, n, -1) for v in (A, B, drift)], axis=2) * sizes
        terms = [rates, W[:, None] * np.outer(sizes, sizes).ravel()] if W.size else [rates]
        return all(
            (v[-_TAIL:].max(axis=(0, 2)) <= _TOLERANCE * v.max(axis=(0, 2))).all() for v in terms
        )

    def _integrated(self, cells: _Cells, budget: Budget) -> Steps:
        return Exact().steps(self._stages.system, *self._intervals(cells), budget)

    def _intervals(self, cells: _Cells) -> tuple[Array, Array]:
        space, h = self._stages.space, self._stages.h
        return space.nodes_at(space.local_cells.start + cells), h[np.minimum(cells, len(h) - 1)]

    def _budget(self) -> Budget:
        stages = self._stages
        return Budget(stages.system.states, _STEPS_PER_CELL * stages.space.cells, _SPARE_WORK)


def _basis(places: _Cells, length: int) -> Array:
    return np.asarray(chebvander(places * (2 / (length - 1)) - 1, _SAMPLES - 1), dtype=float)


def _packed(steps: Steps) -> Array:
    """A row for each cell."""
    parts = steps.A, steps.B, steps.drift, steps.W
    return np.hstack([part.reshape(len(part), -1) for part in parts if part is not None])

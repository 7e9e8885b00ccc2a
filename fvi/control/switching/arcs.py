"""Reads switches and singular arcs from a discrete control."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fvi.control.stages.condensed import Condensed
from fvi.validation import Array

#: A control this near a bound, relative to its range, is on it. An interior-point method never
#: quite reaches a bound.
_ON_BOUND = 1e-3

#: An arc on a bound with no more cells than this may be part of chattering. Each would otherwise
#: split a singular arc in two.
_SHORT_CELLS = 2

#: A stretch with no lasting bound is a switch up to this many cells, and singular beyond. On a
#: mesh, a switch leaves a cell or two between the bounds.
_SWITCH_CELLS = 4

#: Beside a singular arc, an arc below this share of the horizon belongs to it. Chattering would
#: otherwise list more switches on each finer mesh.
_FRINGE = 0.005

#: It differs from every level, so that a run starts at the first cell.
_NO_LEVEL = np.int8(2)


@dataclass(frozen=True)
class Stretch:
    """Consecutive cells on the lower bound (level −1), on the upper (+1), or on neither (0)."""

    level: int
    cells: int
    start: float
    end: float

    @property
    def is_singular(self) -> bool:
        """Whether it is too long for a switch."""
        return self.level == 0 and self.cells > _SWITCH_CELLS


def stretches(stages: Condensed, u: Array, index: int) -> list[Stretch]:
    """One input's stretches over the whole horizon, with chattering as level 0. Collective."""
    firsts, levels = _runs(stages, u, index)
    cells = np.diff(firsts, append=stages.space.cells)
    unsettled = (cells <= _SHORT_CELLS) | (levels == 0)
    groups = np.cumsum(~unsettled)
    levels[unsettled & (np.bincount(groups, cells * unsettled)[groups] > _SWITCH_CELLS)] = 0
    kept = np.flatnonzero(np.diff(levels, prepend=_NO_LEVEL))
    edges = np.append(firsts[kept], stages.space.cells)
    times = stages.space.nodes_at(edges).tolist()
    found = map(Stretch, levels[kept].tolist(), np.diff(edges).tolist(), times, times[1:])
    return _absorb_fringes(list(found), _FRINGE * stages.space.end)


def switches(found: list[Stretch], *, across_arcs: bool) -> Array:
    """The times between stretches on opposite bounds; with `across_arcs` however far apart."""
    times, last = [], None
    for stretch in found:
        if stretch.level:
            if last is not None and last.level != stretch.level:
                times.append(0.5 * (last.end + stretch.start))
            last = stretch
        elif stretch.is_singular and not across_arcs:
            last = None
    return np.array(times)


def _runs(stages: Condensed, u: Array, index: int) -> tuple[Array, Array]:
    """The first cell and the level of each run of equal levels."""
    own = slice(index, None, stages.system.inputs)
    values, size = u[own], stages.half_ranges[index]
    if not np.isfinite(size):
        size = stages.comm.max(float(np.abs(values).max(initial=0)))
    lower, upper = (b if isinstance(b, float) else b[own] for b in (stages.lower, stages.upper))
    margin = _ON_BOUND * size
    levels = (values >= upper - margin).view(np.int8)
    levels[values <= lower + margin] = -1
    firsts = np.flatnonzero(np.diff(levels, prepend=_NO_LEVEL))
    parts = stages.comm.allgather(
        np.stack([firsts + stages.space.local_cells.start, levels[firsts]])
    )
    runs = np.concatenate(parts, axis=1)
    firsts, levels = runs[:, np.flatnonzero(np.diff(runs[1], prepend=_NO_LEVEL))]
    return firsts, levels


def _absorb_fringes(found: list[Stretch], shortest: float) -> list[Stretch]:
    """Join each singular arc with the ever shorter arcs by which chattering enters it."""
    joined = []
    for lasting, group in groupby(found, lambda s: bool(s.level) and s.end - s.start >= shortest):
        run = list(group)
        if not lasting and any(stretch.is_singular for stretch in run):
            run = [Stretch(0, sum(stretch.cells for stretch in run), run[0].start, run[-1].end)]
        joined += run
    return joined

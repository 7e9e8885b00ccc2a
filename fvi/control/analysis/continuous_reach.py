"""Whether the continuous system can reach the final state, whatever the user's mesh can.

Exact steps on a mesh that follows A's modes decide it. A control that arrives on that mesh is one
of the continuous system. A plane that separates on it counts once its clearance is still positive
for inputs that change within the cells.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fvi.control.model.coefficients import is_from_data
from fvi.control.model.system import ControlSystem
from fvi.control.model.terminal_cost import TerminalCost
from fvi.control.schemes.exact import Exact
from fvi.control.solvers import reachability
from fvi.control.solvers.least_time import LIFETIME, HorizonSearch, sampled_rates
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.end_condition import EndCondition, end_condition
from fvi.errors import Breakdown, InputError
from fvi.linalg import Comm
from fvi.spaces import L2
from fvi.validation import Array

#: The first mesh has this many cells over the horizon, per time constant and per radian.
_CELLS, _PER_TIME_CONSTANT, _PER_RADIAN = 64, 0.5, 2.0

#: Each further mesh has this many times more. Its doubt about a plane falls by the square.
_REFINEMENT = 4

#: The most cells, and the most entries of their matrices. They bound the time to a few seconds.
_MAX_CELLS, _MAX_ENTRIES = 2**16, 2 * 10**7

#: A search over horizons makes hundreds of meshes, so they are refined only so far.
_SEARCH_FINENESS = (1, 4, 16)

#: All its meshes together may have this many times the most cells of one.
_SEARCH_BUDGET = 10

#: A search's last control has arrived if it misses by at most this share of the terms. It ends on
#: the edge of the reachable set, where rounding may leave half of the digits.
_ARRIVED = 1e-8

#: Within a cell, the switching function is taken to stray from its mean by at most this many times
#: as much as it does at the samples. For a parabola, 1 would do.
_SAFETY = 1.5

#: Where in a cell the samples lie. They stop short of its ends, as a bound may be singular at 0.
_ENDS = (1e-9, 1 - 1e-9)

#: Data that vary get these too. Their spacings have no common period to alias with.
_INSIDE = tuple(math.sqrt(k) % 1 for k in (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 41, 47, 61))

#: Such data may have brief events, so at a fixed horizon a plane counts only from this many cells,
#: or as many as the user's mesh has.
_VARYING_CELLS = 1000


@dataclass(frozen=True)
class Reach:
    """What has been shown.

    Attributes:
        is_reachable: `None` if neither a control nor a plane was found.
        horizon: For a free horizon, one at which a control arrives; or else how far none does.
        is_approached: Whether none arrives, though the miss has decayed to rounding by then.
    """

    is_reachable: bool | None
    horizon: float = 0.0
    is_approached: bool = False


def within(stages: Condensed, tolerance: Array, horizon: float) -> Reach:
    """Whether some control ends within the tolerance at this horizon. Collective."""
    cells = max(stages.space.cells, _VARYING_CELLS) if _varies(stages.system) else 0
    cells = min(cells, _most_cells(stages.system) // _REFINEMENT)
    return _on_one_rank(stages, partial(_within, horizon=horizon, tolerance=tolerance, cells=cells))


def ever(stages: Condensed) -> Reach:
    """Whether some control arrives at any horizon, as far as that can be searched. Collective."""
    return _on_one_rank(stages, _ever)


def _on_one_rank(stages: Condensed, decide: Callable[[ControlSystem], Reach]) -> Reach:
    system, found = stages.system, Reach(None)
    zero = np.zeros(system.states)
    nothing = TerminalCost(0 * system.Q, zero, zero, None, Comm.alone())
    system = dataclasses.replace(system, terminal=nothing, Q=0 * system.Q, R=0 * system.R)
    with stages.comm.together(), np.errstate(all="ignore"):
        if stages.comm.rank == 0:
            try:
                found = decide(system)
            # The cells may run out, and the data be undefined at the times that they sample.
            except Exception as error:  # The data may be undefined between the user's nodes.
                if not (
                    isinstance(error, Breakdown | np.linalg.LinAlgError) or is_from_data(error)
                ):
                    raise
                found = Reach(None)
    return stages.comm.broadcast(found)


def _within(system: ControlSystem, horizon: float, tolerance: Array, cells: int) -> Reach:
    fineness = 1
    while True:  # It ends with too many cells at the latest.
        mesh = end_condition(_discretise(system, fineness, horizon))
        found = reachability.closest_approach(mesh, tolerance)
        if found.arrives:
            return Reach(True)
        if not reachability.separates(mesh, found.normal, tolerance):
            return Reach(None)
        normal = reachability.across_free_inputs(mesh, _tilted(mesh, found))
        is_clear = _least_clearance(mesh, normal) > reachability.margin(mesh, normal, tolerance)
        if is_clear and mesh.stages.space.cells >= cells:
            return Reach(False)
        fineness *= _REFINEMENT


def _ever(system: ControlSystem) -> Reach:
    def bound(mesh: EndCondition, normal: Array) -> float:
        return _least_clearance(mesh, normal) - reachability.margin(mesh, normal)

    cleared, budget = 0.0, _SEARCH_BUDGET * max(_most_cells(system), _CELLS**2)
    for fineness in _SEARCH_FINENESS:
        discretise = partial(_discretise, system, fineness)
        found = HorizonSearch(discretise, bound, budget).run()
        if found.searched is not None and not found.is_approached:
            return Reach(None if found.is_cut_short else False, found.searched)
        cleared = max(cleared, found.horizon)
        found = HorizonSearch(discretise, budget=budget).run()
        if found.is_approached:
            return Reach(False, found.horizon, is_approached=True)
        mesh = end_condition(found.stages)
        miss = np.abs(mesh.final_state(found.control) - mesh.target)
        if found.searched is None and (miss <= _ARRIVED * mesh.magnitudes).all():
            return Reach(True, found.horizon)
        if found.searched is not None and not found.is_cut_short and cleared >= found.horizon:
            return Reach(False, cleared)  # The planes hold beyond the closest approach.
    return Reach(None, cleared)


def _discretise(system: ControlSystem, fineness: int, horizon: float) -> Condensed:
    """Exact steps, with bounds that hold throughout each cell."""
    nodes, inputs = _nodes(system, fineness, horizon), system.inputs
    if isinstance(nodes, int):
        space = L2(0, horizon, nodes, components=inputs, comm=Comm.alone())
    else:
        space = L2.from_nodes(nodes, components=inputs, comm=Comm.alone())
    stages = Condensed(system, space, Exact(), sizes=(system.states, inputs))
    if system.lower.varies or system.upper.varies:
        lowers, uppers = _bounds(stages)
        lower, upper = lowers.max(axis=0), uppers.min(axis=0)
        # Where no constant fits, the input has hardly any choice, and the midpoint's stands for it.
        stages.lower = np.where(lower <= upper, lower, stages.lower)
        stages.upper = np.where(lower <= upper, upper, stages.upper)
    return stages


def _most_cells(system: ControlSystem) -> int:
    return min(_MAX_CELLS, _MAX_ENTRIES // system.states**2)


def _nodes(system: ControlSystem, fineness: int, horizon: float) -> Array | int:
    """A mesh that follows each mode of the costate, which starts at T; if uniform, its cells."""
    rates = sampled_rates(system, horizon)
    spans = np.append(LIFETIME / np.maximum(-rates.real, LIFETIME / horizon), horizon)
    densities = _PER_TIME_CONSTANT * np.abs(rates.real) + _PER_RADIAN * np.abs(rates.imag)
    densities = fineness * np.append(densities, _CELLS / horizon)
    # Powers of two give few distinct widths, and a mesh that seldom jumps as the horizon changes.
    counts = 2 ** np.ceil(np.log2(np.maximum(densities * horizon, 1)))
    widths: list[Array] = []
    covered, most = 0.0, _most_cells(system)
    for count in np.unique(counts)[::-1]:
        cells = math.ceil((min(spans[counts == count].max() / horizon, 1) - covered) * count)
        if cells > most - sum(map(len, widths)):
            raise InputError(f"following the modes of A takes more than {most:,} cells")
        if cells > 0:
            widths.append(np.full(cells, 1 / count))
            covered += cells / count
    if len(widths) == 1:
        return len(widths[0])
    before_end = np.cumsum(np.concatenate(widths))
    return np.unique([0, *(horizon * (1 - before_end[before_end < 1])), horizon])


def _varies(system: ControlSystem) -> bool:
    return bool(system.varying_dynamics) or system.lower.varies or system.upper.varies


def _shares(system: ControlSystem) -> tuple[float, ...]:
    """Where the samples lie in each cell."""
    return _ENDS + _INSIDE * _varies(system)


def _sample_times(stages: Condensed) -> Array:
    nodes = stages.space.nodes
    times: Array = nodes[:-1] + np.outer(_shares(stages.system), np.diff(nodes))
    return times


def _bounds(stages: Condensed) -> tuple[Array, Array]:
    """The lower and upper bounds, with a row for each sample."""
    system, times = stages.system, _sample_times(stages)
    lowers, uppers = (d.at(times).reshape(len(times), -1) for d in (system.lower, system.upper))
    return lowers, uppers


def _strays(mesh: EndCondition, normal: Array) -> Array:
    """How far the switching function Bᵀp strays from its mean on each cell."""
    stages = mesh.stages
    _, P, means = mesh.path(np.zeros(stages.space.local_size), normal)
    strays = np.zeros_like(means)
    for share, times in zip(_shares(stages.system), _sample_times(stages), strict=True):
        costates = (1 - share) * P[:-1] + share * P[1:]
        values = np.einsum("kn,knm->km", costates, stages.system.B.at(times)).ravel()
        np.maximum(strays, np.abs(values - means), out=strays)
    return _SAFETY * strays


def _least_clearance(mesh: EndCondition, normal: Array) -> float:
    """A lower bound on the clearance over all measurable controls.

    The least σu over the bounds is concave in σ. So for a switching function with the mean σ̄ and
    within σ̄ ± d, its mean is at least the average of its values at σ̄ − d and σ̄ + d.
    """
    stages, means, strays = mesh.stages, mesh.slopes(normal), _strays(mesh, normal)
    lowers, uppers = _bounds(stages)
    slopes = np.array([means - strays, means + strays])
    bounds = np.where(slopes > 0, lowers.min(axis=0), uppers.max(axis=0))
    if np.isinf(bounds).any():
        bounds[np.abs(slopes) <= reachability.slope_rounding(mesh, normal)] = 0.0
    least = (stages.space.weights * slopes * bounds).sum() / 2
    return float(normal @ (mesh.free_end - mesh.target) + least)


def _tilted(mesh: EndCondition, found: reachability.Approach) -> Array:
    """A normal whose switching function keeps clear of 0 where an input has only one bound.

    The closest approach's touches 0, and the least change of sign within a cell would let such an
    input cross the plane. So each of those entries is credited with some pull towards the target.
    """
    stages = mesh.stages
    sides = np.subtract(np.isinf(stages.upper), np.isinf(stages.lower), dtype=float)
    if not sides.any():
        return found.normal
    pulls = 2 * sides * _strays(mesh, found.normal) / (found.normal @ found.miss)
    helped = mesh.with_sensitivities(mesh.S - np.outer(found.miss, pulls))
    return reachability.approach(helped).normal

"""The least time where some inputs have time to spare.

Such an input's switching function is zero throughout, so the costate does not say what it does. The
witness then has two parts. A costate that the spare inputs cannot move against separates `final`
from all that is reached a moment earlier, and fixes the other inputs. And a control within the
bounds, in which the spare inputs keep a level on each of some arcs, arrives at that time.
"""

from dataclasses import dataclass, replace

import numpy as np

from fvi.control.switching.clearance import is_first_arrival
from fvi.control.switching.exact_flow import Candidate, Flow
from fvi.control.switching.panels import halved
from fvi.control.switching.pontryagin import Conditions
from fvi.control.switching.schedule import Arcs, UnverifiedError
from fvi.control.switching.switching_times import Optimum, Refinement
from fvi.validation import Array

#: An input is taken as spare at first if the mesh's costate gives it less than this share of all
#: inputs' influence. That costate is only as accurate as the search that found it.
_WEAK = 1e-4

#: In the verified costate, the spare inputs together may have this share of the influence. It is
#: about the share of the time that they could still save.
_NO_INFLUENCE = 1e-10

#: A spare input has an arc for each state and so many more, and then so many times that.
_EXTRA_ARCS, _MORE_ARCS = 12, 4

#: The most steps towards a control that arrives. With little time to spare they converge linearly.
_STEPS = 40

#: The steps end when one leaves more than this share of the miss.
_PROGRESS = 0.99

#: A step moves a time by at most this share of either adjacent arc, so that none vanishes.
_ARC_SHARE = 0.45

#: Levels that differ by more than this mark a switch that wants finer arcs. Less is a smooth trend.
_LARGE_CHANGE = 1e-2

#: The weight of a step's length, relative to the miss. It makes the step unique.
_DAMPING = 1e-4


@dataclass(frozen=True)
class MeshControl:
    """The mesh's control, whole. A fine mesh's cells are joined in groups.

    Attributes:
        nodes: The mesh's nodes.
        levels: A row for each cell, from −1 at an input's lower bound to +1 at its upper one.
        corners: For each input, when it reaches or leaves a bound.
        singular: The inputs that stay between their bounds for longer than a switch takes.
    """

    nodes: Array
    levels: Array
    corners: list[Array]
    singular: list[int]

    def arcs(self, index: int, shares: Array, horizon: float) -> Arcs:
        """An input's means between its corners and these shares of the horizon, stretched to it."""
        nodes = self.nodes / self.nodes[-1]
        shares = np.union1d(shares, self.corners[index] / self.nodes[-1])
        edges = np.concatenate([[0.0], shares[(shares > 0) & (shares < 1)], [1.0]])
        integrals = np.concatenate([[0.0], np.cumsum(np.diff(nodes) * self.levels[:, index])])
        means = np.clip(np.diff(np.interp(edges, nodes, integrals)) / np.diff(edges), -1, 1)
        return Arcs(horizon * edges[1:-1], means).pruned(horizon, 4 * np.spacing(horizon))


def least_time(refinement: Refinement, guess: Candidate, mesh: MeshControl) -> Optimum:
    """The verified least time near the mesh's, whichever inputs turn out to be spare.

    Raises:
        UnverifiedError: If none is found.
    """
    failures, tried = [], []
    pending = [(guess, spare) for spare in _choices(refinement, refinement.flow(guess), mesh)]
    while pending:
        start, spare = pending.pop(0)
        tried.append(spare)
        try:
            if not spare:
                return refinement.optimum(start)
            found = _arrival(refinement, _lower_bound(refinement, start, spare, mesh), guess, mesh)
            if _arrives(refinement, found):
                schedule = found.flow.candidate.schedule
                return Optimum(
                    schedule, schedule.horizon, found.spare, is_first_arrival(found.flow)
                )
            # The mesh may have mistaken which axis is the slowest. The miss points to that axis.
            turned = _facing_the_miss(guess, found)
            weak = _weak(refinement, refinement.flow(turned))
            if tried.count(weak) < 1 + (not weak):
                pending.insert(0, (turned, weak))
            raise UnverifiedError(
                "no control was found that arrives with the inputs that seem spare"
            )
        except UnverifiedError as failure:
            failures.append(failure)
    raise failures[0]


def _choices(refinement: Refinement, flow: Flow, mesh: MeshControl) -> list[list[int]]:
    """Sets of inputs that may be spare, the likeliest first."""
    influences, weak = flow.influences(), _weak(refinement, flow)
    ranked = sorted(refinement.movable, key=lambda j: influences[j])
    likely = [sorted({*weak, *mesh.singular}), weak, mesh.singular, []]
    # Axes that tie on the mesh may not tie in continuous time.
    likely += [sorted(ranked[:-1][:count]) for count in (len(weak) + 1, len(ranked))]
    return [spare for k, spare in enumerate(likely) if spare not in likely[:k]]


def _weak(refinement: Refinement, flow: Flow) -> list[int]:
    influences = flow.influences()
    total = influences.sum() + max(_closing(flow), 0)
    return [j for j in refinement.movable if influences[j] <= _WEAK * total]


def _closing(flow: Flow) -> float:
    """The horizon times the rate at which the separating plane closes in on `final`."""
    return float(-flow.nodes[-1] * (flow.costates[-1] @ flow.final_rate))


def _shares(refinement: Refinement, horizon: float, fineness: int) -> Array:
    """Where a spare input's arcs end: unevenly, against aliasing, and densely in a final layer."""
    count = fineness * (refinement.system.states + _EXTRA_ARCS)
    shares = np.sin(np.pi / 2 * np.arange(1, count) / count)
    last = 1 - shares[-1]
    halvings = int(np.log2(1 + 2 * last * horizon * refinement.propagator.rate))
    return np.append(shares, 1 - last * 0.5 ** np.arange(1, halvings + 1))


def _lower_bound(
    refinement: Refinement, guess: Candidate, spare: list[int], mesh: MeshControl
) -> Conditions:
    """The least time if the spare inputs had no bounds, with the costate that proves it."""
    horizon = guess.schedule.horizon
    arcs = {j: mesh.arcs(j, _shares(refinement, horizon, 1), horizon) for j in spare}
    found = refinement.extremal(replace(guess, schedule=guess.schedule.with_inputs(arcs)), spare)
    influences, closing = found.flow.influences(), _closing(found.flow)
    allowed = _NO_INFLUENCE * (influences.sum() + abs(closing))
    if not (influences[spare].sum() < allowed and closing > -allowed):
        raise UnverifiedError("no costate was found that the inputs with time to spare cannot move")
    return found


def _arrival(
    refinement: Refinement, bound: Conditions, guess: Candidate, mesh: MeshControl
) -> Conditions:
    """A control within the bounds that arrives in that time, or the nearest that was found."""
    candidate, spare = bound.flow.candidate, list(bound.spare)
    horizon = candidate.schedule.horizon
    # An input that is bang-bang on the mesh may need all the time too, and then keeps its switches.
    attempts = [(spare, 1), (spare, _MORE_ARCS)]
    if (inside := [j for j in spare if j in mesh.singular]) != spare:
        attempts.insert(0, (inside, 1))
    for loose, fineness in attempts:
        arcs = {j: mesh.arcs(j, _shares(refinement, horizon, fineness), horizon) for j in loose}
        for j in set(spare) - set(loose):
            own = guess.schedule.inputs[j]
            arcs[j] = Arcs(own.times * horizon / guess.schedule.horizon, own.levels)
        start = replace(candidate, schedule=candidate.schedule.with_inputs(arcs))
        found = _approach(refinement, start, [j for j in spare if j not in loose], loose)
        if _arrives(refinement, found):
            break
    return found


def _arrives(refinement: Refinement, found: Conditions) -> bool:
    return refinement.holds(found, found.final) and refinement.holds(found, found.states)


def _approach(
    refinement: Refinement, candidate: Candidate, timed: list[int], loose: list[int]
) -> Conditions:
    """Gauss–Newton on the miss, by the times of some inputs and the levels of the loose ones.

    The miss is linear in the levels. If their bounds leave some of it, the arcs are too coarse
    where the levels change, so those are halved.
    """
    previous = np.inf
    for count in range(_STEPS):
        found = refinement.conditions(candidate, loose)
        rows = np.r_[found.states, found.final]
        sizes = np.where(found.sizes[rows] > 0, found.sizes[rows], 1.0)
        misses = found.residual[rows] / sizes
        miss = float(np.linalg.norm(misses))
        if _arrives(refinement, found) or (count > 1 and not miss < _PROGRESS * previous):
            break
        previous, (units, lower, upper) = miss, _step_bounds(found, timed)
        step, free = np.zeros_like(units), lower < upper
        matrix = (found.jacobian[rows] * units)[:, free] / sizes[:, None]
        step[free] = _bounded_step(matrix, -misses, lower[free], upper[free])
        is_blocked = np.linalg.norm(misses + matrix @ step[free]) > _DAMPING * miss
        candidate = found.moved(step * units)
        schedule = candidate.schedule
        arcs = {j: _admissible(schedule.inputs[j], schedule.horizon, is_blocked) for j in loose}
        candidate = replace(candidate, schedule=schedule.with_inputs(arcs))
    return found


def _admissible(arcs: Arcs, horizon: float, halve: bool | np.bool_) -> Arcs:
    """The arcs within their bounds, with those next to a large change halved on request."""
    levels, edges = np.clip(arcs.levels, -1, 1), arcs.edges(horizon)
    changes = np.pad(np.abs(np.diff(levels)) > _LARGE_CHANGE, 1)
    marked = (changes[:-1] | changes[1:]) & halve
    return Arcs(halved(edges, marked)[1:-1], np.repeat(levels, 1 + marked))


def _step_bounds(found: Conditions, timed: list[int]) -> tuple[Array, Array, Array]:
    """Each unknown's unit, and the bounds of its step in that unit, which are 0 if it stays."""
    schedule = found.flow.candidate.schedule
    units, (lower, upper) = np.ones(found.sizes.size), np.zeros((2, found.sizes.size))
    lengths = [np.diff(own.edges(schedule.horizon)) for own in schedule.inputs]
    units[found.times] = np.concatenate([np.minimum(own[:-1], own[1:]) for own in lengths])
    upper[found.times] = _ARC_SHARE * np.isin(found.owners, timed)
    lower[found.times] = -upper[found.times]
    levels = np.array([level for j in found.spare for level in schedule.inputs[j].levels])
    lower[found.levels], upper[found.levels] = -1 - levels, 1 - levels
    units[found.states] = found.sizes[found.states]
    lower[found.states], upper[found.states] = -np.inf, np.inf
    return units, lower, upper


def _bounded_step(matrix: Array, rhs: Array, lower: Array, upper: Array) -> Array:
    """A short step within the bounds that leaves the least residual."""
    step: Array = np.linalg.lstsq(matrix, rhs, rcond=None)[0]
    if ((lower <= step) & (step <= upper)).all():
        return step
    from scipy.optimize import lsq_linear

    size = np.linalg.norm(rhs)
    damped = np.vstack([matrix, _DAMPING * size * np.eye(lower.size)])
    bounds = lower / size, upper / size
    step = lsq_linear(damped, np.pad(rhs / size, (0, lower.size)), bounds, "bvls", 1e-14).x
    return np.asarray(size * step)


def _facing_the_miss(guess: Candidate, found: Conditions) -> Candidate:
    """The guess with the costate that the nearest approach has: the gradient of its miss."""
    sizes = np.where(found.sizes > 0, found.sizes, 1.0)
    weighted = found.residual / sizes**2
    costates = weighted[found.states].reshape(guess.costates.shape)
    return replace(guess, final_costate=weighted[found.final], costates=costates)

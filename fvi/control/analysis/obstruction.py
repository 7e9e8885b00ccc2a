"""The evidence that a final state is out of reach: of the system, or only of its mesh."""

import numpy as np

from fvi.control.analysis import continuous_reach
from fvi.control.analysis.continuous_reach import Reach
from fvi.control.discrete import DiscreteProblem
from fvi.control.schemes.exact import Exact
from fvi.control.solvers import reachability
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.end_condition import EndCondition, end_condition
from fvi.errors import Breakdown, Status
from fvi.linalg import Vector
from fvi.log import announce
from fvi.problem import Obstruction
from fvi.validation import Array

#: Beyond this growth the open loop has too few digits to tell which control ends nearest.
_REPLAYABLE = 1e8

#: An arrival at this multiple of the mesh's least time spares the search over all horizons.
_LATER = 1.1

_SOFT_TARGET = "or use target and terminal_quadratic."


def out_of_reach(problem: DiscreteProblem, tol: float) -> Obstruction | None:
    """The closest approach, if a plane shows that the mesh misses by more than the tolerance."""
    stages, arrival, F = problem.stages, problem.arrival, problem.operator
    if F.is_gradient or (arrival and arrival.searched is None):
        return None
    if arrival and arrival.is_approached:
        remains = f"the miss has only decayed by t = {arrival.horizon:.6g}"
        status, message = _free_ending(stages, continuous_reach.ever(stages), remains)
        return Obstruction(_point(problem, arrival.control), message, status, is_binding=True)
    try:
        with np.errstate(all="ignore"):
            condition, tolerance = end_condition(stages), tol * problem.yardstick.state_sizes()
            # Without a cost the default method repeats this search, and goes on to its end.
            lasting = stages.system.is_free_of_cost
            found = reachability.closest_approach(condition, tolerance, lasting=lasting)
            if found.arrives or not reachability.separates(condition, found.normal, tolerance):
                verdict = "within reach" if found.arrives else "neither reached nor ruled out"
                announce(stages.comm, "the final state is %s", verdict)
                return _last_resort(problem, found)
            control, remains = _nearest(stages, found.control)
    except Breakdown:  # The method meets the same overflow, and reports it.
        return None
    announce(stages.comm, "the final state is out of reach on this mesh: %s", remains)
    witness = _point(problem, control)
    if arrival:
        status, message = _free_ending(stages, continuous_reach.ever(stages), remains)
    else:
        status, message = _fixed_ending(
            stages, continuous_reach.within(stages, tolerance, stages.space.end), remains
        )
    return Obstruction(witness, message, status)


def reached_only_on_mesh(problem: DiscreteProblem, tol: float) -> str:
    """What to add to the message of a control that arrives, if the continuous system cannot."""
    stages, system = problem.stages, problem.stages.system
    is_faithful = isinstance(stages.scheme, Exact) and not (
        system.lower.varies or system.upper.varies
    )
    if system.final is None or is_faithful:
        return ""
    tolerance = tol * problem.yardstick.state_sizes()
    if problem.arrival:
        if continuous_reach.within(stages, tolerance, _LATER * stages.space.end).is_reachable:
            return ""
        reach = continuous_reach.ever(stages)
        when, remedy = f"in any horizon up to {reach.horizon:.3g}", "Widen the bounds."
    else:
        reach = continuous_reach.within(stages, tolerance, stages.space.end)
        when, remedy = "within this horizon", "Lengthen the horizon, or widen the bounds."
    if reach.is_reachable is not False:
        return ""
    return (
        f" But only the mesh reaches the final state: the continuous system cannot {when}. {remedy}"
    )


def _last_resort(problem: DiscreteProblem, found: reachability.Approach) -> Obstruction | None:
    """Without a cost, a control within the tolerance is an answer, though no method may find it."""
    stages = problem.stages
    is_answer = found.arrives and stages.system.is_free_of_cost and not stages.growth.is_unstable
    if not (is_answer and found.is_last_resort):
        return None
    message = "the final state is reached only to about the tolerance. Raise tol."
    return Obstruction(_point(problem, found.control), message, Status.STAGNATED)


def _point(problem: DiscreteProblem, control: Array) -> Vector:
    point = problem.operator.space.zeros()
    problem.operator.control(point)[:] = control
    return point


def _nearest(stages: Condensed, control: Array) -> tuple[Array, str]:
    """The control with the least Euclidean miss, and that miss in words."""
    if (factor := stages.growth.factor) > _REPLAYABLE:
        growth = f"{factor:.0e}" if factor < np.inf else "over 1e+308"
        return control, f"the inputs cannot steer there against an open-loop growth of {growth}"
    ones = np.ones(stages.system.states)
    found = reachability.approach(EndCondition(stages), control, sizes=ones)
    distance = np.linalg.norm(found.miss)
    return found.control, f"a distance of {distance:.6g} remains at t = {stages.space.end:.6g}"


def _fixed_ending(stages: Condensed, reach: Reach, remains: str) -> tuple[Status, str]:
    if reach.is_reachable is False:
        return Status.UNREACHABLE, (
            f"the final state cannot be reached: {remains}. Lengthen the horizon, widen the "
            f"bounds, {_SOFT_TARGET}"
        )
    on_mesh = f"no control on this mesh reaches the final state: {remains}."
    if reach.is_reachable:
        return Status.MESH_TOO_COARSE, f"{on_mesh} The continuous system can. {_finer(stages)}"
    return Status.UNDETERMINED, (
        f"{on_mesh} Whether the continuous system can is undecided. {_finer(stages)} Otherwise "
        f"lengthen the horizon, widen the bounds, {_SOFT_TARGET}"
    )


def _free_ending(stages: Condensed, reach: Reach, remains: str) -> tuple[Status, str]:
    if reach.is_approached:
        return Status.UNREACHABLE, (
            "the final state is only approached, so there is no least time: the miss decays with "
            f"no arrival up to t = {reach.horizon:.3g}, where the search ended. Give a horizon, or "
            "a final state short of that limit, or widen the bounds."
        )
    if reach.is_reachable is False:
        return Status.UNREACHABLE, (
            f"the final state cannot be reached in any horizon up to {reach.horizon:.3g}, where "
            f"the search ended: {remains}. Widen the bounds, {_SOFT_TARGET}"
        )
    on_mesh = "no horizon was found at which a control on this mesh reaches the final state."
    if reach.is_reachable:
        return Status.MESH_TOO_COARSE, (
            f"{on_mesh} The continuous system reaches it by t = {reach.horizon:.3g}. "
            f"{_finer(stages)}"
        )
    shown = f"needs over t = {reach.horizon:.3g}, and " if reach.horizon else ""
    return Status.UNDETERMINED, (
        f"{on_mesh} The continuous system {shown}may or may not reach it. {_finer(stages)} "
        "Otherwise give a horizon, or widen the bounds."
    )


def _finer(stages: Condensed) -> str:
    if isinstance(stages.scheme, Exact):
        return "Use more cells."
    return 'Use more cells, or scheme = "exact".'

"""Switching times of the continuous problem, verified by Pontryagin's principle.

The problem is convex, so a bang-bang control is optimal if each input sits at the bound opposite to
the sign of its switching function Bᵀp. Newton's method puts the switches on that function's zeros.
Then all its changes of sign are found; where they differ from the switches, they replace them.

L. S. Pontryagin, V. G. Boltyanskii, R. V. Gamkrelidze and E. F. Mishchenko, The Mathematical Theory
of Optimal Processes, Interscience, 1962.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fvi.control.model.system import ControlSystem
from fvi.control.switching.clearance import is_first_arrival, rules_out_sooner
from fvi.control.switching.exact_flow import Candidate, Flow, propagator_for
from fvi.control.switching.pontryagin import Conditions
from fvi.control.switching.schedule import Schedule, UnverifiedError
from fvi.control.switching.sign_changes import NO_SIGN, SignChanges, resolved, sign_changes
from fvi.validation import Array

#: Newton's system is dense, with a row for each switch. More would take too long.
MAX_SWITCHES = 1000

#: How often the switches may be replaced. Once is too few for false switches or missing arcs, and
#: on a singular arc the replacing never ends.
_ROUNDS = 5

#: The most Newton steps in a round. At a multiple zero of Bᵀp they converge only linearly. A stiff
#: system gets one more for each halving that leads from the horizon to its fastest time constant.
_NEWTON_STEPS = 25

#: Newton's method stops at this residual, relative to the terms that add up to it.
_TOLERANCE = 1e-13

#: It also stops if its steps no longer shrink below this share of each switch's time scale, since
#: rounding may keep the residual above the tolerance.
_STALLED_STEP = 1e-10

#: Steps below the first share, each above the second share of the last, only creep towards a switch
#: that Bᵀp crosses the wrong way. The test of signs will replace it anyway.
_CRAWL, _LINEAR = 1e-4, 0.1

#: No switch moves by more than this share of its time scale in a step. From a coarse mesh, a full
#: step can throw it far past its zero.
_LONGEST_STEP = 0.1

#: A switch's time scale is at most this multiple of the time to go, or of twice the fastest time
#: constant. So a step at most halves the time to go, and cannot jump a boundary layer.
_LAYER_SCALE = 5.0

#: A switch agrees with a change of sign within this share of its time scale. Less fails at a
#: multiple zero, which is poorly determined.
_AGREEMENT = 1e-8

#: The most that a verified control may miss `final` by, or leave as a gap at a cut, relative to
#: each state's size. Newton's least-squares steps also come to rest where it cannot be reached.
_MISS = 1e-10

#: Times are known to so many units in the last place of the horizon. That shows in a thin layer.
_TIME_ROUNDING = 8

#: An arc below this share of its time scale may be needless. Newton's method shrinks such an arc
#: only linearly, and stops short of dropping it, with an error in the cost of the arc's length.
_NEEDLESS_ARC = 1e-5


@dataclass(frozen=True)
class Optimum:
    """A verified solution of the continuous problem.

    Attributes:
        spare: The inputs that have time to spare, whose arcs are just one choice of many.
        is_first: For a least time, whether its own costate rules out all earlier arrivals.
    """

    schedule: Schedule
    objective: float
    spare: Sequence[int] = ()
    is_first: bool = False


class Refinement:
    """Finds and verifies the continuous optimum. Its methods raise `UnverifiedError` if they fail.

    Args:
        system: The problem, whose terminal cost must not communicate.
        horizon: T, or a guess of it.
        movable: The inputs that have room between their bounds.
        free_horizon: Whether the horizon is the cost.
        latest: A time before which some control is known to arrive.
    """

    def __init__(
        self,
        system: ControlSystem,
        horizon: float,
        movable: list[int],
        *,
        free_horizon: bool,
        latest: float = np.inf,
    ) -> None:
        self.system, self.movable, self._is_free = system, movable, free_horizon
        self._latest = latest
        self.propagator = propagator_for(system, horizon)
        self._base = self.propagator.base(horizon)

    def optimum(self, guess: Candidate) -> Optimum:
        """The bang-bang optimum near a guess from the mesh."""
        flow = self.extremal(guess).flow
        is_first = self._is_free and is_first_arrival(flow)
        return Optimum(flow.candidate.schedule, self._cost(flow), is_first=is_first)

    def extremal(self, guess: Candidate, spare: Sequence[int] = ()) -> Conditions:
        """A solution of Pontryagin's conditions, in which spare inputs may exceed their bounds."""
        failures = []
        # A fixed final state may need a switch in a boundary layer, which shows in the mesh's
        # costate but not in its control. Without a running cost that costate fixes all switches.
        starts = [False] if self.system.final is None else [False, True]
        too_few = guess.schedule.count + self._is_free < self.system.states
        for by_signs in reversed(starts) if too_few and not self.system.Q.any() else starts:
            try:
                start = self._by_signs(self.flow(guess), spare)[0] if by_signs else guess
                found = self._rounds(start, spare)
                if self._is_free:
                    self._require_least(found)
                return self._simplified(found)
            except UnverifiedError as failure:
                failures.append(failure)
        raise failures[-1]

    def flow(self, candidate: Candidate) -> Flow:
        """The state and the costate."""
        if candidate.schedule.count > MAX_SWITCHES:
            raise UnverifiedError(f"the control switches more than {MAX_SWITCHES:,} times")
        if candidate.schedule.horizon != self._base[-1]:
            self._base = self.propagator.base(candidate.schedule.horizon)
        flow = Flow(self.system, self.propagator, self._base, candidate)
        if not (np.isfinite(flow.states).all() and np.isfinite(flow.costates).all()):
            raise UnverifiedError("the exact flow overflows")
        return flow

    def conditions(self, candidate: Candidate, spare: Sequence[int]) -> Conditions:
        """The equations at a candidate."""
        return Conditions(self.flow(candidate), spare, free_horizon=self._is_free)

    def holds(self, found: Conditions, rows: slice) -> bool:
        """Whether these equations hold, as far as the rounding of the times lets them."""
        rounding = _TIME_ROUNDING * np.spacing(found.flow.nodes[-1]) * self.propagator.rate
        errors, sizes = np.abs(found.residual[rows]), found.sizes[rows]
        if (errors <= _MISS * sizes).all():
            return True
        # Only an equation that depends so strongly on the times is excused.
        by_times = _TIME_ROUNDING * np.spacing(found.flow.nodes[-1])
        by_times *= np.abs(found.jacobian[rows, found.times]).sum(axis=1)
        return bool((errors <= _MISS * sizes + np.minimum(by_times, rounding * sizes)).all())

    def time_scales(self, times: Array, horizon: float) -> Array:
        """For each time, about how long Bᵀp takes to change there."""
        fastest = horizon / max(self.propagator.rate * horizon, 1.0)
        return np.minimum(horizon, _LAYER_SCALE * np.maximum(horizon - times, 2 * fastest))

    def _rounds(self, candidate: Candidate, spare: Sequence[int]) -> Conditions:
        for round_ in range(_ROUNDS):
            if self.system.final is None:
                candidate = replace(candidate, final_costate=None)
            found, has_settled = self._newton(candidate, spare)
            if has_settled and found.flow.candidate.final_costate is None and not _is_solved(found):
                # The rounding of the times shows in ∇φ. As an unknown, p(T) is free of it.
                freed = replace(found.flow.candidate, final_costate=found.flow.costates[-1])
                other = self._newton(freed, spare)[0]
                found = other if self.holds(other, other.final) else found
            schedule = found.flow.candidate.schedule
            candidate, changes = self._by_signs(found.flow, spare)
            if all(self._agree(schedule, j, own, round_ > 0) for j, own in changes.items()):
                break
            # On a singular arc the switches multiply, and Newton's method slows to a crawl.
            chatters = self.system.Q.any() and candidate.schedule.count > schedule.count
            if round_ == _ROUNDS - 1 or (round_ and chatters and not has_settled):
                raise UnverifiedError(
                    "the switching function does not keep its sign between the switches"
                )
        if not self.holds(found, found.final):
            raise UnverifiedError("no control with these switches reaches the final state")
        if not (self.holds(found, found.states) and self.holds(found, found.costates)):
            raise UnverifiedError("no control with these switches holds the unstable plant")
        return found

    def _require_least(self, found: Conditions) -> None:
        """Pontryagin's conditions also hold along an asymptote, and at later arrivals."""
        if not rules_out_sooner(found):
            raise UnverifiedError(
                "a slightly shorter time cannot be ruled out, as when final is only approached"
            )
        if found.flow.nodes[-1] > self._latest:
            raise UnverifiedError("a control on a mesh arrives sooner than the refined one")

    def _by_signs(
        self, flow: Flow, spare: Sequence[int]
    ) -> tuple[Candidate, dict[int, SignChanges]]:
        """The candidate that the signs of the switching function call for, and those signs."""
        inputs = [j for j in self.movable if j not in spare]
        flow = resolved(flow, inputs)
        if not np.isfinite(flow.switching).all():
            raise UnverifiedError("the exact flow overflows")
        changes, schedule = {j: sign_changes(flow, j) for j in inputs}, flow.candidate.schedule
        arcs = {j: own.arcs.pruned(schedule.horizon, 0.0) for j, own in changes.items()}
        return replace(flow.candidate, schedule=schedule.with_inputs(arcs)), changes

    def _agree(self, schedule: Schedule, index: int, changes: SignChanges, in_gaps: bool) -> bool:
        """With `in_gaps`, a switch may lie anywhere that the switching function has no sign."""
        tolerances = _AGREEMENT * self.time_scales(changes.arcs.times, schedule.horizon)
        tolerances += _TIME_ROUNDING * np.spacing(schedule.horizon) + in_gaps * changes.gaps / 2
        return changes.match(schedule.inputs[index], tolerances)

    def _simplified(self, found: Conditions) -> Conditions:
        """The solution without its needless arcs, if that is no worse."""
        candidate = found.flow.candidate
        schedule, horizon = candidate.schedule, candidate.schedule.horizon
        pruned = {
            j: own.pruned(
                horizon, _NEEDLESS_ARC * self.time_scales(own.edges(horizon)[1:], horizon)
            )
            for j, own in enumerate(schedule.inputs)
            if own.times.size and j not in found.spare
        }
        if (simpler := schedule.with_inputs(pruned)).count == schedule.count:
            return found
        other = self._newton(replace(candidate, schedule=simpler), found.spare)[0]
        arrives = self.holds(other, other.final) and self.holds(other, other.states)
        return other if arrives and self._cost(other.flow) <= self._cost(found.flow) else found

    def _cost(self, flow: Flow) -> float:
        if self._is_free:
            return float(flow.nodes[-1])
        return self.system.terminal.evaluate(flow.states[-1])[0] + float(flow.running_cost)

    def _newton(self, candidate: Candidate, spare: Sequence[int]) -> tuple[Conditions, bool]:
        """The last iterate, and whether the steps came to rest there."""
        previous, before = np.inf, None
        halvings = int(np.log2(1 + self.propagator.rate * candidate.schedule.horizon))
        for _ in range(_NEWTON_STEPS + halvings):
            found = self.conditions(candidate, spare)
            if (np.abs(found.residual) <= _TOLERANCE * found.sizes)[found.unknowns].all():
                return found, True
            if not np.isfinite(found.jacobian).all():
                raise UnverifiedError("the exact flow overflows")
            step, length = self._step(found)
            if (
                previous * _LINEAR <= length <= _CRAWL
                and self.system.Q.any()
                and found.crosses_wrongly
            ):
                break
            # The other unknowns may still be settling when the times are at rest.
            if previous <= length <= _STALLED_STEP and not _improves(found, before):
                return found, True
            previous, before = length, found
            fraction = _LONGEST_STEP / max(length, _LONGEST_STEP)
            candidate = found.moved(step * _until_an_arc_vanishes(found, step, fraction))
        return found, False

    def _step(self, found: Conditions) -> tuple[Array, float]:
        """Newton's step, and its longest move relative to the time scales."""
        schedule, used, jacobian = found.flow.candidate.schedule, found.unknowns, found.jacobian
        times, horizon = schedule.times, schedule.horizon
        # All times stretch with a free horizon. A switch in the final layer would otherwise have
        # nearly the opposite of the horizon's column.
        if self._is_free:
            stretch = jacobian[:, -1] + jacobian[:, found.times] @ (times / horizon)
            jacobian = np.column_stack([jacobian[:, :-1], stretch])
        step = np.zeros(used.size)
        step[used] = _solve_scaled(
            jacobian[used][:, used], -found.residual[used], found.sizes[used]
        )
        moves = np.maximum(np.abs(step[found.times]) - np.spacing(horizon), 0)
        length = (moves / self.time_scales(times, horizon)).max(initial=0)
        extension = step[found.horizon].sum() / horizon
        step[found.times] += extension * times
        return step, float(max(length, abs(extension)))


def _is_solved(found: Conditions) -> bool:
    """Whether no residual is large enough to have a sign."""
    return bool((np.abs(found.residual) <= NO_SIGN * found.sizes).all())


def _improves(found: Conditions, before: Conditions | None) -> bool:
    """Whether the last step has halved the residual."""
    if before is None or before.residual.size != found.residual.size:
        return True
    used = found.unknowns & (found.sizes > 0)
    new, old = (
        np.abs(c.residual[used] / found.sizes[used]).max(initial=0) for c in (found, before)
    )
    return bool(new < old / 2)


def _solve_scaled(matrix: Array, rhs: Array, sizes: Array) -> Array:
    """A least-squares solution that does not depend on the units of rows and columns."""
    sizes = np.where(sizes > 0, sizes, 1.0)
    matrix = matrix / sizes[:, None]
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1.0
    solution: Array = np.linalg.lstsq(matrix / lengths, rhs / sizes, rcond=None)[0] / lengths
    return solution


def _until_an_arc_vanishes(found: Conditions, step: Array, fraction: float) -> float:
    """The fraction of a step, shortened so that no arc gets a negative length."""
    schedule, extension = found.flow.candidate.schedule, step[found.horizon].sum()
    for j, own in enumerate(schedule.inputs):
        moves = np.concatenate([[0.0], step[found.times][found.owners == j], [extension]])
        edges = own.edges(schedule.horizon)
        fraction /= max(1.0, fraction * ((moves[:-1] - moves[1:]) / (edges[1:] - edges[:-1])).max())
    return fraction

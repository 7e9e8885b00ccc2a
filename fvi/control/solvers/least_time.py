"""The least horizon in which a final state can be reached."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvi.control.model.system import ControlSystem
from fvi.control.schemes.exact import Exact
from fvi.control.solvers.arrival import Arrival, standstill
from fvi.control.solvers.reachability import ROUNDING, Approach, approach, margin
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.end_condition import EndCondition, Plane, end_condition
from fvi.control.stages.growth import UNSTABLE
from fvi.errors import Breakdown, InputError
from fvi.log import announce
from fvi.searches import bracketed_root
from fvi.validation import Array

#: Gives the clearance of a normal, or a lower bound on it.
Clearance: TypeAlias = Callable[[EndCondition, Array], float]

#: The most separating planes, and steps towards them. They end the search where `final` is
#: approached for ever, or the system swings for ever.
_MAX_PLANES, _MAX_STEPS = 1000, 3000

#: The search gives up at this multiple of the first horizon in which the state moves. If it never
#: does, it gives up at the second number, which is beyond any choice of units.
_MAX_GROWTH, _ENDLESS = 1e9, 1e30

#: Exact steps through varying dynamics cost in proportion to the horizon. There the multiple is the
#: first number, and the search goes on to the second times any horizon at which it was closing in.
_MAX_VARYING_GROWTH, _EXTENSION = 1e3, 4

#: The search starts where the state and the fastest mode change by less than this share. From a
#: longer horizon it could miss the first arrival, or the closest approach.
_HARDLY = 0.1

#: That horizon is found by dividing by this factor, at most so often.
_SHORTENING, _MAX_SHORTENINGS = 8, 100

#: The first horizon to try, then those for a model of fast events, whose data may be undefined
#: long before t = 1.
_FIRST_HORIZONS = (1.0, 1e-3, 1e-6, 1e-9, 1e-12, 1e-15)

#: The first step towards a plane, relative to the horizon. It only measures the clearance's slope.
_FIRST_STEP = 1e-6

#: The longest step, relative to the horizon and to a radian of the fastest oscillation. A longer
#: one could pass over a whole swing towards the plane.
_LONGEST_STEP = 0.5

#: A step ends this share of the horizon beyond the secant's root. So it brackets the zero at last,
#: where plain secant steps would creep up to it from one side.
_OVERSHOOT = 1e-9

#: The search comes within this share of a horizon that the mesh or the data do not allow.
_NEAR_LIMIT = 0.05

#: The search cannot get on once a lower bound on the clearance is below this share of it.
_STALLED = 0.1

#: The times at which A's eigenvalues are taken, if it varies. Their order of magnitude is enough.
_RATE_SAMPLES = 8

#: After this many of its time constants, a decaying mode is below rounding.
LIFETIME = 36

#: The search stops at this growth of the open loop, whose Gramian is then about to overflow.
_HUGE = 1e100

#: A search that ends early was still closing in if, beyond the first share of its last horizon, its
#: least distance fell by more than the second.
_LATE, _CLOSING = 0.6, 1e-3

#: An arrival is sharp if horizons that are shorter by this share miss by more than rounding.
_SHARP = 1e-3

#: A clearance has faded once it has stayed within rounding while the horizon grew by this share.
_FADED = 0.25

#: The planes creep if, after so many, one raises the horizon by less than this share. They do where
#: the inputs barely move some directions.
_CREEPING, _LEAST_GAIN = 12, 0.01

#: Then a miss within this share of its terms counts as an arrival. That is well within the
#: default tolerance.
_NEAR_ENOUGH = 1e-10

#: The search gives up once so many planes together have gained less than that share.
_PATIENCE = 50

#: The most Newton steps on a miss that no plane shows. Each gains a digit or more, or else fails.
_LAST_STEPS = 4


def least_horizon(discretise: Callable[[float], Condensed]) -> Arrival:
    """The first horizon at which a control on the mesh reaches the final state. Collective."""
    search = HorizonSearch(discretise)
    found = search.run()
    comm = found.stages.comm
    if found.searched is None:
        message = "the least horizon is %.12g, found on %d trial meshes"
        announce(comm, message, found.horizon, search.meshes)
    else:
        announce(comm, "no horizon up to %.3g was found to reach the final state", found.searched)
    return found


def sampled_rates(system: ControlSystem, horizon: float) -> NDArray[np.complex128]:
    """A's eigenvalues at some times up to the horizon. Not collective."""
    return system.eigenvalues(np.linspace(0, horizon, _RATE_SAMPLES)).ravel()


class HorizonSearch:
    """Raises the horizon to the first arrival. Every method is collective.

    For a normal p, the clearance c(T) = minᵤ pᵀ(x(T) − final) has a closed form, and no control
    arrives while it is positive. The closest approach at Tₖ gives pₖ with c(Tₖ) > 0, and Tₖ₊₁ is
    the next zero of that clearance.

    If the system can wait at either end, a plane at T rules out all shorter horizons too. The
    search then bisects its way over the swings of an oscillation, and over planes that gain little.

    A target that is only approached has no least horizon, though its miss decays to rounding. So
    the clearance must pass through its rounding level quickly, or come out on the other side.

    J. H. Eaton, An iterative solution to time-optimal control, J. Math. Anal. Appl. 5 (1962),
    329–344, raises the horizon in this way, but turns p by gradient steps.

    Args:
        discretise: Gives the stages for a horizon.
        bound: A lower bound to use in place of the clearance. The search then ends as at an arrival
            where that bound stalls.
        budget: The cells of all trial meshes together, beyond which it gives up.

    Attributes:
        meshes: The number of trial meshes so far.
    """

    def __init__(
        self,
        discretise: Callable[[float], Condensed],
        bound: Clearance | None = None,
        budget: float = math.inf,
    ) -> None:
        self._discretise, self._clearance = discretise, bound or EndCondition.clearance
        self.meshes, self._steps, self._budget = 0, 0, budget
        self._longest, self._ceiling = _ENDLESS, math.inf
        self._searched, self._is_complete = 0.0, False
        self._cleared = 0.0  # The longest horizon that misses by more than rounding.

    def run(self) -> Arrival:
        """Search from a horizon of 0."""
        stages = self._any_mesh()
        system = stages.system
        if np.array_equal(system.initial, np.asarray(system.final)):
            return standstill(stages)
        if not np.isfinite(stages.half_ranges).all():
            raise InputError('horizon "minimize" needs finite lower and upper bounds on each input')
        self._is_exact = isinstance(stages.scheme, Exact)
        is_costly = self._is_exact and bool(system.varying_dynamics)
        self._growth = _MAX_VARYING_GROWTH if is_costly else _MAX_GROWTH
        self._can_wait = self._is_exact and _can_wait(system)
        with np.errstate(all="ignore"):
            return self._follow_planes(self._shortened(stages))

    def _follow_planes(self, stages: Condensed) -> Arrival:
        mesh = EndCondition(stages)
        normal, final = stages.system.initial - mesh.target, mesh.target
        control = np.clip(np.zeros(stages.space.local_size), stages.lower, stages.upper)
        best, costate = (math.inf, stages, control), normal
        distances = [(0.0, float(np.linalg.norm(normal)))]
        with suppress(Breakdown):  # An overflow ends the search like its other limits.
            for planes in range(_MAX_PLANES):
                start = mesh.stages.space.end
                is_creeping = planes >= _CREEPING and start < (1 + _LEAST_GAIN) * distances[-2][0]
                cells = mesh.stages.space.cells if planes else 0
                mesh, normal, speed = self._next_zero(mesh, normal, is_creeping)
                fits = mesh.stages.space.cells == cells
                found = approach(mesh, control if fits else None, rough=True)
                if speed is not None:
                    # Rounding may keep the control from arriving, but then no plane separates.
                    if not self._rules_out(mesh, found, is_creeping):
                        return self._ending(mesh, found, normal, speed, planes)
                    if speed > 0:
                        costate = mesh.plane(normal / speed).costates[: normal.size]
                    mesh, found = self._leap(mesh, found)
                    if is_creeping:
                        mesh, found = self._gallop(mesh, found, mesh.stages.space.end - start)
                control, normal, time = found.control, found.normal, mesh.stages.space.end
                distance = float(np.linalg.norm(mesh.stages.final_state(control) - final))
                distances.append((time, distance))
                if not planes or distance < best[0]:
                    best = distance, mesh.stages, control
                if speed is None or time < (1 + _LEAST_GAIN) * distances[-_PATIENCE:][0][0]:
                    break
        searched = max(self._searched, mesh.stages.space.end)
        earlier = min(distance for time, distance in distances if time <= _LATE * searched)
        is_cut_short = not self._is_complete and best[0] < (1 - _CLOSING) * earlier
        return Arrival(*best[1:], costate, None, searched, is_cut_short, is_rough=is_cut_short)

    def _rules_out(self, mesh: EndCondition, found: Approach, is_creeping: bool = False) -> bool:
        if found.arrives or (is_creeping and _share_missed(mesh, found) <= _NEAR_ENOUGH):
            return False
        gap = self._clearance(mesh, found.normal)
        least = margin(mesh, found.normal) if is_creeping else 0.0
        is_stalled = not gap > max(_STALLED * mesh.clearance(found.normal), least)
        return not (is_stalled or self._has_faded(mesh, found.normal, gap))

    def _has_faded(self, mesh: EndCondition, normal: Array, gap: float) -> bool:
        """Whether no clearance, up to this one, has been above rounding for long."""
        time = mesh.stages.space.end
        if gap > margin(mesh, normal):
            self._cleared = max(self._cleared, time)
        return time > (1 + _FADED) * self._cleared > 0

    def _ending(
        self, mesh: EndCondition, found: Approach, normal: Array, speed: float, planes: int
    ) -> Arrival:
        """The end at a horizon that is not ruled out, to which this normal has led."""
        stages, time = mesh.stages, mesh.stages.space.end
        is_sharp = time <= (1 + _SHARP) * self._cleared
        if not (speed > 0 and (is_sharp or self._crosses(mesh, normal))):
            return Arrival(stages, found.control, 0 * normal, searched=time, is_approached=True)
        mesh, found, normal = self._close_in(mesh, found, normal / speed)
        costate = mesh.plane(normal).costates[: normal.size]
        anchors = mesh.anchors(found.control, normal)
        is_rough = planes >= _CREEPING and not found.arrives
        return Arrival(mesh.stages, found.control, costate, anchors, is_rough=is_rough)

    def _close_in(
        self, mesh: EndCondition, found: Approach, normal: Array
    ) -> tuple[EndCondition, Approach, Array]:
        """Newton's steps on the miss along a normal whose clearance falls at a speed of 1.

        A small miss leaves its own normal too few digits to separate, but still tells the delay.
        """
        for _ in range(_LAST_STEPS):
            time, delay = mesh.stages.space.end, float(normal @ found.miss)
            if found.arrives or not 0 < delay <= _SHARP * time:
                break
            if (trial := self._trial(time + delay)) is None:
                break
            there = self._approach(trial, mesh, found)
            if not _share_missed(trial, there) < _share_missed(mesh, found):
                break
            mesh, found, normal = trial, there, trial.normal(mesh.plane(normal))
        return mesh, found, normal

    def _crosses(self, mesh: EndCondition, normal: Array) -> bool:
        """Whether a clearance that is 0 on this mesh soon leaves its rounding level."""
        plane, share = mesh.plane(normal), _SHARP
        while share <= _FADED and (later := self._trial((1 + share) * mesh.stages.space.end)):
            normal = later.normal(plane)
            if abs(later.clearance(normal)) > margin(later, normal):
                return True
            share *= 2
        return False

    def _shortened(self, stages: Condensed) -> Condensed:
        """A horizon in which the state hardly moves."""
        self._measure_rates(stages)
        for _ in range(_MAX_SHORTENINGS):
            if self._hardly_moves(stages):
                break
            horizon = stages.space.end / _SHORTENING
            while self._fastest * horizon > _HARDLY:
                horizon /= _SHORTENING
            stages = self._discretise(horizon)
        return stages

    def _next_zero(
        self, mesh: EndCondition, normal: Array, rough: bool
    ) -> tuple[EndCondition, Array, float | None]:
        """The next mesh with no clearance, its normal, and how fast the clearance falls there.

        If there is none, it is the mesh with the least clearance, and the speed is `None`. If the
        clearance fades, it is the mesh that shows this, and the speed is 0. With `rough`, any
        clearance within its rounding level counts as none.
        """
        time, gap = mesh.stages.space.end, self._clearance(mesh, normal)
        self._measure_rates(mesh.stages)
        step, limit, nearest = _FIRST_STEP * time, math.inf, (gap, mesh, normal)
        touch: tuple[EndCondition, Array, float] | None = None  # Where it sharply met rounding.
        while self._steps < _MAX_STEPS:
            self._steps += 1
            if (following := self._trial(time + step)) is None:
                if self._is_complete or step <= _NEAR_LIMIT * time:
                    break
                step, limit = step / 2, time + step
                continue
            plane = mesh.plane(normal)
            normal = following.normal(plane)
            if not math.isfinite(next_gap := self._clearance(following, normal)):
                break
            speed = (gap - next_gap) / step
            level = margin(following, normal)
            if touch and abs(next_gap) <= level and time + step > (1 + _SHARP) * self._cleared:
                return touch
            if next_gap <= 0:
                noise = level if rough else level * sys.float_info.epsilon / ROUNDING
                mesh = self._root(plane, (time, gap), following, next_gap, noise)
                normal = mesh.normal(plane)
                if gap > level:
                    self._cleared = max(self._cleared, mesh.stages.space.end - level / speed)
                return mesh, normal, speed
            if self._has_faded(following, normal, next_gap):
                return following, normal, 0.0
            if gap > level:
                is_touch = next_gap <= level and step <= _SHARP * time / 2
                touch = (following, normal, speed) if is_touch else None
            mesh, time, gap = following, time + step, next_gap
            if self._longest == _ENDLESS and not self._hardly_moves(mesh.stages):
                self._longest = self._growth * max(time, 1.0)
            if gap < (1 - _CLOSING) * nearest[0]:
                self._longest = max(self._longest, _EXTENSION * time)
            if gap < nearest[0] and not (speed < 0 and mesh.stages.growth.is_unstable):
                nearest = gap, mesh, normal
            radians = 0.0 if self._can_wait else self._frequency(time) * time
            step = min(_LONGEST_STEP * time / max(1.0, radians), (limit - time) / 2)
            if limit - time <= _NEAR_LIMIT * time:
                break
            if speed > 0:  # A longer step could pass over a brief arrival.
                step = min(step, gap / speed + _OVERSHOOT * time)
        self._searched = time
        return nearest[1], nearest[2], None

    def _leap(self, mesh: EndCondition, found: Approach) -> tuple[EndCondition, Approach]:
        """A later mesh that is ruled out, within a swing of one that is not."""
        while self._can_wait:
            time = mesh.stages.space.end
            step = _LONGEST_STEP * min(time, self._ceiling - time)
            if step * self._frequency(time) <= math.pi / 2:
                break
            trial = self._trial(time + step)
            if trial and self._rules_out(trial, there := approach(trial, rough=True)):
                mesh, found = trial, there
            else:
                self._ceiling = time + step
        return mesh, found

    def _gallop(
        self, mesh: EndCondition, found: Approach, step: float
    ) -> tuple[EndCondition, Approach]:
        """A later mesh that is ruled out, by doubling the step that a plane has gained."""
        gained, step = step, max(step, _SHARP * mesh.stages.space.end)
        while self._can_wait:
            time = mesh.stages.space.end
            step = min(2 * step, _LONGEST_STEP * min(time, self._ceiling - time))
            if step <= max(gained, _SHARP * time):
                break
            trial = self._trial(time + step)
            if trial and self._rules_out(trial, there := self._approach(trial, mesh, found), True):
                mesh, found = trial, there
            else:
                self._ceiling = time + step
        return mesh, found

    def _approach(self, trial: EndCondition, mesh: EndCondition, found: Approach) -> Approach:
        fits = trial.stages.space.cells == mesh.stages.space.cells
        return approach(trial, found.control if fits else None, rough=True)

    def _trial(self, horizon: float) -> EndCondition | None:
        """The mesh for a longer horizon, unless the search must end before it."""
        self._is_complete = horizon > self._longest
        if self._is_complete or self._budget < 0:
            return None
        try:
            stages = self._mesh(horizon)
        except InputError:  # The data are undefined that late, or take too much work.
            return None
        if self._is_too_coarse(stages):
            return None
        if stages.growth.factor > _HUGE or not (np.abs(stages.free_end) < _HUGE**1.5).all():
            return None
        return end_condition(stages)

    def _is_too_coarse(self, stages: Condensed) -> bool:
        horizon, cells = stages.space.end, stages.space.cells
        if self._is_exact:  # An input that is held for half a swing can no longer follow it.
            return self._frequency(horizon) * horizon > math.pi * cells
        # Euler means nothing once a cell outlasts a time constant, or its steps add an instability.
        scaled = self._rates * horizon / cells
        added = cells * (stages.scheme.exponents(scaled) - np.maximum(scaled.real, 0)).max()
        return bool(self._fastest * horizon > cells or added > math.log(UNSTABLE))

    def _hardly_moves(self, stages: Condensed) -> bool:
        if self._fastest * stages.space.end > _HARDLY:
            return False
        mesh = EndCondition(stages)
        normal = stages.system.initial - mesh.target
        return bool(abs(mesh.clearance(normal) / (normal @ normal) - 1) <= _HARDLY)

    def _root(
        self,
        plane: Plane,
        before: tuple[float, float],
        mesh: EndCondition,
        gap: float,
        noise: float,
    ) -> EndCondition:
        """The mesh with no clearance, between the horizon and clearance `before` and `mesh`."""

        def clearance(horizon: float) -> float:
            nonlocal mesh
            mesh = end_condition(self._mesh(horizon))
            return self._clearance(mesh, mesh.normal(plane))

        after = mesh.stages.space.end, gap
        # A clearance that one rounding of the horizon would remove is not worth another mesh.
        negligible = math.ulp(after[0]) * (before[1] - gap) / (after[0] - before[0])
        horizon = bracketed_root(clearance, before, after, negligible=max(negligible, noise))
        return mesh if horizon == mesh.stages.space.end else end_condition(self._mesh(horizon))

    def _any_mesh(self) -> Condensed:
        errors = []
        for horizon in _FIRST_HORIZONS:
            try:
                return self._discretise(horizon)
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _mesh(self, horizon: float) -> Condensed:
        stages = self._discretise(horizon)
        self.meshes, self._budget = self.meshes + 1, self._budget - stages.space.cells
        return stages

    def _measure_rates(self, stages: Condensed) -> None:
        with stages.comm.together():
            self._rates = sampled_rates(stages.system, stages.space.end)
        self._fastest = float(np.abs(self._rates).max())

    def _frequency(self, time: float) -> float:
        """That of the fastest oscillation that has not died out by this time."""
        return float(self._rates.imag[self._rates.real * time > -LIFETIME].max(initial=0))


def _share_missed(mesh: EndCondition, found: Approach) -> float:
    """The largest miss of an equation, relative to its terms."""
    return float((np.abs(found.miss) / np.where(found.miss != 0, mesh.magnitudes, 1.0)).max())


def _can_wait(system: ControlSystem) -> bool:
    """Whether an input within the bounds is found that holds the state at one of its ends."""
    if system.varying_dynamics or system.lower.varies or system.upper.varies:
        return False
    data = system.A, system.B, system.drift, system.lower, system.upper
    A, B, drift, lower, upper = (datum.sample(np.zeros(1))[0] for datum in data)
    centre, radius = (upper + lower) / 2, (upper - lower) / 2
    for x in (system.initial, np.asarray(system.final)):
        terms = np.abs(A) @ np.abs(x) + np.abs(drift) + np.abs(B) @ (np.abs(centre) + radius)
        terms[terms == 0] = 1.0
        rate, gains = (A @ x + drift + B @ centre) / terms, B * radius / terms[:, None]
        shares = np.clip(np.linalg.lstsq(gains, -rate, rcond=None)[0], -1, 1)
        if np.abs(rate + gains @ shares).max() <= ROUNDING:
            return True
    return False

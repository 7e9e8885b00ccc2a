"""Decides when to check an iterate, and when a run is over."""

import math
from dataclasses import dataclass

from fvi.driver.gauge import gauge_of
from fvi.driver.settings import Settings
from fvi.driver.verdict import ACCURATE, Verdict
from fvi.errors import Status
from fvi.linalg import Vector
from fvi.methods import Oracle, State

#: Iterates have diverged once they exceed this many times their first size, taken as at least 1.
#: A start at 0 says nothing of the answer's size, so the factor lies beyond any choice of units.
_RUNAWAY = 1e30

#: When the method's estimate has fallen to this share of its first value, check once whether F is
#: fading. Much later, what is left of F would be rounding error.
_FADED = 1e-9

#: A periodic check at step n sets the next for n + n/2 + this, so that their cost grows as log n.
_CHECK_GAP = 3

#: A periodic check is put off while each step cuts the estimate to this share or less. Such a run
#: is neither stagnant nor diverging, and its estimate will soon ask for a check.
_FAST = 0.5

#: A residual counts as improved if it is below this share of the least so far, so that noise in it
#: does not pass for progress.
_IMPROVED = 0.9

#: Before this many steps a run is never called stagnant, and keeps no copy of x to find out.
_PATIENCE = 15

#: A run has stagnated if, between periodic checks, its residual has not improved and x has moved
#: by less than this share of its size.
_STILL = 1e-14

#: If x has moved by less than this share, it may only be following F's noise. It is then checked
#: as if stuck, rather than left to run until `max_iter`.
_JITTERING = 1e-11

#: x's movement is divided by the share of the way that the selection has pulled it. Below this
#: share the quotient would magnify rounding error, so the monitor waits for more pull.
_LEAST_PULL = 1e-9


@dataclass
class Progress:
    """What the monitor has learnt. A checkpoint saves it, so a resumed run ends at the same step.

    Attributes:
        optimism: The residual per unit of the method's estimate. A check is made once the
            estimate times this meets the tolerance.
        next_check: The step from which a check is due, whatever the estimate.
        last_estimate: The estimate of the step before.
        first_size: The size of the first point checked.
        least_residual: The least residual so far.
        rounding: The verdict's attribute of that name.
        resting: The iterate at the last periodic check, unprojected: an iterate outside the set
            may move while its projection stands still.
        marker: The point at which the regularising weight was last noted.
        marker_weight: That weight.
        marker_pull: The state's `pull` there.
        marker_size: The size of the unknown there.
        movement: The distance to the selected solution, estimated from the weight's last halving.
        fading_at: The estimate below which to check whether F fades, or 0 once that is done.
        start_size: The size of the user's start, which a resumed run no longer has.
    """

    optimism: float = 1.0
    next_check: int = _CHECK_GAP
    last_estimate: float = math.inf
    first_size: float = math.nan
    least_residual: float = math.inf
    rounding: float = math.inf
    resting: Vector | None = None
    marker: Vector | None = None
    marker_weight: float = math.inf
    marker_pull: float = 0.0
    marker_size: float = 1.0
    movement: float = math.inf
    fading_at: float = math.nan
    start_size: float = 0.0


class Monitor:
    """Checks an iterate when the method's estimate passes, and ever more rarely besides."""

    def __init__(self, oracle: Oracle, settings: Settings, progress: Progress) -> None:
        gauge = gauge_of(oracle, progress.start_size)
        self.verdict = Verdict(oracle, gauge, settings.tol)
        self.verdict.rounding = progress.rounding
        self.progress = progress
        self._oracle, self._settings = oracle, settings
        self._selecting = oracle.problem.select is not None
        self._modulus: float | None = None
        self._aim()

    def note_start(self, size: float) -> None:
        """Tell the gauge, and any checkpoint, that the run has been at a point of this size."""
        self.progress.start_size = max(self.progress.start_size, size)
        self.verdict.gauge.start_size = self.progress.start_size

    def review(self, state: State) -> Status | None:
        """The status with which the run ends at this state, if it does."""
        progress, estimate, n = self.progress, state.estimate, state.iteration
        promising = not estimate * progress.optimism > self._settings.tol * self._oracle.scale
        periodic = n >= progress.next_check and _FAST * progress.last_estimate < estimate < math.inf
        runaway = _RUNAWAY * progress.first_size < estimate < math.inf
        progress.last_estimate = estimate
        if math.isnan(progress.fading_at) and 0 < estimate < math.inf:
            progress.fading_at = _FADED * estimate
        if faded := estimate < progress.fading_at and self.verdict.gauge.may_fade:
            progress.fading_at = 0.0
        halved = False
        if self._selecting:
            halved = (
                state.weight <= progress.marker_weight / 2 and state.pull > progress.marker_pull
            )
            promising = promising and progress.movement < self._select_tol()
        is_first = n == 0 and estimate != math.inf
        if not (promising or periodic or runaway or halved or faded or is_first):
            return None

        verdict = self.verdict
        verdict.check(state.x, state, cold=n == 0 and not self._oracle.given_start)
        progress.rounding = verdict.rounding
        if halved:
            self._note_halving(state)
        if verdict.passed and self.is_settled():
            return Status.CONVERGED
        if faded and math.isnan(verdict.relative):
            verdict.look_for_fading()
        if verdict.is_hopeless:
            return Status.UNDETERMINED
        return self._learn(state, promising)

    def is_settled(self, *, stuck: bool = False) -> bool:
        """Whether the last point checked is the selected solution, as far as can be told."""
        progress = self.progress
        tol = self._select_tol(stuck=stuck)
        return not self._selecting or (
            progress.movement < tol
            and progress.marker is not None
            and self._oracle.space.distance(self.verdict.x, progress.marker) < tol
        )

    def has_run_away(self, size: float) -> bool:
        """Whether an iterate of this size has diverged."""
        return size > _RUNAWAY * self.progress.first_size

    def _select_tol(self, *, stuck: bool = False) -> float:
        """`select_tol` is relative to the size of x, and also absolute while that is attainable."""
        tol, size = self._settings.select_tol, self.progress.marker_size
        return tol * size if stuck else min(tol * size, max(tol, ACCURATE * size))

    def _aim(self) -> None:
        """Tighten the inner solvers' tolerance by as much as the estimate has proved too low."""
        self._oracle.tolerance = self._settings.tol / max(self.progress.optimism, 1.0)

    def _learn(self, state: State, promising: bool) -> Status | None:
        """After a check that has not ended the run: plan the next, or find that the run fails."""
        progress, verdict, n = self.progress, self.verdict, state.iteration
        residual = verdict.residual
        if math.isfinite(verdict.relative):  # The check went on to the relative residual.
            residual = verdict.relative if verdict.at_rounding else max(residual, verdict.relative)
        improved = residual < _IMPROVED * progress.least_residual
        if math.isnan(progress.first_size) and math.isfinite(residual):
            progress.first_size = max(1.0, verdict.norm, residual)
        if self.has_run_away(verdict.norm) and not improved:
            return Status.DIVERGED
        if 0 < state.estimate < math.inf and residual > 0:
            seen = residual * self._oracle.scale / state.estimate
            progress.optimism = seen if promising else min(progress.optimism, seen)
            self._aim()
        progress.least_residual = min(progress.least_residual, residual)
        if n < progress.next_check:
            return None
        progress.next_check = n + n // 2 + _CHECK_GAP
        if n < _PATIENCE or self._selecting or not math.isfinite(residual):
            return None
        if progress.resting is None:
            progress.resting = state.x.copy()
        else:
            moved = self._oracle.space.distance(state.x, progress.resting)
            if not improved and moved <= _STILL * verdict.norm:
                return Status.STAGNATED
            is_jittering = not improved and moved <= _JITTERING * verdict.norm
            if is_jittering and verdict.check(state.x, state, stuck=True):
                return Status.CONVERGED
            progress.resting.assign((1.0, state.x))
        return None

    def _note_halving(self, state: State) -> None:
        progress, x = self.progress, self.verdict.x
        self._modulus = self._modulus or self._oracle.problem.selection_modulus()
        # A pull p with modulus μ takes x only the share 1 − exp(−μp) of its way, so a small
        # movement proves little. Half of the way or more counts in full.
        share = min(1.0, -2 * math.expm1(-self._modulus * (state.pull - progress.marker_pull)))
        if share < _LEAST_PULL:
            return
        if progress.marker is None:
            progress.marker = x.copy()
            # If the start and the answer are both 0, only the path between them gives a size.
            self.note_start(self.verdict.norm)
        else:
            progress.movement = self._oracle.space.distance(x, progress.marker) / share
            progress.marker.assign((1.0, x))
        progress.marker_weight, progress.marker_pull = state.weight, state.pull
        progress.marker_size = self.verdict.gauge.size_at(x)

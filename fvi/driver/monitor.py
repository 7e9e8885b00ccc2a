"""Decides when to check an iterate, and when a run is over."""

import math
from dataclasses import dataclass

from fvi.driver.certificate import Certificate
from fvi.driver.settings import Settings
from fvi.errors import Status
from fvi.linalg import Vector
from fvi.methods import Oracle, State

#: Iterates have diverged once they are this many times their first size.
_RUNAWAY = 1e15

#: Before this many steps, a run is never called stagnant.
_PATIENCE = 15


@dataclass
class Progress:
    """What the monitor has learnt. A checkpoint saves it, so a resumed run ends at the same step.

    Attributes:
        optimism: The least residual per unit of the method's estimate that is still believed.
        next_check: The step from which a check is due, whatever the estimate.
        last_estimate: The estimate of the step before.
        first_size: The size of the first point checked.
        least_residual: The least residual so far.
        rounding: The certificate's last rounding level.
        resting: The iterate of the last periodic check. Its projection may rest while it moves.
        marker: The point at which the regularising weight was last noted.
        marker_weight: That weight.
        marker_pull: The state's `pull` there.
        movement: How far from the selected solution the last halving of the weight suggests.
    """

    optimism: float = 1.0
    next_check: int = 3
    last_estimate: float = math.inf
    first_size: float = math.nan
    least_residual: float = math.inf
    rounding: float = math.inf
    resting: Vector | None = None
    marker: Vector | None = None
    marker_weight: float = math.inf
    marker_pull: float = 0.0
    movement: float = math.inf


class Monitor:
    """Checks an iterate when the method's estimate passes, and ever more rarely besides."""

    def __init__(self, oracle: Oracle, settings: Settings, progress: Progress) -> None:
        self.certificate = Certificate(oracle, settings.tol)
        self.certificate.rounding = progress.rounding
        self.progress = progress
        self._oracle, self._settings = oracle, settings
        self._selecting = oracle.problem.select is not None
        self._modulus: float | None = None

    def review(self, state: State) -> Status | None:
        """The status with which the run ends at this state, if it does."""
        progress, estimate, n = self.progress, state.estimate, state.iteration
        promising = not estimate * progress.optimism > self._settings.tol * self._oracle.scale
        periodic = n >= progress.next_check and progress.last_estimate / 2 < estimate < math.inf
        runaway = _RUNAWAY * progress.first_size < estimate < math.inf
        progress.last_estimate = estimate
        halved = False
        if self._selecting:
            halved = (
                state.weight <= progress.marker_weight / 2 and state.pull > progress.marker_pull
            )
            promising = promising and progress.movement < self._settings.select_tol
        if not (promising or periodic or runaway or halved or (n == 0 and estimate != math.inf)):
            return None

        certificate = self.certificate
        certificate.check(state.x, rounding=n > 0)
        progress.rounding = certificate.rounding
        if halved:
            self._note_halving(state)
        if certificate.passed and self.is_settled():
            return Status.CONVERGED
        return self._learn(state, promising)

    def is_settled(self) -> bool:
        """Whether the last point checked is the selected solution, as far as can be told."""
        progress, tol = self.progress, self._settings.select_tol
        return not self._selecting or (
            progress.movement < tol
            and self._oracle.space.distance(self.certificate.x, progress.marker) < tol
        )

    def has_run_away(self, size: float) -> bool:
        """Whether an iterate of this size has diverged."""
        return size > _RUNAWAY * self.progress.first_size

    def _learn(self, state: State, promising: bool) -> Status | None:
        progress, certificate, n = self.progress, self.certificate, state.iteration
        residual = certificate.residual
        if math.isnan(progress.first_size) and math.isfinite(residual):
            progress.first_size = max(1.0, certificate.norm, residual)
        if self.has_run_away(certificate.norm):
            return Status.DIVERGED
        if 0 < state.estimate < math.inf and residual > 0:
            seen = residual * self._oracle.scale / state.estimate
            progress.optimism = seen if promising else min(progress.optimism, seen)
        improved = residual < 0.9 * progress.least_residual
        progress.least_residual = min(progress.least_residual, residual)
        if n < progress.next_check:
            return None
        progress.next_check = n + n // 2 + 3
        if n < _PATIENCE or self._selecting or not math.isfinite(residual):
            return None
        if progress.resting is None:
            progress.resting = state.x.copy()
        else:
            moved = self._oracle.space.distance(state.x, progress.resting)
            if not improved and moved <= 1e-14 * certificate.norm:
                return Status.STAGNATED
            progress.resting.assign((1.0, state.x))
        return None

    def _note_halving(self, state: State) -> None:
        progress, x = self.progress, self.certificate.x
        self._modulus = self._modulus or self._oracle.problem._modulus()
        # A weak pull moves the point little however far it has to go, so allow for that.
        share = min(1.0, -2 * math.expm1(-self._modulus * (state.pull - progress.marker_pull)))
        if share < 1e-9:
            return
        if progress.marker is None:
            progress.marker = x.copy()
        else:
            progress.movement = self._oracle.space.distance(x, progress.marker) / share
            progress.marker.assign((1.0, x))
        progress.marker_weight, progress.marker_pull = state.weight, state.pull

"""Correctors: from the trial point y to a point z that is nearer every solution.

Any function `corrector(trial, z)` that writes z is one.
"""

from dataclasses import dataclass
from typing import Protocol

from fvi.linalg import Vector
from fvi.methods.parts.trial import Trial
from fvi.validation import flag, number


class Corrector(Protocol):
    """Writes the corrected point into z."""

    def __call__(self, trial: Trial, z: Vector, /) -> None: ...


@dataclass(frozen=True)
class Extragradient:
    """z = P(w − λF(y))."""

    def __call__(self, trial: Trial, z: Vector) -> None:
        trial.oracle.project(z, (1.0, trial.w), (-trial.step, trial.Fy))


@dataclass(frozen=True)
class Subgradient:
    """z is w − λF(y), projected onto the half-space {v : ⟨w − λF(w) − y, v − y⟩ ≤ 0}."""

    def __call__(self, trial: Trial, z: Vector) -> None:
        trial.move_in_half_space(z)


@dataclass(frozen=True)
class ForwardBackwardForward:
    """Tseng's z = y − λ(F(y) − F(w))."""

    def __call__(self, trial: Trial, z: Vector) -> None:
        trial.move(z, g=trial.step)


@dataclass(frozen=True)
class Contraction:
    """z = w − ηd, with d = w − y − λ(F(w) − F(y)) and η = ⟨w − y, d⟩/‖d‖².

    Args:
        clipped: Use max(η, 0), which projects w onto the half-space {v : ⟨d, v − y⟩ ≤ 0}.
    """

    clipped: bool = False

    def __post_init__(self) -> None:
        flag("clipped", self.clipped)

    def __call__(self, trial: Trial, z: Vector) -> None:
        eta = max(trial.contraction, 0.0) if self.clipped else trial.contraction
        trial.move(z, r=1 - eta, g=eta * trial.step)


@dataclass(frozen=True)
class ProjectedContraction:
    """z = P(w − γηλF(y)), with η as in `Contraction`.

    Args:
        relaxation: γ, in (0, 2).
    """

    relaxation: float = 1.5

    def __post_init__(self) -> None:
        number("relaxation", self.relaxation, above=0, below=2)

    def __call__(self, trial: Trial, z: Vector) -> None:
        length = self.relaxation * trial.contraction * trial.step
        trial.oracle.project(z, (1.0, trial.w), (-length, trial.Fy))

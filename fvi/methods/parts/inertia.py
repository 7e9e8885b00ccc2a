"""Inertia: where a step sets out from."""

from dataclasses import dataclass

from fvi.methods.base import State
from fvi.methods.parts.sequences import Sequence, check_sequence
from fvi.validation import number


@dataclass(frozen=True)
class Inertia:
    """w = xₙ + θₙ(xₙ − xₙ₋₁).

    Args:
        factor: θ.
        damping: εₙ, for θₙ = min(θ, εₙ/‖xₙ − xₙ₋₁‖). Without it θₙ = θ.
    """

    factor: float = 0
    damping: Sequence | None = None

    def __post_init__(self) -> None:
        number("inertia", self.factor, at_least=0, at_most=1)
        if self.damping is not None:
            check_sequence("damping", self.damping)

    def __call__(self, state: State, n: int) -> float:
        """θₙ."""
        if self.damping is None or not self.factor:
            return self.factor
        distance = state.x.space.distance(state.x, state.previous)
        return min(self.factor, self.damping(n) / distance) if distance else self.factor

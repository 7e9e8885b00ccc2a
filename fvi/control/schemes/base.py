"""What a scheme gives: x⁺ = x + h(Ax + Bu + drift) and a running cost, for each cell."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fvi.control.model.system import ControlSystem
from fvi.spaces import L2
from fvi.validation import Array


class Steps(NamedTuple):
    """Each cell takes x to x⁺ = x + h(Ax + Bu + drift), at the cost ½h(x⁺ᵀQx⁺ + uᵀRu + zᵀWz).

    Here z = (x, u, 1), and R is the system's. A, B, the drift and W have a first axis over the
    cells, of length 1 if they are the same for all. Rates, unlike a matrix I + hA, keep their
    digits however short the cell is.
    """

    A: Array
    B: Array
    drift: Array
    Q: Array
    W: Array | None


class Scheme(ABC):
    """A way to step through a cell under a constant input. No method is collective."""

    name: ClassVar[str]

    @abstractmethod
    def steps(self, system: ControlSystem, starts: Array, widths: Array) -> Steps:
        """The steps of the cells that begin at `starts`.

        If all cells are equally wide, `widths` may have one entry. So may `starts`, if the dynamics
        are constant.
        """

    @abstractmethod
    def numbers_per_cell(self, system: ControlSystem, *, is_uniform: bool) -> int:
        """How many numbers `steps` stores for each cell."""

    @abstractmethod
    def exponents(self, scaled_rates: NDArray[np.complex128]) -> Array:
        """The logarithm of the factor by which a step multiplies the size of a mode, given hλ."""

    def warning(self, system: ControlSystem, space: L2) -> str | None:
        """What to tell the user, if the cells are too long for the system."""
        return None

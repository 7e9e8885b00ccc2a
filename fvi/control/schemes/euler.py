"""Euler's scheme, and when a mesh is too coarse for it to grow and decay as the system does."""

import math

import numpy as np
from numpy.typing import NDArray

from fvi.control.model.system import ControlSystem
from fvi.control.schemes.base import Scheme, Steps
from fvi.spaces import L2
from fvi.validation import Array

#: A's eigenvalues are frozen on this many pieces of the horizon, whatever the number of cells.
_SAMPLES = 64

#: The error of a mode that brings a warning, and the one that the advised mesh keeps within. Both
#: are relative to the larger of the mode's true size and its initial one.
_TOO_FAR, _CLOSE = 0.5, 0.1

#: The advised mesh is sought in steps of this factor, up to more cells than any machine holds.
_MORE_CELLS, _MOST_CELLS = 1.1, 1e15

#: These keep the logarithm and the exponential of a mode's growth finite.
_LEAST_FACTOR, _LARGEST_EXPONENT = 1e-300, 99


class Euler(Scheme):
    """The data at each cell's left end, and the state's cost at its right end."""

    name = "euler"

    def steps(self, system: ControlSystem, starts: Array, widths: Array) -> Steps:
        A, B, drift = (datum.sample(starts) for datum in (system.A, system.B, system.drift))
        return Steps(A, B, drift, system.Q, None)

    def numbers_per_cell(self, system: ControlSystem, *, is_uniform: bool) -> int:
        return sum(math.prod(datum.shape) for datum in system.varying_dynamics)

    def exponents(self, scaled_rates: NDArray[np.complex128]) -> Array:
        exponents: Array = np.log(np.maximum(np.abs(1 + scaled_rates), _LEAST_FACTOR))
        return exponents

    def warning(self, system: ControlSystem, space: L2) -> str | None:
        """It warns if some mode's growth under these steps is far from the truth."""
        times = space.nodes_at(np.linspace(0, space.cells, 2 * _SAMPLES + 1))
        rates, spans = system.eigenvalues(times[1::2]), np.diff(times[::2])[:, None]
        exact = np.cumsum(spans * rates.real, axis=0)

        def error(cells: int) -> float:
            steps = cells / _SAMPLES
            own = np.cumsum(steps * self.exponents(rates * spans / steps), axis=0)
            size = np.maximum(exact, 0)
            relative = np.exp(np.minimum(own - size, _LARGEST_EXPONENT))
            return float(np.abs(relative - np.exp(exact - size)).max())

        if error(space.cells) <= _TOO_FAR:
            return None
        needed = space.cells
        while error(needed) > _CLOSE and needed < _MOST_CELLS:
            needed = math.ceil(_MORE_CELLS * needed)
        unit = 10 ** max(len(str(needed)) - 2, 0)  # Round up to two digits.
        return (
            f"{space.cells:,} cells are too few for this system, whose fastest rate is "
            f"{np.abs(rates).max():.3g}: over the horizon, Euler's method grows far from the way "
            f"that the exact flow does. Use about {math.ceil(needed / unit) * unit:,} cells or "
            'more, or scheme = "exact".'
        )

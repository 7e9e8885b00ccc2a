"""Kernels around a small QP, where each call into NumPy would cost as much as the solver."""

import math

from fvi.linalg.jit import kernel, summing_kernel
from fvi.validation import Array


@summing_kernel
def violation(
    rows: Array, sides: Array, equations: int, lower: Array, upper: Array, x: Array
) -> float:
    """The most by which x misses a bound or a dense row, or infinity if that is not a number."""
    most = 0.0
    for j in range(len(x)):
        most = max(most, lower[j] - x[j], x[j] - upper[j])
    for i in range(len(sides)):
        excess = -sides[i]
        for j in range(len(x)):
            excess += rows[i, j] * x[j]
        if math.isnan(excess):
            return math.inf
        most = max(most, abs(excess) if i < equations else excess)
    return most


@kernel
def rescale(x: Array, multipliers: Array, unit: float, lower: Array, upper: Array) -> float:
    """Scale DAQP's answer, put it exactly on its active bounds, and return the largest multiplier.

    The multipliers of the bounds come first.
    """
    largest = 0.0
    for i in range(len(multipliers)):
        multipliers[i] *= unit
        largest = max(largest, abs(multipliers[i]))
    for j in range(len(x)):
        x[j] *= unit
        if multipliers[j] < 0 or x[j] < lower[j]:
            x[j] = lower[j]
        elif multipliers[j] > 0 or x[j] > upper[j]:
            x[j] = upper[j]
    return largest


@kernel
def store(out: Array, z: Array, roots: Array, lower: Array, upper: Array) -> None:
    """out ← z/roots, with no rounding in the entries that are on a bound or have not moved."""
    for j in range(len(out)):
        if z[j] <= roots[j] * lower[j]:
            out[j] = lower[j]
        elif z[j] >= roots[j] * upper[j]:
            out[j] = upper[j]
        elif z[j] != roots[j] * out[j]:
            out[j] = min(max(z[j] / roots[j], lower[j]), upper[j])

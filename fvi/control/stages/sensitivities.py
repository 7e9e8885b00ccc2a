"""Kernels for S, the derivative of the state after this rank's cells by their inputs.

S has a row for each state and a column for each unknown. The other data are as in `sweeps`.
"""

import numpy as np

from fvi.control.stages.sweeps import BLOCK, row, unsigned
from fvi.control.stages.unrolled_matrices import Size, count, matrix, multiply, vector
from fvi.linalg.jit import kernel, summing_kernel
from fvi.linalg.loops import Field, clip, entry, order
from fvi.validation import Array


@kernel
def fill(
    states: Size, inputs: Size, h: Array, A: Array, B: Array, drift: Array, S: Array
) -> tuple[Array, Array]:
    """Fill S, and return Φ and c with x_end = Φ x_start + c + Σ hᵢ Sᵢ uᵢ."""
    n, m = count(states), count(inputs)
    flow, lost, rates = matrix(states, states), matrix(states, states), matrix(states, states)
    offset = vector(states)
    for r in range(n):
        flow[r, r] = 1.0
    for cell in range(S.shape[1] // m - 1, -1, -1):
        width, a, b, d = h[row(h, cell)], row(A, cell), row(B, cell), row(drift, cell)
        multiply(states, flow, A[a], rates)
        for r in range(n):
            for j in range(m):
                total = 0.0
                for k in range(n):
                    total += flow[r, k] * B[b, k, j]
                S[r, cell * m + j] = total
            total = 0.0
            for k in range(n):
                total += flow[r, k] * drift[d, k]
            offset[r] += width * total
            for c in range(n):  # Kahan's sum: plain rounding would pile up over 10⁸ cells.
                change = width * rates[r, c] - lost[r, c]
                updated = flow[r, c] + change
                lost[r, c] = (updated - flow[r, c]) - change
                flow[r, c] = updated
    transition, shift = np.empty((n, n)), np.empty(n)
    for r in range(n):
        shift[r] = offset[r]
        for c in range(n):
            transition[r, c] = flow[r, c]
    return transition, shift


@summing_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@summing_kernel
def _add_rows(S: Array, first: int, factors: Array, out: Array) -> None:
    for r in range(len(S)):
        entries, factor = S[r, first : first + out.size], factors[r]
        for i in range(out.size):
            out[i] += factor * entries[i]


@summing_kernel
def _add_squares(S: Array, first: int, weights: Array, out: Array) -> None:
    n = len(S)
    for r in range(n):
        for c in range(r + 1):
            a, b = S[r, first : first + weights.size], S[c, first : first + weights.size]
            total = 0.0
            for i in range(weights.size):
                total += weights[i] * a[i] * b[i]
            out[r * n + c] += total
            out[c * n + r] = out[r * n + c]


@kernel
def add_gramian(S: Array, weights: Field, factors: Array, out: Array) -> None:
    """Add Σ h factor Sᵢ Sᵢᵀ to the flat `out`. `factors` covers one block."""
    work = np.empty(factors.size)
    for first in range(0, S.shape[1], factors.size):
        block = work[: S.shape[1] - first]
        for i in range(block.size):
            block[i] = entry(weights, unsigned(first + i)) * factors[i]
        _add_squares(S, first, block, out)


@kernel
def forced_response(S: Array, weights: Field, u: Array, out: Array) -> None:
    """out = Σ hᵢ Sᵢ uᵢ."""
    work = np.empty(BLOCK)
    out[:] = 0.0
    for first in range(0, u.size, BLOCK):
        block = u[first : first + BLOCK]
        for i in range(block.size):
            work[i] = entry(weights, unsigned(first + i)) * block[i]
        for r in range(len(S)):
            out[r] += _dot(S[r, first : first + block.size], work)


@kernel
def pull_back(S: Array, costate: Array, out: Array, add: bool) -> None:
    """out = Sᵀ costate, or with `add` the sum of both."""
    for first in range(0, out.size, BLOCK):
        block = out[first : first + BLOCK]
        if not add:
            block[:] = 0.0
        _add_rows(S, first, costate, block)


@kernel
def proximal_pass(
    S: Array,
    weights: Field,
    lower: Field,
    upper: Field,
    centre: Array,
    costate: Array,
    correction: Array,
    penalty: Array,
    step: Array,
    u: Array,
    margins: Array,
    out: Array,
) -> None:
    """u = P(centre − step (Sᵀ(costate + correction) + penalty centre)), and sums for Newton.

    `penalty` and `step` repeat the inputs' values over one block. With d = u − centre, `out` gets
    the rows of Σ h step Sᵢ Sᵢᵀ over the unknowns inside their bounds, then Σ h Sᵢ d, then the
    subproblem's value ⟨slope, d⟩ + ½⟨d, d/step⟩, and ⟨d, d/step⟩.

    A block with a positive entry in `margins` is skipped. One that stays on its bounds gets as its
    margin the least change of a slope that could move it.
    """
    n, size = len(S), step.size
    slope, move, free, scaled = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    out[:] = 0.0
    for block in range(margins.size):
        if margins[block] > 0:
            continue
        first = block * size
        old, new = centre[first : first + size], u[first : first + size]
        for i in range(old.size):
            slope[i] = penalty[i] * old[i]
        _add_rows(S, first, costate, slope[: old.size])
        # Added apart: a long step would magnify the rounding of costate + correction.
        _add_rows(S, first, correction, slope[: old.size])
        moved = inside = 0
        least = order(np.inf)
        for i in range(old.size):
            at = unsigned(first + i)
            low, high, weight = entry(lower, at), entry(upper, at), entry(weights, at)
            value = clip(old[i] - step[i] * slope[i], low, high)
            is_free = (value > low) & (value < high)
            move[i] = weight * (value - old[i])
            free[i] = weight * step[i] * is_free
            new[i] = value
            moved += value != old[i]
            inside += is_free
            least = min(least, order(abs(slope[i])))
        margins[block] = 0.0 if moved or inside else np.int64(least).view(np.float64)
        if moved:
            for r in range(n):
                out[n * n + r] += _dot(S[r, first : first + old.size], move)
            for i in range(old.size):
                scaled[i] = (new[i] - old[i]) / step[i]
            length = _dot(move[: old.size], scaled)
            out[-2] += _dot(move[: old.size], slope) + 0.5 * length
            out[-1] += length
        if inside:
            _add_squares(S, first, free[: old.size], out)

"""Kernels that join the segments by a Riccati recursion over their condensed maps.

`maps` holds P, Φ and C for each segment. A segment is `carried` if its own recursion set out from
the next one's P, as it does within a rank. Let V be the rest of the Hessian of the cost after it,
and v that cost's pull. Then the open part of its costate is λ = Vx_end + v, and so

    (I + VC)λ = V(Φx_start + b) + v.

`links` holds V and the LU factors of I + VC for each segment.
"""

import numpy as np
from numpy.typing import NDArray

from fvi.control.stages.unrolled_matrices import Size, count, matrix, multiply, vector
from fvi.linalg.jit import summing_kernel
from fvi.validation import Array


@summing_kernel
def link(
    states: Size,
    maps: Array,
    carried: NDArray[np.bool_],
    last: Array,
    sizes: Array,
    links: Array,
    pivots: NDArray[np.int64],
) -> None:
    """Fill `links` and `pivots`, from the V of the `last` segment.

    Pivots are compared in the states' `sizes`, so that units do not choose them.
    """
    n = count(states)
    solved, earlier, weights = matrix(states, states), matrix(states, states), vector(states)
    for r in range(n):
        for c in range(n):
            earlier[r, c] = last[r, c]
    for j in range(len(maps) - 1, -1, -1):
        V, LU = links[j, 0], links[j, 1]
        for r in range(n):
            weights[r] = sizes[r]
            for c in range(n):
                V[r, c] = 0.5 * (earlier[r, c] + earlier[c, r])
        multiply(states, V, maps[j, 2], LU)
        multiply(states, V, maps[j, 1], solved)
        for r in range(n):
            LU[r, r] += 1.0
        for k in range(n):
            best = k
            for r in range(k + 1, n):
                if abs(LU[r, k]) * weights[r] > abs(LU[best, k]) * weights[best]:
                    best = r
            pivots[j, k] = best
            weights[k], weights[best] = weights[best], weights[k]
            for c in range(n):
                LU[k, c], LU[best, c] = LU[best, c], LU[k, c]
                solved[k, c], solved[best, c] = solved[best, c], solved[k, c]
            for r in range(k + 1, n):
                multiple = LU[r, k] = LU[r, k] / LU[k, k]
                for c in range(k + 1, n):
                    LU[r, c] -= multiple * LU[k, c]
                for c in range(n):
                    solved[r, c] -= multiple * solved[k, c]
        for r in range(n - 1, -1, -1):
            for k in range(r + 1, n):
                multiple = LU[r, k]
                for c in range(n):
                    solved[r, c] -= multiple * solved[k, c]
            for c in range(n):
                solved[r, c] /= LU[r, r]
        multiply(states, maps[j, 1].T, solved, earlier)
        if not carried[j - 1]:
            for r in range(n):
                for c in range(n):
                    earlier[r, c] += maps[j, 0, r, c]


@summing_kernel
def _solve(links: Array, pivots: NDArray[np.int64], j: int, x: Array, v: Array, out: Array) -> None:
    """out = (I + VC)⁻¹(Vx + v) for segment j."""
    n = len(out)
    for r in range(n):
        total = v[r]
        for c in range(n):
            total += links[j, 0, r, c] * x[c]
        out[r] = total
    for r in range(n):
        out[r], out[pivots[j, r]] = out[pivots[j, r]], out[r]
    for r in range(n):
        total = out[r]
        for c in range(r):
            total -= links[j, 1, r, c] * out[c]
        out[r] = total
    for r in range(n - 1, -1, -1):
        total = out[r]
        for c in range(r + 1, n):
            total -= links[j, 1, r, c] * out[c]
        out[r] = total / links[j, 1, r, r]


@summing_kernel
def join(
    maps: Array,
    carried: NDArray[np.bool_],
    links: Array,
    pivots: NDArray[np.int64],
    sources: Array,
    gaps: Array,
    pull: Array,
) -> tuple[Array, Array]:
    """Each segment's x_start, λ and whole costate at the end; and the last one's x_end.

    `sources` holds s and b for each segment, and `gaps` what the state and the costate gain at its
    end. `pull` adds to the last v.
    """
    segments, n = len(maps), len(pull)
    ends, v, x, costate = np.empty((segments, 3, n)), pull.copy(), np.empty(n), np.empty(n)
    for j in range(segments - 1, -1, -1):
        for r in range(n):
            total = v[r] + gaps[j, 1, r]
            for c in range(n):
                total += links[j, 0, r, c] * gaps[j, 0, c]
                if carried[j]:
                    total += maps[j + 1, 0, r, c] * gaps[j, 0, c]
            ends[j, 1, r] = v[r] = total
            x[r] = sources[j, 1, r]
        _solve(links, pivots, j, x, v, costate)
        for r in range(n):
            total = sources[j, 0, r]
            for c in range(n):
                total += maps[j, 1, c, r] * costate[c]
            v[r] = total
    for r in range(n):
        ends[0, 0, r] = 0.0
    for j in range(segments):
        for r in range(n):
            total = sources[j, 1, r]
            for c in range(n):
                total += maps[j, 1, r, c] * ends[j, 0, c]
            x[r], v[r] = total, ends[j, 1, r]
        _solve(links, pivots, j, x, v, costate)
        for r in range(n):
            ends[j, 1, r] = costate[r]
            for c in range(n):
                x[r] -= maps[j, 2, r, c] * costate[c]
            if j + 1 < segments:
                ends[j + 1, 0, r] = x[r] + gaps[j, 0, r]
        for r in range(n):
            total = costate[r]
            for c in range(n if carried[j] else 0):
                total += maps[j + 1, 0, r, c] * x[c]
            ends[j, 2, r] = total
    return ends, x

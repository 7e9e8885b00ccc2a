"""Kernels for (R + D + running curvature) u = r on each segment, by a Riccati recursion.

The Riccati matrix P runs on through a rank's segments. The costate after a segment's last cell is
Px_end + λ, where λ is left open. Then uᵢ = Gᵢ⁻¹(rᵢ − Bᵢᵀsᵢ₊₁) − Kᵢxᵢ − Yᵢλ, where s comes from a
backward sweep, and the segment acts on its neighbours through

    x_end = Φ x_start + b − Cλ,        costate_start = P x_start + s + Φᵀλ.

A cell's row of `gains` holds K, then Y, then G⁻¹.
"""

import numpy as np
from numpy.typing import NDArray

from fvi.control.stages.sweeps import row
from fvi.control.stages.unrolled_matrices import Size, count, matrix, multiply, vector
from fvi.linalg.jit import summing_kernel
from fvi.validation import Array


@summing_kernel
def factor(
    states: Size,
    inputs: Size,
    h: Array,
    A: Array,
    B: Array,
    borders: NDArray[np.int64],
    Q: Array,
    W: Array | None,
    R: Array,
    D: Array,
    last: Array,
    gains: Array,
    out: Array,
) -> None:
    """Fill `gains`, and write each segment's P, Φ and C to `out`. P starts as `last`.

    It is one function because calls would keep the small matrices out of registers.
    """
    n, m = count(states), count(inputs)
    P, flow, C = matrix(states, states), matrix(states, states), matrix(states, states)
    loop, product, kept = matrix(states, states), matrix(states, states), matrix(states, states)
    BP, BPA, Z = matrix(inputs, states), matrix(inputs, states), matrix(inputs, states)
    G, K, RK = matrix(inputs, inputs), matrix(inputs, states), matrix(inputs, states)
    for r in range(n):
        for c in range(n):
            P[r, c] = last[r, c]
    for s in range(len(out) - 1, -1, -1):
        for r in range(n):
            for c in range(n):
                flow[r, c], C[r, c] = r == c, 0.0
        for cell in range(borders[s + 1] - 1, borders[s] - 1, -1):
            width, a, b = h[row(h, cell)], row(A, cell), row(B, cell)
            for r in range(n):
                for c in range(n):
                    P[r, c] += width * Q[r, c]
                    loop[r, c] = (r == c) + width * A[a, r, c]

            # G = R + D + hBᵀPB and Z = (ΦB)ᵀ.
            for j in range(m):
                for c in range(n):
                    first = second = 0.0
                    for k in range(n):
                        first += B[b, k, j] * P[k, c]
                        second += B[b, k, j] * flow[c, k]
                    BP[j, c], Z[j, c] = first, second
                for c in range(n):
                    total = 0.0
                    for k in range(n):
                        total += BP[j, k] * loop[k, c]
                    BPA[j, c] = total
                for i in range(m):
                    total = R[j, i] + (D[cell * m + j] if i == j else 0.0)
                    for k in range(n):
                        total += BP[j, k] * (width * B[b, k, i])
                    G[j, i] = total
                if W is not None:
                    for c in range(n):
                        BPA[j, c] += W[row(W, cell), n + j, c]
                    for i in range(m):
                        G[j, i] += W[row(W, cell), n + j, n + i]

            # Invert G in place. It is positive definite, so it needs no pivoting.
            for j in range(m):
                pivot = 1.0 / G[j, j]
                G[j, j] = 1.0
                for c in range(m):
                    G[j, c] *= pivot
                for i in range(m):
                    if i != j:
                        multiple, G[i, j] = G[i, j], 0.0
                        for c in range(m):
                            G[i, c] -= multiple * G[j, c]

            # K = G⁻¹BᵀP(I + hA) and Y = G⁻¹Z; `loop` becomes the closed loop I + hA − hBK.
            for j in range(m):
                for c in range(n):
                    first = second = 0.0
                    for i in range(m):
                        first += G[j, i] * BPA[i, c]
                        second += G[j, i] * Z[i, c]
                    K[j, c] = gains[cell, j * n + c] = first
                    gains[cell, (m + j) * n + c] = second
                    for r in range(n):
                        loop[r, c] -= width * B[b, r, j] * first
                        C[r, c] += width * Z[j, r] * second
                for i in range(m):
                    gains[cell, 2 * m * n + j * m + i] = G[j, i]

            # P = loopᵀ P loop + h(Kᵀ(R + D)K + zᵀWz) for z = (I, −K). As a sum of squares, rounding
            # cannot make it indefinite.
            multiply(states, P, loop, product)
            multiply(states, product.T, loop, kept)
            multiply(states, flow, loop, product)
            for j in range(m):
                for c in range(n):
                    total = D[cell * m + j] * K[j, c]
                    for i in range(m):
                        total += R[j, i] * K[i, c]
                    if W is not None:
                        total -= W[row(W, cell), n + j, c]
                        for i in range(m):
                            total += W[row(W, cell), n + j, n + i] * K[i, c]
                    RK[j, c] = total
            for r in range(n):
                for c in range(r, n):
                    total = 0.0
                    for j in range(m):
                        total += K[j, r] * RK[j, c]
                    if W is not None:
                        total += W[row(W, cell), r, c]
                        for j in range(m):
                            total -= W[row(W, cell), r, n + j] * K[j, c]
                    P[r, c] = P[c, r] = kept[r, c] + width * total
                for c in range(n):
                    flow[r, c] = product[r, c]
        for r in range(n):
            for c in range(n):
                out[s, 0, r, c], out[s, 1, r, c], out[s, 2, r, c] = P[r, c], flow[r, c], C[r, c]


@summing_kernel
def eliminate(
    states: Size,
    inputs: Size,
    h: Array,
    A: Array,
    B: Array,
    borders: NDArray[np.int64],
    gains: Array,
    u: Array,
    out: Array,
) -> None:
    """Replace the right-hand side in `u` by G⁻¹(r − Bᵀs), and write each s and b to `out`."""
    n, m = count(states), count(inputs)
    s, moved, rate, rest = vector(states), vector(states), vector(states), vector(inputs)
    for segment in range(len(out)):
        for r in range(n):
            s[r] = moved[r] = 0.0
        for cell in range(borders[segment + 1] - 1, borders[segment] - 1, -1):
            width, a, b = h[row(h, cell)], row(A, cell), row(B, cell)
            for j in range(m):
                total = u[cell * m + j]
                for k in range(n):
                    total -= B[b, k, j] * s[k]
                rest[j] = total
            for j in range(m):
                total = 0.0
                for i in range(m):
                    total += gains[cell, 2 * m * n + j * m + i] * rest[i]
                u[cell * m + j] = total
            for r in range(n):
                total = s[r]
                for k in range(n):
                    total += width * A[a, k, r] * s[k]
                for j in range(m):
                    total += width * gains[cell, j * n + r] * rest[j]
                    moved[r] += width * gains[cell, (m + j) * n + r] * rest[j]
                rate[r] = total
            for r in range(n):
                s[r] = rate[r]
        for r in range(n):
            out[segment, 0, r], out[segment, 1, r] = s[r], moved[r]


@summing_kernel
def substitute(
    states: Size,
    inputs: Size,
    h: Array,
    A: Array,
    B: Array,
    borders: NDArray[np.int64],
    gains: Array,
    u: Array,
    ends: Array,
) -> None:
    """Complete `u`, given each x_start and λ in `ends`."""
    n, m = count(states), count(inputs)
    x, costate, following, control = vector(states), vector(states), vector(states), vector(inputs)
    for segment in range(len(ends)):
        for r in range(n):
            x[r], costate[r] = ends[segment, 0, r], ends[segment, 1, r]
        for cell in range(borders[segment], borders[segment + 1]):
            width, a, b = h[row(h, cell)], row(A, cell), row(B, cell)
            for j in range(m):
                total = u[cell * m + j]
                for k in range(n):
                    total -= gains[cell, (m + j) * n + k] * costate[k]
                for k in range(n):
                    total -= gains[cell, j * n + k] * x[k]
                u[cell * m + j] = control[j] = total
            for r in range(n):
                total = x[r]
                for k in range(n):
                    total += width * A[a, r, k] * x[k]
                for j in range(m):
                    total += width * B[b, r, j] * control[j]
                following[r] = total
            for r in range(n):
                x[r] = following[r]

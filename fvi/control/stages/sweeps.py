"""Kernels for the state and costate on this rank's cells.

The data are those of `Steps`. Like them, the widths h have one entry if all cells share it.
"""

import numpy as np
from numpy.typing import NDArray

from fvi.control.stages.unrolled_matrices import Size, count, vector
from fvi.linalg.jit import kernel, summing_kernel
from fvi.linalg.loops import Field, clip, entry
from fvi.validation import Array

#: Unknowns handled at a time, so that each row of S meets them in the first-level cache.
BLOCK = 512


@kernel
def unsigned(index: int) -> int:
    """An index without Numba's test for a negative one, which keeps a loop from vectorising."""
    return np.uint64(index)  # type: ignore[return-value]


@kernel
def row(data: Array, cell: int) -> int:
    """Where a cell's entry is in data that may be constant."""
    return unsigned(min(cell, len(data) - 1))


@kernel
def part(data: Array, first: int, stop: int) -> Array:
    """The entries of some cells, in data that may be constant."""
    return data[first:stop] if len(data) > 1 else data


@summing_kernel
def forward(
    states: Size, inputs: Size, h: Array, A: Array, B: Array, drift: Array, u: Array, X: Array
) -> None:
    """Fill the states X from X[0]."""
    n, m = count(states), count(inputs)
    x, rate = vector(states), vector(states)
    for r in range(n):
        x[r] = X[0, r]
    for cell in range(len(X) - 1):
        width, a, b, d = h[row(h, cell)], row(A, cell), row(B, cell), row(drift, cell)
        for r in range(n):
            total = drift[d, r]
            for j in range(m):
                total += B[b, r, j] * u[cell * m + j]
            for k in range(n):
                total += A[a, r, k] * x[k]
            rate[r] = total
        for r in range(n):
            x[r] += width * rate[r]
            X[cell + 1, r] = x[r]


@summing_kernel
def free_extents(states: Size, h: Array, A: Array, drift: Array, cells: int, start: Array) -> Array:
    """The largest size of each state on its way from `start` under u = 0."""
    n = count(states)
    x, rate, largest = vector(states), vector(states), np.abs(start)
    for r in range(n):
        x[r] = start[r]
    for cell in range(cells):
        width, a, d = h[row(h, cell)], row(A, cell), row(drift, cell)
        for r in range(n):
            total = drift[d, r]
            for k in range(n):
                total += A[a, r, k] * x[k]
            rate[r] = total
        for r in range(n):
            x[r] += width * rate[r]
            largest[r] = max(largest[r], abs(x[r]))
    return largest


@summing_kernel
def backward(
    states: Size,
    inputs: Size,
    h: Array,
    A: Array,
    B: Array,
    Q: Array,
    W: Array | None,
    u: Array,
    X: Array,
    costate: Array,
    out: Array,
    P: Array,
) -> None:
    """Carry `costate` from the right end to the left, and write the gradient, less Ru, to `out`.

    At either end, `costate` leaves out that node's term hQx. P, unless it is empty, gets the
    costates p₁ … of the right nodes.
    """
    n, m = count(states), count(inputs)
    p, rate = vector(states), vector(states)
    for r in range(n):
        p[r] = costate[r]
    for cell in range(len(X) - 2, -1, -1):
        width, a, b = h[row(h, cell)], row(A, cell), row(B, cell)
        for r in range(n):
            total = 0.0
            for k in range(n):
                total += Q[r, k] * X[cell + 1, k]
            p[r] += width * total
        if P.size:
            for r in range(n):
                P[cell, r] = p[r]
        for j in range(m):
            total = 0.0
            for k in range(n):
                total += B[b, k, j] * p[k]
            out[cell * m + j] = total
        for r in range(n):
            total = 0.0
            for k in range(n):
                total += A[a, k, r] * p[k]
            rate[r] = total
        if W is not None:
            w = row(W, cell)
            for r in range(n + m):
                total = W[w, r, n + m]
                for k in range(n):
                    total += W[w, r, k] * X[cell, k]
                for j in range(m):
                    total += W[w, r, n + j] * u[cell * m + j]
                if r < n:
                    rate[r] += total
                else:
                    out[cell * m + r - n] += total
        for r in range(n):
            p[r] += width * rate[r]
    for r in range(n):
        costate[r] = p[r]


@kernel
def shoot(
    states: Size,
    inputs: Size,
    h: Array,
    A: Array,
    B: Array,
    drift: Array,
    Q: Array,
    W: Array | None,
    u: Array,
    borders: NDArray[np.int64],
    anchors: Array,
    out: Array,
    X: Array,
    P: Array,
) -> None:
    """Sweep each segment forward from its state in `anchors`, and back from its costate.

    Both are replaced by what they reach. `out` and P are as in `backward`. X, unless it is empty,
    gets the states.
    """
    m = count(inputs)
    spare = np.empty((_longest(borders) + 1, count(states)))
    for j in range(len(anchors)):
        a, b = borders[j], borders[j + 1]
        own, path = u[a * m : b * m], X[a : b + 1] if X.size else spare[: b - a + 1]
        widths, rates, gains = part(h, a, b), part(A, a, b), part(B, a, b)
        for r in range(count(states)):
            path[0, r] = anchors[j, 0, r]
        forward(states, inputs, widths, rates, gains, part(drift, a, b), own, path)
        weights = None if W is None else part(W, a, b)
        rest = anchors[j, 1], out[a * m : b * m], P[a:b]
        backward(states, inputs, widths, rates, gains, Q, weights, own, path, *rest)
        for r in range(count(states)):
            anchors[j, 0, r] = path[-1, r]


@kernel
def segment_costs(
    states: Size,
    inputs: Size,
    h: Array,
    A: Array,
    B: Array,
    drift: Array,
    Q: Array,
    W: Array | None,
    u: Array,
    borders: NDArray[np.int64],
    anchors: Array,
) -> float:
    """The sum of each segment's `state_cost` from its state in `anchors`, which becomes its end."""
    m, total = count(inputs), 0.0
    spare = np.empty((_longest(borders) + 1, count(states)))
    for j in range(len(anchors)):
        a, b = borders[j], borders[j + 1]
        own, path, widths = u[a * m : b * m], spare[: b - a + 1], part(h, a, b)
        for r in range(count(states)):
            path[0, r] = anchors[j, r]
        forward(states, inputs, widths, part(A, a, b), part(B, a, b), part(drift, a, b), own, path)
        total += state_cost(widths, Q, None if W is None else part(W, a, b), own, path)
        for r in range(count(states)):
            anchors[j, r] = path[-1, r]
    return total


@kernel
def _longest(borders: NDArray[np.int64]) -> int:
    longest = 0
    for j in range(len(borders) - 1):
        longest = max(longest, borders[j + 1] - borders[j])
    return longest


@kernel
def add_products(R: Array, u: Array, out: Array) -> None:
    """Add R uᵢ to each cell's entries of `out`."""
    m = len(R)
    for first in range(0, u.size, m):
        for j in range(m):
            for k in range(m):
                out[first + j] += R[j, k] * u[first + k]


@summing_kernel
def quadratic_sum(h: Array, W: Array, V: Array) -> float:
    """Σ hᵢ Vᵢᵀ W Vᵢ over the rows of V."""
    total = 0.0
    for r in range(len(W)):
        for c in range(len(W)):
            if W[r, c] != 0:
                part = 0.0
                for cell in range(len(V)):
                    part += h[row(h, cell)] * V[cell, r] * V[cell, c]
                total += W[r, c] * part
    return total


@summing_kernel
def state_cost(h: Array, Q: Array, W: Array | None, u: Array, X: Array) -> float:
    """Σ hᵢ(xᵢ₊₁ᵀQxᵢ₊₁ + zᵢᵀWᵢzᵢ) with z = (x, u, 1)."""
    total = quadratic_sum(h, Q, X[1:])
    if W is not None:
        n, z = len(Q), np.ones(W.shape[1])
        m = z.size - n - 1
        for cell in range(len(X) - 1):
            for r in range(n):
                z[r] = X[cell, r]
            for j in range(m):
                z[n + j] = u[cell * m + j]
            w, part = row(W, cell), 0.0
            for r in range(z.size):
                for c in range(z.size):
                    part += z[r] * W[w, r, c] * z[c]
            total += h[row(h, cell)] * part
    return total


@summing_kernel
def squared_residual(
    weights: Field, lower: Field, upper: Field, u: Array, F: Array, steps: Array, scales: Array
) -> float:
    """‖scales (u − P(u − steps F))‖², where both repeat the inputs' values over one block."""
    total = 0.0
    for first in range(0, u.size, steps.size):
        for i in range(min(steps.size, u.size - first)):
            at = unsigned(first + i)
            move = clip(F[at] * steps[i], u[at] - entry(upper, at), u[at] - entry(lower, at))
            total += entry(weights, at) * (move * scales[i]) ** 2
    return total

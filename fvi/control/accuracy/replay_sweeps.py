"""Kernels that carry a state through `Steps` whose cost is all in W, and keep no path."""

from fvi.control.stages.sweeps import row
from fvi.control.stages.unrolled_matrices import Size, count, vector
from fvi.linalg.jit import summing_kernel
from fvi.linalg.loops import clip
from fvi.validation import Array


@summing_kernel
def follow(
    states: Size,
    inputs: Size,
    h: Array,
    A: Array,
    B: Array,
    drift: Array,
    W: Array | None,
    u: Array,
    feedback: tuple[Array, Array, Array, Array] | None,
    state: Array,
    extents: Array,
) -> float:
    """Advance `state`, raise `extents` to its largest sizes, and return Σ h zᵀWz.

    `feedback` holds K, the planned states and both bounds, each with a row for each cell. With it,
    the rows of u are replaced by the inputs that are applied.
    """
    n, m, cost = count(states), count(inputs), 0.0
    x, rate, largest = vector(states), vector(states), vector(states)
    for r in range(n):
        x[r], largest[r] = state[r], extents[r]
    for cell in range(len(u)):
        width, a = h[row(h, cell)], row(A, cell)
        if feedback is not None:
            K, planned, lower, upper = feedback
            for j in range(m):
                total = u[cell, j]
                for k in range(n):
                    total -= K[cell, j, k] * (x[k] - planned[cell, k])
                u[cell, j] = clip(total, lower[cell, j], upper[cell, j])
        if W is not None:
            part = W[a, n + m, n + m]
            for r in range(n):
                total = 2 * W[a, r, n + m]
                for j in range(m):
                    total += 2 * W[a, r, n + j] * u[cell, j]
                for k in range(n):
                    total += W[a, r, k] * x[k]
                part += total * x[r]
            for r in range(m):
                total = 2 * W[a, n + r, n + m]
                for j in range(m):
                    total += W[a, n + r, n + j] * u[cell, j]
                part += total * u[cell, r]
            cost += width * part
        for r in range(n):
            total = drift[a, r]
            for j in range(m):
                total += B[a, r, j] * u[cell, j]
            for k in range(n):
                total += A[a, r, k] * x[k]
            rate[r] = total
        for r in range(n):
            x[r] += width * rate[r]
            largest[r] = max(largest[r], abs(x[r]))
    for r in range(n):
        state[r], extents[r] = x[r], largest[r]
    return cost

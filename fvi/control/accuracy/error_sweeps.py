"""Kernels for the errors of this rank's cells. The data are laid out as in `stages.sweeps`."""

from fvi.control.stages.sweeps import row
from fvi.control.stages.unrolled_matrices import Size, count, vector
from fvi.linalg.jit import kernel, summing_kernel
from fvi.linalg.loops import Field, entry
from fvi.validation import Array


@kernel
def gain(slope: float, curvature: float, room: float) -> float:
    """The most that slope·d − ½ curvature·d² can be for 0 ≤ d ≤ room."""
    if slope <= 0:
        return 0.0
    if slope < curvature * room:
        return 0.5 * slope * slope / curvature
    return room * (slope - 0.5 * curvature * room)


@summing_kernel
def duality_gap(
    inputs: Size,
    h: Array,
    lower: Field,
    upper: Field,
    u: Array,
    gradient: Array,
    curvatures: Array,
    reaches: Array,
) -> float:
    """What all inputs gain, each by moving at most its reach against its gradient."""
    m, total = count(inputs), 0.0
    for cell in range(u.size // m):
        for j in range(m):
            i = cell * m + j
            room = u[i] - entry(lower, i) if gradient[i] > 0 else entry(upper, i) - u[i]
            room = min(max(room, 0.0), reaches[j])
            total += h[row(h, cell)] * gain(abs(gradient[i]), curvatures[j], room)
    return total


@summing_kernel
def euler_errors(
    states: Size,
    inputs: Size,
    h: Array,
    A: Array,
    B: Array,
    Q: Array,
    lower: Field,
    upper: Field,
    u: Array,
    gradient: Array,
    X: Array,
    P: Array,
    curvatures: Array,
    reaches: Array,
    defects: Array,
    swings: Array,
    out: Array,
    totals: Array,
) -> None:
    """Write three rows to `out`: each cell's first-order error, its terms' size, and its gain.

    The gain is what an input could save by following the switching function's change over the
    cell. `defects` and `swings` are what varying data add to the mean of x′ and to that change.
    `totals` gets three rows too: each state's summed local error, its largest size, and that of its
    product with its costate.
    """
    n, m = count(states), count(inputs)
    before, after = vector(states), vector(states)
    drifts, extents, products = vector(states), vector(states), vector(states)
    for cell in range(len(X) - 1):
        width, a, b = h[row(h, cell)], row(A, cell), row(B, cell)
        error = size = gained = 0.0
        for r in range(n):
            rate = pull = left = right = 0.0
            for k in range(n):
                rate += A[a, r, k] * (X[cell + 1, k] - X[cell, k])
                pull += A[a, k, r] * P[cell + 1, k]
                left += Q[r, k] * X[cell, k]
                right += Q[r, k] * X[cell + 1, k]
            before[r], after[r] = pull + left, pull + right
            defect = width * (0.5 * rate + defects[row(defects, cell), r])
            cost = 0.25 * width * (X[cell + 1, r] - X[cell, r]) * (left + right)
            error += cost - P[cell + 1, r] * defect
            size += abs(cost) + abs(P[cell + 1, r] * defect)
            drifts[r] += abs(defect)
            extents[r] = max(extents[r], abs(X[cell, r]), abs(X[cell + 1, r]))
            products[r] = max(products[r], abs(X[cell + 1, r] * P[cell + 1, r]))
        for j in range(m):
            left = right = weight = 0.0
            for r in range(n):
                left += B[b, r, j] * before[r]
                right += B[b, r, j] * after[r]
                for k in range(n):
                    weight += B[b, r, j] * Q[r, k] * B[b, k, j]
            swing = width * max(abs(left), abs(right)) + swings[row(swings, cell), j]
            curvature, i = curvatures[j] + width * width * weight / 3, cell * m + j
            down = min(max(u[i] - entry(lower, i), 0.0), reaches[j])
            up = min(max(entry(upper, i) - u[i], 0.0), reaches[j])
            gained += max(
                gain(0.5 * swing + gradient[i], curvature, down),
                gain(0.5 * swing - gradient[i], curvature, up),
            )
        out[0, cell], out[1, cell], out[2, cell] = error, size, width * gained
    for r in range(n):
        totals[0, r], totals[1, r], totals[2, r] = drifts[r], extents[r], products[r]

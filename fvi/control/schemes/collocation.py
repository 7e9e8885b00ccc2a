"""The flow of x' = A(t)x + B(t)u + drift(t) over many pieces at once, each with its own steps.

The method is Radau IIA collocation, which damps stiff modes as the system does. The error estimate
is the defect at a step's start, with its stiff part filtered out.

E. Hairer and G. Wanner, Solving Ordinary Differential Equations II, Springer (1996), section IV.8.
"""

import numpy as np
from numpy.polynomial import legendre

from fvi.control.schemes.exponentials import BATCH_ENTRIES, dependencies
from fvi.control.schemes.pieces import BARYCENTRIC, POINTS, STAGES, Budget, Dynamics, Flows, Pieces
from fvi.validation import Array

#: The relative error allowed inside a step. At its end the order is nearly twice as high, and the
#: error is near rounding.
_TOLERANCE = 1e-10

#: The defect acts for about this share of a step: up to the first of Radau's points.
_DEFECT_SHARE = POINTS[1]

#: The relative rounding error of a rate, which no shorter step would remove.
_ROUNDING = float(np.finfo(float).eps)

#: This share of a rate keeps the sum over all paths finite, where a block conserves something.
_MARGIN = 1e-8

#: The next step is this share of the one that would just pass, within these factors of the last.
_SAFETY, _SHRINK, _GROW = 0.85, 0.1, 10.0


def _differentiation() -> Array:
    matrix: Array = BARYCENTRIC / BARYCENTRIC[:, None]
    matrix /= POINTS[:, None] - POINTS + np.eye(STAGES + 1)
    return (matrix - np.diag(matrix.sum(axis=1)))[:, 1:]


#: The slopes at `POINTS` of a polynomial that starts at 0, from its values at the others.
_SLOPES = _differentiation()

#: The weights of Radau's quadrature on (0, 1].
_WEIGHTS = POINTS[1:] / (STAGES * legendre.Legendre.basis(STAGES - 1)(2 * POINTS[1:] - 1)) ** 2


class Collocation:
    """Integrates some pieces of the cells at a time.

    It works on the states in an order and in units of its own. In these A is block triangular and
    each block is balanced, so that pivoting does not depend on the user's units.

    Attributes:
        batch: How many pieces to give it at a time.
    """

    def __init__(self, dynamics: Dynamics, budget: Budget) -> None:
        from scipy.linalg import matrix_balance

        self._dynamics, self._budget = dynamics, budget
        n, size = dynamics.sizes.shape
        self.batch = max(BATCH_ENTRIES // (STAGES * n * (STAGES * n + size)), 1)
        A = dynamics.sizes[:, :n]
        depends = dependencies(A)
        is_coupled = depends & depends.T
        self._order = np.argsort(-depends.sum(axis=1), kind="stable")
        within = A * is_coupled * (1 - np.eye(n))
        self._units = matrix_balance(within, permute=False, separate=True)[1][0]
        # Each state forgets at its own rate, or fast enough to outweigh the loops of its block.
        rates, loops = (
            (1 + _MARGIN) * A.diagonal() + 1 / dynamics.cells.widths.max(),
            within - np.diag(A.diagonal()),
        )
        for first in np.unique(is_coupled.argmax(axis=1)):
            if (block := is_coupled[first]).sum() > 1:
                rates[block] += 2 * np.linalg.eigvals(loops[block][:, block]).real.max(initial=0)
        self._rates = rates[:, None]
        # About how far each entry of z can move each state. Errors are relative to this, or an
        # entry that starts like a high power of t would never be accurate enough.
        direct = dynamics.sizes / self._rates
        self._influences = _passed_on(direct[:, :n] * (1 - np.eye(n))) @ direct

    def flows(self, pieces: Pieces) -> Flows:
        """The flows of these pieces. What overflows is left infinite or NaN."""
        dynamics, Q = self._dynamics, self._dynamics.system.Q
        (n, size), count = dynamics.sizes.shape, pieces.widths.size
        changes = np.zeros((count, n, size))
        costs = np.zeros((count, size, size)) if Q.any() else None
        scales = np.minimum(pieces.widths[:, None, None] * self._rates, 1) * self._influences
        left, is_instant = pieces.widths.copy(), dynamics.is_instant(pieces)
        steps = left / np.maximum(np.ceil(left * dynamics.rate), 1)
        while (active := np.flatnonzero(left)).size:
            step = np.minimum(steps[active], left[active])
            starts = pieces.starts[active] + (pieces.widths - left)[active]
            self._budget.spend(active.size, starts[0])
            stages, errors = self._step(dynamics.on(starts, step), step, changes[active])
            sizes = np.maximum(scales[active], np.abs(stages).max(axis=1))
            excess = (errors / np.where(sizes > 0, sizes, np.inf)).max(axis=(1, 2)) / _TOLERANCE
            excess[is_instant[active]] = 0  # It may hold a jump, which no step would resolve.
            factors = _SAFETY * excess ** (-1 / (STAGES + 1))
            steps[active] = step * np.fmin(np.fmax(factors, _SHRINK), _GROW)
            has_overflowed = ~np.isfinite(sizes).all(axis=(1, 2))
            is_good = (excess <= 1) | has_overflowed
            moved, step, stages = active[is_good], step[is_good], stages[is_good]
            changes[moved], scales[moved] = stages[:, -1], sizes[is_good]
            left[moved] -= step
            left[active[has_overflowed]], changes[active[has_overflowed]] = 0, np.nan
            if costs is not None:
                states = stages + np.eye(n, size)
                weighted = (step[:, None] * _WEIGHTS)[:, :, None, None] * (Q @ states)
                shape = moved.size, STAGES * n, size
                costs[moved] += states.reshape(shape).swapaxes(1, 2) @ weighted.reshape(shape)
        return Flows(changes, costs)

    def _step(self, M: Array, steps: Array, changes: Array) -> tuple[Array, Array]:
        """The changes at Radau's points, from those at the start; and the sizes of their errors."""
        count, n, size = changes.shape
        order, units, spans = self._order, self._units[self._order, None], steps[:, None, None]
        back = np.argsort(order)
        M = M * spans[:, None]
        moves = (M[..., :n].reshape(count, -1, n) @ changes).reshape(M.shape) + M
        noise = _ROUNDING * (np.abs(M[:, 0, :, :n]) @ np.abs(changes) + np.abs(M[:, 0]))
        A, moves = M[:, :, order[:, None], order] * (units.T / units), moves[:, :, order] / units

        matrix = np.tile(np.kron(np.eye(n), _SLOPES[1:]), (count, 1, 1))
        for stage in range(STAGES):
            matrix[:, stage::STAGES, stage::STAGES] -= A[:, stage + 1]
        right = moves[:, 1:].swapaxes(1, 2).reshape(count, n * STAGES, size)
        increments = np.linalg.solve(matrix, right).reshape(count, n, STAGES, size)
        defects = moves[:, 0] - _SLOPES[0] @ increments
        errors = np.linalg.solve(np.eye(n) / _DEFECT_SHARE - A[:, 0], defects)
        stages = changes[:, None] + (increments.swapaxes(1, 2) * units)[:, :, back]
        return stages, np.maximum(np.abs(errors * units)[:, back] - noise, 0)


def _passed_on(links: Array) -> Array:
    """The share of each state that reaches each other one, over all paths along these links.

    It is (I − links)⁻¹ with a unit diagonal, by an elimination that keeps small entries accurate.
    """
    paths = links.copy()
    for via in range(len(links)):
        paths += np.outer(paths[:, via], paths[via]) / max(1 - paths[via, via], _MARGIN)
    paths += np.eye(len(links))
    shares: Array = paths / paths.diagonal()
    return shares

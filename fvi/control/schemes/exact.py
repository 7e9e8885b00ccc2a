"""The exact scheme: the state and the cost of a piecewise constant input, to rounding."""

import numpy as np
from numpy.typing import NDArray

from fvi.control.model.system import ControlSystem
from fvi.control.schemes.base import Scheme, Steps
from fvi.control.schemes.collocation import Collocation
from fvi.control.schemes.exponentials import mean_flows
from fvi.control.schemes.pieces import Budget, Dynamics, Flows, joined
from fvi.control.schemes.quadrature import Quadrature
from fvi.validation import Array


class Exact(Scheme):
    """With z = (x, u, 1), a cell follows z' = Mz for M = [[A, B, drift], [0, 0, 0]]."""

    name = "exact"

    def steps(
        self, system: ControlSystem, starts: Array, widths: Array, budget: Budget | None = None
    ) -> Steps:
        """The steps. Varying data are integrated within `budget`, or else the scheme's own."""
        n, m = system.states, system.inputs
        if system.varying_dynamics:
            widths = np.broadcast_to(widths, starts.shape)
            budget = budget or Budget.for_cells(n, starts.size)
            rates, W = _varying_means(system, starts, widths, budget)
        else:
            M, weight = np.zeros((2, n + m + 1, n + m + 1))
            A, B, drift = (d.sample(starts)[0] for d in (system.A, system.B, system.drift))
            M[:n], weight[:n, :n] = np.column_stack([A, B, drift]), system.Q
            rates, W = mean_flows(M, weight if system.Q.any() else None, widths)
        parts = (rates[:, :n, :n], rates[:, :n, n:-1], rates[:, :n, -1])
        A, B, drift = map(np.ascontiguousarray, parts)
        return Steps(A, B, drift, np.zeros((n, n)), W)

    def numbers_per_cell(self, system: ControlSystem, *, is_uniform: bool) -> int:
        if is_uniform and not system.varying_dynamics:
            return 0
        size = system.states + system.inputs + 1
        return size**2 * (2 + bool(system.Q.any()))  # The rates are copied once.

    def exponents(self, scaled_rates: NDArray[np.complex128]) -> Array:
        return scaled_rates.real


def _varying_means(
    system: ControlSystem, starts: Array, widths: Array, budget: Budget
) -> tuple[Array, Array | None]:
    """The mean rate of x and the mean weight on each cell, as matrices that act on z."""
    n, size = system.states, system.states + system.inputs + 1
    rates = np.zeros((starts.size, n, size))
    W = np.zeros((starts.size, size, size)) if system.Q.any() else None
    if not starts.size:
        return rates, W
    with np.errstate(all="ignore"):  # The solver reports an overflow.
        dynamics = Dynamics(system, starts, widths)
        pieces = dynamics.pieces(budget)
        quadrature = None if system.A.varies else Quadrature(dynamics, pieces, budget)
        method = (
            quadrature if quadrature and quadrature.is_practical else Collocation(dynamics, budget)
        )
        for first in range(0, pieces.cells.size, method.batch):
            some = pieces.pick(slice(first, first + method.batch))
            changes, costs = method.flows(some)
            # The first cell may have begun in the batch before.
            own = slice(some.cells[0], some.cells[-1] + 1)
            changes = np.concatenate([rates[own][:1], changes])
            costs = None if W is None or costs is None else np.concatenate([W[own][:1], costs])
            rates[own], costs = joined(np.append(own.start, some.cells), Flows(changes, costs))
            if W is not None:
                W[own] = costs
        rates /= widths[:, None, None]
        if W is not None:
            W /= widths[:, None, None]
    return rates, W

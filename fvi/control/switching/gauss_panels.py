"""The flow of a system whose A varies, by Gauss collocation of order 24 on each panel.

J. C. Butcher, Implicit Runge-Kutta processes, Math. Comp. 18 (1964), 50–64.
"""

import math
from itertools import pairwise

import numpy as np

from fvi.control.model.system import ControlSystem
from fvi.control.schemes.exponentials import rate_of
from fvi.control.switching.panels import STAGES, Indices, fewest_panels, halved_until_smooth, rule
from fvi.control.switching.schedule import UnverifiedError
from fvi.validation import Array

#: The most panels. A stiff system or rough data would otherwise take time and memory without limit.
_MAX_PANELS = 2000

#: Each panel solves a dense system of `STAGES` × states rows. This bounds the sum of their cubes.
_MAX_WORK = 3e10

#: A is sampled at so many times for its size.
_SAMPLES = 257

#: The matrix entries that are factorised in one call, which bounds the memory for many panels.
_BATCH_ENTRIES = 2**21


class GaussPanels:
    """A `Propagator` whose panels are no longer than the fastest time constant."""

    def __init__(self, system: ControlSystem, horizon: float) -> None:
        self._system = system
        self.rate = rate_of(np.abs(system.A.sample(np.linspace(0, horizon, _SAMPLES))).max(axis=0))

    def base(self, horizon: float) -> Array:
        system = self._system
        count = min(max(math.ceil(self.rate * horizon), fewest_panels(system)), _MAX_PANELS + 1)
        nodes = halved_until_smooth(system, np.linspace(0, horizon, count + 1), _MAX_PANELS)
        if (nodes.size - 1) * (STAGES * system.states) ** 3 > _MAX_WORK:
            raise UnverifiedError(
                f"following {system.states} states exactly would take too long, as A varies"
            )
        return nodes

    def nodes(self, base: Array, breaks: Array) -> Array:
        return np.union1d(base, breaks)

    def passage(self, nodes: Array, forcing: Array, *, backward: bool) -> "CollocatedPassage":
        widths = np.diff(nodes)
        A = self._system.A.at(nodes[:-1, None] + widths[:, None] * rule().points)
        # The Gauss points are symmetric, so going backwards only reverses their order.
        A = A[:, ::-1].swapaxes(2, 3) if backward else A
        return CollocatedPassage(A, forcing, widths, self._system.Q)


class CollocatedPassage:
    """A `Passage` with A given at each panel's Gauss points."""

    def __init__(self, A: Array, forcing: Array, widths: Array, Q: Array) -> None:
        column = np.zeros((*A.shape[:3], 1))
        if forcing.size:
            column[..., 0] = forcing
        self._stages, maps = _collocate(A, column, widths)
        self._widths, self._Q = widths, Q
        self.steps, self.ends = list(maps[..., :-1]), maps[..., -1]

    def inside(self, starts: Array) -> Array:
        free = self._stages[..., :-1] @ starts[:, None, :, None]
        values: Array = free[..., 0] + self._stages[..., -1]
        return values

    def transitions(self, edges: Indices) -> tuple[Array, Array | None]:
        Q, stages = self._Q, self._stages[..., :-1]
        flows = np.tile(np.eye(len(Q)), (edges.size - 1, 1, 1))
        gramians = np.zeros_like(flows) if Q.any() else None
        for interval, (first, stop) in enumerate(pairwise(edges)):
            for panel in range(first, stop):
                if gramians is not None:
                    inner = stages[panel] @ flows[interval]
                    weights = self._widths[panel] * rule().weights
                    gramians[interval] += np.tensordot(weights, inner.swapaxes(1, 2) @ Q @ inner, 1)
                flows[interval] = self.steps[panel] @ flows[interval]
        return flows, gramians


def _collocate(A: Array, forcing: Array, widths: Array) -> tuple[Array, Array]:
    """For z' = Az + forcing·y on each panel: z at the Gauss points and the end, from (z₀, y)."""
    gauss, (count, _, n, extra) = rule(), forcing.shape
    stages = np.empty((count, STAGES, n, n + extra))
    stages[..., :n] = np.eye(n)
    integrated = gauss.integrals @ forcing.reshape(count, STAGES, -1)
    stages[..., n:] = (widths[:, None, None] * integrated).reshape(forcing.shape)
    size = STAGES * n
    scales = np.tile(_row_scales(np.abs(widths[:, None, None, None] * A)), STAGES)[:, None]
    batch = max(_BATCH_ENTRIES // size**2, 1)
    for first in range(0, count, batch):
        own = slice(first, first + batch)
        scaled = (widths[own, None, None, None] * A[own]).swapaxes(1, 2)
        coupling = (gauss.integrals[:, None, :, None] * scaled[:, None]).reshape(-1, size, size)
        solved = np.linalg.solve(
            scales * (np.eye(size) - coupling), scales * stages[own].reshape(-1, size, n + extra)
        )
        stages[own] = solved.reshape(-1, STAGES, n, n + extra)
    rates = A @ stages
    rates[..., n:] += forcing
    ends = widths[:, None] * (gauss.weights @ rates.reshape(count, STAGES, -1))
    return stages, ends.reshape(count, n, -1) + np.eye(n, n + extra)


def _row_scales(steps: Array) -> Array:
    """Powers of two for the states' equations, under which no entry of |hA| outweighs the diagonal.

    Elimination then exchanges no rows, so its accuracy does not depend on the states' units.
    """
    largest = steps.max(axis=(0, 1))
    sizes = np.ones(len(largest))
    for _ in largest:
        sizes = np.maximum(sizes, (largest * sizes).max(axis=1))
    scales: Array = np.ldexp(1.0, -np.frexp(sizes)[1])
    return scales

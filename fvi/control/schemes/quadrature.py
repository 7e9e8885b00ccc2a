"""The flow of x' = Ax + B(t)u + drift(t) for a constant A, by exponential quadrature.

On a piece the data are polynomials, which a chain of integrators generates. With those as further
states the system is constant, so one exponential serves all pieces of a width, however stiff A is.
A column of the data needs a chain only for each direction that it takes, which is often one.
"""

import math
from typing import NamedTuple

import numpy as np

from fvi.control.schemes.exponentials import BATCH_ENTRIES, mean_flows
from fvi.control.schemes.pieces import POINTS, STAGES, Budget, Dynamics, Flows, Pieces
from fvi.validation import Array

#: A direction of the data is rounding error below this share of the strongest.
_RANK_ROUNDING = 16 * float(np.finfo(float).eps)

#: The chains may add this many states. The exponential's series would take gigabytes for more.
_MOST_ADDED = 512

#: So many pieces share the work of that series, and take about as much memory as it does.
_LEAST_BATCH = 32

#: Widths within a factor of 2 to this power share a unit of time, in which no power underflows.
_OCTAVES = 32

#: A piece costs about this share of a step of collocation.
_STEP_SHARE = 0.25

#: Takes a polynomial's derivatives at 0 to its values at Radau's points.
_TAYLOR = np.vander(POINTS[1:], increasing=True) / [math.factorial(k) for k in range(STAGES)]


class _Span(NamedTuple):
    """A varying column, counted from the end, which `directions @ readers` leaves as it is."""

    column: int
    directions: Array
    readers: Array


class Quadrature:
    """Integrates some of these pieces at a time.

    Attributes:
        is_practical: Whether the data take few enough directions for this method.
        batch: How many pieces to give it at a time.
    """

    def __init__(self, dynamics: Dynamics, pieces: Pieces, budget: Budget) -> None:
        self._dynamics, self._budget = dynamics, budget
        self._spans = _spans(dynamics, pieces)
        added = STAGES * sum(len(span.readers) for span in self._spans)
        self._size = dynamics.sizes.shape[1] + added
        self.is_practical = added <= _MOST_ADDED
        self.batch = max(BATCH_ENTRIES // self._size**2, _LEAST_BATCH)
        widths = np.unique(pieces.widths)
        self._known: tuple[Array, Flows] | None = None
        if self.is_practical and widths.size <= self.batch:
            self._known = widths, self._extended_flows(widths)

    def flows(self, pieces: Pieces) -> Flows:
        """The flows of these pieces. What overflows is left infinite or NaN."""
        self._budget.spend(_STEP_SHARE * pieces.widths.size, pieces.starts[0])
        own = np.unique(pieces.widths)
        widths, (changes, costs) = self._known or (own, self._extended_flows(own))
        starts = self._extended_starts(pieces)
        picks = np.searchsorted(widths, pieces.widths if own.size > 1 else own[0])
        return Flows(
            changes[picks] @ starts,
            None if costs is None else starts.swapaxes(1, 2) @ costs[picks] @ starts,
        )

    def _extended_starts(self, pieces: Pieces) -> Array:
        """For each piece, the matrix that takes z to z and the chains' states, at its start."""
        count, size = pieces.widths.size, self._dynamics.sizes.shape[1]
        starts, first = np.tile(np.eye(self._size, size), (count, 1, 1)), size
        values = self._dynamics.forcing(pieces)
        for column, _, readers in self._spans:
            amounts = values[..., column] @ readers.T
            # An inverse would lose five digits, while a solve's errors cancel in the polynomial.
            slopes = np.linalg.solve(_TAYLOR, amounts.reshape(STAGES, -1)).reshape(amounts.shape)
            stop = first + STAGES * len(readers)
            starts[:, first:stop, column] = slopes.transpose(1, 2, 0).reshape(count, stop - first)
            first = stop
        return starts

    def _extended_flows(self, widths: Array) -> Flows:
        """The flows with the chains, which hold derivatives by the share of the width passed."""
        system, (n, size) = self._dynamics.system, self._dynamics.sizes.shape
        M, weight = np.zeros((2, self._size, self._size))
        M[:n, :size], weight[:n, :n] = (
            self._dynamics.at(self._dynamics.cells.starts[:1])[0],
            system.Q,
        )
        M[:n, [span.column + size for span in self._spans]] = 0.0
        M[:n, size::STAGES] = np.hstack([span.directions for span in self._spans])
        degrees = np.append(np.zeros(size), np.arange(self._size - size) % STAGES)
        links = np.flatnonzero(degrees)
        changes = np.empty((widths.size, n, self._size))
        costs = np.empty((widths.size, *M.shape)) if system.Q.any() else None
        groups = np.frexp(widths[-1] / widths)[1] // _OCTAVES
        for group in np.unique(groups):
            own = widths[groups == group]
            M[links - 1, links] = 1 / own[-1]
            rates, means = mean_flows(M, None if costs is None else weight, own)
            scales, spans = (own[-1] / own[:, None, None]) ** degrees, own[:, None, None]
            changes[groups == group] = rates[:, :n] * scales * spans
            if costs is not None and means is not None:
                costs[groups == group] = means * scales * scales.swapaxes(1, 2) * spans
        return Flows(changes, costs)


def _spans(dynamics: Dynamics, pieces: Pieces) -> list[_Span]:
    """The directions of each varying column, with the states in units of its entries' sizes."""
    system, n = dynamics.system, dynamics.system.states
    columns = [*range(-1 - system.inputs, -1)] * system.B.varies + [-1] * system.drift.varies
    units = np.where(dynamics.sizes > 0, dynamics.sizes, np.inf)
    triangles = {column: np.zeros((0, n)) for column in columns}
    batch = max(BATCH_ENTRIES // (STAGES * n * (system.inputs + 1)), 1)
    for first in range(0, pieces.cells.size, batch):
        values = dynamics.forcing(pieces.pick(slice(first, first + batch)))
        for column in columns:
            rows = values[..., column].reshape(-1, n) / units[:, column]
            triangles[column] = np.linalg.qr(np.vstack([triangles[column], rows]), mode="r")
    spans = []
    for column, triangle in triangles.items():
        _, strengths, basis = np.linalg.svd(triangle, full_matrices=False)
        basis = basis[strengths > _RANK_ROUNDING * strengths[0]]
        spans.append(_Span(column, (basis * dynamics.sizes[:, column]).T, basis / units[:, column]))
    return spans

"""The flow of z' = Mz and the integral of zᵀQz, over many widths at once.

A series gives both over a width h/2ᵏ in which no mode changes much. Then k doublings
Φ ← Φ², W ← W + ΦᵀWΦ reach h, and nothing in them grows for a stiff M. They work on Φ − I, whose
digits a library's exponential would lose on a short cell. Only sums and products occur, so the
accuracy does not depend on the units of z.

C. F. Van Loan, Computing integrals involving the matrix exponential, IEEE Trans. Automat. Control
23 (1978), 395–404.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fvi.validation import Array

#: The series covers a width up to this over M's rate.
_SERIES_REACH = 0.5

#: The terms of the series. Eighteen would reach rounding, but a chain of integrators has a rate of
#: 0 and a cost whose degree is twice its length.
_TERMS = 32

#: A cost of higher degree than the first number is doubled up from a width so short that each
#: factor has to supply about the second.
_HIGHEST_DEGREE, _DEGREE_PER_FACTOR = 16, 4

#: The matrix entries that are handled at a time, which bounds the memory for many widths.
BATCH_ENTRIES = 2**18


def rate_of(M: Array) -> float:
    """The largest eigenvalue of |M|, which is M's norm in the best units for z."""
    return float(np.abs(np.linalg.eigvals(np.abs(M))).max())


def dependencies(M: Array) -> NDArray[np.bool_]:
    """Whether each entry of z depends on each, directly or through others."""
    depends: NDArray[np.bool_] = (M != 0) | np.eye(len(M), dtype=bool)
    for _ in range(len(M).bit_length()):
        depends = depends.astype(float) @ depends > 0
    return depends


def mean_flows(M: Array, Q: Array | None, widths: Array) -> tuple[Array, Array | None]:
    """(Φ(h) − I)/h and, if Q is given, the mean of Φ(t)ᵀQΦ(t) up to h, for each width h > 0.

    Here Φ(t) = exp(tM). What overflows is left infinite or NaN.
    """
    distinct, positions = np.unique(widths, return_inverse=True)
    rates = np.empty((distinct.size, *M.shape))
    weights = None if Q is None else np.empty_like(rates)
    with np.errstate(all="ignore"):
        doublings = np.maximum(
            np.frexp(distinct * rate_of(M) / _SERIES_REACH)[1], _least_doublings(M)
        )
        short = np.ldexp(distinct, -doublings)
        unit = float(short.max(initial=0))
        flow_terms, cost_terms = _series(M, Q, unit)
        batch = max(BATCH_ENTRIES // M.size, 1)
        for first in range(0, distinct.size, batch):
            own = slice(first, first + batch)
            powers = np.vander(short[own] / unit, _TERMS, increasing=True)
            rates[own] = np.tensordot(powers, flow_terms, 1)
            if weights is not None:
                weights[own] = np.tensordot(powers, cost_terms, 1)
            for level in range(doublings[own].max()):
                # The widths are in order, so those that need another doubling come last.
                rest = slice(first + np.searchsorted(doublings[own], level, "right"), own.stop)
                change = np.ldexp(short[rest], level)[:, None, None] * rates[rest]
                rates[rest] += 0.5 * rates[rest] @ change
                if weights is not None:
                    flow = change + np.eye(len(M))
                    weights[rest] = 0.5 * (
                        weights[rest] + flow.swapaxes(1, 2) @ weights[rest] @ flow
                    )
    rates = rates[positions]  # This frees one array before the next is copied.
    return rates, None if weights is None else weights[positions]


def _least_doublings(M: Array) -> int:
    """Those that a long chain needs, whose links do not show in the rate."""
    if 2 * (len(M) - 1) <= _HIGHEST_DEGREE:
        return 0
    depends, lengths = dependencies(M), np.zeros(len(M))
    for entry in np.argsort(depends.sum(axis=1)):
        lengths[entry] = lengths[depends[entry] & ~depends[:, entry]].max(initial=-1) + 1
    degree = 2 * lengths.max()
    return math.ceil(math.log2(degree / _DEGREE_PER_FACTOR)) if degree > _HIGHEST_DEGREE else 0


def _series(M: Array, Q: Array | None, unit: float) -> tuple[Array, Array]:
    """The coefficients of both means, in powers of the width over `unit`."""
    step, flow_terms, cost_terms = unit * M, [M], [] if Q is None else [Q]
    for degree in range(1, _TERMS):
        flow_terms.append(flow_terms[-1] @ step / (degree + 1))
        if cost_terms:
            half = cost_terms[-1] @ step / (degree + 1)
            cost_terms.append(half + half.T)
    return np.array(flow_terms), np.array(cost_terms)

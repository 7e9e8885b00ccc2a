"""Tells whether F computes in single precision, which is then why a solve gets no further."""

import numpy as np

from fvi.linalg import Vector
from fvi.methods import Oracle
from fvi.methods.probing import try_to_evaluate

#: F is sampled on a segment of this share of the size of x, at points the second share apart. That
#: is many units of float32's last place, and too close for a smooth F to have third differences.
_SEGMENT, _SPACING, _POINTS = 1e-3, 1.3e-6, 7

#: Float32's rounding, as a share of F's terms, lies between these. Less is double's, more a jump.
_SINGLE = 1e-9, 1e-4


def is_single_precision(oracle: Oracle, x: Vector, size: float) -> bool:
    """Whether most equations are noisy in their seventh digit near x. Collective."""
    space = oracle.space
    end, point, here, there = (space.zeros() for _ in range(4))
    direction = space.random(5)
    oracle.project(end, (1.0, x), (_SEGMENT * size / space.norm(direction), direction))
    if not (try_to_evaluate(oracle, x, here) and try_to_evaluate(oracle, end, there)):
        return False
    change = np.abs(there.values - here.values)
    terms, noise = change / _SEGMENT + np.abs(here.values), np.zeros_like(change)
    differences: list[np.typing.NDArray[np.float64]] = []  # The latest of each order.
    for index in range(_POINTS):
        share = 0.5 + index * _SPACING / _SEGMENT
        oracle.project(point, (1 - share, x), (share, end))
        if not try_to_evaluate(oracle, point, there):
            return False
        latest = [there.values.copy()]
        for earlier in differences[:3]:
            latest.append(latest[-1] - earlier)
        if len(differences := latest) == 4:
            np.maximum(noise, np.abs(latest[3]), out=noise)
    is_noisy = (change > 0) & (_SINGLE[0] * terms < noise) & (noise < _SINGLE[1] * terms)
    noisy, changing = space.comm.sum((float(is_noisy.sum()), float(np.count_nonzero(change))))
    return bool(noisy > changing / 2)

"""Equations for a box: the natural one, and Fischer–Burmeister's, whose squared norm is smooth."""

import numpy as np

from fvi.sets import Box
from fvi.validation import Array


def natural_residual(box: Box, x: Array, f: Array, slopes: float | Array) -> Array:
    """L(x − P(x − f/L)) for the slopes L, in a form in which a large x does not round f away."""
    residual: Array = np.subtract(x, box.lower)
    room = np.subtract(x, box.upper)
    with np.errstate(over="ignore"):
        residual *= slopes
        room *= slopes
    np.minimum(residual, f, out=residual)
    np.maximum(residual, room, out=residual)
    return residual


def fischer_burmeister(box: Box, x: Array, f: Array) -> tuple[Array, Array, Array]:
    """Φ(x, f), which vanishes where x = P(x − f), and its derivatives by x and by f.

    x − P(x − f) is min(x − lower, −min(upper − x, −f)), and Φ has φ for each min.
    """
    inner, inner_by_room, inner_by_push = _soft_minimum(box.upper - x, -f)
    value, by_room, by_push = _soft_minimum(x - box.lower, -inner)
    return value, by_room + by_push * inner_by_room, by_push * inner_by_push


def _soft_minimum(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """φ(a, b) = a + b − √(a² + b²), with its derivatives. For a = ∞ it is b."""
    bounded = np.isfinite(a)
    with np.errstate(all="ignore"):
        root, total = np.hypot(a, b), a + b
        value = np.where(total > 0, 2 * b * (a / (total + root)), total - root)
        by_a, by_b = (np.where(root > 0, 1 - side / root, 1 - 0.5**0.5) for side in (a, b))
    return np.where(bounded, value, b), np.where(bounded, by_a, 0), np.where(bounded, by_b, 1)

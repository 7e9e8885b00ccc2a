"""Measures F's own rounding error by its third differences, in which a smooth F cancels."""

import sys
from typing import NamedTuple

import numpy as np

from fvi.linalg import Vector
from fvi.methods import Oracle
from fvi.methods.probing import safe_norm, try_to_evaluate
from fvi.methods.slopes import first_step
from fvi.validation import Array

#: F is sampled on a segment of this share of a given size, at points about the second share
#: apart. That is many units of float32's last place, and too close for curvature to show.
_SEGMENT, _SPACING = 1e-3, 1e-6

#: The points, in units of that spacing. Even steps could all round alike, and hide the noise.
_PLACES = np.cumsum(np.sqrt([1.1, 0.7, 1.3, 0.9, 1.7, 0.5, 1.9]))

#: Float32's rounding, as a share of F's terms, lies between these. Less is harmless, more a jump.
_COARSE = 1e-9, 1e-4

#: Two measures count as alike within this factor.
_ALIKE = 10


class Noise(NamedTuple):
    """F's rounding errors near a point.

    Attributes:
        size: A bound for each equation's.
        is_coarse: Whether most equations have lost half their digits or so.
        is_float32: Whether their values are moreover all float32 numbers.
    """

    size: Vector
    is_coarse: bool
    is_float32: bool


def measure_noise(oracle: Oracle, x: Vector, size: float) -> Noise | None:
    """The noise near x, where the unknown has this size; `None` if F is undefined. Collective."""
    if (found := _sample(oracle, x, size)) is None:
        return None
    value, change, noise = (np.abs(part.values) for part in found)
    terms, there = change / _SEGMENT + value, found[0].values + found[1].values
    is_noisy = (change > 0) & (_COARSE[0] * terms < noise) & (noise < _COARSE[1] * terms)
    is_double = (there.astype(np.float32) != there) | (value.astype(np.float32) != value)
    counts = is_noisy.sum(), np.count_nonzero(change), is_double.sum()
    noisy, changing, double = oracle.space.comm.sum(tuple(map(float, counts)))
    return Noise(found[2], noisy > changing / 2, noisy > changing / 2 and not double)


def hidden_size(oracle: Oracle, x: Vector, Fx: Vector) -> float:
    """The size of the terms inside F, if their rounding is all that keeps x from 0. Else 0.

    It is in the unknown's units: for F(x) = G(x + c) − G(c) about ‖c‖. Collective.
    """
    length = safe_norm(x) or first_step(oracle, x, Fx) * safe_norm(Fx)
    size = 100 * length / _SPACING
    near, far = (_sample(oracle, x, factor * size) for factor in (1, 100))
    if near is None or far is None or not (slope := safe_norm(near[1]) / (_SEGMENT * size)):
        return 0.0
    # Curvature would grow with the spacing, and rounding does not.
    noise = safe_norm(near[2])
    if safe_norm(far[2]) > _ALIKE * noise or length > _ALIKE * noise / slope:
        return 0.0
    return noise / slope / sys.float_info.epsilon


def _sample(oracle: Oracle, x: Vector, size: float) -> tuple[Vector, Vector, Vector] | None:
    """F(x), its change along a segment from x, and its largest third differences half way."""
    space = oracle.space
    end, point, value, change, image, noise = (space.zeros() for _ in range(6))
    direction = space.random(5)
    oracle.project(end, (1.0, x), (_SEGMENT * size / space.norm(direction), direction))
    if not (try_to_evaluate(oracle, x, value) and try_to_evaluate(oracle, end, change)):
        return None
    differences: list[Array] = []  # The latest divided difference of each order, times order!.
    for index, place in enumerate(_PLACES):
        share = 0.5 + place * _SPACING / _SEGMENT
        oracle.project(point, (1 - share, x), (share, end))
        if not try_to_evaluate(oracle, point, image):
            return None
        latest = [image.values.copy()]
        for order, earlier in enumerate(differences[:3], start=1):
            latest.append(order * (latest[-1] - earlier) / (place - _PLACES[index - order]))
        if len(differences := latest) == 4:
            np.maximum(noise.values, np.abs(latest[3]), out=noise.values)
    return value, change.assign((1.0, change), (-1.0, value)), noise

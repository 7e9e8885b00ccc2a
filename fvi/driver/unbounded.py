"""The witness that a problem has no solution, because −F points along a ray of the set.

Every solution x* of a pseudomonotone problem has ⟨F(z), z − x*⟩ ≥ 0 for each z in the set. So a far
z at which F still points back along the ray rules out all solutions for a long way.
"""

import math

from fvi.errors import Breakdown
from fvi.linalg import Vector
from fvi.methods import Oracle
from fvi.methods.probing import safe_norm, try_to_evaluate

#: A ray along −F is followed to this many times the size of x, or of 1: beyond any choice of units.
_ENDLESS = 1e30

#: The floor of a valley is followed for this many of its widths. Further out, rounding drowns F.
_FAR = 1e13

#: The share of the distance followed that must be shown free of solutions.
_CLEARED = 1e-7

#: F may grow by this factor along a ray. If it grows more it is not monotone, and proves nothing.
_GROWTH = 1e3


def shows_unbounded(oracle: Oracle, x: Vector) -> bool:
    """Whether a ray from the feasible point x, or through it, is such a witness. Collective."""
    try:
        return _is_free_downhill(oracle, x) or _drifts_downhill(oracle, x)
    except Breakdown:  # So far a point may not be projected.
        return False


def _is_free_downhill(oracle: Oracle, x: Vector) -> bool:
    space = oracle.space
    far, image = space.zeros(), space.zeros()
    if not (try_to_evaluate(oracle, x, image) and (force := safe_norm(image))):
        return False
    reach = _ENDLESS * max(space.norm(x), math.sqrt(space._measure))
    oracle.project(far, (1.0, x), (-reach, image / force))
    if not (space.distance(far, x) > _CLEARED * reach and try_to_evaluate(oracle, far, image)):
        return False
    force_there = safe_norm(image)
    is_along = -space.inner(image, far - x) > _CLEARED * reach * force_there
    return is_along and force_there < _GROWTH * force


def _drifts_downhill(oracle: Oracle, x: Vector) -> bool:
    """Whether the ray from P(0) through x keeps its slope, as along the floor of a valley."""
    space = oracle.space
    base, far, first, image = (space.zeros() for _ in range(4))
    oracle.project(base, (1.0, base))
    ray = x - base
    if not ((length := space.norm(ray)) and try_to_evaluate(oracle, base, first)):
        return False
    # The valley's width is the distance across it over which F changes by its own size.
    across = space.random()
    oracle.project(far, (1.0, x), (length / space.norm(across), across))
    if not try_to_evaluate(oracle, far, image):
        return False
    steepness = safe_norm(image - first) / length
    width = safe_norm(first) / steepness if steepness else length
    reach = max(_FAR * width, 10 * length)
    oracle.project(far, (1.0, base), (reach / length, ray))
    if not (
        space.norm(ray.assign((1.0, far), (-1.0, base))) > reach / 2
        and try_to_evaluate(oracle, far, image)
    ):
        return False
    near_slope, far_slope = space.inner(first, ray), space.inner(image, ray)
    # Along a multiplier the slope also stays, but F grows across the ray and proves nothing.
    is_along = -far_slope > _CLEARED * _FAR * width * safe_norm(image)
    return is_along and 2 * near_slope < far_slope < near_slope / 2

"""The size of F, so that shrinking F passes no wrong point."""

import math

import numpy as np

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.methods import Oracle

#: F counts as small if its root mean square is below this wherever it is probed.
_SMALL = 0.1
_LIFT = 1e120

#: F is tiny around a point if, over this share of the point's size, its slope is this share of s.
_NEAR, _TINY = 0.1, 1e-3


def measure_scale(oracle: Oracle) -> float:
    """The s of the residual: 1, or F's size if that is small everywhere. It ignores the start.

    F is probed at P(0), and at the projections of that point plus and minus a constant. A rough
    probe would overrate a differential operator, so it is used only where these tell nothing.
    """
    if (known := oracle.problem._scale()) is not None:
        return known
    space = oracle.space
    root = math.sqrt(space._measure)
    base, point, image = space.zeros(), space.zeros(), space.zeros()
    oracle.project(base, (1.0, base))
    sizes = [size_of_value(oracle, base, image) / root]
    if sizes[0] >= _SMALL:
        return 1.0
    reach = max(1.0, space.norm(base) / root)
    for sign in (1.0, -1.0):
        point.values[:] = sign * reach
        oracle.project(point, (1.0, base), (1.0, point))
        if space.distance(point, base) > 0.01 * reach * root:
            sizes.append(size_of_value(oracle, point, image) / root)
        if max(sizes) >= _SMALL:
            return 1.0
    if max(sizes) - min(sizes) <= 1e-9 * max(sizes) or max(sizes) < 1e-14:
        oracle.project(point, (1.0, base), (reach, space.random()))
        sizes.append(size_of_value(oracle, point, image) / root)
    return max(sizes) if 0 < max(sizes) < _SMALL else 1.0


def scale_around(oracle: Oracle, x: Vector, projected: Vector, size: float) -> float:
    """The run's s; or F's size around x, if only a steep rise further out made s larger.

    An exponential or a penalty stays large far away when it is scaled down, and so hides that all
    points around x pass. `projected` is P(x − F(x)/s), and `size` is ‖F(x)‖.
    """
    space, tiny = oracle.space, _TINY * oracle.scale
    root = math.sqrt(space._measure)
    if not 0 < size < _NEAR * tiny * root:
        return oracle.scale
    downhill, point = projected - x, space.zeros()
    np.copysign(max(1.0, space.norm(x) / root), downhill.values, out=downhill.values)
    oracle.project(point, (1.0, x), (_NEAR, downhill))
    slope = size_of_value(oracle, point, space.zeros()) / (_NEAR * root)
    if 0 < slope < tiny and _bend(oracle, x, downhill) > 10 * slope * root:
        return slope
    return oracle.scale


def _bend(oracle: Oracle, x: Vector, direction: Vector) -> float:
    """How far F is from affine between P(x ± direction). An ill-posed F is tiny but straight."""
    space = oracle.space
    ahead, behind, image, defect = (space.zeros() for _ in range(4))
    oracle.project(ahead, (1.0, x), (1.0, direction))
    oracle.project(behind, (1.0, x), (-1.0, direction))
    # Not the middle, where an odd function would look straight.
    between = 0.3 * ahead + 0.7 * behind
    for point, share in ((ahead, 0.3), (behind, 0.7), (between, -1.0)):
        if not size_of_value(oracle, point, image):
            image.values[:] = 0
        defect.assign((1.0, defect), (share, image))
    return space.norm(defect)


def size_of_value(oracle: Oracle, x: Vector, image: Vector) -> float:
    """‖F(x)‖, or 0 where F is undefined: the user never asked for these points."""
    try:
        oracle.evaluate(x, image)
        size = oracle.space.norm(image)
        if size < 1 / _LIFT:  # Its squares may have underflowed.
            size = oracle.space.norm(image.assign((_LIFT**2, image))) / _LIFT**2
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, InputError) or not oracle.space.comm.is_common(error):
            raise
        return 0.0
    return size if math.isfinite(size) else 0.0

"""A slope for F where its derivative vanishes, and so tells nothing about the units of x."""

import math

import numpy as np

from fvi.linalg import Vector
from fvi.methods.base import Oracle
from fvi.sets import Box

#: The search covers this many powers of 10 on either side of its first length.
_DECADES = 40

#: So many bisections of a decade find the length to within 1%.
_BISECTIONS = 8


def secant_slope(oracle: Oracle, box: Box, x: Vector, F: Vector) -> float:
    """‖F‖ over the distance downhill at which F has changed by half, or the box ends.

    Entries that F presses against a bound take no part. If F never changes, the distance is ‖x‖.
    """
    space, point, image = oracle.space, oracle.space.zeros(), oracle.space.zeros()
    pressed = np.where(F.values > 0, x.values <= box.lower, x.values >= box.upper)
    force = Vector(space, np.where(pressed, 0.0, F.values))
    if not 0 < (size := space.norm(force)) < math.inf:
        return 1.0  # x is a solution or F is undefined, so no step is taken.

    def is_too_far(length: float) -> bool:
        oracle.project(point, (1, x), (-length / size, force))
        if space.distance(point.assign((1, point), (length / size, force)), x) > length / 2:
            return True
        oracle.project(point, (1, x), (-length / size, force))
        oracle.evaluate(point, image)
        return not space.distance(image, F) < size / 2

    length = first = space.norm(x) or space.norm(1)
    too_far = is_too_far(length)
    factor = 0.1 if too_far else 10.0
    for _ in range(_DECADES):
        if is_too_far(factor * length) != too_far:
            break
        length *= factor
    else:
        return size / first
    for _ in range(_BISECTIONS):
        factor = math.sqrt(factor)
        if is_too_far(factor * length) == too_far:
            length *= factor
    return size / length

"""Finds the points that lie on facets, at a cost that does not grow with the facets' stretch.

A ball round a sliver holds as many points as its aspect ratio. So each facet descends a tree of
boxes round the points, and leaves out those that lie beyond one of its edges.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fvi.fem.meshes.cells import SAME_PLACE
from fvi.linalg.jit import kernel
from fvi.validation import Array


def holders(corners: Array, points: Array, radii: Array) -> Any:
    """How many of these segments or triangles hold each point, but not at a corner."""
    counts = np.zeros(len(points), dtype=np.int64)
    if corners.shape[1] == 1 or not len(corners) or not len(points):
        return counts
    slopes = np.empty(corners.shape)
    slopes[:, 1:] = np.linalg.pinv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    slopes[:, 0] = -slopes[:, 1:].sum(axis=1)
    order = KDTree(points, leafsize=1).indices
    points, radii = points[order], radii[order]
    lower, upper = _tree(points - radii[:, None]), -_tree(-points - radii[:, None])
    _count(np.ascontiguousarray(corners), slopes, lower, upper, points, radii, SAME_PLACE, counts)
    return counts[np.argsort(order)]


def _tree(leaves: Array) -> Array:
    """A heap of least values: row k has the children 2k and 2k + 1, and the last half is leaves."""
    size = 1 << (len(leaves) - 1).bit_length()
    heap = np.full((2 * size, 3), np.inf)
    heap[size : size + len(leaves)] = leaves
    while size := size // 2:
        heap[size : 2 * size] = heap[2 * size : 4 * size].reshape(size, 2, 3).min(axis=1)
    return heap


@kernel
def _count(
    corners: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    points: Array,
    radii: Array,
    slack: float,
    counts: Any,
) -> None:
    """`slopes` has the gradients of each facet's barycentric coordinates."""
    leaves = len(lower) // 2
    for facet in range(len(corners)):
        ends, gradients, box = corners[facet], slopes[facet], 1
        while box:
            if _may_meet(ends, gradients, lower[box], upper[box], slack):
                if box < leaves:
                    box *= 2
                    continue
                at = box - leaves
                counts[at] += _holds(ends, gradients, points[at], radii[at], slack)
            while box % 2:  # Go on to the next sibling, or to 0 from the root.
                box //= 2
            box += box > 0


@kernel
def _may_meet(corners: Array, slopes: Array, lower: Array, upper: Array, slack: float) -> bool:
    for axis in range(3):
        least = most = corners[0, axis]
        for k in range(1, len(corners)):
            least, most = min(least, corners[k, axis]), max(most, corners[k, axis])
        margin = 2 * slack * (most - least)
        if lower[axis] > most + margin or upper[axis] < least - margin:
            return False
    for k in range(len(corners)):
        share = 1.0
        for axis in range(3):
            farthest = upper[axis] if slopes[k, axis] > 0 else lower[axis]
            share += slopes[k, axis] * (farthest - corners[k, axis])
        if share < -slack:
            return False
    return True


@kernel
def _holds(corners: Array, slopes: Array, point: Array, radius: float, slack: float) -> bool:
    x = y = z = 0.0  # The point's distance from its foot on the facet.
    for k in range(len(corners)):
        dx, dy, dz = point[0] - corners[k, 0], point[1] - corners[k, 1], point[2] - corners[k, 2]
        share = 1 + slopes[k, 0] * dx + slopes[k, 1] * dy + slopes[k, 2] * dz
        if not -slack <= share < 1 - slack or dx * dx + dy * dy + dz * dz <= radius * radius:
            return False
        x, y, z = x + share * dx, y + share * dy, z + share * dz
    return bool(x * x + y * y + z * z <= radius * radius)

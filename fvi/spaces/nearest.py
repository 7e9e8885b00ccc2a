"""The values at the nearest of scattered points, where both sets are split over ranks anyhow.

Recursive coordinate bisection gives each rank a region with an even share of all points. The rank
answers the targets in its region, from the points there and from a halo that is wide enough.
"""

from typing import Any

import numpy as np

from fvi.linalg import Comm
from fvi.linalg.routing import Indices, Route
from fvi.validation import Array

#: Distances that differ by this share count as equal, so that rounding does not break a tie.
_TIE = 1e-9

#: The regions are cut from a sample of so many points a rank, which evens them to about a tenth.
_SAMPLED = 128


def nearest_values(comm: Comm, points: Array, values: Array, targets: Array) -> Array:
    """For each of this rank's targets, the value at the nearest of all ranks' points. Collective.

    Ties are averaged, which gives linear interpolation at the midpoints that refinement adds.

    Args:
        comm: The ranks.
        points: This rank's points, with a column for each axis.
        values: A row for each of them.
        targets: Where this rank wants values, with the same columns.
    """
    if comm.size == 1:
        return _from_own(points, values, targets)
    landmarks = _sample(comm, points)
    sample = np.concatenate([landmarks, _sample(comm, targets)])
    from_holders, from_askers = (
        Route.to(comm, _regions(sample, own, comm.size)) for own in (points, targets)
    )
    points, values = from_holders.send(points), from_holders.send(values)
    targets = from_askers.send(targets)
    # No target's nearest point is farther than the nearest one known here. The landmarks keep
    # that bound small in a region with few points of its own.
    reach = _tree(np.concatenate([points, landmarks])).query(targets)[0][:, None] * (1 + 2 * _TIE)
    lower = (targets - reach).min(axis=0, initial=np.inf)
    upper = (targets + reach).max(axis=0, initial=-np.inf)
    halo = Route(comm, inside_boxes(points, np.array(comm.allgather((lower, upper)))))
    return from_askers.reply(_from_own(halo.send(points), halo.send(values), targets))


def inside_boxes(points: Array, boxes: Array) -> list[Indices]:
    """For each box, given by its lower and upper corner, the rows of the points in it."""
    found = [np.zeros(0, dtype=np.intp)] * len(boxes)
    for box in boxes_near(points, boxes):
        found[box] = np.flatnonzero(is_inside(points, boxes[box]))
    return found


def boxes_near(points: Array, boxes: Array) -> Indices:
    """The boxes that meet the points' bounding box, which spares testing each point in all."""
    lower, upper = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    return np.flatnonzero(((boxes[:, 0] <= upper) & (boxes[:, 1] >= lower)).all(axis=1))


def is_inside(points: Array, box: Array) -> Any:
    """Whether each point lies in the closed box."""
    return ((points >= box[0]) & (points <= box[1])).all(axis=1)


def _from_own(points: Array, values: Array, targets: Array) -> Array:
    found, pending = np.empty((len(targets), *values.shape[1:])), np.arange(len(targets))
    tree, count = _tree(points), 2 ** points.shape[1] + 1  # More than tie on a grid.
    while pending.size:
        count = min(count, len(points))
        distances, near = tree.query(targets[pending], k=range(1, count + 1))
        ties = distances <= distances[:, :1] * (1 + _TIE)
        shares = ties / ties.sum(axis=1, keepdims=True)
        found[pending] = np.einsum("ik,ik...->i...", shares, values[near])
        # Where all tie there may be more, and which of them came first depends on the partition.
        pending, count = pending[ties[:, -1] & (count < len(points))], 2 * count
    return found


def _tree(points: Array) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False)


def _sample(comm: Comm, points: Array) -> Array:
    """The same few of all ranks' points on each rank. A stride could fall in step with a grid."""
    share = min(1.0, _SAMPLED * comm.size / max(comm.sum(float(len(points))), 1))
    count = int(np.ceil(share * len(points)))
    rows = np.random.default_rng(comm.rank).choice(len(points), count, replace=False)
    return np.concatenate(comm.allgather(points[rows]))


def _regions(sample: Array, points: Array, count: int) -> Indices:
    """The region of each point, among `count` that share the sample evenly."""
    regions = np.empty(len(points), dtype=np.intp)
    pending = [(range(count), sample, np.arange(len(points)))]
    while pending:
        group, sample, rows = pending.pop()
        if len(group) == 1 or len(sample) < 2 or not len(rows):
            regions[rows] = group.start
            continue
        half, axis = len(group) // 2, np.argmax(np.ptp(sample, axis=0))
        sample = sample[np.argsort(sample[:, axis], kind="stable")]
        middle = len(sample) * half // len(group)
        is_below = points[rows, axis] < sample[middle, axis]
        pending.append((group[:half], sample[:middle], rows[is_below]))
        pending.append((group[half:], sample[middle:], rows[~is_below]))
    return regions

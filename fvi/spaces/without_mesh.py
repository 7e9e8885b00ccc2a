"""The answer to a problem on a mesh, in the form in which it can leave the process."""

import numpy as np

from fvi.linalg import Vector
from fvi.linalg.copying import OnMesh
from fvi.spaces.base import Space, metric_of
from fvi.spaces.product import ProductSpace
from fvi.spaces.stored import StoredSpace


def without_mesh(x: Vector) -> Vector:
    """x as `load_result` would give it, if it is whole and on a mesh. Any other x is unchanged."""
    space = x.space
    if space.comm.size > 1 or not _has_mesh(space):
        return x
    weights = np.full(space.size, metric_of(space).volumes)
    points = None if isinstance(space, ProductSpace) else space.coordinates
    layout = space.comm, space.shape[0], space.components
    return Vector(StoredSpace(*layout, space.labels, weights, points), x.values)


def _has_mesh(space: Space) -> bool:
    if isinstance(space, ProductSpace):
        return any(map(_has_mesh, space.parts))
    return isinstance(space, OnMesh)

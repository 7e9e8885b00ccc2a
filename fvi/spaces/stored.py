"""Spaces as saved results know them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.errors import InputError
from fvi.linalg import Comm, Vector
from fvi.spaces.base import Space, share_for
from fvi.spaces.euclidean import Euclidean
from fvi.spaces.interval import L2
from fvi.spaces.nearest import nearest_values
from fvi.spaces.product import ProductSpace
from fvi.validation import Array


def rebuild(description: dict[str, Any], comm: Comm) -> Space:
    """The space that gave this `description`."""
    if description["kind"] == "euclidean":
        return Euclidean(description["size"], comm=comm if description.get("split") else None)
    if description["kind"] == "product":
        return ProductSpace(*(rebuild(part, comm) for part in description["parts"]))
    options = {"components": description["components"], "comm": comm}
    if description["nodes"] is not None:
        return L2.from_nodes(description["nodes"], **options)
    mesh = (description[name] for name in ("start", "end", "cells"))
    return L2(*mesh, grading=description["grading"], **options)


class StoredSpace(Space):
    """A finite-element space without its mesh: weights and points, dealt out evenly."""

    def __init__(
        self,
        comm: Comm,
        rows: int,
        components: int,
        labels: NDArray[np.uint64],
        weights: Array,
        coordinates: Array | None,
    ) -> None:
        super().__init__(comm, rows, len(comm.share(rows)), components)
        self.weights, self._labels, self._coordinates = weights, labels, coordinates

    @property
    def coordinates(self) -> Array:
        if self._coordinates is None:
            raise InputError("the space of this saved result has no coordinates")
        return self._coordinates

    @property
    def labels(self) -> NDArray[np.uint64]:
        return self._labels

    def __repr__(self) -> str:
        return f"a saved space of {self.size} unknowns"


def has_points(space: Space) -> bool:
    """Whether it is a saved space that knows where its entries lie."""
    return isinstance(space, StoredSpace) and space._coordinates is not None


def resampled(x: Vector, target: Space) -> Array:
    """A saved vector's nearest row to each of this rank's coordinates in `target`. Collective."""
    source = x.space
    if source.coordinates.shape[1:] != target.coordinates.shape[1:]:
        raise InputError(f"the saved result is from another dimension than {target!r}")
    points, targets = (
        own if own.ndim == 2 else own[:, None] for own in (source.coordinates, target.coordinates)
    )
    rows = x.values.reshape(-1, source.components)
    points, rows = (share_for(target.comm, source.comm, own) for own in (points, rows))
    return nearest_values(target.comm, points, rows, targets)

"""ℝⁿ with the dot product."""

from typing import Any

import numpy as np

from fvi.linalg import Comm, Vector
from fvi.linalg.comm import CommLike
from fvi.linalg.routing import stretch
from fvi.spaces.base import Space, require_room
from fvi.validation import Array, integer


class Euclidean(Space):
    """ℝⁿ with the dot product. Its coordinates are the indices 0 … n − 1.

    Args:
        n: The dimension.
        comm: Ranks to split vectors over. By default each rank holds them whole.
    """

    _may_be_split = False  # Pickles of release 0.1.0 lack it.

    def __init__(self, n: int, *, comm: CommLike | None = None) -> None:
        n = integer("n", n, at_least=1)
        group = Comm.alone() if comm is None else Comm.of(comm)
        require_room(group, n)
        super().__init__(group, n, len(group.share(n)))
        self.weights, self._may_be_split = 1.0, comm is not None

    @property
    def coordinates(self) -> Array:
        return np.arange(self.offset, self.offset + self.local_size, dtype=np.float64)

    def interpolate(self, x: Vector) -> Vector:
        """A vector of ℝⁿ that may be split over other ranks, as a new vector here. Collective."""
        source = x.space if isinstance(x, Vector) else None
        if not isinstance(source, Euclidean) or source.size != self.size:
            return super().interpolate(x)
        owned = range(self.offset, self.offset + self.local_size)
        return self.vector(Vector(self, stretch(source.comm, x.values, source.offset, owned)))

    def stored_form(self) -> dict[str, Any]:
        return {"kind": "euclidean", "size": self.size, "split": self._may_be_split}

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Euclidean)
            and other.size == self.size
            and self.comm.matches(other.comm)
        )

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        return f"Euclidean({self.size})"


def whole_on_each_rank(n: int) -> Euclidean:
    """`Euclidean(n)` for a vector that stays on disk, so that no rank needs room for a solve."""
    space = Euclidean.__new__(Euclidean)
    Space.__init__(space, Comm.alone(), n, n)
    space.weights, space._may_be_split = 1.0, True
    return space

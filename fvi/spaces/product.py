"""Several spaces side by side."""

from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.linalg.metric import BlockMetric
from fvi.linalg.types import VectorLike
from fvi.spaces.base import Space, metric_of, require_space
from fvi.validation import Array, real_array


class ProductSpace(Space):
    """The product of spaces, with the sum of their inner products.

    A whole vector is flat: the parts' entries, one part after another. A tuple with a value for
    each part also makes one. Beside a distributed part, one that is whole on each rank, such as a
    few multipliers, is stored on rank 0.
    """

    def __init__(self, *parts: Space) -> None:
        if not parts:
            raise InputError("a product needs at least one factor")
        self.parts = tuple(require_space(part) for part in parts)
        comm = max((part.comm for part in parts), key=lambda comm: comm.size)
        if not all(part.comm.size == 1 or part.comm.matches(comm) for part in parts):
            raise InputError("the factors of a product must be split over the same ranks")
        self._on_root = [part.comm.size < comm.size for part in parts]
        sizes = [
            0 if on_root and comm.rank else part.local_size
            for part, on_root in zip(parts, self._on_root, strict=True)
        ]
        self._slices = [slice(e - n, e) for n, e in zip(sizes, accumulate(sizes), strict=True)]
        super().__init__(comm, sum(part.size for part in parts), sum(sizes))
        metrics = [metric_of(part) for part in parts]
        first, *others = each = [metric.volumes for metric in metrics]
        is_uniform = isinstance(first, float) and all(np.array_equal(v, first) for v in others)
        volumes = first if is_uniform else self._join(each)
        if all(metric.is_diagonal for metric in metrics):
            self.weights = volumes
        else:
            blocks = list(zip(metrics, self._slices, strict=True))
            self._kept_metric = BlockMetric(comm, volumes, blocks)

    @property
    def coordinates(self) -> Array:
        raise InputError("a product space has no coordinates; give a tuple with a value per factor")

    @property
    def labels(self) -> NDArray[np.uint64]:
        count = np.uint64(len(self.parts))
        return np.concatenate(
            [
                part.labels[: held.stop - held.start] * count + np.uint64(index)
                for index, (part, held) in enumerate(zip(self.parts, self._slices, strict=True))
            ]
        )

    def split(self, x: Vector) -> tuple[Vector, ...]:
        """The parts of x, as views. A part stored on rank 0 reaches the others as a copy.

        Collective. To write such a part, write the same on all ranks.
        """
        views = [x.values[held] for held in self._slices]
        for index, on_root in enumerate(self._on_root):
            if on_root:
                sent = self.comm.broadcast(views[index])
                views[index] = sent if self.comm.rank else views[index]
        return tuple(Vector(part, view) for part, view in zip(self.parts, views, strict=True))

    def interpolate(self, x: Vector) -> Vector:
        """A vector of another product, brought over part by part. Collective."""
        source = x.space if isinstance(x, Vector) else None
        if not isinstance(source, ProductSpace) or len(source.parts) != len(self.parts):
            return super().interpolate(x)
        parts = zip(self.parts, source.split(x), strict=True)
        return self.vector(tuple(v if v.space == to else to.interpolate(v) for to, v in parts))

    def random(self, seed: int = 0) -> Vector:
        x = super().random(seed)
        metric_of(self).impose(x.values, homogeneous=True)
        return x

    def _join(self, pieces: list[Any]) -> Array:
        values = np.empty(self.local_size)
        for piece, held in zip(pieces, self._slices, strict=True):
            if held.stop > held.start:
                values[held] = piece
        return values

    def _convert(self, value: VectorLike, name: str) -> Vector:
        if isinstance(value, tuple) and len(value) == len(self.parts):
            pieces = value
        elif (
            isinstance(value, list | tuple | np.ndarray)
            and real_array(name, value).shape == self.shape
        ):
            flat = np.split(np.asarray(value), list(accumulate(p.size for p in self.parts))[:-1])
            pieces = tuple(v.reshape(p.shape) for p, v in zip(self.parts, flat, strict=True))
        elif callable(value):
            pieces = (value,) * len(self.parts)
        else:
            return super()._convert(value, name)
        parts = zip(self.parts, pieces, strict=True)
        return Vector(
            self, self._join([part.as_vector(piece, name).values for part, piece in parts])
        )

    def gather_values(self, values: Array) -> Array:
        return np.concatenate([part.gather().ravel() for part in self.split(Vector(self, values))])

    def stored_form(self) -> dict[str, Any] | None:
        parts = [part.stored_form() for part in self.parts]
        return None if None in parts else {"kind": "product", "parts": parts}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProductSpace) and other.parts == self.parts

    def __hash__(self) -> int:
        return hash(self.parts)

    def __repr__(self) -> str:
        return " × ".join(map(repr, self.parts))

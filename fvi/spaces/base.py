"""What every space has: a layout over ranks and an inner product."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi import limits
from fvi.errors import InputError
from fvi.linalg import Comm, Vector
from fvi.linalg.backend import backend
from fvi.linalg.jit import kernels
from fvi.linalg.metric import DiagonalMetric, Metric
from fvi.linalg.routing import Matching, stretch
from fvi.linalg.types import PLAIN, DolfinxFunction, PetscObject, VectorLike
from fvi.linalg.vector import is_operator
from fvi.spaces.sampling import sample
from fvi.validation import Array, describe, real_array


class Space(ABC):
    """A Hilbert space. Except in H¹, its inner product is Σ weightᵢ xᵢ yᵢ.

    Attributes:
        comm: The ranks that share each vector.
        shape: The shape of a whole vector, `(cells,)` or `(cells, components)`.
        local_shape: The shape of this rank's part.
        size: The number of entries in a whole vector.
        local_size: The number of entries on this rank, which may be 0.
        weights: This rank's diagonal of the Gram matrix, flat, or one number for all entries.
            H¹ has none.
    """

    weights: float | Array

    #: Read through `metric_of`. A space that has no weights sets it.
    _kept_metric: Metric | None = None

    def __init__(self, comm: Comm, rows: int, local_rows: int, components: int = 1) -> None:
        trailing = () if components == 1 else (components,)
        self.comm = comm
        self.components = components
        self.shape: tuple[int, ...] = (rows, *trailing)
        self.local_shape: tuple[int, ...] = (local_rows, *trailing)
        self.size = rows * components
        self.local_size = local_rows * components
        #: The position of this rank's first entry in a whole, flat vector.
        self.offset = sum(comm.allgather(self.local_size)[: comm.rank])

    @property
    @abstractmethod
    def coordinates(self) -> Array:
        """Where this rank's entries lie: shape `(cells,)`, or `(cells, dimension)`."""

    @property
    def labels(self) -> NDArray[np.uint64]:
        """A number for each of this rank's entries that is the same on any number of ranks."""
        return np.arange(self.offset, self.offset + self.local_size, dtype=np.uint64)

    def zeros(self) -> Vector:
        """A new vector of zeros."""
        return Vector(self, np.zeros(self.local_size))

    def vector(self, value: VectorLike, *, name: str = "the value") -> Vector:
        """A new vector. Collective.

        Args:
            value: A vector, a number, a whole array, one number per component, a function of the
                coordinates, a PETSc `Vec`, or on a finite-element space a DOLFINx `Function`.
            name: What to call `value` in an error message.
        """
        x = self._convert(value, name)
        if self.comm.any(not np.isfinite(x.values).all()):
            raise InputError(f"{name} must hold finite numbers, got NaN or infinity")
        return x

    def inner(self, x: VectorLike, y: VectorLike) -> float:
        """⟨x, y⟩. Collective."""
        x, y = self.as_vector(x, "x"), self.as_vector(y, "y")
        if (metric := self._kept_metric) is not None and not metric.is_diagonal:
            return metric.inner(x.values, y.values)
        return self.comm.sum(float(kernels.inner(self.weights, x.values, y.values)))

    def norm(self, x: VectorLike) -> float:
        """‖x‖. Collective."""
        x = self.as_vector(x, "x")
        return math.sqrt(self.inner(x, x))

    def distance(self, x: VectorLike, y: VectorLike) -> float:
        """‖x − y‖. Collective."""
        x, y = self.as_vector(x, "x"), self.as_vector(y, "y")
        if (metric := self._kept_metric) is not None and not metric.is_diagonal:
            return math.sqrt(metric.squared_distance(x.values, y.values))
        local: float = kernels.squared_distance(self.weights, x.values, y.values)
        return math.sqrt(self.comm.sum(local))

    def interpolate(self, x: Vector) -> Vector:
        """A vector from another mesh of the same domain, as a new vector here. Collective."""
        return self.vector(x)

    def random(self, seed: int = 0) -> Vector:
        """A vector with entries spread over (−1, 1), the same on any number of ranks."""
        x = self.zeros()
        kernels.scramble(x.values, self.labels, np.uint64(seed % 2**64))
        return x

    def stored_form(self) -> dict[str, Any] | None:
        """The data from which a saved result rebuilds this space, or `None` if it needs a mesh."""
        return None

    def from_stored(self, x: Vector) -> Vector:
        """A new vector from one that was loaded without its mesh, matched by labels. Collective."""
        source = x.space
        if source.size == self.size:
            held = share_for(self.comm, source.comm, source.labels)
            if (matching := Matching(self.comm, held, self.labels)).is_complete:
                return Vector(self, matching.fetch(share_for(self.comm, source.comm, x.values)))
        raise InputError(f"the saved result lies in {source!r}, which does not fit {self!r}")

    @cached_property
    def total_weight(self) -> float:
        """‖1‖²: in L² the domain's measure, times the components. The first use is collective."""
        if not metric_of(self).is_diagonal:
            return self.inner(1, 1)
        return self.comm.sum(float(np.broadcast_to(self.weights, self.local_size).sum()))

    def as_vector(self, value: VectorLike, name: str) -> Vector:
        """`value` as a vector for reading only. Collective.

        Unlike `vector`, it does not copy a vector of this space, and allows infinite entries.
        """
        if type(value) is Vector and (value.space is self or value.space == self):
            return value
        return self._convert(value, name)

    def _convert(self, value: VectorLike, name: str) -> Vector:
        """A new vector, whose entries may be infinite. A subclass may accept more values."""
        x = self.zeros()
        if isinstance(value, Vector):
            if value.space != self:
                raise InputError(
                    f"{name} belongs to {value.space!r}, not to {self!r}. From another mesh, "
                    "bring it over with space.interpolate(x)."
                )
            x.values[:] = value.values
            return x
        if not isinstance(value, PLAIN):
            if isinstance(value, PetscObject):
                x.values[:] = self._part_of_vec(value, name)
                return x
            if isinstance(value, DolfinxFunction):
                raise InputError(f"{name} is a DOLFINx Function, which needs a space fvi.fem.L2(V)")
            if is_operator(value):
                raise InputError(
                    f"{name} must be a vector, got an operator; to apply F, write F(x)"
                )
        with self.comm.together():
            if not callable(value):
                x.array[...] = self._part_of_array(real_array(name, value), name)
            elif self.local_size:
                x.array[...] = sample(value, self.coordinates, self.components, name)
        return x

    def _part_of_array(self, whole: Array, name: str) -> Array:
        if whole.shape in ((), self.shape[1:]):
            return whole
        if whole.shape not in (self.shape, (*self.shape, 1)):
            raise InputError(
                f"{name} must be a number or have shape {self.shape}, got {describe(whole)}"
            )
        part = whole.reshape(-1)[self.offset : self.offset + self.local_size]
        return part.reshape(self.local_shape)

    def _part_of_vec(self, vec: Any, name: str) -> Array:
        if vec.getSize() != self.size:
            raise InputError(f"{name} must have {self.size} entries, got a Vec of {vec.getSize()}")
        part: Array = vec.array_r
        first, stop = vec.getOwnershipRange()
        owned = range(self.offset, self.offset + self.local_size)
        if not self.comm.any((first, stop) != (owned.start, owned.stop)):
            return part
        return stretch(Comm.of(vec.comm), part, first, owned)

    def gather_values(self, values: Array) -> Array:
        """The whole array, on every rank, from each rank's flat entries. Collective."""
        return self.comm.concatenate(values).reshape(self.shape)

    def as_field(self, value: VectorLike, name: str) -> float | Array:
        """A number as a float, and anything else as this rank's flat entries. Collective."""
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(real_array(name, value))
        return self._convert(value, name).values


def metric_of(space: Space) -> Metric:
    """The space's Gram matrix. A diagonal one follows `weights`, which a user may replace."""
    metric = space._kept_metric
    if metric is None or (metric.is_diagonal and metric.volumes is not space.weights):
        metric = space._kept_metric = DiagonalMetric(space.comm, space.weights)
    return metric


def share_for(comm: Comm, holders: Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """This rank's share, among `comm`, of an array whose rows the `holders` split. Collective."""
    if holders.matches(comm):
        return rows
    counts = holders.allgather(len(rows))
    return stretch(holders, rows, sum(counts[: holders.rank]), comm.share(sum(counts)))


def require_diagonal(space: Space, user: str) -> None:
    """Refuse H¹ for something that works entry by entry."""
    if not metric_of(space).is_diagonal:
        raise InputError(
            f"{user} needs a diagonal metric, as in L², and {space!r} has none. There, use a Box, "
            "a Ball, a HalfSpace, a Hyperplane or a set of your own."
        )


def require_space(space: object) -> Space:
    """`space`, which must be one."""
    if not isinstance(space, Space):
        raise InputError(
            f"the first argument must be a space such as fvi.L2(0, 1, cells=100) or "
            f"fvi.Euclidean(3), got {describe(space)}"
        )
    return space


def require_room(comm: Comm, unknowns: int) -> None:
    """Refuse a space that memory or PETSc's indices cannot hold. Collective."""
    remedy = "Use fewer cells, or more machines."
    count = f"{unknowns:,}" if unknowns < 10**18 else "over 10^18"
    with comm.together():
        needed = 8 * limits.VECTORS_PER_SOLVE * min(unknowns, 10**18) / comm.size
        limits.require_memory(f"a problem with {count} unknowns", needed, remedy)
    if not backend().can_index(unknowns):
        raise InputError(
            f"{count} unknowns exceed PETSc's indices, which end at {backend().max_index:,}. "
            "Use fewer cells, or a PETSc built with 64-bit indices."
        )

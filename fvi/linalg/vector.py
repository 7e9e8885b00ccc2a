"""An element of a space: this rank's entries, which a PETSc `Vec` shares."""

from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, overload, runtime_checkable

import numpy as np

from fvi.errors import InputError
from fvi.linalg.backend import petsc
from fvi.linalg.jit import kernels
from fvi.linalg.matrix import collect_garbage
from fvi.validation import Array

if TYPE_CHECKING:
    from fvi.linalg.types import VectorLike
    from fvi.operators import Operator
    from fvi.spaces import Space

#: A coefficient and a vector. Several of them stand for their sum.
Term: TypeAlias = tuple[float, "Vector"]


class VectorMap:
    """The base of `Operator`, by which the layers below it recognise one."""


@runtime_checkable
class _ScipyOperator(Protocol):
    def matvec(self, x: Any, /) -> Any: ...


def is_operator(value: object) -> bool:
    """Whether it is one of our operators or SciPy's, which are callable but not on coordinates."""
    return callable(value) and isinstance(value, VectorMap | _ScipyOperator)


class Vector:
    """An element of a space. Make one with `space.vector(...)`.

    Vectors add and subtract, and multiply, divide and take powers entry by entry. The other
    operand may be anything that `space.vector` takes.

    Attributes:
        space: The space that it belongs to.
        values: This rank's entries as a flat array, for operators and kernels.
    """

    __slots__ = ("__weakref__", "_vec", "space", "values")
    __array_priority__ = 100  # NumPy scalars and arrays leave arithmetic to this class.

    def __init__(self, space: "Space", values: Array) -> None:
        self.space: Any = space  # Callers use the members of their own kind of space.
        self.values = values
        self._vec: Any = None

    @property
    def array(self) -> Array:
        """This rank's part, as a view that may be written."""
        self._forget_norms()
        return self.values.reshape(self.space.local_shape)

    def gather(self) -> Array:
        """The whole vector as a new NumPy array, on every rank. Collective."""
        whole: Array = self.space.gather_values(self.values)
        return whole

    @property
    def petsc_vec(self) -> Any:
        """The distributed PETSc `Vec` on this vector's memory. The first use is collective.

        PETSc caches norms, and each use of this property resets them. So after writing through a
        view that you kept, ask for `petsc_vec` again.
        """
        if self._vec is None:
            # Made late: in parallel PETSc frees an object only at a collective clean-up, which
            # would keep the memory of every temporary alive.
            space, PETSc = self.space, petsc("petsc_vec")
            collect_garbage(space.comm)
            self._vec = PETSc.Vec()
            self._vec.createWithArray(
                self.values, size=(space.local_size, space.size), comm=space.comm.lasting().mpi
            )
        self._forget_norms()
        return self._vec

    def copy(self) -> "Vector":
        """A vector with the same entries and its own memory."""
        return Vector(self.space, self.values.copy())

    def assign(self, *terms: Term) -> Self:
        """Overwrite with a sum, in place: `z.assign((a, x), (b, y))` is z ← ax + by.

        Up to three terms take one pass. Those three may include this vector.
        """
        out = self.values
        if len(terms) == 2:
            (a, x), (b, y) = terms
            kernels.combine2(out, float(a), x.values, float(b), y.values)
        elif len(terms) == 1:
            ((a, x),) = terms
            kernels.combine1(out, float(a), x.values)
        elif len(terms) == 3:
            (a, x), (b, y), (c, z) = terms
            kernels.combine3(out, float(a), x.values, float(b), y.values, float(c), z.values)
        else:
            own = sum(a for a, x in terms if x is self)
            others = [term for term in terms if term[1] is not self]
            pending = [(own, self), *others] if len(others) < len(terms) else others
            self.assign(*pending[:3])
            for first in range(3, len(pending), 2):
                self.assign((1.0, self), *pending[first : first + 2])
        if self._vec is not None:
            self._vec.stateIncrease()
        return self

    def _forget_norms(self) -> None:
        if self._vec is not None:
            self._vec.stateIncrease()

    def _operand(self, other: "VectorLike") -> Any:
        return (
            other if isinstance(other, Real) else self.space.as_vector(other, "the operand").values
        )

    @overload
    def __add__(self, other: "Operator") -> "Operator": ...
    @overload
    def __add__(self, other: "VectorLike") -> "Vector": ...
    def __add__(self, other: "VectorLike") -> "Vector | Operator":
        if is_operator(other):
            return NotImplemented
        return Vector(self.space, self.values + self._operand(other))

    @overload
    def __sub__(self, other: "Operator") -> "Operator": ...
    @overload
    def __sub__(self, other: "VectorLike") -> "Vector": ...
    def __sub__(self, other: "VectorLike") -> "Vector | Operator":
        if is_operator(other):
            return NotImplemented
        return Vector(self.space, self.values - self._operand(other))

    def __rsub__(self, other: "VectorLike") -> "Vector":
        return Vector(self.space, self._operand(other) - self.values)

    def __mul__(self, other: "VectorLike") -> "Vector":
        return Vector(self.space, self.values * self._operand(other))

    def __truediv__(self, other: "VectorLike") -> "Vector":
        return Vector(self.space, self.values / self._operand(other))

    def __rtruediv__(self, other: "VectorLike") -> "Vector":
        return Vector(self.space, self._operand(other) / self.values)

    def __pow__(self, other: "VectorLike") -> "Vector":
        return Vector(self.space, self.values ** self._operand(other))

    def __abs__(self) -> "Vector":
        return Vector(self.space, np.abs(self.values))

    def __neg__(self) -> "Vector":
        return Vector(self.space, -self.values)

    __radd__ = __add__
    __rmul__ = __mul__

    def __iadd__(self, other: "VectorLike") -> Self:  # type: ignore[misc]
        return self._update(np.add, other)

    def __isub__(self, other: "VectorLike") -> Self:  # type: ignore[misc]
        return self._update(np.subtract, other)

    def __imul__(self, other: "VectorLike") -> Self:
        return self._update(np.multiply, other)

    def __itruediv__(self, other: "VectorLike") -> Self:
        return self._update(np.divide, other)

    def _update(self, operation: np.ufunc, other: "VectorLike") -> Self:
        operation(self.values, self._operand(other), out=self.values)
        self._forget_norms()
        return self

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        return None, {"space": self.space, "values": self.values, "_vec": None}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.space.comm.size > 1:
            raise InputError(
                "this vector is split over ranks: use .array for this rank's part, or .gather() "
                "for the whole"
            )
        return np.array(self.array, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<vector in {self.space!r}: {np.array2string(self.array, threshold=8)}>"

"""Linear operators that are given by their entries."""

from enum import Enum
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.linalg.backend import petsc
from fvi.linalg.copying import CopiedInFull
from fvi.linalg.jit import kernels
from fvi.linalg.matrix import collect_garbage
from fvi.linalg.types import PetscMat, ScipySparse
from fvi.operators.base import LinearOperator
from fvi.spaces import Space
from fvi.spaces.base import metric_of
from fvi.validation import Array, finite_array


class Diagonal(LinearOperator):
    """Multiplies by `factor`: one number, or this rank's entries as a flat array."""

    is_gradient = True

    def __init__(self, space: Space, factor: float | Array) -> None:
        super().__init__(space)
        self.factor = factor
        if not (metric_of(space).is_diagonal or isinstance(factor, float)):
            self.is_gradient = False

    @property
    def adjoint(self) -> LinearOperator:
        if self.is_gradient:
            return self
        return InverseGram(self.space) @ self @ _Gram(self.space)  # type: ignore[return-value]

    def apply(self, x: Vector, out: Vector) -> None:
        kernels.multiply_add(out.values, self.factor, x.values, 0.0)


class Identity(Diagonal):
    """x ↦ x."""

    def __init__(self, space: Space) -> None:
        super().__init__(space, 1.0)


class _Gram(LinearOperator):
    def apply(self, x: Vector, out: Vector) -> None:
        metric_of(self.space).times(x.values, out.values)


class InverseGram(LinearOperator):
    """Turns the entries of a weak form into an element of the space."""

    is_gradient = True

    def apply(self, x: Vector, out: Vector) -> None:
        metric_of(self.space).represent(out.assign((1.0, x)).values)


class Storage(Enum):
    """How a `MatrixOperator` holds its matrix."""

    DENSE = "this rank's rows, as a NumPy array"
    SCIPY = "a SciPy CSR array, on one rank"
    PETSC = "a PETSc Mat in one of the AIJ formats"
    SHELL = "any other PETSc Mat, of which only products are used"

    @classmethod
    def of(cls, matrix: Any) -> "Storage":
        if isinstance(matrix, np.ndarray):
            return cls.DENSE
        if isinstance(matrix, ScipySparse):
            return cls.SCIPY
        return cls.PETSC if "aij" in matrix.getType() else cls.SHELL

    @property
    def is_mat(self) -> bool:
        return self in (Storage.PETSC, Storage.SHELL)


class MatrixOperator(LinearOperator, CopiedInFull):
    """A matrix on values or, if `assembled`, a weak form followed by the inverse Gram matrix.

    Attributes:
        matrix: The entries.
        storage: Their form.
    """

    def __init__(
        self, space: Space, matrix: Any, *, assembled: bool = False, symmetric: bool | None = None
    ) -> None:
        super().__init__(space)
        self.matrix, self.assembled = _distributed(space, matrix), assembled
        self.storage = Storage.of(self.matrix)
        self.is_gradient = self._is_self_adjoint() if symmetric is None else symmetric

    def __getstate__(self) -> dict[str, Any]:
        if not self.storage.is_mat:
            return vars(self)
        if self.storage is Storage.SHELL or self.space.comm.size > 1:
            raise TypeError(
                "cannot pickle an operator whose matrix is a PETSc Mat, as a sparse one is on "
                "several ranks, unless it is in an AIJ format on one rank. Pickle what it was "
                "built from, and build it again."
            )
        from scipy.sparse import csr_array

        rows = csr_array(self.matrix.getValuesCSR()[::-1], shape=self.matrix.getSize())
        return vars(self) | {"matrix": rows}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, storage=Storage.of(state["matrix"]))

    def apply(self, x: Vector, out: Vector) -> None:
        comm = self.space.comm
        if self.storage.is_mat:
            self.space.comm.attend()
            self.matrix.mult(x.petsc_vec, out.petsc_vec)
        else:
            whole = x.values if comm.size == 1 else comm.concatenate(x.values)
            out.values[:] = self.matrix @ whole
        if self.assembled:
            metric_of(self.space).represent(out.values)

    @property
    def adjoint(self) -> LinearOperator:
        return self if self.is_gradient else _MatrixAdjoint(self)


class _MatrixAdjoint(LinearOperator):
    def __init__(self, original: MatrixOperator) -> None:
        super().__init__(original.space)
        self._original = original

    def apply(self, x: Vector, out: Vector) -> None:
        space, matrix = self.space, self._original.matrix
        if not self._original.assembled:
            metric_of(space).times(x.values, self._scratch.array.reshape(-1))
            x = self._scratch
        if self._original.storage.is_mat:
            self.space.comm.attend()
            matrix.multTranspose(x.petsc_vec, out.petsc_vec)
        else:
            whole = space.comm.sum(matrix.T @ x.values)
            out.values[:] = whole[space.offset : space.offset + space.local_size]
        metric_of(space).represent(out.values)

    @property
    def adjoint(self) -> LinearOperator:
        return self._original


def _distributed(space: Space, matrix: Any) -> Any:
    """This rank's rows of a matrix, in the form that `MatrixOperator` keeps."""
    shape, owned = (space.size, space.size), slice(space.offset, space.offset + space.local_size)
    is_mat = bool(isinstance(matrix, PetscMat))
    if not is_mat and not isinstance(matrix, ScipySparse):
        whole = finite_array("A", matrix, shape=shape)
        return whole if space.comm.size == 1 else whole[owned].copy()
    if (given := matrix.getSize() if is_mat else matrix.shape) != shape:
        raise InputError(f"A must have shape {shape}, got shape {given}")
    if is_mat:
        if space.comm.any(not matrix.isAssembled()):
            raise InputError("A is a PETSc Mat that is not assembled; call A.assemble() first")
        if space.comm.any(matrix.getLocalSize() != (space.local_size, space.local_size)):
            raise InputError(
                "A must be split over ranks as the space is: create the Mat on the space's "
                "communicator, with local sizes space.local_size"
            )
        return matrix
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    rows.data = finite_array("A", rows.data)
    if space.comm.size == 1:
        return rows
    PETSc, rows = petsc("a sparse matrix on several ranks"), rows[owned]
    indices = (np.asarray(part, dtype=PETSc.IntType) for part in (rows.indptr, rows.indices))
    sizes = (space.local_size, space.size)
    collect_garbage(comm := space.comm.lasting())
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(*indices, rows.data), comm=comm.mpi)

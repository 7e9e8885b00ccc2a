"""A distributed PETSc matrix that acts on this rank's NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fvi.linalg.backend import backend, petsc
from fvi.linalg.comm import Comm
from fvi.linalg.jit import kernels
from fvi.validation import Array

#: A matrix is symmetric if ‖Ax − Aᵀx‖ is at most this share of ‖Ax‖, which allows for rounding.
_SYMMETRY_TOLERANCE = 1e-13


class SparseMatrix:
    """Wraps a PETSc `Mat`. Every method is collective, and every array contiguous."""

    def __init__(self, mat: Any) -> None:
        self.mat = mat
        self.comm = Comm.of(mat.comm).lasting()
        self.rows: int = mat.getSize()[0]
        self.local_rows, self.local_columns = mat.getLocalSize()
        column_sizes, row_sizes = mat.getSizes()[::-1]
        self._right, self._left = (_hollow_vec(s, mat.comm) for s in (column_sizes, row_sizes))

    @classmethod
    def from_rows(
        cls, comm: Comm, starts: Any, columns: Any, values: Array, local_columns: int
    ) -> "SparseMatrix":
        """The matrix with this rank's rows in CSR form. Columns are numbered over all ranks."""
        PETSc, comm = petsc("a distributed matrix"), comm.lasting()
        from scipy.sparse import csr_array

        shape = (len(starts) - 1, sum(comm.allgather(local_columns)))
        rows = csr_array((values, columns, starts), shape=shape)
        rows.sum_duplicates()
        indices = (part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices))
        sizes = ((shape[0], None), (local_columns, shape[1]))
        csr = (*indices, rows.data)
        if comm.size > 1:
            return cls(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm.mpi))
        # Copying a view of the arrays is far quicker than inserting row by row.
        return cls(PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm.mpi).duplicate(copy=True))

    def times(self, x: Array, out: Array | None = None) -> Array:
        """Ax."""
        out = np.empty(self.local_rows) if out is None else out
        self.comm.attend()
        _call_on_arrays(self.mat.mult, (self._right, x), (self._left, out))
        return out

    def transpose_times(self, x: Array, out: Array | None = None) -> Array:
        """Aᵀx."""
        out = np.empty(self.local_columns) if out is None else out
        self.comm.attend()
        _call_on_arrays(self.mat.multTranspose, (self._left, x), (self._right, out))
        return out

    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        out = np.empty(self.local_rows)
        _call_on_arrays(self.mat.getDiagonal, (self._left, out))
        return out

    def call(self, function: Callable[..., object], first: Array, second: Array) -> None:
        """Call a PETSc function of two vectors, laid out as the rows and the columns are."""
        self.comm.attend()
        _call_on_arrays(function, (self._left, first), (self._right, second))

    def set_diagonal(self, values: Array) -> None:
        """Overwrite the diagonal."""
        _call_on_arrays(self.mat.setDiagonal, (self._left, values))

    def is_symmetric(self) -> bool:
        """Whether A = Aᵀ to rounding, judged on one irregular vector."""
        probe = np.empty(self.local_rows)
        kernels.scramble(probe, np.arange(probe.size, dtype=np.uint64), np.uint64(self.comm.rank))
        image = self.times(probe)
        difference = image - self.transpose_times(probe)
        defect, size = self.comm.sum((dot(difference, difference), dot(image, image)))
        return defect <= _SYMMETRY_TOLERANCE**2 * size


def dot(x: Array, y: Array) -> float:
    """This rank's xᵀy. BLAS would wake threads, which costs more than the sum."""
    return float(kernels.inner(1.0, x, y))


def collect_garbage(comm: Comm) -> None:
    """Destroy the PETSc objects that every rank has dropped. Collective."""
    if comm.size > 1:
        backend().PETSc.garbage_cleanup(lasting := comm.lasting().mpi)
        if comm.mpi != lasting:  # What is derived from a user's matrix lives on its communicator.
            backend().PETSc.garbage_cleanup(comm.mpi)


def _hollow_vec(sizes: tuple[int, int], comm: Any) -> Any:
    """A `Vec` to place arrays in. Its own memory is never touched, so it costs none."""
    return petsc("a distributed matrix").Vec().createWithArray(np.empty(sizes[0]), sizes, comm=comm)


def _call_on_arrays(function: Callable[..., object], *pairs: tuple[Any, Array]) -> None:
    for vec, array in pairs:
        vec.placeArray(array)
    try:
        function(*(vec for vec, _ in pairs))
    finally:
        for vec, _ in pairs:
            vec.resetArray()

"""Newton's linear systems (F′ + D)d = r on the free entries, for each kind of derivative."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvi.errors import Breakdown, Status
from fvi.linalg import Vector, krylov
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.solvers import LinearSolver
from fvi.methods.base import Oracle
from fvi.methods.newton.derivatives import Derivative, SparseDerivative
from fvi.operators.base import LinearOperator
from fvi.operators.matrices import MatrixOperator
from fvi.validation import Array

Mask: TypeAlias = NDArray[np.bool_]
_Inverse: TypeAlias = Callable[[Array], Array]

#: A PETSc matrix of unknown origin is factored up to this size.
_DIRECT_LIMIT = 30_000

#: A dense matrix takes under a second to factor up to this size.
_DENSE_LIMIT = 3000

#: A matrix is singular if an inverse would magnify rounding errors by more than this.
_WORST_CONDITION = 1e14

_KRYLOV_LIMIT = 1000


class System(ABC):
    """Solves with one derivative. Every method is collective.

    Attributes:
        sparse: Whether it has a sparse matrix, and so may be a differential operator.
        is_stored: Whether it has a matrix, or a diagonal.
        is_cheap: Whether a solve costs little even beside a run that made none.
    """

    sparse = False
    is_stored = is_cheap = True

    def __init__(self, derivative: Derivative) -> None:
        self.derivative, self.space = derivative, derivative.whole.space

    @staticmethod
    def of(derivative: Derivative, last: "System | None") -> "System":
        """The system for a derivative. It is `last` again if only the diagonal has changed."""
        main = derivative.main
        if last is not None and last.derivative.main is main:
            last.derivative = derivative
            return last
        if main is None:
            return _Diagonal(derivative)
        if not isinstance(main, MatrixOperator):
            return _MatrixFree(derivative)
        if hasattr(main.matrix, "multTranspose"):
            stored = "aij" in main.matrix.getType()
            return _Distributed(derivative, main) if stored else _MatrixFree(derivative)
        return _Serial(derivative, main) if main.space.comm.size == 1 else _MatrixFree(derivative)

    def sizes(self, oracle: Oracle) -> Array:
        """How strongly F responds to each entry: a positive stand-in for the diagonal.

        It is 0 throughout if the whole derivative is.
        """
        derivative, space = self.derivative, self.space
        sizes = np.zeros(space.local_size)
        sizes += derivative.factor * self._sizes(oracle) + np.abs(derivative.diagonal)
        sizes[~np.isfinite(sizes)] = 0
        total, count = space.comm.sum((float(sizes.sum()), float(np.count_nonzero(sizes))))
        sizes[sizes == 0] = total / (count or 1)
        return sizes

    @abstractmethod
    def solve(
        self, oracle: Oracle, free: Mask, added: Any, right: Vector, out: Vector, rtol: float
    ) -> None:
        """Write d to `out`, with 0 at the other entries. `added` is D; `right` may be spoilt."""

    @abstractmethod
    def _sizes(self, oracle: Oracle) -> float | Array:
        """The same as `sizes` for the main part, with 0 allowed."""

    def _for_matrix(self, main: MatrixOperator, added: Any, right: Vector) -> tuple[Any, Array]:
        """D and r for the main part's own matrix."""
        rows = (self.space.weights if main.assembled else 1.0) / self.derivative.factor
        right.values *= rows
        diagonal = added + self.derivative.diagonal
        return 0.0 if np.ndim(diagonal) == 0 and not diagonal else diagonal * rows, right.values


class _Diagonal(System):
    def solve(
        self, oracle: Oracle, free: Mask, added: Any, right: Vector, out: Vector, rtol: float
    ) -> None:
        with np.errstate(all="ignore"):
            out.values[:] = np.where(free, right.values / (self.derivative.diagonal + added), 0)
        if self.space.comm.any(not np.isfinite(out.values).all()):
            raise _singular()

    def _sizes(self, oracle: Oracle) -> float:
        return 0.0


class _Serial(System):
    """A NumPy or SciPy matrix, of which the free rows and columns are factored."""

    def __init__(self, derivative: Derivative, main: MatrixOperator) -> None:
        super().__init__(derivative)
        self._main, self.sparse = main, hasattr(main.matrix, "tocsr")
        self.is_cheap = self.space.size <= (_DIRECT_LIMIT if self.sparse else _DENSE_LIMIT)
        self._factored: tuple[Any, Array, _Inverse] | None = None

    def solve(
        self, oracle: Oracle, free: Mask, added: Any, right: Vector, out: Vector, rtol: float
    ) -> None:
        diagonal, values = self._for_matrix(self._main, added, right)
        out.values[:] = 0
        if (rows := np.flatnonzero(free)).size:
            diagonal = np.broadcast_to(diagonal, free.shape)[rows]
            out.values[rows] = self._inverse(rows, diagonal)(values[rows])

    def _inverse(self, rows: Any, diagonal: Array) -> _Inverse:
        """The last factorisation serves again if the system is the same."""
        if self._factored is None or not (
            np.array_equal(self._factored[0], rows) and np.array_equal(self._factored[1], diagonal)
        ):
            self._factored, factor = None, _factor_sparse if self.sparse else _factor_dense
            self._factored = rows, diagonal, factor(self._main.matrix[rows][:, rows], diagonal)
        return self._factored[2]

    def _sizes(self, oracle: Oracle) -> Array:
        largest = abs(self._main.matrix).max(axis=1)
        sizes: Array = np.ravel(largest.toarray() if self.sparse else largest)
        return sizes / self.space.weights if self._main.assembled else sizes


class _Distributed(System):
    """A PETSc matrix. Its solver is set up again only when the system changes."""

    sparse = True

    def __init__(self, derivative: Derivative, main: MatrixOperator) -> None:
        super().__init__(derivative)
        if isinstance(main, SparseDerivative):
            self._solver = main.solver()
        else:
            matrix = SparseMatrix(main.matrix)
            symmetric = matrix.is_symmetric()
            direct = matrix.rows <= _DIRECT_LIMIT
            self._solver = LinearSolver(matrix, symmetric=symmetric, direct=direct)
        self._main = main
        self._restriction: tuple[Mask, Any] | None = None

    def solve(
        self, oracle: Oracle, free: Mask, added: Any, right: Vector, out: Vector, rtol: float
    ) -> None:
        diagonal, values = self._for_matrix(self._main, added, right)
        last = self._restriction
        if last is None or self.space.comm.any(
            not all(map(np.array_equal, last, (free, diagonal)))
        ):
            self._solver.restrict(free, diagonal)
            self._restriction = (free, diagonal)
        self._solver.solve(values, out.values, rtol=rtol)

    def _sizes(self, oracle: Oracle) -> Array:
        sizes = np.abs(self._solver.matrix.diagonal())
        return sizes / self.space.weights if self._main.assembled else sizes


class _MatrixFree(System):
    is_stored = is_cheap = False

    def solve(
        self, oracle: Oracle, free: Mask, added: Any, right: Vector, out: Vector, rtol: float
    ) -> None:
        whole = self.derivative.whole
        if not solve_by_krylov(oracle, whole, free, added, right, out, rtol) <= max(rtol, 0.5):
            raise Breakdown(
                Status.LINEAR_SOLVE_FAILED,
                "a Krylov method did not solve Newton's system. Give the derivative as a matrix, "
                "or use a projection method.",
            )

    def _sizes(self, oracle: Oracle) -> float:
        assert self.derivative.main is not None
        probe = self.space.random()
        oracle.evaluations += 1
        return self.space.norm(self.derivative.main(probe)) / self.space.norm(probe)


def solve_by_krylov(
    oracle: Oracle,
    operator: LinearOperator,
    free: Mask,
    added: Any,
    right: Vector,
    out: Vector,
    rtol: float,
    *,
    counted: bool = True,
    limit: int = _KRYLOV_LIMIT,
    per_size: float = 0.0,
) -> float:
    """Solve as `System.solve` does, by products alone. Returns the relative residual.

    `per_size` is that of `conjugate_gradients`.
    """

    def restricted(x: Vector, image: Vector) -> None:
        oracle.evaluations += counted
        operator.apply(x, image)
        if isinstance(added, np.ndarray):
            image.values += added * x.values
        elif added:
            image.assign((1, image), (added, x))
        image.values *= free

    right.values *= free
    system = restricted, right, out, oracle.work
    if operator.is_gradient:
        return krylov.conjugate_gradients(*system, rtol=rtol, limit=limit, per_size=per_size)
    return krylov.gmres(*system, rtol=rtol, limit=limit)


def _factor_dense(matrix: Array, diagonal: Array) -> _Inverse:
    from scipy.linalg import lapack

    matrix[np.diag_indices_from(matrix)] += diagonal
    rows = np.abs(matrix).max(axis=1)
    if not (np.isfinite(rows).all() and rows.all()):
        raise _singular()
    matrix /= rows[:, None]
    factors, pivots, failed = lapack.dgetrf(matrix)
    if failed or lapack.dgecon(factors, np.linalg.norm(matrix, 1))[0] < 1 / _WORST_CONDITION:
        raise _singular()
    return lambda right: lapack.dgetrs(factors, pivots, right / rows)[0]


def _factor_sparse(matrix: Any, diagonal: Array) -> _Inverse:
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    matrix = (matrix + diags_array(diagonal)).tocsc()
    try:
        factors = splu(matrix)
    except RuntimeError:
        raise _singular() from None

    def solve(right: Array) -> Array:
        solution: Array = factors.solve(right)
        with np.errstate(all="ignore"):
            if not np.linalg.norm(matrix @ solution - right) <= 0.03 * np.linalg.norm(right):
                raise _singular()
        return solution

    return solve


def at_rounding_level() -> Breakdown:
    """The end of a run that rounding stops. The driver judges whether it has converged."""
    return Breakdown(
        Status.STAGNATED,
        "Newton's steps have reached the level of F's rounding errors, and gain nothing more. "
        "Raise tol.",
    )


def _singular() -> Breakdown:
    return Breakdown(
        Status.LINEAR_SOLVE_FAILED,
        "Newton's system is singular. Check the derivative, or use a projection method.",
    )

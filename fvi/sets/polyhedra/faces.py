"""The linear systems of a sparse QP: one for each face of its polyhedron."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvi.linalg.jit import lazy_module
from fvi.sets.polyhedra.constraints import DENSE_FILL, Mask, Matrix, scaled
from fvi.validation import Array

linalg = lazy_module("scipy.linalg")
sparse = lazy_module("scipy.sparse")
sparse_linalg = lazy_module("scipy.sparse.linalg")

Solver: TypeAlias = Callable[[Array], Array]

#: Dependent rows or a singular Hessian make a system singular, so its diagonal is shifted, and
#: iterative refinement removes the shift's effect. An ill-conditioned face needs a smaller shift.
#: Only the first is large enough for a factorisation without pivoting, which is the fastest.
SHIFTS = (1e-9, 1e-14, 1e-20, 0.0)

#: Refinement ends when a step leaves more than this share of the residual, or after so many steps.
_PROGRESS, _REFINEMENTS = 0.5, 40

#: It also ends at this share of the tolerance, which saves the step that would show no progress.
_AMPLE = 0.02

#: LAPACK is quicker than SuperLU on a matrix with this few rows, however sparse.
_FEW_ROWS = 100

#: An unknown with this many times √size neighbours is eliminated last, as in the AMD ordering. A
#: minimum-degree ordering would take quadratic time on it.
_CROWDED = 10

#: Makes SuperLU eliminate in the given order, and not pad these thin factors into dense blocks.
_IN_ORDER = {
    "permc_spec": "NATURAL",
    "diag_pivot_thresh": 0,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True},
}

#: So many faces keep their factors, since a method's projections and those of the stopping test
#: land on different ones in turn.
_KEPT = 4


class Face:
    """The optimality conditions in the unknowns that are free and the rows that are active."""

    def __init__(self, matrix: Matrix, unknowns: int, indices: NDArray[np.intp]) -> None:
        self._indices, self._equations = indices, matrix[indices]
        block, is_row = self._equations[:, indices], indices >= unknowns
        # Rescale the rows to length 1 on the face. The shift would swamp one that is short there.
        lengths = np.sqrt(block**2 @ np.ones(len(indices)))
        self._scales = 1 / np.where(is_row & (lengths > 0), lengths, 1)
        self._block, self._is_row = block, is_row
        diagonal = block.diagonal()
        self._shifted = np.where(is_row, -1, np.where(diagonal > 0, diagonal, 1))
        self._solvers: dict[float, Solver | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": {}}  # SuperLU's factors do not pickle.

    def solve(
        self, right: Array, start: Array, shift: float, tolerance: Callable[[Array], Array]
    ) -> tuple[Array, float]:
        """The solution that is nearest to `start`, and its residual as a share of the tolerance.

        Args:
            right: The right-hand side, for all unknowns and then all rows.
            start: The unknowns, then the multipliers. Those off the face keep their values.
            shift: One of `SHIFTS`.
            tolerance: The rounding level of each equation's residual, at a solution.
        """
        indices, point = self._indices, start.copy()
        if not len(indices):
            return point, 0.0
        if (solve := self._solver(shift, self._scales)) is None:
            return point, math.inf
        right, last = right[indices], math.inf
        residual = right - self._equations @ point
        for step in range(_REFINEMENTS):
            point[indices] += solve(residual)
            residual = right - self._equations @ point
            if not step:
                allowed = tolerance(point)[indices]
            error = float(np.abs(residual / allowed).max())
            if not _AMPLE < error < _PROGRESS * last:
                break
            last = error
        error = float(np.abs(residual / tolerance(point)[indices]).max())
        return (point, error) if math.isfinite(error) else (start.copy(), math.inf)

    def shifted_solution(self, right: Array, shift: float) -> Array | None:
        """The solution with −shift in place of the rows' zero block; `None` if that is singular."""
        if (solve := self._solver(shift, np.ones(len(self._indices)))) is None:
            return None
        solution = np.zeros(len(right))
        solution[self._indices] = solve(right[self._indices])
        return solution

    def _solver(self, shift: float, scales: Array) -> Solver | None:
        if shift not in self._solvers:
            matrix = scaled(self._block, scales, scales) + sparse.diags_array(shift * self._shifted)
            # Scale both diagonal blocks to size √shift. Otherwise pivoting eliminates the unknowns
            # first, which forms AAᵀ and squares the condition number.
            balance = (shift or SHIFTS[-2]) ** np.where(self._is_row, -0.25, 0.25)
            solve, both = _factor(scaled(matrix.tocsr(), balance, balance), shift), scales * balance
            self._solvers[shift] = solve and (lambda right: both * solve(both * right))
        return self._solvers[shift]


def _factor(matrix: Matrix, shift: float) -> Solver | None:
    """A function that solves with the shifted matrix, or `None` if that is singular."""
    if _is_full(matrix):
        factors, pivots, singular = linalg.lapack.dgetrf(matrix.toarray())
        return None if singular else lambda b: linalg.lapack.dgetrs(factors, pivots, b)[0]
    # On a structurally singular matrix SuperLU may abort, or return meaningless factors.
    if not shift and sparse.csgraph.structural_rank(matrix) < matrix.shape[0]:
        return None
    options = _IN_ORDER if shift >= SHIFTS[0] else {}
    try:
        solve: Solver = sparse_linalg.splu(matrix.tocsc(), **options).solve
    except RuntimeError:
        return None
    return solve


class Faces:
    """The matrix [[H, Aᵀ], [A, 0]], and the faces that were last used."""

    def __init__(self, hessian: Matrix, rows: Matrix) -> None:
        self.matrix = sparse.block_array([[hessian, rows.T], [rows, None]], format="csr")
        self._unknowns = rows.shape[1]
        self._recent: dict[bytes, Face] = {}

    def face(self, free: Mask, active: Mask) -> Face:
        """The face with these unknowns off their bounds, and these rows met with equality."""
        chosen = np.append(free, active)
        key = np.packbits(chosen).tobytes()
        face = self._recent.pop(key, None)
        face = face or Face(self.matrix, self._unknowns, self._order[chosen[self._order]])
        self._recent[key] = face
        if len(self._recent) > _KEPT:
            del self._recent[next(iter(self._recent))]
        return face

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        """An order of elimination for the whole matrix, which serves every face."""
        return _minimum_degree(self.matrix)


def is_positive_definite(matrix: Matrix) -> bool:
    """Whether the symmetric sparse matrix has only positive pivots."""
    if _is_full(matrix):
        return not linalg.lapack.dpotrf(matrix.toarray())[1]
    order = _minimum_degree(matrix)
    try:
        factors = sparse_linalg.splu(matrix[order][:, order].tocsc(), **_IN_ORDER)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def _is_full(matrix: Matrix) -> bool:
    return bool(matrix.shape[0] <= _FEW_ROWS or matrix.nnz >= DENSE_FILL * matrix.shape[0] ** 2)


def _minimum_degree(matrix: Matrix) -> NDArray[np.intp]:
    """An order of elimination that keeps the factors of a symmetric matrix sparse."""
    size = matrix.shape[0]
    crowded = np.diff(matrix.indptr) > _CROWDED * math.sqrt(size)
    rest = np.flatnonzero(~crowded)
    if len(rest) > _FEW_ROWS:
        pattern = (matrix[rest][:, rest] != 0) + 2.0 * size * sparse.eye_array(len(rest))
        # SciPy gives an order only with factors. These drop every entry, and so cost nothing.
        factors = sparse_linalg.spilu(
            pattern.tocsc(), drop_tol=1, **_IN_ORDER | {"permc_spec": "MMD_AT_PLUS_A"}
        )
        rest = rest[np.argsort(factors.perm_c)]
    return np.append(rest, np.flatnonzero(crowded))

"""Linear equations and inequalities, with bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvi import limits
from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.linalg.jit import lazy_module
from fvi.linalg.types import BoundLike, ScipySparse, VectorLike
from fvi.sets.base import ConvexSet, Tangent
from fvi.sets.box import Box
from fvi.sets.polyhedra.constraints import DENSE_FILL, Constraints, Matrix, count_entries, dense
from fvi.sets.polyhedra.minimum import minimise
from fvi.sets.polyhedra.projector import Projector
from fvi.spaces import Space
from fvi.spaces.base import require_diagonal
from fvi.spaces.following import follow
from fvi.validation import Array, describe, finite_array

sparse = lazy_module("scipy.sparse")

#: Rows with no more entries than this, zeros included, are stored dense however sparse they are.
_FEW_ENTRIES = 10**4

#: Bytes for each entry of dense rows, and of sparse ones, in the copies that the solvers keep.
_DENSE_BYTES, _SPARSE_BYTES = 24, 100

#: For the derivative, a constraint is active if its slack is below this share of ‖x‖ + ‖P(x)‖. A
#: projection meets its active rows only to rounding.
_ACTIVE = 1e-12


@dataclass(frozen=True, eq=False)
class Multipliers:
    """A polyhedron's multipliers: F(x) + A_eqᵀ equality + A_ubᵀ inequality = 0 off the bounds.

    Attributes:
        equality: One for each row of `A_eq`.
        inequality: One for each row of `A_ub`. None is negative.
    """

    equality: Array
    inequality: Array


class Polyhedron(ConvexSet):
    """{x : ⟨a, x⟩ ≤ b for each row of `A_ub`, = b for each of `A_eq`, lower ≤ x ≤ upper}.

    Rows act through the space's inner product, and may be redundant. Sparse rows stay sparse. A
    projection is a warm-started QP.

    Args:
        space: The space that it lies in.
        A_ub: A dense or sparse matrix, or a list of anything that makes a vector.
        b_ub: A number for each row.
        A_eq: Like `A_ub`.
        b_eq: Like `b_ub`.
        lower: As for `Box`.
        upper: As for `Box`.
    """

    accurate_range = 1e6

    def __init__(
        self,
        space: Space,
        A_ub: ArrayLike | ScipySparse | Sequence[VectorLike] | None = None,
        b_ub: ArrayLike | None = None,
        A_eq: ArrayLike | ScipySparse | Sequence[VectorLike] | None = None,
        b_eq: ArrayLike | None = None,
        lower: BoundLike = None,
        upper: BoundLike = None,
    ) -> None:
        super().__init__(space)
        require_diagonal(space, "a Polyhedron")
        self._box = Box(space, lower, upper)
        rows = {"ub": (A_ub, b_ub), "eq": (A_eq, b_eq)}
        self._take_rows(**rows)
        follow(self, space.comm, Polyhedron._take_rows, self._box, **rows)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_solver", None)  # Release 0.1.0's, beside which it kept the rows.

    def _take_rows(self, ub: tuple[Any, Any], eq: tuple[Any, Any]) -> None:
        self._inequalities, self._equations = self._read("ub", *ub), self._read("eq", *eq)
        vars(self).pop("_projector", None)

    def _read(self, kind: str, matrix: Any, sides: Any) -> tuple[Matrix, Array]:
        """This rank's columns of the rows, and the sides."""
        space, name = self.space, f"A_{kind}"
        if (matrix is None) != (sides is None):
            raise InputError(f"{name} and b_{kind} must be given together")
        if matrix is None:
            return np.empty((0, space.local_size)), np.empty(0)
        if not (isinstance(matrix, list | tuple) or len(getattr(matrix, "shape", ())) > 1):
            raise InputError(f"{name} must be a matrix or a list of rows, got {describe(matrix)}")
        count = len(matrix) if isinstance(matrix, list | tuple) else matrix.shape[0]
        is_sparse = bool(isinstance(matrix, ScipySparse))
        if is_sparse and count + matrix.nnz > limits.MAX_SPARSE_ENTRIES:
            raise InputError(
                f"{name} has {count:,} rows and {matrix.nnz:,} entries, and the limit is "
                f"{limits.MAX_SPARSE_ENTRIES:,} of both together. Use fewer rows."
            )
        sides = finite_array(f"b_{kind}", sides).flatten()
        if len(sides) != count:
            raise InputError(
                f"b_{kind} must have shape ({count},), a number for each row of {name}, got shape "
                f"{sides.shape}. Write a single row as {name}=[row]."
            )
        with space.comm.together():
            if is_sparse:
                needed = _SPARSE_BYTES * (count + matrix.nnz / space.comm.size)
            else:
                needed = _DENSE_BYTES * count * space.local_size
            limits.require_memory(f"the {count:,} rows of {name}", needed, "Use fewer rows.")
        if is_sparse:
            return self._own_columns(name, matrix), sides
        rows = np.empty((count, space.local_size))
        for i in range(count):
            row = matrix[i]
            if isinstance(row, np.ndarray) and row.size == space.size:
                row = np.asarray(row).reshape(space.shape)
            rows[i] = space.vector(row, name=f"row {i} of {name}").values
        return rows, sides

    def _own_columns(self, name: str, matrix: Any) -> Matrix:
        space = self.space
        if matrix.shape[1:] != (space.size,):
            raise InputError(
                f"{name} must have {space.size} columns, one for each unknown, got shape "
                f"{matrix.shape}"
            )
        with space.comm.together():
            rows = sparse.csr_array(matrix.tocsr(copy=True))
            rows.sum_duplicates()
            rows.data = finite_array(name, rows.data)
            rows.eliminate_zeros()
        columns = space.vector(np.arange(space.size).reshape(space.shape)).values
        return rows[:, columns.astype(np.intp)]

    @cached_property
    def _projector(self) -> Projector:
        """Made on first use, so that an empty set is the status of a solve."""
        blocks, sides = zip(self._equations, self._inequalities, strict=True)
        room = sum(map(len, sides)) * self.space.size
        filled = sum(map(count_entries, blocks))
        if room <= max(_FEW_ENTRIES, self.space.comm.sum(float(filled)) / DENSE_FILL):
            rows = np.vstack([dense(block) for block in blocks])
        else:
            rows = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
        projector = Projector(Constraints(self._box, rows, np.concatenate(sides), len(sides[0])))
        del self._equations, self._inequalities
        return projector

    def project_in_place(self, x: Vector) -> None:
        projector = self._projector
        if not len(projector.system.sides):
            self._box.project_in_place(x)
        elif math.isfinite(self.space.norm(x)):
            constraints = projector.constraints
            constraints.store(projector.project(constraints.roots * x.values).x, x.values)
        else:
            x.values[:] = math.nan

    def row_multipliers(self, x: Vector, value: Vector, step: float) -> Multipliers:
        """The multipliers of the projection of x − step·value, divided by the step.

        If x solves the VI and `value` is F(x), they are the VI's multipliers, for any step.
        """
        projector, constraints = self._projector, self._projector.constraints
        found = np.zeros(0)
        if len(projector.system.sides):
            z = constraints.roots * (x.values - step * value.values)
            found = self.space.comm.broadcast(projector.project(z).multipliers) / step
        given = constraints.given
        equality, inequality = np.split(constraints.for_given_rows(found), [given.equations])
        return Multipliers(equality, np.maximum(inequality, 0))

    def projection_derivative(self, point: Vector, projection: Vector) -> Tangent:
        system, roots = self._projector.system, self._projector.constraints.roots
        z = roots * projection.values
        slack = _ACTIVE * (self.space.norm(point) + self.space.norm(projection))
        free = (z - system.lower > slack) & (system.upper - z > slack)
        project = self._projector.along_face(free, ~system.signed | (system.excess(z) > -slack))

        def along_face(v: Vector) -> None:
            v.values[:] = project(roots * v.values) / roots

        return along_face


def minimise_over(C: Polyhedron, matrix: Matrix, constant: Array) -> Array | None:
    """The minimiser of ½⟨Ax, x⟩ + ⟨b, x⟩ over a polyhedron on one rank, if one is found."""
    return minimise(C._projector, matrix, constant)

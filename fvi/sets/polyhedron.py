"""Linear equations and inequalities, with bounds."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fvi import limits
from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.sets.base import ConvexSet, Tangent
from fvi.sets.box import Box
from fvi.sets.constraints import Constraints, orthonormal_rows
from fvi.sets.quadratic import DualProjection, PrimalProjection
from fvi.spaces import Space
from fvi.validation import Array, describe, finite_array

_PRIMAL_UNKNOWNS = 300


class Polyhedron(ConvexSet):
    """{x : ⟨a, x⟩ ≤ b for each row of `A_ub`, = b for each of `A_eq`, lower ≤ x ≤ upper}.

    Rows act through the space's inner product, and may be redundant. A projection is a
    warm-started QP, in the unknowns if those are few and else in the rows' multipliers.

    Args:
        space: The space that it lies in.
        A_ub: A dense or sparse matrix, or a list of anything that makes a vector.
        b_ub: A number for each row.
        A_eq: Like `A_ub`.
        b_eq: Like `b_ub`.
        lower: As for `Box`.
        upper: As for `Box`.
    """

    _reach = 1e6

    def __init__(
        self,
        space: Space,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        super().__init__(space)
        self._box = Box(space, lower, upper)
        self._inequalities = self._read("ub", A_ub, b_ub)
        self._equations = self._read("eq", A_eq, b_eq)

    def _read(self, kind: str, matrix: Any, sides: Any) -> tuple[Array, Array]:
        space, name = self.space, f"A_{kind}"
        if (matrix is None) != (sides is None):
            raise InputError(f"{name} and b_{kind} must be given together")
        if matrix is None:
            return np.empty((0, space.local_size)), np.empty(0)
        if not (isinstance(matrix, list | tuple) or len(getattr(matrix, "shape", ())) > 1):
            raise InputError(f"{name} must be a matrix or a list of rows, got {describe(matrix)}")
        count = len(matrix) if isinstance(matrix, list | tuple) else matrix.shape[0]
        sides = finite_array(f"b_{kind}", sides).ravel()
        if len(sides) != count:
            raise InputError(
                f"b_{kind} must have shape ({count},), a number for each row of {name}, got shape "
                f"{sides.shape}. Write a single row as {name}=[row]."
            )
        with space.comm.together():
            needed = 24.0 * count * space.local_size
            limits.require_memory(f"the {count:,} rows of {name}", needed, "Use fewer rows.")
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix
        rows = np.empty((count, space.local_size))
        for i in range(count):
            row = matrix[[i]].toarray()[0] if hasattr(matrix, "toarray") else matrix[i]
            if isinstance(row, np.ndarray) and row.size == space.size:
                row = np.asarray(row).reshape(space.shape)
            rows[i] = space.vector(row, name=f"row {i} of {name}").values
        return rows, sides

    @cached_property
    def _solver(self) -> PrimalProjection | DualProjection:
        """Made on first use, so that an empty set is the status of a solve."""
        constraints = Constraints.normalised(self._box, self._inequalities, self._equations)
        few = self.space.size <= max(_PRIMAL_UNKNOWNS, 2 * len(constraints.sides))
        return PrimalProjection(constraints) if few else DualProjection(constraints)

    def project_in_place(self, x: Vector) -> None:
        solver = self._solver
        if not len(solver.constraints.sides):
            self._box.project_in_place(x)
        elif math.isfinite(self.space.norm(x)):
            solver.project(x.values)
        else:
            x.values[:] = math.nan

    def _tangent(self, point: Vector, projection: Vector) -> Tangent:
        constraints, comm = self._solver.constraints, self.space.comm
        x, roots = projection.values, constraints.roots
        slack = 1e-12 * (self.space.norm(point) + self.space.norm(projection))
        free = (roots * (x - self._box.lower) > slack) & (roots * (self._box.upper - x) > slack)
        active = constraints.excess(roots * x) > -slack
        active[: constraints.equations] = True
        normals, _ = orthonormal_rows(constraints.rows[active] * free, comm)

        def along_face(v: Vector) -> None:
            scaled = roots * free * v.values
            v.values[:] = (scaled - comm.sum(normals @ scaled) @ normals) / roots

        return along_face

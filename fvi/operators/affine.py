"""x ↦ Ax + b."""

from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.linalg.jit import kernels
from fvi.linalg.types import MatrixLike, PetscMat, PetscObject, ScipySparse, VectorLike
from fvi.linalg.vector import is_operator
from fvi.operators.base import LinearOperator, Operator, follow_symmetry, require_same_space
from fvi.operators.matrices import Diagonal, InverseGram, MatrixOperator
from fvi.spaces import Space
from fvi.spaces.base import metric_of
from fvi.spaces.following import follow
from fvi.validation import Array, describe, flag, number, real_array


class Affine(Operator):
    """x ↦ Ax + b, on values.

    Args:
        space: The space that it acts on.
        A: A dense or SciPy sparse matrix, whole on each rank; a PETSc `Mat`; a linear operator;
            or a diagonal, as anything that makes a vector.
        b: Anything that makes a vector.
        assembled: Whether A and b are a weak form, to which the inverse of the space's Gram matrix
            must be applied: the mass in L², and the stiffness in H¹.
    """

    is_affine = True

    def __init__(
        self,
        space: Space,
        A: MatrixLike | LinearOperator | VectorLike,
        b: VectorLike | None = 0,
        *,
        assembled: bool = False,
    ) -> None:
        super().__init__(space)
        self._assembled = flag("assembled", assembled)
        if isinstance(A, LinearOperator):
            require_same_space(self, A)
            self._linear: Any = self._diagonal_operator(1) @ A if assembled else A
        elif is_operator(A):
            raise InputError(
                f"A must be a matrix, a diagonal or a fvi.operators.LinearOperator, got "
                f"{describe(A)}. To add b to an operator F, write F + b; wrap one of SciPy's as "
                "Function(space, A.matvec)."
            )
        elif self._is_matrix(A):
            self._linear = MatrixOperator(space, A, assembled=assembled)
        else:
            self._take_diagonal(A)
            follow(self, space.comm, Affine._take_diagonal, A=A)
        self._take_constant(b)
        follow(self, space.comm, Affine._take_constant, b=b)
        self.is_gradient = self._linear.is_gradient
        follow_symmetry(self, self._linear)

    def _take_diagonal(self, A: Any) -> None:
        self._linear = self._diagonal_operator(A)

    def _take_constant(self, b: VectorLike | None) -> None:
        self._constant = self._entries("b", 0 if b is None else b)
        if self._assembled:
            self._constant = np.full(self.space.local_size, self._constant)
            metric_of(self.space).represent(self._constant)

    def _is_matrix(self, A: object) -> bool:
        if isinstance(A, PetscMat | ScipySparse):
            return True
        if isinstance(A, Vector | PetscObject) or callable(A):
            return False
        shape = real_array("A", A).shape
        return len(shape) > 1 and shape != self.space.shape

    def _entries(self, name: str, value: Any) -> float | Array:
        if isinstance(value, int | float):
            return number(name, value)
        return self.space.vector(value, name=name).values

    def _diagonal_operator(self, value: Any) -> Operator:
        space, entries = self.space, self._entries("A", value)
        if not self._assembled:
            return Diagonal(space, entries)
        if metric_of(space).is_diagonal:
            return Diagonal(space, entries / space.weights)
        return InverseGram(space) @ Diagonal(space, entries)

    def apply(self, x: Vector, out: Vector) -> None:
        if isinstance(self._linear, Diagonal):
            kernels.multiply_add(out.values, self._linear.factor, x.values, self._constant)
        else:
            self._linear.apply(x, out)
            out.values += self._constant

    def derivative(self, x: Vector) -> LinearOperator:
        linear: LinearOperator = self._linear
        return linear

    def as_linear_combination(self) -> list[tuple[float, Operator]]:
        linear: LinearOperator = self._linear
        return linear.as_linear_combination()

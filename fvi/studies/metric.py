"""A discrete problem as a solver that knows nothing of the mesh would see it."""

import numpy as np

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.operators import LinearOperator, Operator
from fvi.problem import VI
from fvi.sets import Box
from fvi.spaces import Space
from fvi.validation import Array


def in_coefficients(problem: VI) -> VI:
    """The same inequality in the dot product of coefficients, where F becomes weights · F."""
    if not isinstance(problem.C, Box):
        raise InputError(
            f"the Euclidean metric needs a box, whose projection is the same in both metrics, got "
            f"a {type(problem.C).__name__}. Try hammerstein with box=true."
        )
    if problem.select is not None:
        raise InputError("the Euclidean metric cannot be used with select; leave select unset")
    space = _Coefficients(problem.space)

    def bound(entries: float | Array) -> float | Vector:
        return entries if isinstance(entries, float) else Vector(space, entries)

    return VI(
        _Weighted(space, problem.F),
        Box(space, bound(problem.C.lower), bound(problem.C.upper)),
        name=problem.name,
    )


class _Coefficients(Space):
    """The entries of another space, on the same ranks, each with weight 1."""

    def __init__(self, space: Space) -> None:
        super().__init__(space.comm, space.size, space.local_size)
        self.weights = 1.0

    @property
    def coordinates(self) -> Array:
        return np.arange(self.offset, self.offset + self.local_size, dtype=np.float64)

    def __repr__(self) -> str:
        return f"the {self.size} coefficients"


class _Weighted(Operator):
    def __init__(self, space: Space, F: Operator) -> None:
        super().__init__(space)
        self._F, self.is_gradient = F, F.is_gradient

    def apply(self, x: Vector, out: Vector) -> None:
        original = self._F.space
        self._F.apply(Vector(original, x.values), Vector(original, out.values))
        out.values *= original.weights

    def derivative(self, x: Vector) -> LinearOperator | None:
        linear = self._F.derivative(Vector(self._F.space, x.values))
        return None if linear is None else _LinearWeighted(self.space, linear)


class _LinearWeighted(LinearOperator, _Weighted):
    _F: LinearOperator

    @property
    def adjoint(self) -> LinearOperator:
        return _LinearWeighted(self.space, self._F.adjoint)

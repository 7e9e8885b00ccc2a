"""Operators, and the sums, multiples and compositions that they form."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.linalg.types import VectorLike
from fvi.linalg.vector import VectorMap
from fvi.spaces.base import Space, require_space
from fvi.spaces.following import Follower, follow, refresh
from fvi.validation import describe, number

#: An operator is self-adjoint if ⟨Ax, y⟩ and ⟨x, Ay⟩ agree to this share of their typical size.
_SYMMETRY_TOLERANCE = 1e-11


class Operator(VectorMap, Follower, ABC):
    """A map of a space into itself. A subclass defines `apply`.

    `F + G`, `F - G`, `2 * F` and `F @ G` (F after G) are operators too. Adding anything that
    makes a vector adds a constant.

    Attributes:
        space: The space that it acts on.
        is_gradient: Whether it is known to be a gradient, so that its derivative is self-adjoint.
        is_affine: Whether its derivative is known to be the same everywhere. With `None` it is
            taken to be if `derivative` returns the same object each time.
    """

    is_gradient: bool = False
    is_affine: bool | None = None
    __array_ufunc__ = None  # NumPy leaves `array + F` to this class.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "derivative" in vars(cls) and "is_affine" not in vars(cls):
            cls.is_affine = None  # What its base declared was about another derivative.

    def __init__(self, space: Space) -> None:
        self.space = require_space(space)

    @abstractmethod
    def apply(self, x: Vector, out: Vector) -> None:
        """Write the value at x into `out`, which is another vector. Collective."""

    def derivative(self, x: Vector) -> "LinearOperator | None":
        """The derivative at x, or `None` if it is not known. Collective."""
        return None

    def as_linear_combination(self) -> "list[tuple[float, Operator]]":
        """The pairs (a, G) for which it is Σ aG plus a constant."""
        return [(1.0, self)]

    def __call__(self, x: VectorLike) -> Vector:
        """The value at x, as a new vector. Collective."""
        refresh(self)
        out = self.space.zeros()
        self.apply(self.space.as_vector(x, "x"), out)
        self.space.comm.check()
        return out

    def __add__(self, other: "Operator | VectorLike") -> "Operator":
        return _combine(1.0, self, 1.0, other)

    def __sub__(self, other: "Operator | VectorLike") -> "Operator":
        return _combine(1.0, self, -1.0, other)

    def __rsub__(self, other: "Operator | VectorLike") -> "Operator":
        return _combine(-1.0, self, 1.0, other)

    def __mul__(self, factor: float) -> "Operator":
        return _sum((number("the factor of an operator", factor), self))

    def __truediv__(self, divisor: float) -> "Operator":
        return self * (1 / number("the divisor of an operator", divisor))

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            raise InputError(
                f"F @ G composes two operators, got {describe(inner)}. To apply F, write F(x)."
            )
        require_same_space(self, inner)
        linear = isinstance(self, LinearOperator) and isinstance(inner, LinearOperator)
        return (_LinearComposition if linear else _Composition)(self, inner)

    __radd__ = __add__
    __rmul__ = __mul__

    @cached_property
    def _scratch(self) -> Vector:
        return self.space.zeros()


class LinearOperator(Operator):
    """A linear operator, which is its own derivative. A subclass may define `adjoint`."""

    is_affine: bool | None = True

    @property
    def adjoint(self) -> "LinearOperator":
        """The operator A* with ⟨Ax, y⟩ = ⟨x, A*y⟩ in the space's inner product."""
        if self.is_gradient:
            return self
        raise InputError(f"{type(self).__name__} defines no adjoint; give it a property `adjoint`")

    def derivative(self, x: Vector) -> "LinearOperator":
        return self

    def _is_self_adjoint(self) -> bool:
        """Judged on two random vectors."""
        space = self.space
        x, y = space.random(1), space.random(2)
        Ax, Ay = self(x), self(y)
        size = space.norm(Ax) * space.norm(y) / math.sqrt(space.size)
        return abs(space.inner(Ax, y) - space.inner(x, Ay)) <= _SYMMETRY_TOLERANCE * size


def require_same_space(first: Operator, second: Operator) -> None:
    """Refuse to combine operators on different spaces."""
    if first.space != second.space:
        raise InputError(
            f"operators that are combined must share a space, got {first.space!r} and "
            f"{second.space!r}"
        )


def follow_symmetry(whole: Operator, *parts: Operator) -> None:
    """Note that `whole` is a gradient only while its parts are, which their data may change."""
    if whole.is_gradient:
        follow(whole, whole.space.comm, _take_symmetry, parts=parts)


def _take_symmetry(whole: Operator, parts: tuple[Operator, ...]) -> None:
    whole.is_gradient = all(part.is_gradient for part in parts)


def _combine(a: float, first: Operator, b: float, second: Operator | VectorLike) -> Operator:
    if not isinstance(second, Operator):
        shifted = _Sum((a, first))
        shifted._take_constant(b, second)
        follow(shifted, first.space.comm, _Sum._take_constant, factor=b, value=second)
        return shifted
    require_same_space(first, second)
    return _sum((a, first), (b, second))


def _sum(*terms: tuple[float, Operator]) -> Operator:
    linear = all(isinstance(operator, LinearOperator) for _, operator in terms)
    return _LinearSum(*terms) if linear else _Sum(*terms)


def _all_affine(*operators: Operator) -> bool | None:
    declared = [operator.is_affine for operator in operators]
    return False if False in declared else True if set(declared) == {True} else None


class _Sum(Operator):
    """aF, aF + bG or aF + constant."""

    def __init__(self, *terms: tuple[float, Any]) -> None:
        super().__init__(terms[0][1].space)
        self._terms = terms
        self._constant: Vector | None = None
        self.is_gradient = all(operator.is_gradient for _, operator in terms)
        self.is_affine = _all_affine(*(operator for _, operator in terms))
        follow_symmetry(self, *(operator for _, operator in terms))

    def _take_constant(self, factor: float, value: VectorLike) -> None:
        constant = self.space.vector(value, name="the constant added to an operator")
        self._constant = constant.assign((factor, constant))

    def as_linear_combination(self) -> list[tuple[float, Operator]]:
        return [
            (a * b, part)
            for a, operator in self._terms
            for b, part in operator.as_linear_combination()
        ]

    def apply(self, x: Vector, out: Vector) -> None:
        a, first = self._terms[0]
        first.apply(x, out)
        if len(self._terms) == 2:
            b, second = self._terms[1]
            second.apply(x, self._scratch)
            out.assign((a, out), (b, self._scratch))
        elif self._constant is not None:
            out.assign((a, out), (1.0, self._constant))
        else:
            out.assign((a, out))

    def derivative(self, x: Vector) -> LinearOperator | None:
        terms = [(factor, operator.derivative(x)) for factor, operator in self._terms]
        if any(derivative is None for _, derivative in terms):
            return None
        unchanged: LinearOperator = terms[0][1]
        return unchanged if len(terms) == 1 and terms[0][0] == 1 else _LinearSum(*terms)


class _LinearSum(LinearOperator, _Sum):
    @property
    def adjoint(self) -> LinearOperator:
        return _LinearSum(*((factor, operator.adjoint) for factor, operator in self._terms))


class _Composition(Operator):
    def __init__(self, outer: Any, inner: Any) -> None:
        super().__init__(outer.space)
        self._outer, self._inner = outer, inner
        self.is_affine = _all_affine(outer, inner)

    def apply(self, x: Vector, out: Vector) -> None:
        self._inner.apply(x, self._scratch)
        self._outer.apply(self._scratch, out)

    def derivative(self, x: Vector) -> LinearOperator | None:
        inner = self._inner.derivative(x)
        outer = None if inner is None else self._outer.derivative(self._inner(x))
        return None if outer is None else _LinearComposition(outer, inner)


class _LinearComposition(LinearOperator, _Composition):
    @property
    def adjoint(self) -> LinearOperator:
        return _LinearComposition(self._inner.adjoint, self._outer.adjoint)

"""Problems in L²(0, 1). Each costs O(cells), on any mesh and any number of ranks."""

import math
from typing import Any

import numpy as np

from fvi.catalog.common import (
    LI,
    SHEHU_IYIOLA,
    THONG_ANH_DUNG_LINH,
    RankOneUpdate,
    Select,
    as_solution,
    translated,
)
from fvi.catalog.registry import register
from fvi.linalg import Vector
from fvi.linalg.types import VectorLike
from fvi.operators import LinearOperator, Operator, Pointwise, Volterra
from fvi.problem import VI, Selection
from fvi.sets import Ball, Box, Hyperplane
from fvi.spaces import L2
from fvi.validation import Array, flag


@register("scaled-volterra")
def scaled_volterra(
    *, cells: int = 1024, grading: float = 1, shift: VectorLike = 0, select: Select = None
) -> VI:
    """Vx/(1 + ‖x‖²) on a ball, with V the Volterra operator: pseudomonotone. The answer is 0.

    Args:
        cells: The number of cells.
        grading: As for `L2`.
        shift: Moves the operator, the set, the start and the answer by this number or function.
        select: As for `VI`.
    """
    space = L2(0, 1, cells, grading=grading)
    s = space.vector(shift, name="shift")
    return VI(
        translated(_ScaledVolterra(space), s),
        Ball(space, 2, center=s),
        select,
        start=s + _chirp,
        solution=as_solution(shift, s),
        name="scaled-volterra",
        source=f"{LI}, Example 4.1",
    )


@register("hammerstein")
def hammerstein(
    *,
    cells: int = 1024,
    grading: float = 1,
    shift: VectorLike = 0,
    box: bool = False,
    select: Select = None,
) -> VI:
    """A strongly monotone integral equation on the unit ball. The answer is 0, up to O(h²).

    Args:
        cells: The number of cells.
        grading: As for `L2`.
        shift: Moves the operator, the set, the start and the answer by this number or function.
        box: Whether the set is |x(t)| ≤ 1 instead, which the study of metrics needs.
        select: As for `VI`.
    """
    space = L2(0, 1, cells, grading=grading)
    s = space.vector(shift, name="shift")
    return VI(
        translated(_Hammerstein(space), s),
        Box(space, s - 1, s + 1) if flag("box", box) else Ball(space, 1, center=s),
        select,
        start=s + _chirp,
        solution=as_solution(shift, s),
        name="hammerstein",
        source=f"{LI}, Example 4.2",
    )


@register("volterra-hyperplane")
def volterra_hyperplane(*, cells: int = 1024, grading: float = 1, select: Select = None) -> VI:
    """The Volterra operator on ∫ t x(t) dt = 2: ill-posed. The answer is the constant 4.

    Args:
        cells: The number of cells.
        grading: As for `L2`.
        select: As for `VI`.
    """
    space = L2(0, 1, cells, grading=grading)
    C = Hyperplane(space, normal=lambda t: t, offset=2)
    return VI(
        Volterra(space),
        C,
        select,
        start=C.project(0),
        solution=4,
        name="volterra-hyperplane",
        source=f"{SHEHU_IYIOLA}, Example 5.3",
    )


@register("positive-part")
def positive_part(
    *, cells: int = 1000, grading: float = 1, shift: VectorLike = 0, select: Select = None
) -> VI:
    """max(x, 0) on the unit ball: every x ≤ 0 there solves it, and 0 has the least norm.

    With no selection, `solution` is the one of least norm, and `error` is the distance to the
    whole set of solutions.

    Args:
        cells: The number of cells.
        grading: As for `L2`.
        shift: Moves the operator, the set and the start by this number or function. The point of
            a selection stays where it is.
        select: As for `VI`.
    """
    space = L2(0, 1, cells, grading=grading)
    return _PositivePart(space.vector(shift, name="shift"), select)


class _PositivePart(VI):
    def __init__(self, shift: Vector, select: Select) -> None:
        F = Pointwise(shift.space, _ramp, _is_positive)
        super().__init__(
            translated(F, shift),
            Ball(shift.space, 1, center=shift),
            select,
            start=shift + (lambda t: (t**2 - np.exp(-t)) / 525),
            name="positive-part",
            source=f"{THONG_ANH_DUNG_LINH}, Example 1",
        )
        self._below = Box(self.space, upper=shift)
        if self.selection < Selection.BILEVEL:
            self.solution = self._nearest(0 if self.select is None else -self.select(0))

    def error(self, x: VectorLike) -> float | None:
        return super().error(x) if self.select else self.space.distance(x, self._nearest(x))

    def _nearest(self, x: VectorLike) -> Vector:
        """The nearest solution. For a cone and a ball about its tip, the projections compose."""
        return self.C.project(self._below.project(x))


class _ScaledVolterra(Operator):
    """Vx/(1 + ‖x‖²)."""

    is_affine = False

    def __init__(self, space: L2) -> None:
        super().__init__(space)
        self._integrate = Volterra(space)

    def apply(self, x: Vector, out: Vector) -> None:
        self._integrate.apply(x, out)
        out.assign((1 / (1 + self.space.inner(x, x)), out))

    def derivative(self, x: Vector) -> LinearOperator | None:
        g = 1 / (1 + self.space.inner(x, x))
        change_of_g = RankOneUpdate(self.space, 0.0, self._integrate(x), -2 * g**2 * x)
        return (g * self._integrate + change_of_g).derivative(x)


class _Hammerstein(Operator):
    """x − ∫ a(t) b(s) cos x(s) ds + a(t), with b(s) = s eˢ and a = 2b/(e√(e² − 1))."""

    is_affine = False

    def __init__(self, space: L2) -> None:
        super().__init__(space)
        self._b = space.vector(lambda s: s * np.exp(s))
        self._a = 2 / (math.e * math.sqrt(math.e**2 - 1)) * self._b

    def apply(self, x: Vector, out: Vector) -> None:
        np.cos(x.values, out=out.values)
        out.assign((1.0, x), (1 - self.space.inner(self._b, out), self._a))

    def derivative(self, x: Vector) -> LinearOperator:
        sine = Vector(self.space, np.sin(x.values))
        return RankOneUpdate(self.space, 1.0, self._a, self._b * sine)


def _ramp(x: Array) -> Any:
    return np.maximum(x, 0)


def _is_positive(x: Array) -> Any:
    return x > 0


def _chirp(t: Array) -> Any:
    return np.sin(2 * np.pi * t**2)

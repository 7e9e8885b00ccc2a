"""Problems of one formula that each break a usual assumption."""

import math
from typing import Any

import numpy as np

from fvi.catalog.common import (
    LI,
    SHEHU_IYIOLA,
    THONG_ANH_DUNG_LINH,
    THONG_VUONG_ANH_MUU,
    RankOneUpdate,
    Select,
    as_solution,
    translated,
)
from fvi.catalog.registry import register
from fvi.linalg import Vector
from fvi.linalg.types import VectorLike
from fvi.operators import Function, LinearOperator, Operator, Pointwise
from fvi.problem import VI
from fvi.sets import Ball, Box
from fvi.spaces import L2, Euclidean
from fvi.validation import Array


@register("disk")
def disk(*, select: Select = None) -> VI:
    """A cubic field on a disk: pseudomonotone, but not monotone.

    Args:
        select: As for `VI`.
    """

    # On the circle, F is normal to it where 2x₁ + 3x₂ = 7.
    first, space = (20 - math.sqrt(270)) / 13, Euclidean(2)
    return VI(
        Function(space, _disk_field, _disk_jacobian),
        Ball(space, math.sqrt(3), center=2),
        select,
        start=[1, 1],
        solution=[first, (7 - 2 * first) / 3],
        name="disk",
        source=f"{LI}, Example 4.3",
    )


def _disk_field(x: Array) -> Any:
    return (x[0] ** 2 + (x[1] - 1) ** 2) * np.array([1 + x[1], -x[0]])


def _disk_jacobian(x: Array) -> Any:
    turn = (x[0] ** 2 + (x[1] - 1) ** 2) * np.array([[0, 1], [-1, 0]])
    return turn + np.outer([1 + x[1], -x[0]], [2 * x[0], 2 * (x[1] - 1)])


@register("exponential")
def exponential(*, shift: VectorLike = 0, select: Select = None) -> VI:
    """eˣ over x ≥ 0: monotone, but not Lipschitz. The answer is 0.

    Args:
        shift: Moves the operator, the set, the start and the answer by this number.
        select: As for `VI`.
    """
    space = Euclidean(1)
    s = space.vector(shift, name="shift")
    return VI(
        translated(Pointwise(space, np.exp, np.exp), s),
        Box(space, s),
        select,
        start=s + 2,
        solution=s,
        name="exponential",
        source=f"{SHEHU_IYIOLA}, Example 1.1",
    )


@register("norm-times-x")
def norm_times_x(
    *,
    cells: int = 1024,
    grading: float = 1,
    radius: float = 2,
    shift: VectorLike = 0,
    select: Select = None,
) -> VI:
    """‖x‖x on a ball in L²(0, 1): monotone, but not weakly continuous. The answer is 0.

    F is the gradient of ‖x‖³/3, with the Lipschitz constant 2·radius on the ball. Its derivative
    vanishes at the answer, so a residual r leaves an error of √r. The papers state it in any
    Hilbert space, and give no start. Ours is e₁ + e₂ in the cosine basis.

    Args:
        cells: The number of cells.
        grading: As for `L2`.
        radius: The ball's. One paper takes at least 2, and the other √2.
        shift: Moves the operator, the set, the start and the answer by this number or function.
        select: As for `VI`.
    """
    space = L2(0, 1, cells, grading=grading)
    s = space.vector(shift, name="shift")
    return VI(
        translated(_NormTimesX(space), s),
        Ball(space, radius, center=s),
        select,
        start=s + (lambda t: 1 + math.sqrt(2) * np.cos(np.pi * t)),
        solution=as_solution(shift, s),
        name="norm-times-x",
        source=f"{THONG_VUONG_ANH_MUU}, Remark 4; {THONG_ANH_DUNG_LINH}, Lemma 2.3",
    )


class _NormTimesX(Operator):
    """‖x‖x."""

    is_gradient, is_affine = True, False

    def apply(self, x: Vector, out: Vector) -> None:
        out.assign((self.space.norm(x), x))

    def derivative(self, x: Vector) -> LinearOperator:
        norm = self.space.norm(x)
        return RankOneUpdate(self.space, norm, x.copy(), x / (norm or 1))

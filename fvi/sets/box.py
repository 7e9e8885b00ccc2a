"""Bounds on each entry."""

import math
from typing import Any, TypeGuard

import numpy as np

from fvi.errors import InputError
from fvi.linalg import Term, Vector
from fvi.linalg.jit import kernels
from fvi.linalg.metric import BoxSolver
from fvi.linalg.types import BoundLike
from fvi.sets.base import ConvexSet, Tangent
from fvi.spaces import Space
from fvi.spaces.base import metric_of
from fvi.spaces.following import follow, is_live

#: A solved projection is x plus a correction, so it loses the digits by which x is larger than it.
_SOLVED_RANGE = 1e6


class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}.

    In L² the projection clips each entry. In H¹ it is an obstacle problem, which is solved from the
    last one's contact set, and both bounds are the boundary values at the fixed vertices.
    There the bounds cannot be changed afterwards.

    Args:
        space: The space that it lies in.
        lower: Anything that makes a vector; `None` or −∞, also as an entry, is unbounded.
        upper: Likewise.

    Attributes:
        lower: One number, or this rank's entries as a flat array.
        upper: Likewise.
    """

    #: What projects in place of clipping, where the metric couples the entries.
    _coupled_solver: BoxSolver | None = None

    def __init__(self, space: Space, lower: BoundLike = None, upper: BoundLike = None) -> None:
        super().__init__(space)
        bounds = {"lower": lower, "upper": upper}
        self._take_bounds(**bounds)
        if clips(self):  # Then a bound may be assigned, which the other's change must not undo.
            bounds = {name: bound for name, bound in bounds.items() if is_live(bound)}
        follow(self, space.comm, Box._take_bounds, space, **bounds)

    def _take_bounds(self, **bounds: BoundLike) -> None:
        space = self.space
        if "lower" in bounds:
            self.lower = space.as_field(_or_infinite(bounds["lower"], -math.inf), "lower")
        if "upper" in bounds:
            self.upper = space.as_field(_or_infinite(bounds["upper"], math.inf), "upper")
        with space.comm.together():
            self._check_bounds()
        if not metric_of(space).is_diagonal:
            self._coupled_solver = solver = metric_of(space).box_solver(self.lower, self.upper)
            self.lower, self.upper, self.accurate_range = solver.lower, solver.upper, _SOLVED_RANGE

    def _check_bounds(self) -> None:
        lower, upper = np.broadcast_arrays(np.atleast_1d(self.lower), self.upper)
        if not (lower < math.inf).all():
            raise InputError("lower must hold numbers or −∞, got NaN or +∞")
        if not (upper > -math.inf).all():
            raise InputError("upper must hold numbers or +∞, got NaN or −∞")
        if (crossed := lower > upper).any():
            first = crossed.argmax()
            raise InputError(
                f"lower must not exceed upper, got lower = {lower[first]:g} and upper = "
                f"{upper[first]:g}, which leaves the set empty"
            )

    def project_in_place(self, x: Vector) -> None:
        self.project_into(x, (1.0, x))

    def project_into(self, out: Vector, *terms: Term) -> None:
        bounded = out.values, self.lower, self.upper
        if self._coupled_solver is not None:
            self._coupled_solver.descend(out.assign(*terms).values, 0.0, out.values)
        elif len(terms) == 2:
            (a, x), (b, y) = terms
            kernels.clip2(*bounded, float(a), x.values, float(b), y.values)
        elif len(terms) == 3:
            (a, x), (b, y), (c, z) = terms
            kernels.clip3(*bounded, float(a), x.values, float(b), y.values, float(c), z.values)
        else:
            a, x = terms[0] if len(terms) == 1 else (1.0, out.assign(*terms))
            kernels.clip1(*bounded, float(a), x.values)

    def gap(self, x: Vector, direction: Vector) -> float | None:
        space, metric, slopes = self.space, metric_of(self.space), direction.values
        weights = metric.volumes if metric.is_diagonal else 1.0
        slopes = slopes if metric.is_diagonal else metric.times(slopes, np.empty_like(slopes))
        local = kernels.box_gap(weights, self.lower, self.upper, x.values, slopes)
        total = space.comm.sum(float(local))
        return total if math.isfinite(total) else None

    def residual_norm(self, x: Vector, direction: Vector, step: float) -> float:
        if self._coupled_solver is not None:
            return super().residual_norm(x, direction, step)
        box = self.space.weights, self.lower, self.upper
        local = kernels.squared_box_residual(*box, x.values, direction.values, float(step))
        return math.sqrt(self.space.comm.sum(float(local)))

    def projection_derivative(self, point: Vector, projection: Vector) -> Tangent:
        if (solver := self._coupled_solver) is not None:
            off_bounds = (self.lower < projection.values) & (projection.values < self.upper)
            return lambda v: solver.restrict(off_bounds, v.values)
        free = (self.lower < point.values) & (point.values < self.upper)
        return lambda v: np.multiply(v.values, free, out=v.values)


def clips(C: ConvexSet) -> TypeGuard[Box]:
    """Whether it is a box whose projection acts on each entry alone."""
    return isinstance(C, Box) and C._coupled_solver is None


def solver_of(box: Box) -> BoxSolver:
    """What projects onto a box that does not clip."""
    assert box._coupled_solver is not None
    return box._coupled_solver


def _or_infinite(bound: BoundLike, infinity: float) -> Any:
    if isinstance(bound, list | tuple):
        entries = [infinity if entry is None else entry for entry in bound]
        return entries if isinstance(bound, list) else tuple(entries)
    return infinity if bound is None else bound

"""Sets with one constraint that couples the entries."""

import math

import numpy as np

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.linalg.jit import kernels
from fvi.linalg.types import VectorLike
from fvi.sets.base import ConvexSet, Tangent
from fvi.spaces import Space
from fvi.spaces.base import metric_of, require_diagonal
from fvi.spaces.following import follow
from fvi.validation import Array, number

#: A normal of which only this share acts on the functions of the set is rounding error.
_LOST = 1e-12


class Ball(ConvexSet):
    """{x : ‖x − center‖ ≤ radius}."""

    def __init__(self, space: Space, radius: float = 1, center: VectorLike | None = 0) -> None:
        super().__init__(space)
        self.radius = number("radius", radius, at_least=0)
        center, radius = 0 if center is None else center, self.radius
        self._take_center(center, radius)
        follow(self, space.comm, Ball._take_center, space, center=center, radius=radius)

    def _take_center(self, center: VectorLike, radius: float) -> None:
        self.center = self.space.vector(center, name="center")
        if metric_of(self.space).has_conditions:
            self.radius = radius
            self._keep_to_conditions()

    def _keep_to_conditions(self) -> None:
        """The functions that meet them form a smaller ball, around the nearest to the center."""
        given, self.center = self.center, self.center.copy()
        metric_of(self.space).impose(self.center.values)
        if (distance := self.space.distance(given, self.center)) > self.radius:
            raise InputError(
                f"no function in the ball has the space's boundary values: the nearest is "
                f"{distance:g} from its center. Move the center, or give a larger radius."
            )
        self.radius = math.sqrt((self.radius - distance) * (self.radius + distance))

    def project_in_place(self, x: Vector) -> None:
        metric_of(self.space).impose(x.values)
        distance = self.space.distance(x, self.center)
        if distance > self.radius:
            share = self.radius / distance
            x.assign((share, x), (1 - share, self.center))

    def gap(self, x: Vector, direction: Vector) -> float:
        along = self.space.inner(direction, x) - self.space.inner(direction, self.center)
        return along + self.radius * self.space.norm(direction)

    def projection_derivative(self, point: Vector, projection: Vector) -> Tangent:
        space, center, point = self.space, self.center, _imposed(self.space, point)
        distance = space.distance(point, center)

        def along_sphere(v: Vector) -> None:
            metric_of(self.space).impose(v.values, homogeneous=True)
            if distance > self.radius:
                share = self.radius / distance
                outward = share * (space.inner(v, point) - space.inner(v, center)) / distance**2
                v.assign((share, v), (-outward, point), (outward, center))

        return along_sphere


class _Flat(ConvexSet):
    """What a half-space and a hyperplane share."""

    _two_sided: bool

    def __init__(self, space: Space, normal: VectorLike, offset: float = 0) -> None:
        super().__init__(space)
        self.offset = offset = number("offset", offset)
        self._take_normal(normal, offset)
        follow(self, space.comm, _Flat._take_normal, space, normal=normal, offset=offset)

    def _take_normal(self, normal: VectorLike, offset: float) -> None:
        space = self.space
        self.normal = space.vector(normal, name="normal")
        if metric_of(space).has_conditions:  # The rest of the normal is constant on the set.
            given, some = self.normal.copy(), _imposed(space, space.zeros())
            metric_of(self.space).impose(self.normal.values, homogeneous=True)
            self.offset = offset - space.inner(given - self.normal, some)
            if space.norm(self.normal) < _LOST * metric_of(space).noise_norm(given.values):
                raise InputError(
                    "⟨normal, x⟩ is the same for all functions with the space's boundary values, "
                    "as it is for a constant normal. For ∫fx, give space.riesz(f) as the normal."
                )
        self._squared_length = space.inner(self.normal, self.normal)
        if not 0 < self._squared_length < math.inf:
            raise InputError(
                f"normal must not be zero, and its norm must be finite, got norm "
                f"{math.sqrt(self._squared_length):g}"
            )

    def project_in_place(self, x: Vector) -> None:
        metric_of(self.space).impose(x.values)
        excess = self.space.inner(self.normal, x) - self.offset
        if excess > 0 or self._two_sided:
            x.assign((1.0, x), (-excess / self._squared_length, self.normal))

    def projection_derivative(self, point: Vector, projection: Vector) -> Tangent:
        inner, normal = self.space.inner, self.normal
        is_inside = not self._two_sided and inner(normal, point) <= self.offset

        def along_plane(v: Vector) -> None:
            metric_of(self.space).impose(v.values, homogeneous=True)
            if not is_inside:
                v.assign((1.0, v), (-inner(normal, v) / self._squared_length, normal))

        return along_plane


class HalfSpace(_Flat):
    """{x : ⟨normal, x⟩ ≤ offset}, in the space's inner product."""

    _two_sided = False


class Hyperplane(_Flat):
    """{x : ⟨normal, x⟩ = offset}, in the space's inner product."""

    _two_sided = True


class Simplex(ConvexSet):
    """{x : x ≥ 0, ⟨1, x⟩ = total}: an integral in L², a sum in `Euclidean`."""

    def __init__(self, space: Space, total: float = 1) -> None:
        super().__init__(space)
        require_diagonal(space, "a Simplex")
        self.total = number("total", total, at_least=0)

    def project_in_place(self, x: Vector) -> None:
        space, values = self.space, x.values
        top = self._largest(values)
        if not math.isfinite(top):
            values[:] = math.nan
            return
        values -= top  # Beside a large offset, the total would be lost to rounding.
        # P(x) = max(x − level, 0). Newton's method for the level rises to it, and is exact once
        # no more entries fall below it.
        level, previous = (self._integral(values) - self.total) / space.total_weight, math.inf
        while True:
            mass, weight, count = space.comm.sum(kernels.sums_above(space.weights, values, level))
            if count:
                level = (mass - self.total) / weight
            if not 0 < count < previous:
                break
            previous = count
        values -= level
        np.maximum(values, 0, out=values)

    def gap(self, x: Vector, direction: Vector) -> float:
        least = self.space.comm.min(float(direction.values.min(initial=math.inf)))
        return self.space.inner(direction, x) - self.total * least

    def projection_derivative(self, point: Vector, projection: Vector) -> Tangent:
        support = Vector(self.space, (projection.values > 0).astype(np.float64))
        measure = self._integral(support.values) or math.inf

        def along_face(v: Vector) -> None:
            v *= support
            v.assign((1.0, v), (-self._integral(v.values) / measure, support))

        return along_face

    def _integral(self, values: Array) -> float:
        return self.space.comm.sum(float(kernels.integral(self.space.weights, values)))

    def _largest(self, values: Array) -> float:
        local = float(values.max(initial=-math.inf))
        return self.space.comm.max(math.inf if math.isnan(local) else local)


def _imposed(space: Space, x: Vector) -> Vector:
    """The nearest vector with the space's boundary values, which is x if there are none."""
    if (metric := metric_of(space)).has_conditions:
        metric.impose((x := x.copy()).values)
    return x

"""What every set has: a projection."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from numpy.typing import ArrayLike

from fvi.linalg import Term, Vector
from fvi.linalg.types import VectorLike
from fvi.spaces.base import Space, require_space
from fvi.spaces.calling import call, require_whole
from fvi.spaces.following import Follower, refresh
from fvi.validation import Array, function

#: The projection's derivative at some point. It overwrites its argument with the image.
Tangent: TypeAlias = Callable[[Vector], object]

#: The step of a difference quotient, relative to the point. Near √ε, rounding and curvature err
#: about equally.
_DIFFERENCE = 1e-7


class ConvexSet(Follower, ABC):
    """A closed convex set. A subclass defines `project_in_place`. Every method is collective.

    Attributes:
        space: The space that it lies in.
        accurate_range: The largest ‖x‖/‖P(x)‖ at which the projection P(x) is still accurate.
    """

    accurate_range = math.inf

    def __init__(self, space: Space) -> None:
        self.space = require_space(space)

    def project(self, x: VectorLike) -> Vector:
        """The point of the set nearest to x, as a new vector."""
        refresh(self)
        point = self.space.vector(x, name="x")
        self.project_in_place(point)
        return point

    @abstractmethod
    def project_in_place(self, x: Vector) -> None:
        """Overwrite x with its projection."""

    def project_into(self, out: Vector, *terms: Term) -> None:
        """out ← P(ax + by + …) for terms (a, x), (b, y), …, which may include `out`."""
        self.project_in_place(out.assign(*terms))

    def gap(self, x: Vector, direction: Vector) -> float | None:
        """The largest ⟨direction, x − y⟩ over y in the set, where that is finite and cheap."""
        return None

    def residual_norm(self, x: Vector, direction: Vector, step: float) -> float:
        """‖x − P(x − step·direction)‖, which with F(x) as the direction is the natural residual."""
        self.project_into(nearest := self.space.zeros(), (1.0, x), (-step, direction))
        return self.space.distance(x, nearest)

    def projection_derivative(self, point: Vector, projection: Vector) -> Tangent:
        """A function that overwrites v with P′(point)v, by default from a difference quotient.

        `projection` is P(point). Neither vector may change while the function is in use.
        """
        step = _DIFFERENCE * (self.space.norm(point) or 1.0)

        def by_differences(v: Vector) -> None:
            if length := self.space.norm(v):
                self.project_into(v, (1, point), (step / length, v))
                v.assign((length / step, v), (-length / step, projection))

        return by_differences


class FromProjection(ConvexSet):
    """The set that your own function projects onto.

    Args:
        space: A space that is whole on each rank. For a split one, subclass `ConvexSet`.
        projection: Maps a NumPy array to the nearest point of the set, in the space's norm.
    """

    def __init__(self, space: Space, projection: Callable[[Array], ArrayLike]) -> None:
        super().__init__(space)
        self._projection = function("projection", projection, arguments=1)
        require_whole(space, "the projection", "Subclass fvi.sets.ConvexSet")

    def project_in_place(self, x: Vector) -> None:
        call(self._projection, x, x, "the projection")

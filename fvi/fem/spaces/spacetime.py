"""L² of functions of time and space that are constant on each time step."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fvi.errors import InputError
from fvi.fem.spaces.assembly import is_ufl
from fvi.fem.spaces.dofs import with_columns
from fvi.fem.spaces.functions import by_columns
from fvi.fem.spaces.l2 import L2
from fvi.linalg import Vector
from fvi.linalg.copying import OnMesh
from fvi.linalg.types import VectorLike
from fvi.spaces.base import Space, require_room
from fvi.spaces.stored import has_points, resampled
from fvi.validation import Array, describe, integer
from fvi.validation import function as require_function


class SpaceTime(Space, OnMesh):
    """L²(0, horizon; `spatial`) on equal steps. An array has one column for each step.

    A function f(t, x, y) is sampled in the middle of each step. A vector of `spatial`, a DOLFINx
    `Function` or a UFL expression stands for one that does not change in time.

    Attributes:
        spatial: The space at one time.
        times: The end of each step.
        step_length: The length of each.
    """

    weights: Array

    def __init__(self, spatial: L2, horizon: float, steps: int) -> None:
        require_room(spatial.comm, spatial.size * steps)
        super().__init__(spatial.comm, spatial.size, spatial.local_size, steps)
        self.spatial, self.degree = spatial, spatial.degree
        self.horizon, self.steps = horizon, steps
        self.times = np.linspace(0, horizon, steps + 1)[1:]
        self.step_length = horizon / steps
        self.weights = np.repeat(spatial.weights * self.step_length, steps)

    @property
    def mesh(self) -> Any:
        """The mesh of `spatial`."""
        return self.spatial.mesh

    @property
    def coordinates(self) -> Array:
        """Where the rows of this rank's array lie."""
        return self.spatial.coordinates

    @property
    def labels(self) -> NDArray[np.uint64]:
        return with_columns(self.spatial.labels, self.steps)

    def gather_coordinates(self) -> Array:
        """All coordinates on every rank, in the order of the rows of `x.gather()`."""
        return self.spatial.gather_coordinates()

    def at(self, x: VectorLike, step: int) -> Vector:
        """The values on one step, as a new vector of `spatial`. Step −1 is the last."""
        step = integer("step", step, at_least=-self.steps, at_most=self.steps - 1)
        return Vector(self.spatial, self._table(self.as_vector(x, "x"))[:, step].copy())

    def function(self, x: VectorLike, step: int, name: str = "f") -> Any:
        """The values on one step, as a new DOLFINx `Function`."""
        return self.spatial.function(self.at(x, step), name)

    def interpolate(self, x: Vector) -> Vector:
        """A vector from another mesh or other steps over the same time, as a new vector here."""
        source = x.space if isinstance(x, Vector) else None
        if not (isinstance(source, SpaceTime) and math.isclose(source.horizon, self.horizon)):
            raise InputError(
                f"cannot interpolate from {describe(source or x)} to {self!r}: both need the same "
                "domain and horizon"
            )

        def moved(column: Array) -> Array:
            return self.spatial.interpolate(Vector(source.spatial, column)).values

        return self._resampled(by_columns(moved, source._table(x)))

    def from_stored(self, x: Vector) -> Vector:
        """A new vector from one that was loaded without its mesh, by its nearest points."""
        if not has_points(x.space):
            return super().from_stored(x)
        return self._resampled(resampled(x, self.spatial))

    def distance_to(
        self, x: VectorLike, function: Callable[..., ArrayLike] | float, power: float = 2
    ) -> float:
        """The Lᵖ distance over space and time from x to a function f(t, x, y)."""
        x, total = self.as_vector(x, "x"), 0.0
        offsets, shares = np.polynomial.legendre.leggauss(2)
        for step, end in enumerate(self.times):
            for offset, share in zip(offsets, shares, strict=True):
                now = at_time(
                    function, end + (offset - 1) * self.step_length / 2, self.mesh, "function"
                )
                distance = self.spatial.distance_to(self.at(x, step), now, power)
                total += share * self.step_length / 2 * distance**power
        return math.pow(total, 1 / power)

    def weak_norm(self, x: VectorLike) -> float:
        """The norm of L²(0, horizon; H⁻¹)."""
        x = self.as_vector(x, "x")
        norms = (self.spatial.weak_norm(self.at(x, step)) for step in range(self.steps))
        return math.sqrt(self.step_length) * math.hypot(*norms)

    def _table(self, x: Vector) -> Array:
        return x.values.reshape(-1, self.steps)

    def _resampled(self, table: Array) -> Vector:
        """The vector with the column of `table` that covers the middle of each step."""
        columns = (2 * np.arange(self.steps) + 1) * table.shape[1] // (2 * self.steps)
        return Vector(self, table[:, columns].ravel())

    def _convert(self, value: VectorLike, name: str) -> Vector:
        if is_ufl(value) or (isinstance(value, Vector) and value.space == self.spatial):
            return self._resampled(self.spatial.as_vector(value, name).values[:, None])
        if not callable(value):
            return super()._convert(value, name)
        x = self.zeros()
        for step, end in enumerate(self.times):
            now = at_time(value, end - self.step_length / 2, self.mesh, name)
            self._table(x)[:, step] = self.spatial.as_vector(now, name).values
        return x

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SpaceTime)
            and other.spatial == self.spatial
            and (other.horizon, other.steps) == (self.horizon, self.steps)
        )

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        return f"{self.spatial!r} on {self.steps} steps to t = {self.horizon:g}"


def at_time(value: Any, time: float, mesh: Any, name: str) -> Any:
    """A function of time and space as one of space. Anything else passes unchanged."""
    if not callable(value) or is_ufl(value):
        return value
    variables = "txyz"[: 1 + mesh.geometry.dim]
    require_function(f"{name}({', '.join(variables)})", value, arguments=len(variables))
    return partial(value, float(time))

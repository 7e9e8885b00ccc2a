"""An elliptic equation whose solution must stay between obstacles."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fvi.fem.equations.dirichlet import pinned_bounds
from fvi.fem.equations.linear import Equation, Terms
from fvi.fem.equations.stiffness import WeakResidual, left_null_vector
from fvi.fem.problems.base import Dirichlet, DomainLike, MeshProblem, active_set, portable_bounds
from fvi.fem.problems.gauges import ObstacleGauge, SobolevGauge, slopes_in_h1
from fvi.fem.sobolev.space import H1, h1_for
from fvi.fem.spaces.hierarchy import Level
from fvi.fem.spaces.l2 import L2
from fvi.linalg import Vector
from fvi.linalg.matrix import dot
from fvi.linalg.types import Datum, PointLike, VectorLike
from fvi.methods.newton import SemismoothNewton
from fvi.operators import Operator
from fvi.problem import VI, Fields, Model, Plan, data_for, model_of
from fvi.sets import Box
from fvi.spaces.following import follow, frozen, is_live
from fvi.validation import Array, unknown_name

_METRICS = ("L2", "H1")

#: A bound beyond this stands for no obstacle, as people write 1e20 or 1e30 for that. The threshold
#: rises where the other data are within double precision of such a bound.
_UNBOUNDED = 1e19

#: A net load below this share of the loads' sizes is rounding error, and presses u nowhere.
_BALANCED = 1e-12


class Obstacle(MeshProblem):
    """Find u with lower ≤ u ≤ upper that, wherever it touches neither, solves

        −div(diffusion ∇u) + advection·∇u + reaction u = source.

    The unknown is a P1 function, and the bounds hold at the vertices. The arguments are those of
    `EllipticControl`, with `lower` and `upper` as the obstacles, and `forms` on a P1 space.
    Collective.

    `metric` is `"L2"` or `"H1"`, the space in which the problem is posed. The solution is the same.
    In H¹ the operator is bounded, so a projection method takes as many steps on every mesh; each
    evaluation and each projection then costs a solve.
    """

    space: L2 | H1

    def __init__(
        self,
        domain: DomainLike,
        *,
        lower: VectorLike | None = None,
        upper: VectorLike | None = None,
        diffusion: Datum = 1,
        advection: Datum | None = None,
        reaction: Datum = 0,
        source: Datum = 0,
        dirichlet: Dirichlet = 0,
        forms: Sequence[Any] | None = None,
        exact: VectorLike | None = None,
        name: str | None = None,
        metric: str = "L2",
    ) -> None:
        if not isinstance(metric, str) or metric.upper() not in _METRICS:
            raise unknown_name("metric", metric, _METRICS)
        level = Level.of(domain)
        equation = Equation(level, Terms(diffusion, advection, reaction, source, dirichlet, forms))
        space = level.nodal if equation.linear else L2(equation.V)
        obstacles, self._weak_residual = Box(space, lower, upper), WeakResidual(equation)
        _require_held(equation, obstacles, self._weak_residual.load)
        self._posed_in, self._bounds = metric.upper(), frozen((lower, upper))
        if self._posed_in == "H1":
            F, C = _in_h1(self._weak_residual, equation, obstacles, self._bounds)
        else:
            F, C = self._weak_residual, _with_boundary_values(equation, obstacles)
        super().__init__(F, C, equation, exact=exact, name=name)
        #: The obstacles alone. The set `C` also pins the Dirichlet vertices.
        self.obstacles = obstacles
        self.state_space = self.space
        follow(self, space.comm, Obstacle._check_new_data, self._weak_residual, obstacles)

    def _check_new_data(self) -> None:
        _require_held(self._equation, self.obstacles, self._weak_residual.load)

    def objective(self, x: PointLike) -> float | None:
        """The energy ½a(u, u) − L(u), or `None` if a is not symmetric. Collective."""
        with data_for(self, x):
            return self._energy(self.point(x, "u").values) if self._equation.symmetric else None

    def _energy(self, values: Array) -> float:
        F = self._weak_residual
        # The entries of Au are large beside their sum, so u's mean multiplies only that sum.
        mean = F.space.inner(Vector(F.space, values), 1) / F.space.total_weight
        image = F.stiffness.form.times(values, np.empty_like(values))
        energy = (dot(values - mean, image) + mean * dot(values, self._equation.row_sums)) / 2
        return self.space.comm.sum(energy - dot(values, F.load))

    def state(self, u: PointLike) -> Vector:
        """u as a vector: here the unknown is the state."""
        return self.point(u, "u")

    def _on_level(self, level: Level, terms: dict[str, Any]) -> VI:
        bounds = portable_bounds(self.obstacles, *self._bounds)
        bounds = self._equation.level.coarsened(bounds, degree=1)
        return Obstacle(level, **terms, **bounds, metric=self._posed_in)


@model_of.register(Obstacle)
@dataclass(frozen=True)
class _ObstacleModel(Model):
    """What an obstacle problem declares."""

    problem: Obstacle

    def plan(self) -> Plan:
        """The semismooth Newton method, and units from the equation."""
        equation, space = self.problem._equation, self.problem.space
        if isinstance(space, H1):
            return Plan(
                method=SemismoothNewton(),
                gauge=partial(
                    SobolevGauge, equation=equation, residual=self.problem._weak_residual
                ),
                scale=lambda: slopes_in_h1(equation, space)[1],
            )
        gauge = partial(ObstacleGauge, equation=equation)
        return Plan(method=SemismoothNewton(), gauge=gauge, former_error=self._former_error)

    def fields(self, solution: PointLike) -> Fields:
        """The state, and the active set: where it touches an obstacle. Collective."""
        u = self.problem.point(solution, "the solution")
        with data_for(self.problem, solution):
            return Fields(on_mesh={"state": u, "active_set": active_set(self.problem.obstacles, u)})

    def _former_error(self, x: Vector, size: float) -> float:
        terms = self.problem._equation.matrix.diagonal() * x.values / self.problem.space.weights
        return sys.float_info.epsilon * self.problem.space.norm(Vector(self.problem.space, terms))


def _with_boundary_values(equation: Equation, obstacles: Box) -> Box:
    """The box in L² with both bounds at the Dirichlet values."""
    box, pin = Box(obstacles.space), partial(_pin, equation)
    pin(box, obstacles)
    follow(box, equation.comm, pin, equation.terms.dirichlet, obstacles=obstacles)
    return box


def _pin(equation: Equation, box: Box, obstacles: Box) -> None:
    values = equation.boundary_values()
    box.lower, box.upper = pinned_bounds(
        equation.comm, equation.V, ~equation.free, values, obstacles.lower, obstacles.upper
    )


def _in_h1(
    F: WeakResidual, equation: Equation, obstacles: Box, given: tuple[Any, Any]
) -> tuple[Operator, Box]:
    """F's Riesz representative, and the box of a space that holds the Dirichlet values."""
    space = h1_for(equation)
    bounds = (
        bound if is_live(bound) else Vector(space, np.full(space.local_size, field))
        for bound, field in zip(given, (obstacles.lower, obstacles.upper), strict=True)
    )
    return space.riesz(F), Box(space, *bounds)


def _require_held(equation: Equation, obstacles: Box, load: Array) -> None:
    """Without Dirichlet values or a reaction, only an obstacle can stop u moving up or down."""
    if not (loose := equation.loose_parts()).any():
        return
    load = load if equation.symmetric else load * left_null_vector(equation)
    force, size = equation.sum_by_part(load), equation.sum_by_part(np.abs(load))
    stiffness = equation.sum_by_part(np.abs(equation.matrix.diagonal()))
    deflection = size * equation.sum_by_part(np.ones(len(load))) / stiffness
    height = equation.comm.max(float(np.abs(obstacles.project(0).values).max(initial=0)))
    far = max(_UNBOUNDED, max(height, deflection.max()) / sys.float_info.epsilon)
    below, above = (
        equation.sum_by_part(np.broadcast_to(np.abs(field) < far, load.shape)) > 0
        for field in (obstacles.lower, obstacles.upper)
    )
    pressed = (np.abs(force) > _BALANCED * size) & np.where(force > 0, above, below)
    if (loose & ~pressed & ~(below & above)).any():
        raise equation.singular(
            "u can move up or down freely, and the source presses it against no obstacle"
        )

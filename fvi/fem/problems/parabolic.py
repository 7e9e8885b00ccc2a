"""Distributed control of a parabolic equation, with bounds on the control."""

from collections.abc import Sequence
from typing import Any

from fvi.errors import InputError
from fvi.fem.equations.linear import Equation, Terms
from fvi.fem.meshes.building import dolfinx
from fvi.fem.problems.base import Dirichlet, DomainLike, portable_bounds
from fvi.fem.problems.tracking import (
    TrackingProblem,
    control_degree,
    tracking_gradient,
)
from fvi.fem.spaces import assembly
from fvi.fem.spaces.hierarchy import Level
from fvi.fem.spaces.spacetime import SpaceTime
from fvi.linalg.types import Datum, UflExpression, VectorLike
from fvi.problem import VI
from fvi.sets import Box
from fvi.spaces.following import frozen
from fvi.validation import describe, integer, number


class ParabolicControl(TrackingProblem):
    """Minimise ∫ ½‖y − target‖² + ½α‖u‖² dt over controls with lower ≤ u ≤ upper, where

        ∂y/∂t − div(diffusion ∇y) + advection·∇y + reaction y = u + source,  y(0) = initial.

    The steps are implicit Euler's, and the gradient is that of the discrete cost. Controls and
    states have a column for each step; `space.times` holds the steps' ends.

    The other arguments are those of `EllipticControl`. Python functions for `source`, `target`,
    `dirichlet`, the bounds and `exact` are called as f(t, x, y); the coefficients and `initial`
    do not depend on time. Collective.

    Args:
        horizon: The final time.
        steps: The number of time steps.
        initial: The state at time 0.
        time: A DOLFINx `Constant` that UFL expressions for the source, the target and the boundary
            values depend on, as may L. It is set to the end of each step in turn.
    """

    space: SpaceTime

    def __init__(
        self,
        domain: DomainLike,
        *,
        horizon: float,
        steps: int,
        target: Datum,
        control_quadratic: float = 0,
        lower: VectorLike | None = None,
        upper: VectorLike | None = None,
        initial: Datum = 0,
        diffusion: Datum = 1,
        advection: Datum | None = None,
        reaction: Datum = 0,
        source: Datum = 0,
        dirichlet: Dirichlet = 0,
        forms: Sequence[Any] | None = None,
        time: UflExpression | None = None,
        control_space: str = "DG0",
        exact: VectorLike | None = None,
        name: str | None = None,
    ) -> None:
        horizon, steps = number("horizon", horizon, above=0), integer("steps", steps, at_least=1)
        cost = number("control_quadratic", control_quadratic, at_least=0)
        degree, level = control_degree(control_space), Level.of(domain)
        source, target, dirichlet = (
            level.in_time(value, name, horizon, steps)
            for name, value in (("source", source), ("target", target), ("dirichlet", dirichlet))
        )
        equation = Equation(level, Terms(diffusion, advection, reaction, source, dirichlet, forms))
        space = SpaceTime(level.space(degree), horizon, steps)
        _require_clock(time, equation, lower, upper, exact)
        box = Box(space, lower, upper)
        target, initial = frozen((target, initial))
        F = tracking_gradient(equation, space, cost, target, initial, time)
        super().__init__(F, box, equation, exact=exact, name=name)
        self._target, self._time = target, time
        self._arguments = {
            "horizon": horizon,
            "steps": steps,
            "target": target,
            "initial": initial,
            "control_quadratic": cost,
            "control_space": control_space,
        }
        self._bounds = frozen((lower, upper))

    def _coarsened(self) -> VI | None:
        return super()._coarsened() if self._time is None else None

    def _on_level(self, level: Level, terms: dict[str, Any]) -> VI:
        arguments = self._arguments | portable_bounds(self.C, *self._bounds)
        arguments = self._equation.level.coarsened(arguments, degree=1)
        return ParabolicControl(level, **terms, **arguments)


def _require_clock(time: Any, equation: Equation, *steady: Any) -> None:
    """Refuse a `time` that is no constant, or that occurs where it would be ignored."""
    import ufl

    if time is None:
        return
    if not isinstance(time, dolfinx().fem.Constant) or time.ufl_shape:
        raise InputError(f"time must be a scalar DOLFINx Constant, got {describe(time)}")
    used = [equation.form, *filter(assembly.is_ufl, steady)]
    if any(c is time for part in used for c in ufl.algorithms.analysis.extract_constants(part)):
        raise InputError(
            "time may occur in the source, the target and the boundary values only. Give bounds "
            "that change as Python functions f(t, x, y); the coefficients cannot change."
        )

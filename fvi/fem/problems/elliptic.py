"""Distributed control of an elliptic equation, with bounds on the control."""

from collections.abc import Sequence
from typing import Any

from fvi.fem.equations.linear import Equation, Terms
from fvi.fem.problems.base import Dirichlet, DomainLike, portable_bounds
from fvi.fem.problems.tracking import (
    TrackingProblem,
    control_degree,
    tracking_gradient,
)
from fvi.fem.spaces.hierarchy import Level
from fvi.fem.spaces.l2 import L2
from fvi.linalg.types import Datum, VectorLike
from fvi.problem import VI
from fvi.sets import Box
from fvi.spaces.following import frozen
from fvi.validation import number


class EllipticControl(TrackingProblem):
    """Minimise ½‖y − target‖² + ½α‖u‖² over controls with lower ≤ u ≤ upper, where

        −div(diffusion ∇y) + advection·∇y + reaction y = u + source.

    A datum may be a number, a function f(x, y) of the coordinates, a UFL expression (which includes
    a DOLFINx `Function`) or a vector on the mesh. Collective.

    Args:
        domain: A `Domain`, or a DOLFINx mesh.
        target: The state to approach.
        control_quadratic: α. With 0 the optimal control is usually bang-bang.
        lower: The lower bound, or `None`.
        upper: The upper bound, or `None`.
        diffusion: One datum, or a matrix of them.
        advection: One datum for each axis, or a function or UFL expression that gives them all.
        reaction: The coefficient of y.
        source: What is added to the control.
        dirichlet: A datum for the whole boundary, a dictionary of them by boundary name, or a list
            of `DirichletBC`s on the space of `forms`. Elsewhere the condition is natural, and with
            `None` everywhere.
        forms: UFL forms `(a, L)` on a Lagrange space, in place of the three coefficients. The
            equation is then a(y, v) = L(v) + ∫(u + source)v.
        control_space: `"DG0"` or `"P1"`.
        exact: The known optimal control, for `error`.
        name: What reports call the problem.
    """

    space: L2

    def __init__(
        self,
        domain: DomainLike,
        *,
        target: Datum,
        control_quadratic: float = 0,
        lower: VectorLike | None = None,
        upper: VectorLike | None = None,
        diffusion: Datum = 1,
        advection: Datum | None = None,
        reaction: Datum = 0,
        source: Datum = 0,
        dirichlet: Dirichlet = 0,
        forms: Sequence[Any] | None = None,
        control_space: str = "DG0",
        exact: VectorLike | None = None,
        name: str | None = None,
    ) -> None:
        cost = number("control_quadratic", control_quadratic, at_least=0)
        degree, level = control_degree(control_space), Level.of(domain)
        equation = Equation(level, Terms(diffusion, advection, reaction, source, dirichlet, forms))
        space = level.space(degree)
        box = Box(space, lower, upper)
        F = tracking_gradient(equation, space, cost, target := frozen(target))
        super().__init__(F, box, equation, exact=exact, name=name)
        self._target = target
        self._arguments = {
            "target": target,
            "control_quadratic": cost,
            "control_space": control_space,
        }
        self._bounds = frozen((lower, upper))

    def _on_level(self, level: Level, terms: dict[str, Any]) -> VI:
        arguments = self._arguments | portable_bounds(self.C, *self._bounds)
        arguments = self._equation.level.coarsened(arguments, degree=1)
        return EllipticControl(level, **terms, **arguments)

"""What the control of elliptic and of parabolic equations share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fvi.driver.scale import measure_scale
from fvi.errors import Breakdown, InputError
from fvi.fem.control.reduced_cost import Coupling, Data, Gradient
from fvi.fem.control.tracking_data import tracking_data
from fvi.fem.equations.linear import Equation
from fvi.fem.equations.time_stepping import Response
from fvi.fem.problems.base import MeshProblem, active_set
from fvi.fem.problems.gauges import TrackingGauge
from fvi.fem.spaces import assembly, dofs
from fvi.fem.spaces.hierarchy import COARSEST
from fvi.fem.spaces.l2 import L2
from fvi.fem.spaces.spacetime import SpaceTime
from fvi.linalg import Vector
from fvi.linalg.exhaustion import MemoryShortage
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.types import PointLike
from fvi.methods import Oracle
from fvi.methods.newton import SemismoothNewton
from fvi.problem import Fields, Model, Plan, data_for, model_of
from fvi.sets import Box
from fvi.spaces import Space
from fvi.spaces.following import follow
from fvi.validation import Array, unknown_name

_DEGREES = {"DG0": 0, "P1": 1}

#: The misfit is ‖y‖² − 2⟨y, target⟩ + ‖target‖², which needs no quadrature. Below this share of
#: the last term too many digits have cancelled, and the difference itself is integrated.
_CANCELLED = 1e-6

#: Above this many vertices, F is probed for its size on the next coarser mesh, since each probe
#: costs a state and an adjoint solve.
_PROBED_COARSER = 4 * COARSEST


class TrackingProblem(MeshProblem):
    """The cost ½‖y − target‖² + ½α‖u‖², over space or over space and time."""

    F: Gradient
    C: Box
    _target: Any
    _time: Any = None

    def objective(self, x: PointLike) -> float:
        """The cost of a control. Collective."""
        u = self.point(x, "u")
        with data_for(self, x):
            misfit = self._misfit(u)
        return (self._step_width * misfit + self.F.modulus * self.space.inner(u, u)) / 2

    def state(self, u: PointLike) -> Any:
        """The state of a control, as a vector of `state_space`. Collective.

        With forms of a higher degree than 1 it is a DOLFINx `Function`, or a list with one a step.
        """
        with data_for(self, u):
            return self._in_state_space(self.F.states(self.point(u, "u")))

    def costate(self, u: PointLike) -> Any:
        """The costate p of a control, in the same form as the state. The gradient is αu + p."""
        with data_for(self, u):
            return self._in_state_space(self.F.costates(self.point(u, "u")))

    @property
    def state_space(self) -> L2 | SpaceTime:
        """The P1 space of states and costates."""
        nodal, space = self._equation.level.nodal, self.space
        if isinstance(space, SpaceTime):
            return SpaceTime(nodal, space.horizon, space.steps)
        return nodal

    @property
    def _step_width(self) -> float:
        space = self.space
        return space.step_length if isinstance(space, SpaceTime) else 1.0

    def _misfit(self, u: Vector) -> float:
        """The sum over the steps of ‖state − target‖²."""
        misfit, limit = self.F.misfit(u), _CANCELLED * self.F.target_square
        if not misfit < limit:
            return misfit
        with step_ends(self.space, self._time) as moments:
            integral = sum(
                self._equation.squared_distance(state, self._target, "target", moment)
                for state, moment in zip(self.F.states(u), moments, strict=True)
            )
        # The two disagree only if a callback has changed the target, which F does not see yet.
        return integral if integral < 2 * limit else misfit

    def _in_state_space(self, table: Array) -> Any:
        if self._equation.linear:
            return Vector(self.state_space, table.T.flatten())
        functions = [self._equation.function(row) for row in table]
        return functions if isinstance(self.space, SpaceTime) else functions[0]

    def _on_vertices(self, state: Any) -> Vector:
        """A state as a P1 vector, also if it comes as functions of a higher degree."""
        if isinstance(state, Vector):
            return state
        nodal, functions = self._equation.level.nodal, state if isinstance(state, list) else [state]
        columns = [nodal.vector(function).values for function in functions]
        return Vector(self.state_space, np.stack(columns, axis=1).ravel())


@model_of.register(TrackingProblem)
@dataclass(frozen=True)
class _TrackingModel(Model):
    """What a PDE control problem declares."""

    problem: TrackingProblem

    def plan(self) -> Plan:
        """The semismooth Newton method, and units from the Hessian and the target."""
        target_size = math.sqrt(self.problem._step_width * self.problem.F.target_square)
        return Plan(
            method=SemismoothNewton(),
            controls=self.problem.space,
            scale=self._scale_on_coarser_mesh,
            gauge=partial(TrackingGauge, F=self.problem.F, target_size=target_size),
            former_error=lambda x, size: self.problem.F.plain_rounding(size),
        )

    def fields(self, solution: PointLike) -> Fields:
        """The control, its state and costate at the vertices, and its active set. Collective."""
        problem, u = self.problem, self.problem.point(solution, "the solution")
        with data_for(problem, solution):
            state, costate = map(problem._on_vertices, (problem.state(u), problem.costate(u)))
            named = {"control": u, "state": state, "costate": costate}
            return Fields(on_mesh=named | {"active_set": active_set(problem.C, u)})

    def _scale_on_coarser_mesh(self) -> float | None:
        is_large = self.problem._equation.level.vertices > _PROBED_COARSER
        coarser = self.problem.coarser() if is_large else None
        return None if coarser is None else measure_scale(Oracle(coarser))


def control_degree(control_space: object) -> int:
    if not isinstance(control_space, str) or control_space.upper() not in _DEGREES:
        raise unknown_name("control_space", control_space, _DEGREES)
    return _DEGREES[control_space.upper()]


def tracking_gradient(
    equation: Equation,
    space: L2 | SpaceTime,
    cost: float,
    target: Any,
    initial: Any = None,
    time: Any = None,
) -> Gradient:
    """The cost's gradient, which follows its data. New coefficients alone cost new factors."""
    controls, steps = (space.spatial, space.steps) if isinstance(space, SpaceTime) else (space, 1)
    given = {"equation": equation, "target": target, "initial": initial, "time": time}
    response = _response_of(equation, space)
    data = _data_of(space, response, **given)
    F = Gradient(space, cost, _coupling_of(equation, response, controls, steps), response, data)
    follow(F, space.comm, _take_response, equation=equation)
    follow(F, space.comm, _take_data, equation.load_data, equation.terms.dirichlet, **given)
    return F


def _take_response(F: Gradient, equation: Equation) -> None:
    F.take_response(_response_of(equation, F.space))


def _take_data(F: Gradient, **given: Any) -> None:
    F.renew_data(partial(_data_of, F.space, **given))


def _data_of(
    space: Space, response: Response, equation: Equation, target: Any, initial: Any, time: Any
) -> Data:
    with step_ends(space, time) as moments:
        if not isinstance(space, SpaceTime):
            return tracking_data(equation, response, target, None, moments, steps=1)
        first = equation.nodal_values(initial, "initial")
        return tracking_data(equation, response, target, first, moments, space.steps)


def _response_of(equation: Equation, space: Space) -> Response:
    inertia = space.steps / space.horizon if isinstance(space, SpaceTime) else 0.0
    mass, matrix = assembly.mass(equation.comm, equation.V, equation.V), equation.matrix
    sums = equation.row_sums
    if inertia:
        sums = sums + inertia * mass.times(np.ones(mass.local_rows))
        matrix = SparseMatrix(matrix.mat + inertia * mass.mat)
    response = Response(
        equation.level,
        matrix,
        mass,
        equation.free,
        inertia=inertia,
        symmetric=equation.symmetric,
        linear=equation.linear,
        sums=sums,
    )
    _require_regular(equation, response)
    return response


def _coupling_of(equation: Equation, response: Response, controls: L2, steps: int) -> Coupling:
    if controls.degree == 1 and equation.linear:
        return Coupling(response.mass, controls.weights, steps)
    spaces = equation.comm, equation.V, controls.function_space
    if equation.linear and dofs.has_straight_simplices(controls.mesh):
        matrix = assembly.simplex_mass(*spaces, controls.weights)
    else:
        matrix = assembly.mass(*spaces)
    return Coupling(matrix, controls.weights, steps)


def _require_regular(equation: Equation, response: Response) -> None:
    if not response.inertia and equation.loose_parts().any():
        raise equation.singular("a constant can be added to any state")
    if response.solver.direct:
        probe = 2 + np.sin(np.arange(response.matrix.local_rows, dtype=np.float64))
        try:
            response.solver.solve(probe, probe)
        except MemoryShortage as shortage:
            raise InputError(shortage.message) from None
        except Breakdown:
            raise InputError(
                "the equation is singular. Check its coefficients: a negative reaction may have "
                f"met an eigenvalue{', which more steps avoid' if response.inertia else ''}."
            ) from None


@contextmanager
def step_ends(space: Space, time: Any) -> Iterator[Iterator[tuple[int, float] | None]]:
    """Each step's number and end. The user's clock starts at 0, follows them, and is set back."""
    if not isinstance(space, SpaceTime):
        yield iter([None])
        return

    def ticks() -> Iterator[tuple[int, float]]:
        for step, end in enumerate(space.times.tolist()):
            clock[...] = end
            yield step, end

    clock = np.zeros(()) if time is None else time.value
    before, clock[...] = clock.copy(), 0.0
    try:
        yield ticks()
    finally:
        clock[...] = before

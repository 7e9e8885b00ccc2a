"""The linear control problem as a variational inequality."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from fvi.control.analysis.instability import require_short_cells
from fvi.control.arguments import Arguments, is_same_problem
from fvi.control.discrete import DiscreteProblem
from fvi.control.meshes.adaptation import discretise_accurately
from fvi.control.meshes.layout import Layout, discretise
from fvi.control.model.lti import LtiStateSpace, LtiTransferFunction, dynamics_of
from fvi.control.model.system import ControlSystem, make_system
from fvi.control.plan import ControlModel
from fvi.control.result import ControlResult, Trajectory
from fvi.control.schemes import scheme_named
from fvi.errors import InputError
from fvi.linalg import Comm, Vector
from fvi.linalg.comm import CommLike
from fvi.linalg.types import Datum, PointLike, VectorLike
from fvi.operators import Operator
from fvi.problem import VI, Model, model_of
from fvi.validation import Array, describe, number


class LinearControl(VI):
    """Steer x' = Ax + Bu + drift with lower ≤ u ≤ upper at the least cost.

    The cost is the sum of the terms that are given:

        ½ (x(T) − target)ᵀ terminal_quadratic (x(T) − target) + terminal_linearᵀ x(T)
        + terminal_cost(x(T)) + ½ ∫ xᵀ state_quadratic x + uᵀ control_quadratic u dt

    Controls are piecewise constant, and `scheme` says how the state follows them. A, B, the drift
    and the bounds may be functions of time, or hold such functions as entries. A weight may be a
    matrix, its diagonal or a number. Construction and all methods are collective.

    Args:
        A: The system matrix, or a model of `scipy.signal` or python-control. The states of a
            transfer function are those of its `to_ss()`.
        B: The input matrix, which may be flat for one input.
        initial: x(0).
        horizon: T; or `"minimize"`, for the least time to `final`, which construction finds.
        scheme: `"euler"`, or `"exact"` for the state and the cost of each control to rounding.
        cells: The number of time steps.
        grading: Puts node i at T (i/cells)^grading.
        nodes: The mesh, from 0 to T, in place of those two. For `"minimize"` it is stretched.
        accuracy: Has construction refine the mesh, until the objective's relative error is
            estimated below this.
        lower: One bound for all inputs, or one for each. `None` is unbounded.
        upper: Likewise.
        drift: A term of x' that the inputs do not affect.
        terminal_quadratic: The weight of the final state's distance from `target`.
        terminal_linear: The price of each final state.
        target: By default 0.
        terminal_cost: A smooth convex function, as a pair of functions `(value, gradient)` or as
            one function that returns both.
        state_quadratic: The running weight of the state.
        control_quadratic: The running weight of the inputs.
        final: What x(T) must be. The VI's unknowns are then the control and a multiplier.
        select: Which of several optimal controls is wanted, as for `fvi.VI`.
        solution: The optimal control, if it is known.
        name: What tables and summaries call the problem.
        source: Where the problem was published.
        comm: The ranks to split the cells over; all by default.

    Attributes:
        controls: The space of controls, `fvi.L2` with a component for each input.
        states: The number of states.
        inputs: The number of inputs.
        horizon: T, as a number.
        exact_objective: The continuous optimum, where the catalogue knows it.
        exact_switching_times: Likewise, a list for each input.
    """

    exact_switching_times: list[list[float]] | None = None
    _result_type: type[ControlResult]
    _discrete: DiscreteProblem

    def __init__(
        self,
        A: Datum | LtiStateSpace | LtiTransferFunction,
        B: Datum | None = None,
        *,
        initial: ArrayLike,
        horizon: float | str,
        scheme: str = "euler",
        cells: int = 1000,
        grading: float = 1,
        nodes: ArrayLike | None = None,
        accuracy: float | None = None,
        lower: Datum | Sequence[Datum | None] | None = None,
        upper: Datum | Sequence[Datum | None] | None = None,
        drift: Datum | None = None,
        terminal_quadratic: Datum | None = None,
        terminal_linear: ArrayLike | None = None,
        target: ArrayLike | None = None,
        terminal_cost: Callable[[Array], Any] | Sequence[Callable[[Array], Any]] | None = None,
        state_quadratic: Datum | None = None,
        control_quadratic: Datum | None = None,
        final: ArrayLike | None = None,
        select: Operator | VectorLike | str | None = None,
        solution: VectorLike | None = None,
        name: str | None = None,
        source: str | None = None,
        comm: CommLike | None = None,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "__class__")}
        group = Comm.of(comm)
        with group.together():
            A, B = dynamics_of(A, B)
            arguments = Arguments(given | {"A": A, "B": B})
            system = make_system(
                A,
                B,
                group,
                initial=initial,
                final=final,
                drift=drift,
                bounds=(lower, upper),
                terminal=(terminal_quadratic, terminal_linear, target, terminal_cost),
                running=(state_quadratic, control_quadratic),
            )

        length = None if _is_free(horizon, system) else number("horizon", horizon, above=0)
        posed = system, scheme_named(scheme), Layout.given(cells, grading, nodes, length), length
        if (reusable := vars(self).pop("_reusable", None)) is not None:
            self._discrete = DiscreteProblem(reusable.restated(system))
        elif accuracy is None:
            self._discrete = discretise(*posed, group)
        else:
            self._discrete = discretise_accurately(*posed, group, accuracy)
        require_short_cells(self._discrete.stages)
        self.controls, self.horizon = self._discrete.controls, self._discrete.horizon
        self.states, self.inputs = system.states, system.inputs
        if not (final is None or select is None or isinstance(select, str | Operator)):
            select = (select, 0)
        F = self._discrete.operator
        super().__init__(F, self._discrete.feasible_set(), select, name=name, source=source)
        if solution is not None:
            self.exact = solution if callable(solution) else None
            self.solution = self.controls.vector(solution, name="solution")
        self._arguments = arguments

    @cached_property
    def initial(self) -> Array:
        """x(0), which only `replace` can change."""
        initial = self._discrete.stages.system.initial.copy()
        initial.flags.writeable = False
        return initial

    def replace(self, **changes: Any) -> Self:
        """A new problem with these arguments changed, such as `initial`. This one stays as it is.

        It shares this one's steps if only the ends, the terminal cost or `control_quadratic`
        change. A known solution is dropped unless only the mesh or the scheme changes.
        """
        with self.controls.comm.together():
            arguments = self._arguments.replaced(changes)
        other = copy.copy(self)
        outdated = ["_arguments", "initial"]
        if not is_same_problem(changes):
            outdated += "exact_objective", "exact_switching_times"
        for name in outdated:
            vars(other).pop(name, None)
        if self._arguments.keeps_stages(changes):
            vars(other)["_reusable"] = self._discrete.stages
        LinearControl.__init__(other, **arguments)
        return other

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.

        def __setattr__(self, name: str, value: object) -> None:
            # A subclass may use these names for its own attributes.
            if type(self) is LinearControl and "_arguments" in vars(self):
                self._arguments.refuse_assignment(name)
            super().__setattr__(name, value)

    def objective(self, x: PointLike) -> float:
        """The discrete cost of a control; for a free horizon, the horizon."""
        return self.horizon if self._discrete.arrival else self._discrete.objective(x)

    def state(self, u: PointLike) -> Array:
        """The states at all nodes, with shape `(cells + 1, states)`, whole on each rank.

        A result has its own. For any other control they are those of the open loop.
        """
        return self._whole(self.trajectory(u).state)

    def costate(self, u: PointLike) -> Array:
        """The costates, shaped as the states. With `final`, pass a result or its x."""
        return self._whole(self.trajectory(u).costate)

    def trajectory(self, u: PointLike) -> Trajectory:
        """This rank's part of the control, state and costate, for a result or a control."""
        return self._discrete.trajectory(u)

    def error(self, x: PointLike) -> float | None:
        """The L² distance from a control to `solution`, if that is known."""
        if self.solution is None:
            return None
        return self.controls.distance(self._discrete.control(x), self.solution)

    def point(self, value: PointLike, name: str = "the point") -> Vector:
        """A new vector of the VI. With a fixed final state, a control gets its multiplier."""
        discrete, F = self._discrete, self._discrete.operator
        if F.is_gradient or discrete.is_whole_point(value):
            x = super().point(value, name)
        else:
            multiplier = 0.0 if discrete.arrival else discrete.multiplier(value)
            parts = discrete.control(value, name), multiplier / F.multiplier_units
            x = self.space.vector(parts, name=name)
        F.keep(x, discrete.anchors(value))
        return x

    def _whole(self, rows: Array) -> Array:
        return self.controls.comm.concatenate(rows).reshape(-1, self.states)


@model_of.register(LinearControl)
def _model(problem: LinearControl) -> Model:
    return ControlModel(problem._discrete)


def _is_free(horizon: float | str, system: ControlSystem) -> bool:
    if not isinstance(horizon, str):
        return False
    if horizon not in ("minimize", "minimise"):
        raise InputError(f'horizon must be a number above 0 or "minimize", got {describe(horizon)}')
    if system.final is None:
        raise InputError('horizon "minimize" needs final, the state to be reached')
    if not system.is_free_of_cost:
        raise InputError('with horizon "minimize" the cost is the time, so leave out other costs')
    return True

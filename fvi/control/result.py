"""What solving a control problem returns."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

from fvi.driver import Result
from fvi.validation import Array


@dataclass(frozen=True)
class Trajectory:
    """One rank's rows of a solution: one for each cell's left node, and on the last rank one for T.

    Attributes:
        times: The nodes.
        control: A column for each input, which holds until the next node.
        state: A column for each state.
        costate: A column for each state.
        switching_function: Bᵀp, with a column for each input.
    """

    times: Array
    control: Array
    state: Array
    costate: Array
    switching_function: Array


class _LocalRows(Protocol):
    """This rank's rows of a solution."""

    @property
    def trajectory(self) -> Trajectory: ...

    @property
    def gains(self) -> Array | None: ...


@dataclass(frozen=True)
class _FixedRows:
    """Rows that need no problem, whose functions may not survive pickling."""

    trajectory: Trajectory
    gains: Array | None


@dataclass(kw_only=True, eq=False)
class ControlResult(Result):
    """A `Result` whose `x` is the control, with what it shows of the continuous problem.

    Attributes:
        horizon: The final time. For a free horizon it is the continuous problem's if `verified`,
            while `objective` is the mesh's.
        switching_times: For each input, when it jumps between its bounds: in the continuous problem
            if `verified`, else on the mesh.
        singular_arcs: For each input, the start and end of each stretch on which it stays between
            its bounds or chatters. Inputs with a `control_quadratic` have none, and no switches.
        verified: Whether the continuous optimum was found and its optimality checked.
        refinement: The same in words, with the reason if not.
        refined_objective: The continuous optimum if `verified`, else `None`.
        discretisation_error: `objective` less the continuous optimum: exact if `verified`, else
            within a factor of 2, or `None` if no estimate can be trusted that far.
        multiplier: The multiplier of a fixed final state, which adds to the final costate.
        distance: How far the final state is from `final`, if that is given.
        mesh_warning: What to do, if Euler's steps blow up or their error is over 1%.
        true_objective: The cost of this control under the continuous dynamics, if it is finite.
        true_distance: Likewise, how far the final state is from `final`, if that is given.
        replay: How those two were found: `"in open loop"`; for an unstable plant `"with feedback"`
            or `"along the kept states"`; with the reason if they are unknown.
    """

    horizon: float
    switching_times: list[list[float]]
    singular_arcs: list[list[list[float]]]
    verified: bool
    refinement: str
    refined_objective: float | None
    discretisation_error: float | None
    multiplier: list[float] | None
    distance: float | None
    mesh_warning: str | None
    true_objective: float | None = None
    true_distance: float | None = None
    replay: str = "not done"

    def __post_init__(self) -> None:
        # They are no fields, so that `dataclasses.asdict` does not copy the problem behind them.
        self._solution: _LocalRows | None = None
        self._gathered: dict[str, Array] = {}
        self._optimal: Callable[[Array], Any] | None = None

    @property
    def times(self) -> Array:
        """The nodes. This and the arrays below are whole on each rank, and collective at first."""
        return self._required("times")

    @property
    def control(self) -> Array:
        """A row for each node, which holds until the next. The last repeats the one before."""
        return self._required("control")

    @property
    def state(self) -> Array:
        """A row for each node."""
        return self._required("state")

    @property
    def costate(self) -> Array:
        """A row for each node."""
        return self._required("costate")

    @property
    def gains(self) -> Array | None:
        """K, with shape `(cells, inputs, states)`, for the feedback u = control − K(x − state).

        A saturated input's row is 0. It is `None` unless `control_quadratic` is positive definite.
        """
        return self._whole_rows("gains")

    def summary(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ControlResult.__annotations__}
        return super().summary() | own

    def __getstate__(self) -> dict[str, Any]:
        # On several ranks the rows take a collective call, which a pickle must not make.
        rows = self._solution if self.x.space.comm.size == 1 else None
        fixed = rows and _FixedRows(rows.trajectory, rows.gains)
        return vars(self) | {"_solution": fixed, "_optimal": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__post_init__()  # Release 0.1.0 kept no rows.
        vars(self).update(state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The copy holds no copy of the problem: on several ranks it shares the rows' source."""
        memo[id(self._solution)] = copy.deepcopy(self.__getstate__()["_solution"]) or self._solution
        memo[id(self._optimal)] = self._optimal
        return super().__deepcopy__(memo)

    def _row_names(self) -> tuple[str, ...]:
        return ("times", "control", "state", "costate", "gains") if self._solution else ()

    def _local_rows(self, name: str) -> Array | None:
        if self._solution is None:
            return None
        return self._solution.gains if name == "gains" else vars(self._solution.trajectory)[name]

    def _whole_rows(self, name: str) -> Array | None:
        if name not in self._gathered and (own := self._local_rows(name)) is not None:
            self._gathered[name] = self.x.space.comm.concatenate(own).reshape(-1, *own.shape[1:])
        return self._gathered.get(name)

    def _required(self, name: str) -> Array:
        if (rows := self._whole_rows(name)) is None:
            raise AttributeError(
                f"this result has no {name!r}: no solve made it, or it was pickled by release "
                f"0.1.0, or on several ranks before {name} was read"
            )
        return rows


def with_rows(
    result: ControlResult, rows: _LocalRows, optimal: Callable[[Array], Any] | None = None
) -> ControlResult:
    """The result, which from now on takes its arrays from these rows, and has this optimum."""
    result._solution, result._optimal = rows, optimal
    return result


def optimal_control(result: ControlResult) -> Callable[[Array], Any] | None:
    """The continuous problem's control as a function of time, if it is verified and unique."""
    return result._optimal

"""What solving a control problem returns."""

from dataclasses import dataclass
from typing import Any

from fvi.driver import Result
from fvi.validation import Array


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
        discretisation_error: `objective` less the continuous optimum: exact if `verified`, else a
            first-order estimate, and `None` if the solve did not converge.
        multiplier: The multiplier of a fixed final state, which adds to the final costate.
        distance: How far the final state is from `final`, if that is given.
        mesh_warning: About how many cells are needed, if there are too few for the system.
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

    def summary(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ControlResult.__annotations__}
        return super().summary() | own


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

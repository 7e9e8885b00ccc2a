"""The rows behind a result, which are worked out when they are first wanted."""

from functools import cached_property

from fvi.control.analysis.feedback import feedback_gains
from fvi.control.discrete import DiscreteProblem
from fvi.control.result import Trajectory
from fvi.linalg import Vector
from fvi.validation import Array


class ControlSolution:
    """This rank's rows for the control u. Their first use is collective."""

    def __init__(self, problem: DiscreteProblem, u: Vector) -> None:
        self._problem, self._u = problem, u

    @cached_property
    def trajectory(self) -> Trajectory:
        """The control, the state and the costate."""
        return self._problem.trajectory(self._u)

    @cached_property
    def gains(self) -> Array | None:
        """The feedback gain of each cell, if there is one."""
        return feedback_gains(self._problem, self._u)

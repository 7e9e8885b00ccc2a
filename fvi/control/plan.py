"""What a linear control problem declares to the driver, to plots and to files."""

from functools import partial

import numpy as np

from fvi.control.analysis.feedback import feedback_gains
from fvi.control.analysis.gauge import ControlGauge
from fvi.control.analysis.interpretation import interpret
from fvi.control.analysis.obstruction import out_of_reach
from fvi.control.discrete import DiscreteProblem
from fvi.control.result import ControlResult
from fvi.control.solvers.interior_point import InteriorPoint
from fvi.control.solvers.terminal_newton import TerminalNewton, suits_terminal_newton
from fvi.driver import Result
from fvi.linalg.types import PointLike
from fvi.problem import Fields, Model, Plan, TimeSeries, answer_in
from fvi.validation import Array


class ControlModel(Model):
    """The declarations of a `LinearControl`."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem

    def plan(self) -> Plan:
        """Terminal Newton where it applies, unless it would replay an unstable plant; and units."""
        problem, stages = self._problem, self._problem.stages
        is_terminal = suits_terminal_newton(stages.system)
        # It keeps states of its own for `final`, and under a linear cost nothing holds the plant.
        terminal, final = stages.system.terminal, stages.system.final
        is_linear = terminal.is_quadratic and not terminal.quadratic.any()
        is_safe = final is not None or is_linear or not stages.growth.is_unstable
        return Plan(
            method=TerminalNewton() if is_terminal and is_safe else InteriorPoint(),
            former_method=TerminalNewton() if is_terminal else None,
            controls=problem.controls,
            gauge=partial(ControlGauge, F=problem.operator, yardstick=problem.yardstick),
            warning=lambda: stages.warning,
            obstruction=partial(out_of_reach, problem),
        )

    def interpret(self, result: Result, tol: float) -> ControlResult:
        """The result with the control as its x, and what it shows of the continuous problem."""
        return interpret(self._problem, result, tol)

    def fields(self, solution: PointLike) -> Fields:
        """The control, the state and the costate, as functions of time."""
        rows = self._problem.trajectory(solution)
        return Fields(
            in_time={
                "control": TimeSeries("u", rows.times, rows.control, is_input=True),
                "state": TimeSeries("x", rows.times, rows.state),
                "costate": TimeSeries("p", rows.times, rows.costate),
            },
            tables=partial(self._gains, solution),
        )

    def _gains(self, solution: PointLike) -> dict[str, tuple[list[str], Array]]:
        """A row for each cell: its start, and its gain from each state to each input."""
        problem, x = self._problem, answer_in(solution)
        if x is None or (gains := feedback_gains(problem, x)) is None:
            return {}
        cells, inputs, states = gains.shape
        header = [f"K{j + 1}_{k + 1}" for j in range(inputs) for k in range(states)]
        starts = problem.controls.local_nodes[:-1]
        return {
            "gains": (["t", *header], np.column_stack([starts, gains.reshape(cells, len(header))]))
        }

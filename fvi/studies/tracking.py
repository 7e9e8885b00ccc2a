"""Follows the norm error and the weak error of a run, against the solution that it tends to."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from fvi.driver import Settings, interruption
from fvi.linalg import Vector
from fvi.methods import Method, State
from fvi.problem import VI
from fvi.studies import runs
from fvi.studies.solutions import Solutions
from fvi.studies.stopping import until
from fvi.studies.table import Row

Curve: TypeAlias = dict[str, list[Any]]

#: Every run takes this many steps, after which both errors are noted.
EARLY = 200

#: The steps at which a run is examined for another limit, besides its last.
_LOOKS = frozenset(EARLY // 2 << doublings for doublings in range(64))


@dataclass(frozen=True)
class Tracker:
    """Runs methods on one problem, until the norm error is below the target."""

    solutions: Solutions
    weak_norm: Callable[[Vector], float]
    settings: Settings

    def follow(self, method: Method | str, label: str, start: Vector) -> tuple[Row, Curve]:
        """The row and the sampled errors of a method from a start. Collective."""
        solutions, course = self.solutions, self.solutions.course(method, start)

        def finds_limit(state: State) -> bool:
            is_last = state.iteration == self.settings.max_iter
            if is_last or state.iteration in _LOOKS:
                course.look(state.x, is_last=is_last)
            return course.limit is not None

        run, errors = self._run(course.problem, method, start, solutions.reference, finds_limit)
        course.conclude(run)
        distance = None
        if course.limit is not None:
            # The errors were sampled before the limit was known, so the run is repeated.
            run, errors = self._run(course.problem, method, start, course.limit, lambda _: False)
            distance = solutions.distance(course.limit)
        if interruption.is_requested(start.space.comm):  # It may have ended a search for the limit.
            run = runs.cut_short(run)
        row = errors.row(run) | {"other_solution": distance} | run.names(label)
        return row, errors.curve if run.result else {}

    def _run(
        self,
        problem: VI,
        method: Method | str,
        start: Vector,
        solution: Vector,
        stop: Callable[[State], bool],
    ) -> tuple[runs.Run, "_Errors"]:
        errors = _Errors(self, solution)

        def ends(state: State) -> bool:
            errors.observe(state.iteration, state.x)
            return stop(state) or (errors.reached is not None and state.iteration >= EARLY)

        errors.observe(0, start)
        run = runs.attempt(problem, method, until(ends, replace(self.settings, x0=start)))
        if run.result is not None and run.result.converged and errors.reached is None:
            # The driver ends a run when the projection of the iterate is a solution.
            errors.observe(run.result.iterations, run.result.x)
        return run, errors


class _Errors:
    """Both errors during one run, and the first step at which the norm error met the target."""

    def __init__(self, tracker: Tracker, solution: Vector) -> None:
        self._tracker, self._solution = tracker, solution
        self._difference = solution.space.zeros()
        self.reached: int | None = None
        self.curve: Curve = {"iterations": [], "error": [], "weak_error": []}

    def observe(self, n: int, x: Vector) -> None:
        tracker, error = self._tracker, x.space.distance(x, self._solution)
        if self.reached is None and error < tracker.solutions.target:
            self.reached = n
        wanted = runs.is_sampled(n) or n in (self.reached, EARLY, tracker.settings.max_iter)
        if wanted and math.isfinite(error):
            weak = tracker.weak_norm(self._difference.assign((1.0, x), (-1.0, self._solution)))
            for values, value in zip(self.curve.values(), (n, error, weak), strict=True):
                values.append(value)

    def row(self, run: runs.Run) -> Row:
        result, n = run.result, self.reached
        row: Row = {"iterations": None, "evaluations": None}
        if result is not None and n is not None:
            evaluations = int(result.history["evaluations"][n - 1]) if n else 0
            row = {"iterations": n, "evaluations": evaluations}
        for prefix, end in (("", math.inf if n is None else n), ("early_", EARLY)):
            last = sum(step <= end for step in self.curve["iterations"]) - 1
            for key in ("error", "weak_error"):
                row[prefix + key] = None if result is None else self.curve[key][last]
        outcome = {"reached": row["iterations"] is not None, "steps": result and result.iterations}
        return row | outcome | {"status": run.status, "message": run.message}

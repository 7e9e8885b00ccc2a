"""What the two methods for `LinearControl` share: keeping the best iterate, and giving up."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fvi.control.analysis.unbounded import require_bounded
from fvi.control.operator import ControlOperator
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.shooting import Anchors
from fvi.errors import Breakdown, InputError, Status
from fvi.linalg import Vector
from fvi.methods import Method, Oracle, State
from fvi.methods.memory import Memory, stored_as
from fvi.problem import VI
from fvi.validation import Array

#: A run has stagnated after so many steps that fail to halve the relative error.
_PATIENCE = 30

#: At rounding level fewer are enough, and more would only wander.
_PATIENCE_AT_ROUNDING = 3

#: A relative error below this is at rounding level.
_ROUNDING = 1e-15

#: So is one that has been below _NEAR_ROUNDING, and has since risen by the factor _THROWN_OFF. That
#: is the mark of a Newton system that has become singular to rounding.
_NEAR_ROUNDING, _THROWN_OFF = 1e-10, 1e3

#: From this error down the best iterate is kept, in case a later step throws it away.
_KEPT_BELOW = 1e-5

#: Errors below _NOISY that are within the factor _ALIKE differ only by rounding. The later iterate
#: then counts as better: it still gains in directions that the rounding hides.
_NOISY, _ALIKE = 1e-13, 30

#: Under `fvi.iterate`, which has no tolerance, a run that breaks down below this error is solved
#: and repeats its answer. Otherwise iterating past the solution would raise.
_SOLVED = 1e-12

#: The estimate is the residual in the user's units, up to this multiple of the relative error.
#: In large units that residual stalls at its rounding level, and would never call for a check.
_RESIDUAL_CAP = 100


@dataclass(kw_only=True, eq=False)
class ProgressMemory(Memory):
    """How far the relative error has fallen.

    Attributes:
        least: The error when it last halved.
        least_at: The step at which it did.
        best: The best iterate, once one is worth keeping.
        best_error: Its error.
        shrinkage: The iterate's size over the start's, if that is far smaller, as for integrators
            over a long horizon. The error is relative to the start, so its rounding shrinks too.
        is_finished: Whether the run only repeats its answer.
        anchors: The iterate's `Anchors`, if the method has states and costates of its own.
        best_anchors: The best iterate's.
    """

    least: float = math.inf
    least_at: int = 0
    best: Vector | None = None
    best_error: float = _KEPT_BELOW
    shrinkage: float = 1.0
    is_finished: bool = stored_as("finished", False)
    anchors: Sequence[Any] | None = None
    best_anchors: Sequence[Any] | None = None


def anchors_in(memory: dict[str, Any], stages: Condensed, u: Array) -> Anchors | None:
    """The anchors of the control u in a state's memory, which other ranks may have written."""
    if (stored := memory.get("anchors")) is None:
        return None
    if isinstance(stored, Anchors):  # A checkpoint gives a list, so these are the run's own.
        return stored
    anchors = Anchors(*stored)
    return stages.segments_at(anchors.borders).adopt(u, anchors)


@dataclass(frozen=True, kw_only=True)
class ControlMethod(Method):
    """A method that works on the system behind F, and measures its own error without units."""

    def check(self, problem: VI) -> None:
        self._operator(problem)
        super().check(problem)

    def start(self, oracle: Oracle, x0: Vector, x1: Vector) -> State:
        state = State.at(x0, x1)
        ProgressMemory().attach(state)
        state.estimate = math.nan if oracle.given_start else math.inf
        return state

    def advance(self, oracle: Oracle, state: State) -> None:
        F, memory = self._operator(oracle.problem), ProgressMemory.of(state)
        if memory.is_finished:
            return
        try:
            error, residual = self._step(oracle, state)
            state.estimate = min(max(error, residual), _RESIDUAL_CAP * error) * oracle.scale
            require_bounded(F.stages, F.control(state.x))
            _keep_best(state, memory, error)
            _require_progress(state, memory, error)
        except Breakdown:
            if memory.best is not None:
                state.x.assign((1.0, memory.best))
                memory.anchors = memory.best_anchors
            if oracle.tolerance or memory.least > _SOLVED:
                raise
            memory.is_finished = True
        F.keep(state.x, anchors_in(state.memory, F.stages, F.control(state.x)))

    @abstractmethod
    def _step(self, oracle: Oracle, state: State) -> tuple[float, float]:
        """Take a step, and return the relative error and a guess at the driver's residual."""

    def _operator(self, problem: VI) -> ControlOperator:
        if not isinstance(problem.F, ControlOperator):
            raise InputError(f'{self.name} solves only LinearControl problems. Use method "auto".')
        return problem.F


def _keep_best(state: State, memory: ProgressMemory, error: float) -> None:
    if error < memory.best_error * (_ALIKE if memory.best_error < _NOISY else 1):
        memory.best = (memory.best or state.x.space.zeros()).assign((1.0, state.x))
        memory.best_anchors = memory.anchors
        memory.best_error = min(error, memory.best_error)


def _require_progress(state: State, memory: ProgressMemory, error: float) -> None:
    if error < memory.least / 2:
        memory.least, memory.least_at = error, state.iteration
    least = memory.least / memory.shrinkage
    is_thrown_off = least < _NEAR_ROUNDING and error > _THROWN_OFF * memory.least
    patience = _PATIENCE_AT_ROUNDING if is_thrown_off or least <= _ROUNDING else _PATIENCE
    idle = state.iteration - memory.least_at
    if idle >= patience:
        raise Breakdown(
            Status.STAGNATED,
            f"{patience} steps have gained nothing on a relative residual of {memory.least:.1e}. "
            "Raise tol; a barely reachable final state may allow no better.",
        )

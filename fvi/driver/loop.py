"""The one loop: it advances a method, records, and turns every ending into a result."""

import contextlib
import dataclasses
import logging
import math
import time
from array import array
from functools import partial

import numpy as np

from fvi import log
from fvi.driver import messages
from fvi.driver.checkpoint import Checkpoints
from fvi.driver.choice import is_automatic
from fvi.driver.monitor import Monitor, Progress
from fvi.driver.noise import measure_noise
from fvi.driver.result import Result
from fvi.driver.scale import measure_scale
from fvi.driver.settings import Settings
from fvi.driver.unbounded import shows_unbounded
from fvi.errors import Breakdown, Status, non_finite
from fvi.linalg.failure import exiting_together
from fvi.methods import Method, Oracle, State
from fvi.methods.base import steps
from fvi.methods.probing import largest_entry, safe_norm
from fvi.problem import VI, Obstruction

_RECORDED = ("iteration", "evaluations", "estimate", "step")
_STUCK = (Status.STAGNATED, Status.LINE_SEARCH_FAILED, Status.LINEAR_SOLVE_FAILED)

#: Endings that `_judge` may replace by a more telling one, such as `unbounded`.
_UNEXPLAINED = (Status.MAX_ITERATIONS, Status.DIVERGED, *_STUCK)


def run(
    problem: VI, method: Method, settings: Settings, obstruction: Obstruction | None = None
) -> Result:
    """Run a method to its end. Unlike `solve` it neither chooses, interprets nor warns.

    With an obstruction no step is taken, and its witness is judged in place of an iterate. Only
    the tolerance applies then: nothing is resumed or saved.
    """
    if obstruction is not None:
        settings = Settings(tol=settings.tol)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"), exiting_together():
        return _Run(problem, method, settings, obstruction).result()


class _Run:
    def __init__(
        self, problem: VI, method: Method, settings: Settings, obstruction: Obstruction | None
    ) -> None:
        self._began = time.perf_counter()
        self._problem, self._method, self._settings = problem, method, settings
        self._obstruction = obstruction
        self._is_bound_to_fail = obstruction is not None and obstruction.is_binding
        self._oracle = Oracle(problem, given_start=settings.x0 is not None, tolerance=settings.tol)
        self._monitor = Monitor(self._oracle, settings, Progress())
        self._checkpoints = Checkpoints(problem, method, settings)
        self._history = array("d")
        self._state: State | None = None

    def result(self) -> Result:
        try:
            with self._checkpoints:
                status = self._iterate(self._resume() if self._settings.resume else self._start())
            message = None
        except Breakdown as breakdown:
            status, message = breakdown.status, breakdown.message
        if status != Status.CONVERGED:
            verdict = self._judge(status)
            status, message = verdict, message if verdict == status else None
        return self._report(status, message)

    def _start(self) -> State:
        oracle = self._oracle
        x0, x1 = self._settings.starts(oracle)
        self._state = State.at(x0, x1)  # What is reported if the method cannot even start.
        oracle.scale = measure_scale(oracle)
        if oracle.given_start:
            # A result knows the size that its x was measured against, even where x is 0.
            given = self._settings.x0
            inherited = given.reference_size if isinstance(given, Result) else None
            self._monitor.note_start(max(safe_norm(x0), inherited or 0.0))
        if self._obstruction is None:
            self._state = self._method.start(oracle, x0, x1)
        else:
            self._state = State.at(self._obstruction.witness, self._obstruction.witness)
        return self._state

    def _resume(self) -> State:
        saved = self._checkpoints.load()
        for name, value in saved["oracle"].items():
            setattr(self._oracle, name, value)
        self._monitor = Monitor(self._oracle, self._settings, Progress(**saved["progress"]))
        self._history.extend(saved["history"])
        self._state = State(**saved["state"])
        return self._state

    def _snapshot(self, state: State, progress: Progress) -> dict[str, object]:
        counts = ("evaluations", "projections", "scale", "given_start")
        return {
            "oracle": {name: getattr(self._oracle, name) for name in counts},
            "progress": vars(progress),
            "history": np.array(self._history),
            "state": {f.name: getattr(state, f.name) for f in dataclasses.fields(state)},
        }

    def _iterate(self, state: State) -> Status:
        oracle, settings, checkpoints = self._oracle, self._settings, self._checkpoints
        review, record = self._monitor.review, self._history.extend
        stepping = steps(self._method, oracle, state)
        logs_steps = log.is_enabled(oracle.space.comm, logging.DEBUG)
        status = review(state)
        if self._is_bound_to_fail or (status is None and self._obstruction is not None):
            assert self._obstruction is not None
            raise Breakdown(self._obstruction.status, self._obstruction.message)
        while status is None and state.iteration < settings.max_iter:
            next(stepping)
            record((state.iteration, oracle.evaluations, state.estimate, state.step))
            if logs_steps:
                self._log_step(state)
            if settings.callback is not None and self._callback_stops(state):
                status = Status.STOPPED
            elif settings.checkpoint is not None and checkpoints.is_due():
                checkpoints.save(self._snapshot(state, self._monitor.progress))
                if checkpoints.interrupted:
                    return Status.INTERRUPTED
            status = status or review(state)
        if settings.checkpoint is not None:
            checkpoints.save(self._snapshot(state, self._monitor.progress))
        return status or Status.MAX_ITERATIONS

    def _log_step(self, state: State) -> None:
        line = f"iteration {state.iteration:,}: evaluations {self._oracle.evaluations:,}"
        if math.isfinite(state.estimate):
            line += f", residual about {state.estimate:.1e}"
        if math.isfinite(state.step):
            line += f", step {state.step:.3g}"
        log.announce(self._oracle.space.comm, line, level=logging.DEBUG)

    def _callback_stops(self, state: State) -> bool:
        comm, stop = self._problem.space.comm, False
        try:
            answer = self._settings.callback and self._settings.callback(state)
            stop = answer is True or answer is np.True_
        except (Exception, SystemExit) as error:
            comm.defer(error)
        return comm.sum(float(stop)) > 0

    def _judge(self, status: Status) -> Status:
        """Check the last good iterate, which may show a truer status than the loop's."""
        state, monitor, verdict = self._state, self._monitor, self._monitor.verdict
        if state is None or status == Status.EMPTY_SET:
            return status
        if verdict.is_hopeless:
            return Status.UNBOUNDED if self._is_unbounded(state) else status
        points = [x for x in (state.x, state.w, state.previous) if largest_entry(x) < math.inf]
        # Take the newest point at which F is finite, and if there is none return to the newest.
        for point in points + points[:1]:
            try:
                verdict.check(point, state, stuck=status in _STUCK)
            except Breakdown:
                continue
            if math.isfinite(verdict.residual):
                break
        if self._is_bound_to_fail:
            return status
        if verdict.passed and monitor.is_settled(stuck=status in _STUCK):
            return Status.CONVERGED
        if verdict.passed and status in _UNEXPLAINED:
            return Status.SELECTION_UNSETTLED
        if (
            status == Status.NON_FINITE
            and points
            and monitor.has_run_away(largest_entry(points[0]))
        ):
            status = Status.DIVERGED
        if status in _UNEXPLAINED and self._is_unbounded(state):
            return Status.UNBOUNDED
        if verdict.doubt and status in _UNEXPLAINED:
            return Status.UNDETERMINED
        if status == Status.MAX_ITERATIONS and not math.isfinite(verdict.residual):
            return Status.NON_FINITE
        return status

    def _is_unbounded(self, state: State) -> bool:
        verdict = self._monitor.verdict
        if not verdict.gauge.may_be_unbounded(verdict.x, state.previous):
            return False
        return shows_unbounded(self._oracle, verdict.x, state.previous)

    def _explain(self, status: Status, message: str | None, n: int) -> str:
        """The breakdown's own message or the status's, with what the driver can add to it."""
        verdict = self._monitor.verdict
        if not message:
            is_auto = partial(is_automatic, self._problem, self._method)
            message = messages.explain(status, verdict, self._settings, n, is_auto=is_auto)
        if message == non_finite().message and not n and math.isnan(verdict.residual):
            return messages.UNDEFINED_AT_START
        # An F with coarse rounding either stalls the run or is exactly 0 too early.
        is_suspect = status in (Status.MAX_ITERATIONS, *_STUCK) or (
            status == Status.CONVERGED and (verdict.at_rounding or not verdict.relative)
        )
        if is_suspect and verdict.gauge.may_fade and math.isfinite(verdict.relative):
            with contextlib.suppress(Breakdown):
                noise = measure_noise(self._oracle, verdict.x, verdict.gauge.size)
                if noise and noise.is_coarse:
                    return f"{message} {messages.FLOAT32 if noise.is_float32 else messages.NOISY}"
        return message

    def _report(self, status: Status, message: str | None) -> Result:
        problem, oracle, verdict = self._problem, self._oracle, self._monitor.verdict
        x, checked = verdict.x, math.isfinite(verdict.residual)
        columns = np.array(self._history).reshape(-1, len(_RECORDED)).T
        history = dict(zip(_RECORDED, columns, strict=True))
        history |= {name: history[name].astype(np.int64) for name in _RECORDED[:2]}
        iterations = self._state.iteration if self._state else 0
        self._state = None  # Frees the method's vectors before Newton's correction needs its own.
        oracle.free_work()
        with contextlib.suppress(Breakdown):  # A probe that fails must not cost the answer.
            verdict.measure()
            if status == Status.CONVERGED and verdict.look_for_fading():
                status = Status.UNDETERMINED
        message = self._explain(status, message, iterations)
        multipliers = correction = None
        if measured := math.isfinite(verdict.relative):
            with contextlib.suppress(Breakdown):
                multipliers = verdict.multipliers()
            with contextlib.suppress(Breakdown):
                correction = verdict.correction()
        oracle.cache.clear()
        return Result(
            x=x,
            status=status,
            message=message,
            method=self._method.name,
            iterations=iterations,
            evaluations=oracle.evaluations,
            projections=oracle.projections,
            residual=verdict.residual,
            relative_residual=verdict.relative if measured else None,
            reference_size=verdict.gauge.size if measured else None,
            error_estimate=None if correction is None else correction.size,
            multipliers=multipliers,
            gap=verdict.gap,
            scale=oracle.scale,
            objective=problem.objective(x) if checked else None,
            error=problem.error(x) if checked else None,
            seconds=problem.space.comm.max(time.perf_counter() - self._began),
            history=history,
        )

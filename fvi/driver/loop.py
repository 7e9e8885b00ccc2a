"""The one loop: it advances a method, records, and turns every ending into a result."""

import dataclasses
import math
import time
from array import array

import numpy as np

from fvi.driver.checkpoint import Checkpoints
from fvi.driver.monitor import Monitor, Progress
from fvi.driver.result import Result
from fvi.driver.scale import measure_scale
from fvi.driver.settings import Settings
from fvi.errors import Breakdown, Status, non_finite
from fvi.linalg import Vector
from fvi.linalg.failure import exiting_together
from fvi.methods import Method, Oracle, State
from fvi.problem import VI

_RECORDED = ("iteration", "evaluations", "estimate", "step")
_STUCK = (Status.STAGNATED, Status.LINE_SEARCH_FAILED)
_MAYBE_UNBOUNDED = (Status.MAX_ITERATIONS, Status.DIVERGED, *_STUCK)

_MESSAGES = {
    Status.MAX_ITERATIONS: "the residual is still {residual:.1e} after {n} iterations. Raise "
    'max_iter or tol, or try the method "auto".',
    Status.SELECTION_UNSETTLED: "x solves the VI, but has not settled on the selected solution. "
    'Raise max_iter or select_tol, or try the method "auto".',
    Status.STOPPED: "the callback stopped the solve at a residual of {residual:.1e}.",
    Status.INTERRUPTED: "a signal ended the solve after {n} iterations. Resume from {checkpoint}.",
    Status.DIVERGED: "the iterates grow without bound. Use a smaller step or an adaptive method, "
    "and check that F is monotone and that a solution exists.",
    Status.STAGNATED: "the iterates stand still or cycle, at a residual of {residual:.1e}. F may "
    "jump or be noisy there, or the step not suit it: raise tol, rescale F, or change the method.",
    Status.UNBOUNDED: "the problem is unbounded: −F points along a ray of the set as far as it was "
    "followed, so there is no solution. Add bounds, or a term that grows.",
}


def run(problem: VI, method: Method, settings: Settings) -> Result:
    """Run a method to its end. Unlike `solve` it neither chooses nor warns."""
    # Norms shrink with the domain, so that on a tiny one any point would pass.
    share = min(1.0, 10 * math.sqrt(problem.space._measure))
    settings = dataclasses.replace(
        settings, tol=share * settings.tol, select_tol=share * settings.select_tol
    )
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"), exiting_together():
        return _Run(problem, method, settings).result()


class _Run:
    def __init__(self, problem: VI, method: Method, settings: Settings) -> None:
        self._began = time.perf_counter()
        self._problem, self._method, self._settings = problem, method, settings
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
        message = message or self._explain(status)
        if message == non_finite().message and self._is_undefined_at_start():
            message = (
                "F returned NaN or infinity at the start, or values too large to square. Give an "
                "x0 at which it is finite, such as a point inside the set."
            )
        return self._report(status, message)

    def _start(self) -> State:
        oracle = self._oracle
        x0, x1 = self._settings.starts(oracle)
        self._state = State.at(x0, x1)  # What is reported if the method cannot even start.
        oracle.scale = measure_scale(oracle)
        self._state = self._method.start(oracle, x0, x1)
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
        advance, review, record = self._method.advance, self._monitor.review, self._history.extend
        status = review(state)
        while status is None and state.iteration < settings.max_iter:
            advance(oracle, state)
            state.iteration += 1
            record((state.iteration, oracle.evaluations, state.estimate, state.step))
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
        state, monitor, certificate = self._state, self._monitor, self._monitor.certificate
        if state is None or status == Status.EMPTY_SET:
            return status
        floor = 1.0 if status in _STUCK else 0.0
        points = [x for x in (state.x, state.w, state.previous) if self._largest(x) < math.inf]
        for point in points + points[:1]:
            try:
                certificate.check(point, floor=floor)
            except Breakdown:
                continue
            if math.isfinite(certificate.residual):
                break
        if certificate.passed and monitor.is_settled():
            return Status.CONVERGED
        if certificate.passed and status in _MAYBE_UNBOUNDED:
            return Status.SELECTION_UNSETTLED
        if (
            status == Status.NON_FINITE
            and points
            and monitor.has_run_away(self._largest(points[0]))
        ):
            status = Status.DIVERGED
        if status in _MAYBE_UNBOUNDED and certificate.shows_unbounded():
            return Status.UNBOUNDED
        if status == Status.MAX_ITERATIONS and not math.isfinite(certificate.residual):
            return Status.NON_FINITE
        return status

    def _is_undefined_at_start(self) -> bool:
        moved = self._state is not None and self._state.iteration > 0
        return not moved and math.isnan(self._monitor.certificate.residual)

    def _largest(self, x: Vector) -> float:
        """The largest size of an entry, or infinity if one is not finite."""
        size = max(float(x.values.max(initial=0)), -float(x.values.min(initial=0)))
        return self._problem.space.comm.max(size if math.isfinite(size) else math.inf)

    def _explain(self, status: Status) -> str:
        residual, n = self._monitor.certificate.residual, self._state and self._state.iteration
        if status == Status.NON_FINITE:
            return non_finite().message
        if status != Status.CONVERGED:
            return _MESSAGES[status].format(
                residual=residual, n=n, checkpoint=self._settings.checkpoint
            )
        if residual <= self._settings.tol:
            return f"the residual is {residual:.1e}, within the tolerance."
        return (
            f"the residual {residual:.1e} is above the tolerance but at F's rounding level, so "
            "double precision allows no better."
        )

    def _report(self, status: Status, message: str) -> Result:
        problem, oracle, certificate = self._problem, self._oracle, self._monitor.certificate
        x, checked = certificate.x, math.isfinite(certificate.residual)
        columns = np.array(self._history).reshape(-1, len(_RECORDED)).T
        history = dict(zip(_RECORDED, columns, strict=True))
        history |= {name: history[name].astype(np.int64) for name in _RECORDED[:2]}
        iterations = self._state.iteration if self._state else 0
        self._state = None  # Frees the method's vectors before the objective needs its own.
        oracle.cache.clear()
        return Result(
            x=x,
            status=status,
            message=message,
            method=self._method.name,
            iterations=iterations,
            evaluations=oracle.evaluations,
            projections=oracle.projections,
            residual=certificate.residual,
            gap=certificate.gap,
            scale=oracle.scale,
            objective=problem.objective(x) if checked else None,
            error=problem.error(x) if checked else None,
            seconds=problem.space.comm.max(time.perf_counter() - self._began),
            history=history,
        )

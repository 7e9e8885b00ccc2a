"""The two ways to run a method."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar, cast

from fvi import log
from fvi.driver.checkpoint import automatic_writer
from fvi.driver.choice import choose, require_problem
from fvi.driver.loop import run
from fvi.driver.result import Result
from fvi.driver.settings import Settings
from fvi.errors import ConvergenceWarning, Status
from fvi.linalg.types import PathLike, PointLike
from fvi.methods import Method, Oracle, State
from fvi.methods.base import steps
from fvi.problem import VI, model_of
from fvi.spaces.following import current_data, each_with, remember
from fvi.text import plain_text
from fvi.validation import flag

ResultT = TypeVar("ResultT", bound=Result, covariant=True)


class Problem(Protocol[ResultT]):
    """A `VI`, as a type checker sees it: with the kind of its result."""

    @property
    def _result_type(self) -> type[ResultT]: ...


def solve(
    problem: Problem[ResultT],
    method: Method | str = "auto",
    *,
    x0: PointLike | None = None,
    x1: PointLike | None = None,
    tol: float = 1e-8,
    select_tol: float = 1e-5,
    max_iter: int = 10_000,
    callback: Callable[[State], object] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60,
    resume: PathLike | None = None,
    verbose: bool = False,
) -> ResultT:
    """Solve a problem, and verify the answer. Collective.

    Args:
        problem: A `VI`, or a control or obstacle problem.
        method: A method, its name in kebab case, or `"auto"`.
        x0: The start: anything that makes a vector, or a result, also from a coarser mesh. By
            default the problem's own, else the projection of 0. It is not changed.
        x1: The second start of a two-point method; by default `x0`.
        tol: The relative residual to reach, and where rounding allows also the residual
            ‖x − P(x − F(x)/s)‖.
        select_tol: With `select=`, how little x must move while the regularising weight halves,
            also relative to its size.
        max_iter: The most iterations, those before a resumed checkpoint included.
        callback: Called with the live `State` after each step. Returning `True` stops the solve.
        checkpoint: A file for the method's state. It is written at intervals, at the end, and on
            SIGINT or SIGTERM, which then end the solve.
        checkpoint_seconds: The interval.
        resume: A checkpoint of the same problem and method to go on from, in place of `x0`.
        verbose: Write a line a step to standard error, through the logger `fvi`.

    Returns:
        The result, whether or not the solve converged. For linear control, a `ControlResult`.

    Warns:
        ConvergenceWarning: If it did not converge, unless the callback stopped it.
    """
    settings = Settings(
        x0=x0,
        x1=x1,
        tol=tol,
        select_tol=select_tol,
        max_iter=max_iter,
        callback=callback,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        resume=resume,
    )
    vi = require_problem(problem)
    comm, model = vi.space.comm, model_of(vi)
    with log.verbosity(flag("verbose", verbose)), current_data(vi) as data:
        chosen = choose(vi, method)
        if resume is not None and isinstance(method, str):
            chosen = automatic_writer(resume, vi, method, chosen)
        began, plan = time.perf_counter(), model.plan()
        if log.is_enabled(comm):
            name, size = plain_text(vi.name or "a problem"), (plan.controls or vi.space).size
            log.announce(
                comm, "solving %s, with %s unknowns, by %s", name, f"{size:,}", chosen.name
            )
        if (warning := plan.warning()) is not None and comm.rank == 0:
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        plain = run(vi, chosen, settings, plan.obstruction(tol))
        result = model.interpret(plain, tol)
        remember(vi, result.x, data)
        if result is not plain:  # The problem's own work, before and after the run, counts too.
            result.seconds = time.perf_counter() - began
        log.announce(comm, "%s in %.3g s: %s", result.status, result.seconds, result.message)
    if not result.converged and result.status != Status.STOPPED:
        warnings.warn(f"{result.method}: {result.message}", ConvergenceWarning, stacklevel=2)
    return cast(ResultT, result)


def iterate(
    problem: VI,
    method: Method | str = "auto",
    *,
    x0: PointLike | None = None,
    x1: PointLike | None = None,
    copy: bool = True,
) -> Iterator[State]:
    """A method's states for n = 1, 2, …, without end and with no test of convergence. Collective.

    Args:
        problem: As for `solve`.
        method: As for `solve`.
        x0: As for `solve`.
        x1: As for `solve`.
        copy: Yield copies, which may be kept. Otherwise each step overwrites the last state.

    Raises:
        ArithmeticError: If the method cannot go on. Its `status` is what `solve` would report.
    """
    with current_data(require_problem(problem)) as data:
        chosen = choose(problem, method)
        oracle = Oracle(problem, given_start=x0 is not None)
        starts = Settings(x0=x0, x1=x1).starts(oracle)
        states = steps(chosen, oracle, chosen.start(oracle, *starts))
    states = each_with(problem, data, states) if data else states
    return (state.copy() for state in states) if copy else states

"""One run of a study, and the rule by which counts over several meshes are judged."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fvi.driver import Result, Settings, interruption, solve
from fvi.driver.choice import choose
from fvi.errors import ConvergenceWarning, InputError, Status
from fvi.linalg import Comm
from fvi.methods import Method, State
from fvi.problem import VI, Selection
from fvi.studies import guard, stopping
from fvi.studies.table import Row, label_of, labels_of

_REFUSED = "refused"
_NOT_RUN = "the study was interrupted before this run."
_CUT_SHORT = "Ctrl-C ended this run."
_SOLVED_FIRST = "it reached a solution, to rounding, before the rule was met."
_MEASURES = ("iterations", "evaluations", "projections", "seconds", "residual", "error")
OUTCOME_KEYS = (*_MEASURES, "status", "converged", "message")

#: Counts vary a little from mesh to mesh even where they are bounded: small ones by a few steps,
#: and large ones by a share.
_SLACK_STEPS, _SLACK_SHARE = 3, 0.15

RULE = (
    "Counts are called bounded if over the last three meshes they rise by at most "
    f"{_SLACK_STEPS} in all, or by at most {_SLACK_SHARE:.0%} for each doubling of the cells."
)


@dataclass(frozen=True)
class Run:
    """How a method ended on a problem. One that refused it, or raised, has no result."""

    status: str
    message: str
    result: Result | None = None
    chosen: str | None = None

    def row(self, key: str, cells: int | None, problem: VI) -> Row:
        """What `compare` and `refine` report of any run."""
        summary = {} if self.result is None else self.result.summary()
        measures = {key: summary.get(key) for key in _MEASURES}
        size = {"cells": cells, "unknowns": problem.space.size}
        outcome = {"status": self.status, "converged": self.status in ("converged", "stopped")}
        return {"method": key, **size, **measures, **outcome, "message": self.message}

    def names(self, label: str) -> Row:
        """A row's `label`, which is shown in place of its `method`, and what `"auto"` chose."""
        is_auto = label == "auto" and self.chosen is not None
        return {"label": f"auto ({self.chosen})" if is_auto else label, "chosen": self.chosen}


class Stopwatch:
    """The time that a run has taken on this rank, less what the study has added to it."""

    def __init__(self) -> None:
        self._began, self._paused = time.perf_counter(), 0.0
        self._method: Method | None = None

    def start(self, method: Method) -> None:
        """Count from now, for a run of this method."""
        self._method, self._began = method, time.perf_counter()

    def discount(self, since: float) -> None:
        """Leave out the time since that value of `time.perf_counter`."""
        self._paused += time.perf_counter() - since

    @property
    def discounted(self) -> float:
        """The seconds that are not the method's."""
        return self._paused + guard.seconds_spent(self._method)

    def at(self, moment: float) -> float:
        """The method's seconds up to a value of `time.perf_counter` after the last discount."""
        return moment - self._began - self.discounted


def attempt(
    problem: VI, method: Method | str, settings: Settings, watch: Stopwatch | None = None
) -> Run:
    """Solve, with a failure of the method as an outcome and not an error. Collective."""
    comm, watch, chosen = problem.space.comm, watch or Stopwatch(), None
    if interruption.is_requested(comm):
        return Run(str(Status.INTERRUPTED), _NOT_RUN)
    interrupts = interruption.Watch(settings.callback)
    settings = replace(settings, callback=interrupts.callback)
    try:
        try:
            running = choose(problem, guard.guarded(method, comm))
        except InputError as refusal:
            return refused(refusal)
        chosen = running.name if isinstance(method, str) and method == "auto" else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            watch.start(running)
            if isinstance(settings, stopping.RuledSettings):
                result, status, message = _solve_by_rule(problem, method, running, settings)
            else:
                result = solve(problem, running, **vars(settings))
                status, message = result.status, result.message
    except guard.MethodError as error:
        return Run("failed", str(error))
    except ArithmeticError as error:
        if not comm.is_common(error):
            raise
        return Run("failed", guard.report(error, comm), chosen=chosen)
    # A rank's discount includes its wait for slower ones, which is the method's time.
    result.seconds = comm.max(result.seconds) - comm.min(watch.discounted)
    run = Run(str(status), message, result, chosen)
    return cut_short(run) if interrupts.has_stopped(comm) else run


def cut_short(run: Run) -> Run:
    """The run as one that Ctrl-C has ended."""
    message = _NOT_RUN if run.message == _NOT_RUN else _CUT_SHORT
    return replace(run, status=str(Status.INTERRUPTED), message=message)


def has_nothing_to_show(rows: Sequence[Row]) -> bool:
    """Whether Ctrl-C came before the first run."""
    return all(row["message"] == _NOT_RUN for row in rows)


def interruptions(comm: Comm) -> list[str]:
    """A note on a study that Ctrl-C has ended. Collective."""
    note = "The study was interrupted: its last runs may be unfinished, and later ones missing."
    return [note] if interruption.is_requested(comm) else []


def _solve_by_rule(
    problem: VI, given: Method | str, running: Method, settings: Settings
) -> tuple[Result, Status, str]:
    """The result, with a status and a message that go by the rule, which the driver's do not."""
    is_met = False

    def rule(state: State) -> bool:
        nonlocal is_met
        is_met = settings.callback is not None and bool(settings.callback(state))
        return is_met

    selects = stopping.selection_of(running if isinstance(given, str) else given)
    if problem.select is None and selects != Selection.ANY:
        running = stopping.unchecked_at_start(running)
    result = solve(problem, running, **vars(replace(settings, callback=rule)))
    if problem.space.comm.any(is_met) or not result.converged:
        return result, result.status, result.message
    if result.iterations < settings.max_iter:
        return result, result.status, _SOLVED_FIRST
    return (
        result,
        Status.MAX_ITERATIONS,
        "the rule was not met, though the last point is a solution.",
    )


def solved_first(rows: Sequence[Row]) -> list[str]:
    """A note on the runs that count as converged without having met the user's rule."""
    early = labels_of(row for row in rows if row["message"] == _SOLVED_FIRST)
    names = ", ".join(early.values())
    return [f"At a solution, to rounding, before the rule was met: {names}."] if early else []


def refused(refusal: InputError) -> Run:
    """The outcome of a method that cannot take the problem, or its own parameters."""
    return Run(_REFUSED, str(refusal))


def warm_up(problem: VI, method: Method | str, settings: Settings) -> None:
    """Take a step first, so that loading kernels is not charged to whichever method comes first."""
    once = replace(settings, max_iter=min(1, settings.max_iter), callback=None)
    with warnings.catch_warnings(action="ignore"):  # The run itself gives them.
        attempt(problem, method, once)


def require_one_taken(rows: Sequence[Row]) -> None:
    """If every method refuses, the input is at fault."""
    if all(row["status"] == _REFUSED for row in rows):
        raise InputError(rows[0]["message"])


def failures(rows: Sequence[Row], over: Sequence[str] = ()) -> list[str]:
    """A note for each method whose status does not speak for itself, from its last such row.

    `over` has the keys that tell a comparison's cases apart.
    """
    plain = ("converged", "max-iterations", "stopped", "selection-unsettled", "interrupted")
    failed = [row for row in rows if row["status"] not in plain]
    counts, notes = Counter(row["method"] for row in failed), []
    for method, row in {row["method"]: row for row in failed}.items():
        case = ", ".join(f"{key}={row[key]}" for key in over)
        more = f", the last of {counts[method]} failures" * (counts[method] > 1)
        notes.append(f"{label_of(row)}{f' at {case}{more}' * bool(over)}: {row['message']}")
    return notes


def is_sampled(iteration: int) -> bool:
    """Whether a curve has a point here: at every early step, then 32 times for each doubling."""
    return iteration % (1 << max(iteration.bit_length() - 6, 0)) == 0


def verdict(rows: Sequence[Row], done: str) -> tuple[str, str]:
    """Whether one method's iterations are "bounded", "growing" or "undecided", and a sentence.

    Args:
        rows: Its rows, from the coarsest mesh to the finest.
        done: The key that says whether a run finished.
    """
    last = rows[-3:]
    counts = ", ".join(str(row["iterations"]) if row[done] else "unfinished" for row in rows)
    finished = [row for row in (last if rows[-1][done] else rows) if row[done]]
    word = "undecided"
    if rows[-1][done] and len(finished) == len(last) > 1:
        word = "growing" if _rises(last[0], last[-1], last[-1]["iterations"]) else "bounded"
    elif finished and not rows[-1][done]:
        # A run that was cut short needs at least the steps that it took.
        cut = rows[rows.index(finished[-1]) + 1]
        steps = cut.get("steps") or cut["iterations"]
        grew = len(finished) > 1 and _rises(finished[-2], finished[-1], finished[-1]["iterations"])
        if cut["status"] == "max-iterations" and (grew or _rises(finished[-1], cut, steps)):
            word = "growing"
    finding = {"bounded": "stay bounded", "growing": "are growing", "undecided": "allow no verdict"}
    return word, f"{labels_of(rows)[rows[0]['method']]}: iterations {finding[word]} ({counts})."


def _rises(coarse: Row, fine: Row, count: int) -> bool:
    doublings = math.log2(fine["cells"] / coarse["cells"])
    allowed = coarse["iterations"] * (1 + _SLACK_SHARE) ** doublings
    return bool(count > max(allowed, coarse["iterations"] + _SLACK_STEPS))

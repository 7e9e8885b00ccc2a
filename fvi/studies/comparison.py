"""Several methods, on one problem or over many cases."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fvi.driver import Settings
from fvi.driver.choice import choose
from fvi.driver.interruption import until_requested
from fvi.errors import InputError
from fvi.linalg.types import PointLike
from fvi.methods import Method, State
from fvi.methods.registry import named_methods
from fvi.problem import VI, model_of
from fvi.spaces import L2
from fvi.studies import cases, inputs, labels, runs, stopping, variants
from fvi.studies.measures import COSTS, OF_RESULTS, Measure, MeasureLike, measure_of
from fvi.studies.table import Row, Table, shared_by
from fvi.validation import number, unknown_name

_USUAL = (
    "auto",
    "inertial-projection-contraction",
    "multi-parameter-projection",
    "mann-subgradient-extragradient",
    "inertial-hyperplane",
    "minimum-norm-subgradient-extragradient",
    "relaxed-inertial-subgradient-extragradient",
    "extragradient",
)
_SELECTING = ("viscosity-subgradient-extragradient", "hybrid-viscosity-extragradient")


def compare(
    problem: cases.Problems,
    methods: inputs.Methods | None = None,
    *,
    x0: PointLike | None = None,
    x1: PointLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    stop: Callable[[State], bool] | None = None,
    lipschitz: float | None = None,
    measure: MeasureLike | None = None,
    cost: str = "evaluations",
    over: cases.Over | None = None,
) -> Table:
    """Run methods from one start under one stopping rule. A failure is a row too. Collective.

    Args:
        problem: A problem, a catalogue name, a problem file, or a function that builds a problem
            from the parameters in `over`. Or a list of these, or a mapping from names to them.
        methods: Names or methods, or a mapping from labels to them, or `"all"`. By default
            `"auto"`, the six recent methods and the extragradient method, less those that cannot
            honour the first problem's `select`.
        x0: As for `solve`.
        x1: As for `solve`.
        tol: As for `solve`.
        max_iter: As for `solve`.
        stop: A stopping rule in place of `tol`: a function that says whether a state is final.
            A method with no anchor also ends, as converged, once it has solved to rounding.
        lipschitz: F's Lipschitz constant, for fixed-step methods that are given by name.
        measure: What the curves follow: a formula in `error`, `residual`, `objective`, `norm`,
            `change`, `step` and `n`, or a function of the state, or of the state and the problem.
            By default the error, or the residual where no solution is known.
        cost: What the measure is drawn against: `"evaluations"`, `"iterations"` or `"seconds"`.
        over: Lists of values, of which every combination is a case. A key is `"random_start"`,
            whose values are seeds; `"x0"`, `"x1"` or `"tol"`; a parameter of the methods, such as
            `"inertia"`; or one of the problem, such as `"seed"`. A tuple of keys varies them
            together, and a mapping in place of a list names the values.

    Returns:
        A row for each case and method, with `method`, `cells` (on an interval), `unknowns`,
        `iterations`, `evaluations`, `projections`, `seconds`, `residual`, `error`, `status`,
        `message` and `converged`, which says whether the stopping rule was met. `label` is what is
        shown for the method, and `chosen` is the one that `"auto"` ran. Rows also have the keys of
        `over`, `problem` for a list of problems, and the last value of a given `measure`. The
        table's `profile()` sums up the cases.
    """
    settings = Settings(x0=x0, x1=x1, tol=tol, max_iter=max_iter)
    if not isinstance(cost, str) or cost not in COSTS:
        raise unknown_name("cost", cost, COSTS)
    if lipschitz is not None:
        number("lipschitz", lipschitz, above=0)
    given = None if measure is None else measure_of(measure)
    if isinstance(methods, str) and methods == "all":
        methods = ["auto", *named_methods()]
    entrants = inputs.labelled(_USUAL + _SELECTING if methods is None else methods)
    design = cases.Design(problem, over, entrants.values())
    rule = "the given residual" if design.varies_tolerance else f"a residual of {tol:g}"
    if stop is not None:
        if design.varies_tolerance:
            raise InputError("stop replaces tol, so over cannot vary that")
        settings, rule = stopping.until(stop, settings), "the given rule"
    shown = labels.shown(entrants, methods, design.varied)
    rows: list[Row] = []
    curves: list[dict[str, Any]] = []
    names: dict[str, None] = {}
    last = None
    for case in until_requested(design.cases(settings)):
        if last is None and methods is None:
            entrants = {name: name for name in _usual(case.problem)}
        if case.problem is not last:
            last, warm = case.problem, set[str]()
            names[case.keys.get("problem", last.name or "problem")] = None
            followed = given or measure_of("residual" if last.solution is None else "error")
            followed.check(last)
        for key, entrant in entrants.items():
            race = _Race(case, followed)
            run = race.run(entrant, lipschitz, is_warm=key in warm)
            warm |= {key} if run.result is not None else set()
            row, curve = race.report(run, key, shown[key])
            if given is not None:
                row["measure"] = curve[given.name][-1] if curve else None
            rows.append(case.keys | row | case.keys)
            curves.append(curve)
    assert last is not None
    runs.require_one_taken(rows)
    notes = [f"Each run ends at {rule}, or after {max_iter} iterations."]
    notes += runs.solved_first(rows) + runs.failures(rows, design.keys)
    notes += runs.interruptions(last.space.comm)
    is_mixed = given is None and any("residual" in curve for curve in curves)
    details: dict[str, Any] = {
        "tol": None if stop else tol,
        "max_iter": max_iter,
        "measure": "residual" if is_mixed else followed.name,
    }
    if cost != "evaluations" or design.keys:
        details |= {"cost": cost, "over": design.keys}
    table = Table("compare", ", ".join(names), rows, notes, details, curves)
    return shared_by(table, last.space.comm)


def _usual(problem: VI) -> list[str]:
    usual = _USUAL + _SELECTING * (problem.select is not None)
    return [name for name in usual if _takes(problem, name)]


def _takes(problem: VI, method: Method | str) -> bool:
    try:
        choose(problem, method)
    except InputError:
        return False
    return True


class _Race:
    """One method's run in one case. Drawing its curve costs it neither time nor evaluations."""

    def __init__(self, case: cases.Case, measure: Measure) -> None:
        self._case, self._measure, self._watch = case, measure, runs.Stopwatch()
        self._samples: dict[int, tuple[float, float]] = {}
        self._state: State | None = None

    def run(self, entrant: Method | str, lipschitz: float | None, *, is_warm: bool) -> runs.Run:
        problem, settings = self._case.problem, self._case.settings
        try:
            method = self._method(entrant, lipschitz)
        except InputError as refusal:
            return runs.refused(refusal)
        if not is_warm:
            runs.warm_up(problem, method, settings)
        return runs.attempt(problem, method, replace(settings, callback=self._observe), self._watch)

    def _method(self, entrant: Method | str, lipschitz: float | None) -> Method | str:
        problem, parameters = self._case.problem, self._case.parameters
        if lipschitz is not None and isinstance(entrant, str) and "step" not in parameters:
            with contextlib.suppress(InputError):  # It may have refused for another reason.
                if not _takes(problem, entrant):
                    return variants.varied(entrant, {"lipschitz": lipschitz} | parameters)
        return variants.varied(entrant, parameters)

    def _observe(self, state: State) -> bool:
        began, stop = time.perf_counter(), self._case.settings.callback
        if runs.is_sampled(state.iteration):
            value = self._measure(state, self._case.problem)
            self._samples[state.iteration] = self._watch.at(began), value
        if self._measure.name not in OF_RESULTS:  # Keeping the state keeps its memory.
            self._state = state
        stops = stop is not None and bool(stop(state))
        self._watch.discount(began)
        return stops

    def report(self, run: runs.Run, key: str, label: str) -> tuple[Row, dict[str, Any]]:
        """The row and the curve, which are the same on all ranks. Collective."""
        problem, name, result = self._case.problem, self._measure.name, run.result
        space = model_of(problem).plan().controls or problem.space
        cells = space.cells if isinstance(space, L2) else None
        row = run.row(key, cells, problem) | run.names(label)
        if result is None:
            return row, {}
        final = self._samples.pop(result.iterations, None)
        if name in OF_RESULTS:
            last = math.nan if row[name] is None else row[name]
        elif final is not None:
            last = final[1]
        else:
            x = problem.point(result)
            last = self._measure(self._state or State.at(x, x), problem)
        samples = self._samples
        counts = [int(result.history["evaluations"][n - 1]) for n in samples]
        times = [min(seconds, result.seconds) for seconds, _ in samples.values()]
        curve = {
            "iterations": [*samples, row["iterations"]],
            "evaluations": [*counts, row["evaluations"]],
            name: [*(value for _, value in samples.values()), last],
            "seconds": [*times, row["seconds"]],
        }
        return row, problem.space.comm.broadcast(curve)

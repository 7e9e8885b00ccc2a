"""How iterations and errors change as the mesh is refined."""

from collections.abc import Callable, Iterable
from typing import Any

from fvi.driver import Settings
from fvi.errors import InputError
from fvi.methods import State
from fvi.spaces import Space
from fvi.spaces.base import metric_of
from fvi.studies import inputs, labels, runs, stopping
from fvi.studies.series import Series
from fvi.studies.table import Row, Table, labels_of, shared_by
from fvi.validation import unknown_name

_DEFAULT_METHODS = {"l2": "auto", "euclidean": "inertial-projection-contraction"}
_ORDER_NAMES = {
    "order": "the error",
    "l1_order": "the L1 error",
    "objective_order": "the objective",
}


def refine(
    problem: inputs.Family,
    cells: Iterable[int],
    methods: inputs.Methods | None = None,
    *,
    metric: str = "l2",
    tol: float = 1e-8,
    max_iter: int = 10_000,
    stop: Callable[[State], bool] | None = None,
) -> Table:
    """Solve on a sequence of meshes, each from a cold start. Collective.

    Errors are true distances to the continuous solution: the problem's own, or else an optimum that
    a run has verified. Without either they are differences from the next finer mesh, and a note
    says so.

    Args:
        problem: A catalogue name, a problem file, or a function from a number of cells to a
            problem. Give such a problem its `solution` as a function of the coordinates.
        cells: The meshes.
        methods: As for `compare`. By default `"auto"`; in the Euclidean metric
            `InertialProjectionContraction`, since Newton's method does not feel the metric.
        metric: `"l2"` for the problem's own, even if that is H¹; or `"euclidean"` to iterate in
            the dot product of the coefficients, which needs a box in L². Both stop on the same
            residual. Errors are always in L².
        tol: As for `solve`.
        max_iter: As for `solve`.
        stop: As for `compare`.

    Returns:
        A row for each method and mesh, with the keys of `compare` and `order`,
        `l1_error` and `l1_order` (for controls), `objective`, `objective_error` and
        `objective_order`. `details["verdicts"]` has `"bounded"`, `"growing"` or `"undecided"`
        for each method's iterations. `details["orders"]` has each method's orders as fitted to
        all its meshes, or `None` where it has fewer than three errors.
    """
    if isinstance(metric, str) and metric.lower() == "h1":
        raise InputError(
            'H1 is chosen by the problem, and the study\'s metric "l2" then means that. Pose the '
            'problem with metric="H1", or on the command line with --set metric=H1.'
        )
    if not isinstance(metric, str) or (metric := metric.lower()) not in _DEFAULT_METHODS:
        raise unknown_name("metric", metric, _DEFAULT_METHODS)
    entrants = inputs.labelled(_DEFAULT_METHODS[metric] if methods is None else methods)
    settings = Settings(tol=tol, max_iter=max_iter)
    if stop is not None:
        settings = stopping.until(stop, settings)
    shown = labels.shown(entrants, methods)
    series = [Series(key, shown[key], one, metric, settings) for key, one in entrants.items()]
    for count, member in inputs.members(problem, cells):
        for one in series:
            one.extend(member, count)
        runs.require_one_taken([one.rows[-1] for one in series])
    optimum = member.exact_objective
    verified = {count: found for one in series for count, found in one.verified.items()}
    finest = verified[max(verified)] if verified else None
    for one in series:
        one.conclude(optimum, verified)
    rows = [row for one in series for row in one.rows]
    reference = "verified" if finest and finest.control else "differences"
    objective_reference = "verified" if finest else "differences"
    verdicts = {one.key: runs.verdict(one.rows, "converged") for one in series}
    details: dict[str, Any] = {
        "metric": metric,
        "tol": None if stop else tol,
        "max_iter": max_iter,
        "reference": reference if member.solution is None else "exact",
        "objective_reference": objective_reference if optimum is None else "exact",
        "verdicts": {label: word for label, (word, _) in verdicts.items()},
        "orders": {one.key: one.fitted_orders() for one in series},
    }
    if finest and "verified" in (details["reference"], details["objective_reference"]):
        details |= {"refined_objective": finest.objective, "switching_times": finest.times}
    notes = [
        *_remarks(rows, details, member.space),
        *_order_notes(rows, details["orders"]),
        *runs.solved_first(rows),
        *runs.failures(rows),
        *runs.interruptions(member.space.comm),
        runs.RULE,
    ]
    notes += [sentence for _, sentence in verdicts.values()]
    name = member.name or "problem"
    table = Table("refine", name, rows, notes, details, [])
    return shared_by(table, member.space.comm)


def _remarks(rows: list[Row], details: dict[str, Any], space: Space) -> list[str]:
    notes = []
    if not metric_of(space).is_diagonal:
        notes.append("Steps and residuals are in H¹, and errors in L².")
    if details["metric"] == "euclidean":
        notes.append("Steps use the Euclidean metric; residuals and errors are still in L².")
    if details["reference"] == "differences":
        notes.append("No solution is known: errors are differences from the next finer mesh.")
    if details["objective_reference"] == "differences" and any(r["objective"] for r in rows):
        notes.append("No optimum is known: its errors are differences from the next finer mesh.")
    if "refined_objective" in details:
        what = "Errors" if details["reference"] == "verified" else "The objective's errors"
        value = details["refined_objective"]
        notes.append(f"{what} are from the verified optimum, whose objective is {value:.12g}.")
    return notes


def _order_notes(rows: list[Row], orders: dict[str, dict[str, float | None]]) -> list[str]:
    notes = []
    for method, label in labels_of(rows).items():
        fits = [
            f"{fit:.2f} for {_ORDER_NAMES[key]}"
            for key, fit in orders[method].items()
            if fit is not None
        ]
        if fits:
            notes.append(f"{label}: the fitted order is {', '.join(fits)}.")
    if not notes and any(row[key] is not None for row in rows for key in _ORDER_NAMES):
        notes.append("No order is fitted to two errors: add a mesh.")
    return notes

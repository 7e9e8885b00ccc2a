"""Weak against strong convergence, from starts that oscillate ever faster and from a fixed one."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

from fvi import catalog
from fvi.driver import Settings, interruption
from fvi.errors import InputError
from fvi.spaces import Euclidean
from fvi.studies import inputs, labels, runs
from fvi.studies.solutions import NEGLIGIBLE, Solutions
from fvi.studies.table import Row, Table, label_of, shared_by
from fvi.studies.tracking import EARLY, Tracker
from fvi.studies.weak_topology import weak_topology
from fvi.validation import number

_DEFAULT_METHODS = ("inertial-projection-contraction", "minimum-norm-subgradient-extragradient")

#: The parameters by which the catalogue's problems grow.
_SIZES = ("cells", "size", "firms")


def weak_strong(
    problem: inputs.Family,
    cells: Iterable[int],
    methods: inputs.Methods | None = None,
    *,
    error: float = 0.1,
    max_iter: int = 30_000,
) -> Table:
    """Count the iterations to a given norm error from two starts, mesh by mesh. Collective.

    The oscillating start is the solution plus a cosine of norm 1 with eight cells a period, so
    these starts tend to the solution weakly but not in norm. The fixed start is the problem's own,
    and is also the anchor of Halpern's methods in both runs, unless the problem has a `select`.

    The weak error is ‖V(x − x*)‖ with V the Volterra operator, on a PDE mesh the space's
    `weak_norm`, and in `Euclidean` (Σ (x − x*)ₖ²/k²)^½. Where there are many solutions, x* is the
    one that the method selects, or else the one that the run converges to.

    Args:
        problem: As for `refine`.
        cells: The meshes. In `Euclidean` they are the dimensions, and set a catalogue problem's
            `size` or `firms`.
        methods: As for `compare`. By default one weakly and one strongly convergent method.
        error: The norm error to reach.
        max_iter: The most iterations of a run.

    Returns:
        A row for each method and mesh, from the oscillating start. It has `iterations` and
        `evaluations` to reach `error` (`None` if never), `error` and `weak_error` there or else at
        the end, `early_error` and `early_weak_error` after 200 steps, and `fixed_iterations`. If
        x* is not the solution that the starts oscillate about, `other_solution` is their distance.
        `details["fixed_rows"]` has the same from the fixed start. `details["verdicts"]` and
        `details["fixed_verdicts"]` are as for `refine`, for the two starts.
    """
    target = number("error", error, above=0)
    settings = Settings(max_iter=max_iter)
    settings = replace(settings, select_tol=min(settings.select_tol, NEGLIGIBLE * target))
    entrants = inputs.labelled(_DEFAULT_METHODS if methods is None else methods)
    family, shown = _family(problem), labels.shown(entrants, methods)
    found: dict[str, list[tuple[Row, Row, dict[str, Any]]]] = {label: [] for label in entrants}
    space = None
    for count, member in inputs.members(family, cells):
        if isinstance(member.space, Euclidean) and member.space == space:
            raise _fixed_dimension(member.name or "this problem")
        space = member.space
        weak_norm, oscillation = weak_topology(space)
        try:
            solutions = Solutions(member, target)
        except InputError:
            if not interruption.is_requested(space.comm):
                raise
            continue  # Ctrl-C has ended the search for the solution.
        tracker = Tracker(solutions, weak_norm, settings)
        for label, method in entrants.items():
            row, curve = tracker.follow(method, shown[label], solutions.reference + oscillation)
            fixed_row, fixed_curve = tracker.follow(method, shown[label], solutions.start)
            names = {"method": label, "cells": count}
            row = names | row | {"fixed_iterations": fixed_row["iterations"]}
            for key in ("other_solution", "label", "chosen"):  # Released CSV columns come first.
                row[key] = row.pop(key)
            found[label].append((row, names | fixed_row, curve | {"fixed": fixed_curve}))
        runs.require_one_taken([series[-1][0] for series in found.values()])
    if not any(found.values()):
        raise KeyboardInterrupt
    rows, fixed_rows, curves = map(list, zip(*chain(*found.values()), strict=True))
    verdicts, sentences = _verdicts(rows, "oscillating")
    fixed_verdicts, fixed_sentences = _verdicts(fixed_rows, "fixed")
    notes = [
        f"Iterations until the norm error is below {target:g}, from the oscillating start and from "
        f"the fixed one; none means not within {max_iter}.",
        f"Early errors are from the oscillating start, after {min(EARLY, max_iter)} iterations.",
        *runs.failures(fixed_rows + rows),
        *runs.interruptions(member.space.comm),
        runs.RULE,
        *sentences,
        *fixed_sentences,
    ]
    details = {
        "target": target,
        "max_iter": max_iter,
        "verdicts": verdicts,
        "fixed_verdicts": fixed_verdicts,
        "fixed_rows": fixed_rows,
    }
    name = member.name or "problem"
    table = Table("weak-strong", name, rows, notes, details, curves)
    return shared_by(table, member.space.comm)


def size_parameter(name: str) -> str:
    """The parameter of a catalogue problem that `cells` sets."""
    parameters = catalog.entry(name).parameters
    if (key := next((key for key in _SIZES if key in parameters), None)) is None:
        raise _fixed_dimension(name)
    return key


def _fixed_dimension(name: str) -> InputError:
    return InputError(
        f"{name} has a fixed dimension, in which weak and strong convergence are the same. The "
        "study needs a problem that grows, such as skew-chain or scaled-volterra."
    )


def _family(problem: inputs.Family) -> inputs.Family:
    if not isinstance(problem, str) or problem not in catalog.names():
        return problem
    key = size_parameter(problem)
    return lambda count: catalog.load(problem, **{key: count})


def _verdicts(rows: list[Row], start: str) -> tuple[dict[str, str], list[str]]:
    """Each method's verdict from one start, and the notes on that start."""
    words, notes = {}, [f"From the {start} start:"]
    for label in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == label]
        words[label], sentence = runs.verdict(own, "reached")
        notes.append(sentence)
        if others := [row for row in own if row["other_solution"] is not None]:
            where = ", ".join(f"{r['other_solution']:.2g} on {r['cells']} cells" for r in others)
            notes.append(
                f"{label_of(own[0])}: tends to another solution, at a distance of {where}. Its "
                "errors are measured against that one."
            )
    if {row["iterations"] for row in rows if row["reached"]} == {0}:
        notes.append(f"The {start} start already meets the error, so ask for a smaller one.")
    return words, notes

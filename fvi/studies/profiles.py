"""Performance profiles.

E. D. Dolan and J. J. Moré, Benchmarking optimization software with performance profiles,
Mathematical Programming 91 (2002), 201–213.
"""

import math
import statistics

from fvi.errors import InputError, Status
from fvi.studies.measures import COSTS
from fvi.studies.table import Row, Table, labels_of
from fvi.validation import unknown_name


def cost_of(row: Row, cost: str) -> float:
    """A run's cost, which is infinite if it did not converge."""
    return row[cost] if row["converged"] else math.inf


def profile(table: Table, cost: str | None) -> Table:
    """See `Table.profile`."""
    if table.study != "compare":
        raise InputError(f"a profile is made from the table of compare, not of {table.study}")
    cost = table.details.get("cost", "evaluations") if cost is None else cost
    if cost not in (known := (*COSTS, "projections")):
        raise unknown_name("cost", cost, known)
    over, labels = table.details.get("over", []), labels_of(table.rows)
    cases: dict[tuple[object, ...], dict[str, float]] = {}
    for row in table.rows:
        case = cases.setdefault(tuple(row[key] for key in over), dict.fromkeys(labels, math.inf))
        case[row["method"]] = cost_of(row, cost)
    interrupted = (row for row in table.rows if row.get("status") == Status.INTERRUPTED)
    cut = {tuple(row[key] for key in over) for row in interrupted}
    cases = {key: case for key, case in cases.items() if key not in cut} or cases
    rows, ratios = [], {}
    for method, label in labels.items():
        costs = [case[method] for case in cases.values()]
        own = ratios[method] = [_ratio(case[method], min(case.values())) for case in cases.values()]
        counts = {"cases": len(costs), "solved": sum(map(math.isfinite, costs))}
        for key, bound in (("best", 1), ("within_2", 2), ("within_10", 10)):
            counts[key] = sum(ratio <= bound for ratio in own)
        spread = {"least": min(costs), "median": statistics.median(costs), "most": max(costs)}
        rows.append({"method": method, "label": label, **counts, **spread})
    notes = [
        f"The cost is in {cost}. That of a run that did not converge is infinite (a dash).",
        "Best and within count the cases in which the cost is at most 1, 2 or 10 times the least "
        "of any method.",
    ]
    if cut:
        fate = "counts as unsolved" if cut <= cases.keys() else "is left out"
        notes.append(f"The study was interrupted, and its unfinished case {fate}.")
    keys = [dict(zip(over, case, strict=True)) for case in cases]
    details = {"cost": cost, "cases": keys, "ratios": ratios}
    return Table("profile", table.problem, rows, notes, details)


def _ratio(cost: float, best: float) -> float:
    """A start that is already a solution costs no iteration, which counts as one here."""
    if math.isinf(cost):
        return math.inf
    return 1.0 if cost == best else cost / (best or 1)

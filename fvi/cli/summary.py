"""What `fvi solve` reports, as a record and as text."""

import math
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from fvi.cli import printing
from fvi.driver import Result
from fvi.linalg import Comm
from fvi.linalg.backend import backend
from fvi.problem import VI

_CONTROL_KEYS = ("horizon", "switching_times", "refined_objective", "singular_arcs")
_MOST_TIMES_SHOWN = 12
_FORMATS = {
    "residual": ".2e",
    "relative_residual": ".2e",
    "error_estimate": ".1e",
    "gap": ".2e",
    "error": ".3e",
    "objective": ".12g",
}


def record(problem: VI, result: Result, setup: float, solve: float) -> dict[str, Any]:
    """The object that `--json` prints. It has the same leading keys for every problem."""
    figures = result.summary()
    del figures["seconds"]
    return {
        "problem": problem.name,
        "method": result.method,
        "backend": backend().name,
        "ranks": Comm.world().size,
        "unknowns": result.x.space.size,
        **figures,
        "message": re.sub(r"\b(max_iter|select_tol|tol)\b", _as_option, result.message),
        **{key: figures.get(key) for key in _CONTROL_KEYS},
        "setup_seconds": setup,
        "solve_seconds": solve,
    }


def text(figures: dict[str, Any]) -> str:
    """A record for a reader."""
    rows = [
        (name if index == 0 else "", line)
        for name, value in _rows(figures)
        for index, line in enumerate(textwrap.wrap(value, 76, break_on_hyphens=False))
    ]
    return printing.columns(rows)


def _as_option(name: re.Match[str]) -> str:
    return "--" + name[0].replace("_", "-")


def _rows(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    where = _count(figures["ranks"], "rank") if figures["backend"] == "petsc" else "NumPy storage"
    yield "problem", f"{figures['problem']}: {_count(figures['unknowns'], 'unknown')} on {where}"
    work = (_count(figures[f"{noun}s"], noun) for noun in ("iteration", "evaluation"))
    yield "method", f"{figures['method']}: {', '.join(work)}"
    yield "status", f"{figures['status']}: {figures['message']}"
    for name, form in _FORMATS.items():
        known = figures[name] is not None and math.isfinite(figures[name])
        if known and not (name.endswith("residual") and figures["converged"]):
            yield name.replace("_", " "), format(figures[name], form)
    if figures["switching_times"] is not None:
        yield from _truth_rows(figures)
        if figures["converged"]:
            yield from _control_rows(figures)
        if (warning := figures["mesh_warning"]) and warning not in figures["message"]:
            yield "warning", warning
    yield (
        "time",
        f"{figures['setup_seconds']:.2f} s to set up, {figures['solve_seconds']:.2f} s to solve",
    )


def _truth_rows(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """How near the control comes to `final` on the mesh, and what it does to the true plant."""
    if figures["true_objective"] is not None:
        yield "true objective", f"{figures['true_objective']:.10g}"
    for name in ("distance", "true_distance"):
        if figures[name] is not None and math.isfinite(figures[name]):
            yield name.replace("_", " "), f"{figures[name]:.3g} from final"
    yield "replay", figures["replay"]


def _control_rows(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if figures["refined_objective"] is not None:
        yield "refined objective", f"{figures['refined_objective']:.12g}"
    if figures["discretisation_error"] is not None:
        about = "" if figures["verified"] else "about "
        yield (
            "discretisation",
            f"shifts the objective by {about}{figures['discretisation_error']:+.2e}",
        )
    digits = ".12g" if figures["verified"] else ".6g"
    yield "horizon", f"{figures['horizon']:.12g}"
    inputs = list(zip(figures["switching_times"], figures["singular_arcs"], strict=True))
    for index, (times, arcs) in enumerate(inputs, start=1):
        of = f" of u{index}" if len(inputs) > 1 else ""
        yield f"switches{of}", _listed([format(time, digits) for time in times])
        if arcs:
            yield (
                f"singular arcs{of}",
                _listed([f"{start:.6g} to {end:.6g}" for start, end in arcs]),
            )
    yield "refinement", figures["refinement"]


def _listed(items: list[str]) -> str:
    rest = len(items) - _MOST_TIMES_SHOWN
    more = f" and {rest} more (see --json)" if rest > 0 else ""
    return (", ".join(items[:_MOST_TIMES_SHOWN]) or "none") + more


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"

"""One method over a sequence of meshes: its errors, and their orders."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from fvi.control.result import ControlResult, optimal_control
from fvi.driver import Result, Settings
from fvi.errors import InputError, Status
from fvi.linalg import Vector
from fvi.methods import Method
from fvi.problem import VI, model_of
from fvi.spaces import ProductSpace
from fvi.spaces.base import metric_of
from fvi.studies import distances, runs
from fvi.studies.metric import attempt_in_coefficients
from fvi.studies.table import Row

_ERRORS = ("error", "l1_error", "objective_error")

#: A line passes through any two points, so it takes three to show that errors have an order.
_FEWEST_POINTS = 3


@dataclass(frozen=True)
class Verified:
    """A continuous optimum that a run has verified. It has no control if that is not unique."""

    objective: float
    times: list[list[float]]
    control: Callable[..., Any] | None


class Series:
    """One method's rows. It keeps the last mesh's result, and controls that await an optimum."""

    def __init__(
        self, key: str, label: str, method: Method | str, metric: str, settings: Settings
    ) -> None:
        self.key, self._label, self._method, self._settings = key, label, method, settings
        self.verified: dict[int, Verified] = {}
        self._controls: dict[int, Vector] = {}
        self._attempt = runs.attempt if metric == "l2" else attempt_in_coefficients
        self.rows: list[Row] = []
        self._last: Result | None = None

    def extend(self, problem: VI, cells: int) -> None:
        # A given start keeps a method from starting on coarser meshes.
        start = problem.C.project(0) if problem.start is None else problem.start
        settings = replace(self._settings, x0=start)
        if not self.rows:
            runs.warm_up(problem, self._method, settings)
        run = self._attempt(problem, self._method, settings)
        # An error or an order from a run that was cut short would mislead.
        result = None if run.status == Status.INTERRUPTED else run.result
        row = run.row(self.key, cells, problem)
        row["objective"] = None if result is None else result.objective
        row |= {name: None for key in _ERRORS for name in (key, _order_key(key))}
        is_control = model_of(problem).plan().controls is not None
        powers = {"error": 2, "l1_error": 1} if is_control else {"error": 2}
        if result is not None and problem.solution is not None:
            row |= {key: _error(problem, result, power) for key, power in powers.items()}
        elif result is not None and self._last is not None:
            self.rows[-1] |= _differences(problem, self._last, result, powers)
        if isinstance(result, ControlResult) and result.refined_objective is not None:
            found = result.refined_objective, result.switching_times, optimal_control(result)
            self.verified[cells] = Verified(*found)
        if result is not None and is_control and problem.solution is None:
            self._controls[cells] = result.x
        self.rows.append(row | run.names(self._label))  # The released CSV columns come first.
        self._last = result

    def conclude(self, optimum: float | None, verified: dict[int, Verified]) -> None:
        """Fill in the errors that needed the finer meshes, and all orders. Collective."""
        following = [*(row["objective"] for row in self.rows[1:]), None]
        for row, finer in zip(self.rows, following, strict=True):
            # A mesh's own optimum comes first, in case the family's data depend on the mesh.
            found = verified.get(row["cells"], verified[max(verified)]) if verified else None
            if found and found.control and (u := self._controls.get(row["cells"])) is not None:
                row["error"] = distances.distance_to(u, found.control, 2)
                row["l1_error"] = distances.distance_to(u, found.control, 1)
            reference = optimum if optimum is not None else found.objective if found else finer
            if reference is not None and row["objective"] is not None:
                row["objective_error"] = abs(row["objective"] - reference)
        for coarse, fine in pairwise(self.rows):
            for key in _ERRORS:
                if coarse["converged"] and fine["converged"] and coarse[key] and fine[key]:
                    order = math.log(coarse[key] / fine[key], fine["cells"] / coarse["cells"])
                    fine[_order_key(key)] = order

    def fitted_orders(self) -> dict[str, float | None]:
        """The slope of each error against the cells, by least squares on logarithmic axes."""
        orders: dict[str, float | None] = {}
        for key in _ERRORS:
            points = [
                (row["cells"], row[key]) for row in self.rows if row["converged"] and row[key]
            ]
            orders[_order_key(key)] = None
            if len(points) >= _FEWEST_POINTS:
                cells, errors = np.log(points).T
                orders[_order_key(key)] = -float(np.polyfit(cells, errors, 1)[0])
        return orders


def _order_key(key: str) -> str:
    return key.replace("error", "order")


def _error(problem: VI, result: Result, power: int) -> float | None:
    if problem.exact is not None:
        return distances.distance_to(result.x, problem.exact, power)
    is_l2 = power == 2 and metric_of(problem.space).is_diagonal
    return result.error if is_l2 else distances.norm(result.x - problem.solution, power)


def _differences(problem: VI, coarse: Result, fine: Result, powers: dict[str, int]) -> Row:
    try:
        moved = problem.point(coarse)
    except InputError:  # The family's spaces are no meshes of one domain.
        return {}
    if isinstance(moved.space, ProductSpace) and moved.space != fine.x.space:
        moved = moved.space.split(moved)[0]  # The control, without its multiplier.
    return {key: distances.norm(fine.x - moved, power) for key, power in powers.items()}

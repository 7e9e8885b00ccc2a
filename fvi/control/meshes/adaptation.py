"""Refines a mesh until the objective's relative error is estimated below an accuracy."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi.control.discrete import DiscreteProblem
from fvi.control.meshes.layout import Layout, discretise
from fvi.control.meshes.splitting import (
    Parts,
    cells_within,
    parts_for_error,
    parts_for_rates,
    split,
)
from fvi.control.meshes.trial import MeshOptimum, attempt
from fvi.control.model.system import ControlSystem
from fvi.control.schemes.base import Scheme
from fvi.control.schemes.exact import Exact
from fvi.errors import Status
from fvi.linalg import Comm
from fvi.log import announce, silence
from fvi.validation import Array, number

#: Below this accuracy the solver's rounding hides the mesh's error.
_LEAST_ACCURACY = 1e-12

#: A mesh may need so many floats, which take 2 GB. The limit does not depend on the machine, so
#: neither does the mesh.
_MOST_NUMBERS = 2**28

#: The most meshes that are solved. Each gains up to a factor of 8, or of 128 under exact steps.
_MOST_ROUNDS = 30

#: A mesh on which the solve fails has its cells cut into so many parts; at most so often, unless
#: it is known that a finer mesh will do.
_RETRY_PARTS, _RETRIES = 4, 4

#: The search ends when so many meshes in a row have not lowered the error.
_PATIENCE = 4

#: A mesh is accepted at the first share of the accuracy, which leaves room for the estimate's own
#: error. A new mesh aims at the second, so that it seldom falls just short.
_ACCEPTED, _AIM = 0.8, 0.6

#: An optimum that cannot be told from 0 has no relative error. This share of the size of the cost's
#: terms then stands for it.
_NEGLIGIBLE = 1e-3

#: A cost below this share of the initial state's is 0, if the solver cannot tell it from that.
_ZERO = 1e-13


class _Mesh(NamedTuple):
    """A mesh, its objective, a bound on that one's error, and the size that this is relative to."""

    layout: Layout
    objective: float
    error: float
    size: float


def discretise_accurately(
    system: ControlSystem,
    scheme: Scheme,
    start: Layout,
    horizon: float | None,
    comm: Comm,
    accuracy: float,
) -> DiscreteProblem:
    """The problem on a refinement of `start`, with a warning if it falls short. Collective.

    Rank 0 finds the mesh alone. Sums over ranks round differently, and a checkpoint must find the
    same mesh on any number of them.
    """
    accuracy = number("accuracy", accuracy, at_least=_LEAST_ACCURACY, below=1)
    found: tuple[Layout, str | None] = start, None
    with comm.together(), np.errstate(all="ignore"):
        if comm.rank == 0:
            alone = replace(system, terminal=system.terminal.on_one_rank())
            found = _Refinement(alone, scheme, horizon, accuracy).refine(start)
    layout, shortfall = comm.broadcast(found)
    problem = discretise(system, scheme, layout, horizon, comm)
    if shortfall is not None:
        problem.stages.warning = " ".join(filter(None, [shortfall, problem.stages.warning]))
    return problem


class _Refinement:
    """Solves, estimates each cell's error, and splits the cells, on one rank."""

    def __init__(
        self, system: ControlSystem, scheme: Scheme, horizon: float | None, accuracy: float
    ) -> None:
        self._system, self._scheme, self._horizon = system, scheme, horizon
        self._accuracy, self._comm = accuracy, Comm.alone()
        self._most = cells_within(_MOST_NUMBERS, system, scheme)
        self._limit = f"a mesh for this system may have {self._most:,} cells at most."
        self._limit += ' Use scheme = "exact".' * (not isinstance(scheme, Exact))
        self._best: _Mesh | None = None
        # What the initial state would cost, if it were held, gives a size to an optimum of 0.
        self._held_cost = 0.5 * (horizon or 0) * float(system.initial @ system.Q @ system.initial)

    def refine(self, start: Layout) -> tuple[Layout, str | None]:
        """The best mesh, and what to tell the user if it is not accurate enough."""
        if (layout := self._fit_for_rates(start)) is None:
            return self._fall_short(start, f"the system's rates need more cells, and {self._limit}")
        first, failures, idle = layout, 0, 0
        for _ in range(_MOST_ROUNDS):
            nodes, trial = self._solve(layout, self._scheme)
            if isinstance(trial, MeshOptimum) and self._costs_nothing(trial):
                # No control does better. But nothing then weights Euler's errors.
                exact = (
                    trial if isinstance(self._scheme, Exact) else self._solve(layout, Exact())[1]
                )
                if isinstance(exact, MeshOptimum) and self._costs_nothing(exact):
                    return layout, None
                trial = Status.UNDETERMINED
            if isinstance(trial, Status):
                announce(self._comm, "on %d cells the solve ends as %s", layout.cells, trial)
                if trial in (Status.UNREACHABLE, Status.UNBOUNDED):  # The result will say so.
                    return layout, None
                failures += trial != Status.MESH_TOO_COARSE
                if failures > _RETRIES or _RETRY_PARTS * layout.cells > self._most:
                    cause = f"the solve on {layout.cells:,} cells ends as {trial}."
                    return self._fall_short(first, cause)
                layout = _cut(layout, nodes, np.full(layout.cells, _RETRY_PARTS))
                continue
            errors = trial.errors
            bound = abs(errors.estimate) + errors.uncertainty
            mesh = _Mesh(layout, trial.objective, bound, self._size(trial))
            announce(self._comm, "on %d cells the error is up to %.1e", layout.cells, mesh.error)
            if mesh.error <= _ACCEPTED * self._accuracy * mesh.size:
                return layout, None
            idle += 1
            if self._best is None or mesh.error < self._best.error:
                self._best, idle = mesh, 0
            if idle == _PATIENCE or mesh.error <= 3 * errors.noise:
                return self._fall_short(first, "the solver's own error allows no better.")
            if layout.cells > self._most / 2:
                return self._fall_short(first, self._limit)
            second, goal = np.abs(errors.holding) + errors.doubts, _AIM * self._accuracy * mesh.size
            parts = parts_for_error(nodes, errors.stepping, second, goal, self._most)
            if parts.max() == 1:
                return self._fall_short(first, "the cells are as short as floating point allows.")
            layout = _cut(layout, nodes, parts)
        return self._fall_short(first, f"{_MOST_ROUNDS} refinements are the limit.")

    def _solve(self, layout: Layout, scheme: Scheme) -> tuple[Array, MeshOptimum | Status]:
        with silence():
            problem = discretise(self._system, scheme, layout, self._horizon, self._comm)
        return problem.controls.nodes, attempt(problem)

    def _costs_nothing(self, trial: MeshOptimum) -> bool:
        """Whether the cost is a sum of squares, and 0 to rounding."""
        terminal = self._system.terminal
        if self._horizon is None or not terminal.is_quadratic or terminal.linear.any():
            return False
        away = self._system.initial - terminal.target
        unsteered = 0.5 * float(away @ terminal.quadratic @ away)
        return trial.objective <= min(_ZERO * unsteered, trial.errors.uncertainty)

    def _size(self, trial: MeshOptimum) -> float:
        """The least size that the optimum may have, or what stands for it if that is 0."""
        errors = trial.errors
        if self._best is None:  # A state that decays by itself costs far less than a held one.
            self._held_cost = min(self._held_cost, abs(trial.objective))
        least = abs(trial.objective - errors.estimate) - errors.uncertainty
        if least > abs(errors.estimate):
            return least
        return max(least, _NEGLIGIBLE * max(errors.cost_size, self._held_cost))

    def _fit_for_rates(self, layout: Layout) -> Layout | None:
        """The mesh cut until the scheme can follow the system on it, if the limit allows that."""
        if self._horizon is None:
            return layout
        space = layout.space(self._horizon, 1, self._comm)
        parts = parts_for_rates(space.nodes, self._system, self._scheme)
        while parts.sum() <= max(self._most, layout.cells):
            finer = _cut(layout, space.nodes, parts.astype(np.int64))
            if not self._scheme.warning(self._system, finer.space(self._horizon, 1, self._comm)):
                return finer
            parts *= 2
        return None

    def _fall_short(self, first: Layout, cause: str) -> tuple[Layout, str | None]:
        """The best mesh, or else the first, and the warning."""
        opening = f"accuracy = {self._accuracy:g} was not reached"
        if (best := self._best) is None:
            return first, f"{opening}: {cause}"
        if best.error <= self._accuracy * best.size:
            return best.layout, None
        return best.layout, (
            f"{opening}: on {best.layout.cells:,} cells the objective, {best.objective:.6g}, may "
            f"be wrong by {best.error:.1e}, and {cause}"
        )


def _cut(layout: Layout, nodes: Array, parts: Parts) -> Layout:
    if layout.nodes is None and parts.min() == parts.max():  # Equal cells share their step.
        return Layout(layout.cells * int(parts[0]), layout.grading)
    return Layout.at(split(nodes, parts))

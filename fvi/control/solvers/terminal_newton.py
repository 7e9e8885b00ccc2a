"""The default method when the state is priced only at the end."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fvi.control.model.system import ControlSystem
from fvi.control.solvers.base import ControlMethod, ProgressMemory
from fvi.control.solvers.costate_newton import CostateNewton, ProximalProgress
from fvi.control.solvers.reachability import distance_cost
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.end_condition import EndCondition, end_condition
from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.methods import Oracle, State
from fvi.methods.memory import Memory, cached
from fvi.problem import VI
from fvi.validation import number


@dataclass(kw_only=True, eq=False)
class TerminalMemory(Memory):
    """What `TerminalNewton` carries from step to step.

    Attributes:
        progress: A `ProximalProgress` in its stored form, from the first step on.
    """

    progress: dict[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class TerminalNewton(ControlMethod):
    """Proximal-point steps u ← P(uₙ − σF(u)), each solved by Newton's method on the final costate.

    For a `LinearControl` with no `state_quadratic`, a diagonal `control_quadratic`, and either no
    fixed final state or no cost. In the second case the cost φ is the squared miss of that state.
    For an unstable plant that miss is renormalised, and each control gets states of its own.

    Let S = ∂x_K/∂u, and g and LLᵀ be the gradient and Hessian of φ. With each input in units of
    its range, a step d minimises gᵀSd + ½‖LᵀSd‖² + ½⟨u, Ru⟩ + ‖d‖²/(2σ) with u = uₙ + d in the box.
    For the final costate p = g + Lw and τ = 1/(R + 1/σ), that is

        d = P(uₙ − τ(Sᵀp + Ruₙ)) − uₙ,    w = LᵀSd.

    So the dual unknown w has at most one entry for each state. Newton's method solves

        (I + LᵀS τχ SᵀL) Δw = LᵀSd − w,

    where χ marks the entries inside their bounds. Each trial w is at most one pass over the cells,
    and counts as one evaluation of F.

    R. T. Rockafellar, Monotone operators and the proximal point algorithm, SIAM J. Control Optim.
    14 (1976), 877–898. The subproblems are solved as in X. Li, D. Sun and K.-C. Toh, A highly
    efficient semismooth Newton augmented Lagrangian method for solving Lasso problems, SIAM J.
    Optim. 28 (2018), 433–458.

    Attributes:
        growth: The factor by which σ grows at each step.
    """

    growth: float = 10.0

    source: ClassVar[str] = (
        "Rockafellar's proximal-point method, with semismooth Newton on its dual"
    )
    assumptions: ClassVar[str] = "linear control with a convex cost of the final state"
    convergence: ClassVar[str] = "superlinear; steps independent of the mesh"

    def __post_init__(self) -> None:
        number("growth", self.growth, above=1)

    def check(self, problem: VI) -> None:
        super().check(problem)
        if not suits_terminal_newton(self._operator(problem).stages.system):
            raise InputError(
                f"{self.name} takes no state_quadratic, only a diagonal control_quadratic, and no "
                "cost beside a fixed final state. Use interior-point."
            )

    def start(self, oracle: Oracle, x0: Vector, x1: Vector) -> State:
        state = super().start(oracle, x0, x1)
        F = self._operator(oracle.problem)
        u = F.control(state.x)
        given = u if F.arrival is None or oracle.given_start else F.arrival
        np.clip(given, F.stages.lower, F.stages.upper, out=u)
        F.tail(state.x)[:] = 0.0
        if (condition := _condition(oracle, F.stages)) is not None:
            ProgressMemory.of(state).anchors = condition.anchors(u)
        return state

    def _step(self, oracle: Oracle, state: State) -> tuple[float, float]:
        F = self._operator(oracle.problem)
        condition = _condition(oracle, F.stages)
        solver = cached(oracle, CostateNewton, lambda: _solver_for(F.stages, condition))
        memory, passes = TerminalMemory.of(state), solver.passes
        u, out = F.control(state.x), F.control(state.previous)
        stored = memory.progress
        progress = solver.begin(u) if stored is None else ProximalProgress.from_stored(stored)
        state.step = progress.sigma
        solver.step(u, out, progress, self.growth)
        F.tail(state.previous)[:] = 0.0
        state.shift()
        state.w, state.y = state.previous, state.x
        memory.progress = vars(progress)
        if condition is not None:
            ProgressMemory.of(state).anchors = condition.anchors(out)
        oracle.evaluations += solver.passes - passes
        oracle.projections += solver.passes - passes
        # From a root mean square in the inputs' units to a bound on the L² norm.
        sizes = (condition or F.stages).input_sizes
        unit = progress.gradient_scale * math.sqrt(F.stages.space.end) / sizes.min()
        return progress.error, progress.error * float(unit) / oracle.scale


def _condition(oracle: Oracle, stages: Condensed) -> EndCondition | None:
    if stages.system.final is None:
        return None
    return cached(oracle, EndCondition, lambda: end_condition(stages))


def _solver_for(stages: Condensed, condition: EndCondition | None) -> CostateNewton:
    system = stages.system
    cost = system.terminal if condition is None else distance_cost(condition)
    return CostateNewton(stages, cost, np.diag(system.R), condition)


def suits_terminal_newton(system: ControlSystem) -> bool:
    """Whether `TerminalNewton` takes this problem."""
    if system.final is not None:
        return system.is_free_of_cost
    return not system.Q.any() and np.array_equal(system.R, np.diag(np.diag(system.R)))

"""The default method for running costs and fixed final states."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fvi.control.solvers import warm_start
from fvi.control.solvers.base import ControlMethod, ProgressMemory
from fvi.control.solvers.riccati_barrier import ControlBarrierMemory, RiccatiBarrier
from fvi.errors import Breakdown
from fvi.linalg import Vector
from fvi.log import announce
from fvi.methods import Oracle, State
from fvi.methods.memory import cached
from fvi.methods.newton.nested import is_cold, solve_coarser
from fvi.validation import flag

#: The relative residual of a coarse solve. A rougher one blurs the switches that it is to locate.
#: Below it, trouble on the fine mesh comes from rounding and no longer from the start.
_COARSE_RESIDUAL = 1e-8

#: A coarse solution with the wrong arcs pins the iterates to the wrong bounds. That shows as a step
#: this short. A cold start is then quicker than going on.
_SHORT_STEP = 0.25

#: If the bounds cannot hold an unstable plant, the multipliers dwarf those of a start that assumes
#: they can. That shows as a step this short, or so many without progress. A plant at the very
#: edge of what they can hold still takes steps above 0.1.
_STALLED_STEP, _IDLE_STEPS = 0.01, 15


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(ControlMethod):
    """Mehrotra's predictor-corrector method, with Riccati sweeps for its Newton systems.

    It takes any `LinearControl`, whether the control is bang-bang, singular or chattering, and
    however unstable the plant. Its unknowns are the inputs u, the states x and the costates p. With
    the slacks s and the multipliers z of the bounds, it follows

        xᵢ₊₁ = Φᵢxᵢ + Γᵢuᵢ + dᵢ,    pᵢ = Φᵢᵀpᵢ₊₁ + ∂ℓᵢ/∂x,    Γᵢᵀpᵢ₊₁ + ∂ℓᵢ/∂u = hᵢ(z₋ − z₊),

    and s₋z₋ = s₊z₊ = μ as μ falls to 0. Here ℓᵢ is a cell's cost, and p_K = ∇φ(x_K) + ν with the
    multiplier ν of `final`. Newton's system is a linear-quadratic control problem without bounds.
    So a step costs O(cells): one evaluation of the equations, one Riccati recursion and two solves.
    States and costates are stored only every √cells nodes or so, as in multiple shooting.

    S. Mehrotra, On the implementation of a primal-dual interior point method, SIAM J. Optim. 2
    (1992), 575–601. C. V. Rao, S. J. Wright and J. B. Rawlings, Application of interior-point
    methods to model predictive control, J. Optim. Theory Appl. 99 (1998), 723–757.

    Attributes:
        nested: Whether to start from the solution on a tenth of the cells, from 1,000 cells and
            if no start is given. Steps and evaluations are counted on the finest mesh only.
    """

    nested: bool = True

    source: ClassVar[str] = "Mehrotra (1992), with a Riccati recursion split over the ranks"
    assumptions: ClassVar[str] = "linear control with a convex cost"
    convergence: ClassVar[str] = "superlinear; steps nearly independent of the mesh"

    def __post_init__(self) -> None:
        flag("nested", self.nested)

    def start(self, oracle: Oracle, x0: Vector, x1: Vector) -> State:
        state = super().start(oracle, x0, x1)
        if (anchors := self._operator(oracle.problem).kept_anchors(x0)) is not None:
            ProgressMemory.of(state).anchors = anchors
        return state

    def _step(self, oracle: Oracle, state: State) -> tuple[float, float]:
        F, memory = self._operator(oracle.problem), ControlBarrierMemory.of(state)
        barrier = cached(oracle, RiccatiBarrier, lambda: RiccatiBarrier(F, state))
        if not barrier.has_point:  # Not in `start`: the driver checks the user's first.
            barrier.start_cold(oracle, state)
            if self.nested and is_cold(oracle):
                self._start_from_coarser(oracle, state, barrier)
        if memory.is_warm and ProgressMemory.of(state).least > _COARSE_RESIDUAL:
            self._step_or_start_cold(oracle, state, barrier)
        else:
            barrier.step(oracle, state)
        if not (memory.is_let_go or memory.is_warm) and _is_stalled(state):
            self._let_go(oracle, state, barrier)
        return barrier.residuals(oracle, state)

    def _start_from_coarser(self, oracle: Oracle, state: State, barrier: RiccatiBarrier) -> None:
        F, size = self._operator(oracle.problem), ControlBarrierMemory.of(state).gradient_size
        problem = warm_start.coarser_problem(F.stages)
        if problem and (solved := solve_coarser(self, oracle, problem, _COARSE_RESIDUAL)):
            start = warm_start.carry_over(
                self._operator(problem), solved, barrier.segments, F.stages.tamed.input_sizes, size
            )
            barrier.start_warm(oracle, state, start)

    def _step_or_start_cold(self, oracle: Oracle, state: State, barrier: RiccatiBarrier) -> None:
        """Step on from a coarser mesh's solution, or give that start up if it has misled."""
        with suppress(Breakdown):
            barrier.step(oracle, state)
            if state.step >= _SHORT_STEP:
                return
        announce(oracle.space.comm, "the coarser mesh's solution misleads; starting afresh")
        state.x.values[:] = 0.0
        barrier.start_cold(oracle, state)
        barrier.step(oracle, state)

    def _let_go(self, oracle: Oracle, state: State, barrier: RiccatiBarrier) -> None:
        """Start again from the open loop, whose growth bounds every multiplier."""
        stages = self._operator(oracle.problem).stages
        if stages.growth.is_unstable and np.isfinite(stages.gramian).all():
            announce(stages.comm, "the inputs may not hold the plant; starting from the open loop")
            state.x.values[:] = 0.0
            barrier.start_cold(oracle, state, let_go=True)


def _is_stalled(state: State) -> bool:
    progress = ProgressMemory.of(state)
    is_idle = state.iteration - progress.least_at >= _IDLE_STEPS
    return progress.best is None and (state.step < _STALLED_STEP or is_idle)

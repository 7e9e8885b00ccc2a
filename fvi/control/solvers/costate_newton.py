"""Proximal-point steps for a cost of the final state, by Newton's method on the costate."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fvi.control.model.terminal_cost import TerminalCost
from fvi.control.model.units import gradient_scale
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.data import sensitivities
from fvi.control.stages.end_condition import EndCondition
from fvi.methods.memory import stored_as
from fvi.searches import armijo
from fvi.validation import Array

#: The most passes over the cells for one subproblem, whose tests rounding may never let pass.
_MAX_PASSES = 60

#: The largest σ, times the gradient's scale. Beyond it the gradient's rounding alone moves an input
#: across its range, and subproblems use up their passes.
_MAX_SIGMA = 1e15

#: A subproblem is solved once ‖∇ψ‖², twice its duality gap, is below this share of ⟨d, d/τ⟩.
#: Up to a share of 1 the step is sure to lower the model of the cost.
_GAP_SHARE = 0.1

#: A refused step divides σ by `growth` to this power. With 1, the σ that failed would come back.
_RETREAT = 1.5

#: A Newton step below this share of w is lost in rounding, and would only use up the passes.
_NEGLIGIBLE_STEP = 1e-15

#: The share of the predicted decrease of ψ that a Newton step must achieve.
_ARMIJO = 1e-4

#: A refused step keeps at least this share of its length. Rounding in ψ may put the estimate of
#: the minimum at 0 or behind it, which would waste the remaining passes.
_LEAST_SHRINK = 1e-6

#: The relative rounding error of a slope. Without it a block might be skipped whose cells move.
_SLOPE_ROUNDING = 1e-14


class _DualPoint(NamedTuple):
    """What one pass finds at w.

    Attributes:
        value: ψ(w).
        gradient: ∇ψ(w).
        curvature: ∇²ψ(w) − I.
        move: Sd, the change of the final state.
        squared_step: ⟨d, d/τ⟩.
    """

    w: Array
    value: float
    gradient: Array
    curvature: Array
    move: Array
    squared_step: float


@dataclass(kw_only=True, eq=False)
class ProximalProgress:
    """What one proximal step hands to the next. Checkpoints store its `vars`.

    Attributes:
        gradient_scale: The first size of the gradient, with each input in units of its range.
        scaled_sigma: The next σ, times `gradient_scale`.
        costate: The final costate of the last subproblem.
        dual: The first w of the next subproblem, padded to the number of states.
        error: A bound on the last iterate's residual, relative to `gradient_scale`.
    """

    gradient_scale: float = stored_as("force")
    scaled_sigma: float = stored_as("stride")
    costate: Array
    dual: Array
    error: float = math.inf

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `vars`."""
        progress = object.__new__(cls)
        vars(progress).update(stored)
        return progress

    @property
    def sigma(self) -> float:
        """The next proximal parameter."""
        return self.scaled_sigma / self.gradient_scale


class CostateNewton:
    """Proximal-point steps for φ(x_K) + ½⟨u, Ru⟩ over a box, where R is diagonal.

    Let S = ∂x_K/∂u, s be the inputs' sizes, and g and LLᵀ the gradient and Hessian of φ where the
    control uₙ ends. The step d keeps u = uₙ + d in the box, and minimises

        gᵀSd + ½‖LᵀSd‖² + ½⟨u, Ru⟩ + ‖d/s‖²/(2σ).

    The dual of this subproblem has an unknown in w for each column of L. With the final costate
    p = g + Lw and τ = 1/(R + 1/(σs²)), it minimises the convex, piecewise quadratic function

        ψ(w) = ½‖w‖² − ⟨Sᵀp + Ruₙ, d⟩ − ½⟨d, d/τ⟩,    d = P(uₙ − τ(Sᵀp + Ruₙ)) − uₙ.

    Its gradient is w − LᵀSd. With χ = 1 on the entries inside their bounds and 0 on the others, a
    semismooth Newton step solves

        (I + LᵀS τχ SᵀL) Δw = −∇ψ(w).

    One pass over the cells gives d, ψ and this system. It skips the blocks of cells that provably
    stay on their bounds, so all steps must use the same two arrays.

    With an `EndCondition`, its left side takes the place of x_K.

    Attributes:
        passes: The number of passes so far.
    """

    def __init__(
        self,
        stages: Condensed,
        terminal: TerminalCost,
        R_diagonal: Array,
        condition: EndCondition | None = None,
    ) -> None:
        self.passes = 0
        self._stages, self._terminal, self._R = stages, terminal, R_diagonal
        self._map = ends = condition or stages
        self._block_R = stages.over_block(R_diagonal)
        self._margins = np.zeros(-(-stages.space.local_size // self._block_R.size))
        self._largest_S = np.maximum(ends.S.max(1, initial=0), -ends.S.min(1, initial=0))
        self._last_costate = np.zeros(stages.system.states)

    def begin(self, u: Array) -> ProximalProgress:
        """The first σ is such that the first step moves u across its range."""
        ends, end = self._map, self._map.final_state(u)
        g, L = ends.terminal_model(end, self._terminal)
        curvature = np.trace(L.T @ ends.gramian @ L) + self._R @ ends.input_sizes**2
        scale = gradient_scale(self._gradient_size(g), curvature)
        return ProximalProgress(
            gradient_scale=scale, scaled_sigma=1.0, costate=g, dual=np.zeros_like(end)
        )

    def step(self, u: Array, out: Array, progress: ProximalProgress, growth: float) -> None:
        """Write the next control to `out`, and update `progress`."""
        end = self._map.final_state(u)
        g, L = self._map.terminal_model(end, self._terminal)
        point, error = self._minimise_dual(u, out, g, L, progress)
        progress.dual = np.zeros_like(end)
        if point.gradient @ point.gradient > point.squared_step > 0:  # The cost may have risen.
            out[:] = u
            progress.scaled_sigma /= growth**_RETREAT
            return
        progress.costate = g + L @ point.w
        descent = point.squared_step + float(point.move @ L @ point.w)
        if (length := self._terminal.damping(end, point.move, descent)) < 1:
            out[:] = u + length * (out - u)
            progress.scaled_sigma *= max(length, 1 / growth)
            return
        if self._terminal.is_quadratic:  # g gains LLᵀSd, so this w gives the same costate again.
            progress.dual[: point.w.size] = point.gradient
        else:
            modelled = g + L @ (point.move @ L)
            error += self._gradient_size(self._terminal.gradient(end + point.move) - modelled)
        progress.error = error / progress.gradient_scale
        progress.scaled_sigma = min(progress.scaled_sigma * growth, _MAX_SIGMA)

    def _minimise_dual(
        self, u: Array, out: Array, g: Array, L: Array, progress: ProximalProgress
    ) -> tuple[_DualPoint, float]:
        """Newton's last point, whose control is in `out`, and a bound on that one's residual."""
        sigma, limit = progress.sigma, self.passes + _MAX_PASSES
        dual_at = self._dual(u, out, g, L, sigma)
        point, last_gap = dual_at(progress.dual[: L.shape[1]]), math.inf
        # The last bit of u moves LᵀSd by about this, so no w need bring ∇ψ below it.
        ranges = np.sqrt(np.diag(self._map.gramian) * self._stages.space.end)
        noise = sys.float_info.epsilon * np.linalg.norm(ranges @ np.abs(L))
        while True:
            # The residual is due to the proximal term, and to the error of the costate.
            proximal = math.sqrt(point.squared_step / sigma / self._stages.space.end)
            inexact = self._gradient_size(L @ point.gradient)
            gap = float(point.gradient @ point.gradient)
            is_solved = gap <= _GAP_SHARE * point.squared_step and inexact <= proximal
            if is_solved or self.passes >= limit or last_gap / 2 <= gap <= noise**2:
                break
            last_gap = gap
            # Where the curvature is huge, its rounding could make I + curvature indefinite.
            values, vectors = np.linalg.eigh(point.curvature)
            direction = -vectors @ (point.gradient @ vectors / (1 + np.abs(values)))
            if np.linalg.norm(direction) <= _NEGLIGIBLE_STEP * np.linalg.norm(point.w):
                break
            point = _line_search(dual_at, point, direction, tries=limit - self.passes)
        return point, proximal + inexact

    def _dual(
        self, u: Array, out: Array, g: Array, L: Array, sigma: float
    ) -> Callable[[Array], _DualPoint]:
        """The function that makes a pass at w, and writes u + d to `out`."""
        stages, ends, n = self._stages, self._map, len(g)
        tau = 1 / (1 / (sigma * ends.input_sizes**2) + self._R)
        data = ends.S, stages.space.weights, stages.lower, stages.upper, u
        blocks = self._block_R, stages.over_block(tau)
        # The kernel works with the state and costate after this rank's last cell.
        own_g, own_L = g @ ends.to_end, ends.to_end.T @ L
        sums = np.empty(n * n + n + 2)

        def dual_at(w: Array) -> _DualPoint:
            self.passes += 1
            correction = own_L @ w
            self._shrink_margins(own_g, correction)
            sensitivities.proximal_pass(*data, own_g, correction, *blocks, out, self._margins, sums)
            own = sums[: n * n].reshape(n, n)
            own[:] = ends.to_end @ own @ ends.to_end.T
            sums[n * n : -2] = ends.to_end @ sums[n * n : -2]
            total = stages.comm.sum(sums)
            gramian, move = total[: n * n].reshape(n, n), total[n * n : -2].copy()
            value = 0.5 * w @ w - total[-2]
            return _DualPoint(w, value, w - move @ L, L.T @ gramian @ L, move, total[-1])

        return dual_at

    def _gradient_size(self, costate: Array) -> float:
        """The root mean square of sSᵀp for a final costate p."""
        return math.sqrt(abs(costate @ self._map.gramian @ costate) / self._stages.space.end)

    def _shrink_margins(self, g: Array, correction: Array) -> None:
        """Take from each block's margin the most that Sᵀp has changed since the last pass."""
        costate, rounding = g + correction, _SLOPE_ROUNDING * (np.abs(g) + np.abs(correction))
        self._margins -= (np.abs(costate - self._last_costate) + rounding) @ self._largest_S
        self._last_costate = costate


def _line_search(
    dual_at: Callable[[Array], _DualPoint], start: _DualPoint, direction: Array, *, tries: int
) -> _DualPoint:
    """The first point along a direction that passes Armijo's test, or else the last one tried."""
    point, slope = start, float(start.gradient @ direction)

    def change(t: float) -> float:
        nonlocal point
        point = dual_at(start.w + t * direction)
        # ψ is convex, so the slope at t bounds its change even where rounding hides that.
        return min(point.value - start.value, t * float(point.gradient @ direction))

    def where_tangents_meet(t: float) -> float:
        """For a large σ, ψ is nearly piecewise linear, and halving would take many passes."""
        end_slope = float(point.gradient @ direction)
        meeting = (t * end_slope - (point.value - start.value)) / (end_slope - slope)
        return max(_LEAST_SHRINK * t, meeting)

    armijo(change, slope, share=_ARMIJO, tries=tries, shorten=where_tangents_meet)
    return point

"""Puts a user's terminal cost into Newton's system as it is, in place of its quadratic model.

The model misleads where the cost is nearly linear, as a Huber loss is. But the cost depends only on
the final state, so the system can be solved with the cost itself, by a convex problem with one
unknown for each state. That is a proximal Newton step, and needs no pass over the cells.

J. D. Lee, Y. Sun and M. A. Saunders, Proximal Newton-type methods for minimizing composite
functions, SIAM J. Optim. 24 (2014), 1420–1443.
"""

import math
from collections.abc import Callable

import numpy as np

from fvi.control.model.terminal_cost import TerminalCost, square_root
from fvi.searches import backtrack, bracketed_root
from fvi.validation import Array

#: The small problem is solved once Newton's decrement has fallen to this share, or after so many
#: steps. Far from the minimum of a high power, each step gains only a constant factor.
_REDUCTION, _MAX_STEPS = 1e-8, 50

#: A line search ends where the slope has fallen to this share.
_FLAT = 0.01

#: The least curvature, in units in which the system's is 1. Less is rounding error.
_LEAST_CURVATURE = 1e-12

#: A move of the final state below this share of its size is lost in rounding.
_NEGLIGIBLE = 1e-15

#: A step that leaves the cost's domain is halved at most so often. The state is then on its edge.
_HALVINGS = 60


def terminal_pull(
    cost: TerminalCost, end: Array, sizes: Array, hessian: Array, response: Array, move: Array
) -> Array:
    """The q for which the final state's change δ = move − Mq has ∇φ(end + δ) = ∇φ(end) + Hδ + q.

    With M = LLᵀ and δ = move + Lw, it minimises φ(end + δ) − ∇φ(end)ᵀδ − ½δᵀHδ + ½‖w‖². Collective.

    Args:
        cost: φ.
        end: The final state.
        sizes: The states' sizes.
        hessian: H, which stands for φ's in Newton's system.
        response: M, the final state's response to a pull.
        move: δ under no pull.
    """
    root, gradient = square_root(response), cost.gradient(end)
    scales = np.linalg.norm(root, axis=1)
    scales[scales == 0] = 1.0
    inverse = np.linalg.pinv(root / scales[:, None]) / scales
    own_curvature = np.eye(len(inverse)) - root.T @ hessian @ root

    def slopes(change: Array, w: Array) -> Array:
        with np.errstate(all="ignore"):
            value, there = cost.evaluate(end + change)
            found: Array = (there - gradient - hessian @ change) @ root + w
        return found if math.isfinite(value) else np.full_like(w, np.nan)

    # Set out from the final state as it is, which lies in the cost's domain.
    w, change, first = -inverse @ move, move - root @ (inverse @ move), None
    for _ in range(_MAX_STEPS if w.size else 0):
        curved = cost.hessian_root(end + change, sizes).T @ root
        values, vectors = np.linalg.eigh(own_curvature + curved.T @ curved)
        here = slopes(change, w)
        direction = -vectors @ (here @ vectors / np.maximum(np.abs(values), _LEAST_CURVATURE))
        shift, decrement = root @ direction, -float(here @ direction)
        first = decrement if first is None else first
        is_lost = (np.abs(shift) <= _NEGLIGIBLE * np.abs(end + change)).all()
        if is_lost or not decrement > _REDUCTION * first:
            break

        def slope(t: float, at: tuple[Array, ...] = (change, shift, w, direction)) -> float:
            return float(slopes(at[0] + t * at[1], at[2] + t * at[3]) @ at[3])

        length = _line_minimum(slope, -decrement)
        if length is None:
            cost.gradient(end + change + 0.5 ** (_HALVINGS - 1) * shift)  # It raises, naming φ.
            break
        w, change = w + length * direction, change + length * shift
    pull: Array = -w @ inverse
    return pull


def _line_minimum(slope: Callable[[float], float], first: float) -> float | None:
    """About where a convex function stops falling on (0, 1]; `None` if it is undefined there."""
    last = math.nan

    def is_defined(t: float) -> bool:
        nonlocal last
        return math.isfinite(last := slope(t))

    if (length := backtrack(is_defined, tries=_HALVINGS)) is None:
        return None
    if last <= -_FLAT * first:
        return length
    return bracketed_root(slope, (0.0, first), (length, last), negligible=-_FLAT * first)

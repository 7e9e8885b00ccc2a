"""Whether a control on a mesh reaches the final state, and how near one comes.

The left sides of an `EndCondition` form a convex set. `CostateNewton` finds its point y nearest to
the target by minimising ½(y − target)ᵀW(y − target). The costate there is the normal of a plane
that separates the two.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fvi.control.model.terminal_cost import TerminalCost
from fvi.control.solvers.costate_newton import CostateNewton
from fvi.control.stages.end_condition import EndCondition
from fvi.validation import Array

#: A miss below this share of the terms that add up to it is rounding error.
ROUNDING = 1e-13

#: So is a slope below this share of its terms, which has gathered the errors of a whole sweep.
_SLOPE_ROUNDING = 1e-12

#: W takes each state's range as at least this share of its magnitude. The rounding error of a state
#: that the inputs barely move would otherwise outweigh every real miss.
_LEAST_RANGE = 1e-8

#: Added to the scaled Gramian before it is inverted. It is singular if the system is not
#: controllable.
_REGULARISATION = 1e-8

#: The search has converged once its cost can fall by no more than this share. Messages give the
#: distance to six digits.
_SHARP = 1e-9

#: A rough search ends at a plane whose distance is within this share of the best one's. That is
#: enough for the least time, and a sharper one would cost passes at rounding level.
_ROUGH = 1e-3

#: σ grows as in `TerminalNewton`, and reaches its limit in 15 steps. The limit on the steps ends a
#: search that rounding keeps from converging.
_GROWTH, _MAX_STEPS = 10.0, 40

#: Such a search also ends after this many steps in a row that fail to lower the cost.
_PATIENCE = 3


@dataclass(frozen=True)
class Approach:
    """A control that ends as near the final state as any.

    Attributes:
        control: This rank's entries.
        miss: The left side of the end condition less its target.
        normal: Points from the target towards all left sides that can be reached.
        arrives: Whether what remains is rounding error, or was asked to be ignored.
        is_last_resort: Whether it is nearest in units of the tolerance, since the nearest in the
            Gramian's metric, which solvers find, is not within that.
    """

    control: Array
    miss: Array
    normal: Array
    arrives: bool
    is_last_resort: bool = False


def distance_cost(condition: EndCondition, sizes: Array | None = None) -> TerminalCost:
    """½(y − target)ᵀW(y − target), where W is 1/sizes², or by default the inverse of the Gramian.

    In that metric the reachable set is about a unit ball, whatever the units of the states.
    """
    target = condition.target
    weight = np.eye(target.size)
    if sizes is not None:
        weight /= np.where(sizes > 0, sizes, 1.0) ** 2
    elif np.isfinite(condition.gramian).all():  # The solver reports an overflow.
        gramian = condition.gramian * condition.stages.space.end
        scales = np.maximum(np.sqrt(np.diag(gramian)), _LEAST_RANGE * condition.magnitudes)
        scales[scales == 0] = 1.0
        outer = np.outer(scales, scales)
        scaled = gramian / outer
        np.fill_diagonal(scaled, np.where(scaled.diagonal() > 0, 1.0, 0.0))
        inverse = np.linalg.inv(scaled + _REGULARISATION * weight) / outer
        weight = 0.5 * (inverse + inverse.T)
    return TerminalCost(weight, np.zeros_like(target), target, None, condition.stages.comm)


def approach(
    condition: EndCondition,
    u: Array | None = None,
    *,
    sizes: Array | None = None,
    tolerance: Array | None = None,
    rough: bool = False,
    lasting: bool = False,
) -> Approach:
    """Minimise the `distance_cost` for these sizes, starting from u. Collective.

    It ends once each state is within its `tolerance`, or with `rough` at a nearly best plane.
    With `lasting`, each control that costs less must be within the tolerance too.
    """
    stages, cost = condition.stages, distance_cost(condition, sizes)
    solver = CostateNewton(stages, cost, np.zeros(stages.system.inputs), condition)
    u = np.clip(np.zeros(stages.space.local_size) if u is None else u, stages.lower, stages.upper)
    spare, progress = np.empty_like(u), solver.begin(u)
    allowed, least, idle = _allowance(condition, np.eye(cost.target.size), tolerance), math.inf, 0
    spreads = np.sqrt(np.abs(np.diag(np.linalg.inv(cost.quadratic)))) if lasting else 0.0
    for _ in range(_MAX_STEPS):
        solver.step(u, spare, progress, _GROWTH)
        u, spare = spare, u
        end = condition.final_state(u)
        miss, value, normal = end - cost.target, cost.evaluate(end)[0], progress.costate
        arrives = bool((np.abs(miss) <= allowed).all())
        if arrives and (math.sqrt(abs(2 * value)) * spreads <= allowed)[allowed > 0].all():
            break
        least, idle = min(least, value), 0 if value < least else idle + 1
        # The error times the range of u bounds how much further the cost can fall.
        possible_fall = progress.error * progress.gradient_scale * stages.space.end
        if idle >= _PATIENCE or possible_fall <= _SHARP * value:
            break
        # At the nearest point the normal is W·miss, and the plane touches the set there.
        is_aligned = rough and abs(normal @ miss - 2 * value) <= _ROUGH * 2 * value
        if is_aligned and condition.clearance(normal) >= (1 - _ROUGH) * 2 * value:
            break
    return Approach(u, miss, normal, arrives)


def closest_approach(
    condition: EndCondition, tolerance: Array, *, lasting: bool = False
) -> Approach:
    """A control that ends within the tolerance, or else one with the best plane. Collective."""
    found = approach(condition, tolerance=tolerance, lasting=lasting)
    if found.arrives or separates(condition, found.normal, tolerance):
        return found
    # The Gramian's metric may have put the miss on a state that has little tolerance for it.
    sizes = _allowance(condition, np.eye(tolerance.size), tolerance)
    found = approach(condition, found.control, sizes=sizes, tolerance=tolerance)
    return replace(found, is_last_resort=True)


def separates(condition: EndCondition, normal: Array, tolerance: Array) -> bool:
    """Whether this plane shows that each control misses by more than the tolerance. Collective."""
    normal = across_free_inputs(condition, normal)
    slopes = condition.slopes(normal)
    if np.isinf(condition.stages.half_ranges).any():
        slopes[np.abs(slopes) <= slope_rounding(condition, normal)] = 0.0
    return condition.clearance(normal, slopes) > margin(condition, normal, tolerance)


def margin(condition: EndCondition, normal: Array, tolerance: Array | None = None) -> float:
    """The clearance that rounding, or a miss within the tolerance, can account for."""
    return float(_allowance(condition, normal, tolerance))


def slope_rounding(condition: EndCondition, normal: Array) -> Array:
    """The rounding level of each slope. An unbounded input would magnify it without limit."""
    scales = np.where(condition.scales > 0, condition.scales, np.inf)
    columns = np.linalg.norm(condition.to_end @ condition.S / scales[:, None], axis=0)
    level: Array = _SLOPE_ROUNDING * np.linalg.norm(normal * condition.scales) * columns
    return level


def across_free_inputs(condition: EndCondition, normal: Array) -> Array:
    """The nearest normal along which the entries with neither bound have no effect. Collective."""
    stages = condition.stages
    if np.isfinite(stages.half_ranges).all():
        return normal
    is_free = np.broadcast_to(np.isinf(stages.lower) & np.isinf(stages.upper), condition.S.shape[1])
    scales = np.where(condition.scales > 0, condition.scales, 1.0)
    columns = (condition.to_end @ condition.S * np.tile(condition.input_sizes, stages.cells)).T
    own = np.vstack([columns[is_free] / scales, np.zeros((scales.size, scales.size))])
    factor = np.vstack(stages.comm.allgather(np.linalg.qr(own, mode="r")))
    _, values, vectors = np.linalg.svd(factor, full_matrices=False)
    moved = vectors[values > ROUNDING * values[0]]
    kept = vectors[len(moved) :]
    return (normal * scales) @ kept.T @ kept / scales if len(moved) else normal


def _allowance(condition: EndCondition, normals: Array, tolerance: Array | None) -> Array:
    rounding: Array = ROUNDING * np.abs(normals) @ condition.magnitudes
    if tolerance is None:
        return rounding
    return np.maximum(rounding, condition.effect(normals, tolerance))

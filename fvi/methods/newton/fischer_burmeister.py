"""Damped Newton steps on the Fischer–Burmeister equation, for when full steps fail.

x − P(x − f) is min(x − lower, −min(upper − x, −f)). Φ(x, f) is the same with
φ(a, b) = a + b − √(a² + b²) for each min. It has the same zeros, but ‖Φ‖² is smooth, and for a
monotone F Newton's step on Φ(x, F(x)/d) = 0 descends on it.

T. De Luca, F. Facchinei and C. Kanzow, A semismooth equation approach to the solution of nonlinear
complementarity problems, Math. Program. 75 (1996), 407–439.
"""

import math

import numpy as np

from fvi.errors import Breakdown, Status
from fvi.linalg import Vector
from fvi.linalg.exhaustion import MemoryShortage
from fvi.log import announce
from fvi.methods.newton.iterate import SHIFTS, Iterate
from fvi.searches import armijo
from fvi.sets import Box
from fvi.validation import Array

#: Full steps resume once the merit is below this share of their best. Any nearer, and they would
#: fall into the same cycle.
_GOAL = 0.3

#: The run ends once so many steps have failed to lower ‖Φ‖ to this share. It is then near a local
#: minimum of ‖Φ‖ that is no solution.
_STALLED_STEPS, _PROGRESS = 30, 0.99

#: An equation whose ∂Φ/∂f is below this fixes its own entry. Dividing by it would ruin the system.
_NEGLIGIBLE = 1e-10

#: The relative residual of the linear solves. A rougher step may not descend.
_RTOL = 1e-4

#: Armijo's share of the predicted decrease, and the lengths tried before the system is shifted.
_SUFFICIENT, _TRIES = 1e-3, 20


def begin(at: Iterate) -> None:
    """Return to the best point, and take damped steps from there."""
    memory = at.memory
    at.oracle.evaluate(at.state.x.assign((1, memory.best)), memory.F)
    memory.goal, memory.merit = _GOAL * memory.least, math.inf
    announce(at.oracle.space.comm, "full steps fail; switching to damped Fischer-Burmeister steps")


def step(at: Iterate) -> None:
    """Solve (∂Φ/∂x + ∂Φ/∂f F′/d)Δx = −Φ, and search along Δx."""
    memory, space, sizes = at.memory, at.oracle.space, at.memory.sizes.values
    value, by_x, by_f = _equation(at.box, at.state.x.values, memory.F.values / sizes)
    size = space.norm(Vector(space, value))
    if size < _PROGRESS * memory.merit:
        memory.merit, memory.stalled = size, 0
    memory.stalled += 1
    if memory.stalled > _STALLED_STEPS:
        raise _no_descent()
    free = by_f > _NEGLIGIBLE
    with np.errstate(divide="ignore", invalid="ignore"):
        jump = Vector(space, np.where(free, 0, -value / by_x))
        added, wanted = (np.where(free, sizes * part / by_f, 0) for part in (by_x, -value))
    right = at.after_jump(jump, wanted)
    for shift in SHIFTS:
        try:
            direction = at.solve_shifted(free, added, right, _RTOL, shift)
        except MemoryShortage:
            raise
        except Breakdown:
            continue
        if _search(at, direction.assign((1, direction), (1, jump)), size):
            break
    else:
        raise _no_descent()
    if (merit := at.merit()) <= memory.goal:
        at.mark_best(merit)
        announce(space.comm, "returning to active-set steps")


def _search(at: Iterate, direction: Vector, size: float) -> bool:
    """Move along the direction as far as ‖Φ‖ falls enough from `size`, if it does at all."""
    oracle, state = at.oracle, at.state
    point, image = state.previous, oracle.work("image")

    def change(length: float) -> float:
        oracle.project(point, (1, state.x), (length, direction))
        found = _norm_at(at, point, image) - size
        # Projecting can spoil the descent. Only an affine F is sure to be defined outside the box.
        if at.is_affine and not found <= -_SUFFICIENT * length * size:
            outside = oracle.work("target").assign((1, state.x), (length, direction))
            if oracle.space.distance(point, outside):
                found = _norm_at(at, point.assign((1, outside)), image) - size
        return found

    if (length := armijo(change, -size, share=_SUFFICIENT, tries=_TRIES)) is None:
        return False
    at.memory.F.assign((1, image))
    state.shift()
    state.step = length
    return True


def _norm_at(at: Iterate, point: Vector, image: Vector) -> float:
    """‖Φ‖ at a point. `image` gets F there."""
    at.oracle.evaluate(point, image)
    value = _equation(at.box, point.values, image.values / at.memory.sizes.values)[0]
    return at.oracle.space.norm(Vector(at.oracle.space, value))


def _equation(box: Box, x: Array, f: Array) -> tuple[Array, Array, Array]:
    """Φ(x, f), and its derivatives by x and by f."""
    inner, inner_by_slack, inner_by_f = _soft_minimum(box.upper - x, -f)
    value, by_slack, by_inner = _soft_minimum(x - box.lower, -inner)
    return value, by_slack + by_inner * inner_by_slack, by_inner * inner_by_f


def _soft_minimum(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """φ(a, b), with its derivatives. For a = ∞ it is b."""
    bounded = np.isfinite(a)
    with np.errstate(all="ignore"):
        root, total = np.hypot(a, b), a + b
        value = np.where(total > 0, 2 * b * (a / (total + root)), total - root)  # No cancellation.
        # At the kink a = b = 0, the derivatives are those along a = b.
        by_a, by_b = (np.where(root > 0, 1 - side / root, 1 - 0.5**0.5) for side in (a, b))
    return np.where(bounded, value, b), np.where(bounded, by_a, 0), np.where(bounded, by_b, 1)


def _no_descent() -> Breakdown:
    return Breakdown(
        Status.LINE_SEARCH_FAILED,
        "no Newton step reduces the residual. F may not be monotone, its derivative may be "
        "wrong, or there may be no solution: check the derivative, or start elsewhere.",
    )

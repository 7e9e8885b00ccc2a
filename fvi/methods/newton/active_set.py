"""Active-set steps, watched by a merit function, for any F with a derivative."""

import math
import sys
from typing import Any

import numpy as np

from fvi.errors import Breakdown, Status, non_finite
from fvi.linalg import Vector
from fvi.methods.base import Oracle, State
from fvi.methods.newton.complementarity import fischer_burmeister
from fvi.methods.newton.derivatives import Derivative
from fvi.methods.newton.systems import Mask, System, at_rounding_level
from fvi.methods.slopes import first_step
from fvi.sets import Box
from fvi.validation import Array

#: Multiples of the diagonal that are added in turn to a system that fails or leads nowhere.
_SHIFTS = (0.0, 1e-10, 1e-6, 1e-3, 1e-1, 1e1)

#: Linear solves stop at this relative residual while the active set still changes.
_LOOSE = 1e-2

#: The factor by which the penalty grows in each step.
_STIFFENING = 4.0

#: Damped steps have stalled if so many of them fail to lower ‖Φ‖ by a hundredth.
_STALL = 30

#: A merit below this share of ‖x‖ is what rounding x to double precision may leave.
_ROUNDING = 4 * sys.float_info.epsilon

#: At that level the run ends once so many steps have each failed to be half as long as the last.
_IDLE = 2


class ActiveSet:
    """Newton's method on x = P(x − F(x)/d), where d is the size of the derivative's diagonal.

    Full steps are fast, but may cycle. If they stop making progress, the method returns to the
    best point, and takes damped steps on the Fischer–Burmeister equation until that is bettered.

    For a differential operator a full step moves the free boundary by one cell. Where that shows,
    the bounds give way to a penalty that stiffens, which moves it on all scales in turn.
    """

    def __init__(self, box: Box, derivative: Derivative, *, affine: bool) -> None:
        self._box, self._affine = box, affine
        self.system = System.of(derivative, None)

    def start(self, oracle: Oracle, state: State, coarse: dict[str, Any]) -> None:
        space, memory = oracle.space, state.memory
        memory |= {"F": space.zeros(), "best": state.x.copy(), "free": space.zeros()}
        oracle.evaluate(state.x, memory["F"])
        memory["sizes"] = Vector(space, self.system.sizes(oracle))
        if not self._stiffest(oracle, state):
            memory["sizes"].values[:] = 1 / first_step(oracle, state.x, memory["F"])
        merit = self._merit(oracle, state)
        if not math.isfinite(merit):
            raise non_finite()
        memory |= {"merit": merit, "least": merit, "goal": 0.0, "penalty": 0.0}
        memory |= {"strikes": 0, "creeping": 0, "settled": 0, "stalled": 0}

    def slopes(self, state: State) -> Array:
        """How strongly F responds to each entry."""
        sizes: Array = state.memory["sizes"].values
        return sizes

    def advance(self, oracle: Oracle, state: State) -> None:
        if state.memory.get("idle", 0) >= _IDLE:
            raise at_rounding_level()
        if not self._affine:
            self.system = System.of(Derivative.of(oracle.problem.F, state.x), self.system)
        if state.memory["penalty"] > 0:
            self._penalty_step(oracle, state)
        elif state.memory["goal"]:
            self._damped_step(oracle, state)
        else:
            self._full_step(oracle, state)
            self._watch(oracle, state)

    def _full_step(self, oracle: Oracle, state: State) -> None:
        x, F, memory = state.x, state.memory["F"], state.memory
        trial = x.values - F.values / memory["sizes"].values
        free = (self._box.lower < trial) & (trial < self._box.upper)
        changed = oracle.space.comm.any((free != memory["free"].values).any())
        memory["free"].values[:] = free
        memory["settled"] = not changed
        target, step = oracle.work("target"), oracle.work("step")
        np.clip(trial, self._box.lower, self._box.upper, out=target.values)
        np.copyto(target.values, x.values, where=free)
        right = self._after_jump(oracle, step.assign((1, target), (-1, x)), -F.values)
        enough = 0.03 * oracle.tolerance * oracle.scale / (state.estimate or math.inf)
        rtol = _LOOSE if changed else min(max(enough, 1e-10 if self._affine else 1e-4), _LOOSE)
        self._solve(oracle, state, free, 0.0, right, rtol)
        oracle.project(state.previous, (1, target), (1, step))
        self._move(oracle, state, 1.0)

    def _watch(self, oracle: Oracle, state: State) -> None:
        """Judge the full step that was just taken."""
        memory = state.memory
        before, merit = memory["merit"], self._merit(oracle, state)
        memory["merit"] = merit
        if self._is_rounding(oracle, state, merit):
            memory["best"].assign((1, state.x))
            memory |= {"least": merit, "strikes": 0, "creeping": 0}
            return
        if merit <= 0.9 * memory["least"]:
            memory["best"].assign((1, state.x))
            memory |= {"least": merit, "strikes": 0}
        elif not merit < 0.999 * before:
            memory["strikes"] += 1
        memory["creeping"] = (memory["creeping"] + 1) * (merit > 0.4 * before)
        if memory["strikes"] > (4 if self._affine else 1) or not math.isfinite(merit):
            state.x.assign((1, memory["best"]))
            oracle.evaluate(state.x, memory["F"])
            memory |= {"goal": 0.3 * memory["least"], "merit": math.inf}
        elif memory["creeping"] > 2 and self._affine and self.system.sparse:
            self._begin_penalty(oracle, state)

    def _is_rounding(self, oracle: Oracle, state: State, merit: float) -> bool:
        """Whether the merit is too small to judge by. A smooth error may remain all the same."""
        space, memory = oracle.space, state.memory
        if not merit <= _ROUNDING * space.norm(state.x) < math.inf:
            memory |= {"idle": 0, "moved": math.inf}
            return False
        moved = space.distance(state.x, state.previous)
        idle = not moved < memory.get("moved", math.inf) / 2
        memory |= {"idle": memory.get("idle", 0) + idle, "moved": moved}
        return True

    def _begin_penalty(self, oracle: Oracle, state: State) -> None:
        """Start, once, from the least eigenvalue, if that is far below the diagonal."""
        memory, space = state.memory, oracle.space
        if memory["penalty"] or memory["settled"]:
            return
        load, response = oracle.work("right"), oracle.work("step")
        load.values[:] = 1
        support = memory["sizes"].values / space.size**2  # In case the matrix is singular.
        self._solve(oracle, state, self._movable(), support, load, _LOOSE)
        softest = space.inner(response, load) / (space.inner(response, response) or 1)
        memory["penalty"] = softest if 0 < softest < 1e-2 * self._stiffest(oracle, state) else -1.0

    def _movable(self) -> Mask:
        return np.broadcast_to(
            np.less(self._box.lower, self._box.upper), self._box.space.local_size
        )

    def _penalty_step(self, oracle: Oracle, state: State) -> None:
        x, memory, box = state.x, state.memory, self._box
        penalty, F = memory["penalty"], memory["F"].values
        pressed = ((x.values <= box.lower) & (F > 0)) | ((x.values >= box.upper) & (F < 0))
        excess = x.values - np.clip(x.values, box.lower, box.upper)
        springs = penalty * (pressed | (excess != 0))
        right = oracle.work("right")
        right.values[:] = -F - springs * excess
        self._solve(oracle, state, self._movable(), springs, right, _LOOSE)
        state.previous.assign((1, x), (1, oracle.work("step")))
        last = penalty > self._stiffest(oracle, state)
        if last:
            oracle.project(state.previous, (1, state.previous))
        self._move(oracle, state, 1.0)
        memory["penalty"] = -1.0 if last else _STIFFENING * penalty
        if last:
            self._resume(oracle, state)

    def _damped_step(self, oracle: Oracle, state: State) -> None:
        """Newton's step on Φ = 0 descends on ‖Φ‖ wherever F is monotone."""
        x, memory, space = state.x, state.memory, oracle.space
        sizes, step = memory["sizes"].values, oracle.work("step")
        value, by_x, by_f = fischer_burmeister(self._box, x.values, memory["F"].values / sizes)
        size = space.norm(Vector(space, value))
        if size < 0.99 * memory["merit"]:
            memory |= {"merit": size, "stalled": 0}
        memory["stalled"] += 1
        if memory["stalled"] > _STALL:
            raise _no_descent()
        free = by_f > 1e-10
        with np.errstate(divide="ignore", invalid="ignore"):
            jump = Vector(space, np.where(free, 0, -value / by_x))
            added, wanted = (np.where(free, sizes * part / by_f, 0) for part in (by_x, -value))
        for shift in _SHIFTS:
            right = self._after_jump(oracle, jump, wanted)
            try:
                self.system.solve(oracle, free, added + shift * sizes, right, step, 1e-4)
            except Breakdown:
                continue
            if self._search(oracle, state, step.assign((1, step), (1, jump)), size):
                if self._merit(oracle, state) <= memory["goal"]:
                    self._resume(oracle, state)
                return
        raise _no_descent()

    def _search(self, oracle: Oracle, state: State, step: Vector, size: float) -> bool:
        """Move along the step as far as ‖Φ‖ falls enough. Only an affine F may leave the box."""
        space, trial, image = oracle.space, state.previous, oracle.work("right")
        for halvings in range(20):
            length = 0.5**halvings
            oracle.project(trial, (1, state.x), (length, step))
            free_trial = oracle.work("target").assign((1, state.x), (length, step))
            may_leave = self._affine and space.distance(trial, free_trial) > 0
            for point in (trial, free_trial)[: 1 + may_leave]:
                oracle.evaluate(point, image)
                scaled = image.values / state.memory["sizes"].values
                value = fischer_burmeister(self._box, point.values, scaled)[0]
                if space.norm(Vector(space, value)) < (1 - 1e-3 * length) * size:
                    trial.assign((1, point))
                    state.memory["F"].assign((1, image))
                    state.shift()
                    state.step = length
                    return True
        return False

    def _resume(self, oracle: Oracle, state: State) -> None:
        """Return to full steps, with this point as the best."""
        merit = self._merit(oracle, state)
        state.memory["best"].assign((1, state.x))
        state.memory.update(merit=merit, least=merit, goal=0.0, strikes=0)

    def _solve(
        self, oracle: Oracle, state: State, free: Mask, added: Any, right: Vector, rtol: float
    ) -> None:
        """Write the solution to the work vector "step", shifting a system that fails."""
        spoilt, step = oracle.work("spoilt"), oracle.work("step")
        for shift in _SHIFTS:
            shifted = added + shift * state.memory["sizes"].values if shift else added
            try:
                self.system.solve(oracle, free, shifted, spoilt.assign((1, right)), step, rtol)
                break
            except Breakdown:
                if shift == _SHIFTS[-1]:
                    raise

    def _after_jump(self, oracle: Oracle, jump: Vector, wanted: Any) -> Vector:
        """What the free entries must still add to F once the others have jumped."""
        right = oracle.work("right")
        if oracle.space.comm.any(jump.values.any()):
            self._product(oracle, jump, right)
            np.subtract(wanted, right.values, out=right.values)
        else:
            right.values[:] = wanted
        return right

    def _product(self, oracle: Oracle, x: Vector, out: Vector) -> None:
        oracle.evaluations += 1
        self.system.derivative.whole.apply(x, out)

    def _move(self, oracle: Oracle, state: State, length: float) -> None:
        state.shift()
        state.step = length
        oracle.evaluate(state.x, state.memory["F"])

    def _merit(self, oracle: Oracle, state: State) -> float:
        point = oracle.work("target")
        np.divide(state.memory["F"].values, state.memory["sizes"].values, out=point.values)
        oracle.project(point, (1, state.x), (-1, point))
        return oracle.space.distance(state.x, point)

    def _stiffest(self, oracle: Oracle, state: State) -> float:
        return oracle.space.comm.max(float(state.memory["sizes"].values.max(initial=0)))


def _no_descent() -> Breakdown:
    return Breakdown(
        Status.LINE_SEARCH_FAILED,
        "no Newton step reduces the residual. F may not be monotone, its derivative may be "
        "wrong, or there may be no solution: check the derivative, or start elsewhere.",
    )

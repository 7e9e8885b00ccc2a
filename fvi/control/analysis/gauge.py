"""What a linear control problem tells the driver about a point."""

import math
from typing import Any

import numpy as np

from fvi.control.analysis import instability
from fvi.control.analysis.correction import NewtonStep
from fvi.control.analysis.unbounded import is_bounded_below, is_flat
from fvi.control.model.units import Outcome, Units, Yardstick
from fvi.control.operator import ControlOperator
from fvi.control.solvers.base import anchors_in
from fvi.control.stages.shooting import Shot
from fvi.driver.correction import Correction
from fvi.driver.gauge import Gauge, Origin
from fvi.linalg import Vector
from fvi.methods import Oracle
from fvi.validation import Array

#: The relative rounding error of a state after a segment, in which it may grow a hundredfold.
_STATE_ROUNDING = 1e-13

#: A state's gaps are relative to its extent, down to this share of how far it could be moved. One
#: that stays at 0 would otherwise be judged against its own rounding.
_LEAST_EXTENT = 1e-4


class ControlGauge(Gauge):
    """Measures each input's residual, and each state's miss of `final`, in its own unit.

    If the method has states and costates of its own, F comes from them and their gaps count too.
    Otherwise the control is replayed in open loop.
    """

    _units: Units

    def __init__(
        self, oracle: Oracle, start_size: float, F: ControlOperator, yardstick: Yardstick
    ) -> None:
        super().__init__(oracle, start_size)
        self._F, self._stages, self._yardstick = F, F.stages, yardstick
        self._shot: Shot | None = None

    def evaluate(self, x: Vector, out: Vector, memory: dict[str, Any]) -> None:
        F, self._shot = self._F, None
        F.keep(x, anchors := anchors_in(memory, F.stages, F.control(x)))
        if anchors is None:
            # An unstable plant magnifies F's rounding to any size. The correction checks itself.
            self.drowned = math.inf
            self.oracle.evaluate(x, out)
        else:
            self.drowned = Gauge.drowned
            self.oracle.evaluations += 1
            self._shot = F.apply_from(anchors, x, out)

    def try_nearby(self, x: Vector, out: Vector) -> bool:
        if self._shot is None:
            return super().try_nearby(x, out)
        self.oracle.evaluations += 1
        self._F.apply_from(self._shot.anchors, x, out)
        return True

    def fit(self, x: Vector, Fx: Vector) -> None:
        F, stages, u = self._F, self._stages, self._F.control(x)
        slopes = F.cost_unit * stages.mean_sizes(F.control(Fx))
        self._units = self._yardstick.at(u, self._outcome(u), slopes, F.multiplier(x))
        self.size = math.sqrt(stages.space.end) * math.hypot(*self._units.inputs)
        self.step = F.cost_unit * float(self._units.steps.min())

    def relative(self, x: Vector, Fx: Vector) -> float:
        F, units = self._F, self._units
        steps = F.cost_unit * units.steps
        control = self._stages.residual(F.control(x), F.control(Fx), steps, units.inputs)
        parts = [control / math.sqrt(self._stages.space.end), *units.in_states(F.miss(Fx))]
        if (shot := self._shot) is not None:
            sizes = np.clip(shot.extents, _LEAST_EXTENT * units.states, units.states)
            parts += (
                shot.state_gap(sizes),
                shot.costate_gap(units.costates, self._noise(shot)),
            )
        return math.hypot(*parts)

    def residual(self, x: Vector, Fx: Vector) -> Vector:
        F, stages, units, out = self._F, self._stages, self._units, self.space.zeros()
        u, moves = F.control(x), F.control(out)
        np.multiply(stages.rows(F.control(Fx)), F.cost_unit * units.steps, out=stages.rows(moves))
        np.clip(moves, u - stages.upper, u - stages.lower, out=moves)
        stages.rows(moves)[:] /= units.inputs * math.sqrt(stages.space.end)
        F.tail(out)[:] = units.in_states(F.miss(Fx))[: F.tail(out).size]
        return out

    def correction(self, x: Vector, Fx: Vector, *, decisive: bool) -> Correction | None:
        F = self._F
        if not decisive:  # The run is over, so the method's factorisation can make room.
            self.oracle.cache.clear()
        gradient = F.control(Fx) if F.cost_unit == 1 else F.cost_unit * F.control(Fx)
        try:
            step = NewtonStep(self._stages, self._units, F.control(x), gradient, F.miss(Fx))
            found = step.checked() if decisive and self._shot is None else step.first(self._shot)
        except np.linalg.LinAlgError:  # It comes from matrices that all ranks share.
            return None
        return found if found is not None and math.isfinite(found.size + found.relative) else None

    def doubt(self, x: Vector, accuracy: float) -> str | None:
        if self._shot is not None or not (growth := self._stages.growth).is_unstable:
            return None
        error = instability.replay_error(self._stages, self._F.control(x))
        share = float(self._units.in_states(error).max())
        return None if share <= accuracy else instability.doubt(growth.factor, share)

    def may_be_unbounded(self, x: Vector, previous: Vector) -> bool:
        stages, u = self._stages, self._F.control(x)
        if is_bounded_below(stages):
            return False
        moves, free = (u, u - self._F.control(previous)), np.isinf(stages.half_ranges)
        return any(is_flat(stages, (stages.rows(move) * free).ravel()) for move in moves)

    def size_at(self, x: Vector, origin: Origin | None = None) -> float:
        """The control's size. A multiplier has other units, and is no part of a selection."""
        sizes = self._yardstick.input_sizes(self._F.control(x))
        return math.sqrt(self._stages.space.end) * math.hypot(*sizes)

    def _noise(self, shot: Shot) -> Array:
        """How much the states' rounding changes each costate's gap, through the cost's weights."""
        stages, root = self._stages, self._units.root
        states = np.abs([*shot.anchors.states, shot.end])
        errors = _STATE_ROUNDING * np.maximum(states[:-1], states[1:])
        spans = np.diff(stages.space.nodes_at(shot.anchors.borders))[1:, None]
        running = spans * errors[1:] @ np.abs(stages.system.Q)
        return np.vstack([running, np.abs(root @ root.T) @ errors[-1]])

    def _outcome(self, u: Array) -> Outcome:
        stages, shot, is_unstable = self._stages, self._shot, self._stages.growth.is_unstable
        if shot is None:
            extents = instability.extents(stages, u) if is_unstable else 0.0
            return Outcome(stages.running_cost(u), stages.final_state(u), extents)
        running = stages.segments_at(shot.anchors.borders).running_cost(u, shot.anchors)[0]
        return Outcome(running, shot.end, shot.extents if is_unstable else 0.0)

"""The predictor-corrector step for a control problem on one mesh, with Riccati sweeps."""

import math
from dataclasses import dataclass

import numpy as np

from fvi.control.model.units import gradient_scale
from fvi.control.operator import ControlOperator
from fvi.control.solvers.base import ProgressMemory, anchors_in
from fvi.control.solvers.riccati_system import RiccatiSystem
from fvi.control.solvers.warm_start import WarmStart
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.shooting import Anchors, Shot
from fvi.errors import Breakdown, Status
from fvi.linalg import Vector
from fvi.linalg.jit import kernels
from fvi.methods import Oracle, State
from fvi.methods.barrier import predictor_corrector
from fvi.methods.barrier.predictor_corrector import PredictorCorrector, PrimalDual
from fvi.methods.memory import Memory, stored_as
from fvi.validation import Array

#: A cold start keeps this share of an input's range from each bound. Nearer, the first steps are
#: short.
_MARGIN = 0.25

#: An unbounded input has no barrier to keep Newton's system regular, so it gets a proximal term.
#: As a share of the gradient's size, or of the cost's curvature if that is less, it is
#: _PROXIMAL_FADING to the power of the step's number, down to _LEAST_PROXIMAL, below which
#: it would drown in rounding.
_PROXIMAL_FADING, _LEAST_PROXIMAL = 1e-2, 1e-13

#: Where many controls are optimal, the barrier fades and Newton's system turns singular. Once that
#: shows, bounded inputs get a proximal term in this range. From the start it would slow the steps
#: on a chattering control, whose curvature is as small.
_REGULARISATION = 1e-11, 1e-9

#: With a terminal cost that is not quadratic, the products stay above this share of the dual
#: residual. If they fell ahead of it, the iterates would stick to the wrong bounds.
_SHARE_OF_DUAL_RESIDUAL = 0.3

#: A relative gap between the states that is below this may be rounding, so halving it is no gain.
_CLOSED_GAP = 1e-12

#: An ordinary solution's cost is up to this many times less than the start's gradient suggests.
_USUAL_SHRINKAGE = 1e3


@dataclass(kw_only=True, eq=False)
class ControlBarrierMemory(Memory):
    """What the interior-point method keeps beside its iterate.

    Attributes:
        below: The multipliers of the lower bounds.
        above: Those of the upper bounds.
        gradient: The Lagrangian's gradient by the control.
        profile: The ratios that the complementarity products keep.
        gradient_size: The gradient's size at the cold start, with each input in units of its
            range; NaN before the first step.
        proximal: The proximal term of the unbounded inputs, as a share of that size.
        is_warm: Whether the iterates come from a coarser mesh's solution.
        is_let_go: Whether they come from the open loop of a plant that the inputs did not hold.
        regularisation: That of the bounded inputs, in the same units.
        gaps: The last residual of the equations that are linear.
        state_gap: The states' relative gap when it last halved.
    """

    below: Vector = stored_as("lower")
    above: Vector = stored_as("upper")
    gradient: Vector
    profile: Vector
    gradient_size: float = stored_as("force", math.nan)
    proximal: float = stored_as("softness", _PROXIMAL_FADING)
    is_warm: bool = stored_as("from_coarser", False)
    is_let_go: bool = False
    regularisation: float = 0.0
    gaps: float = math.inf
    state_gap: float = math.inf


class RiccatiBarrier:
    """The work arrays and the factorisation of one run. The state holds all that a step needs.

    Attributes:
        segments: Those of the anchors.
        has_point: Whether there is an interior point to step from.
    """

    _shot: Shot

    def __init__(self, F: ControlOperator, state: State) -> None:
        self._F, self._stages = F, (stages := F.stages)
        self._tamed = stages.tamed
        self._tamed.require_finite(self._tamed.free_end)
        has_begun = not math.isnan(ControlBarrierMemory.of(state).gradient_size)
        anchors = anchors_in(state.memory, stages, F.control(state.x)) if has_begun else None
        self.segments = stages.segments_at(anchors.borders) if anchors else stages.segments
        self._system = RiccatiSystem(stages, self.segments)
        self._steps = PredictorCorrector(stages.space, stages.lower, stages.upper, self._system)
        # Release 0.1.0 stored no states. The open loop gives them, unless the plant is unstable.
        self.has_point = has_begun and not (anchors is None and stages.growth.is_unstable)
        if self.has_point:
            self._shoot(state, anchors or self._replay(stages, state))

    def start_cold(self, oracle: Oracle, state: State, *, let_go: bool = False) -> None:
        """Move well inside the bounds, with every product equal to the gradient's size.

        The states and costates are the tamed plant's, or with `let_go` the open loop's.
        """
        plant = self._stages if let_go else self._tamed
        stages, system, zeros = self._tamed, self._stages.system, state.x.space.zeros
        memory = ControlBarrierMemory(
            below=zeros(), above=zeros(), gradient=zeros(), profile=zeros(), is_let_go=let_go
        ).attach(state)
        self._F.control(memory.profile)[:] = 1.0
        self.has_point, ProgressMemory.of(state).least = True, math.inf
        point, margin = self._point(state), _MARGIN * np.subtract(stages.upper, stages.lower)
        if np.isinf(stages.half_ranges).any():
            margin = np.where(np.isinf(margin), np.tile(stages.input_sizes, stages.cells), margin)
        np.clip(point.x, stages.lower + margin, stages.upper - margin, out=point.x)
        if self._stages.growth.is_unstable:
            self._shoot(state, self._replay(plant, state))
            end = self._shot.end
        else:  # The anchors can wait for a step, since a warm start may replace them.
            end = stages.gradient(point.x, self._F.multiplier(state.x), point.F)
            ProgressMemory.of(state).anchors = None
        oracle.evaluations += 1

        root = stages.terminal_model(end, system.terminal)[1]
        curvature = ((root @ root.T + stages.space.end * system.Q) * stages.gramian).sum()
        curvature += (np.diag(system.R) * stages.input_sizes**2).sum()
        memory.gradient_size = gradient_scale(self._size_of(point.F), curvature)
        self._steps.centre(point, memory.gradient_size)

    def start_warm(self, oracle: Oracle, state: State, start: WarmStart) -> None:
        """After `start_cold`, move to a near solution. All later products keep its ratios."""
        stages, memory, point = self._stages, ControlBarrierMemory.of(state), self._point(state)
        point.x[:] = start.control
        at = stages.lower, stages.upper, point.x, point.below, point.above
        predictor_corrector.kernels.warm_start(
            *at, start.gradient, start.products, self._tamed.input_sizes
        )
        largest = stages.comm.max(float(start.products.max(initial=0)))
        np.divide(start.products, largest, out=self._F.control(memory.profile))
        if stages.system.final is not None:
            tail = self._F.tail(state.x)
            tail[:] = (start.multiplier / self._F.multiplier_units)[: tail.size]
        memory.is_warm = True
        self._stages.forget_states()
        self._evaluate(oracle, state, start.anchors)

    def step(self, oracle: Oracle, state: State) -> None:
        """One predictor-corrector step."""
        memory, point, newton = ControlBarrierMemory.of(state), self._point(state), self._system
        terminal, final = self._stages.system.terminal, self._stages.system.final
        if ProgressMemory.of(state).anchors is None:
            self._shoot(state, self._replay(self._stages, state))
        shot = self._shot
        try:
            newton.linearise(
                shot, is_inaccurate=memory.regularisation > 0, is_held=not memory.is_let_go
            )
            floor = 0.0 if terminal.is_quadratic else self._least_target(point)
            step = self._steps.aim(point, self._fade_proximal(memory, point.x), floor)
        except np.linalg.LinAlgError:
            raise _lost_accuracy() from None
        changes = newton.changes
        if not (math.isfinite(step) and all(np.isfinite(change).all() for change in changes)):
            raise _lost_accuracy()
        self._steps.move(point, step)
        if final is not None:
            tail = self._F.tail(state.x)
            tail += step * (changes.multiplier / self._F.multiplier_units)[: tail.size]
        state.step = step
        borders, states, costates = shot.anchors
        moved = states + step * changes.states, costates + step * changes.costates
        self._evaluate(oracle, state, Anchors(borders, *moved))

    def residuals(self, oracle: Oracle, state: State) -> tuple[float, float]:
        """The residual in units of the inputs' ranges and the first gradient; and the driver's."""
        stages, memory, point = self._tamed, ControlBarrierMemory.of(state), self._point(state)
        sizes, ones = stages.input_sizes, np.ones(stages.system.inputs)
        relative = stages.residual(point.x, point.F, sizes**2 / memory.gradient_size, sizes) ** 2
        relative /= stages.space.end
        plain = stages.residual(point.x, point.F, ones / (oracle.scale * self._F.cost_unit), ones)
        progress, first_cost = ProgressMemory.of(state), memory.gradient_size * stages.space.end
        progress.shrinkage = min(_USUAL_SHRINKAGE * self._shot.worth / first_cost, 1.0) or 1.0
        gap = self._shot.state_gap(stages.state_ranges)
        if _CLOSED_GAP < gap < memory.state_gap / 2:
            # Near the edge of what the bounds can hold, the multipliers grow until the gaps close.
            memory.state_gap, progress.least_at = gap, state.iteration
        gaps = gap**2
        if (rows := self._system.riccati.constraints) is not None:
            gaps += np.sum((rows @ self._shot.gaps.states[-1]) ** 2)
        costates = (self._costate_gap() / memory.gradient_size) ** 2
        linear = math.sqrt(gaps + costates * stages.system.terminal.is_quadratic)
        if linear > max(memory.gaps, _CLOSED_GAP):  # Only rounding lets a step widen these.
            memory.regularisation = float(np.clip(10 * memory.regularisation, *_REGULARISATION))
        memory.gaps = linear
        return math.sqrt(relative + gaps + costates), plain

    def _fade_proximal(self, memory: ControlBarrierMemory, u: Array) -> float | Array:
        """Each input's proximal term for this step. The next step's is smaller."""
        stages = self._tamed
        shares = np.where(np.isinf(stages.half_ranges), memory.proximal, memory.regularisation)
        if not shares.any():
            return 0.0
        horizon = stages.space.end
        curvatures = [
            memory.gradient_size / stages.input_sizes**2,
            stages.curvatures(self._system.hessian) / horizon,
            np.diag(stages.system.R),
        ]
        if stages.system.Q.any():  # Over a long horizon the open loop overstates the first two.
            curvatures.append(self._shot.worth / (horizon * stages.mean_sizes(u) ** 2))
        scales = np.min(curvatures, axis=0, where=np.greater(curvatures, 0), initial=np.inf)
        shift: Array = shares * scales
        memory.proximal = max(_PROXIMAL_FADING * memory.proximal, _LEAST_PROXIMAL)
        return shift

    def _least_target(self, point: PrimalDual) -> float:
        dual_residual = np.subtract(point.F, point.below, out=self._steps.direction)
        dual_residual += point.above
        return _SHARE_OF_DUAL_RESIDUAL * (self._size_of(dual_residual) + self._costate_gap())

    def _costate_gap(self) -> float:
        """About the size of the change in the gradient that closing the costates' gaps makes."""
        gaps, stages = self._shot.gaps.costates, self._tamed
        squares = np.abs((gaps @ stages.gramian * gaps).sum(axis=1))
        return math.sqrt(squares.sum() / stages.space.end)

    def _size_of(self, gradient: Array) -> float:
        """Its root mean square, with each input in units of its range."""
        stages, scaled = self._tamed, self._steps.direction
        np.multiply(stages.rows(gradient), stages.input_sizes, out=stages.rows(scaled))
        return math.sqrt(self._inner(scaled, scaled) / stages.space.end)

    def _replay(self, stages: Condensed, state: State) -> Anchors:
        path = stages.path(self._F.control(state.x), self._F.multiplier(state.x))
        stages.forget_states()
        return self.segments.anchors_on(path)

    def _evaluate(self, oracle: Oracle, state: State, anchors: Anchors) -> None:
        self._shoot(state, anchors)
        oracle.evaluations += 1

    def _shoot(self, state: State, anchors: Anchors) -> None:
        F, gradient = self._F, self._F.control(ControlBarrierMemory.of(state).gradient)
        ProgressMemory.of(state).anchors = anchors
        self._shot = self.segments.shoot(
            F.control(state.x), anchors, F.multiplier(state.x), gradient
        )

    def _point(self, state: State) -> PrimalDual:
        memory = ControlBarrierMemory.of(state)
        vectors = state.x, memory.below, memory.above, memory.gradient, memory.profile
        return PrimalDual(*map(self._F.control, vectors))

    def _inner(self, a: Array, b: Array) -> float:
        return self._stages.comm.sum(float(kernels.inner(self._stages.space.weights, a, b)))


def _lost_accuracy() -> Breakdown:
    return Breakdown(
        Status.LINEAR_SOLVE_FAILED,
        "the Riccati sweep lost all accuracy. Use a looser tol.",
    )

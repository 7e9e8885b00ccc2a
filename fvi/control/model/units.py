"""The sizes of the inputs, the states and the cost near a control."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvi.control.stages.condensed import Condensed
from fvi.validation import Array

#: An input's size is at least this share of what the data suggest. Without a floor, an input whose
#: optimum is 0 would be judged against its own error, and never converge.
_LEAST_SHARE = 1e-3

#: The gradient's scale counts this share of the cost's curvature. Otherwise a nearly stationary
#: start would make the first σ huge, the barrier tiny, and errors relative to almost nothing.
_SHARE_OF_CURVATURE = 0.01


class Outcome(NamedTuple):
    """What a control leads to.

    Attributes:
        running_cost: The cost without its terminal part.
        end: The final state.
        extents: The largest size of each state along the way. It counts for an unstable plant.
    """

    running_cost: float
    end: Array
    extents: Array | float


@dataclass(frozen=True)
class Units:
    """What counts as a change of order 1.

    Attributes:
        inputs: A size for each input.
        states: A size for each state, which is 0 for one that stays at 0 whatever the control.
        steps: For each input, its size over the size of its gradient. It is 0 if the input's
            gradient does not matter.
        costates: A size for each costate, by which it changes the cost or a gradient.
        end: The final state of the control.
        root: L with the terminal cost's Hessian LLᵀ there.
    """

    inputs: Array
    states: Array
    steps: Array
    costates: Array
    end: Array
    root: Array

    def in_states(self, change: Array) -> Array:
        """A change of the final state, as a share of each state's size."""
        shares: Array = change / np.where(self.states > 0, self.states, np.inf)
        return shares


class Yardstick:
    """Finds the `Units` of one problem. They leave out unstable growth that the control cancels.

    Every method is collective.
    """

    def __init__(self, stages: Condensed) -> None:
        self._plant, self._system = stages, stages.system
        # With `final` the terminal cost is a constant, which must not hide a running cost's error.
        has_running_cost = stages.system.Q.any() or stages.system.R.any()
        self._has_terminal_cost = stages.system.final is None or not has_running_cost

    @property
    def _stages(self) -> Condensed:
        return self._plant.tamed

    def at(
        self, u: Array, outcome: Outcome, gradient_sizes: Array, multiplier: Array | float
    ) -> Units:
        """The units at u, given the root mean square of each input's gradient there."""
        stages = self._stages
        inputs = self.input_sizes(u)
        states, end = np.maximum(self.state_sizes(inputs), outcome.extents), outcome.end
        costate, root = stages.terminal_model(end, self._system.terminal)
        hessian = root @ root.T if self._has_terminal_cost else np.zeros((end.size, end.size))

        # The cost's unit is the smaller of two. Its size alone may be mostly a part that no input
        # affects. What an input can change alone is inflated by an unstable mode.
        size = abs(outcome.running_cost) + self._least_term(inputs, states, hessian)
        if self._has_terminal_cost:
            size += np.abs(costate) @ np.maximum(states, np.abs(end))
        costates = np.abs(costate) + np.abs(multiplier)
        slopes = stages.space.end * gradient_sizes + stages.input_gains @ costates
        costs = np.minimum(size, self._cost_changes(inputs, slopes, hessian))
        steps = stages.space.end * inputs**2 / np.where(costs > 0, costs, np.inf)
        # A costate prices its state, and what each input can do to that state.
        priced = np.where(costs > 0, costs, np.inf)[:, None]
        moves = np.vstack([inputs[:, None] * stages.input_gains, states])
        with np.errstate(divide="ignore"):
            prices = (np.vstack([priced, priced.min()]) / moves).min(axis=0)
        return Units(inputs, states, steps, prices, end, root)

    def input_sizes(self, u: Array) -> Array:
        """Each input's root mean square, or half its range if that is less. All are positive."""
        stages = self._stages
        sizes = np.maximum(stages.mean_sizes(u), _LEAST_SHARE * self._suggested_sizes)
        return np.where(stages.half_ranges > 0, np.minimum(sizes, stages.half_ranges), sizes)

    def state_sizes(self, inputs: Array | None = None) -> Array:
        """The states' given values, or how far inputs of these sizes move them without growth."""
        stages, system = self._stages, self._system
        inputs = self._suggested_sizes if inputs is None else inputs
        goal = system.terminal.target if system.final is None else system.final
        moved = (inputs * (stages.half_ranges > 0)) @ stages.input_gains + np.abs(stages.free_end)
        sizes: Array = np.abs([system.initial, goal, moved / stages.growth.factor]).max(axis=0)
        return sizes

    @cached_property
    def _suggested_sizes(self) -> Array:
        stages = self._stages
        sizes: Array = np.fmin(stages.suggested_sizes[0], stages.input_sizes)
        return sizes

    def _least_term(self, inputs: Array, states: Array, hessian: Array) -> float:
        """The cost's smallest quadratic term at these sizes: a floor, as the optimum may be 0."""
        system, horizon = self._system, self._stages.space.end
        terms = (
            *(horizon * system.R.diagonal() * inputs**2),
            *(horizon * system.Q.diagonal() * states**2),
            *(hessian.diagonal() * states**2),
            # Integrators could move far over a long horizon, and yet be kept near their start.
            horizon * system.Q.diagonal() @ system.initial**2,
        )
        return min((float(term) for term in terms if term > 0), default=0.0)

    def _cost_changes(self, inputs: Array, slopes: Array, hessian: Array) -> Array:
        """By how much each input can change the cost, given the change per unit of it."""
        curvatures = self._stages.curvatures(hessian)
        changes: Array = (slopes + curvatures * inputs) * inputs
        if self._system.final is None:
            return changes
        # An input with no cost of its own can still do the others' work, and so save their cost.
        return np.where(curvatures > 0, changes, changes.max())


def gradient_scale(size: float, curvature: float) -> float:
    """The unit of a solver's residual, from the first gradient's size and the cost's curvature."""
    return float(size + _SHARE_OF_CURVATURE * curvature) or 1.0

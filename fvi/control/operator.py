"""The operator of a linear control problem."""

import math
from functools import cached_property

import numpy as np

from fvi.control.model.input_sizes import sizes_from_states
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.shooting import Anchors, Shot
from fvi.linalg import Vector
from fvi.linalg.copying import Notes
from fvi.operators import LinearOperator, Operator
from fvi.spaces import Euclidean, ProductSpace
from fvi.validation import Array

#: F scales up the miss of a state whose size is below 1 over this, or small units would hide it.
#: A checkpoint recognises its problem by F, so this must never change.
_SMALL_STATE = 100


class ControlOperator(Operator):
    """The cost's gradient; with a fixed final state, the saddle-point operator of (u, ν).

    That is (∇J(u)/c + Sᵀ(ν/d), (final − x_K)/d), where c is `cost_unit` and d is `state_units`.

    Attributes:
        arrival: For a free horizon, this rank's entries of the control that the search ended with.
    """

    def __init__(self, stages: Condensed, arrival: Array | None = None) -> None:
        self.stages, self.arrival = stages, arrival
        self.is_gradient = stages.system.final is None
        self._kept: Notes[Vector, tuple[int, Anchors]] = Notes()
        multipliers = Euclidean(stages.system.states)
        super().__init__(
            stages.space if self.is_gradient else ProductSpace(stages.space, multipliers)
        )

    def apply(self, x: Vector, out: Vector) -> None:
        end = self.stages.gradient(self.control(x), self.multiplier(x), self.control(out))
        self._complete(out, end)

    def apply_from(self, anchors: Anchors, x: Vector, out: Vector) -> Shot:
        """F with the states and costates of these anchors, in place of the open loop's."""
        segments = self.stages.segments_at(anchors.borders)
        shot = segments.shoot(self.control(x), anchors, self.multiplier(x), self.control(out))
        self._complete(out, shot.end)
        return shot

    def keep(self, x: Vector, anchors: Anchors | None) -> None:
        """Note the anchors of the control in x, until x is changed or gone. Not collective."""
        if anchors is None:
            self._kept.pop(x, None)
        else:
            self._kept[x] = self._checksum(x), anchors

    def kept_anchors(self, x: Vector) -> Anchors | None:
        """What `keep` has noted. Collective."""
        checksum, anchors = self._kept.get(x, (0, None))
        is_lost = anchors is None or checksum != self._checksum(x)
        return None if self.stages.comm.any(is_lost) else anchors

    def _checksum(self, x: Vector) -> int:
        return int(self.control(x).view(np.uint64).sum())

    def _complete(self, out: Vector, end: Array) -> None:
        """Turn the gradient in `out` into F, given the final state."""
        if (final := self.stages.system.final) is not None:
            if self.cost_unit != 1:
                self.control(out)[:] /= self.cost_unit
            self.tail(out)[:] = ((final - end) / self.state_units)[: self.tail(out).size]

    def derivative(self, x: Vector) -> LinearOperator | None:
        if not self.is_gradient:
            return None
        return _Hessian(self.stages.linearised(self.stages.final_state(x.values)))

    def control(self, x: Vector) -> Array:
        """This rank's entries of the control in x, as a view."""
        return x.values[: self.stages.space.local_size]

    def tail(self, x: Vector) -> Array:
        """The entries of x after the control, as a view. Only rank 0 has any."""
        return x.values[self.stages.space.local_size :]

    def multiplier(self, x: Vector) -> Array | float:
        """The final state's multiplier in the cost's own units, or 0. Collective."""
        if not isinstance(x.space, ProductSpace):
            return 0.0
        return self.multiplier_units * x.space.split(x)[1].values

    def miss(self, image: Vector) -> Array:
        """final − x_K in the states' own units, from a value of F; or zeros. Collective."""
        if not isinstance(image.space, ProductSpace):
            return np.zeros(self.stages.system.states)
        return self.state_units * image.space.split(image)[1].values

    @cached_property
    def multiplier_units(self) -> Array:
        """The multiplier in the cost's own units, for a ν of ones. Collective."""
        return self.cost_unit / self.state_units

    @cached_property
    def state_units(self) -> Array:
        """For each state 1, or a smaller power of two if the state is tiny. Collective."""
        stages, system = self.stages, self.stages.system
        assert system.final is not None
        with np.errstate(all="ignore"):
            ranges = np.sqrt(self._input_units**2 @ stages.input_gains**2)
            values = np.abs([system.initial, stages.free_end, system.final]).sum(0)
            sizes = _SMALL_STATE * (values + ranges)
            return np.where((sizes > 0) & (sizes < 1), 2.0 ** np.ceil(np.log2(sizes)), 1.0)

    @cached_property
    def cost_unit(self) -> float:
        """About the size of the cost's gradient if that is below 1, else 1. Collective.

        The miss of the final state keeps F from being small, so without this a tiny cost would
        let any control that arrives pass as optimal.
        """
        stages, size = self.stages, 0.0
        if self.is_gradient or stages.system.is_free_of_cost:
            return 1.0
        slopes = stages.space.zeros()
        for sign in (-1, 1):
            u = np.clip(np.tile(sign * self._input_units, stages.cells), stages.lower, stages.upper)
            stages.gradient(u, 0.0, slopes.values)
            size = max(size, stages.space.norm(slopes) / math.sqrt(stages.space.end))
        return 2.0 ** math.ceil(math.log2(size)) if 0 < size < 1 else 1.0

    @cached_property
    def _input_units(self) -> Array:
        """The input sizes behind F's units. Checkpoints depend on them, so they never change."""
        sizes = self.stages.half_ranges
        sizes = np.where(
            np.isinf(sizes), sizes_from_states(self.stages, self.stages.free_end), sizes
        )
        return np.where(sizes > 0, sizes, 1.0)


class _Hessian(LinearOperator):
    """The gradient of the problem without its constant and linear parts."""

    def __init__(self, linearised: Condensed) -> None:
        super().__init__(linearised.space)
        self.is_gradient = True
        self._stages = linearised

    def apply(self, x: Vector, out: Vector) -> None:
        self._stages.gradient(x.values, 0.0, out.values)

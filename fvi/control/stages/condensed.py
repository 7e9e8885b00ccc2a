"""The stages with the states eliminated, so that the control is the only unknown."""

import copy
import dataclasses
import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.control.model.input_sizes import suggested_sizes
from fvi.control.model.system import ControlSystem
from fvi.control.model.terminal_cost import TerminalCost
from fvi.control.schemes.base import Scheme
from fvi.control.stages.data import Stages, sensitivities, sweeps
from fvi.control.stages.growth import Growth
from fvi.control.stages.shooting import Path, Segments
from fvi.errors import Breakdown, Status
from fvi.spaces import L2
from fvi.validation import Array


class Condensed(Stages):
    """The states, the cost and its exact gradient as functions of the control, in open loop.

    Each rank's cells form one affine map, x_end = Φ x_start + c + Σ hᵢSᵢuᵢ. So ranks exchange a
    few small vectors and then sweep at the same time.

    Attributes:
        S: The derivative of the state after this rank's last cell, over hᵢ: a row for each state.
        to_end: The derivative of the final state by the state after this rank's last cell.
        free_end: The final state under u = 0.
        growth: How much all of these may have grown.
    """

    def __init__(
        self,
        system: ControlSystem,
        space: L2,
        scheme: Scheme,
        *,
        sizes: tuple[Any, Any] | None = None,
    ) -> None:
        super().__init__(system, space, scheme, sizes=sizes)
        self._condense()
        self.growth = Growth.of(self, self.transition)

    def _condense(self) -> None:
        space, n = self.space, self.system.states
        self.S = np.empty((n, space.local_size))
        own = sensitivities.fill(*self.dynamics, self.drift, self.S)
        self._transitions, self._offsets = zip(*self.comm.allgather(own), strict=True)
        with np.errstate(all="ignore"):  # The solver reports an overflow, with the remedy.
            self.to_end = np.eye(n)
            for transition in self._transitions[self.comm.rank + 1 :]:
                self.to_end = transition @ self.to_end
        self.free_end = self._free_borders()[-1]

    def restated(self, system: ControlSystem) -> "Condensed":
        """These stages for a system that differs only in its ends, terminal cost and R."""
        other = object.__new__(Condensed)
        names = ("S", "to_end", "growth", "warning", "_transitions", "_offsets", "_gramians")
        shared = {name: value for name, value in vars(self).items() if name in names}
        vars(other).update(self.fields(), **shared, system=system)
        other.free_end = other._free_borders()[-1]
        return other

    def final_state(self, u: Array) -> Array:
        """x_K, without a sweep."""
        end: Array = self.free_end + self.comm.sum(self.to_end @ self._forced_response(u))
        return end

    def pull_back(self, costate: Array, out: Array) -> None:
        """The L² gradient of costateᵀx_K. Not collective."""
        sensitivities.pull_back(self.S, costate @ self.to_end, out, False)

    def states(self, u: Array) -> tuple[Array, Array]:
        """The states at this rank's nodes, in memory that the next call reuses, and x_K."""
        X = self._states
        X[0] = self.system.initial
        if self.comm.size > 1:
            borders = self._border_states(self.collect(self._forced_response(u)))
            X[0] = borders[self.comm.rank]
        sweeps.forward(*self.dynamics, self.drift, u, X)
        return X, borders[-1] if self.comm.size > 1 else X[-1].copy()

    def forget_states(self) -> None:
        """Free the memory that `states` reuses. Not collective."""
        vars(self).pop("_states", None)

    def gradient(self, u: Array, multiplier: Array | float, out: Array) -> Array:
        """Write the L² gradient of the cost plus multiplierᵀx_K to `out`, and return x_K."""
        system = self.system
        if system.Q.any():
            X, end = self.states(u)
            last = system.terminal.gradient(end) + multiplier
            if self.comm.size == 1:
                self._sweep_back(u, X, last, out)
            else:
                sensitivities.pull_back(self.S, self._border_costate(u, X, last, out), out, True)
        else:
            end = self.final_state(u)
            self.pull_back(system.terminal.gradient(end) + multiplier, out)
        if system.R.any():
            sweeps.add_products(system.R, u, out)
        return end

    def path(self, u: Array, multiplier: Array | float) -> Path:
        """This rank's states and costates."""
        X, end = self.states(u)
        P, switching = np.empty_like(X), np.empty_like(u)
        costate = self.system.terminal.evaluate(end)[1] + multiplier
        if self.comm.size > 1:
            costate = self._border_costate(u, X, costate, switching)
        P[0] = self._sweep_back(u, X, costate, switching, P[1:])
        return Path(X, P, switching)

    def objective(self, u: Array) -> float:
        """The discrete cost."""
        running, end = self._running_cost(u)
        return (
            self.system.terminal.evaluate(self.final_state(u) if end is None else end)[0] + running
        )

    def running_cost(self, u: Array) -> float:
        """The discrete cost without its terminal part."""
        return self._running_cost(u)[0]

    @cached_property
    def transition(self) -> Array:
        """The derivative of the final state by the initial one."""
        with np.errstate(all="ignore"):
            whole: Array = reduce(np.matmul, self._transitions[::-1])
        return whole

    @property
    def tamed(self) -> "Condensed":
        """These stages if they are stable. Otherwise ones that decay as fast as these grow.

        A control that holds the plant mirrors its unstable modes in this way. So the tamed stages
        have about the sizes of a solution, which those of the open loop overstate.
        """
        return self._damped if self.growth.is_unstable else self

    @property
    def segments(self) -> Segments:
        """About √cells segments, which cost little to join; and more where the growth needs it."""
        cells = self.space.cells
        even = np.arange(math.isqrt(cells) + 1) * cells // math.isqrt(cells)
        return Segments(self, np.union1d(even, self.growth.cuts()))

    def segments_at(self, borders: NDArray[np.int64]) -> Segments:
        """The segments with these borders, and with those of the ranks."""
        return Segments(self, borders)

    @cached_property
    def free_extents(self) -> Array:
        """The largest size of each state under u = 0."""
        start = self._free_borders()[self.comm.rank]
        data = self.sizes[0], self.h, self.A, self.drift, self.cells
        largest: Array = self.comm.max(sweeps.free_extents(*data, start))
        return largest

    @cached_property
    def gramian(self) -> Array:
        """Σ hᵢ Sᵢ diag(input_sizes²) Sᵢᵀ: the controllability Gramian, in the inputs' units."""
        with np.errstate(all="ignore"):
            return np.tensordot(self.input_sizes**2 * (self.half_ranges > 0), self._gramians, 1)

    @cached_property
    def input_gains(self) -> Array:
        """A row for each input: about how far one unit of it can move each final state."""
        with np.errstate(all="ignore"):
            return np.sqrt(np.diagonal(self._gramians, axis1=1, axis2=2) * self.space.end)

    def curvatures(self, terminal_hessian: Array) -> Array:
        """For each input, about the cost's largest second derivative along a unit of it."""
        system, horizon = self.system, self.space.end
        terminal = (terminal_hessian * self._gramians).sum(axis=(1, 2))
        return horizon * (np.diag(system.R) + np.abs(terminal)) + self._state_curvatures

    @cached_property
    def suggested_sizes(self) -> tuple[Array, Array]:
        """A low and a high estimate of each input's size that ignore its bounds. NaN is unknown."""
        return suggested_sizes(self)

    @cached_property
    def input_sizes(self) -> Array:
        """`half_ranges`; for an unbounded or fixed input, the size that the data suggest."""
        has_range = (self.half_ranges > 0) & (self.half_ranges < np.inf)
        if has_range.all():
            return self.half_ranges
        return np.where(
            has_range, self.half_ranges, np.nan_to_num(self.suggested_sizes[1], nan=1.0)
        )

    def terminal_model(self, end: Array, terminal: TerminalCost) -> tuple[Array, Array]:
        """A terminal cost's gradient at `end`, and L with its Hessian LLᵀ."""
        self.require_finite(end)
        return terminal.gradient(end), terminal.hessian_root(end, self.state_ranges)

    @cached_property
    def state_ranges(self) -> Array:
        """For each state, about how far the inputs can move its final value."""
        ranges: Array = np.sqrt(np.diag(self.gramian) * self.space.end)
        return ranges

    def linearised(self, end: Array) -> "Condensed":
        """The problem for changes of a control that ends at `end`: its gradient is the Hessian."""
        root = self.tamed.terminal_model(end, self.system.terminal)[1]
        return self.homogeneous(root @ root.T)

    def homogeneous(self, terminal_hessian: Array) -> "Condensed":
        """The problem from rest and without drift, with this terminal cost about 0."""
        zero = np.zeros(self.system.states)
        terminal = TerminalCost(terminal_hessian, zero, zero, None, self.comm)
        other = copy.copy(self)
        vars(other).pop("_damped", None)
        other.system = dataclasses.replace(self.system, initial=zero, terminal=terminal)
        other.drift, other.free_end, other._offsets = zero[None], zero, (zero,) * self.comm.size
        if self.W is not None:
            other.W = self.W.copy()
            other.W[:, -1] = other.W[:, :, -1] = 0.0
        return other

    def require_finite(self, end: Array) -> None:
        """Raise `Breakdown` if this final state or its sensitivities have overflowed."""
        if not (np.isfinite(end).all() and np.isfinite(self.gramian).all()):
            raise Breakdown(
                Status.NON_FINITE,
                'the state overflows. Use scheme = "exact" if the system is stiff. If it is '
                'unstable, use the method "auto", more cells or a shorter horizon.',
            )

    @cached_property
    def _damped(self) -> "Condensed":
        other = object.__new__(Condensed)
        vars(other).update(self.fields())
        is_same = len(self.h) == len(self.A) == 1
        cells = self.space.local_cells
        exponents = self.growth.on(cells[:1] if is_same and cells else cells)
        losses = -np.expm1(-2 * exponents)[:, None, None]
        widths = self.h[:, None, None]
        other.A = self.A - losses * (self.A + np.eye(self.system.states) / widths)
        other._condense()
        other.growth = Growth(self.growth.nodes, 0 * self.growth.exponents)
        return other

    @cached_property
    def _states(self) -> Array:
        return np.empty((self.cells + 1, self.system.states))

    @cached_property
    def _gramians(self) -> Array:
        """Σ hᵢ Sᵢ Sᵢᵀ for each input alone."""
        own = np.zeros((self.system.inputs, *self.to_end.shape))
        for part, pick in zip(own, np.eye(len(own)), strict=True):
            sensitivities.add_gramian(
                self.S, self.space.weights, self.over_block(pick), part.reshape(-1)
            )
        with np.errstate(all="ignore"):
            return self.comm.sum(self.to_end @ own @ self.to_end.T)

    @cached_property
    def _state_curvatures(self) -> Array:
        """The part of `curvatures` that is due to the running cost of the state."""
        system = self.system
        found: Array = self.space.end**2 * np.abs((system.Q * self._gramians).sum(axis=(1, 2)))
        if system.Q.any() and (system.A.varies or system.B.varies):
            # An input may then move the state for a while, and leave no trace at the end.
            linear = self.homogeneous(np.zeros_like(system.Q))
            held = [linear.objective(np.tile(pick, self.cells)) for pick in np.eye(system.inputs)]
            found = np.maximum(found, 2 * np.array(held) - self.space.end * np.diag(system.R))
        return found

    def _running_cost(self, u: Array) -> tuple[float, Array | None]:
        """The running cost, and x_K if that took a sweep."""
        system, running, end = self.system, 0.0, None
        if system.Q.any():
            X, end = self.states(u)
            running += sweeps.state_cost(self.h, self.Q, self.W, u, X)
        if system.R.any():
            running += sweeps.quadratic_sum(self.h, system.R, self.rows(u))
        return 0.5 * self.comm.sum(float(running)), end

    def _forced_response(self, u: Array) -> Array:
        """What this rank's controls add to the state after its last cell."""
        moved = np.empty(self.system.states)
        sensitivities.forced_response(self.S, self.space.weights, u, moved)
        return moved

    def _free_borders(self) -> list[Array]:
        """The states between the ranks under u = 0, which may overflow."""
        with np.errstate(all="ignore"):
            return self._border_states(np.zeros((self.comm.size, self.system.states)))

    def _border_states(self, moves: Array) -> list[Array]:
        """The states between the ranks, given what each rank's controls add."""
        borders = [self.system.initial]
        for transition, offset, move in zip(self._transitions, self._offsets, moves, strict=True):
            borders.append(transition @ borders[-1] + offset + move)
        return borders

    def _sweep_back(
        self, u: Array, X: Array, costate: Array, out: Array, P: Array | None = None
    ) -> Array:
        costate = costate.copy()
        kept = X[:0] if P is None else P
        sweeps.backward(*self.dynamics, self.Q, self.W, u, X, costate, out, kept)
        return costate

    def _border_costate(self, u: Array, X: Array, costate: Array, out: Array) -> Array:
        """The costate after this rank's cells. `out` gets the part of Bᵀp due to their own cost."""
        sources = self.collect(self._sweep_back(u, X, np.zeros_like(costate), out))
        for rank in range(self.comm.size - 1, self.comm.rank, -1):
            costate = costate @ self._transitions[rank] + sources[rank]
        return costate

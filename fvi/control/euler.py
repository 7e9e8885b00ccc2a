"""Euler's discretisation of a system, with the cells split over ranks."""

import copy
import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from fvi import limits
from fvi.control.coefficients import Coefficient
from fvi.control.system import System
from fvi.control.terminal import TerminalCost
from fvi.errors import Breakdown, InputError, Status
from fvi.linalg.jit import lazy_module
from fvi.spaces import L2
from fvi.validation import Array

sweeps = lazy_module("fvi.control.sweeps")

#: From this many cells, sweeps are compiled for the numbers of states and inputs. That takes
#: seconds, and longer for larger systems, so each further state or input quadruples it.
UNROLL_FROM_CELLS = 20_000


class Euler:
    """xᵢ₊₁ = xᵢ + hᵢ(Aᵢxᵢ + Bᵢuᵢ + driftᵢ) on a mesh, and the discrete cost's exact gradient.

    Each rank's cells form one affine map, x_end = Φ x_start + c + Σ hᵢSᵢuᵢ. So ranks exchange a
    few small vectors and then sweep at the same time. Controls are flat arrays of this rank's
    entries, and every method is collective.

    Attributes:
        sizes: The numbers of states and inputs, in the form that selects the compiled sweeps.
        S: The derivative of the state after this rank's last cell, over hᵢ: a row for each state.
        to_end: The derivative of the final state by the state after this rank's last cell.
        lower: The bounds at the cells' midpoints, as kernels take them. So is `upper`.
    """

    def __init__(self, system: System, space: L2, *, sizes: tuple[Any, Any] | None = None) -> None:
        self.system, self.space, self.comm = system, space, space.comm
        n, m = system.states, system.inputs
        self.cells = len(space.local_cells)
        unroll = space.cells >= UNROLL_FROM_CELLS * 4 ** max(n + m - 3, 0)
        self.sizes: tuple[Any, Any] = sizes or (((0,) * n, (0,) * m) if unroll else (n, m))
        uniform = isinstance(space.weights, float)
        self.h = np.array([space.weights] if uniform else space.widths)
        with self.comm.together():
            self.require_memory(n * m + 4 * m + n * n * system.A.varies + n * m * system.B.varies)
            self.A, self.B, self.drift = map(self._at_left_ends, (system.A, system.B, system.drift))
            self.lower, self.upper = self._bound(system.lower), self._bound(system.upper)
            self._check_bounds()
        self.S = np.empty((n, space.local_size))
        own = sweeps.sensitivities(*self.sizes, self.h, self.A, self.B, self.drift, self.S)
        self._transitions, self._offsets = zip(*self.comm.allgather(own), strict=True)
        with np.errstate(all="ignore"):  # The solver reports an overflow, with the remedy.
            self.to_end = np.eye(n)
            for transition in self._transitions[self.comm.rank + 1 :]:
                self.to_end = transition @ self.to_end
            self.free_end = self._march(np.zeros((self.comm.size, n)))[-1]

    def require_memory(self, per_cell: int) -> None:
        """Refuse to go on if `per_cell` numbers for each cell do not fit. Not collective."""
        what = f"a control problem with {self.space.cells:,} cells and {self.system.states} states"
        limits.require_memory(what, 8 * per_cell * self.cells, "Use fewer cells, or more machines.")

    def final_state(self, u: Array) -> Array:
        """x_K, without a sweep."""
        end: Array = self.free_end + self.comm.sum(self.to_end @ self._reach(u))
        return end

    def pull_back(self, costate: Array, out: Array) -> None:
        """The L² gradient of costateᵀx_K. Not collective."""
        sweeps.pull_back(self.S, costate @ self.to_end, out, False)

    def states(self, u: Array) -> tuple[Array, Array]:
        """The states at this rank's nodes, in memory that the next call reuses, and x_K."""
        X = self._states
        X[0] = self.system.initial
        if self.comm.size > 1:
            borders = self._march(self.collect(self._reach(u)))
            X[0] = borders[self.comm.rank]
        sweeps.forward(*self.sizes, self.h, self.A, self.B, self.drift, u, X)
        return X, borders[-1] if self.comm.size > 1 else X[-1].copy()

    def gradient(self, u: Array, multiplier: Array | float, out: Array) -> Array:
        """Write the L² gradient of the cost plus multiplierᵀx_K to `out`, and return x_K."""
        system = self.system
        if system.Q.any():
            X, end = self.states(u)
            last = system.terminal.gradient(end) + multiplier
            if self.comm.size == 1:
                self._sweep_back(X, last, out)
            else:
                sweeps.pull_back(self.S, self._border_costate(X, last, out), out, True)
        else:
            end = self.final_state(u)
            self.pull_back(system.terminal.gradient(end) + multiplier, out)
        if system.R.any():
            sweeps.add_products(system.R, u, out)
        return end

    def path(self, u: Array, multiplier: Array | float) -> tuple[Array, Array, Array]:
        """The states and costates at this rank's nodes, and Bᵢᵀpᵢ₊₁ on its cells.

        The first costate leaves out its node's running cost, which belongs to the cell before.
        """
        X, end = self.states(u)
        P, switching = np.empty_like(X), np.empty_like(u)
        costate = self.system.terminal.evaluate(end)[1] + multiplier
        if self.comm.size > 1:
            costate = self._border_costate(X, costate, switching)
        P[0] = self._sweep_back(X, costate, switching, P[1:])
        return X, P, switching

    def objective(self, u: Array) -> float:
        """The discrete cost."""
        system, running = self.system, 0.0
        if system.Q.any():
            X, end = self.states(u)
            running += sweeps.quadratic_sum(self.h, system.Q, X[1:])
        else:
            end = self.final_state(u)
        if system.R.any():
            running += sweeps.quadratic_sum(self.h, system.R, u.reshape(-1, system.inputs))
        return system.terminal.evaluate(end)[0] + 0.5 * self.comm.sum(float(running))

    @cached_property
    def gramian(self) -> Array:
        """Σ hᵢ Sᵢ diag(input_sizes²) Sᵢᵀ: how far the inputs can move the final state."""
        return self._gramian(self.input_sizes**2)

    @cached_property
    def input_sizes(self) -> Array:
        """`half_ranges`; for an unbounded input, the size that moves the states by their own."""
        system, sizes = self.system, self.half_ranges.copy()
        goal = system.terminal.target if system.final is None else system.final
        states = np.abs([system.initial, self.free_end, goal]).max(axis=0)
        for j in np.flatnonzero(np.isinf(sizes)):
            reach = np.diag(self._gramian(np.eye(system.inputs)[j])) * self.space.end
            with np.errstate(all="ignore"):
                ratios = states / np.sqrt(reach)
            sizes[j] = min(ratios[(ratios > 0) & np.isfinite(ratios)], default=1.0)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def disparity(self) -> float:
        """1, or by how much the inputs' sizes differ beyond a factor of 100."""
        return max(1.0, 0.01 * float(self.input_sizes.max() / self.input_sizes.min()))

    def over_block(self, values: Array) -> Array:
        """A value for each input, repeated over the cells that a kernel handles at a time."""
        return np.tile(values, max(sweeps.BLOCK // values.size, 1))

    @cached_property
    def half_ranges(self) -> Array:
        """For each input, half the largest distance between its bounds, which may be infinite."""
        widths, m = np.subtract(self.upper, self.lower), self.system.inputs
        widest = widths.reshape(-1, m).max(axis=0, initial=0) if widths.ndim else np.full(m, widths)
        return self.comm.max(0.5 * np.asarray(widest))

    def terminal_model(self, end: Array, terminal: TerminalCost) -> tuple[Array, Array]:
        """A terminal cost's gradient at `end`, and L with its Hessian LLᵀ."""
        self.require_finite(end)
        return terminal.gradient(end), terminal.hessian_root(end, self.state_ranges)

    @cached_property
    def state_ranges(self) -> Array:
        """For each state, about how far the inputs can move its final value."""
        ranges: Array = np.sqrt(np.diag(self.gramian) * self.space.end)
        return ranges

    def require_convex(self, u: Array) -> None:
        """Raise `InputError` if a user's terminal cost is seen not to be convex where u ends."""
        if not self.system.terminal.is_quadratic:
            self.system.terminal.require_convex(self.final_state(u), self.state_ranges)

    def linearised(self, end: Array) -> "Euler":
        """The problem for changes of a control that ends at `end`: its gradient is the Hessian."""
        root, zero = self.terminal_model(end, self.system.terminal)[1], np.zeros_like(end)
        terminal = TerminalCost(root @ root.T, zero, zero, None, self.comm)
        other = copy.copy(self)
        other.system = dataclasses.replace(self.system, initial=zero, terminal=terminal)
        other.drift, other.free_end, other._offsets = zero[None], zero, (zero,) * self.comm.size
        return other

    def require_finite(self, end: Array) -> None:
        """Raise `Breakdown` if this final state or its sensitivities have overflowed."""
        if not (np.isfinite(end).all() and np.isfinite(self.gramian).all()):
            raise Breakdown(
                Status.NON_FINITE,
                "the state overflows. Use more cells if the system is stiff, or a shorter horizon "
                "if it is unstable.",
            )

    def require_bounded(self, u: Array) -> None:
        """Raise `Breakdown` if u is huge, and the cost goes on falling linearly beyond it."""
        if np.isfinite(self.half_ranges).all():
            return
        size = self.comm.max(float(max(u.max(initial=0), -u.min(initial=0))))
        if size < 1e9 * self.input_sizes.max():
            return
        a, b, c = (self.objective(np.clip(k * u, self.lower, self.upper)) for k in (1, 2, 3))
        if b < a and a - 2 * b + c <= 1e-7 * (a - b):
            raise Breakdown(
                Status.UNBOUNDED,
                f"the cost has no minimum: it is {a:.3g} for a control of size {size:.3g}, and "
                "keeps falling. Give every input both bounds, or add control_quadratic.",
            )

    def collect(self, own: Array) -> Array:
        """Every rank's small array, along a new first axis."""
        if self.comm.size == 1:
            return own[None]
        table = np.zeros((self.comm.size, *own.shape))
        table[self.comm.rank] = own
        return self.comm.sum(table)

    @cached_property
    def _states(self) -> Array:
        return np.empty((self.cells + 1, self.system.states))

    def _gramian(self, factors: Array) -> Array:
        own = np.zeros_like(self.to_end)
        sweeps.add_gramian(self.S, self.space.weights, self.over_block(factors), own.reshape(-1))
        with np.errstate(all="ignore"):
            return self.comm.sum(self.to_end @ own @ self.to_end.T)

    def _reach(self, u: Array) -> Array:
        moved = np.empty(self.system.states)
        sweeps.reach(self.S, self.space.weights, u, moved)
        return moved

    def _march(self, moves: Array) -> list[Array]:
        """The states between the ranks, given what each rank's controls add."""
        borders = [self.system.initial]
        for transition, offset, move in zip(self._transitions, self._offsets, moves, strict=True):
            borders.append(transition @ borders[-1] + offset + move)
        return borders

    def _sweep_back(self, X: Array, costate: Array, out: Array, P: Array | None = None) -> Array:
        costate = costate.copy()
        kept = X[:0] if P is None else P
        sweeps.backward(*self.sizes, self.h, self.A, self.B, self.system.Q, X, costate, out, kept)
        return costate

    def _border_costate(self, X: Array, costate: Array, out: Array) -> Array:
        """The costate after this rank's cells. `out` gets the part of Bᵀp due to their own cost."""
        sources = self.collect(self._sweep_back(X, np.zeros_like(costate), out))
        for rank in range(self.comm.size - 1, self.comm.rank, -1):
            costate = costate @ self._transitions[rank] + sources[rank]
        return costate

    def _at_left_ends(self, coefficient: Coefficient) -> Array:
        return coefficient.sample(
            self.space.local_nodes[:-1] if coefficient.varies else np.zeros(1)
        )

    def _bound(self, bound: Coefficient) -> float | Array:
        values = bound.sample(self.space.coordinates if bound.varies else np.zeros(1))
        if not bound.varies and (values == values[0, 0]).all():
            return float(values[0, 0])
        return np.broadcast_to(values, (self.cells, self.system.inputs)).flatten()

    def _check_bounds(self) -> None:
        system = self.system
        low, high = np.broadcast_arrays(np.atleast_1d(self.lower), self.upper)
        wrong = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
        if wrong.size:
            cell, index = divmod(wrong[0], system.inputs)
            where = f" for input {index + 1}" if low.size > 1 and system.inputs > 1 else ""
            if system.lower.varies or system.upper.varies:
                where += f" at t = {self.space.coordinates[cell]:g}"
            raise InputError(
                f"lower must be at most upper, with a finite value between them; got lower = "
                f"{low[wrong[0]]:g} and upper = {high[wrong[0]]:g}{where}"
            )

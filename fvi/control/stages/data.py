"""A control problem on a mesh, as a scheme gives it, with the cells split over ranks."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fvi import limits
from fvi.control.model.coefficients import Coefficient
from fvi.control.model.system import ControlSystem
from fvi.control.schemes.base import Scheme
from fvi.errors import InputError
from fvi.linalg.jit import lazy_module
from fvi.spaces import L2
from fvi.validation import Array

sweeps = lazy_module("fvi.control.stages.sweeps")
sensitivities = lazy_module("fvi.control.stages.sensitivities")

#: From this many cells, sweeps are compiled for the numbers of states and inputs. That takes
#: seconds, and longer for larger systems, so each state or input beyond three quadruples it.
UNROLL_FROM_CELLS = 20_000
_UNROLL_GROWTH, _SMALL_SYSTEM = 4, 3


class Stages:
    """The `Steps` of this rank's cells, and the bounds on them.

    Controls are flat arrays of this rank's entries. Methods are collective unless they say not.

    Attributes:
        sizes: The numbers of states and inputs, in the form that selects the compiled sweeps.
        h: The widths, or the one that all cells have.
        lower: The bounds at the cells' midpoints, as kernels take them. So is `upper`.
    """

    def __init__(
        self,
        system: ControlSystem,
        space: L2,
        scheme: Scheme,
        *,
        sizes: tuple[Any, Any] | None = None,
    ) -> None:
        self.system, self.space, self.scheme, self.comm = system, space, scheme, space.comm
        n, m = system.states, system.inputs
        self.cells = len(space.local_cells)
        unroll = space.cells >= UNROLL_FROM_CELLS * _UNROLL_GROWTH ** max(n + m - _SMALL_SYSTEM, 0)
        self.sizes: tuple[Any, Any] = sizes or (((0,) * n, (0,) * m) if unroll else (n, m))
        is_uniform = isinstance(space.weights, float)
        self.h = np.array([space.weights] if is_uniform else space.widths)
        with self.comm.together():
            # The sensitivities, four controls, and the steps.
            self.require_memory(
                n * m + 4 * m + scheme.numbers_per_cell(system, is_uniform=is_uniform)
            )
            starts = space.local_nodes[:-1] if system.varying_dynamics else np.zeros(1)
            self.A, self.B, self.drift, self.Q, self.W = scheme.steps(system, starts, self.h)
            self.lower, self.upper = self._bound(system.lower), self._bound(system.upper)
            self._check_bounds()

    def require_memory(self, per_cell: int) -> None:
        """Refuse to go on if `per_cell` numbers for each cell do not fit. Not collective."""
        what = f"a control problem with {self.space.cells:,} cells and {self.system.states} states"
        limits.require_memory(what, 8 * per_cell * self.cells, "Use fewer cells, or more machines.")

    def fields(self) -> dict[str, Any]:
        """The attributes that define the stages, without what was derived. Not collective."""
        names = [
            "system",
            "space",
            "scheme",
            "comm",
            "cells",
            "sizes",
            "h",
            "A",
            "B",
            "drift",
            "Q",
            "W",
            "lower",
            "upper",
        ]
        return {name: vars(self)[name] for name in names}

    @cached_property
    def warning(self) -> str | None:
        """What to tell the user, if the cells are too long for the scheme."""
        with self.comm.together():
            return self.scheme.warning(self.system, self.space)

    @property
    def dynamics(self) -> tuple[Any, ...]:
        """The first arguments of every sweep: the sizes, h, A and B. Not collective."""
        return *self.sizes, self.h, self.A, self.B

    def mean_sizes(self, values: Array) -> Array:
        """The root mean square over time of each input's entries."""
        picks = map(np.diag, np.eye(self.system.inputs))
        own = np.array([sweeps.quadratic_sum(self.h, pick, self.rows(values)) for pick in picks])
        return np.sqrt(self.comm.sum(own) / self.space.end)

    def residual(self, u: Array, gradient: Array, steps: Array, sizes: Array) -> float:
        """‖(u − P(u − steps·gradient))/sizes‖, with a step and a size for each input."""
        point = self.space.weights, self.lower, self.upper, u, gradient
        own = sweeps.squared_residual(*point, self.over_block(steps), self.over_block(1 / sizes))
        return math.sqrt(self.comm.sum(float(own)))

    def rows(self, values: Array) -> Array:
        """A view of a control with a row for each cell."""
        return values.reshape(-1, self.system.inputs)

    def over_block(self, values: Array) -> Array:
        """A value for each input, repeated over the cells that a kernel handles at a time."""
        return values[None].repeat(max(sweeps.BLOCK // values.size, 1), axis=0).ravel()

    @cached_property
    def half_ranges(self) -> Array:
        """For each input, half the largest distance between its bounds, which may be infinite."""
        widths, m = np.subtract(self.upper, self.lower), self.system.inputs
        widest = widths.reshape(-1, m).max(axis=0, initial=0) if widths.ndim else np.full(m, widths)
        return self.comm.max(0.5 * np.asarray(widest))

    def collect(self, own: Array) -> Array:
        """Every rank's small array, along a new first axis."""
        if self.comm.size == 1:
            return own[None]
        table = np.zeros((self.comm.size, *own.shape))
        table[self.comm.rank] = own
        return self.comm.sum(table)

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

"""The gradient and the Hessian of a tracking cost with respect to a distributed control."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvi.fem.control.saddle_point import SaddlePoint
from fvi.fem.equations.time_stepping import Response
from fvi.linalg import Vector
from fvi.linalg.copying import OnMesh
from fvi.linalg.matrix import SparseMatrix, dot
from fvi.methods.newton import SmoothingHessian
from fvi.operators import LinearOperator, Operator
from fvi.spaces import Space
from fvi.validation import Array

#: The Hessian's eigenvalues fall like the fourth power of the frequency. So halving the cells a
#: side makes those that are missed this many times as large.
_COARSENING = 2**4


@dataclass(frozen=True)
class Data:
    """What does not depend on the control. The tables have a row for each time step.

    States and targets are measured from a constant, so that an offset that they share, such as a
    pressure of 1e7, costs their difference no digits.

    Attributes:
        offsets: That constant for each step.
        loads: The right-hand sides, less the matrix times the boundary values.
        boundary: The values at the Dirichlet unknowns.
        initial: The state before the first step, if there is time.
        targets: The targets' integrals against the basis functions.
        target_square: The sum over the steps of ‖target‖².
    """

    offsets: Array
    loads: Array
    boundary: Array
    initial: Array | None
    targets: Array
    target_square: float


class Coupling:
    """How a control enters the equation, and the adjoint of that."""

    def __init__(self, matrix: SparseMatrix, volumes: Array, steps: int) -> None:
        self.matrix, self.volumes, self.steps = matrix, volumes, steps
        self._column = np.empty(len(volumes))

    def loads(self, u: Vector, out: Array) -> Array:
        for column, row in zip(u.values.reshape(-1, self.steps).T, out, strict=True):
            self.matrix.times(np.ascontiguousarray(column), row)
        return out

    def gradient(self, costates: Array, out: Vector) -> None:
        for column, row in zip(out.values.reshape(-1, self.steps).T, costates, strict=True):
            self.matrix.transpose_times(row, self._column)
            np.divide(self._column, self.volumes, out=column)


class Hessian(SmoothingHessian, OnMesh):
    """α + S*S, where S maps a control to its state.

    The state may live on a coarser mesh. Then `prolongations` lead down to it, finest first, and
    `tables` has room for the steps on each mesh.
    """

    def __init__(
        self,
        space: Space,
        modulus: float,
        coupling: Coupling,
        response: Response,
        tables: list[Array],
        prolongations: tuple[SparseMatrix, ...] = (),
    ) -> None:
        super().__init__(space, modulus)
        self._coupling, self._response = coupling, response
        self._tables, self._prolongations = tables, prolongations

    def apply(self, x: Vector, out: Vector) -> None:
        tables = self._tables
        links = list(zip(self._prolongations, tables[:-1], tables[1:], strict=True))
        self._coupling.loads(x, tables[0])
        for prolongation, fine, coarse in links:
            for rows in zip(fine, coarse, strict=True):
                prolongation.transpose_times(*rows)
        self._response.forward(tables[-1])
        self._response.backward(tables[-1])
        for prolongation, fine, coarse in reversed(links):
            for rows in zip(coarse, fine, strict=True):
                prolongation.times(*rows)
        self._coupling.gradient(tables[0], out)
        out.assign((1, out), (self.modulus, x))

    def approximation(self, error: float) -> LinearOperator:
        if _COARSENING * self._response.resolution > error or self._coarser is None:
            return self
        return self._coarser.approximation(error)

    def newton_system(self) -> SaddlePoint | None:
        response, coupling = self._response, self._coupling
        if response.inertia or not response.can_factor:
            return None
        return SaddlePoint(response, coupling.matrix, coupling.volumes, self.modulus)

    @cached_property
    def _coarser(self) -> "Hessian | None":
        if (found := self._response.coarsened()) is None:
            return None
        response, prolongation = found
        tables = [*self._tables, np.empty((self._coupling.steps, response.matrix.local_rows))]
        prolongations = (*self._prolongations, prolongation)
        return Hessian(self.space, self.modulus, self._coupling, response, tables, prolongations)


class _Evaluation(NamedTuple):
    u: Array
    gradient: Array
    misfit: float


class Gradient(Operator, OnMesh):
    """u ↦ αu + p, where p is the costate of u: one solve forward and one backward.

    Beside multigrid solves a copy costs nothing, so then the last evaluation is kept. The check
    and the objective that end a solve often ask for the same point.
    """

    is_gradient = is_affine = True

    def __init__(
        self, space: Space, modulus: float, coupling: Coupling, response: Response, data: Data
    ) -> None:
        super().__init__(space)
        self.modulus, self._coupling = modulus, coupling
        self._table = np.empty((coupling.steps, response.matrix.local_rows))
        self.take_response(response)
        self._take_data(data)

    def take_response(self, response: Response) -> None:
        """Use this equation from now on. The data depend on it, and must follow."""
        self._response = response
        self.hessian = Hessian(self.space, self.modulus, self._coupling, response, [self._table])

    def renew_data(self, data_for: Callable[[Response], Data]) -> None:
        """Take the data that this function gives for the present equation."""
        self._take_data(data_for(self._response))

    def _take_data(self, data: Data) -> None:
        """Use these loads and targets from now on."""
        self._data, self.target_square = data, data.target_square
        self._last: _Evaluation | None = None

    def states(self, u: Vector) -> Array:
        """The state at each step, in a table that the next call overwrites."""
        table = self._deviations(u)
        table += self._data.offsets[:, None]
        return table

    def costates(self, u: Vector) -> Array:
        """The costate at each step, in the same table."""
        table = self._deviations(u)
        self._response.backward(table, self._data.targets)
        return table

    def misfit(self, u: Vector) -> float:
        """The sum over the steps of ‖state − target‖², with errors relative to `target_square`."""
        known = self._known(u)
        return known.misfit if known else self._misfit_of(self._deviations(u))

    def apply(self, x: Vector, out: Vector) -> None:
        if known := self._known(x):
            out.assign((1, Vector(self.space, known.gradient)))
            return
        self._last, table = None, self._deviations(x)
        misfit = None if self._response.solver.direct else self._misfit_of(table)
        self._response.backward(table, self._data.targets)
        self._coupling.gradient(table, out)
        out.assign((1, out), (self.modulus, x))
        if misfit is not None:
            self._last = _Evaluation(x.values.copy(), out.values.copy(), misfit)

    def derivative(self, x: Vector) -> LinearOperator:
        return self.hessian

    def plain_rounding(self, size: float) -> float:
        """The rounding error in a gradient of this norm, with no offsets and no refinement."""
        cancellation, gain = self._response.sensitivity()
        offset = float(np.abs(self._data.offsets).max()) * math.sqrt(self.space.total_weight)
        steps = self._coupling.steps
        return sys.float_info.epsilon * steps * cancellation * (size + steps * gain * offset)

    def _deviations(self, u: Vector) -> Array:
        """The states less their offsets."""
        table, data = self._coupling.loads(u, self._table), self._data
        table += data.loads
        self._response.forward(table, data.initial, data.boundary)
        return table

    def _known(self, u: Vector) -> _Evaluation | None:
        last = self._last
        return None if last is None or self.space.comm.any((last.u != u.values).any()) else last

    def _misfit_of(self, states: Array) -> float:
        mass, data = self._response.mass, self._data
        rows = zip(states, data.targets, strict=True)
        local = sum(dot(state, mass.times(state) - 2 * target) for state, target in rows)
        return max(self.space.comm.sum(float(local)) + data.target_square, 0.0)

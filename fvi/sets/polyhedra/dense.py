"""The projection onto a small or dense polyhedron, by DAQP."""

import math
from typing import Any

import numpy as np

from fvi.linalg.jit import lazy_module
from fvi.sets.polyhedra.constraints import RowSystem, dense, for_unit_rows
from fvi.sets.polyhedra.program import ROUNDING, Estimate
from fvi.validation import Array

daqp = lazy_module("daqp")
loops = lazy_module("fvi.sets.polyhedra.loops")

#: DAQP's codes for an equation, and for no bound.
_EQUATION, INFINITY = 5, 1e30

#: DAQP's tolerances, tried in turn: rounding can make a degenerate vertex look infeasible. A loose
#: one gives no exact answer, but a start for the sparse solver, or evidence that sides disagree,
#: without which redundant rows with rounded sides take ten times as long or more.
_TOLERANCES = (1e-15, 1e-13, 1e-11, 1e-9)

#: An answer is exact if its violations, and the rounding error of x = z − Aᵀμ, are below this share
#: of ‖z‖. Nearly parallel rows make μ huge, and that error with it.
_ACCURATE = 1e-13

#: DAQP's tolerances are absolute, so it is set up in new units when ‖z‖ has changed by this factor.
_RESCALE = 10

#: Stands in for a size of 0, which cannot serve as a unit.
_TINY = 1e-300


class DenseProjection:
    """Minimises ½‖x − z‖² by DAQP, warm-started. Every rank solves the whole QP.

    D. Arnström, A. Bemporad and D. Axehill, A dual active-set solver for embedded quadratic
    programming using recursive LDLᵀ updates, IEEE Trans. Automat. Control 67 (2022), 4362–4369.
    """

    def __init__(self, system: RowSystem) -> None:
        self._comm = comm = system.comm
        counts = comm.allgather(len(system.lower))
        self._own = slice(sum(counts[: comm.rank]), sum(counts[: comm.rank + 1]))
        rows = np.ascontiguousarray(np.hstack(comm.allgather(dense(system.rows))))
        self._box = comm.concatenate(system.lower), comm.concatenate(system.upper)
        self._given = rows, system.sides, system.equations, *self._box
        self._zeros = np.zeros(len(system.sides))
        system, self._transform = system.orthonormalised()
        self._rows = np.ascontiguousarray(np.hstack(comm.allgather(system.rows)))
        self._lower = np.append(self._box[0], np.where(system.signed, -np.inf, system.sides))
        self._upper = np.append(self._box[1], system.sides)
        self._least_norm = float(np.maximum(self._lower, -self._upper).max(initial=0))
        self._model: Any = None
        self._unit = math.nan

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None, "_unit": math.nan}  # The next point sets DAQP up.

    def project(self, z: Array) -> Estimate:
        """The projection of z. Collective."""
        if self._comm.size == 1:
            return self._solve(z)
        x, multipliers, error = self._solve(self._comm.concatenate(z))
        return Estimate(x[self._own], multipliers, self._comm.max(error))

    def _solve(self, z: Array) -> Estimate:
        if not loops.violation(*self._given, z):
            return Estimate(z, self._zeros, 0.0)
        size = max(math.sqrt(z @ z), self._least_norm, _TINY)
        for tolerance in _TOLERANCES:
            if not 1 / _RESCALE < size / self._unit < _RESCALE:
                self._set_up(size, tolerance)
            self._model.update(f=z / -self._unit)
            solution, _, code, info = self._model.solve()
            if code > 0:
                estimate = self._estimate(solution, info["lam"], size)
                if tolerance > _ACCURATE:  # Set up again, with the tightest, for the next point.
                    self._unit = math.nan
                return estimate
            self._unit = math.nan
        return Estimate(z, self._zeros)

    def _estimate(self, x: Array, multipliers: Array, size: float) -> Estimate:
        """DAQP's answer, checked against all the rows, including those left out as dependent."""
        lost = ROUNDING * loops.rescale(x, multipliers, self._unit, *self._box)
        error = max(lost, loops.violation(*self._given, x)) / (_ACCURATE * size)
        return Estimate(x, for_unit_rows(multipliers[len(x) :], self._transform), error)

    def _set_up(self, size: float, tolerance: float) -> None:
        """A new DAQP model, in units of the power of 2 nearest to `size`."""
        self._unit = 2.0 ** round(math.log2(size))
        limit, unknowns = INFINITY * self._unit, self._rows.shape[1]
        upper, lower = (np.clip(b, -limit, limit) / self._unit for b in (self._upper, self._lower))
        senses = np.zeros(len(upper), dtype=np.intc)
        senses[unknowns : unknowns + len(self._transform)] = _EQUATION
        self._model = daqp.Model()
        self._model.setup(np.eye(unknowns), np.zeros(unknowns), self._rows, upper, lower, senses)
        self._model.settings = {"primal_tol": tolerance, "dual_tol": tolerance}

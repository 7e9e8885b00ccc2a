"""Two ways to project onto a polyhedron, both on DAQP's active-set solver."""

import math
from typing import Any

import numpy as np

from fvi.errors import Breakdown, Status
from fvi.linalg.jit import lazy_module
from fvi.sets.constraints import Constraints, empty_set
from fvi.validation import Array

daqp = lazy_module("daqp")
optimize = lazy_module("scipy.optimize")

_EQUATION, _INFEASIBLE = 5, -1  # DAQP's codes.
_INFINITY = 1e30
_NEWTON_STEPS = 200


def _failed(cause: str) -> Breakdown:
    return Breakdown(
        Status.PROJECTION_FAILED,
        f"the projection onto the polyhedron failed: {cause}. Remove rows that are nearly "
        "parallel, or rescale the unknowns.",
    )


class PrimalProjection:
    """The QP in the unknowns, which every rank solves whole."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints = constraints
        self._space = space = constraints.box.space
        lower, upper = (space.comm.concatenate(bound) for bound in constraints.bounds())
        self._rows = np.ascontiguousarray(np.hstack(space.comm.allgather(constraints.rows)))
        self._upper = np.append(upper, constraints.sides)
        self._lower = np.append(lower, np.full_like(constraints.sides, -np.inf))
        self._equal = slice(space.size, space.size + constraints.equations)
        self._lower[self._equal] = self._upper[self._equal]
        self._least_norm = float(np.maximum(self._lower, -self._upper).max(initial=0))
        self._model: Any = None
        self._unit = math.nan

    def project(self, x: Array) -> None:
        """Overwrite this rank's entries with those of the projection."""
        space, constraints = self._space, self.constraints
        z = space.comm.concatenate(constraints.roots * x)
        levels = np.append(z, self._rows @ z)
        if (self._lower <= levels).all() and (levels <= self._upper).all():
            return
        size = max(float(np.linalg.norm(z)), self._least_norm, 1e-300)
        # Rounding can make a degenerate vertex look infeasible, so a failure is tried again.
        for tolerance in (1e-15, 1e-13, 1e-11, 1e-9):
            if not 0.1 < size / self._unit < 10:
                self._set_up(size, tolerance)
            self._model.update(f=-z / self._unit)
            solution, _, code, _ = self._model.solve()
            if code > 0:
                part = solution[space.offset : space.offset + space.local_size]
                constraints.store(self._unit * part, x)
                return
            self._unit = math.nan
        raise empty_set() if code == _INFEASIBLE else _failed(f"DAQP ended with code {code}")

    def _set_up(self, size: float, tolerance: float) -> None:
        """DAQP's tolerances are absolute, so it works in units of the point's size."""
        self._unit = 2.0 ** round(math.log2(size))
        reach, unknowns = _INFINITY * self._unit, self._space.size
        upper, lower = (np.clip(b, -reach, reach) / self._unit for b in (self._upper, self._lower))
        senses = np.zeros(len(upper), dtype=np.intc)
        senses[self._equal] = _EQUATION
        self._model = daqp.Model()
        self._model.setup(np.eye(unknowns), np.zeros(unknowns), self._rows, upper, lower, senses)
        self._model.settings = {"primal_tol": tolerance, "dual_tol": tolerance}


class DualProjection:
    """Newton's method in the rows' multipliers. The unknowns stay split over ranks.

    For multipliers μ the nearest point is clip(z − rowsᵀμ), and its excess is the gradient of
    the concave dual function.
    """

    def __init__(self, constraints: Constraints) -> None:
        self.constraints = constraints
        self._comm = constraints.box.space.comm
        self._lower, self._upper = constraints.bounds()
        self._multipliers = np.zeros_like(constraints.sides)
        self._signed = np.arange(len(constraints.sides)) >= constraints.equations

    def project(self, x: Array) -> None:
        """Overwrite this rank's entries with those of the projection."""
        constraints = self.constraints
        z, multipliers = constraints.roots * x, self._multipliers
        size = math.sqrt(self._comm.sum(float(z @ z)))
        last_error = math.inf
        for _ in range(_NEWTON_STEPS):
            shifted = z - multipliers @ constraints.rows
            nearest = np.clip(shifted, self._lower, self._upper)
            excess = constraints.excess(nearest)
            slack = self._signed & (multipliers == 0)
            error = float(np.abs(np.where(slack, np.maximum(excess, 0), excess)).max())
            rounding = 1e-15 * (size + math.sqrt(self._comm.sum(float(nearest @ nearest))))
            if error <= rounding or last_error / 2 < error <= 1e3 * rounding:
                self._multipliers = multipliers
                if multipliers.any():
                    constraints.store(nearest, x)
                else:
                    np.clip(x, constraints.box.lower, constraints.box.upper, out=x)
                return
            last_error = error
            direction = self._direction(multipliers, shifted == nearest, excess, error)
            if self._proves_empty(direction):
                raise empty_set()
            multipliers = self._search(multipliers, direction, shifted)
        raise _failed(f"rows are still missed by {error:.1e} after {_NEWTON_STEPS} steps")

    def _direction(self, multipliers: Array, free: Any, excess: Array, unit: float) -> Array:
        """The Newton step, from a QP in units of the error. Very slack rows are left out."""
        near = (multipliers != 0) | (excess > -1e3 * unit)
        rows, signed = self.constraints.rows[near], self._signed[near]
        hessian = self._comm.sum((rows * free) @ rows.T)
        least = np.where(signed, -multipliers[near] / unit, -_INFINITY)
        most, senses = np.full(len(rows), _INFINITY), np.zeros(len(rows), dtype=np.intc)
        # Dependent rows make the Hessian singular. The least damping that works is the fastest.
        for damping in (1e-10, 1e-7, 1e-4):
            damped, no_rows = hessian + damping * np.eye(len(rows)), np.empty((0, len(rows)))
            step, _, code, info = daqp.solve(
                damped, -excess[near] / unit, no_rows, most, least, senses, primal_tol=1e-12
            )
            if code > 0:
                break
        else:
            raise _failed(f"DAQP ended with code {code}")
        released = signed & ((info["lam"] != 0) | (step < least))
        direction = np.zeros_like(multipliers)
        direction[near] = np.where(released, -multipliers[near], unit * step)
        return self._comm.broadcast(direction)

    def _search(self, multipliers: Array, direction: Array, shifted: Array) -> Array:
        """The best multipliers along `direction`, where the dual's slope is piecewise linear."""
        push = direction @ self.constraints.rows
        offset = float(direction @ self.constraints.sides)

        def slope(t: float) -> float:
            nearest = np.clip(shifted - t * push, self._lower, self._upper)
            return self._comm.sum(float(push @ nearest)) - offset

        length, first = 1.0, slope(0.0)
        if first > 0 and slope(1.0) < -1e-9 * first:
            length = optimize.brentq(slope, 0, 1, xtol=1e-300, rtol=1e-12, disp=False)
        moved = multipliers + length * direction
        return np.where(self._signed, np.maximum(moved, 0), moved)

    def _proves_empty(self, direction: Array) -> bool:
        """Farkas: whether this combination of rows is violated all over the box."""
        weights = np.where(self._signed, np.maximum(direction, 0), direction)
        row = weights @ self.constraints.rows
        noise = 1e-8 * float(np.abs(weights).sum())
        corner = np.where(row > 0, self._lower, self._upper)
        unbounded = np.isinf(corner)
        remainder, least, size = self._comm.sum(
            (
                float(row[unbounded] @ row[unbounded]),
                float(row[~unbounded] @ corner[~unbounded]),
                float(np.abs(row[~unbounded]) @ np.abs(corner[~unbounded])),
            )
        )
        sides = self.constraints.sides
        margin = 1e-7 * (size + float(np.abs(weights) @ np.abs(sides)))
        return math.sqrt(remainder) <= noise and least > float(weights @ sides) + margin

"""Each cell's part of the objective's error, from the solution on the mesh alone.

Under Euler's scheme it is the step's local error weighted by the costate, which is of first order.
All terms of second order count as doubt.

Exact steps leave only the error of holding the input constant. It is what the input would gain by
minimising the Hamiltonian at each time, which is the continuous problem's duality gap. That is
sharp where the input's own cost is all the curvature that it meets, and where it changes little
from cell to cell. Elsewhere, as on singular arcs and at switches, it gives the order of magnitude.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fvi.control.discrete import DiscreteProblem
from fvi.control.model.coefficients import Coefficient
from fvi.control.model.terminal_cost import scaled_eigenpairs
from fvi.control.schemes.base import Steps
from fvi.control.schemes.exact import Exact
from fvi.control.stages.data import sweeps
from fvi.linalg import Vector
from fvi.linalg.jit import lazy_module
from fvi.validation import Array

_kernels = lazy_module("fvi.control.accuracy.error_sweeps")

#: Lobatto's rule with five points on a cell, and Simpson's with three of them. They differ at a
#: boundary layer, at a jump, and for data that oscillate within the cell.
_POINTS = 0.5 + 0.5 * math.sqrt(3 / 7) * np.array([0, -1, 0, 1, 0]) + [-0.5, 0, 0, 0, 0.5]
_LOBATTO, _SIMPSON = np.array([9, 49, 64, 49, 9]) / 180, np.array([1, 0, 4, 0, 1]) / 6

#: Data are sampled this share inside a cell's ends, since they may jump or be undefined at a node.
_INSIDE = 1e-6

#: A gain that is not sharp may be wrong by this multiple of itself.
_BLUNT = 4.0

#: An input's change that has no mean meets less of the state's cost than a constant one: a 14th on
#: a singular arc of first order, and about a 78th on one of second order.
_MEAN_FREE = 1 / 30

#: A gain is no longer sharp once the input would change by this share of its size within a cell.
_STEEP = 0.5

#: Active-set steps for the Hamiltonian's minimum, if the inputs' costs are coupled.
_ACTIVE_SET_STEPS = 5

#: Keeps those steps' matrices regular where the inputs' weight is singular.
_RIDGE = 1e-12

#: Varying data count as smooth on a cell if at `_PROBE` they are off their chord by less than this
#: share of their change. Otherwise their mean takes so many samples.
_SMOOTH, _SAMPLES = 0.05, 32

#: The golden section, which no period that divides the cell can hide from.
_PROBE = (3 - math.sqrt(5)) / 2

#: The times at which a varying A's eigenvalues are taken. Their order of magnitude is enough.
_RATE_SAMPLES = 16

#: The matrix entries that are worked on at a time, which bounds the memory.
_CHUNK_ENTRIES = 2**19

#: Cells whose widths agree to so many digits share their exponentials, in a table of at most so
#: many entries. Equal parts of a cell differ by the nodes' rounding.
_WIDTH_DIGITS, _TABLE_ENTRIES = 11, 2**21

#: The objective's rounding error, relative to the size of its terms.
_ROUNDING = 64 * sys.float_info.epsilon


@dataclass(frozen=True)
class LocalErrors:
    """The objective less the continuous optimum. Arrays are over this rank's cells.

    Attributes:
        stepping: The errors of first order in the width, which only Euler's scheme has.
        holding: Those of holding the input constant, where they have been worked out.
        doubts: How far the sum of those two may be wrong.
        estimate: The sum of all ranks' errors.
        uncertainty: The sum of their doubts, and `noise`.
        noise: The solver's error in the objective, with its rounding.
        cost_size: The size of the objective's terms, which may cancel.
    """

    stepping: Array
    holding: Array
    doubts: Array
    estimate: float
    uncertainty: float
    noise: float
    cost_size: float

    @property
    def is_finite(self) -> bool:
        """Whether nothing has overflowed."""
        return math.isfinite(self.estimate + self.uncertainty)


def local_errors(problem: DiscreteProblem, u: Vector) -> LocalErrors:
    """The errors of u, which solves the problem on its mesh. Collective."""
    with np.errstate(all="ignore"):
        return _Estimator(problem, u).errors()


class _Estimator:
    def __init__(self, problem: DiscreteProblem, u: Vector) -> None:
        self._stages = stages = problem.stages
        self._system = system = stages.system
        self._u = u.values
        self._X, self._P, self._gradient = problem.path(u)
        if system.R.any():
            sweeps.add_products(system.R, u.values, self._gradient)
        self._miss_cost = 0.0
        if system.final is not None:
            miss = problem.final_state(u) - system.final
            self._miss_cost = abs(float(np.sum(problem.multiplier(u) * miss)))
        self._least_size = problem.horizon if problem.arrival else 0.0
        columns = stages.rows(u.values).T
        peaks = [max(own.max(initial=0), -own.min(initial=0)) for own in columns]
        self._sizes = stages.comm.max(np.array(peaks))
        # The least curvature along each input, whatever the others do.
        self._curvatures = np.zeros(system.inputs)
        if (has_cost := system.R.diagonal() > 0).any():
            least = scaled_eigenpairs(system.R[np.ix_(has_cost, has_cost)])[1][0]
            self._curvatures = max(least, 0.0) * system.R.diagonal()
        # An input with neither a cost nor a bound would gain without limit from any slope.
        is_limited = (self._curvatures > _RIDGE * system.R.diagonal()) | np.isfinite(
            stages.half_ranges
        )
        self._reaches = np.where(is_limited, np.inf, self._sizes)

    def errors(self) -> LocalErrors:
        stages, comm = self._stages, self._stages.comm
        nothing = np.broadcast_to(0.0, stages.cells)
        if isinstance(stages.scheme, Exact):
            with comm.together():
                stepping, (holding, doubts) = nothing, self._holding()
            products = comm.max(np.abs(self._X[1:] * self._P[1:]).max(axis=0, initial=0))
        else:
            holding, (stepping, doubts, products) = nothing, self._stepping()
        point = stages.h, stages.lower, stages.upper, self._u, self._gradient
        gap = _kernels.duality_gap(stages.sizes[1], *point, self._curvatures, self._reaches)
        own = (holding if stepping is nothing else stepping).sum(), doubts.sum(), gap
        estimate, doubt, gap = comm.sum(np.array(own)).tolist()
        size = max(float(products.sum()), self._least_size)
        noise = gap + self._miss_cost + _ROUNDING * size
        return LocalErrors(stepping, holding, doubts, estimate, doubt + noise, noise, size)

    def _chunks(self) -> Iterator[tuple[slice, Array, Array]]:
        """Some of this rank's cells, their starts and their widths."""
        stages, size = self._stages, self._system.states + self._system.inputs + 1
        origin, length = stages.space.local_cells.start, max(_CHUNK_ENTRIES // size**2, 1)
        for first in range(0, stages.cells, length):
            stop = min(first + length, stages.cells)
            starts = stages.space.nodes_at(np.arange(origin + first, origin + stop))
            yield slice(first, stop), starts, stages.space.widths[first:stop]

    def _stepping(self) -> tuple[Array, Array, Array]:
        """Euler's errors and their doubts, and the largest product of each state and costate."""
        stages, system, comm = self._stages, self._system, self._stages.comm
        with comm.together():
            defects, swings = self._due_to_dynamics()
            times = stages.space.end * (np.arange(_RATE_SAMPLES) + 0.5) / _RATE_SAMPLES
            rate = float(np.abs(system.eigenvalues(times)).max())
        out, totals = np.empty((3, stages.cells)), np.empty((3, system.states))
        point = stages.lower, stages.upper, self._u, self._gradient, self._X, self._P
        more = self._curvatures, self._reaches, defects, swings
        _kernels.euler_errors(*stages.dynamics, stages.Q, *point, *more, out, totals)
        errors, doubts, gains = out
        # The states and costates that weight the local errors are wrong by about these shares.
        drifts, (extents, products) = comm.sum(totals[0]), comm.max(totals[1:])
        drift = float(np.fmin(drifts / extents, _BLUNT).max(where=drifts > 0, initial=0))
        doubts *= drift + stages.h * rate
        gains *= _BLUNT
        doubts += gains
        with comm.together():
            self._add_bounds(errors, doubts)
        return errors, doubts, products

    def _due_to_dynamics(self) -> tuple[Array, Array]:
        """What varying data add to the mean of x′, and to the switching function's change."""
        stages, system = self._stages, self._system
        cells = stages.cells if system.varying_dynamics else 1
        defects, swings = np.zeros((cells, system.states)), np.zeros((cells, system.inputs))
        for own, starts, widths in self._chunks() if system.varying_dynamics else ():
            x, p = self._X[1:][own], self._P[1:][own]
            if system.A.varies:
                mean, spread = _variation(system.A, starts, widths)
                defects[own] += _times(mean - stages.A[own], x)
                pull = _times(spread.swapaxes(1, 2), np.abs(p))
                B = stages.B[own] if system.B.varies else stages.B
                swings[own] += widths[:, None] * _times(np.abs(B).swapaxes(1, 2), pull)
            if system.B.varies:
                mean, spread = _variation(system.B, starts, widths)
                defects[own] += _times(mean - stages.B[own], stages.rows(self._u)[own])
                swings[own] += _times(spread.swapaxes(1, 2), np.abs(p))
            if system.drift.varies:
                defects[own] += _variation(system.drift, starts, widths)[0] - stages.drift[own]
        return defects, swings

    def _add_bounds(self, errors: Array, doubts: Array) -> None:
        """Add what comes from taking varying bounds at the midpoints."""
        stages, system = self._stages, self._system
        for sign, bound, taken in (
            (1, system.lower, stages.lower),
            (-1, system.upper, stages.upper),
        ):
            for own, starts, widths in self._chunks() if bound.varies else ():
                mean, spread = _variation(bound, starts, widths)
                slopes = stages.rows(self._gradient)
                pressures = np.maximum(sign * slopes[own], 0)
                shift = sign * (stages.rows(np.asarray(taken))[own] - mean)
                around = np.clip(np.arange(own.start - 1, own.stop + 1), 0, stages.cells - 1)
                changes = np.abs(slopes[around[2:]] - slopes[around[:-2]])
                error = np.nan_to_num(pressures * shift, posinf=0, neginf=0)
                doubt = np.nan_to_num(changes * spread * (pressures > 0), posinf=0) / _BLUNT
                errors[own] += widths * error.sum(axis=1)
                doubts[own] += widths * (np.abs(error) + doubt).sum(axis=1)

    def _holding(self) -> tuple[Array, Array]:
        """The error of holding the input constant on each cell, and its doubt."""
        stages, system, n = self._stages, self._system, self._system.states
        errors, doubts = np.empty((2, stages.cells))
        own_cost = system.R.diagonal()
        sizes = np.where(
            stages.half_ranges > 0, np.minimum(self._sizes, stages.half_ranges), np.inf
        )
        for own, starts, widths in self._chunks():
            u = stages.rows(self._u)[own]
            costates = self._costates(own, widths, self._substeps(own, starts, widths))
            times = starts + np.clip(_POINTS, _INSIDE, 1 - _INSIDE)[:, None] * widths
            slopes = np.einsum("kcn,kcnm->kcm", costates, system.B.at(times)) + u @ system.R
            low = np.maximum(system.lower.at(times) - u, -self._reaches)
            high = np.minimum(system.upper.at(times) - u, self._reaches)
            by_state = np.zeros((1, system.inputs))
            if (W := stages.W) is not None:
                by_state = np.abs(np.diagonal(W[own] if len(W) > 1 else W, 0, 1, 2)[:, n:-1])
            moves, gains = _minimum(slopes, system.R, _MEAN_FREE * by_state, low, high)
            # The state's curvature may be all of `by_state`, or much less than was assumed.
            assumed = _MEAN_FREE * by_state
            steepness = (np.abs(moves).max(axis=0) / (_STEEP * sizes)) ** 2
            shares = _BLUNT * (assumed / (own_cost + assumed) + steepness)
            shares = np.fmin(shares + by_state / (own_cost + by_state), _BLUNT)
            blunt = shares * np.tensordot(_LOBATTO, np.abs(gains), 1)
            total = gains.sum(axis=2)
            errors[own] = widths * (_LOBATTO @ total)
            unresolved = np.abs((_LOBATTO - _SIMPSON) @ total)
            doubts[own] = widths * (blunt.sum(axis=1) + unresolved)
        return errors, doubts

    def _substeps(self, own: slice, starts: Array, widths: Array) -> list[Steps]:
        """The steps between the points of these cells."""
        system, scheme, shares = self._system, self._stages.scheme, np.diff(_POINTS)
        if system.varying_dynamics:
            return [
                scheme.steps(system, starts + point * widths, share * widths)
                for point, share in zip(_POINTS[:-1], shares, strict=True)
            ]
        if (shared := self._shared_substeps) is None:
            pair = [scheme.steps(system, starts[:1], share * widths) for share in shares[:2]]
        else:
            pair, kinds = shared
            if len(pair[0].A) > 1:
                at = kinds[own]
                pair = [
                    Steps(A[at], B[at], drift[at], Q, None if W is None else W[at])
                    for A, B, drift, Q, W in pair
                ]
        return pair + pair[::-1]

    @cached_property
    def _shared_substeps(self) -> tuple[list[Steps], NDArray[np.intp]] | None:
        """The first two steps for each distinct width, and which is each cell's; if few differ."""
        stages, system = self._stages, self._system
        mantissas, exponents = np.frexp(stages.h)
        rounded = np.ldexp(mantissas.round(_WIDTH_DIGITS), exponents)
        widths, kinds = np.unique(rounded, return_inverse=True)
        if widths.size > max(_TABLE_ENTRIES // (system.states + system.inputs + 1) ** 2, 1):
            return None
        shares = np.diff(_POINTS)[:2]
        return [stages.scheme.steps(system, np.zeros(1), s * widths) for s in shares], kinds

    def _costates(self, own: slice, widths: Array, substeps: list[Steps]) -> Array:
        """The costates at the points of these cells, along the first axis."""
        x, u = self._X[own], self._stages.rows(self._u)[own]
        lengths, sources = np.diff(_POINTS)[:, None, None] * widths[:, None], []
        for length, step in zip(lengths, substeps, strict=True):
            if step.W is None:
                sources.append(np.zeros(1))
                continue
            z = np.column_stack([x, u, np.ones(len(x))])
            sources.append(_times(step.W[:, : x.shape[1]], z))
            x = x + length * (_times(step.A, x) + _times(step.B, u) + step.drift)
        costates = [self._P[1:][own]]
        for length, step, source in zip(lengths[::-1], substeps[::-1], sources[::-1], strict=True):
            p = costates[-1]
            costates.append(p + length * (_times(step.A.swapaxes(1, 2), p) + source))
        return np.array(costates[::-1])


def _minimum(slopes: Array, R: Array, more: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The d in a box that minimises slopesᵀd + ½dᵀ(R + diag(more))d, and each entry's gain."""
    diagonal = np.maximum(R.diagonal() + more, sys.float_info.min)
    coupling = R - np.diag(R.diagonal())
    d = np.clip(-slopes / diagonal, low, high)
    if coupling.any():
        identity = np.eye(len(R))
        matrices = (coupling + (1 + _RIDGE) * diagonal[..., None] * identity) / diagonal[..., None]
        free = np.zeros_like(d)
        for _ in range(_ACTIVE_SET_STEPS):
            wanted = -(slopes + free @ coupling) / diagonal
            is_held = (wanted <= low) | (wanted >= high)
            right = np.where(is_held, np.clip(wanted, low, high), -slopes / diagonal)
            rows = np.where(is_held[..., None], identity, matrices)
            free = np.linalg.solve(rows, right[..., None])[..., 0]
        d = np.clip(free, low, high)
    return d, -d * (slopes + 0.5 * (diagonal * d + d @ coupling))


def _variation(datum: Coefficient, starts: Array, widths: Array) -> tuple[Array, Array]:
    """The mean of each entry over each cell, and its range there."""
    left, inner, right = datum.at(starts + np.array([[_INSIDE], [_PROBE], [1 - _INSIDE]]) * widths)
    bulge, spread = inner - left - _PROBE * (right - left), np.abs(right - left)
    mean = 0.5 * (left + right) + bulge / (6 * _PROBE * (1 - _PROBE))
    is_rough = np.abs(bulge) > _SMOOTH * spread + _ROUNDING * np.abs(inner)
    rough = np.flatnonzero(is_rough.reshape(starts.size, -1).any(axis=1))
    for cells in np.array_split(rough, rough.size * _SAMPLES // starts.size + 1):
        points = (np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES
        values = datum.at(starts[cells] + points * widths[cells]) if cells.size else mean[None, :0]
        mean[cells], spread[cells] = values.mean(axis=0), np.ptp(values, axis=0)
    return mean, spread


def _times(matrices: Array, vectors: Array) -> Array:
    """Each cell's matrix times its vector. One matrix may stand for all."""
    shared = len(matrices) == 1
    products: Array = (
        vectors @ matrices[0].T if shared else np.einsum("cij,cj->ci", matrices, vectors)
    )
    return products

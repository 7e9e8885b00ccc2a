"""One more Newton correction of a control."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvi.control.model.units import Units
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.riccati import Riccati
from fvi.control.stages.shooting import Gaps, Shot
from fvi.driver.correction import Correction
from fvi.errors import InputError
from fvi.validation import Array

#: Some of this rank's entries, or `None` for all.
_Indices: TypeAlias = NDArray[np.intp] | None

#: The curvature added to free entries, in the input's units. Where many controls are optimal it
#: picks the nearest. It is about √ε, so that it magnifies rounding little.
_PROXIMAL = 1e-8

#: The curvature that holds an entry on its bound, in the same units. It exceeds any cost's.
_RIGID = 1e60

#: A correction that decides a verdict is refined at most so often, until the residual that it
#: leaves is well below the driver's accuracy. One solve is too inexact on an unstable system.
_REFINEMENTS, _LEFT_OVER = 8, 1e-8

#: An entry counts as active only within this share of the input's size from its bound. On an
#: unstable system, rounding error in the gradient would otherwise push free entries onto a bound.
_NEAR = 1e-6

#: A singular value below this share of the largest is rounding error. Inverting it would give a
#: large correction to the solution of an uncontrollable system.
_SINGULAR = 1e-13

#: Woodbury's formula loses digits to cancellation, which iterative refinement restores. With two
#: passes, an inverted pendulum that grows by e²⁰ in open loop ends as undetermined.
_PASSES = 3


class NewtonStep:
    """Solves for the correction d of u. Every method is collective.

    Each step solves (D + H)d = right for the cost's Hessian H, and moves a fixed final state by
    its `miss`. The diagonal D stands for the bounds.
    """

    def __init__(
        self, stages: Condensed, units: Units, u: Array, gradient: Array, miss: Array
    ) -> None:
        self._stages, self._units, self._u, self._gradient = stages, units, u, gradient
        self._miss, system = miss, stages.system
        self._is_low_rank = not (system.Q.any() or (system.R - np.diag(system.R.diagonal())).any())
        # For an input whose gradient does not matter, any curvature gives the nearest control.
        matters = units.steps > 0
        costs = matters * units.inputs**2 / np.where(matters, units.steps, 1.0)
        self._curvatures = np.where(matters, costs, costs.max() or 1.0) / units.inputs**2

    def first(self, shot: Shot | None) -> Correction | None:
        """Newton's step for slack × gradient = 0, which is affine scaling.

        It needs no guess of the active bounds, which is hard where a singular arc begins. Of a
        bang-bang control it touches only the entries that can move. With a `shot` it also closes
        the gaps.

        T. F. Coleman and Y. Li, An interior trust region approach for nonlinear minimization
        subject to bounds, SIAM J. Optim. 6 (1996), 418–445.
        """
        stages, u, gradient, at = self._stages, self._u, self._gradient, None
        if self._is_low_rank and shot is None:
            can_move = (u > stages.lower) | (gradient < 0)
            can_move &= (u < stages.upper) | (gradient > 0)
            if not can_move.all():
                at = np.flatnonzero(can_move)
                u, gradient = u[at], gradient[at]
        low, high = (_entries(bound, at) - u for bound in (stages.lower, stages.upper))
        diagonal = np.where(gradient > 0, low, high)
        np.abs(np.divide(gradient, diagonal, out=diagonal), out=diagonal)
        curvatures = self._each(self._curvatures, at)
        np.fmin(diagonal, _RIGID * curvatures, out=diagonal)
        diagonal += _PROXIMAL * curvatures
        if self._solve(diagonal, d := -gradient, self._miss, at, shot) is None:
            return None
        return self._measure(np.clip(d, low, high, out=d), at)

    def checked(self) -> Correction | None:
        """Active-set steps, until the residual at u + d is negligible.

        That residual comes from the linearisation, since u + d may round to u. What remains of it
        counts as error, so neither a wrong active set nor an inaccurate solve can make the
        correction look small. The change of the final state counts too.
        """
        stages, units, linear = self._stages, self._units, self._stages.linearised(self._units.end)
        low, high = stages.lower - self._u, stages.upper - self._u
        steps, near = self._each(units.steps, None), self._each(_NEAR * units.inputs, None)
        d, slopes, miss = np.zeros_like(self._u), self._gradient.copy(), self._miss
        multiplier = np.zeros_like(units.end)
        for _ in range(_REFINEMENTS):
            trial = d - np.clip(steps * slopes, -near, near)
            is_active = (trial <= low) | (trial >= high)
            diagonal = np.where(is_active, _RIGID, _PROXIMAL) * self._each(self._curvatures, None)
            step = np.where(is_active, diagonal * (np.clip(trial, low, high) - d), -slopes)
            if (change := self._solve(diagonal, step, miss, None)) is None:
                return None
            d, multiplier = d + step, multiplier + change
            move = linear.gradient(d, multiplier, slopes)
            slopes += self._gradient
            if stages.system.final is not None:
                miss = self._miss - move
            residual = self._measure(np.clip(steps * slopes, d - high, d - low), None)
            left = math.hypot(residual.relative, *units.in_states(miss))
            if not left > _LEFT_OVER:
                break
        found = self._measure(d, None)
        return Correction(found.size, math.hypot(found.relative, left, *units.in_states(move)))

    def _solve(
        self, diagonal: Array, right: Array, miss: Array, at: _Indices, shot: Shot | None = None
    ) -> Array | None:
        """Overwrite `right` with the step of the entries `at`, and return the multiplier's."""
        if self._is_low_rank and shot is None:
            return self._solve_low_rank(diagonal, right, miss, at)
        stages = self._stages
        if shot is None:
            segments = stages.segments
            gaps = Gaps(*np.zeros((2, len(segments.borders) - 1, miss.size)))
            gaps.states[-1] = -miss
        else:
            segments, gaps = stages.segments_at(shot.anchors.borders), shot.gaps
        try:
            riccati = Riccati(stages, segments)
        except InputError:  # There is no memory for it, which must not cost the answer.
            return None
        riccati.factor(diagonal, self._units.root @ self._units.root.T)
        return riccati.solve(right, gaps).multiplier

    def _solve_low_rank(self, diagonal: Array, right: Array, miss: Array, at: _Indices) -> Array:
        """By Woodbury's formula, which has one unknown for each state.

        A fixed final state is the limit of a terminal cost whose inverse, the compliance, is 0.
        """
        stages, root, is_fixed = (
            self._stages,
            self._units.root,
            self._stages.system.final is not None,
        )
        rows = np.eye(miss.size) if is_fixed else root.T
        S = rows @ stages.to_end @ (stages.S if at is None else stages.S[:, at])
        diagonal += self._each(np.diag(stages.system.R), at)
        shares = _entries(stages.space.weights, at) / diagonal
        # The Gramian is kept as a factor: on an unstable system its square has no digits left.
        own = np.linalg.qr((S * np.sqrt(shares)).T, mode="r")
        compliance, weights = float(not is_fixed), np.zeros(len(rows))
        factors = [*stages.comm.allgather(own), compliance * np.eye(len(rows))]
        inverse = _inverse_root(np.vstack(factors))
        for _ in range(_PASSES):
            excess = stages.comm.sum(S @ (shares * right)) - rows @ miss - compliance * weights
            change = inverse @ (excess @ inverse)
            right -= change @ S
            weights += change
        right /= diagonal
        return weights - root @ (miss @ root) if is_fixed else np.zeros_like(miss)

    def _measure(self, d: Array, at: _Indices) -> Correction:
        stages = self._stages
        squares = _entries(stages.space.weights, at) * d**2
        scaled = float(np.sum(squares / self._each(self._units.inputs**2, at)))
        size, relative = stages.comm.sum((float(squares.sum()), scaled))
        return Correction(math.sqrt(size), math.sqrt(relative / stages.space.end))

    def _each(self, values: Array, at: _Indices) -> Array:
        """A value for each input, spread over the entries `at`."""
        if values.size == 1:
            return values
        return np.tile(values, self._stages.cells) if at is None else values[at % values.size]


def _entries(field: Array | float, at: _Indices) -> Array | float:
    return field if at is None or isinstance(field, float) else field[at]


def _inverse_root(factor: Array) -> Array:
    """V with VVᵀ = (factorᵀ factor)⁻¹ in any units, without what only rounding determines."""
    scales = np.linalg.norm(factor, axis=0)
    scales[scales == 0] = 1.0
    _, values, vectors = np.linalg.svd(factor / scales, full_matrices=False)
    kept = values > _SINGULAR * values.max(initial=0)
    root: Array = vectors[kept].T / values[kept] / scales[:, None]
    return root

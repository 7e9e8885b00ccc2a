"""The units of a problem near a point, by which its residual becomes a pure number."""

import math
import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fvi.driver.correction import Correction, newton_correction
from fvi.linalg import Vector
from fvi.methods import Oracle
from fvi.methods.probing import natural_residual, safe_norm, try_to_evaluate
from fvi.validation import Array

_EPSILON = sys.float_info.epsilon

#: Where 0 is no solution, a start counts for this share of its size. A far start then loosens the
#: test little, and an answer that only rounding keeps from 0 can still be found.
_SHARE_OF_START = 1e-6

#: The size given to x = 0. It is so small that any set looks like its tangent cone there.
_INFINITESIMAL = 1e-100

#: A probe moves x by this share of its size: little enough to be local, and enough to show a slope
#: through the rounding of F.
_PROBE = 1e-4

#: A change below this share of the numbers that it was computed from is only their rounding.
_NOISE = 100 * _EPSILON

#: Where F is constant, the step carries x this many times its size, so that F's part along the
#: set shows beside a much larger normal part.
_LINEAR_STEP = 1e5

#: Equations whose slopes are within this factor of F's share its step. A weaker one gets its own.
_ALIKE = 100


class Origin(NamedTuple):
    """P(0), F there if it is defined, and whether that point solves the problem."""

    point: Vector
    image: Vector | None
    solves: bool


class Gauge(ABC):
    """Measures the relative residual ‖x − P(x − F(x)/L)‖/X. Every method is collective.

    A problem that knows its units supplies a subclass. That is evidence: the driver judges it.

    Attributes:
        start_size: The size of the user's start, or 0.
        size: X, the size of the unknown at the last `fit`.
        step: 1/L, where L is F's slope there.
        is_flat: Whether F is much flatter there than elsewhere, so that it may be fading.
        may_fade: Whether F can fade at all. If not, the correction waits until the run is over.
    """

    may_fade = False

    def __init__(self, oracle: Oracle, start_size: float) -> None:
        self.oracle, self.space = oracle, oracle.space
        self.size = self.step = math.nan
        self.is_flat = False
        self.start_size = start_size

    @abstractmethod
    def fit(self, x: Vector, Fx: Vector) -> None:
        """Set the attributes for a point of the set."""

    def relative(self, x: Vector, Fx: Vector) -> float:
        """The relative residual, in the units of the last `fit`."""
        return self.space.norm(self.residual(x, Fx))

    def residual(self, x: Vector, Fx: Vector) -> Vector:
        """The new vector whose norm is `relative`."""
        out = self.space.zeros()
        self.oracle.project(out, (1.0, x), (-self.step, Fx))
        np.subtract(x.values, out.values, out=out.values)
        out.values /= self.size
        return out

    def correction(self, x: Vector, Fx: Vector, *, decisive: bool) -> Correction | None:
        """One more Newton correction, if there is one. If `decisive`, the verdict rests on it."""
        return newton_correction(self.oracle, x, Fx, self.step, self.size, decisive=decisive)

    def doubt(self, x: Vector) -> str | None:
        """Why rounding spoils this answer although no residual shows it, with a remedy."""
        return None

    def size_at(self, x: Vector, origin: Origin | None = None) -> float:
        """‖x‖, or the size of the problem's own start, or of the user's if 0 is a solution."""
        start = self.oracle.problem.start
        size = max(safe_norm(x), 0.0 if start is None else safe_norm(start))
        if self.start_size > 2 * size:
            share = 1.0 if (origin or self.origin()).solves else _SHARE_OF_START
            size = max(size, share * self.start_size)
        return max(size, _INFINITESIMAL)

    def origin(self) -> Origin:
        """Evaluate F at P(0)."""
        oracle, point, image = self.oracle, self.space.zeros(), self.space.zeros()
        oracle.project(point, (1.0, point))
        if not try_to_evaluate(oracle, point, image):
            return Origin(point, None, False)
        if not (force := safe_norm(image)):
            return Origin(point, image, True)
        size, moved = max(safe_norm(point), _INFINITESIMAL), image / force
        oracle.project(moved, (1.0, point), (-size, moved))
        return Origin(point, image, self.space.distance(point, moved) <= _NOISE * size)


class ProbingGauge(Gauge):
    """Finds the slopes of any F, and of each of its equations, from five evaluations."""

    may_fade = True
    _row_scales: Array | None = None

    def fit(self, x: Vector, Fx: Vector) -> None:
        origin, space = self.origin(), self.space
        self.size, self._row_scales = self.size_at(x, origin), None
        force = safe_norm(Fx)

        # Along x itself a differential operator shows the slope that bounds its error. Where the
        # size comes from a start, a constant makes up the length.
        shortfall = max(self.size - safe_norm(x), 0.0) / math.sqrt(space._measure)
        outward = x + shortfall if shortfall else x
        smooth = self._probes(x, (outward, -outward))
        rough = self._probes(x, (space.random(1), space.random(2)))
        slope = self._slope(x, Fx, smooth)
        if origin.solves or math.isnan(slope):  # F may then vanish all along the ray through x.
            slope = np.fmax(slope, self._slope(x, Fx, rough))
        secant = math.nan
        if origin.image is not None and not origin.solves:
            secant = self._slope(x, Fx, [(origin.point, origin.image)])
        # Rounding or a jump in F overstates the local slope, and a steep rise the secant.
        slope = float(np.fmin(slope, secant))

        if slope > 0:
            longest = self.oracle.problem.C._reach * self.size / force if force else math.inf
            self.step = min(1 / slope, longest, sys.float_info.max)
        else:
            self.step = min(_LINEAR_STEP * self.size / force, sys.float_info.max) if force else 1.0
        self._row_scales = self._equilibrate(x, Fx, smooth + rough)
        self.is_flat = self._row_scales is not None or _ALIKE * slope < secant

    def residual(self, x: Vector, Fx: Vector) -> Vector:
        if self._row_scales is None:
            return super().residual(x, Fx)
        move = natural_residual(self.oracle, x, Fx, self.step)[0]
        move.values *= self._row_scales
        # No weak equation need ask for more than the size of x, and a far point is ill projected.
        np.clip(move.values, -self._typical, self._typical, out=move.values)
        self.oracle.project(move, (1.0, x), (-1.0, move))
        return (x - move) / self.size

    def correction(self, x: Vector, Fx: Vector, *, decisive: bool) -> Correction | None:
        return newton_correction(
            self.oracle, x, Fx, self.step, self.size, self._row_scales, decisive=decisive
        )

    @property
    def _typical(self) -> float:
        """The size of a typical entry."""
        return self.size / math.sqrt(self.space._measure)

    def _probes(self, x: Vector, directions: tuple[Vector, ...]) -> list[tuple[Vector, Vector]]:
        """Points near x with their values, for the directions in which F is defined."""
        found = []
        for direction in directions:
            point, image = self.space.zeros(), self.space.zeros()
            length = _PROBE * self.size / safe_norm(direction)
            self.oracle.project(point, (1.0, x), (length, direction))
            if try_to_evaluate(self.oracle, point, image):
                found.append((point, image))
        return found

    def _slope(self, x: Vector, Fx: Vector, probes: list[tuple[Vector, Vector]]) -> float:
        """F's steepest slope from x to one of the points, or NaN if the set let none move."""
        slopes = []
        for point, image in probes:
            if (distance := self.space.distance(point, x)) > _PROBE**2 * self.size:
                change = safe_norm(image - Fx)
                slopes.append(change / distance if change > _NOISE * safe_norm(Fx) else 0.0)
        return max(slopes, default=math.nan)

    def _equilibrate(
        self, x: Vector, Fx: Vector, probes: list[tuple[Vector, Vector]]
    ) -> Array | None:
        """Factors that lift the weak equations' responses to the probes, if any is weak."""
        here, noise = natural_residual(self.oracle, x, Fx, self.step)
        response = np.zeros_like(here.values)
        for point, image in probes:
            there, noise_there = natural_residual(self.oracle, point, image, self.step)
            change = np.abs(there.values - here.values)
            change[change <= _NOISE * np.maximum(noise, noise_there)] = 0
            np.maximum(response, change, out=response)
        # An equation that does not respond at all has no size to be judged by.
        usual = _PROBE * self._typical / _ALIKE
        scales = np.where((response > 0) & (response < usual), usual / response, 1.0)
        return scales if self.space.comm.any((scales > 1).any()) else None


def gauge_of(oracle: Oracle, start_size: float) -> Gauge:
    """The problem's own gauge, or else one that probes F."""
    gauge: Gauge = oracle.problem._gauge(oracle, start_size) or ProbingGauge(oracle, start_size)
    return gauge

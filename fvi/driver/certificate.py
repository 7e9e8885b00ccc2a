"""Checks a point, whatever the method says about it."""

import itertools
import math
import sys

import numpy as np

from fvi.driver.scale import scale_around, size_of_value
from fvi.linalg import Vector
from fvi.methods import Oracle

_EPSILON = sys.float_info.epsilon
_LAST_BITS, _LAST_DIGITS = 1.5 * _EPSILON, 1e4 * _EPSILON

#: Small entries may be as inexact as a typical one, up to this size: a huge one excuses no other.
_LARGEST_TYPICAL = 1e4

#: How far a ray is followed, and the share of that distance that must be shown free of solutions.
_FAR, _CLEARED = 1e13, 1e-7


class Certificate:
    """The evidence about the last point that was checked.

    Attributes:
        x: The point, which is feasible.
        norm: ‖x‖.
        residual: ‖x − P(x − F(x)/s)‖.
        gap: The largest ⟨F(x), x − y⟩ over the set, where that is finite and cheap.
        passed: Whether the residual is within the tolerance, or at F's rounding level.
        rounding: That level when it was last measured.
    """

    def __init__(self, oracle: Oracle, tol: float) -> None:
        self._oracle, self._space, self._tol = oracle, oracle.space, tol
        self.x, self._image = oracle.space.zeros(), oracle.space.zeros()
        self.norm = self.residual = math.nan
        self.gap: float | None = None
        self.passed = False
        self.rounding = math.inf

    def check(self, point: Vector, *, rounding: bool = True, floor: float = 0.0) -> bool:
        """Check the projection of `point`. A pass may first lower the oracle's scale.

        Args:
            point: An iterate.
            rounding: Whether to ask if a residual above the tolerance is rounding error.
            floor: The least size that entries count as having, when that is asked.
        """
        oracle, x = self._oracle, self.x
        self.passed, self.residual, self.gap = False, math.nan, None
        oracle.project(x, (1.0, point))
        self.norm = self._space.norm(x)
        oracle.evaluate(x, self._image)
        size = self._space.norm(self._image)
        if not math.isfinite(self.norm + size):
            return False
        self.gap = oracle.problem.C.gap(x, self._image)
        self.residual = self._residual(1.0)
        self.passed = self.residual <= self._tol or (rounding and self._is_rounding(1.0, floor))
        # Beside a huge x, F rounds away. A longer step shows it, and cannot overstate it.
        length = 100 * _EPSILON * self.norm / max(self._tol, 1e-12)
        if self.passed and length > 1:
            oracle.evaluate(x, self._image)
            if (residual := self._residual(length)) > max(self._tol, 2 * self.residual):
                self.residual = residual
                self.passed = self._is_rounding(length, floor)
        if self.passed and (scale := scale_around(oracle, x, self._image, size)) < oracle.scale:
            oracle.scale, self.rounding = scale, math.inf
            return self.check(point, rounding=rounding, floor=floor)
        return self.passed

    def _residual(self, length: float) -> float:
        """The residual per step length. It turns F(x) into the projected point."""
        oracle, image = self._oracle, self._image
        oracle.project(image, (1.0, self.x), (-length / oracle.scale, image))
        return self._space.distance(self.x, image) / length

    def _is_rounding(self, length: float, floor: float) -> bool:
        """Whether changing the last bits of x and F changes the residual by as much as it is."""
        if self.residual > 1e4 * self.rounding > 0 and not floor:
            return False

        def level(size: float) -> float:
            # A stuck run has this one chance, and with few unknowns one change may cancel.
            seeds = range(4 if floor else 1)
            moves = (self._response(size, length, floor, seed, np.sign) for seed in seeds)
            return (max(map(self._space.norm, moves)) + size * self.norm) / length

        self.rounding = level(_LAST_BITS)
        # A jump in F answers a larger change no more strongly, and is no rounding error.
        return (
            self.residual <= self.rounding
            and level(_LAST_DIGITS) >= 50 * self.rounding
            and self._is_rounding_everywhere(length, floor)
            and not self._is_drowned()
        )

    def _is_drowned(self) -> bool:
        """Whether x is so huge that its rounding hides F, as far out along a null space."""
        oracle, space = self._oracle, self._space
        root = math.sqrt(space._measure)
        if self.norm < 100 * root:
            return False
        base = space.zeros()
        oracle.project(base, (1.0, base))
        growth = self.norm / max(space.norm(base), root)
        if growth < 100 or not (size := size_of_value(oracle, base, space.zeros())):
            return False
        return self.residual * oracle.scale > (1e-2 if growth < 1e6 else 1e-6) * size

    def _is_rounding_everywhere(self, length: float, floor: float) -> bool:
        """Whether each entry's residual is its own rounding error, not hidden in another's."""
        space, left = self._space, self.x - self._image
        root = math.sqrt(space._measure)
        typical = min(self.norm / root, _LARGEST_TYPICAL)
        allowed = max(length * self._tol, _LAST_DIGITS * typical * root)
        left.values[np.abs(left.values) <= _LAST_DIGITS * np.abs(self.x.values)] = 0
        # One change may leave some entries alone: by chance, or by pushing them against a bound.
        for seed, draw in itertools.product(range(4), (np.positive, np.negative)):
            response = self._response(_LAST_DIGITS, length, max(floor, typical), seed, draw)
            left.values[np.abs(left.values) <= np.abs(response.values)] = 0
            if space.norm(left) <= allowed:
                return True
        return False

    def _response(
        self, size: float, length: float, floor: float, seed: int, draw: np.ufunc
    ) -> Vector:
        """How the projected point moves when x and F(x) change by the share `size`."""
        oracle, space, x = self._oracle, self._space, self.x
        nearby, image = space.random(seed), space.zeros()
        draw(nearby.values, out=nearby.values)
        nearby.values *= np.abs(x.values) + floor
        oracle.project(nearby, (1.0, x), (size, nearby))
        oracle.evaluate(nearby, image)
        image.values *= 1 + size * draw(space.random(seed + 4).values)
        oracle.project(image, (1.0, nearby), (-length / oracle.scale, image))
        return image.assign((1.0, image), (-1.0, self._image))

    def shows_unbounded(self) -> bool:
        """Whether −F points along a ray of the set, as far as that can be followed."""
        try:
            return self._is_free_downhill() or self._drifts_downhill()
        except (ArithmeticError, ValueError) as error:
            if not self._space.comm.is_common(error):
                raise
            return False

    def _is_free_downhill(self) -> bool:
        """Whether a pseudomonotone F has no solution within a huge distance from x.

        Every solution x* has ⟨F(z), z − x*⟩ ≥ 0 for each z in the set, and z is taken far downhill.
        """
        oracle, space, x = self._oracle, self._space, self.x
        far, image, reach = space.zeros(), self._image, max(_FAR, 1e6 * self.norm)
        oracle.evaluate(x, image)
        if not (size := space.norm(image)):
            return False
        oracle.project(far, (1.0, x), (-reach / size, image))
        if not space.distance(far, x) > 1e-6 * reach:
            return False
        oracle.evaluate(far, image)
        size_there = space.norm(image)
        is_along = -space.inner(image, far - x) > _CLEARED * reach * size_there
        return is_along and size_there < 1e3 * size

    def _drifts_downhill(self) -> bool:
        """Whether the ray from P(0) through x keeps its slope, as along the floor of a valley."""
        oracle, space, image = self._oracle, self._space, self._image
        base, far = space.zeros(), space.zeros()
        oracle.project(base, (1.0, base))
        ray = self.x - base
        if not (length := space.norm(ray)) > 1e3 * max(space.norm(base), math.sqrt(space._measure)):
            return False
        reach = max(_FAR, 10 * length)
        oracle.project(far, (1.0, base), (reach / length, ray))
        if not space.norm(ray.assign((1.0, far), (-1.0, base))) > reach / 2:
            return False
        slopes = []
        for point in (base, far):
            oracle.evaluate(point, image)
            slopes.append(space.inner(image, ray))
        # Along a multiplier the slope also stays, but F grows across the ray and proves nothing.
        is_along = -slopes[1] > _CLEARED * _FAR * space.norm(image)
        return is_along and 2 * slopes[0] < slopes[1] < slopes[0] / 2

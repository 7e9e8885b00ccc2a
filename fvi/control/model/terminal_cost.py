"""The cost of the final state."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from fvi.errors import Breakdown, InputError, Status
from fvi.linalg import Comm
from fvi.searches import armijo
from fvi.validation import Array, describe, real_array

_EPSILON = float(np.finfo(float).eps)

#: The relative step of the differences for a user's Hessian. It is near √ε, where the errors of
#: truncation and of rounding balance.
_DIFFERENCE_STEP = 1e-7

#: A damped step must achieve this share of its predicted decrease, within so many halvings.
_ARMIJO, _HALVINGS = 0.1, 40

#: The relative rounding error allowed in a user's value, so that noise refuses no step.
_VALUE_ROUNDING = 64 * _EPSILON

#: If so short a step, relative to x, leaves φ's domain, x is on its edge. Shorter steps would
#: creep along there, and the user would never learn that φ is undefined beyond.
_AT_EDGE = 1e-10

#: The steps of the test of convexity, relative to each state's range. The short ones find a wrong
#: gradient, and the long ones a negative curvature.
_PROBES = (1e-3, -1e-3, 0.1, -0.1)

#: That test forgives these relative errors in a user's gradient and value, which may come from
#: differences or from an iteration.
_GRADIENT_ERROR, _VALUE_ERROR = 0.01, 1e-6

#: An eigenvalue of a scaled matrix below this, times the number of rows, is rounding error.
_ZERO_EIGENVALUE = 8 * _EPSILON


class TerminalCost:
    """φ(x) = ½ (x − target)ᵀ quadratic (x − target) + linearᵀ x + a user's convex function.

    With a user's function every method is collective, so that its errors reach all ranks.
    """

    def __init__(
        self, quadratic: Array, linear: Array, target: Array, function: Any, comm: Comm
    ) -> None:
        self.quadratic, self.linear, self.target = quadratic, linear, target
        self._function = None if function is None else _value_and_gradient(function)
        self._comm = comm
        self._root = square_root(quadratic)

    @property
    def is_quadratic(self) -> bool:
        """Whether there is no user's function."""
        return self._function is None

    @property
    def is_zero(self) -> bool:
        """Whether every final state costs nothing."""
        return self.is_quadratic and not (self.quadratic.any() or self.linear.any())

    def on_one_rank(self) -> "TerminalCost":
        """The same cost, for a rank that works alone."""
        return TerminalCost(self.quadratic, self.linear, self.target, self._function, Comm.alone())

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """φ(x) and its gradient, which may be NaN."""
        weighted = self.quadratic @ (x - self.target)
        value = 0.5 * weighted @ (x - self.target) + self.linear @ x
        gradient = weighted + self.linear
        if self._function is not None:
            with self._comm.together():
                own_value, own_gradient = _checked(self._function(x.copy()), x.size)
            # Ranks must agree to the last bit, or they would take different branches.
            own_value, own_gradient = self._comm.broadcast((own_value, own_gradient))
            value, gradient = value + own_value, gradient + own_gradient
        return float(value), gradient

    def gradient(self, x: Array) -> Array:
        """∇φ(x). Raises `Breakdown` where a user's function is not finite."""
        value, gradient = self.evaluate(x)
        if not self.is_quadratic and not np.isfinite([value, *gradient]).all():
            raise _undefined_at(x)
        return gradient

    def hessian_root(self, x: Array, sizes: Array) -> Array:
        """L with ∇²φ(x) = LLᵀ. A user's function is differenced in steps relative to `sizes`."""
        if self.is_quadratic:
            return self._root
        centre = self.gradient(x)
        steps = _DIFFERENCE_STEP * np.maximum(sizes, np.abs(x))
        rows = np.zeros((x.size, x.size))
        for row, step, unit in zip(rows, steps, np.eye(x.size), strict=True):
            for signed in (step, -step) if step else ():  # One side may be out of its domain.
                difference = self.evaluate(x + signed * unit)[1] - centre
                if np.isfinite(difference).all():
                    row[:] = difference / signed
                    break
        return square_root(0.5 * (rows + rows.T))

    def damping(self, x: Array, move: Array, descent: float) -> float:
        """The length in (0, 1] at which a step of the final state passes Armijo's test.

        The whole cost falls at the rate `descent` along the step, and rises by φ's distance from
        its tangent.
        """
        if self.is_quadratic:
            return 1.0
        value, gradient = self.evaluate(x)
        rounding = _VALUE_ROUNDING * (abs(value) + np.abs(gradient) @ np.abs(x))

        def change(t: float) -> float:
            with np.errstate(all="ignore"):
                trial, slope = self.evaluate(x + t * move)
            if not np.isfinite([trial, *slope]).all():
                if t * np.abs(move).max() <= _AT_EDGE * np.abs(x).max():
                    raise _undefined_at(x + t * move)
                return math.nan
            # By convexity the slopes bound that distance too, and they suffer less from rounding.
            by_values = trial - value - t * (gradient @ move) - rounding
            by_slopes = t * ((slope - gradient) @ move)
            return float(min(by_values, by_slopes) - t * descent)

        if (length := armijo(change, -descent, share=_ARMIJO, tries=_HALVINGS)) is not None:
            return length
        self.gradient(x + 0.5 ** (_HALVINGS - 1) * move)  # Raises if φ was undefined to the last.
        raise Breakdown(
            Status.LINE_SEARCH_FAILED,
            "no step lowers the cost. Check that terminal_cost is smooth and convex, and that its "
            "gradient belongs to its value.",
        )

    def require_convex(self, x: Array, sizes: Array) -> None:
        """Refuse a user's function that falls below its tangent at x, in steps relative to `sizes`.

        A residual sees only the gradient, so a wrong one would make a wrong control look optimal.
        """
        value, gradient = self.evaluate(x)
        for share in _PROBES:
            for step in share * np.diag(sizes):
                try:
                    with np.errstate(all="ignore"):
                        trial = self.evaluate(x + step)[0]
                except (ArithmeticError, ValueError):  # The user never asked for this point.
                    continue
                rise = gradient @ step
                noise = _VALUE_ERROR * (abs(value) + abs(trial) + np.abs(gradient) @ np.abs(x))
                if trial < value + rise - _GRADIENT_ERROR * abs(rise) - noise:
                    raise InputError(
                        f"terminal_cost is not convex, or its gradient does not belong to its "
                        f"value: from the final state {x.tolist()} to {(x + step).tolist()} the "
                        f"cost changes by {trial - value:.3g}, and its tangent by {rise:.3g}"
                    )


def scaled_eigenpairs(matrix: Array) -> tuple[Array, Array, Array]:
    """Scales s, and the eigenpairs of a symmetric matrix over ssᵀ, which are free of units."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales[scales == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    return scales, values, vectors


def square_root(matrix: Array) -> Array:
    """L with as few columns as possible such that LLᵀ is the matrix's positive part."""
    scales, values, vectors = scaled_eigenpairs(matrix)
    kept = values > _ZERO_EIGENVALUE * values.size
    root: Array = scales[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return root


def _undefined_at(x: Array) -> Breakdown:
    return Breakdown(
        Status.NON_FINITE,
        f"terminal_cost returned NaN or infinity at the final state {x.tolist()}. Define it for "
        "all states that can be reached, or start where it is finite.",
    )


def _value_and_gradient(function: Any) -> Callable[[Array], Any]:
    if callable(function):
        return cast(Callable[[Array], Any], function)
    if isinstance(function, list | tuple) and len(function) == 2 and all(map(callable, function)):
        return partial(_both, *function)
    raise InputError(
        "terminal_cost must be a pair of functions (value, gradient), or one function that "
        f"returns both, got {describe(function)}"
    )


def _both(value: Callable[[Array], Any], gradient: Callable[[Array], Any], x: Array) -> Any:
    return value(x.copy()), gradient(x)


def _checked(pair: Any, states: int) -> tuple[float, Array]:
    if not (isinstance(pair, list | tuple) and len(pair) == 2):
        raise InputError(f"terminal_cost must return (value, gradient), got {describe(pair)}")
    value = real_array("the value of terminal_cost", pair[0])
    gradient = real_array("the gradient of terminal_cost", pair[1])
    if value.size != 1 or gradient.size != states:
        raise InputError(
            f"terminal_cost must give one value and a gradient of {states} entries, got shapes "
            f"{value.shape} and {gradient.shape}"
        )
    return float(value.item()), gradient.flatten()

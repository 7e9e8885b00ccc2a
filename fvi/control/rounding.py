"""Tells whether a residual that will not fall is only rounding error.

The sweeps' error builds up from cell to cell, and an unstable system magnifies it, so the residual
of the best control that floating point can hold may be large. Its cost is still checkable.
"""

import math
import sys

import numpy as np

from fvi.control.euler import Euler
from fvi.control.reach import arrives
from fvi.control.riccati import Riccati
from fvi.linalg.jit import kernels
from fvi.validation import Array

_REFINEMENTS = 3


def is_optimal(euler: Euler, u: Array, multiplier: Array | float) -> bool:
    """Whether no control costs less than u by more than rounding. Collective.

    By convexity, J(u) − min J ≤ ½⟨d, Hd⟩ + gap(F(u) + Hd) for every d. Newton steps on the entries
    between their bounds find a d, too fine to be added to u, that makes this bound sharp.
    """
    system, weights, horizon = euler.system, euler.space.weights, euler.space.end
    gradient, change, step = np.empty_like(u), np.zeros_like(u), np.zeros_like(u)
    end = euler.gradient(u, multiplier, gradient)
    if system.final is not None and not arrives(euler, end):
        return False
    weight = system.terminal.quadratic + horizon * system.Q
    scale = abs(euler.objective(u)) + 0.5 * float(system.initial @ weight @ system.initial)
    allowed = scale * max(1e-11, 64 * sys.float_info.epsilon * math.sqrt(euler.space.cells))

    sizes = np.tile(euler.input_sizes, euler.cells)
    lower, upper = (
        np.maximum(euler.lower, u - 1e3 * sizes),
        np.minimum(euler.upper, u + 1e3 * sizes),
    )
    on_bound = np.minimum(u - lower, upper - u) <= 1e-6 * sizes
    linear, riccati = euler.linearised(end), Riccati(euler)
    pull, stay = np.zeros_like(end), np.zeros_like(end)
    diagonal = np.where(on_bound, 1e100, 1e-3) * (scale or 1.0) / (horizon * sizes**2)
    try:
        riccati.factor(diagonal, linear.system.terminal.quadratic)
        for _ in range(_REFINEMENTS + 1):
            slopes = gradient + change
            gap = kernels.box_gap(weights, lower, upper, u, slopes)
            gap, curvature = euler.comm.sum((gap, kernels.inner(weights, step, change)))
            if gap + 0.5 * abs(curvature) <= allowed:
                return True
            pull -= riccati.solve(slopes, stay)[1]
            step -= slopes
            linear.gradient(step, pull, change)
    except np.linalg.LinAlgError:
        pass
    return False

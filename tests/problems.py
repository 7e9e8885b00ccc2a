"""Small problems whose answers are known, for several test modules."""

import numpy as np

import fvi
from fvi.methods import QuadraticProgramming
from fvi.methods.registry import named_methods


def answer(t):
    return np.clip(1.5 * np.sin(6 * t), -1, 1)


def graded(cells=30, factor=1, select=None, derivative=True):
    """Strongly monotone, not a gradient, and made so that `answer` solves it on both bounds."""
    H = fvi.L2(0, 1, cells=cells, grading=2)
    slope = (lambda x: 1 + 1 / (1 + x**2)) if derivative else None
    smooth = fvi.operators.Volterra(H) + fvi.operators.Pointwise(
        H, lambda x: x + np.arctan(x), slope
    )
    F = smooth - smooth(answer) + (lambda t: answer(t) - 1.5 * np.sin(6 * t))
    return fvi.VI(factor * F, fvi.sets.Box(H, -1, 1), select, solution=answer)


def plane(F, lower=None, upper=None, **options):
    return fvi.VI(F, fvi.sets.Box(fvi.Euclidean(2), lower, upper), **options)


def rotation(x):
    return np.array([x[1], -x[0]])


def general_methods(lipschitz):
    """Every method that takes any VI, with its defaults."""
    found = []
    for kind in named_methods().values():
        if kind.__module__.startswith("fvi.methods") and kind is not QuadraticProgramming:
            try:
                found.append(kind())
            except fvi.InputError:
                found.append(kind(lipschitz=lipschitz))
    return found

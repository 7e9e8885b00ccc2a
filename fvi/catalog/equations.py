"""Three classical integral equations: Abel's, Love's and Chandrasekhar's."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fvi.catalog.panels import POINTS, Interpolated, Panels
from fvi.catalog.registry import register
from fvi.errors import InputError
from fvi.operators import Convolution, Identity, Pointwise, Volterra
from fvi.operators.integral import IntegralOperator
from fvi.problem import VI
from fvi.sets import Box
from fvi.spaces import L2
from fvi.validation import Array, number

#: Love's kernel is interpolated on at most so many points, whose matrix takes 130 MB.
_MOST_POINTS = 4096

#: Chandrasekhar's kernel and H are singular at 0, so panels halve towards it, down to this power
#: of 2. What lies below adds less than rounding to any integral.
_HALVINGS = 52

#: The trapezoid rule for log H covers this range of log k, with this step. Both reach rounding.
_LOG_RANGE, _LOG_STEP = 40.0, 0.2

#: Below this k, 1 − arctan(k)/k is summed as a series of so many terms, to avoid cancellation.
_SMALL, _TERMS = 0.1, 9


@register("abel")
def abel(*, cells: int = 1024, grading: float = 1, singularity: float = 0.5) -> VI:
    """Abel's equation of the first kind, ∫₀ᵗ (t − s)^−α x(s) ds = t, solved by sin(πα)tᵅ/(πα).

    Args:
        cells: The number of cells.
        grading: As for `L2`. Any but 1 makes the kernel a dense matrix.
        singularity: α, from 0 to below 1.
    """
    alpha = number("singularity", singularity, at_least=0, below=1)
    space = L2(0, 1, cells, grading=grading)
    return VI(
        Volterra(space, singularity=alpha) - space.vector(lambda t: t),
        Box(space),
        solution=partial(_abel_solution, alpha),
        name="abel",
        source="Abel's integral equation",
    )


@register("love")
def love(*, cells: int = 1024, grading: float = 1, gap: float = 1) -> VI:
    """Love's equation for two charged disks, x − ∫ d x(s)/(π(d² + (t − s)²)) ds = 1 on (−1, 1).

    The capacitance is ∫₀¹ x, in units of 4ε₀ times the radius.

    Args:
        cells: The number of cells. None may be wider than the gap.
        grading: As for `L2`.
        gap: d, the disks' distance over their radius.
    """
    d = number("gap", gap, above=0)
    space = L2(-1, 1, cells, grading=grading)
    if (widest := space.comm.max(float(space.widths.max(initial=0)))) > d:
        raise InputError(
            f"love: a cell of width {widest:.3g} cannot resolve the kernel's peak, whose width is "
            f"the gap {d:g}. Use more cells."
        )

    kernel, panels = partial(_love_kernel, d), math.ceil(2 / d)
    if space.grading == 1 or POINTS * panels > min(space.cells, _MOST_POINTS):
        K: IntegralOperator = Convolution(space, kernel)
    else:
        edges = np.linspace(-1, 1, panels + 1)
        K = IntegralOperator(Interpolated(space, lambda t, s: kernel(t - s), Panels(edges)))
        K.is_gradient = True
    return VI(Identity(space) - K - 1, Box(space), name="love", source="Love's integral equation")


@register("chandrasekhar")
def chandrasekhar(*, cells: int = 1024, grading: float = 1, albedo: float = 0.9) -> VI:
    """Chandrasekhar's H-function, 1/H(t) = √(1 − c) + (c/2) ∫₀¹ s H(s)/(t + s) ds, over H ≥ 1.

    The more usual H = 1 + (c/2) t H ∫ H(s)/(t + s) ds has a second solution, which meets this one
    at c = 1 and makes the derivative singular there. This form has neither fault.

    Args:
        cells: The number of cells.
        grading: As for `L2`.
        albedo: c, from 0 to 1.
    """
    c = number("albedo", albedo, at_least=0, at_most=1)
    space, root = L2(0, 1, cells, grading=grading), math.sqrt(1 - c)
    panels = Panels(np.append(0, 2.0 ** np.arange(-_HALVINGS, 1)))
    K = IntegralOperator(Interpolated(space, lambda t, s: c / 2 * s / (t + s), panels))
    inverse = Pointwise(space, partial(_inverse, root), partial(_inverse_slope, root))
    return VI(
        Identity(space) - inverse @ K,
        Box(space, lower=1),
        solution=_h_function(c, panels),
        name="chandrasekhar",
        source="Chandrasekhar's H-equation for isotropic scattering",
    )


def _h_function(albedo: float, panels: Panels) -> Callable[[Array], Array]:
    """H, from log H(t) = −(t/π) ∫₀^∞ log(1 − c arctan(k)/k)/(1 + t²k²) dk."""
    k, t = np.exp(np.arange(-_LOG_RANGE, _LOG_RANGE, _LOG_STEP)), panels.points[:, None]
    series = -sum((-(np.minimum(k, _SMALL) ** 2)) ** n / (2 * n + 1) for n in range(1, _TERMS))
    deficit = np.where(k < _SMALL, series, 1 - np.arctan(k) / k)
    logs = np.log(1 - albedo + albedo * deficit)
    values = np.exp(-_LOG_STEP / math.pi * (t * k / (1 + (t * k) ** 2)) @ logs)
    return partial(_interpolant, panels, panels.coefficients(values))


def _interpolant(panels: Panels, coefficients: Array, t: Array) -> Any:
    return (panels.basis(np.ravel(t)) @ coefficients).reshape(np.shape(t))


def _inverse(shift: float, y: Array) -> Any:
    return 1 / (shift + y)


def _inverse_slope(shift: float, y: Array) -> Any:
    return -((shift + y) ** -2)


def _love_kernel(gap: float, lag: Array) -> Array:
    return 1 / (math.pi * gap * (1 + (lag / gap) ** 2))


def _abel_solution(alpha: float, t: Array) -> Any:
    return np.sinc(alpha) * t**alpha

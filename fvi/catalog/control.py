"""Linear control problems whose continuous solutions are known. All have |u| ≤ 1.

Each has `exact`, the optimal control as a function of time, `exact_objective` and
`exact_switching_times`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from fvi.catalog.common import Select, root
from fvi.catalog.registry import register
from fvi.control import LinearControl
from fvi.validation import Array, integer

_DOUBLE_INTEGRATOR = [[0, 1], [0, 0]]
_FORCE = [0, 1]


@register("rocket-car")
def rocket_car(
    *, cells: int = 1000, grading: float = 1, select: Select = None, scheme: str = "euler"
) -> LinearControl:
    """Bring a double integrator as near to rest at 0 as time allows; one switch."""
    # The final state, as polynomials in the time of the switch from −1 to +1.
    remaining = Polynomial([5, -1])
    position, speed = remaining**2 - 1.5, 2 * remaining - 4
    switch = root(position * remaining + speed, 3, 4)
    return _known(
        _DOUBLE_INTEGRATOR,
        _FORCE,
        _bang_bang(-1, [switch]),
        0.5 * (position(switch) ** 2 + speed(switch) ** 2),
        [switch],
        initial=[6, 1],
        horizon=5,
        terminal_quadratic=1,
        cells=cells,
        grading=grading,
        scheme=scheme,
        select=select,
        name="rocket-car",
        source="a textbook problem",
    )


@register("oscillator")
def oscillator(
    *, cells: int = 1000, grading: float = 1, select: Select = None, scheme: str = "euler"
) -> LinearControl:
    """Drive a harmonic oscillator to its lowest velocity; three switches."""
    switches = [0.5 * math.pi, 1.5 * math.pi, 2.5 * math.pi]
    return _known(
        [[0, 1], [-1, 0]],
        _FORCE,
        _bang_bang(1, switches),
        -6.0,
        switches,
        initial=[0, 0],
        horizon=3 * math.pi,
        terminal_linear=[0, 1],
        cells=cells,
        grading=grading,
        scheme=scheme,
        select=select,
        name="oscillator",
        source="a textbook problem",
    )


@register("switching-order")
def switching_order(
    *,
    m: int = 1,
    cells: int = 256,
    grading: float = 1,
    select: Select = None,
    scheme: str = "euler",
) -> LinearControl:
    """A chain of integrators whose switching function (2t − 1)^m has a zero of order m."""
    m = integer("m", m, at_least=1, at_most=12)
    switches = [0.5] * (m % 2)
    return _known(
        np.diag(-2.0 * np.arange(m, 0, -1), k=1),
        np.ones(m + 1),
        _bang_bang(1 if switches else -1, switches),
        -1 / (m + 1),
        switches,
        initial=0,
        horizon=1,
        terminal_linear=np.eye(m + 1)[0],
        cells=cells,
        grading=grading,
        scheme=scheme,
        select=select,
        name="switching-order",
        source="Hieu, Muu, Quy, Example 3",
    )


@register("singular-arc")
def singular_arc(
    *, cells: int = 1000, grading: float = 1, select: Select = None, scheme: str = "euler"
) -> LinearControl:
    """Regulate a double integrator at no cost for the input, which leaves its bound for good."""
    # The state is polynomial under u = −1. On the arc u = x₁, a multiple of cosh(5 − t).
    position, speed = Polynomial([0, 1, -0.5]), Polynomial([1, -1])
    entry = root(lambda t: speed(t) + math.tanh(5 - t) * position(t), 1, 2)
    amplitude = position(entry) / math.cosh(5 - entry)
    before = 0.5 * (position**2 + speed**2).integ()(entry)
    return _known(
        _DOUBLE_INTEGRATOR,
        _FORCE,
        partial(_bang_then_arc, entry, amplitude),
        before + 0.25 * amplitude**2 * math.sinh(2 * (5 - entry)),
        [],
        initial=[0, 1],
        horizon=5,
        state_quadratic=1,
        cells=cells,
        grading=grading,
        scheme=scheme,
        select=select,
        name="singular-arc",
        source="a textbook problem",
    )


@register("minimum-time")
def minimum_time(*, cells: int = 1000, grading: float = 1, scheme: str = "euler") -> LinearControl:
    """Move a double integrator by one unit, from rest to rest, in the least time."""
    return _known(
        _DOUBLE_INTEGRATOR,
        _FORCE,
        _bang_bang(1, [1.0]),
        2.0,
        [1.0],
        initial=[-1, 0],
        final=[0, 0],
        horizon="minimize",
        cells=cells,
        grading=grading,
        scheme=scheme,
        name="minimum-time",
        source="a textbook problem",
    )


def _known(
    A: Any,
    B: Any,
    control: Callable[[Array], Array],
    objective: float,
    switches: list[float],
    **options: Any,
) -> LinearControl:
    problem = LinearControl(A, B, lower=-1, upper=1, solution=control, **options)
    problem.exact_objective, problem.exact_switching_times = float(objective), [switches]
    return problem


def _bang_bang(first: float, switches: Sequence[float]) -> Callable[[Array], Array]:
    return partial(_alternating, first, np.array(switches))


def _alternating(first: float, switches: Array, t: Array) -> Any:
    return first * (1.0 - 2 * (np.searchsorted(switches, t, "right") % 2))


def _bang_then_arc(entry: float, amplitude: float, t: Array) -> Any:
    return np.where(t < entry, -1.0, amplitude * np.cosh(5 - t))

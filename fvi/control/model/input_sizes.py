"""How large each input has to be, judged from the problem's data and not from its bounds."""

from typing import TYPE_CHECKING

import numpy as np

from fvi.errors import InputError
from fvi.validation import Array

if TYPE_CHECKING:
    from fvi.control.stages.condensed import Condensed


def sizes_from_states(stages: "Condensed", free: Array) -> Array:
    """For each input, the least size that moves some state by that state's own size, or NaN.

    `free` holds the states' sizes under u = 0.
    """
    system = stages.system
    goal = system.terminal.target if system.final is None else system.final
    states = np.abs([system.initial, free, goal]).max(axis=0)
    sizes: Array = np.fmin.reduce(_ratios(states, stages.input_gains), axis=1)
    return sizes


def suggested_sizes(stages: "Condensed") -> tuple[Array, Array]:
    """A low and a high estimate of each input's size, or NaN where nothing tells. Collective.

    One comes from the states. The other is the size at which the cost's curvature balances its
    linear term. An input that has neither gets the size at which it costs as much as the others.
    """
    # A decaying state's final value is no measure of it. For bounded inputs the sizes are only a
    # floor, which is not worth a sweep.
    is_bounded = np.isfinite(stages.half_ranges).all()
    free = stages.free_end if is_bounded else stages.free_extents
    system, from_states = stages.system, sizes_from_states(stages, free)
    price = system.terminal.linear if system.final is None else np.zeros(system.states)
    if system.final is None and np.isnan(from_states).any():
        try:
            with np.errstate(all="ignore"):
                price = system.terminal.evaluate(stages.free_end)[1]
        except InputError:
            raise
        except (ArithmeticError, ValueError):  # The user never asked for this point.
            pass
    with np.errstate(all="ignore"):
        curvatures = stages.curvatures(system.terminal.quadratic)
        from_cost = _ratios(stages.input_gains @ np.abs(price), curvatures)
        low, high = np.fmin(from_states, from_cost), np.fmax(from_states, from_cost)
        others = np.fmax.reduce(curvatures * np.minimum(high, stages.half_ranges) ** 2)
        at_equal_cost = np.sqrt(_ratios(others, curvatures))
    low, high = (np.where(np.isnan(sizes), at_equal_cost, sizes) for sizes in (low, high))
    return low, high


def _ratios(above: Array, below: Array) -> Array:
    """The quotients, with NaN for any that is 0 or infinite."""
    with np.errstate(all="ignore"):
        ratios = above / below
    return np.where((ratios > 0) & np.isfinite(ratios), ratios, np.nan)

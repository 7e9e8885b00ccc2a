"""How much an unstable plant in open loop magnifies the rounding error of a control."""

import math
import sys

import numpy as np

from fvi.control.schemes.exact import Exact
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.growth import UNSTABLE, Growth
from fvi.errors import InputError
from fvi.validation import Array

_REMEDY = 'Use the method "auto", which keeps the states as unknowns.'

#: The most that a mode may grow within one exact step: with a running cost of the state, which
#: magnifies rounding by the square of that, and without. Either leaves about seven digits.
_STEEPEST_WITH_COST, _STEEPEST = 3e4, 1e9


def require_short_cells(stages: Condensed) -> None:
    """Refuse exact steps whose terms would cancel in an unstable plant's solution. Collective."""
    if not (isinstance(stages.scheme, Exact) and stages.growth.is_unstable):
        return
    limit = _STEEPEST_WITH_COST if stages.system.Q.any() else _STEEPEST
    exponent, rate = stages.growth.steepest(stages)
    if exponent > math.log(limit):
        raise InputError(
            f"a cell is too long for this unstable plant, which grows by a factor of "
            f"1e{exponent / math.log(10):.0f} within it, above the limit of {limit:.0e}. Use more "
            f"cells, none longer than about {math.log(UNSTABLE) / rate:.2g}, or give accuracy."
        )


def extents(stages: Condensed, u: Array) -> Array:
    """The largest size of each state along the way. Collective."""
    X = stages.states(u)[0]
    return stages.comm.max(np.maximum(X.max(axis=0), -X.min(axis=0)))


def replay_error(stages: Condensed, u: Array) -> Array:
    """For each state, how uncertain rounding leaves its final value under u. Collective.

    It is one rounding of the terms that add up to that value. The steps' errors may pile up to
    more, which shows as the difference between that sum and the state replayed step by step.
    """
    amounts = stages.space.weights * np.abs(u)
    own = np.abs(stages.to_end) @ [np.abs(row) @ amounts for row in stages.S]
    terms = stages.comm.sum(own) + np.abs(stages.transition) @ np.abs(stages.system.initial)
    replayed = stages.collect(stages.states(u)[0][-1])[-1]
    error: Array = np.maximum(
        sys.float_info.epsilon * terms, np.abs(replayed - stages.final_state(u))
    )
    return error


def doubt(factor: float, share: float) -> str:
    """The message for a state that rounding leaves uncertain by this share of its size."""
    return (
        f"the system is unstable, and grows by a factor of {factor:.0e} over the horizon. So "
        f"rounding in the control changes the final state by {share:.0e} of the state's size. "
        f"{_REMEDY}"
    )


def note(growth: Growth, message: str, *, has_states: bool) -> str:
    """The message of a failed solve, with the instability named if it is not yet."""
    if not growth.is_unstable or _REMEDY in message:
        return message
    factor = f"{growth.factor:.0e}" if growth.factor < np.inf else "over 1e+308"
    remedy = "Check that the bounds let the inputs hold it." if has_states else _REMEDY
    return (
        f"{message} The system is unstable, and grows by a factor of {factor} over the horizon. "
        f"{remedy}"
    )

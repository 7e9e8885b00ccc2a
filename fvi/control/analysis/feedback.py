"""The feedback that keeps a disturbed plant on its optimal path."""

import numpy as np

from fvi.control.discrete import DiscreteProblem
from fvi.control.model.system import is_positive_definite
from fvi.control.stages.riccati import RIGID, Riccati
from fvi.errors import Breakdown, InputError
from fvi.linalg import Vector
from fvi.validation import Array


def feedback_gains(problem: DiscreteProblem, u: Vector) -> Array | None:
    """K for each of this rank's cells: the optimal input's derivative by the state is −K.

    It is the Riccati recursion's gain with the saturated inputs held. There is none unless R is
    positive definite, since the input may otherwise jump. Collective.
    """
    stages, system = problem.stages, problem.stages.system
    if not is_positive_definite(system.R):
        return None
    try:
        with np.errstate(all="ignore"):
            rows = stages.rows(u.values)
            slopes = stages.rows(problem.path(u).switching) + rows @ system.R
            # An interior point never reaches its bound, but the gradient presses it there.
            wanted = (rows - slopes / np.diag(system.R)).ravel()
            is_held = (wanted <= stages.lower) | (wanted >= stages.upper)
            root = stages.tamed.terminal_model(problem.final_state(u), system.terminal)[1]
            gains = Riccati(stages, stages.segments).feedback(
                np.where(is_held, RIGID, 0.0), root @ root.T
            )
    except (Breakdown, InputError):  # The state has overflowed, or there is no memory for them.
        return None
    gains[is_held.reshape(rows.shape)] = 0.0
    return None if stages.comm.any(not np.isfinite(gains).all()) else gains

"""Says when Euler's scheme has changed the answer by more than an engineer would overlook."""

import contextlib

import numpy as np

from fvi.control.accuracy.replay import FEEDBACK, Replay
from fvi.control.discrete import DiscreteProblem
from fvi.control.schemes.euler import Euler
from fvi.driver import Result
from fvi.errors import Breakdown
from fvi.linalg import Vector
from fvi.validation import Array

#: The relative error, of the objective or of a final state, that brings a warning.
_NOTABLE = 0.01

#: A cost is about 0 below this share of its least quadratic term, at the states' or inputs' sizes.
_ABOUT_ZERO = 1e-8

#: A state's size is at least this share of how far the inputs could move it. Otherwise one that
#: stays at 0, but for the solver's error, would be judged against that error.
_LEAST_SHARE = 1e-3


def mesh_warning(
    problem: DiscreteProblem, u: Vector, result: Result, truth: Replay, error: float | None
) -> str | None:
    """The scheme's own warning, or else one of Euler's error in this result. Collective.

    Args:
        problem: The problem.
        u: The control.
        result: The driver's result.
        truth: What the control does to the continuous plant.
        error: The discretisation error, if it is known.
    """
    stages = problem.stages
    if stages.warning is not None or not isinstance(stages.scheme, Euler):
        return stages.warning
    if not result.converged and problem.anchors(u) is not None:
        return None  # The gaps between its states would be taken for the scheme's error.
    findings = _findings(problem, u, result.objective, truth, error)
    if not findings:
        return None
    text = f"Euler's error is over {_NOTABLE:.0%}: {', and '.join(findings)}. "
    text += 'Use scheme = "exact", or more cells.'
    if truth.is_unstable and truth.manner != FEEDBACK and truth.end is not None:
        text += " The plant is unstable, so without feedback it magnifies every error."
    return text


def _findings(
    problem: DiscreteProblem, u: Vector, objective: float | None, truth: Replay, error: float | None
) -> list[str]:
    if objective is None or not np.isfinite(objective):
        return []
    if truth.end is not None and truth.extents is None:
        return ["under the continuous dynamics the state overflows"]
    findings = []
    if truth.distance is not None and truth.end is not None:
        misses = np.abs(truth.end - problem.final_state(u))
        if (misses > _NOTABLE * _state_sizes(problem, u, truth)).any():
            findings.append(f"the continuous plant misses final by {truth.distance:.3g}")
    if truth.objective is not None and _differ(problem, u, truth, objective, truth.objective):
        findings.append(f"the control's true cost is {truth.objective:.4g}, not {objective:.4g}")
    elif error is not None and _differ(problem, u, truth, objective, objective - error):
        findings.append(
            f"the continuous optimum is about {objective - error:.4g}, not {objective:.4g}"
        )
    return findings


def _differ(problem: DiscreteProblem, u: Vector, truth: Replay, own: float, true: float) -> bool:
    """Whether two costs differ notably, and are not both about 0."""
    difference, size = abs(own - true), min(abs(own), abs(true))
    if not difference > _NOTABLE * size:
        return False
    if problem.arrival is not None:
        return True
    stages, system = problem.stages, problem.stages.system
    states, inputs = _state_sizes(problem, u, truth), problem.yardstick.input_sizes(u.values)
    slopes, root = system.terminal.linear, np.zeros((system.states, 1))
    with contextlib.suppress(Breakdown):
        slopes, root = stages.tamed.terminal_model(problem.final_state(u), system.terminal)
    terms = (
        states**2 @ (root**2).sum(axis=1),
        stages.space.end * states**2 @ system.Q.diagonal(),
        stages.space.end * inputs**2 @ system.R.diagonal(),
    )
    # A cost of about 0 is judged against what a notable error of the states or inputs would cost.
    # A linear term may be near 0 by cancellation, and so is always judged against its parts.
    least = 0.5 * min((float(term) for term in terms if term > 0), default=0.0)
    least *= size <= _ABOUT_ZERO * least
    return bool(difference > _NOTABLE**2 * max(least, float(np.abs(slopes) @ states)))


def _state_sizes(problem: DiscreteProblem, u: Vector, truth: Replay) -> Array:
    """The largest size of each state along the true path, or a guess where that is unknown."""
    reach = problem.yardstick.state_sizes(problem.yardstick.input_sizes(u.values))
    if truth.extents is None:
        return reach
    # An unstable path that has run away says nothing of the sizes that were meant.
    extents = np.minimum(truth.extents, reach) if truth.is_unstable else truth.extents
    sizes: Array = np.maximum(extents, _LEAST_SHARE * reach)
    return sizes

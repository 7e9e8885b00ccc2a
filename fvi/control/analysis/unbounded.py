"""The witness that a cost has no minimum: a ray of controls along which it falls linearly."""

import numpy as np

from fvi.control.model.terminal_cost import square_root
from fvi.control.stages.condensed import Condensed
from fvi.errors import Breakdown, Status
from fvi.validation import Array

#: A control is huge at this many times its input's size. Only then does its direction stand for a
#: ray, with the bounded part of the solution negligible beside it.
_HUGE = 1e9

#: The cost falls linearly if its second difference is below this share of its first. A user's cost
#: that curves more may have a minimum further out.
_STRAIGHT = 1e-7

#: A quadratic term vanishes along a control if what it squares is below this share of what the
#: control's size suggests. The part of a huge control that is off its ray leaves about 1/_HUGE.
_FLAT = 1e-6


def is_bounded_below(stages: Condensed) -> bool:
    """Whether the form of the problem shows that its cost cannot fall without end. Collective."""
    terminal = stages.system.terminal
    is_sum_of_squares = terminal.is_quadratic and not terminal.linear.any()
    # Only the terminal cost can be negative, and `final` fixes it.
    is_fixed = stages.system.final is not None
    return is_sum_of_squares or is_fixed or bool(np.isfinite(stages.half_ranges).all())


def require_bounded(stages: Condensed, u: Array) -> None:
    """Raise `Breakdown` if u is huge, and the cost falls on linearly beyond it. Collective."""
    if is_bounded_below(stages):
        return
    sizes = stages.mean_sizes(u)
    is_huge = np.isinf(stages.half_ranges) & (sizes >= _HUGE * stages.input_sizes)
    if not is_huge.any():
        return
    ray = (stages.rows(u) * is_huge).ravel()
    if not is_flat(stages, ray):
        return
    a, b, c = (stages.objective(np.clip(u + k * ray, stages.lower, stages.upper)) for k in range(3))
    if b < a and a - 2 * b + c <= _STRAIGHT * (a - b):
        size = sizes[is_huge].max()
        raise Breakdown(
            Status.UNBOUNDED,
            f"the cost has no minimum: it is {a:.3g} for a control of size {size:.3g}, and "
            "keeps falling. Give every input both bounds, or add control_quadratic.",
        )


def is_flat(stages: Condensed, ray: Array) -> bool:
    """Whether every quadratic term vanishes along a ray other than 0. Collective.

    However weak, a term that grows would end the cost's fall at last.
    """
    if not (sizes := stages.mean_sizes(ray)).any():
        return False
    system, terminal = stages.system, stages.system.terminal
    X, end = stages.homogeneous(terminal.quadratic).states(ray)
    states = np.maximum(stages.comm.max(np.abs(X).max(axis=0)), sizes @ stages.input_gains)
    terms = (
        (terminal.quadratic, end[None], states),
        (system.Q, X, states),
        (system.R, stages.rows(ray), sizes),
    )
    grows = False
    for weight, values, typical in terms:
        root = square_root(weight)
        grows |= bool((np.abs(values @ root) > _FLAT * typical @ np.abs(root)).any())
    return not stages.comm.any(grows)

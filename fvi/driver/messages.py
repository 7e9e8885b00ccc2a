"""What a result says of its ending: the cause, and a remedy."""

from collections.abc import Callable

from fvi.driver.settings import Settings
from fvi.driver.verdict import Verdict
from fvi.errors import Status, non_finite

_MESSAGES = {
    Status.MAX_ITERATIONS: "{residual} after {n} iterations. Raise max_iter or tol{or_auto}.",
    Status.SELECTION_UNSETTLED: "x solves the VI, but has not settled on the selected solution. "
    "Raise max_iter or select_tol{or_auto}.",
    Status.STOPPED: "the callback stopped the solve, and {residual}.",
    Status.INTERRUPTED: "a signal ended the solve after {n} iterations. Resume from {checkpoint}.",
    Status.DIVERGED: "the iterates grow without bound. Check that F is monotone and that a "
    "solution exists{or_step}.",
    Status.STAGNATED: "the iterates stand still or cycle, and {residual}. F may jump or be noisy "
    "there: check that it is continuous, or raise tol{or_auto}.",
    Status.UNBOUNDED: "the problem is unbounded: −F points along a ray of the set as far as it was "
    "followed, so there is no solution. Add bounds, or a term that grows.",
}

UNDEFINED_AT_START = (
    "F returned NaN or infinity at the start, or values too large to square. Give an x0 at which "
    "it is finite, such as a point inside the set."
)

FLOAT32 = (
    "F computes in float32, which holds only about 7 digits: compute it in float64, or ask for a "
    "tol of 1e-5 or more."
)

NOISY = (
    "F has lost about half of its digits: large terms cancel in it, or a part of it computes in "
    "float32."
)


def explain(
    status: Status, verdict: Verdict, settings: Settings, n: int, *, is_auto: Callable[[], bool]
) -> str:
    """The message after n steps.

    `is_auto` says whether `"auto"` would run the same method. That may cost a derivative, so it is
    asked only for a message that can advise another method.
    """
    if status == Status.NON_FINITE:
        return non_finite().message
    if status == Status.UNDETERMINED and verdict.doubt:
        return verdict.doubt
    if status == Status.CONVERGED:
        if verdict.residual > settings.tol:
            return (
                f"the residual {verdict.residual:.1e} is above the tolerance but at F's rounding "
                "level, so double precision allows no better."
            )
        return f"the residual is {verdict.residual:.1e}, within the tolerance."
    residual = f"the residual is still {verdict.residual:.1e}"
    if verdict.residual <= settings.tol < verdict.relative:
        residual = f"the relative residual is still {verdict.relative:.1e}"
    template = _MESSAGES[status]
    advises = "{or_" in template and not is_auto()
    return template.format(
        residual=residual,
        n=n,
        checkpoint=settings.checkpoint,
        or_auto=', or try the method "auto"' if advises else "",
        or_step=", or use a smaller step or an adaptive method" if advises else "",
    )

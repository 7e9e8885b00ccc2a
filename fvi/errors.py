"""The ways in which a call or a solve can end."""

from enum import StrEnum


class InputError(ValueError):
    """Bad input. The message names the argument, what it got and what is allowed."""


class ConvergenceWarning(RuntimeWarning):
    """A solve ended without converging."""


class Status(StrEnum):
    """Why a solve ended. Each member equals its text, as in `status == "converged"`."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max-iterations"
    SELECTION_UNSETTLED = "selection-unsettled"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    NON_FINITE = "non-finite"
    DIVERGED = "diverged"
    STAGNATED = "stagnated"
    LINE_SEARCH_FAILED = "line-search-failed"
    LINEAR_SOLVE_FAILED = "linear-solve-failed"
    PROJECTION_FAILED = "projection-failed"
    EMPTY_SET = "empty-set"
    UNBOUNDED = "unbounded"
    UNREACHABLE = "unreachable"
    UNDETERMINED = "undetermined"
    MESH_TOO_COARSE = "mesh-too-coarse"


class Breakdown(ArithmeticError):
    """An iteration cannot go on. `solve` turns this into a result with the same status.

    Raise it on all ranks alike, with a message that gives the cause and a remedy.
    """

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status = status
        self.message = message

    def __str__(self) -> str:
        return self.message


class EmptySetError(Breakdown, InputError):
    """A set has no point: bad input to `project`, and a status to `solve`."""


def non_finite(what: str = "F returned NaN or infinity") -> Breakdown:
    """The breakdown for values that are not numbers."""
    return Breakdown(
        Status.NON_FINITE,
        f"{what}. Most methods also evaluate F outside the set: define it there, or start "
        "nearer the solution with a smaller step.",
    )

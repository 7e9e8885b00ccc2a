"""The arguments that a `LinearControl` was made from, so that some can be replaced."""

from typing import Any

import numpy as np

from fvi.control.meshes.layout import DEFAULT_CELLS
from fvi.control.model.lti import is_lti
from fvi.errors import InputError
from fvi.linalg.types import ScipySparse
from fvi.validation import unknown_name

#: These leave the continuous problem, and so a known solution, as it is.
_PRESENTATION = {"scheme", "cells", "grading", "nodes", "accuracy", "name", "source", "comm"}

#: These are no part of the steps or the bounds, which are the costly part of the set-up.
_ENDS_AND_PRICES = {
    *("initial", "final", "target", "terminal_quadratic", "terminal_linear", "terminal_cost"),
    *("control_quadratic", "select", "solution", "name", "source"),
}

#: A problem has always let these be assigned, and heeds them.
_ASSIGNABLE = {"select", "solution", "name", "source"}


class ReadOnlyError(InputError, AttributeError):
    """An assignment that a problem could not heed."""


class Arguments:
    """A copy of the arguments, which later changes to the user's arrays do not reach."""

    def __init__(self, given: dict[str, Any]) -> None:
        self._given = {name: _copy(value) for name, value in given.items()}

    def replaced(self, changes: dict[str, Any]) -> dict[str, Any]:
        """All arguments after these changes, less those that the changes supersede."""
        for name in changes.keys() - self._given.keys():
            raise unknown_name("argument of replace", name, self._given)
        kept = dict(self._given)
        if is_lti(changes.get("A")):
            kept["B"] = None
        if changes.get("nodes") is not None:
            kept |= {"cells": DEFAULT_CELLS, "grading": 1}
        elif changes.keys() & {"cells", "grading"}:
            kept["nodes"] = None
        if not is_same_problem(changes):
            kept["solution"] = None
        return kept | changes

    def keeps_stages(self, changes: dict[str, Any]) -> bool:
        """Whether the mesh, its steps and its bounds stay. A mesh that was searched for may not."""
        is_searched = isinstance(self._given["horizon"], str) or self._given["accuracy"] is not None
        return changes.keys() <= _ENDS_AND_PRICES and not is_searched

    def refuse_assignment(self, name: str) -> None:
        """Raise if the attribute has the name of an argument that defines the problem."""
        if name in self._given and name not in _ASSIGNABLE:
            raise ReadOnlyError(
                f"{name} cannot be assigned, since the problem is already set up. Use "
                f"problem.replace({name}=…), which returns a new problem."
            )


def is_same_problem(changes: dict[str, Any]) -> bool:
    """Whether these changes leave the continuous problem as it is."""
    return changes.keys() <= _PRESENTATION | {"solution"}


def _copy(value: Any) -> Any:
    if isinstance(value, list):
        return [_copy(entry) for entry in value]
    if type(value) is tuple:
        return tuple(map(_copy, value))
    if isinstance(value, np.ndarray):
        return value.copy()
    return value.tocsr().copy() if isinstance(value, ScipySparse) else value

"""Variational inequalities and optimal control in function spaces."""

import importlib
from typing import TYPE_CHECKING, Any

from fvi import control, methods, operators, sets
from fvi.driver import Result, iterate, load_result, solve
from fvi.errors import ConvergenceWarning, InputError, Status
from fvi.files.loading import load
from fvi.linalg import Vector
from fvi.linalg.comm import default_comm
from fvi.problem import VI
from fvi.spaces import L2, Euclidean, Space

if TYPE_CHECKING:
    from fvi import catalog, checks, fem, plots, studies

__version__ = "0.1.0"

__all__ = [
    "L2",
    "VI",
    "ConvergenceWarning",
    "Euclidean",
    "InputError",
    "Result",
    "Space",
    "Status",
    "Vector",
    "catalog",
    "checks",
    "control",
    "default_comm",
    "fem",
    "iterate",
    "load",
    "load_result",
    "methods",
    "operators",
    "plots",
    "sets",
    "solve",
    "studies",
]


def __getattr__(name: str) -> Any:
    """The parts that not every program needs load on first use."""
    if name in __all__:
        return importlib.import_module(f"fvi.{name}")
    raise AttributeError(f"module 'fvi' has no attribute {name!r}")

"""How `copy` and `pickle` treat objects that hold a library's handles.

By default `copy` goes through an object's pickled form. These bases part the two.
"""

import copy
import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any, NoReturn, Self, TypeVar
from weakref import WeakKeyDictionary

Key = TypeVar("Key")
Value = TypeVar("Value")


class Shared:
    """Copies refer to the same object, as they do to a class or a function."""

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class OnMesh(Shared):
    """Holds DOLFINx's objects, which can be neither copied nor pickled."""

    def __reduce__(self) -> NoReturn:
        # Refused on the way out: an error while loading would leave a pool waiting for ever.
        raise TypeError(
            "cannot pickle a problem, space or vector on a mesh, since DOLFINx's meshes live in "
            "one process. Send the worker numbers, a catalogue name or a file's path, and build "
            "the problem there. On one rank it can return the result; on any number, "
            "result.summary() and arrays such as x.gather(), or use result.save(path)."
        )


class CopiedInFull:
    """Copies keep every attribute, also those that a pickle leaves out or replaces."""

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other


class Notes(WeakKeyDictionary[Key, Value]):
    """Facts about objects, for as long as those exist. A pickle has none, as it has no keys."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(self)


def keep_module_names(package: str, moved: Mapping[str, str]) -> None:
    """Let pickles find a package's modules under the names that they had in release 0.1.0."""
    for former, present in moved.items():
        sys.modules[f"{package}.{former}"] = import_module(f"{package}.{present}")

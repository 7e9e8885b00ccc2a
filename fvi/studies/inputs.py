"""What the studies take: problems, families of them, meshes and methods."""

import dataclasses
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias, TypeGuard

from fvi import catalog
from fvi.driver.interruption import until_requested
from fvi.errors import InputError
from fvi.linalg.types import PathLike
from fvi.methods import Method
from fvi.methods.base import kebab_case
from fvi.methods.registry import named_methods
from fvi.problem import VI
from fvi.spaces.following import refresh
from fvi.validation import describe, integer, unknown_name

Methods: TypeAlias = Method | str | Iterable[Method | str] | Mapping[str, Method | str]
Family: TypeAlias = PathLike | Callable[[int], VI]


def is_name(source: object) -> TypeGuard[str]:
    """Whether this stands for a problem of the catalogue, and not for a file."""
    return isinstance(source, str) and not re.search(r"[./\\]", source)


def load(source: PathLike, /, **parameters: Any) -> VI:
    """The problem of a catalogue name or of a file, on just so many cells if they are given."""
    if is_name(source):
        return catalog.load(source, **parameters)
    from fvi.files import loading

    return loading.read(source, parameters, adapt="cells" not in parameters)


def member(family: Family, cells: int) -> VI:
    """The family's problem on one mesh."""
    if isinstance(family, str | os.PathLike):
        return load(family, cells=cells)
    if isinstance(family, VI) or not callable(family):
        raise InputError(
            "this study builds a problem on each mesh, so it needs a catalogue name, a problem "
            f"file or a function of the number of cells, got {describe(family)}"
        )
    problem = family(cells)
    if not isinstance(problem, VI):
        raise InputError(f"the family must return a problem, got {describe(problem)}")
    refresh(problem)
    return problem


def members(family: Family, cells: Iterable[int]) -> Iterator[tuple[int, VI]]:
    """Each number of cells with its problem, until the command line is interrupted."""
    return until_requested((count, member(family, count)) for count in meshes(cells))


def meshes(cells: Iterable[int]) -> list[int]:
    """The numbers of cells, each once and in increasing order."""
    listed = isinstance(cells, Iterable) and not isinstance(cells, str)
    counts = sorted({integer("cells", count, at_least=1) for count in cells}) if listed else []
    if not counts:
        raise InputError(f"cells must be a list such as [64, 128, 256], got {describe(cells)}")
    return counts


def labelled(methods: Methods) -> dict[str, Method | str]:
    """Each method under the `method` of its rows: its name, with any changed numbers and words.

    Programs look rows up by these keys, so they never change. `labels.shown` gives fuller ones.
    """
    if isinstance(methods, Mapping):
        pairs = [(str(label), _checked(method)) for label, method in methods.items()]
    else:
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        items: Any = methods if several else [methods]
        pairs = [(_key(method), method) for method in map(_checked, items)]
    if not pairs:
        raise InputError("methods must hold at least one method")
    chosen: dict[str, Method | str] = {}
    for place, (label, method) in enumerate(pairs, 1):
        chosen[f"{label}(#{place})" if label in chosen else label] = method
    return chosen


def _checked(method: Any) -> Method | str:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise InputError(
            "a method must be a name or an object such as fvi.methods.Extragradient(), got "
            f"{describe(method)}"
        )
    name, known = kebab_case(method.strip()).replace("_", "-"), [*named_methods(), "auto"]
    if name not in known:
        raise unknown_name("method", method, known)
    return name


def _key(method: Method | str) -> str:
    if isinstance(method, str):
        return method
    changes = [
        f"{field.name}={value:.4g}" if isinstance(value, float) else f"{field.name}={value}"
        for field in dataclasses.fields(method)
        if isinstance(value := getattr(method, field.name), int | float | str)
        and value not in (field.default, method.name)
    ]
    return f"{method.name}({', '.join(changes)})" if changes else method.name

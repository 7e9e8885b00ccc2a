"""The cases of a comparison: every combination of its problems and of the values in `over`."""

import inspect
import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any, TypeAlias

import numpy as np

from fvi import catalog
from fvi.driver import Settings
from fvi.errors import InputError
from fvi.limits import MAX_CASES
from fvi.linalg import Vector
from fvi.linalg.types import PathLike
from fvi.methods import Method
from fvi.problem import VI
from fvi.spaces.following import refresh
from fvi.studies import inputs, labels, runs, variants
from fvi.studies.random_starts import RandomStarts
from fvi.studies.table import Row
from fvi.validation import describe, integer, unknown_name

Source: TypeAlias = VI | PathLike | Callable[..., VI]
Problems: TypeAlias = Source | Sequence[Source] | Mapping[str, Source]
Over: TypeAlias = Mapping[Any, Iterable[Any]]

RANDOM_START = "random_start"

#: The keys whose cases are repetitions of one experiment, and not settings to choose among.
REPETITIONS = (RANDOM_START, "seed", "problem.seed")

#: What `over` can vary besides the parameters of methods and problems.
_SETTINGS = (RANDOM_START, "x0", "x1", "tol")

#: A column of `over` must not hide one of these. Its `cells` says the same as the row's.
_ROW_KEYS = {"method", "label", "chosen", "problem", "unknowns", "measure", *runs.OUTCOME_KEYS}


@dataclass(frozen=True)
class Case:
    """One problem with one choice of the values in `over`.

    Attributes:
        keys: What tells its rows from those of other cases.
        problem: The problem, which consecutive cases share if they can.
        settings: The start and the tolerance.
        parameters: Values for the methods that have them.
    """

    keys: Row
    problem: VI
    settings: Settings
    parameters: dict[str, Any]


@dataclass(frozen=True)
class _Level:
    """One value of one key of `over`: its entry in the rows, and what it sets for whom."""

    key: str
    shown: Any
    values: dict[tuple[str, str], Any]


class Design:
    """The arguments `problem` and `over` of `compare`, checked.

    Attributes:
        keys: The rows' keys that tell the cases apart.
        varied: The methods' parameters that vary.
    """

    def __init__(self, problems: Problems, over: Over | None, methods: Iterable[Method | str]):
        self._sources, self._methods = _sources(problems), list(methods)
        self._has_several = not _is_source(problems)
        if not isinstance(over, Mapping | None):
            raise InputError(f'over must be like {{"seed": range(10)}}, got {describe(over)}')
        self._axes = [self._levels(key, values) for key, values in (over or {}).items()]
        targets = [target for axis in self._axes for target in axis[0].values]
        if twice := {name for owner, name in targets if targets.count((owner, name)) > 1}:
            raise InputError(f"over varies {min(twice)} twice")
        if (count := len(self._sources) * math.prod(map(len, self._axes))) > MAX_CASES:
            raise InputError(f"that makes {count:,} cases, and the limit is {MAX_CASES:,}")
        self.keys = ["problem"] * self._has_several + [axis[0].key for axis in self._axes]
        self.varied = [name for owner, name in targets if owner == "method"]
        self.varies_tolerance = ("settings", "tol") in targets

    def cases(self, settings: Settings) -> Iterator[Case]:
        """Each case, with one problem built at a time. Collective."""
        rebuilding = [axis for axis in self._axes if _owned(axis[:1], "problem")]
        others = [axis for axis in self._axes if not _owned(axis[:1], "problem")]
        names: list[str] = []
        for place, (given, source) in enumerate(self._sources):
            for outer in product(*rebuilding):
                problem = _build(source, _owned(outer, "problem"))
                refresh(problem)
                if len(names) == place:
                    name = given or problem.name or "problem"
                    names.append(f"{name}(#{place + 1})" if name in names else name)
                starts = RandomStarts(problem)
                for inner in product(*others):
                    shown = {level.key: level.shown for level in (*outer, *inner)}
                    shown["problem"] = names[place]
                    changes = _owned(inner, "settings")
                    seed = changes.pop(RANDOM_START, None)
                    own = replace(settings, **changes)
                    if seed is not None:
                        own = replace(own, x0=starts.draw(seed, own))
                    keys = {key: shown[key] for key in self.keys}
                    yield Case(keys, problem, own, _owned(inner, "method"))

    def _levels(self, key: Any, values: Any) -> list[_Level]:
        names = key if isinstance(key, tuple) else (key,)
        if not names or not all(isinstance(name, str) and name for name in names):
            raise InputError(
                f"a key of over must be a name or a tuple of names, got {describe(key)}"
            )
        targets = [self._target(name) for name in names]
        column = f"{targets[0][0]}.{key}" if key in _ROW_KEYS else ", ".join(names)
        if isinstance(values, str | Vector) or not isinstance(values, Iterable):
            raise InputError(
                f"over: {column} needs a list of values, such as range(10), got {describe(values)}"
            )
        items = list(
            islice(values.values() if isinstance(values, Mapping) else values, MAX_CASES + 1)
        )
        if not 0 < len(items) <= MAX_CASES:
            raise InputError(f"over: {column} must have from 1 to {MAX_CASES:,} values")
        levels, seen = [], set()
        given = list(map(str, values)) if isinstance(values, Mapping) else map(_shown, items)
        for place, (shown, item) in enumerate(zip(given, items, strict=True), 1):
            parts = item if isinstance(key, tuple) else (item,)
            if not isinstance(parts, tuple | list) or len(parts) != len(names):
                raise InputError(f"over: each value of {column} needs {len(names)} entries")
            if shown in seen and not isinstance(shown, str):
                raise InputError(f"over: {column} has the value {shown} twice")
            unique = f"#{place}" if shown is None or shown in seen else shown
            seen.add(unique)
            levels.append(_Level(column, unique, dict(map(_checked, targets, parts))))
        return levels

    def _target(self, key: str) -> tuple[str, str]:
        """Whose parameter a key of `over` is, and its name there."""
        if key in _SETTINGS:
            return "settings", key
        owner, _, name = key.partition(".")
        if owner not in ("method", "problem") or not name:
            owner, name = "", key
        of_methods = {path for method in self._methods for path in variants.paths(method)}
        known = [_parameters_of(source) for _, source in self._sources]
        of_problems = {parameter for own in known for parameter in own or ()}
        if not owner and name in of_methods and name in of_problems:
            raise InputError(
                f"over: both a method and the problem have {name}; write method.{name} or "
                f"problem.{name}"
            )
        if owner != "problem" and name in of_methods:
            return "method", name
        if owner != "method" and all(own is None or name in own for own in known):
            return "problem", name
        if owner != "method" and name in of_problems:
            raise InputError(f"over: not every problem has the parameter {name}")
        choices = {"method": of_methods, "problem": of_problems}
        error = unknown_name(
            "parameter", name, choices.get(owner, {*of_methods, *of_problems, *_SETTINGS})
        )
        is_built = owner != "method" and any(isinstance(one, VI) for _, one in self._sources)
        hint = ". To vary a problem, give its name, its file or a function that builds it."
        raise InputError(f"over: {error}{hint * is_built}")


def _checked(target: tuple[str, str], value: Any) -> tuple[tuple[str, str], Any]:
    if target == ("settings", RANDOM_START):
        value = integer(f"a seed of {RANDOM_START}", value)
    elif target == ("settings", "tol"):
        Settings(tol=value)
    return target, value.item() if isinstance(value, np.generic) else value


def _owned(levels: Iterable[_Level], owner: str) -> dict[str, Any]:
    pairs = (pair for level in levels for pair in level.values.items())
    return {name: value for (whose, name), value in pairs if whose == owner}


def _shown(value: Any) -> Any:
    """A value as a row holds it, or `None` if it is too large to show."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(f"{float(value):.15g}")  # As 0.3, where a range has 0.30000000000000004.
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, Vector | np.ndarray) for part in parts):
        return None
    return value if isinstance(value, str) else labels.text(value)


def _is_source(problem: object) -> bool:
    return isinstance(problem, VI | str | os.PathLike) or callable(problem)


def _sources(problems: Any) -> list[tuple[str | None, Source]]:
    """Each problem, with the name that the user gave it."""
    if isinstance(problems, Mapping):
        found: list[tuple[str | None, Any]] = [(str(name), one) for name, one in problems.items()]
    else:
        found = [
            (None, one) for one in (problems if isinstance(problems, list | tuple) else [problems])
        ]
    for source in [one for _, one in found] or [problems]:
        if not _is_source(source):
            raise InputError(
                "problem must be a problem, a name, a file or a function that builds one, or a "
                f"list of these, got {describe(source)}"
            )
    return found


def _parameters_of(source: Source) -> list[str] | None:
    """What can be set in a problem, or `None` if only building it tells."""
    if isinstance(source, VI):
        return []
    if inputs.is_name(source):
        return list(catalog.entry(source).parameters)
    if not callable(source):
        return None
    parameters = inspect.signature(source).parameters.values()
    return (
        None if any(p.kind is p.VAR_KEYWORD for p in parameters) else [p.name for p in parameters]
    )


def _build(source: Source, parameters: dict[str, Any]) -> VI:
    if isinstance(source, VI):
        return source
    if not callable(source):
        return inputs.load(source, **parameters)
    try:
        inspect.signature(source).bind(**parameters)
    except TypeError as error:
        raise InputError(
            f"over does not fit the function that builds the problem: {error}"
        ) from None
    if not isinstance(problem := source(**parameters), VI):
        raise InputError(f"the function must return a problem, got {describe(problem)}")
    return problem

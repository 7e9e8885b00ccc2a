"""Keeps what was computed from DOLFINx `Constant`s and `Function`s in step with their values.

Whatever reads such live data calls `follow`, which notes their values and how to read them again.
`refresh` repeats the readings whose data have changed on any rank, in place. A solve holds the
values that it began with, and the problem remembers them for as long as the answer exists.
"""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from fvi.linalg import Comm, Vector
from fvi.linalg.copying import Notes
from fvi.spaces.product import ProductSpace
from fvi.validation import Array

T = TypeVar("T")

_NUMBERS = frozenset({int, float, np.float64})


class _Value(NamedTuple):
    """A live datum, with a copy of this rank's entries. Those after `owned` are ghosts."""

    datum: Any
    entries: Array
    owned: int

    def is_current(self) -> bool:
        now, then = _entries(self.datum)[: self.owned], self.entries[: self.owned]
        return np.array_equal(now, then) or np.array_equal(now, then, equal_nan=True)


#: The values that all parts of a problem were set up with, by the `id` of each datum.
Snapshot: TypeAlias = dict[int, _Value]


@dataclass(frozen=True, eq=False)
class _Reading:
    """What a follower has read: live data, and other followers with their readings at the time."""

    comm: Comm
    read: Callable[..., object]
    arguments: dict[str, Any]
    values: tuple[_Value, ...]
    sources: "tuple[tuple[Follower, tuple[_Reading, ...]], ...]"
    has_failed: bool = False

    #: Whether this process has made any. If not, no problem needs to be searched for them.
    exists: ClassVar[bool] = False

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Reading":
        """A copy follows the same live data, and the copies of its sources."""
        share_user_data(self.arguments, memo)
        arguments, sources = copy.deepcopy((self.arguments, self.sources), memo)
        return replace(self, arguments=arguments, sources=sources)


class Follower:
    """May be set up from live data. The followers among its attributes are its parts."""

    _live_readings: tuple[_Reading, ...] = ()


class Whole(Follower):
    """A follower that is no part of another, as a problem is."""

    _live_data_of_answers: Notes[Vector, Snapshot] | None = None


@dataclass(eq=False)
class _Hold:
    """A problem that is in use, or with no `values` a follower that is reading its data again."""

    holder: Follower
    values: Snapshot | None
    #: By `id`, the operators and sets that have been called since, and so have these values.
    called: WeakValueDictionary[int, Follower] = field(default_factory=WeakValueDictionary)


#: Innermost last.
_held: ContextVar[tuple[_Hold, ...]] = ContextVar("held", default=())


def follow(
    owner: Follower, comm: Comm, read: Callable[..., object], /, *watched: Any, **arguments: Any
) -> None:
    """Note that `read(owner, **arguments)` must run again when live data change.

    It does nothing unless the arguments or `watched` hold such data, or followers of some. `read`
    must not refer to the owner, since a cycle would keep its mesh alive.
    """
    if not sys.modules.get("dolfinx"):
        return
    given = [*watched, *arguments.values()]
    values = tuple(map(_value_of, _live_data(given)))
    sources = tuple((part, part._live_readings) for part in _followers(given))
    if values or sources:
        _Reading.exists = True
        owner._live_readings += (_Reading(comm, read, frozen(arguments), values, sources),)


def is_live(value: object) -> bool:
    """Whether it holds a `Constant` or a `Function`."""
    return bool(sys.modules.get("dolfinx") and _live_data([value]))


def frozen(value: T) -> T:
    """An argument that later changes to the user's arrays, vectors and lists do not reach."""
    kept: Any = value
    if isinstance(value, np.ndarray | Vector):
        kept = value.copy()
    elif isinstance(value, Mapping):
        kept = {key: frozen(part) for key, part in value.items()}
    elif isinstance(value, list | tuple):
        kept = (list if isinstance(value, list) else tuple)(map(frozen, value))
    return kept  # type: ignore[no-any-return]


def share_user_data(value: object, memo: dict[int, Any]) -> None:
    """Have `copy.deepcopy` leave the DOLFINx and UFL objects in this value as they are."""
    memo |= {id(part): part for part in _user_data([value])}


def refresh(root: Follower) -> None:
    """Bring it and its parts up to date, or to the values that a problem holds. Collective."""
    if not _Reading.exists:
        return
    if not (holds := _held.get()):
        _update(root)
    elif (hold := holds[-1]).values is not None and id(root) not in hold.called:
        # A user's function may call it, and then only this call shows that it is a part.
        with _written(hold.values):
            hold.values |= _update(root) | hold.values
        hold.called[id(root)] = root


@contextmanager
def current_data(problem: Whole) -> Iterator[Snapshot]:
    """Bring the problem up to date, and have it hold these values in the block. Collective."""
    if not _Reading.exists:
        yield {}
        return
    outer, snapshot = _held_by(problem), _update(problem)
    with _holding(problem, snapshot):
        yield snapshot
    if outer and outer.values:  # A callback may have used other values, and its solve goes on.
        outer.called.clear()
        with _written(outer.values):
            _update(problem)


@contextmanager
def data_of(problem: Whole, x: object) -> Iterator[None]:
    """Have the problem use the values that x was solved with. Collective.

    For any other x they are those of the running solve, or else the current ones.
    """
    solved = problem._live_data_of_answers
    former = solved.get(x) if solved is not None and isinstance(x, Vector) else None
    if former is None and (not _Reading.exists or _held_by(problem) is not None):
        yield
        return
    with _written(former or {}), current_data(problem):
        yield


def remember(problem: Whole, x: Vector, snapshot: Snapshot) -> None:
    """Note the values that x was solved with, for as long as x exists."""
    if snapshot:
        if problem._live_data_of_answers is None:
            problem._live_data_of_answers = Notes()
        problem._live_data_of_answers[x] = snapshot


def each_with(problem: Whole, snapshot: Snapshot, items: Iterator[T]) -> Iterator[T]:
    """The items of an endless iterator, each made with these values. Collective."""
    while True:
        with _written(snapshot), current_data(problem):
            item = next(items)
        yield item


@contextmanager
def _holding(holder: Follower, snapshot: Snapshot | None) -> Iterator[None]:
    token = _held.set((*_held.get(), _Hold(holder, snapshot)))
    try:
        yield
    finally:
        _held.reset(token)


def _held_by(problem: Whole) -> _Hold | None:
    return next((hold for hold in reversed(_held.get()) if hold.holder is problem), None)


@contextmanager
def _written(snapshot: Snapshot) -> Iterator[None]:
    """Put these values into the user's data, and the user's own back afterwards."""
    own = [_value_of(value.datum) for value in snapshot.values()]
    try:
        for value in snapshot.values():
            _entries(value.datum)[:] = value.entries
        yield
    finally:
        for value in own:
            _entries(value.datum)[:] = value.entries


def _update(root: Follower) -> Snapshot:
    """Repeat the readings that are out of date, parts first. Returns all that they have read."""
    values: Snapshot = {}
    for owner in _followers([root], root):
        for place, reading in enumerate(owner._live_readings):
            if _is_outdated(reading):
                # Until it succeeds the owner is half set up, even if the old values come back.
                _put(owner, place, replace(reading, has_failed=True))
                with _holding(owner, None):  # It may call itself, which must start no update.
                    reading.read(owner, **reading.arguments)
                _put(owner, place, _renewed(reading))
            values |= {id(value.datum): value for value in owner._live_readings[place].values}
    return values


def _is_outdated(reading: _Reading) -> bool:
    if reading.has_failed or any(part._live_readings is not seen for part, seen in reading.sources):
        return True
    values = reading.values
    return bool(values) and reading.comm.any(not all(value.is_current() for value in values))


def _renewed(reading: _Reading) -> _Reading:
    """The reading as of now. Unchanged entries stay shared with the snapshots of old answers."""
    values = tuple(old if old.is_current() else _value_of(old.datum) for old in reading.values)
    sources = tuple((part, part._live_readings) for part, _ in reading.sources)
    return replace(reading, values=values, sources=sources, has_failed=False)


def _put(owner: Follower, place: int, reading: _Reading) -> None:
    owner._live_readings = (
        *owner._live_readings[:place],
        reading,
        *owner._live_readings[place + 1 :],
    )


def _followers(given: list[Any], root: Follower | None = None) -> list[Follower]:
    """The followers in these values and among their parts that have read something, parts first."""
    found: list[Follower] = []
    seen: dict[int, object] = {}
    stack: list[tuple[object, Iterator[Any]]] = [(None, iter(given if _Reading.exists else ()))]
    while stack:
        holder, parts = stack[-1]
        for part in parts:
            if id(part) not in seen and (inner := _parts(part, root)) is not None:
                seen[id(part)] = part
                stack.append((part, iter(inner)))
                break
        else:
            stack.pop()
            if isinstance(holder, Follower) and holder._live_readings:
                found.append(holder)
    return found


def _parts(value: Any, root: Follower | None) -> Any:
    if isinstance(value, Follower):
        if isinstance(value, Whole) and value is not root:
            return None
        sources = (part for reading in value._live_readings for part, _ in reading.sources)
        return [*sources, *vars(value).values()]
    if type(value) in (list, tuple, dict):
        return _no_numbers(value)
    return value.parts if type(value) is ProductSpace else None


def _no_numbers(container: Any) -> list[Any]:
    """Its values that are no numbers, which a long list has few of."""
    values = container.values() if isinstance(container, Mapping) else container
    return [value for value in values if type(value) not in _NUMBERS]


def _user_data(given: Any) -> Iterator[Any]:
    """The UFL expressions, forms and Dirichlet conditions in nested containers."""
    import ufl

    kinds = (ufl.Form, ufl.core.expr.Expr, sys.modules["dolfinx"].fem.DirichletBC)
    for value in _no_numbers(given):
        if isinstance(value, kinds):
            yield value
        elif isinstance(value, Mapping | list | tuple):
            yield from _user_data(value)
        elif isinstance(value, np.ndarray) and value.dtype == object:
            yield from _user_data(value.flat)


def _live_data(given: list[Any]) -> list[Any]:
    """The constants and functions in these arguments, each once."""
    from ufl.algorithms.analysis import extract_coefficients, extract_constants

    found = []
    for value in _user_data(given):
        if isinstance(value, sys.modules["dolfinx"].fem.DirichletBC):
            found.append(value.g)
        else:
            found += [*extract_constants(value), *extract_coefficients(value)]
    return list({id(datum): datum for datum in found}.values())


def _is_constant(datum: Any) -> bool:
    """A `DirichletBC` holds the compiled kind."""
    dolfinx = sys.modules["dolfinx"]
    return isinstance(datum, dolfinx.fem.Constant | dolfinx.cpp.fem.Constant_float64)


def _entries(datum: Any) -> Array:
    """A flat view."""
    entries: Array = datum.value.reshape(-1) if _is_constant(datum) else datum.x.array
    return entries


def _value_of(datum: Any) -> _Value:
    entries = _entries(datum).copy()
    if _is_constant(datum):
        return _Value(datum, entries, len(entries))
    numbering = datum.x.index_map
    per_index = len(entries) // (numbering.size_local + numbering.num_ghosts or 1)
    return _Value(datum, entries, per_index * numbering.size_local)

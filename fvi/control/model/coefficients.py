"""Matrices and vectors that are constant or depend on time."""

import contextlib
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.linalg.types import ScipySparse
from fvi.validation import Array, describe, real_array

#: A call with all times at once must agree this well with single calls, or the function has mixed
#: up the times, as by a sum over its argument. Vectorised functions may round differently.
_AGREEMENT = 1e-9

_FROM_DATA = "It was raised by a function of time in the problem's data."


def is_from_data(error: BaseException) -> bool:
    """Whether an error is about the problem's input, or was raised by a user's function of time."""
    return isinstance(error, InputError) or _FROM_DATA in vars(error).get("__notes__", ())


class Coefficient:
    """An array, a function of time that returns one, or nested lists with functions as entries.

    Attributes:
        shape: The shape of its value.
        varies: Whether it depends on time.
    """

    def __init__(self, name: str, value: Any, *, infinite: bool = False) -> None:
        self.name = name
        self.varies = _holds_function(value)
        self._given = value = _dense(value)
        self._infinite = infinite
        # A function may be singular at 0, where a bound is never sampled.
        with np.errstate(all="ignore"):
            self._first = np.array(real_array(name, _evaluate(value, np.float64(0))))
        self.shape: tuple[int, ...] = self._first.shape
        if not self.varies:
            self._check(self._first[None], None)

    def fit(self, shape: tuple[int, ...], meaning: str, *, repeat: bool = False) -> None:
        """Take on `shape`. Axes of length 1 may be missing, and with `repeat` a number fills it."""
        given = self._first.shape
        flat = len(given) < 2 or len(shape) < 2
        same_entries = [n for n in given if n != 1] == [n for n in shape if n != 1]
        if not (given == shape or (flat and same_entries) or (repeat and given == ())):
            raise InputError(f"{self.name} must have shape {shape}, {meaning}; got shape {given}")
        self.shape = shape

    def sample(self, times: Array) -> Array:
        """The values at these times along the first axis, which has length 1 for a constant."""
        if not self.varies or not times.size:
            values = self._first[None]
        else:
            with np.errstate(all="ignore"):  # The check names the time.
                values = self._at_once(times)
            self._check(values, times)
        if self._first.ndim == 0:
            values = np.repeat(values, np.prod(self.shape))
        return np.array(values.reshape(-1, *self.shape), order="C")

    def at(self, times: Array) -> Array:
        """The values with shape `times.shape + self.shape`, as a view that cannot be written."""
        values = self.sample(times.ravel())
        whole = np.broadcast_to(values, (times.size, *self.shape))
        return whole.reshape(*times.shape, *self.shape)

    def _at_once(self, times: Array) -> Array:
        """Call the functions with all times as an array if that is seen to work, else singly."""
        shape = self._first.shape
        if times.size > 2:
            # More times than entries, so that the axis of time cannot be mistaken for another.
            padded = np.resize(times, max(times.size, self._first.size + 1))
            probes = [times.size // 3, times.size - 1]
            with contextlib.suppress(TypeError, ValueError):
                values = _stack(_evaluate(self._given, padded), shape, padded.size)[: times.size]
                singly = self._singly(times[probes])
                if np.allclose(values[probes], singly, rtol=_AGREEMENT, atol=0):
                    return values
        return self._singly(times)

    def _singly(self, times: Array) -> Array:
        values = real_array(self.name, [_evaluate(self._given, t) for t in times.tolist()])
        if values.shape[1:] != self._first.shape:
            raise InputError(f"{self.name} must have shape {self._first.shape} at every time")
        return values

    def _check(self, values: Array, times: Array | None) -> None:
        bad = np.isnan(values) if self._infinite else ~np.isfinite(values)
        if bad.any():
            where = tuple(np.argwhere(bad)[0])
            when = "" if times is None else f" at t = {times[where[0]]:g}"
            wanted = "numbers" if self._infinite else "finite numbers"
            raise InputError(f"{self.name} must hold {wanted}, got {describe(values[where])}{when}")


def _is_nested(value: Any) -> bool:
    is_object_array = isinstance(value, np.ndarray) and value.dtype == object
    return is_object_array or isinstance(value, list | tuple)


def _dense(value: Any) -> Any:
    if _is_nested(value):
        return [_dense(entry) for entry in value]
    return value.tocsr().toarray() if isinstance(value, ScipySparse) else value


def _holds_function(value: Any) -> bool:
    return callable(value) or (_is_nested(value) and any(map(_holds_function, value)))


def _evaluate(value: Any, t: float | Array) -> Any:
    if callable(value):
        try:
            return value(t)
        except Exception as error:
            error.add_note(_FROM_DATA)
            raise
    if _is_nested(value):
        return [_evaluate(entry, t) for entry in value]
    return value


def _stack(values: Any, shape: tuple[int, ...], count: int) -> Array:
    """A result for `count` times as one array with time first. Entries may be plain numbers."""
    if _is_nested(values) and shape and len(values) == shape[0]:
        return np.stack([_stack(entry, shape[1:], count) for entry in values], axis=1)
    array = np.asarray(values, dtype=np.float64)
    if array.shape == (*shape, count):
        array = np.moveaxis(array, -1, 0)
    return np.broadcast_to(array, (count, *shape))

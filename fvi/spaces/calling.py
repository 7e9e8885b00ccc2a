"""Calls a user's function of an array, so that nothing it does or returns is misread."""

from collections.abc import Callable
from typing import Any

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.spaces.base import Space
from fvi.validation import Array, describe, real_array


def require_whole(space: Space, name: str, remedy: str) -> None:
    """Refuse a plain function on a space where it would see only one rank's part."""
    if space.comm.size > 1:
        raise InputError(
            f"{name} is a plain function, but {space!r} is split over {space.comm.size} ranks, so "
            f"it would see only a part. {remedy}, or make the space with comm=MPI.COMM_SELF."
        )


def call(function: Callable[[Array], Any], x: Vector, out: Vector, name: str) -> None:
    """out ← function(x). The function gets a copy, and its result is copied."""
    shape = x.space.local_shape
    result = function(x.values.reshape(shape).copy())
    out.values[:] = fit(result, shape, name).reshape(-1)


def fit(result: Any, shape: tuple[int, ...], name: str) -> Array:
    """A function's result as floats of this shape. A row or a column passes for a flat array."""
    array = real_array(f"the result of {name}", result)
    if array.shape == shape:
        return array
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        got = describe(array if array.ndim else result)
        raise InputError(f"{name} must return an array of shape {shape}, got {got}")
    return array.reshape(shape)

"""Evaluates a user's function of the coordinates, however it is written."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.validation import Array, real_array
from fvi.validation import function as require_function


def sample(function: Callable[..., Any], points: Array, components: int, name: str) -> Array:
    """The function's values at the points, with shape `(points,)` or `(points, components)`.

    It is called as f(t), f(x, y) and so on, with arrays or, if it takes only numbers, point by
    point. It returns one value per point, or a sequence with an entry per component.
    """
    count = len(points)
    if count == components > 1:
        # A square result would not tell rows from columns.
        return sample(function, np.concatenate([points, points[:1]]), components, name)[:count]
    axes = np.array(points.reshape(count, -1).T)
    try:
        values = function(*axes)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        require_function(f"{name}, a function of the coordinates,", function, arguments=len(axes))
        values = _point_by_point(function, points)
    if isinstance(values, float) and _mixes_points(function, points, values):
        try:
            values = _point_by_point(function, points)
        except (TypeError, IndexError):
            raise InputError(
                f"{name} must return a value for each point, got one that mixes them. It is called "
                "as f(t), f(x, y) and so on, so write x and not x[0]."
            ) from None
    if components > 1 and isinstance(values, list | tuple) and len(values) == components:
        return np.stack([_fit(value, (count,), name) for value in values], axis=1)
    return _fit(values, (count,) if components == 1 else (count, components), name)


def _point_by_point(function: Callable[..., Any], points: Array) -> Array:
    return np.array([function(*point) for point in points.reshape(len(points), -1).tolist()])


def _mixes_points(function: Callable[..., Any], points: Array, value: float) -> bool:
    """Whether one number for all points is no constant, but a sum, a norm or an entry of them."""
    ends = points.reshape(len(points), -1, 1)[[0, -1]]
    return not np.isnan(value) and any(function(*end) != value for end in ends)


def _fit(values: Any, shape: tuple[int, ...], name: str) -> Array:
    array = real_array(f"the result of {name}", values)
    if array.shape in (shape[:1], (shape[0], 1)):
        array = array.reshape(shape[:1] + (1,) * (len(shape) - 1))
    elif array.shape == shape[::-1]:
        array = array.T
    elif array.shape not in ((), shape, shape[1:]):
        raise InputError(
            f"{name} must return a number or shape {shape} for {shape[0]} points, "
            f"got shape {array.shape}"
        )
    return np.broadcast_to(array, shape)

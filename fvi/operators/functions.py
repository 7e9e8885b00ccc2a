"""Operators made from a user's NumPy functions."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.linalg.types import PLAIN, ScipySparse
from fvi.operators.base import LinearOperator, Operator
from fvi.operators.matrices import Diagonal, MatrixOperator
from fvi.spaces import Space
from fvi.spaces.base import metric_of
from fvi.spaces.calling import call, fit, require_whole
from fvi.validation import Array, flag, real_array, required_arguments
from fvi.validation import function as require_function


class Function(Operator):
    """A function of the whole array. `VI` wraps a plain function in this.

    Args:
        space: A space that is whole on each rank.
        function: Maps an array of the space's shape to another.
        derivative: Maps such an array to the dense or sparse Jacobian of `function`.
        is_gradient: Whether `function` is a gradient, in the space's inner product.
    """

    is_affine = False

    def __init__(
        self,
        space: Space,
        function: Callable[[Array], ArrayLike],
        derivative: Callable[[Array], ArrayLike | ScipySparse] | None = None,
        *,
        is_gradient: bool = False,
    ) -> None:
        super().__init__(space)
        self._function = require_function("F", function, arguments=1)
        self._jacobian = (
            None if derivative is None else require_function("derivative", derivative, arguments=1)
        )
        self.is_gradient = flag("is_gradient", is_gradient)
        require_whole(space, "F", "Use fvi.operators.Pointwise or a subclass of Operator")

    def apply(self, x: Vector, out: Vector) -> None:
        call(self._function, x, out, "F")

    def derivative(self, x: Vector) -> LinearOperator | None:
        if self._jacobian is None:
            return None
        matrix, shape = self._jacobian(x.array.copy()), (self.space.size, self.space.size)
        if isinstance(matrix, PLAIN) or not isinstance(matrix, ScipySparse):
            matrix = fit(matrix, shape, "the derivative")
        if not np.isfinite(matrix.sum()):
            return None
        return MatrixOperator(self.space, matrix, symmetric=self.is_gradient)


class Pointwise(Operator):
    """Applies a function in each cell. It runs on any number of ranks.

    Args:
        space: The space that it acts on.
        function: f(u), or with the coordinates first, f(t, u), f(x, y, u) and so on. It gets
            arrays over this rank's cells, and returns one shaped like u.
        derivative: ∂f/∂u, called the same way. If f couples components, it returns shape
            `(cells, components, components)`.
    """

    is_affine = False

    def __init__(
        self,
        space: Space,
        function: Callable[..., ArrayLike],
        derivative: Callable[..., ArrayLike] | None = None,
    ) -> None:
        super().__init__(space)
        self._function = self._bind("function", function)
        self._derivative = None if derivative is None else self._bind("derivative", derivative)
        self.is_gradient = space.components == 1 and metric_of(space).is_diagonal

    def apply(self, x: Vector, out: Vector) -> None:
        if not self.space.local_size:
            return
        values = out.assign((1.0, x)).array  # The function may change its argument.
        try:
            values[...] = self._fit(self._function(values), "the pointwise function")
        except (Exception, SystemExit) as error:
            self.space.comm.defer(error)

    def derivative(self, x: Vector) -> LinearOperator | None:
        if self._derivative is None:
            return None
        space, slopes = self.space, np.zeros(0)
        with space.comm.together():
            if space.local_size:
                slopes = real_array("the derivative", self._derivative(x.array.copy()))
                if slopes.ndim < 3 or slopes.shape != (*space.local_shape, space.components):
                    slopes = np.broadcast_to(self._fit(slopes, "the derivative"), space.local_shape)
        if space.comm.any(slopes.ndim == 3):
            return _Blocks(space, slopes.reshape(-1, space.components, space.components).copy())
        return Diagonal(space, slopes.flatten())

    def _fit(self, result: Any, name: str) -> Array:
        array = real_array(f"the result of {name}", result)
        return array if array.ndim == 0 else fit(array, self.space.local_shape, name)

    def _bind(self, name: str, function: Callable[..., Any]) -> Callable[[Array], Any]:
        count = required_arguments(require_function(name, function))
        if count <= 1:
            return function
        axes = self._axes
        if count != len(axes) + 1:
            raise InputError(
                f"{name} must take the value, or {len(axes)} coordinates and then the value, got "
                f"one with {count} arguments"
            )
        return partial(function, *axes)

    @cached_property
    def _axes(self) -> Array:
        """The coordinates, shaped to broadcast against values."""
        axes = np.atleast_2d(self.space.coordinates.T).copy()
        axes.flags.writeable = False
        return axes if self.space.components == 1 else axes[..., None]


class _Blocks(LinearOperator):
    """A small matrix in each cell."""

    def __init__(self, space: Space, blocks: Array) -> None:
        super().__init__(space)
        self._blocks = blocks

    def apply(self, x: Vector, out: Vector) -> None:
        np.einsum("cij,cj->ci", self._blocks, x.array, out=out.array)

    @property
    def adjoint(self) -> LinearOperator:
        return _Blocks(self.space, self._blocks.swapaxes(1, 2))

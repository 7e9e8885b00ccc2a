"""Small matrices inside kernels, whose sizes may be fixed at compile time.

A size is a number, or a tuple of that length. A tuple's length is part of its type, so Numba
compiles a copy of the kernel whose loops unroll and whose matrices stay in registers.
"""

from typing import Any

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from fvi.validation import Array

Size = int | tuple[int, ...]

#: From this many rows a product of square matrices is quicker in BLAS than in plain loops.
_BLAS_FROM = 8


def count(size: Size) -> int:
    """The number that `size` stands for."""
    return size if isinstance(size, int) else len(size)


def matrix(rows: Size, columns: Size) -> Array:
    """A matrix of zeros, which must not outlive the kernel."""
    return np.zeros((count(rows), count(columns)))


def vector(size: Size) -> Array:
    """A vector of zeros, which must not outlive the kernel."""
    return np.zeros(count(size))


def multiply(size: Size, left: Array, right: Array, out: Array) -> None:
    """out = left right, for square matrices of this size. `out` is neither of the others."""
    np.dot(left, right, out)


def _stack_memory(_context: Any, length: Any) -> Any:
    if not isinstance(length, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        number = context.get_data_type(types.float64)
        return cgutils.alloca_once(builder, number, size=length.literal_value)

    return types.CPointer(types.float64)(length), generate


_on_stack = intrinsic(_stack_memory)


def _compiled_count(size: Any) -> Any:
    if isinstance(size, types.Integer):
        return lambda size: size
    return lambda size: len(size)


def _compiled_matrix(rows: Any, columns: Any) -> Any:
    if isinstance(rows, types.Integer):
        return lambda rows, columns: np.zeros((rows, columns))
    height, width = len(rows), len(columns)
    length = height * width

    def fixed(rows: Any, columns: Any) -> Any:
        array = carray(_on_stack(length), (height, width))
        for row in range(height):
            for column in range(width):
                array[row, column] = 0.0
        return array

    return fixed


def _compiled_vector(size: Any) -> Any:
    if isinstance(size, types.Integer):
        return lambda size: np.zeros(size)
    length = len(size)

    def fixed(size: Any) -> Any:
        array = carray(_on_stack(length), (length,))
        for row in range(length):
            array[row] = 0.0
        return array

    return fixed


def _compiled_multiply(size: Any, left: Any, right: Any, out: Any) -> Any:
    def fixed(size: Any, left: Any, right: Any, out: Any) -> None:
        for row in range(len(size)):
            for column in range(len(size)):
                out[row, column] = 0.0
                for k in range(len(size)):
                    out[row, column] += left[row, k] * right[k, column]

    def general(size: Any, left: Any, right: Any, out: Any) -> None:
        if size >= _BLAS_FROM:
            np.dot(left, right, out)
            return
        for row in range(size):
            for column in range(size):
                out[row, column] = 0.0
                for k in range(size):
                    out[row, column] += left[row, k] * right[k, column]

    return general if isinstance(size, types.Integer) else fixed


overload(count, strict=False)(_compiled_count)
# Inlined, since stack memory ends with the function that takes it.
overload(matrix, strict=False, inline="always")(_compiled_matrix)
overload(vector, strict=False, inline="always")(_compiled_vector)
overload(multiply, strict=False, inline="always")(_compiled_multiply)

"""Joins the segments by one sparse LU factorisation, where the Riccati recursion loses its digits.

That recursion carries every state forward. While an unstable plant's input is saturated, its matrix
therefore grows like the barrier's curvature, and swamps the stable modes. Pivoting is free to carry
a growing mode backward. The equations are those of `joining`, for each segment's x_end and λ.
"""

import numpy as np
from numpy.typing import NDArray

from fvi.validation import Array


class PivotedJoin:
    """The factors for one set of maps, with the arguments of `joining.link`.

    Raises:
        LinAlgError: If the system is singular.
    """

    def __init__(self, maps: Array, carried: NDArray[np.bool_], last: Array, sizes: Array) -> None:
        from scipy.sparse import bsr_array
        from scipy.sparse.linalg import splu

        P, self._flows, C = maps.swapaxes(0, 1)
        count, n = len(maps), len(sizes)
        self._next_P = np.concatenate([P[1:], last[None]])
        self._carried_P = carried[:, None, None] * self._next_P
        blocks, x, p = np.zeros((count, 3, 2 * n, 2 * n)), slice(0, n), slice(n, None)
        blocks[:, 1] = np.eye(2 * n)
        blocks[:, 1, x, p], blocks[:, 1, p, x] = C, self._carried_P - self._next_P
        blocks[1:, 0, x, x], blocks[:-1, 2, p, p] = (
            -self._flows[1:],
            -self._flows[1:].swapaxes(1, 2),
        )

        # Pivots are compared with the states in their sizes, and each equation at length 1.
        sizes = np.where(sizes > 0, sizes, 1.0)
        cost = (np.diagonal(self._next_P, 0, 1, 2)[-1] * sizes**2).max() or 1.0
        self._units = np.append(sizes, cost / sizes)
        blocks *= self._units
        self._lengths = np.abs(blocks).max(axis=(1, 3))
        blocks /= self._lengths[:, None, :, None]
        columns = (np.arange(count)[:, None] + [-1, 0, 1]).ravel()[1:-1]
        starts = np.clip(3 * np.arange(count + 1) - 1, 0, columns.size)
        matrix = bsr_array((blocks.reshape(-1, 2 * n, 2 * n)[1:-1], columns, starts))
        try:
            self._factors = splu(matrix.tocsc(), permc_spec="NATURAL")
        except RuntimeError:
            raise np.linalg.LinAlgError from None

    def join(self, sources: Array, gaps: Array, pull: Array) -> tuple[Array, Array]:
        """As `joining.join`."""
        right = np.stack([sources[:, 1], gaps[:, 1] + _times(self._next_P, gaps[:, 0])], axis=1)
        right[1:, 0] += _times(self._flows[1:], gaps[:-1, 0])
        right[:, 1] += [*sources[1:, 0], pull]
        solved = self._factors.solve(right.ravel() / self._lengths.ravel())
        ends, costates = np.split(solved.reshape(len(right), -1) * self._units, 2, axis=1)
        starts = np.vstack([0 * pull, (ends + gaps[:, 0])[:-1]])
        whole = costates + _times(self._carried_P, ends)
        return np.stack([starts, costates, whole], axis=1), ends[-1]


def _times(matrices: Array, vectors: Array) -> Array:
    products: Array = (matrices @ vectors[..., None])[..., 0]
    return products

"""A kernel with no structure: each rank holds its rows of the matrix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from fvi import limits
from fvi.errors import InputError
from fvi.linalg.jit import lazy_module
from fvi.operators.kernels.quadrature import ProductRule
from fvi.operators.kernels.storage import KernelMatrix
from fvi.spaces import L2, Space
from fvi.spaces.sampling import sample
from fvi.validation import Array, finite_array

_loops = lazy_module("fvi.operators.kernels.loops")

#: A kernel is sampled at so many points at a time, which bounds the memory of its temporaries.
_BLOCK_ENTRIES = 2**20

#: The kernel's growth is examined at so many points of the diagonal, in case it fades at some.
_EXAMINED = 8

_uses_midpoints = ContextVar("uses_midpoints", default=False)


@contextmanager
def midpoints_on_diagonals() -> Iterator[None]:
    """Within the block, a kernel that jumps on the diagonal has its value there, not its mean.

    So it had in release 0.1.0, whose checkpoints identify their problem by such values of F.
    """
    token = _uses_midpoints.set(True)
    try:
        yield
    finally:
        _uses_midpoints.reset(token)


class Dense(KernelMatrix):
    """Making one refuses a matrix that is too large, before the kernel is called. Collective.

    Args:
        space: The space that it acts on.
        kernel: On an interval its quadrature, and elsewhere a function of two points.
    """

    def __init__(self, space: Space, kernel: ProductRule | Callable[..., Any]) -> None:
        super().__init__(space)
        cells = space.shape[0]
        self._midpoint_excess: Array | None = None
        what = f"a general kernel on {cells:,} cells"
        remedy = "Give it as separable pairs (a, b), or use fewer cells."
        if isinstance(space, L2):
            remedy = (
                "Use fewer cells. A kernel of t − s alone on a uniform mesh (Convolution) has no "
                "such limit, nor have separable pairs (a, b)."
            )
        if cells**2 > limits.MAX_DENSE_ENTRIES:
            raise InputError(
                f"{what} is a dense matrix of {8 * cells**2 / 1e9:,.0f} GB, and the limit is "
                f"{limits.MAX_DENSE_ENTRIES:,} entries. {remedy}"
            )
        everywhere = space.comm.concatenate(space.coordinates).reshape(cells, -1)
        self._first = space.offset // space.components
        with space.comm.together():
            limits.require_memory(what, 8.0 * len(self.weights) * cells, remedy)
            self._rows = np.zeros((len(self.weights), cells))
            if isinstance(kernel, ProductRule):
                assert isinstance(space, L2)
                self._average(space, kernel, everywhere[:, 0])
                self.is_triangular = kernel.causal
            else:
                self._sample(kernel, everywhere)

    @classmethod
    def of_rows(cls, space: Space, rows: Array) -> "Dense":
        """The kernel with these means in this rank's rows."""
        self = cls.__new__(cls)
        KernelMatrix.__init__(self, space)
        self._rows, self._first = rows, space.offset // space.components
        self._midpoint_excess = None
        return self

    def integrate(self, x: Array, out: Array, transposed: bool) -> None:
        comm, weighted = self.space.comm, self.weights * x
        if transposed:
            out[...] = comm.sum(self._rows.T @ weighted)[self._first : self._first + len(out)]
        else:
            np.dot(self._rows, comm.concatenate(weighted).reshape(-1, x.shape[1]), out=out)
        if _uses_midpoints.get() and self._midpoint_excess is not None:
            out += self._midpoint_excess[:, None] * weighted

    def substitute_own(self, diagonal: Array, scale: Array, right: Array) -> None:
        _loops.substitute(self._rows[:, self._first :], diagonal, scale, right)

    def _from_rank(self, rank: int, x: Array | None) -> Array:
        own = None if x is None else (self._first, self.weights * x)
        sent = self.space.comm.broadcast(own, rank)
        assert sent is not None
        first, weighted = sent
        return np.asarray(self._rows[:, first : first + len(weighted)] @ weighted)

    def _average(self, space: L2, quadrature: ProductRule, middles: Array) -> None:
        cells, length, own = space.cells, space.end - space.start, np.array(space.local_cells, int)
        # Equal cells are counted, since far from 0 the differences of their nodes are inexact.
        is_counted = isinstance(space.weights, float)
        unit, ticks = (length / cells, np.arange(cells + 1.0)) if is_counted else (1.0, space.nodes)
        widths = unit * np.diff(ticks)
        spread = space.start + length * (np.arange(_EXAMINED) + 0.5) / _EXAMINED
        quadrature.examine(middles, spread, length / max(cells, _EXAMINED))
        # Of all cells, so that a kernel which fails at some is treated alike on every rank.
        diagonal = quadrature.diagonal(middles, widths)[own]
        self._rows[own - self._first, own] = diagonal
        self._midpoint_excess = quadrature.midpoint_excess(middles[own], diagonal)
        for row, i in zip(self._rows, own, strict=True):
            end = i + 1 if quadrature.causal else cells
            s, of_s = (np.concatenate([part[:i], part[i + 1 : end]]) for part in (middles, widths))
            gaps = np.concatenate([ticks[i] - ticks[1 : i + 1], ticks[i + 1 : end] - ticks[i + 1]])
            t, of_t = np.full(s.size, middles[i]), np.full(s.size, widths[i])
            means = quadrature.apart(t, s, of_t, of_s, unit * gaps)
            row[:i], row[i + 1 : end] = means[:i], means[i:]

    def _sample(self, kernel: Callable[..., Any], everywhere: Array) -> None:
        cells, here = len(everywhere), everywhere[self._first : self._first + len(self._rows)]
        count = max(1, _BLOCK_ENTRIES // cells)
        for first in range(0, len(here), count):
            block = here[first : first + count]
            pairs = np.hstack([block.repeat(cells, 0), np.tile(everywhere, (len(block), 1))])
            values = finite_array("the kernel", sample(kernel, pairs, 1, "the kernel"))
            self._rows[first : first + count] = values.reshape(-1, cells)

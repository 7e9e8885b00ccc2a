"""What every stored kernel does, and the two kinds that cost O(cells)."""

from abc import ABC, abstractmethod

import numpy as np

from fvi.linalg.jit import kernels, lazy_module
from fvi.spaces import Space
from fvi.validation import Array

_loops = lazy_module("fvi.operators.kernels.loops")


class KernelMatrix(ABC):
    """The matrix K of a kernel's means. The operator is K W, for the cells' weights W.

    Its adjoint is then Kᵀ W on any mesh. Arrays have a row for each of this rank's cells, and a
    column for each component.

    Attributes:
        weights: W, as a column.
        is_triangular: Whether K is lower triangular and has `substitute_own`.
    """

    is_triangular = False

    def __init__(self, space: Space) -> None:
        self.space = space
        self.weights = np.broadcast_to(space.weights, space.local_size)[:: space.components, None]

    @abstractmethod
    def integrate(self, x: Array, out: Array, transposed: bool) -> None:
        """out ← K W x, or Kᵀ W x. Collective."""

    def substitute(self, diagonal: Array, scale: Array, right: Array) -> None:
        """Overwrite `right` with d, where diagonal·d + K W (scale·d) = right. Collective.

        An infinite entry of `diagonal` holds that of d at 0. The ranks take turns.
        """
        comm = self.space.comm
        for rank in range(comm.size):
            if rank == comm.rank:
                self._substitute_columns(diagonal, scale, right)
            if rank + 1 < comm.size:
                passed = self._from_rank(rank, scale * right if rank == comm.rank else None)
                if comm.rank > rank:
                    right -= passed

    def _substitute_columns(self, diagonal: Array, scale: Array, right: Array) -> None:
        for column in range(self.space.components):
            d, weighted = right[:, column].copy(), self.weights[:, 0] * scale[:, column]
            self.substitute_own(diagonal[:, column].copy(), weighted, d)
            right[:, column] = d

    def _from_rank(self, rank: int, x: Array | None) -> Array:
        """K W x for an x that is 0 but on `rank`, which alone gives it. Collective."""
        out = np.empty((len(self.weights), self.space.components))
        self.integrate(np.zeros_like(out) if x is None else x, out, False)
        return out

    def substitute_own(self, diagonal: Array, scale: Array, right: Array) -> None:
        """The same for one component and this rank's diagonal block, with W in `scale`."""
        raise NotImplementedError


class RunningIntegral(KernelMatrix):
    """A constant kernel over s < t."""

    is_triangular = True

    def __init__(self, space: Space, constant: float) -> None:
        super().__init__(space)
        self._constant, self._totals = constant, np.zeros(space.components)

    def integrate(self, x: Array, out: Array, transposed: bool) -> None:
        space = self.space
        kernels.running_integral(out.ravel(), space.weights, x.ravel(), self._totals, transposed)
        if space.comm.size > 1:
            out += space.comm.exclusive_sum(self._totals, reverse=transposed)
        if self._constant != 1:
            out *= self._constant

    def substitute(self, diagonal: Array, scale: Array, right: Array) -> None:
        """The ranks work at once: the integral past a rank is affine in the one up to it."""
        comm = self.space.comm
        if comm.size > 1:
            shares = []
            for d in (right.copy(), np.ones_like(right)):
                self._substitute_columns(diagonal, scale, d)
                shares.append(self._constant * (self.weights * scale * d).sum(axis=0))
            integral = np.zeros(self.space.components)
            for added, absorbed in comm.allgather(shares)[: comm.rank]:
                integral += added - absorbed * integral
            right -= integral
        self._substitute_columns(diagonal, scale, right)

    def substitute_own(self, diagonal: Array, scale: Array, right: Array) -> None:
        _loops.substitute_constant(diagonal, self._constant * scale, right)


class Separable(KernelMatrix):
    """Σ a(t) b(s), with a row of `left` for each a and of `right` for each b.

    With a `core`, that sum multiplies the core's kernel.
    """

    def __init__(
        self, space: Space, left: Array, right: Array, core: KernelMatrix | None = None
    ) -> None:
        super().__init__(space)
        self._factors, self._core = (left, right), core
        self._work = np.empty((len(self.weights), space.components))

    def integrate(self, x: Array, out: Array, transposed: bool) -> None:
        left, right = self._factors[::-1] if transposed else self._factors
        if self._core is None:
            weighted = np.multiply(self.weights, x, out=self._work)
            np.dot(left.T, self.space.comm.sum(right @ weighted), out=out)
            return
        out[...] = 0
        for a, b in zip(left, right, strict=True):
            self._core.integrate(b[:, None] * x, self._work, transposed)
            out += a[:, None] * self._work

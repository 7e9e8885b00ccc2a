"""The Gram matrix of H¹, and solves with it that are accurate to rounding."""

import math
import sys
from functools import cached_property
from typing import Any

import numpy as np

from fvi.fem.equations.linear_solvers import Use, linear_solver
from fvi.fem.meshes.building import dolfinx
from fvi.fem.spaces import assembly, dofs
from fvi.fem.spaces.hierarchy import Level
from fvi.linalg import Comm
from fvi.linalg.copying import OnMesh
from fvi.linalg.differences import DifferenceForm, row_sums
from fvi.linalg.matrix import SparseMatrix
from fvi.methods.newton.systems import Mask
from fvi.validation import Array

#: One pass of multigrid aims at a relative residual between these. It reliably reaches no less than
#: the first. The second removes a smooth error even where the residual looks like rounding.
_TIGHTEST, _LOOSEST = 1e-10, 1e-2

#: Two passes go from any start to rounding. A third allows for a size that was misjudged at first.
_PASSES = 3


class Gram(OnMesh):
    """The matrix G of ∫∇u·∇v + m(u, v), assembled on first use. Every method is collective.

    On a connected part of the mesh with no fixed vertex, m is ∫uv. Elsewhere it is the mean of uv
    over the fixed vertices, times the domain's volume over its squared diameter. That vanishes on
    H¹₀, and makes a norm of the rest, where the iterates of an anchored method may lie.

    Args:
        comm: The ranks.
        V: A scalar P1 space.
        volumes: The lumped masses.
        fixed: Which of this rank's vertices have Dirichlet values.
        level: The mesh's level, if its coarser ones may serve multigrid.
    """

    def __init__(
        self, comm: Comm, V: Any, volumes: Array, fixed: Mask, level: Level | None
    ) -> None:
        self.comm, self.V, self.volumes, self.fixed, self.level = comm, V, volumes, fixed, level

    @cached_property
    def loose(self) -> Mask:
        """The vertices of the parts that have no fixed one."""
        count, parts = dofs.connected_parts(self.comm, self.V)
        held = self.comm.sum(np.bincount(parts, self.fixed, count).astype(np.float64))
        return np.asarray(held[parts] == 0)

    @cached_property
    def matrix(self) -> SparseMatrix:
        import ufl

        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        integrand = ufl.inner(ufl.grad(u), ufl.grad(v))
        if self.comm.any(self.loose.any()):
            indicator = dolfinx().fem.Function(self.V)
            indicator.x.array[: self.loose.size] = self.loose
            integrand += indicator * u * v
        matrix = assembly.matrix(self.comm, integrand * ufl.dx)
        matrix.set_diagonal(matrix.diagonal() + self._boundary_weights)
        return matrix

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def sums(self) -> Array:
        """G·1, without the rounding errors of the gradients' term."""
        return row_sums(self.matrix, self.loose * self.volumes + self._boundary_weights)

    def times(self, x: Array, out: Array | None = None) -> Array:
        """Gx."""
        return self._form.times(x, np.empty_like(x) if out is None else out)

    @cached_property
    def _form(self) -> DifferenceForm:
        return DifferenceForm(self.matrix, self.sums)

    @cached_property
    def _boundary_weights(self) -> Array:
        comm, sides = self.comm, dofs.extent(self.comm, self.V.mesh)
        volume, count = comm.sum((float(self.volumes.sum()), float(self.fixed.sum())))
        return np.asarray(self.fixed * (volume / float(sides @ sides) / (count or 1)))


class GramSolver(OnMesh):
    """Solves with G on a set of free vertices, and sets up anew only when that set changes."""

    def __init__(self, gram: Gram, use: Use) -> None:
        self._gram, self._comm = gram, gram.comm
        self.linear = linear_solver(
            use, gram.matrix, gram.V.mesh, symmetric=True, level=gram.level, sums=gram.sums
        )
        self._free: Mask | None = None

    def solve(
        self,
        free: Mask,
        load: float | Array,
        x: Array,
        guess: Array | None = None,
        *,
        rough: bool = False,
    ) -> None:
        """Overwrite x at the free vertices, so that Gx = load there. Collective.

        The driver takes F and the projection to be exact but for rounding. Multigrid gets there by
        iterative refinement, which a guess from a similar solve shortens. If `rough`, it gains two
        digits only.
        """
        gram, comm = self._gram, self._comm
        x[free] = 0
        residual, size = self._residual(free, load, x)
        if not 0 < size < math.inf:
            x[free] = size if size == 0 else math.nan
            return
        if self._free is None or comm.any((free != self._free).any()):
            self._free = None  # If the set-up fails, the next solve makes it again.
            self.linear.restrict(free)
            self._free = free.copy()
        level = sys.float_info.epsilon * size
        if guess is not None and not self.linear.direct:
            warm = np.where(free, guess, x)
            rest, left = self._residual(free, load, warm)
            if left < size:
                x[:], residual, size = warm, rest, left
        for _ in range(_PASSES):
            if not size:
                return
            terms = comm.max(float(np.max(np.abs(x) * gram.diagonal, initial=0, where=free)))
            aim = 1.0 if rough else max(level, sys.float_info.epsilon * terms) / size
            unit = 2.0 ** math.frexp(size)[1]  # So that no square overflows or underflows.
            residual /= unit
            self.linear.solve(residual, residual, rtol=min(max(aim, _TIGHTEST), _LOOSEST))
            x += unit * residual
            if self.linear.direct or aim >= _TIGHTEST:
                return
            residual, size = self._residual(free, load, x)

    def _residual(self, free: Mask, load: float | Array, x: Array) -> tuple[Array, float]:
        """load − Gx at the free vertices, and its largest entry, or infinity for NaN."""
        residual = np.where(free, load - self._gram.times(x), 0.0)
        size = float(np.abs(residual).max(initial=0))
        return residual, self._comm.max(size if math.isfinite(size) else math.inf)

"""Sparse linear solves by factorisation or multigrid, on part of the unknowns."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.errors import Breakdown, InputError, Status
from fvi.linalg import factorisations, krylov_options
from fvi.linalg.backend import petsc
from fvi.linalg.differences import DifferenceForm, row_sums
from fvi.linalg.exhaustion import MemoryShortage, has_mumps_run_out, is_out_of_memory
from fvi.linalg.factorisations import FactorBudget, Options
from fvi.linalg.matrix import SparseMatrix, dot
from fvi.log import announce
from fvi.validation import Array

#: PETSc options that start with this override the choices made here.
PREFIX = "fvi_"

#: Up to this size every rank factors a whole symmetric matrix, which is quicker than MUMPS.
_SMALL = 20_000

#: PETSc's own Cholesky factors half as fast as MUMPS, but solves 2.5 times as fast. So for many
#: solves it is better up to this size, unless MUMPS has more than so many ranks to share them.
_SMALL_FOR_MANY_SOLVES, _FEW_RANKS = 300_000, 4

#: Geometric multigrid factors its coarsest matrix up to this size. A larger one, from a fine mesh
#: that was read and then refined, gets algebraic multigrid.
_COARSE_FACTORED = 100_000

#: Under geometric multigrid, a fixed unknown's diagonal entry is cut to this share. The Galerkin
#: matrices are then those of coarse basis functions set to 0 at the fixed unknowns (truncated
#: multigrid), so a contact set need not follow the coarse meshes.
_TRUNCATION = 1e-8

#: A factorisation that leaves more than this share of b as its residual has met a singular matrix.
SINGULAR_RESIDUAL = 0.03

#: A solve is refined if the rounding error of Ax exceeds the residual that was asked for by
#: this factor. Much of that error averages out, so a smaller excess does not show in x.
_HARMLESS_ROUNDING = 100.0

#: A residual or an error may exceed the one asked for by this factor before the solve has failed,
#: since Krylov methods measure it in another norm.
_LEEWAY = 1e3


class LinearSolver:
    """Solves (A + D)x = b on the free unknowns, with x = 0 on the others. D is diagonal.

    It uses a Cholesky or LU factorisation, or else CG or GMRES preconditioned by a V-cycle with one
    SOR sweep before and after, and Galerkin coarse matrices PᵀAP. Where multigrid fails, as it does
    when advection dominates, a factorisation takes over: an incomplete one, if no other fits in
    memory. Where rounding in Ax limits any of these, as with a high contrast in a coefficient,
    iterative refinement x ← x + A⁻¹(b − Ax) follows, with Ax from `DifferenceForm`.

    On truncation at fixed unknowns, see C. Gräser and R. Kornhuber, Multigrid methods for obstacle
    problems (2009).

    Args:
        matrix: A.
        symmetric: Whether A is.
        direct: Whether to factor the matrix.
        affordable: Whether a factorisation is cheap enough to replace multigrid that is only slow.
        many_solves: Whether a factorisation will serve a hundred solves or more.
        prolongations: Returns the interpolations between coarser meshes, finest first. With none,
            multigrid is algebraic.
        sums: The sums of A's rows, if they are known better than its rounded entries tell.
        dimension: That of the mesh, or 3 if it is unknown.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        *,
        symmetric: bool,
        direct: bool,
        affordable: bool = False,
        many_solves: bool = False,
        prolongations: Callable[[], Sequence[SparseMatrix]] = tuple,
        sums: Array | None = None,
        dimension: int = 3,
    ) -> None:
        self._PETSc = petsc("a sparse linear solver")
        self.matrix = matrix
        self.symmetric, self._affordable = symmetric, affordable
        repeated = many_solves and matrix.comm.size <= _FEW_RANKS
        self._small = _SMALL_FOR_MANY_SOLVES if repeated else _SMALL
        options = self._PETSc.Options(PREFIX)
        kind = options.getString("pc_type", "lu" if direct else "mg")
        self._overridden = any(name.startswith(("ksp_", "pc_", "mg_")) for name in options.getAll())
        self._prolongations = prolongations() if kind == "mg" else ()
        self._kind: str = "gamg" if kind == "mg" and not self._prolongations else kind
        self._diagonal, self._sums = matrix.diagonal(), sums
        self._added: float | Array = 0.0
        # PETSc has absolute thresholds, so it gets both sides times a power of 2 that makes A's
        # diagonal about 1. That is exact.
        largest = matrix.comm.max(float(np.abs(self._diagonal).max(initial=0)))
        self._unit = 2.0 ** -math.frexp(largest)[1]
        self._system = SparseMatrix(matrix.mat.duplicate(copy=True))
        self._system.mat.setOption(self._PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._system.mat.scale(self._unit)
        self._system.set_diagonal(self._unit * self._diagonal)  # A zero there may not be stored.
        stored = [mat.getInfo()["nz_used"] for mat in (matrix.mat, self._system.mat)]
        patterns = self._PETSc.Mat.Structure
        self._pattern = patterns.SAME if stored[0] == stored[1] else patterns.SUBSET
        self._free = np.ones(matrix.local_rows)
        self._right = np.empty(matrix.local_rows)
        self._ksp: Any = None
        self._ready = False
        self._dimension = dimension
        #: Once multigrid has failed: why, and the options of the factorisation that replaced it.
        self._multigrid_failure = ""
        self._replacement: Options = {}
        #: What a factorisation would need, once one has turned out not to fit.
        self._shortfall = ""
        self._out_of_memory = self._out_of_steps = False
        #: Whether the last solve was refined. A transposed one cannot be.
        self.refines = False

    @property
    def direct(self) -> bool:
        """Whether solves use a factorisation."""
        return self._kind in ("lu", "cholesky")

    @property
    def description(self) -> str:
        """The method, in words for the log."""
        if self._overridden:
            return f"the solver of the -{PREFIX} options"
        if self.direct:
            return "a Cholesky factorisation" if self.symmetric else "an LU factorisation"
        if self._replacement:
            return "an incomplete factorisation"
        if self._prolongations:
            return f"geometric multigrid on {len(self._prolongations) + 1} meshes"
        return "algebraic multigrid"

    def restrict(self, free: NDArray[np.bool_], added: float | Array = 0.0) -> None:
        """Choose the free unknowns and D. Collective."""
        system = self._system
        self._free[:], self._added = free, added
        self.matrix.mat.copy(system.mat, self._pattern)
        system.call(system.mat.diagonalScale, self._unit * self._free, self._free)
        # A fixed unknown's row and column are now 0, so its diagonal entry must not be.
        kept = np.abs(self._diagonal) * (self._unit * (_TRUNCATION if self._prolongations else 1.0))
        kept[kept == 0] = 1.0
        system.set_diagonal(np.where(free, self._unit * (self._diagonal + added), kept))
        self._ready = False

    def solve(
        self, right: Array, out: Array, *, rtol: float = 1e-11, transpose: bool = False
    ) -> None:
        """Write x to `out`. Only a factorisation can `transpose`. Collective."""
        np.multiply(right, self._free, out=self._right)
        self._right *= self._unit
        failure = self._attempt(out, rtol, transpose)
        while failure and not self._overridden and self._fall_back(failure):
            failure = self._attempt(out, rtol, transpose)
        if failure:
            kind = MemoryShortage if self._out_of_memory else Breakdown
            raise kind(Status.LINEAR_SOLVE_FAILED, self._explained(failure))
        out *= self._free

    def _fall_back(self, failure: str) -> bool:
        """Change to the next method that fits in memory, if one may do better. Collective."""
        comm, is_multigrid = self.matrix.comm, self._kind in ("mg", "gamg")
        if not (is_multigrid or (self.direct and self._replacement and self._out_of_memory)):
            return False
        self._discard()
        budget = FactorBudget(self._system, symmetric=self.symmetric)
        if is_multigrid:
            self._multigrid_failure = failure
            if not self._shortfall and (options := self._complete_within(budget)):
                announce(comm, "multigrid failed (%s): factoring instead", failure)
                self._kind, self._replacement = "lu", options
                return True
        self._shortfall = self._shortfall or budget.shortfall
        if is_multigrid and self._affordable and self._out_of_steps:
            announce(comm, "a factorisation would need %s: multigrid goes on", self._shortfall)
            self._affordable = False
            return True
        if (options := budget.incomplete(self._dimension)) is None:
            return False
        line = "multigrid failed (%s), and a factorisation would need %s: using an incomplete one"
        announce(comm, line, self._multigrid_failure, self._shortfall)
        self._kind, self._replacement = "asm", options
        return True

    def _complete_within(self, budget: FactorBudget) -> Options | None:
        if self._is_for_petsc(self.matrix.rows) and (options := budget.by_petsc()):
            return options
        return budget.by_mumps()

    def _discard(self) -> None:
        """Free the solver's memory now. In parallel, PETSc would wait for its next clean-up."""
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp, self._ready = None, False

    def _explained(self, failure: str) -> str:
        if self._shortfall:
            remedy = (
                f"Multigrid cannot solve the equation, and a factorisation would need "
                f"{self._shortfall}. Use more memory or fewer cells, and check that the equation "
                "is not singular."
            )
        elif self._overridden:
            cause = "It ran out of memory. " * self._out_of_memory
            remedy = f"{cause}Change or remove the PETSc options that start with -{PREFIX}."
        elif self._out_of_memory:
            remedy = "It ran out of memory. Use fewer cells, or more machines."
        else:
            remedy = "The equation may be singular: check its coefficients and boundary conditions."
        return f"a linear solve failed ({failure}). {remedy}"

    def _attempt(self, out: Array, rtol: float, transpose: bool) -> str | None:
        """Solve, and return the cause if that fails."""
        fresh = not self._ready
        if failure := self._call_petsc(self._right, out, rtol, transpose):
            return failure
        rtol = self._ksp.rtol
        if fresh or not self.direct:
            # Check the true residual. PETSc reports success after a pivot of rounding size, and
            # when a Krylov method's own residual has drifted from the true one.
            residual, size, terms = self._norms(out, transpose)
            if self.direct and not (
                math.isfinite(residual) and residual <= SINGULAR_RESIDUAL * size
            ):
                self._ready = False
                return "the matrix is singular to rounding"
            allowed = math.inf if self.direct else _LEEWAY * rtol * math.hypot(size, terms)
            if not (math.isfinite(residual) and residual <= allowed):
                return f"{self._name} is unstable"
            # A factorisation's first solve decides for all. Refining it gains nothing unless the
            # row sums are known better than the entries that it factored.
            self.refines = sys.float_info.epsilon * terms > _HARMLESS_ROUNDING * rtol * size and (
                self._sums is not None or not self.direct
            )
        return self._refine(out, rtol) if self.refines and not transpose else None

    def _call_petsc(self, right: Array, out: Array, rtol: float, transpose: bool) -> str | None:
        self._out_of_memory = self._out_of_steps = False
        try:
            if not self._ready:
                self._set_up()
            ksp = self._ksp
            if not self._PETSc.Options(PREFIX).hasName("ksp_rtol"):
                ksp.setTolerances(rtol=rtol)
            self._system.call(ksp.solveTranspose if transpose else ksp.solve, right, out)
        except self._PETSc.Error as error:
            self._out_of_memory = is_out_of_memory(error)
            if self._out_of_memory and self.matrix.comm.size > 1:
                raise MemoryError from error  # The other ranks may know nothing of it.
            return f"PETSc error {error.ierr}"
        if (reason := ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(type(ksp).ConvergedReason).items()}
            failure = f"{self._name}: {names[reason]}"
            self._out_of_steps = reason == type(ksp).ConvergedReason.DIVERGED_MAX_IT
            self._out_of_memory = self.matrix.comm.any(has_mumps_run_out(ksp.getPC()))
            self._discard()  # In parallel a failed set-up would stay failed.
            return failure
        return None

    @property
    def _name(self) -> str:
        return f"{self._ksp.getType()} with {self._ksp.getPC().getType()}"

    def _norms(self, x: Array, transpose: bool) -> tuple[float, float, float]:
        """‖Ax − b‖, ‖b‖, and ‖diag(A)x‖, which is the size of the terms that cancel in Ax."""
        work = (self._system.transpose_times if transpose else self._system.times)(x)
        work -= self._right
        residual = dot(work, work)
        np.multiply(x, self._diagonal, out=work)
        work *= self._unit
        squares = self.matrix.comm.sum((residual, dot(self._right, self._right), dot(work, work)))
        residual, size, terms = map(math.sqrt, squares)
        return residual, size, terms

    def _refine(self, x: Array, rtol: float) -> str | None:
        """Iterative refinement, while each correction is under half the last. Returns a failure."""
        residual, correction = np.empty((2, len(x)))
        x *= self._free
        size = last = math.sqrt(self.matrix.comm.sum(dot(x, x)))
        while True:
            image = self._differences.times(x, residual) + self._added * x
            np.subtract(self._right, self._unit * self._free * image, out=residual)
            if failure := self._call_petsc(residual, correction, rtol, transpose=False):
                return failure
            correction *= self._free
            x += correction
            change = math.sqrt(self.matrix.comm.sum(dot(correction, correction)))
            if not change < last / 2:
                return None if change <= _LEEWAY * rtol * size else f"{self._name} meets rounding"
            if change * (change / last) <= rtol * size:  # What the next pass would change.
                return None
            last = change

    @cached_property
    def _differences(self) -> DifferenceForm:
        return DifferenceForm(
            self.matrix, row_sums(self.matrix) if self._sums is None else self._sums
        )

    def _set_up(self) -> None:
        with krylov_options.as_defaults(self._PETSc.Options(PREFIX), self._defaults()):
            if self._ksp is None:
                self._ksp = self._create()
            self._ksp.setOperators(self._system.mat)
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        self._ready = True

    def _create(self) -> Any:
        ksp = self._PETSc.KSP().create(self.matrix.mat.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._system.mat)
        pc = ksp.getPC()
        if self._kind == "mg":
            pc.setType("mg")
            pc.setMGLevels(len(self._prolongations) + 1)
            for level, prolongation in enumerate(reversed(self._prolongations), start=1):
                pc.setMGInterpolation(level, prolongation.mat)
        try:
            ksp.setFromOptions()
        except self._PETSc.Error:
            given = " ".join(f"-{PREFIX}{name}" for name in ("ksp_type", "pc_type"))
            raise InputError(f"PETSc refused an option such as {given}; check them") from None
        return ksp

    def _defaults(self) -> Options:
        if self.direct:
            factorisation = self._replacement or self._factorisation(self.matrix.rows)
            return {"ksp_type": "preonly", **factorisation}
        is_type_given = self._PETSc.Options(PREFIX).hasName("ksp_type")
        options = krylov_options.krylov(
            self._kind, symmetric=self.symmetric, is_type_given=is_type_given
        )
        if self._replacement:
            return options | krylov_options.schwarz(self._replacement)
        if self._kind not in ("mg", "gamg"):
            return options
        coarse: Options | None = None
        if self._kind == "mg":
            rows = self._prolongations[-1].mat.getSize()[1]
            coarse = self._factorisation(rows) if rows <= _COARSE_FACTORED else {"pc_type": "gamg"}
        may_factor = self._affordable and not self._overridden
        return options | krylov_options.multigrid(coarse, may_factor=may_factor)

    def _factorisation(self, rows: int) -> Options:
        if self._is_for_petsc(rows):
            return factorisations.by_petsc(self.matrix.comm, symmetric=self.symmetric)
        return factorisations.by_mumps(symmetric=self.symmetric)

    def _is_for_petsc(self, rows: int) -> bool:
        """PETSc's own factorisation is quicker on small matrices, but cannot pivot."""
        quick = self.symmetric and rows <= self._small and not self._overridden
        return quick or not factorisations.has_mumps()

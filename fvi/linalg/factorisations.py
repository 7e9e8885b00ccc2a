"""PETSc's options for each kind of factorisation, and whether it fits in the ranks' memory.

The size of a complete factor comes from the matrix's graph and the ordering that will be used. A
formula in the number of rows can be out by a factor of 3 on an unstructured mesh.
"""

import contextlib
import os
import sys
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fvi import limits
from fvi.linalg.backend import petsc
from fvi.linalg.comm import Comm
from fvi.linalg.jit import lazy_module
from fvi.linalg.matrix import SparseMatrix

_fill = lazy_module("fvi.linalg.fill")

Options: TypeAlias = dict[str, object]

#: The per cent of extra workspace for MUMPS, which fails if pivoting needs more. Only LU gets the
#: second, and only where memory allows.
_LEAST_SPARE, _SPARE_FOR_LU = 20, 200

#: PETSc refuses a pivot below this. Its default is absolute, and would refuse small coefficients.
_ZERO_PIVOT = 1e-300

#: A factorisation may take this share of the free memory. The method's vectors need the rest.
_USABLE = 0.8

#: To order a matrix, a rank holds its whole graph. These bytes for each entry and each row are a
#: third more than MUMPS took on rank 0, for triangles and for hexahedra.
_GRAPH_BYTES_PER_ENTRY, _GRAPH_BYTES_PER_ROW = 40, 100

#: An entry of a matrix or of PETSc's factors has a value and an index, and while it is being set
#: up, a second index.
_BYTES_PER_ENTRY = 20

#: The levels of fill that an incomplete factorisation may have, the best first. Under strong
#: advection fewer than 3 can be unstable, and more gain little.
_FILL_LEVELS = (3, 1, 0)

#: GMRES holds 30 vectors, and a few more for its work.
_KRYLOV_BYTES_PER_ROW = 8 * 36


def has_mumps() -> bool:
    """Whether PETSc was built with MUMPS."""
    return bool(petsc("a factorisation").Sys.hasExternalPackage("mumps"))


def by_mumps(*, symmetric: bool) -> Options:
    """A factorisation with pivoting, whose factors the ranks share."""
    return {
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": _LEAST_SPARE if symmetric else _SPARE_FOR_LU,
    }


def by_petsc(comm: Comm, *, symmetric: bool) -> Options:
    """A factorisation without pivoting, which each rank makes whole."""
    options: Options = {
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_ordering_type": "nd",
        "pc_factor_shift_type": "none",
        "pc_factor_zeropivot": _ZERO_PIVOT,
    }
    if comm.size == 1:
        return options
    return {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in options.items()}


def free_memory() -> float:
    """The bytes that this rank may still take."""
    mapped = resident = 0
    with contextlib.suppress(OSError):  # Only Linux tells.
        pages = Path("/proc/self/statm").read_text(encoding="ascii").split()
        mapped, resident = (int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages[:2])
    free = limits.memory_limit() - resident
    if sys.platform != "win32":
        import resource

        if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free = min(free, own - mapped)
    return max(free, 0.0)


class FactorBudget:
    """Gives the options of a factorisation of one matrix, or `None` if it would not fit.

    Every method is collective, and all ranks come to the same answer.

    Attributes:
        shortfall: What the last complete factorisation that did not fit would need, in words.
    """

    def __init__(self, matrix: SparseMatrix, *, symmetric: bool) -> None:
        self._PETSc = petsc("a factorisation")
        self._matrix, self._comm, self._symmetric = matrix, matrix.comm, symmetric
        self._room = _USABLE * free_memory()
        self._own_entries = matrix.mat.getInfo(self._PETSc.Mat.InfoType.LOCAL)["nz_used"]
        entries = self._comm.sum(float(self._own_entries))
        self._graph = _GRAPH_BYTES_PER_ENTRY * entries + _GRAPH_BYTES_PER_ROW * matrix.rows
        self.shortfall = "more memory than there is"

    def by_mumps(self) -> Options | None:
        """As `by_mumps`, with less spare workspace if need be."""
        if not (has_mumps() and self._holds(self._graph)):
            return None
        # PETSc keeps a copy of this rank's entries for MUMPS, and rank 0 a right-hand side.
        beside = _BYTES_PER_ENTRY * (self._own_entries + self._matrix.rows)
        needed = self._mumps_estimate()
        if not self._holds(beside + needed):
            return None
        options = by_mumps(symmetric=self._symmetric)
        generous = needed * (100 + _SPARE_FOR_LU) / (100 + _LEAST_SPARE)
        if not self._comm.any(beside + generous > self._room):
            return options
        megabytes = int(min(self._room - beside, generous) / 1e6)
        return options | {"mat_mumps_icntl_14": _LEAST_SPARE, "mat_mumps_icntl_23": megabytes}

    def by_petsc(self) -> Options | None:
        """As `by_petsc`."""
        if not self._holds(self._graph):
            return None
        each = _BYTES_PER_ENTRY * (1 if self._symmetric else 2)
        if not self._holds(self._graph + each * self._petsc_entries(self._room / each)):
            return None
        return by_petsc(self._comm, symmetric=self._symmetric)

    def incomplete(self, dimension: int) -> Options | None:
        """Additive Schwarz, in which each rank factors its own rows with as much fill as fits."""
        vectors = _KRYLOV_BYTES_PER_ROW * self._matrix.local_rows
        for levels in _FILL_LEVELS:
            # The rank's block is copied, and each level adds a layer to the stencil's front.
            copies = 1 + (levels + 1) ** (dimension - 1)
            needed = vectors + _BYTES_PER_ENTRY * copies * self._own_entries
            if not self._comm.any(needed > self._room):
                return {
                    "pc_type": "asm",
                    "pc_asm_type": "basic" if self._symmetric else "restrict",
                    "sub_pc_type": "icc" if self._symmetric else "ilu",
                    "sub_pc_factor_levels": levels,
                    "sub_pc_factor_mat_ordering_type": "rcm",
                }
        return None

    def _holds(self, needed: float) -> bool:
        """Whether each rank has room for the bytes that it needs."""
        ranks = self._comm.allgather((needed, self._room))
        needed, room = max(ranks, key=lambda rank: rank[0] - rank[1])
        if needed > room:
            self.shortfall = (
                f"at least {needed / 1e9:.3g} GB on a rank that can spare {room / 1e9:.3g} GB"
            )
        return needed <= room

    def _mumps_estimate(self) -> float:
        """The bytes that MUMPS's analysis foresees on this rank."""
        pc = self._PETSc.PC().create(self._matrix.mat.comm)
        try:
            pc.setOperators(self._matrix.mat)
            pc.setType("cholesky" if self._symmetric else "lu")
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            factor.setMumpsIcntl(14, _LEAST_SPARE)
            factor.setMumpsIcntl(23, 1)  # With 1 MB to work in, it stops after the analysis.
            pc.setUp()
            megabytes: int = factor.getMumpsInfo(15)
            factor.destroy()
        finally:
            pc.destroy()
        return 1e6 * (megabytes + 1)  # It rounds down.

    def _petsc_entries(self, most: float) -> int:
        """The entries in one triangular factor under nested dissection, or some above `most`."""
        from scipy.sparse import csr_array

        whole = self._matrix.mat
        if self._comm.size > 1:
            whole = whole.getRedundantMatrix(self._comm.size, self._PETSc.COMM_SELF)
        order = whole.getOrdering("nd")[0].getIndices()
        starts, columns = whole.getRowIJ()
        pattern = csr_array((np.ones(len(columns), bool), columns, starts), shape=whole.getSize())
        pattern = (pattern + pattern.T)[order][:, order]
        return int(_fill.factor_entries(pattern.indptr, pattern.indices, float(most)))

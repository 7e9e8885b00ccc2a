"""Recognises the many ways in which libraries say that memory has run out."""

import errno
import re
from typing import Any

from fvi.errors import Breakdown

OUT_OF_MEMORY = "out of memory. Use fewer cells, or more machines."

#: What is said by C++, by PETSc itself and through DOLFINx, by SuperLU, by the loader of shared
#: libraries, and by Python when there is no room for a thread's stack.
_SYMPTOMS = re.compile(
    r"bad_alloc|error code (is: )?55\b|malloc fails|failed to map segment|cannot allocate memory"
    r"|can't start new thread",
    re.IGNORECASE,
)

#: MUMPS's INFOG(1) after a failed allocation: of reals or of integers in the analysis, of either
#: later on, or beyond the limit in ICNTL(23).
_MUMPS_CODES = (-5, -7, -13, -19)


class MemoryShortage(Breakdown):
    """A linear solve has failed on all ranks, for lack of memory."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a failed allocation raised this error, or one that led to it."""
    seen: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in seen:
        if isinstance(link, MemoryError | MemoryShortage):
            return True
        if isinstance(link, OSError) and link.errno is not None:
            if link.errno == errno.ENOMEM:
                return True
        elif isinstance(link, RuntimeError | ImportError | OSError) and _SYMPTOMS.search(str(link)):
            return True
        seen.append(link)
        link = link.__cause__ or link.__context__
    return False


def has_mumps_run_out(pc: Any) -> bool:
    """Whether a failed PETSc preconditioner is a factorisation for which MUMPS got no memory."""
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return False
    factor = pc.getFactorMatrix()
    # PETSc also reports a lack of memory when pivoting outgrows the workspace that MUMPS guessed.
    # That is one only if ICNTL(23) has given the workspace all that there is.
    is_full = factor.getMumpsIcntl(23) and pc.getFailedReason() == pc.FailedReason.FACTOR_OUTMEMORY
    return bool(is_full) or factor.getMumpsInfog(1) in _MUMPS_CODES

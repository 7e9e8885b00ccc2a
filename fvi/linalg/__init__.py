"""Storage, fused kernels, reductions, and errors raised on all ranks."""

from fvi.linalg.comm import Comm
from fvi.linalg.vector import Term, Vector

__all__ = ["Comm", "Term", "Vector"]

"""A problem in ℓ² on which methods without an anchor converge weakly only."""

import numpy as np

from fvi import limits
from fvi.catalog.common import Select, as_solution, translated
from fvi.catalog.registry import register
from fvi.errors import InputError
from fvi.linalg import Comm, Vector
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.routing import Indices
from fvi.linalg.types import VectorLike
from fvi.operators import LinearOperator
from fvi.operators.matrices import MatrixOperator
from fvi.problem import VI
from fvi.sets import Box
from fvi.spaces import L2, Euclidean, Space
from fvi.validation import Array, flag, integer

#: The spike's narrowest cell is 1/cells² wide. At this limit that is 90 rounding errors of a node,
#: and at ten times as many cells nodes would coincide.
_MOST_SPIKE_CELLS = 10**7

#: Building the matrix takes about this much memory for each of a rank's rows.
_BYTES_PER_ROW = 150


@register("skew-chain")
def skew_chain(
    *, cells: int = 256, spike: bool = False, shift: VectorLike = 0, select: Select = None
) -> VI:
    """A skew operator on x ≥ 0 in ℓ², along which a pulse travels for ever. The answer is 0.

    F(x)ₖ = σₖxₖ₊₁ − σₖ₋₁xₖ₋₁ with σₖ = 1/k², and the start is e₁. The last of the N entries has
    σ_N x_N in place of σ_N x_(N+1), without which every multiple of e_N would be a solution too.

    Args:
        cells: N, the number of entries that are kept.
        spike: Whether to pose it in L²(0, 1), with eₖ the normalised indicator of the cell
            (1 − 1/k, 1 − 1/(k + 1)). The last cell reaches to 1.
        shift: Moves the operator, the set, the start and the answer by this vector or function.
        select: As for `VI`.
    """
    cells, spike = integer("cells", cells, at_least=1), flag("spike", spike)
    if spike and cells > _MOST_SPIKE_CELLS:
        raise InputError(
            f"with spike, cells must be at most {_MOST_SPIKE_CELLS:,}, since the cells near 1 "
            "become too narrow for floating point. Use fewer cells, or leave spike unset."
        )
    with Comm.world().together():
        needed = _BYTES_PER_ROW * min(cells, 10**18) / Comm.world().size
        limits.require_memory("this problem's matrix", needed, "Use fewer cells.")
    if spike:
        space: Space = L2.from_nodes(np.append(1 - 1 / np.arange(1, cells + 1), 1))
    else:
        space = Euclidean(cells, comm=Comm.world())
    own = np.arange(space.offset, space.offset + space.local_size)
    s = space.vector(shift, name="shift")
    return VI(
        translated(_chain(space, own), s),
        Box(space, s),
        select,
        start=s + Vector(space, _heights(space, own) * (own == 0)),
        solution=as_solution(shift, s),
        name="skew-chain",
        source="constructed for fvi",
    )


def _heights(space: Space, entries: Indices) -> Array:
    """The value of each of these unit vectors in its one entry."""
    if not isinstance(space, L2):
        return np.ones(len(entries))
    return 1 / np.sqrt(space.nodes_at(entries + 1) - space.nodes_at(entries))


def _chain(space: Space, own: Indices) -> LinearOperator:
    """F as a matrix on values, of which each rank builds its `own` rows."""
    from scipy.sparse import csr_array

    before, after = np.maximum(own - 1, 0), np.minimum(own + 1, space.size - 1)
    heights = _heights(space, own)
    left = -1 / (before + 1.0) ** 2 * (heights / _heights(space, before))
    right = 1 / (own + 1.0) ** 2 / (_heights(space, after) / heights)
    exists = np.column_stack([own > 0, own >= 0])
    starts = np.append(0, np.cumsum(exists.sum(axis=1)))
    columns, values = (np.column_stack(pair)[exists] for pair in ((before, after), (left, right)))
    if space.comm.size == 1:
        matrix = csr_array((values, columns, starts), shape=(space.size, space.size))
    else:
        matrix = SparseMatrix.from_rows(space.comm, starts, columns, values, len(own)).mat
    return MatrixOperator(space, matrix, symmetric=space.size == 1)

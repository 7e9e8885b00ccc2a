"""L² on a DOLFINx mesh."""

import math
from collections.abc import Callable
from functools import cached_property

from fvi.fem.spaces.functions import MeshSpace
from fvi.linalg.types import DolfinxSpace, VectorLike
from fvi.validation import Array


class L2(MeshSpace):
    """L² over a DOLFINx space of piecewise constants (DG0) or continuous linear functions (P1).

    For DG0 the inner product is exact. For P1 it is that of the lumped mass matrix, so that
    projections onto boxes act node by node. Besides what every space takes, a vector may be given
    as a DOLFINx `Function` or a UFL expression on the same mesh. Every method is collective.

    Args:
        V: The DOLFINx function space: scalar, or with `shape=(components,)`.

    Attributes:
        function_space: V.
        mesh: Its mesh.
        degree: 0 for DG0 and 1 for P1.
    """

    weights: Array
    _mesh_holders = ("_weak_norm",)

    def __init__(self, V: DolfinxSpace) -> None:
        super().__init__(V)
        self.weights = self._volumes

    def weak_norm(self, x: VectorLike) -> float:
        """The H⁻¹ norm: ‖∇v‖ for the P1 solution of −Δv = x with v = 0 on the boundary."""
        columns = self.as_vector(x, "x").values.reshape(-1, self.components).T
        self.comm.attend()  # The first call assembles matrices.
        return math.hypot(*(self._weak_norm(column.copy()) for column in columns))

    @cached_property
    def _weak_norm(self) -> Callable[[Array], float]:
        from fvi.fem.equations.weak_norm import WeakNorm  # Late, since equations build on spaces.

        return WeakNorm(self.comm, self.function_space)

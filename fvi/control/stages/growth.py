"""How fast the open loop grows along the mesh."""

import math
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fvi.control.schemes.base import Scheme
from fvi.control.stages.data import Stages
from fvi.validation import Array

#: From this growth on, a plant counts as unstable. It is also the most that the state is left to
#: grow in open loop, which magnifies the gradient's rounding by its square.
UNSTABLE = 100.0

#: A's eigenvalues are frozen on so many blocks of cells. A briefer instability may go unseen.
_BLOCKS = 256

_OVERFLOW = math.log(sys.float_info.max)


@dataclass(frozen=True)
class Growth:
    """The logarithm of the fastest mode's growth from t = 0, which never falls.

    Attributes:
        nodes: The numbers of some nodes, with both ends. Between them it is linear in the number.
        exponents: Its values there.
    """

    nodes: NDArray[np.int64]
    exponents: Array

    @classmethod
    def of(cls, stages: Stages, transition: Array, scheme: Scheme | None = None) -> "Growth":
        """The growth of these stages, whose product is `transition`, or of `scheme`. Collective."""
        space, scheme = stages.space, scheme or stages.scheme
        nodes = np.arange((blocks := min(space.cells, _BLOCKS)) + 1) * space.cells // blocks
        counts = np.diff(nodes)
        with stages.comm.together():
            rates = stages.system.eigenvalues(space.nodes_at(nodes[:-1] + counts // 2))
        widths = np.diff(space.nodes_at(nodes)) / counts
        each = scheme.exponents(rates * widths[:, None]).max(axis=1, initial=0)
        exponents = np.cumsum([0, *(counts * each)])
        if stages.system.A.varies:  # Frozen eigenvalues miss parametric resonance.
            whole = _OVERFLOW
            if np.isfinite(transition).all():
                whole = math.log(np.abs(np.linalg.eigvals(transition)).max(initial=1))
            exponents += max(whole - exponents[-1], 0) * nodes / space.cells
        return cls(nodes, exponents)

    @property
    def factor(self) -> float:
        """The growth over the horizon, which may be infinite."""
        return math.exp(self.exponents[-1]) if self.exponents[-1] < _OVERFLOW else math.inf

    @property
    def is_unstable(self) -> bool:
        """Whether the open loop grows too much to be followed over the whole horizon."""
        return self.factor >= UNSTABLE

    def cuts(self) -> NDArray[np.int64]:
        """Nodes, with both ends, between which it is at most about `UNSTABLE`, or one cell's."""
        counts, rises = np.diff(self.nodes), np.diff(self.exponents) / math.log(UNSTABLE)
        passed = np.cumsum([0, *np.minimum(rises, counts)])
        inner = np.interp(np.arange(1, passed[-1]), passed, self.nodes)
        return np.union1d(np.rint(inner).astype(np.int64), self.nodes[[0, -1]])

    def steepest(self, stages: Stages) -> tuple[float, float]:
        """The largest exponent of one cell, and the largest rate, for exact steps. Collective."""
        rates = np.diff(self.exponents) / np.diff(stages.space.nodes_at(self.nodes))
        is_uniform = isinstance(stages.space.weights, float)
        own = rates if is_uniform else rates[self._blocks(stages.space.local_cells)]
        return stages.comm.max(float((own * stages.h).max(initial=0))), float(rates.max())

    def on(self, cells: range) -> Array:
        """The exponent of each of these cells."""
        each = np.diff(self.exponents) / np.diff(self.nodes)
        return each[self._blocks(cells)]

    def _blocks(self, cells: range) -> NDArray[np.intp]:
        return np.searchsorted(self.nodes, np.arange(cells.start, cells.stop), "right") - 1

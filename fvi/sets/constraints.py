"""A polyhedron in coordinates whose dot product is the space's inner product."""

from dataclasses import dataclass

import numpy as np

from fvi.errors import EmptySetError, Status
from fvi.linalg import Comm
from fvi.sets.box import Box
from fvi.validation import Array

_DEPENDENT = 1e-11


def empty_set() -> EmptySetError:
    """The error for constraints that contradict each other."""
    return EmptySetError(
        Status.EMPTY_SET,
        "the set is empty: no point meets all of the polyhedron's rows and bounds. Check their "
        "signs and right-hand sides, or relax one.",
    )


def orthonormal_rows(rows: Array, comm: Comm) -> tuple[Array, Array]:
    """An orthonormal basis of rows that are split over ranks, and T with basis = T·rows."""
    if not len(rows):
        return rows, np.empty((0, 0))
    # Each rank's triangular factor stands in for its columns, without squaring the condition.
    factors = np.vstack(comm.allgather(np.linalg.qr(rows.T, mode="r")))
    _, sizes, directions = np.linalg.svd(factors, full_matrices=False)
    kept = sizes > _DEPENDENT
    transform = comm.broadcast(directions[kept] / sizes[kept, None])
    return transform @ rows, transform


@dataclass(frozen=True)
class Constraints:
    """rows·z ≤ sides and lower ≤ z ≤ upper, for z = roots·x, on this rank's columns.

    Rows have length 1. The first `equations` of them hold with equality, and are orthonormal.
    """

    box: Box
    roots: Array
    rows: Array
    sides: Array
    equations: int

    @classmethod
    def normalised(
        cls, box: Box, inequalities: tuple[Array, Array], equations: tuple[Array, Array]
    ) -> "Constraints":
        """The constraints without zero rows and dependent equations."""
        space, comm = box.space, box.space.comm
        roots = np.sqrt(np.broadcast_to(space.weights, space.local_size))

        def unit(rows: Array, sides: Array) -> tuple[Array, Array, Array]:
            rows = rows * roots
            lengths = np.sqrt(comm.sum((rows**2).sum(axis=1)))
            kept = lengths > 0
            return rows[kept] / lengths[kept, None], sides[kept] / lengths[kept], sides[~kept]

        rows, sides, sides_of_zero = unit(*inequalities)
        given, values, values_of_zero = unit(*equations)
        basis, transform = orthonormal_rows(given, comm)
        levels = transform @ values
        mismatch = comm.sum(given @ (levels @ basis)) - values
        consistent = np.linalg.norm(mismatch) <= 1e-9 * np.linalg.norm(levels)
        if (sides_of_zero < 0).any() or values_of_zero.any() or not consistent:
            raise empty_set()
        return cls(box, roots, np.vstack([basis, rows]), np.append(levels, sides), len(basis))

    def excess(self, z: Array) -> Array:
        """rows·z − sides. Collective."""
        return self.box.space.comm.sum(self.rows @ z) - self.sides

    def bounds(self) -> tuple[Array, Array]:
        """The bounds on z."""
        return self.roots * self.box.lower, self.roots * self.box.upper

    def store(self, z: Array, out: Array) -> None:
        """out ← z/roots, within the bounds exactly."""
        np.clip(z / self.roots, self.box.lower, self.box.upper, out=out)

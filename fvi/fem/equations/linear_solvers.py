"""The one table that chooses between a factorisation and multigrid for an equation on a mesh."""

import math
from enum import Enum
from typing import Any

from fvi.fem.spaces.hierarchy import COARSEST, Level
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.solvers import LinearSolver
from fvi.log import announce
from fvi.validation import Array


class Use(Enum):
    """What a solver is for, which tells how many solves one matrix serves."""

    NEWTON_STEPS = "Newton's steps"
    STATIONARY = "the stationary equation"
    TIME_STEPS = "the time steps"
    RIESZ_MAP = "the Riesz map of H¹"
    PROJECTIONS = "the projections in H¹"


#: The most unknowns at which a matrix is factored, in 1D, 2D and 3D: where there are coarser meshes
#: for geometric multigrid, and where multigrid would be algebraic. Above, multigrid is quicker.
#: A Newton step solves once with its matrix. A stationary control problem solves tens of times, but
#: mostly on the coarser meshes if it has any. Time stepping solves thousands of times. So may
#: the Riesz map, while a projection's matrix changes with each contact set.
_FACTORED = {
    Use.NEWTON_STEPS: ((math.inf, COARSEST, COARSEST), (math.inf, 30_000, 2_000)),
    Use.STATIONARY: ((math.inf, 20_000, 20_000), (math.inf, 300_000, 20_000)),
    Use.TIME_STEPS: ((math.inf, 300_000, 20_000), (math.inf, 300_000, 20_000)),
    Use.RIESZ_MAP: ((math.inf, 100_000, 20_000), (math.inf, 300_000, 20_000)),
    Use.PROJECTIONS: ((math.inf, 5_000, 2_000), (math.inf, 30_000, 2_000)),
}


def can_factor(matrix: SparseMatrix, mesh: Any) -> bool:
    """Whether a factorisation is affordable: whether any use would choose one at this size."""
    return matrix.rows <= max(limits[mesh.topology.dim - 1] for _, limits in _FACTORED.values())


def linear_solver(
    use: Use,
    matrix: SparseMatrix,
    mesh: Any,
    *,
    symmetric: bool,
    level: Level | None = None,
    sums: Array | None = None,
) -> LinearSolver:
    """A new solver, as the table chooses it. Collective.

    Args:
        use: What it is for.
        matrix: The matrix.
        mesh: The mesh that it was assembled on.
        symmetric: Whether the matrix is.
        level: The mesh's level, if the matrix is on its P1 space and may use the coarser ones.
        sums: As for `LinearSolver`.
    """
    dimension, rows = mesh.topology.dim, matrix.rows
    geometric, algebraic = (limits[dimension - 1] for limits in _FACTORED[use])
    solver = LinearSolver(
        matrix,
        symmetric=symmetric,
        # In this order, since asking for the coarser mesh builds it.
        direct=rows <= geometric or (rows <= algebraic and not (level and level.coarser)),
        affordable=can_factor(matrix, mesh),
        many_solves=use in (Use.TIME_STEPS, Use.RIESZ_MAP) and dimension < 3,
        prolongations=level.prolongations if level else tuple,
        sums=sums,
        dimension=dimension,
    )
    announce(matrix.comm, "%s for %s, with %s unknowns", solver.description, use.value, f"{rows:,}")
    return solver

"""A linear equation as an operator on the P1 space, with its derivative."""

import numpy as np

from fvi.errors import Breakdown
from fvi.fem.equations.linear import Equation
from fvi.fem.equations.linear_solvers import Use, linear_solver
from fvi.fem.spaces.hierarchy import Level
from fvi.fem.spaces.l2 import L2
from fvi.linalg import Vector
from fvi.linalg.copying import OnMesh
from fvi.linalg.differences import DifferenceForm
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.solvers import LinearSolver
from fvi.methods.newton import SparseDerivative
from fvi.operators import LinearOperator, Operator
from fvi.spaces.following import follow
from fvi.validation import Array

#: Inverse iteration shifts the singular matrix by this share of its diagonal. The null vector then
#: dominates after two solves, which need only this relative accuracy.
_NULL_SHIFT, _NULL_SOLVES, _NULL_RTOL = 1e-10, 2, 1e-3


class Stiffness(SparseDerivative, OnMesh):
    """M⁻¹A, for a matrix A on a P1 space and the lumped mass M.

    `sums` are those of A's rows, and `level` is the mesh's, if multigrid may use its coarser ones.
    """

    def __init__(
        self, space: L2, matrix: SparseMatrix, sums: Array, level: Level | None, *, symmetric: bool
    ) -> None:
        super().__init__(space, matrix, symmetric=symmetric)
        self._mesh, self._level, self._sums = space.mesh, level, sums
        self.form = DifferenceForm(matrix, sums)

    def apply(self, x: Vector, out: Vector) -> None:
        self.form.times(x.values, out.array)
        out.values /= self.space.weights

    def solver(self) -> LinearSolver:
        return linear_solver(
            Use.NEWTON_STEPS,
            self.sparse,
            self._mesh,
            symmetric=self.is_gradient,
            level=self._level,
            sums=self._sums,
        )


class WeakResidual(Operator, OnMesh):
    """u ↦ M⁻¹(Au − load): the weak form's residual, as an element of the space."""

    is_affine = True

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation.level.nodal)
        self._equation = equation
        self._take_load()
        self._take_matrix()
        follow(self, equation.comm, WeakResidual._take_load, equation.load_data)
        follow(self, equation.comm, WeakResidual._take_matrix, equation)

    def _take_load(self) -> None:
        self.load = self._equation.load()

    def _take_matrix(self) -> None:
        equation, level = self._equation, self._equation.level
        self.stiffness = Stiffness(
            level.nodal, equation.matrix, equation.row_sums, level, symmetric=equation.symmetric
        )
        self.is_gradient = self.stiffness.is_gradient

    def apply(self, x: Vector, out: Vector) -> None:
        values = self.stiffness.form.times(x.values, out.array)
        values -= self.load
        values /= self.space.weights

    def derivative(self, x: Vector) -> LinearOperator:
        return self.stiffness


def left_null_vector(equation: Equation) -> Array:
    """The w with Aᵀw = 0, by inverse iteration, for a singular A.

    Au = f has a solution only if wᵀf = 0. Without advection w is constant.
    """
    matrix = SparseMatrix(equation.matrix.mat.copy().transpose())
    solver = linear_solver(Use.STATIONARY, matrix, equation.level.mesh, symmetric=False)
    shift, influence = _NULL_SHIFT * np.abs(matrix.diagonal()), np.ones(matrix.local_rows)
    solver.restrict(equation.free, shift)
    try:
        for _ in range(_NULL_SOLVES):
            solver.solve(shift * influence, influence, rtol=_NULL_RTOL)
    except Breakdown:  # The solve will meet the same failure, and report it.
        influence[:] = 1
    return influence

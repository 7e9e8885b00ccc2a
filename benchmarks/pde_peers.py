"""The PDE benchmarks as a FEniCSx user would solve them with PETSc, and checks of any answer.

They run on one rank, and take nothing from fvi but meshes.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fvi.fem import Domain
from fvi.fem.meshes.building import dolfinx

dolfinx()

import ufl  # noqa: E402  (MPI must start first.)
from dolfinx import fem  # noqa: E402
from dolfinx.fem import petsc  # noqa: E402
from petsc4py import PETSc  # noqa: E402

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]

COST = 1e-6

#: The radius of the contact set.
CONTACT = 0.697965148223374

#: The coarser meshes of a sequence need not be solved as well as the finest.
COARSE_TOL = 1e-4


def ball(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    r = np.sqrt(x * x + y * y)
    edge = np.minimum(r, 0.9)
    return (1 - edge * r) / np.sqrt(1 - edge**2)


def membrane(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -(CONTACT**2) / np.sqrt(1 - CONTACT**2) * np.log(np.sqrt(x * x + y * y) / 2)


def target(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * np.exp(2 * x) / 6


def assembled(form: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()) -> PETSc.Mat:
    matrix = petsc.assemble_matrix(fem.form(form), bcs=list(bcs))
    matrix.assemble()
    return matrix


def volumes(V: fem.FunctionSpace) -> np.ndarray:
    return fem.assemble_vector(fem.form(ufl.TestFunction(V) * ufl.dx)).array.copy()


class Poisson:
    """The P1 Laplacian with Dirichlet values on the whole boundary."""

    def __init__(self, domain: Domain, values: Field) -> None:
        self.V = V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        self.points = V.tabulate_dof_coordinates()[:, :2].T
        sides = [np.isclose(self.points, end(self.points)) for end in (np.min, np.max)]
        self.edge = np.flatnonzero(np.any(sides, axis=(0, 1))).astype(np.int32)
        u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        g.x.array[self.edge] = values(*self.points[:, self.edge])
        form, bc = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.dirichletbc(g, self.edge)
        self.matrix = assembled(form, [bc])
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.load = self.matrix.createVecLeft()
        fem.apply_lifting(self.load.array, [fem.form(form)], [[bc]])
        bc.set(self.load.array)

    def solver(self, method: str, preconditioner: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOperators(self.matrix)
        ksp.setType(method)
        ksp.getPC().setType(preconditioner)
        return ksp


def unconstrained(domain: Domain) -> fem.Function:
    poisson = Poisson(domain, membrane)
    ksp, u = poisson.solver("cg", "gamg"), fem.Function(poisson.V)
    ksp.setTolerances(rtol=1e-8)
    ksp.solve(poisson.load, u.x.petsc_vec)
    return u


def obstacle_cold(domain: Domain, start: Field | None = None, tol: float = 1e-8) -> fem.Function:
    poisson = Poisson(domain, membrane)
    matrix, u = poisson.matrix, fem.Function(poisson.V)
    lower, upper, residual = (matrix.createVecLeft() for _ in range(3))
    lower.array[:], upper.array[:] = ball(*poisson.points), PETSc.INFINITY
    if start is not None:
        u.x.array[:] = start(*poisson.points)
    u.x.array[:] = np.maximum(u.x.array, lower.array)
    u.x.array[poisson.edge] = poisson.load.array[poisson.edge]

    def evaluate(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        matrix.mult(x, out)
        out.axpy(-1, poisson.load)

    snes = PETSc.SNES().create(matrix.comm)
    snes.setType("vinewtonrsls")
    snes.setFunction(evaluate, residual)
    snes.setJacobian(lambda *_: None, matrix)
    snes.setVariableBounds(lower, upper)
    width = 4 / (np.sqrt(len(u.x.array)) - 1)  # The L² norm of a weak residual r is ‖r‖/h.
    snes.setTolerances(rtol=0, stol=0, atol=tol * width, max_it=500)
    snes.getKSP().setType("cg")
    snes.getKSP().getPC().setType("gamg")
    snes.solve(None, u.x.petsc_vec)
    return u


def obstacle_sequence(domain: Domain, tol: float = 1e-8) -> fem.Function:
    """Each mesh starts from the last, interpolated on the grid, which costs next to nothing."""
    if domain.mesh.topology.index_map(0).size_global < 300:
        return obstacle_cold(domain, tol=tol)
    coarse = obstacle_sequence(domain.coarser(), COARSE_TOL)
    side = round(np.sqrt(len(coarse.x.array)))
    points = coarse.function_space.tabulate_dof_coordinates()[:, :2].T
    table = np.empty((side, side))
    table[*np.rint((points + 2) / 4 * (side - 1)).astype(int)] = coarse.x.array

    def start(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        i, j = (np.rint((c + 2) / 2 * (side - 1)).astype(int) for c in (x, y))
        return (table[i // 2, j // 2] + table[(i + 1) // 2, (j + 1) // 2]) / 2

    return obstacle_cold(domain, start, tol)


def obstacle_residual(u: fem.Function) -> float:
    """‖u − max(ball, u + Δu)‖ in the lumped L² norm, with the boundary's error."""
    V = u.function_space
    points, weights, values = V.tabulate_dof_coordinates()[:, :2].T, volumes(V), u.x.array
    form = ufl.inner(ufl.grad(u), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    pushed = values - fem.assemble_vector(fem.form(form)).array / weights
    moved, edge = np.maximum(ball(*points), pushed), np.abs(points).max(axis=0) > 2 - 1e-9
    moved[edge] = membrane(*points[:, edge])
    return float(np.sqrt(weights @ (values - moved) ** 2))


class Tracking:
    """The cost of `poisson-control` and its L² gradient, with one Cholesky factorisation."""

    def __init__(self, domain: Domain) -> None:
        self._poisson = poisson = Poisson(domain, lambda x, y: 0 * x)
        self.U = fem.functionspace(domain.mesh, ("DG", 0))
        self.weights, v = volumes(self.U), ufl.TestFunction(poisson.V)
        self._ksp = poisson.solver("preonly", "cholesky")
        self._ksp.getPC().setFactorSolverType("mumps")
        self._mass = assembled(ufl.TrialFunction(poisson.V) * v * ufl.dx)
        self._coupling = assembled(ufl.TrialFunction(self.U) * v * ufl.dx)
        x, y = ufl.SpatialCoordinate(domain.mesh)
        goal = ufl.sin(2 * np.pi * x) * ufl.sin(2 * np.pi * y) * ufl.exp(2 * x) / 6
        self._goal = fem.assemble_vector(fem.form(goal * v * ufl.dx(degree=2))).array.copy()
        self._control, self._load = self._coupling.createVecs()
        self._state = self._load.duplicate()

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        control, load, state = self._control, self._load, self._state
        control.array[:] = u
        self._coupling.mult(control, load)
        self._solve()
        self._mass.mult(state, load)
        cost = state.array @ (load.array / 2 - self._goal) + COST / 2 * self.weights @ u**2
        load.array[:] -= self._goal
        self._solve()
        self._coupling.multTranspose(state, control)
        return cost, COST * u + control.array / self.weights

    def _solve(self) -> None:
        self._load.array[self._poisson.edge] = 0
        self._ksp.solve(self._load, self._state)


def control_bqnls(domain: Domain) -> fem.Function:
    """In the variables √mass · u the Euclidean product is L²'s. The cost is scaled by 1/α."""
    tracking = Tracking(domain)
    root, u = np.sqrt(tracking.weights), fem.Function(tracking.U)

    def evaluate(tao: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> float:
        cost, gradient = tracking(x.array_r / root)
        out.array[:] = root * gradient / COST
        return cost / COST

    x, lower, upper, gradient = (u.x.petsc_vec.duplicate() for _ in range(4))
    lower.array[:], upper.array[:] = -30 * root, 30 * root
    tao = PETSc.TAO().create(x.comm)
    tao.setType("bqnls")
    tao.setObjectiveGradient(evaluate, gradient)
    tao.setVariableBounds(lower, upper)
    tao.setTolerances(gatol=4e-11 / COST, grtol=0, gttol=0)  # What tol = 1e-8 asks of fvi here.
    tao.solve(x)
    u.x.array[:] = x.array / root
    return u


def control_residual(u: fem.Function) -> float:
    """‖u − P(u − gradient)‖."""
    tracking, values = Tracking(Domain(u.function_space.mesh)), u.x.array
    moved = np.clip(values - tracking(values)[1], -30, 30)
    return float(np.sqrt(tracking.weights @ (values - moved) ** 2))

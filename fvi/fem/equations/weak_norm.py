"""The H⁻¹ norm on a mesh."""

import math
from typing import Any

import numpy as np

from fvi.fem.equations.linear_solvers import Use, linear_solver
from fvi.fem.meshes.building import dolfinx, outer_facets
from fvi.fem.spaces import assembly
from fvi.linalg import Comm
from fvi.validation import Array


class WeakNorm:
    """The largest ∫xv over P1 functions v with ‖∇v‖ = 1 that vanish on the boundary."""

    def __init__(self, comm: Comm, space: Any) -> None:
        import ufl

        fem, mesh = dolfinx().fem, space.mesh
        V = fem.functionspace(mesh, ("Lagrange", 1))
        if space.dofmap.bs > 1:
            space = fem.functionspace(mesh, space.ufl_element().sub_elements[0])
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        laplacian = assembly.matrix(comm, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        boundary = fem.locate_dofs_topological(V, mesh.topology.dim - 1, outer_facets(mesh))
        self._comm = comm
        self._load = assembly.mass(comm, V, space)
        self._solver = linear_solver(Use.STATIONARY, laplacian, mesh, symmetric=True)
        self._solver.restrict(~np.isin(np.arange(laplacian.local_rows), boundary))

    def __call__(self, values: Array) -> float:
        load = self._load.times(values)
        potential = np.empty_like(load)
        self._solver.solve(load, potential)
        return math.sqrt(max(self._comm.sum(float(load @ potential)), 0.0))

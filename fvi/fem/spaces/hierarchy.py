"""A mesh's spaces, and its links to the next coarser mesh."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes import Domain
from fvi.fem.meshes.building import dolfinx
from fvi.fem.spaces import assembly
from fvi.fem.spaces.functions import MeshSpace, transfer_matrix
from fvi.fem.spaces.l2 import L2
from fvi.fem.spaces.spacetime import SpaceTime
from fvi.linalg import Comm, Vector
from fvi.linalg.matrix import SparseMatrix, collect_garbage
from fvi.validation import Array, describe, number

#: Multigrid factors the matrix on the first mesh with no more vertices than this.
COARSEST = 1500


class Level:
    """One mesh of a hierarchy. Problems on it and multigrid on finer meshes share its parts."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.mesh = domain, domain.mesh
        self.comm = Comm.of(self.mesh.comm).lasting()
        self._function_spaces: list[Any] = []  # Held, so that a live problem's are never shelved.
        self.vertices: int = self.mesh.topology.index_map(0).size_global

    @classmethod
    def of(cls, domain: Any) -> "Level":
        """The level for a problem's first argument."""
        if isinstance(domain, Level):
            return domain
        if not isinstance(domain, Domain | dolfinx().mesh.Mesh):
            raise InputError(
                f"domain must be a fvi.fem.Domain or a DOLFINx mesh, got {describe(domain)}"
            )
        level = cls(domain if isinstance(domain, Domain) else Domain(domain))
        collect_garbage(level.comm)
        return level

    @cached_property
    def nodal(self) -> L2:
        """The P1 space."""
        return self._space_of(("Lagrange", 1))

    @cached_property
    def cellwise(self) -> L2:
        """The DG0 space."""
        return self._space_of(("DG", 0))

    def _space_of(self, element: tuple[str, int]) -> L2:
        self._function_spaces.append(dolfinx().fem.functionspace(self.mesh, element))
        return L2(self._function_spaces[-1])

    @cached_property
    def coarser(self) -> "Level | None":
        domain = self.domain.coarser()
        return None if domain is None else Level(domain)

    def prolongations(self) -> list[SparseMatrix]:
        """The P1 interpolations between the levels that multigrid uses, finest first."""
        if self.vertices <= COARSEST or self.coarser is None:
            return []
        return [transfer_matrix(self.coarser.nodal, self.nodal), *self.coarser.prolongations()]

    def coarsened(self, value: Any, degree: int) -> Any:
        """A problem's datum as the coarser level can take it. UFL is interpolated to `degree`."""
        if isinstance(value, Mapping):
            return {key: self.coarsened(part, degree) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return [self.coarsened(part, degree) for part in value]
        if assembly.is_ufl(value) and value.ufl_shape:
            rest = (slice(None),) * (len(value.ufl_shape) - 1)
            return [self.coarsened(value[i, *rest], degree) for i in range(value.ufl_shape[0])]
        if assembly.is_ufl(value):
            value = self.space(degree).as_vector(value, "a coefficient")
        # An array of up to three entries has one for each axis, not for each vertex or cell.
        if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > 3:
            value = self.space_for(value).vector(value)
        if not isinstance(value, Vector) or self.coarser is None:
            return value
        source = value.space
        target = self.coarser.space(source.degree)
        if isinstance(source, SpaceTime):
            return SpaceTime(target, source.horizon, source.steps).interpolate(value)
        return target.interpolate(value)

    def space(self, degree: int) -> L2:
        return self.nodal if degree else self.cellwise

    def space_for(self, array: Array) -> L2:
        """The space of a whole array with a row for each vertex, or else for each cell."""
        return self.space(len(array) == self.vertices or len(array) != self.cellwise.size)

    def in_time(self, value: Any, name: str, horizon: float, steps: int) -> Any:
        """A datum for these time steps. An array with a column for each becomes a vector."""
        if isinstance(value, np.ndarray) and value.ndim == 2:
            return SpaceTime(self.space_for(value), horizon, steps).vector(value, name=name)
        source = value.space if isinstance(value, Vector) else None
        if isinstance(source, SpaceTime) and (source.horizon, source.steps) != (horizon, steps):
            return SpaceTime(source.spatial, horizon, steps).interpolate(value)
        return value

    def datum(self, value: Any, name: str) -> Any:
        """A scalar datum as a number, a function of the coordinates or a UFL expression."""
        if isinstance(value, Vector) and isinstance(value.space, MeshSpace):
            value = value.space.function(value)
        if assembly.is_ufl(value):
            assembly.require_on(self.mesh, value, name)
            value = float(assembly.literal(value)) if assembly.is_literal(value) else value
        if callable(value):
            return value
        if isinstance(value, np.ndarray) and value.ndim:
            space = self.space_for(value)
            return space.function(space.vector(value, name=name))
        try:
            return number(name, value)
        except InputError:
            raise InputError(
                f"{name} must be a finite number, a function of the coordinates or a scalar UFL "
                f"expression, got {describe(value)}"
            ) from None

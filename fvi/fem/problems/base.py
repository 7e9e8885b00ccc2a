"""What the problems on a mesh share: their arguments, and their coarser copies."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from fvi.errors import InputError
from fvi.fem.equations.dirichlet import DirichletCondition
from fvi.fem.equations.linear import Equation
from fvi.fem.meshes import Domain
from fvi.fem.spaces.assembly import is_ufl
from fvi.fem.spaces.hierarchy import Level
from fvi.linalg import Vector
from fvi.linalg.copying import CopiedInFull
from fvi.linalg.matrix import collect_garbage
from fvi.linalg.types import Datum, DolfinxMesh, VectorLike
from fvi.operators import Operator
from fvi.problem import VI, data_for
from fvi.sets import Box
from fvi.spaces.following import follow, share_user_data

DomainLike: TypeAlias = Domain | DolfinxMesh | Level

#: One datum for the whole boundary, one for each named part, or DOLFINx's own conditions.
Dirichlet: TypeAlias = Datum | Mapping[Any, Datum] | Sequence[DirichletCondition] | None


class MeshProblem(VI, CopiedInFull):
    """A problem with bounds and an equation.

    Attributes:
        domain: The mesh with its named boundaries.
    """

    def __init__(
        self, F: Operator, C: Box, equation: Equation, *, exact: VectorLike | None, name: str | None
    ) -> None:
        super().__init__(F, C, solution=exact, name=name)
        self.domain: Domain = equation.level.domain
        self._equation = equation
        self._coarser: list[VI | None] = []  # Empty until `coarser` has been asked.
        follow(self, equation.comm, MeshProblem._forget_coarser, F, C)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy has its own bounds and vectors, and shares the mesh, the data and the matrices."""
        share_user_data(vars(self), memo)
        return super().__deepcopy__(memo)

    def _forget_coarser(self) -> None:
        self._coarser = []
        collect_garbage(self.space.comm)  # In parallel, this frees the old matrices and factors.

    def coarser(self) -> VI | None:
        """The same problem on the next coarser mesh. Collective.

        There is none without such a mesh, or if forms or `DirichletBC`s tie the problem to its own.
        """
        with data_for(self):
            if not self._coarser:
                self._coarser = [self._coarsened()]
            return self._coarser[0]

    def _coarsened(self) -> VI | None:
        # Data that suit this mesh may be singular or cross on that one.
        with contextlib.suppress(InputError):
            terms = self._equation.coarser_terms()
            if terms is not None and (level := self._equation.level.coarser) is not None:
                return self._on_level(level, terms)
        return None

    def _on_level(self, level: Level, terms: dict[str, Any]) -> VI:
        """This problem on the next coarser level, given its equation's terms there."""
        raise NotImplementedError


def active_set(box: Box, x: Vector) -> Vector:
    """−1 at the lower bound, +1 at the upper one, and 0 elsewhere."""
    return Vector(x.space, np.subtract(x.values >= box.upper, x.values <= box.lower, dtype=float))


def portable_bounds(box: Box, lower: Any, upper: Any) -> dict[str, Any]:
    """The bounds in a form that can move to another mesh: as given, or else as vectors."""
    return {
        name: given
        if isinstance(field, float) or (callable(given) and not is_ufl(given))
        else Vector(box.space, field)
        for name, given, field in (("lower", lower, box.lower), ("upper", upper, box.upper))
    }

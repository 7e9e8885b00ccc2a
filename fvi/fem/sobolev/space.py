"""H¹ on a DOLFINx mesh."""

import math
import zlib
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, overload

import numpy as np

from fvi.errors import InputError
from fvi.fem.equations.dirichlet import DirichletCondition, fixed_by, pinned_bounds
from fvi.fem.equations.linear import Equation
from fvi.fem.equations.linear_solvers import Use
from fvi.fem.meshes.building import dolfinx
from fvi.fem.sobolev.gram import Gram, GramSolver
from fvi.fem.sobolev.projection import BoxProjection
from fvi.fem.spaces import assembly
from fvi.fem.spaces.functions import MeshSpace
from fvi.fem.spaces.hierarchy import Level
from fvi.linalg import Vector
from fvi.linalg.matrix import dot
from fvi.linalg.metric import BoxSolver, Field, Metric
from fvi.linalg.types import DolfinxSpace, VectorLike
from fvi.methods.newton.systems import Mask
from fvi.operators import Operator
from fvi.operators.riesz import represented
from fvi.spaces.base import metric_of
from fvi.spaces.following import Follower, follow
from fvi.validation import Array


class H1(MeshSpace, Follower):
    """H¹ over a DOLFINx space of continuous linear functions (P1), with Dirichlet conditions.

    The inner product is ∫∇u·∇v, plus ∫uv on any connected part of the mesh where nothing is fixed.
    A vector has a value at every vertex. One that is not 0 at the fixed vertices also gets the mean
    of its square there, times the volume over the squared diameter, so that constants have a norm.

    A `Box`, `Ball`, `HalfSpace` or `Hyperplane` here holds only functions that meet the conditions.
    Vectors are made as in `fvi.fem.L2`, also from those of that space. Every method is collective.

    Args:
        V: The DOLFINx function space, which is scalar.
        bcs: `DirichletBC`s on V. A solve takes their values as they are then.

    Attributes:
        function_space: V.
        mesh: Its mesh.
        degree: 1.
    """

    _mesh_holders = ("_kept_metric",)

    def __init__(
        self, V: DolfinxSpace, bcs: Sequence[DirichletCondition] | DirichletCondition = ()
    ) -> None:
        super().__init__(V)
        if self.degree != 1 or self.components != 1:
            raise InputError(
                f'H1 needs a scalar ("Lagrange", 1) space, got {self!r}. For several components, '
                "join scalar spaces with fvi.spaces.ProductSpace."
            )
        self._fix(*fixed_by(self.comm, V, bcs), level=None)
        follow(self, self.comm, partial(_take_conditions, V), bcs=bcs)

    def _fix(self, fixed: Mask, values: Array, level: Level | None) -> None:
        gram = Gram(self.comm, self.function_space, self._volumes, fixed, level)
        self._fixed_vertices, self._fixed_values = fixed, values.copy()
        self._kept_metric = _SobolevMetric(gram, self._fixed_values)
        self._identity = "H1", self.comm.sum(float(zlib.crc32(np.packbits(fixed))))

    @cached_property
    def _kept_metric(self) -> "_SobolevMetric":  # type: ignore[override]
        """The metric anew, after shelving has dropped it."""
        gram = Gram(self.comm, self.function_space, self._volumes, self._fixed_vertices, None)
        return _SobolevMetric(gram, self._fixed_values)

    @overload
    def riesz(self, functional: Operator) -> Operator: ...
    @overload
    def riesz(self, functional: VectorLike) -> Vector: ...
    def riesz(self, functional: Any) -> Vector | Operator:
        """The Riesz representative r, with ⟨r, v⟩ = ℓ(v) where both are 0 at the fixed vertices.

        Args:
            functional: ℓ, as a linear UFL form or a compiled one. Or anything that makes a vector
                f, for ℓ(v) = ∫fv in the product of `fvi.fem.L2`. Or an operator G on that space,
                which gives the operator u ↦ `riesz(G(u))`, with its derivative.
        """
        import ufl

        if isinstance(functional, Operator):
            if not (
                self._has_unknowns_of(space := functional.space) and metric_of(space).is_diagonal
            ):
                raise InputError(
                    f"riesz takes an operator on fvi.fem.L2 over the V of {self!r}, got one on "
                    f"{space!r}"
                )
            return represented(self, functional)
        if isinstance(functional, ufl.Form | dolfinx().fem.Form):
            x = Vector(self, assembly.load(self.comm, functional, self.function_space))
        else:
            x = self.vector(functional, name="the functional")
            x.values *= self._volumes
        self._kept_metric.represent(x.values)
        return x

    def weak_norm(self, x: VectorLike) -> float:
        """The L² norm, which on bounded sets tends to 0 exactly under weak convergence in H¹."""
        values = self.as_vector(x, "x").values
        return math.sqrt(self.comm.sum(dot(values, self._volumes * values)))

    def random(self, seed: int = 0) -> Vector:
        """A vector with entries spread over (−1, 1), and 0 at the fixed vertices."""
        x = super().random(seed)
        x.values[self._kept_metric.gram.fixed] = 0
        return x


def h1_for(equation: Equation) -> H1:
    """The space with an equation's Dirichlet values, whose solves may use its coarser meshes."""
    space = H1(equation.V)
    space._fix(~equation.free, equation.boundary_values(), equation.level)
    # The metric follows the equation, not the space, which a result keeps.
    read = partial(_take_boundary_values, equation)
    follow(space._kept_metric, space.comm, read, equation.terms.dirichlet)
    return space


def _take_conditions(V: DolfinxSpace, space: H1, bcs: Any) -> None:
    _, space._fixed_values[:] = fixed_by(space.comm, V, bcs)


def _take_boundary_values(equation: Equation, metric: "_SobolevMetric") -> None:
    metric.values[:] = equation.boundary_values()


def gram_of(space: H1) -> Gram:
    """The space's Gram matrix."""
    return space._kept_metric.gram


class _SobolevMetric(Metric, Follower):
    def __init__(self, gram: Gram, values: Array) -> None:
        super().__init__(gram.comm, gram.volumes)
        self.gram, self.values, self._free = gram, values, ~gram.fixed
        self.has_conditions = gram.comm.any(gram.fixed.any())
        self._last: Array | None = None

    def times(self, x: Array, out: Array) -> Array:
        return self.gram.times(x, out)

    def diagonal(self) -> Array:
        return self.gram.diagonal

    def represent(self, load: Array) -> None:
        x = np.zeros_like(load)
        self._solver.solve(self._free, load, x, self._last)
        load[:] = self._last = x

    def impose(self, x: Array, *, homogeneous: bool = False) -> None:
        values = 0.0 if homogeneous else self.values
        change = values - x
        self._solver.solve(self._free, 0.0, change)
        x[:] = np.where(self._free, x + change, values)

    def box_solver(self, lower: Field, upper: Field) -> BoxSolver:
        gram = self.gram
        bounds = pinned_bounds(self.comm, gram.V, gram.fixed, self.values, lower, upper)
        return BoxProjection(gram, *bounds)

    @cached_property
    def _solver(self) -> GramSolver:
        return GramSolver(self.gram, Use.RIESZ_MAP)

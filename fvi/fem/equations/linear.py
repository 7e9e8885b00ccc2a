"""A linear elliptic equation on one mesh: its matrix, its load and its boundary values."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.errors import InputError
from fvi.fem.equations.coefficients import bilinear_form, reaction_term
from fvi.fem.equations.dirichlet import are_on, conditions_in, own_unknowns, own_values
from fvi.fem.meshes.building import dolfinx
from fvi.fem.meshes.domain import grid_of
from fvi.fem.spaces import assembly, dofs, quadrature
from fvi.fem.spaces.hierarchy import Level
from fvi.fem.spaces.l2 import L2
from fvi.fem.spaces.spacetime import SpaceTime, at_time
from fvi.linalg import Vector
from fvi.linalg.copying import OnMesh
from fvi.linalg.differences import row_sums
from fvi.linalg.matrix import collect_garbage
from fvi.spaces.following import Follower, follow, frozen
from fvi.validation import Array, describe


@dataclass(frozen=True)
class Terms:
    """An equation as the user gave it."""

    diffusion: Any = 1
    advection: Any = None
    reaction: Any = 0
    source: Any = 0
    dirichlet: Any = 0
    forms: Any = None


class Equation(Follower, OnMesh):
    """The assembled terms. Dirichlet unknowns stay in the matrix, and `free` marks the others.

    A `moment` is `None` for a stationary equation, else a step's number and the time at its end.
    The matrix follows the coefficients. Loads and boundary values are read at each call.
    """

    def __init__(self, level: Level, terms: Terms) -> None:
        terms = Terms(**frozen(vars(terms)))
        self.level, self.terms, self.comm = level, terms, level.comm
        if terms.forms is None:
            form = bilinear_form(level, terms.diffusion, terms.advection, terms.reaction)
            self._linear_form = None
        else:
            form, self._linear_form = _checked_forms(level, terms)
        self.form = form
        self.V = form.arguments()[0].ufl_function_space()
        #: Whether the unknown is P1, as transfers between meshes need.
        self.linear = self.V.ufl_element().degree == 1
        if self.linear and terms.forms is not None:
            level.nodal = L2(self.V)
        self.matrix = assembly.matrix(self.comm, form)
        self.symmetric = self.matrix.is_symmetric()
        self._boundaries = self._located(terms.dirichlet)
        self.free: NDArray[np.bool_] = np.ones(self.matrix.local_rows, dtype=bool)
        for indices, _, _ in self._boundaries:
            self.free[indices] = False
        #: What `load` reads.
        self.load_data = terms.source, self._linear_form
        coefficients = terms.diffusion, terms.advection, terms.reaction
        given = coefficients if terms.forms is None else form
        follow(self, self.comm, Equation._reassemble, given)

    def _reassemble(self) -> None:
        terms = self.terms
        if terms.forms is None:  # This checks the new coefficients.
            self.form = bilinear_form(self.level, terms.diffusion, terms.advection, terms.reaction)
        collect_garbage(self.comm)  # In parallel, this frees the factors from the change before.
        self.matrix = assembly.matrix(self.comm, self.form)
        self.symmetric = self.matrix.is_symmetric()
        vars(self).pop("row_sums", None)

    def load(self, moment: tuple[int, float] | None = None) -> Array:
        """The right-hand side, without the Dirichlet values."""
        load, _ = self.moments(self.terms.source, "source", moment)
        if self._linear_form is not None:
            load += assembly.vector(self.comm, self._linear_form, self.V, "the linear form")
        return load

    def moments(
        self, value: Any, name: str, moment: tuple[int, float] | None, less: float = 0.0
    ) -> tuple[Array, float]:
        """∫fφ for this rank's basis functions φ, and ∫f², where f is the datum minus `less`."""
        import ufl

        f = self._datum(value, name, moment)
        if assembly.is_ufl(f):
            f = f - dolfinx().fem.Constant(self.level.mesh, less) if less else f
            dx = ufl.dx(domain=self.level.mesh)
            moments = assembly.vector(self.comm, f * ufl.TestFunction(self.V) * dx, self.V, name)
            return moments, assembly.scalar(self.comm, f * f * dx)
        if self.linear and not callable(f):
            f -= less
            return f * self.level.nodal.weights, f * f * self.level.nodal.total_weight
        return quadrature.moments(self.comm, self.V, f, name, less)

    def squared_distance(
        self, state: Array, value: Any, name: str, moment: tuple[int, float] | None
    ) -> float:
        """∫(y − f)² for a datum f and this rank's values of y."""
        import ufl

        f, y = self._datum(value, name, moment), self.function(state)
        if assembly.is_ufl(f):
            return assembly.scalar(self.comm, (y - f) ** 2 * ufl.dx)
        return quadrature.moments(self.comm, self.V, f, name, y.x.array)[1]

    def function(self, values: Array) -> Any:
        """A new DOLFINx `Function` with these values at this rank's unknowns."""
        function = dolfinx().fem.Function(self.V)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return function

    def boundary_values(self, moment: tuple[int, float] | None = None) -> Array:
        """The Dirichlet values, and 0 at the free unknowns."""
        values = np.zeros(self.matrix.local_rows)
        for indices, value, name in self._boundaries:
            if isinstance(value, dolfinx().fem.DirichletBC):
                values[indices] = own_values(value, self.V)
            else:
                values[indices] = self.nodal_values(value, name, moment, indices)
        return values

    def nodal_values(
        self, value: Any, name: str, moment: tuple[int, float] | None = None, indices: Any = ...
    ) -> Array:
        """A datum at some or all of this rank's unknowns."""
        f = self._datum(value, name, moment)
        if assembly.is_ufl(f):
            values: Array = assembly.nodal_values(self.V, f, name)[indices]
            return values
        points = self._coordinates[indices]
        with self.comm.together():
            return quadrature.finite_samples(f, points, name)

    @cached_property
    def row_sums(self) -> Array:
        """A·1. Diffusion and advection add nothing to it, so their rounding errors are left out."""
        reaction = reaction_term(self.level, self.terms.reaction)
        has_none = not assembly.is_ufl(reaction) and reaction == 0
        return row_sums(
            self.matrix, 0.0 if has_none else self.moments(reaction, "reaction", None)[0]
        )

    def loose_parts(self) -> NDArray[np.bool_]:
        """For each connected part of the mesh, whether a constant may be added to u there."""
        held = ~self.free | (row_sums(self.matrix) != 0)
        return ~self.sum_by_part(held).astype(bool)

    def sum_by_part(self, values: Any) -> Array:
        """The sum of the unknowns' values over each connected part of the mesh."""
        count, parts = self._parts
        return self.comm.sum(np.bincount(parts, values, count).astype(np.float64))

    def singular(self, detail: str) -> InputError:
        """The error for a part of the mesh on which a constant may be added to u."""
        count = self._parts[0]
        where = "" if count == 1 else f" of one of the mesh's {count} separate parts"
        advice = "" if count == 1 else " Parts that should touch must share their nodes."
        return InputError(
            f"the equation is singular: with natural conditions on the whole boundary{where} and "
            f"no reaction, {detail}. Give a Dirichlet boundary or a positive reaction.{advice}"
        )

    @cached_property
    def _parts(self) -> tuple[int, Any]:
        if grid_of(self.level.domain) is not None:
            return 1, np.zeros(self.matrix.local_rows, dtype=np.int8)
        return dofs.connected_parts(self.comm, self.V)

    def coarser_terms(self) -> dict[str, Any] | None:
        """The terms for the coarser level. `None` without one, or for forms or DirichletBCs."""
        terms = self.terms
        if terms.forms is not None or conditions_in(terms.dirichlet) or self.level.coarser is None:
            return None
        return {
            field.name: self.level.coarsened(getattr(terms, field.name), field.name == "dirichlet")
            for field in fields(terms)
        }

    @cached_property
    def _coordinates(self) -> Array:
        return self.level.nodal.coordinates if self.linear else dofs.coordinates(self.V)

    def _datum(self, value: Any, name: str, moment: tuple[int, float] | None) -> Any:
        if moment is not None and isinstance(value, Vector) and isinstance(value.space, SpaceTime):
            value = value.space.at(value, moment[0])
        value = self.level.datum(value, name)
        return value if moment is None else at_time(value, moment[1], self.level.mesh, name)

    def _located(self, dirichlet: Any) -> list[tuple[Any, Any, str]]:
        """This rank's unknowns on each Dirichlet boundary, with its value and its name."""
        if dirichlet is None or (isinstance(dirichlet, list | tuple) and not dirichlet):
            return []
        if conditions := conditions_in(dirichlet):
            if not are_on(self.comm, self.V, conditions):
                raise InputError(
                    "dirichlet holds a DirichletBC on another space than the state's, which is "
                    'that of forms, or else ("Lagrange", 1) on the mesh of the domain'
                )
            return [(own_unknowns(bc), bc, "dirichlet") for bc in conditions]
        parts = dirichlet if isinstance(dirichlet, Mapping) else {None: dirichlet}
        return [
            (
                self._on_boundary(name),
                value,
                "dirichlet" if name is None else f"dirichlet[{name!r}]",
            )
            for name, value in parts.items()
        ]

    def _on_boundary(self, name: str | int | None) -> Any:
        """This rank's own unknowns on a named boundary, or on the whole."""
        domain, mesh = self.level.domain, self.level.mesh
        if (grid := grid_of(domain)) is None or not self.linear:
            facets = domain.facets(name)
            found = dolfinx().fem.locate_dofs_topological(self.V, mesh.topology.dim - 1, facets)
            return found[found < self.matrix.local_rows]
        # On a grid a vertex's number tells its side. Making facets would cost as much as assembly.
        cells = grid.cells
        numbers = np.asarray(mesh.geometry.input_global_indices)[dofs.own_nodes(self.V)]
        places = np.unravel_index(numbers, [count + 1 for count in cells], order="F")
        sides = [at == end for at, count in zip(places, cells, strict=True) for end in (0, count)]
        return np.flatnonzero(
            np.any(sides, axis=0) if name is None else sides[domain.tag(name) - 1]
        )


def _is_nothing(form: Any) -> bool:
    return form is None or (isinstance(form, int | float) and form == 0)


def _checked_forms(level: Level, terms: Terms) -> tuple[Any, Any]:
    import ufl

    forms = terms.forms
    if isinstance(forms, ufl.equation.Equation):
        forms = (forms.lhs, forms.rhs)
    if isinstance(forms, list | tuple) and len(forms) == 2 and _is_nothing(forms[1]):
        forms = (forms[0], ufl.Form([]))
    if not (
        isinstance(forms, list | tuple)
        and all(isinstance(form, ufl.Form) for form in forms)
        and len(forms) == 2
        and len(forms[0].arguments()) == 2
        and (forms[1].empty() or len(forms[1].arguments()) == 1)
    ):
        raise InputError(
            f"forms must be a bilinear and a linear UFL form, (a, L), got {describe(forms)}"
        )
    for name in ("diffusion", "advection", "reaction"):
        given = getattr(terms, name)
        if not (isinstance(given, int | float | None) and given == getattr(Terms, name)):
            raise InputError(f"give either forms or {name}: the bilinear form holds that term")
    V, *others = (argument.ufl_function_space() for form in forms for argument in form.arguments())
    if V.mesh is not level.mesh or any(other != V for other in others):
        raise InputError("the forms must have one function space, on the mesh of the domain")
    element = V.ufl_element()
    if V.value_shape or element.family_name != "P" or element.discontinuous or V.component():
        raise InputError("the forms must be on a scalar, continuous Lagrange space")
    return forms[0], forms[1]

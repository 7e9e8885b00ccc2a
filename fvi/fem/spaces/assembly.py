"""Turns UFL forms into matrices and arrays."""

from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes.building import dolfinx
from fvi.fem.spaces import form_cache
from fvi.fem.spaces.dofs import global_dofs, own_cells, summed_on_owners
from fvi.linalg import Comm
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.types import PLAIN, UflExpression
from fvi.validation import Array


def is_ufl(value: object) -> bool:
    """Whether `value` is a UFL expression, which includes DOLFINx functions and constants."""
    return not isinstance(value, PLAIN) and isinstance(value, UflExpression)


def is_literal(expression: Any) -> bool:
    """Whether a UFL expression is on no mesh, as 0·x and the entries of the identity are."""
    import ufl

    return not ufl.domain.extract_domains(expression)


def literal(expression: Any) -> Array:
    """The value of such an expression, which DOLFINx cannot evaluate."""
    shape = expression.ufl_shape
    return np.reshape([float(expression((), index)) for index in np.ndindex(shape)], shape)


def matrix(comm: Comm, form: Any) -> SparseMatrix:
    """The matrix of a bilinear form, without boundary conditions. Collective."""
    from scipy.sparse import csr_array

    assembled = dolfinx().fem.assemble_matrix(_compiled(comm, form))
    assembled.scatter_reverse()
    starts = assembled.indptr[: assembled.index_map(0).size_local + 1]
    values, numbering = assembled.data[: starts[-1]], assembled.index_map(1)
    if comm.any(not np.isfinite(values).all()):
        raise InputError("the equation's coefficients must be finite, got NaN or infinity")
    columns = assembled.indices[: starts[-1]]
    columns = columns.copy() if comm.size == 1 else global_dofs(numbering)[columns]
    rows = csr_array(
        (values, columns, starts.copy()), shape=(len(starts) - 1, numbering.size_global)
    )
    rows.eliminate_zeros()  # Right angles make up to half of a Laplacian's entries vanish.
    return SparseMatrix.from_rows(comm, rows.indptr, rows.indices, rows.data, numbering.size_local)


def vector(comm: Comm, form: Any, space: Any, name: str) -> Array:
    """This rank's entries of a linear form. Collective."""
    if form.empty():
        return np.zeros(space.dofmap.index_map.size_local)
    parts = dolfinx().fem.assemble_vector(_compiled(comm, form)).array
    if comm.any(not np.isfinite(parts).all()):
        raise InputError(f"{name} must be finite, got NaN or infinity")
    values: Array = summed_on_owners(space, parts)
    return values


def load(comm: Comm, form: Any, space: Any) -> Array:
    """The same for a user's form, which may be compiled already, and is checked."""
    fem = dolfinx().fem
    if not isinstance(form, fem.Form) and form.empty():
        return vector(comm, form, space, "the form")
    compiled = form if isinstance(form, fem.Form) else _compiled(comm, form)
    if [own.dofmap for own in compiled.function_spaces] != [space._cpp_object.dofmap]:
        raise InputError(
            "the form must be linear: a test function from this space's V, and no trial function"
        )
    values: Array = summed_on_owners(space, fem.assemble_vector(compiled).array)
    return values


def scalar(comm: Comm, form: Any) -> float:
    """The value of a functional. Collective."""
    return comm.sum(float(dolfinx().fem.assemble_scalar(_compiled(comm, form))))


def mass(comm: Comm, test_space: Any, trial_space: Any) -> SparseMatrix:
    """The matrix of ∫uv between two spaces on one mesh. Collective."""
    import ufl

    return matrix(comm, ufl.TrialFunction(trial_space) * ufl.TestFunction(test_space) * ufl.dx)


def simplex_mass(comm: Comm, nodal: Any, cellwise: Any, volumes: Array) -> SparseMatrix:
    """`mass` between P1 and DG0 on straight simplices, whose vertices have equal shares."""
    numbering, corners = nodal.dofmap.index_map, nodal.dofmap.list.shape[1]
    columns = global_dofs(numbering)[nodal.dofmap.list[own_cells(cellwise)]].ravel()
    starts, shares = np.arange(0, columns.size + 1, corners), np.repeat(volumes / corners, corners)
    by_cell = SparseMatrix.from_rows(comm, starts, columns, shares, numbering.size_local)
    return SparseMatrix(by_cell.mat.transpose())


def nodal_values(space: Any, expression: Any, name: str) -> Array:
    """This rank's own entries of a UFL expression's interpolant. Collective."""
    fem = dolfinx().fem
    require_on(space.mesh, expression, name, space.ufl_element().reference_value_shape)
    function = fem.Function(space)
    if isinstance(expression, fem.Function):
        function.interpolate(expression)
    elif is_literal(expression):
        function.x.array.reshape(-1, space.dofmap.bs)[:] = literal(expression)
    else:
        points = space.element.interpolation_points
        function.interpolate(form_cache.expression(Comm(space.mesh.comm), expression, points))
    owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    return np.array(function.x.array[:owned])


def require_on(mesh: Any, expression: Any, name: str, shape: tuple[int, ...] | None = ()) -> None:
    """Refuse an expression of another shape or mesh, and update its functions' ghosts."""
    import ufl

    if shape is not None and expression.ufl_shape != shape:
        raise InputError(f"{name} must have shape {shape}, got shape {expression.ufl_shape}")
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise InputError(
            f"{name} is defined on another mesh. Build it on this one, or bring a Function over "
            "with space.interpolate(f)."
        )
    for function in ufl.algorithms.extract_coefficients(expression):
        function.x.scatter_forward()


def _compiled(comm: Comm, form: Any) -> Any:
    for function in form.coefficients():
        function.x.scatter_forward()
    return form_cache.form(comm, form)

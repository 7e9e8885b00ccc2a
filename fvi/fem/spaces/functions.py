"""What the spaces on a DOLFINx mesh share: their unknowns, and transfer between meshes."""

import math
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fvi.errors import InputError
from fvi.fem.meshes.building import dolfinx, require_supported
from fvi.fem.meshes.shelving import KeptSpace
from fvi.fem.spaces import assembly, dofs, quadrature
from fvi.fem.spaces.transfer import interpolation
from fvi.linalg import Comm, Vector
from fvi.linalg.copying import OnMesh
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.types import DolfinxFunction, DolfinxSpace, VectorLike
from fvi.spaces.base import Space, require_room
from fvi.spaces.stored import has_points, resampled
from fvi.validation import Array, describe, number


class MeshSpace(Space, OnMesh):
    """The functions of a DG0 or P1 space. A subclass gives them an inner product.

    Attributes:
        function_space: V.
        mesh: Its mesh.
        degree: 0 for DG0 and 1 for P1.
    """

    #: The inner product's name, and whatever else tells it from others on the same unknowns.
    _identity: tuple[Any, ...] = ("L2",)

    #: A subclass's cached properties that hold V or the mesh. Shelving those drops them.
    _mesh_holders: tuple[str, ...] = ()

    def __init__(self, V: DolfinxSpace) -> None:
        self.degree = _degree(V)
        comm = Comm.of(V.mesh.comm).lasting()
        numbering, components, topology = V.dofmap.index_map, V.dofmap.bs, V.mesh.topology
        require_room(comm, numbering.size_global * components)
        super().__init__(comm, numbering.size_global, numbering.size_local, components)
        volumes, _ = quadrature.moments(comm, V, 1.0, "1")
        if comm.any(not (volumes > 0).all()):
            raise InputError("the mesh has a cell with no volume; repair it or generate it again")
        self._volumes = np.repeat(volumes, components)
        # Two spaces with one element on one mesh can still order their unknowns differently.
        self._ordering = comm.sum(float(zlib.crc32(V.dofmap.list.ravel())))
        self._last_transfer: tuple[object, SparseMatrix] | None = None
        self._cells_in_words = (
            f"{topology.index_map(topology.dim).size_global} {topology.cell_name()} cells"
        )
        self._kept_space = KeptSpace(V, self, ("function_space", "mesh", *self._mesh_holders))
        self.function_space, self.mesh = V, V.mesh

    @cached_property
    def function_space(self) -> Any:
        """V."""
        return self._kept_space.get()

    @cached_property
    def mesh(self) -> Any:
        """Its mesh."""
        return self.function_space.mesh

    @cached_property
    def coordinates(self) -> Array:
        """Where this rank's entries lie: the cells' midpoints, or the vertices."""
        points = dofs.coordinates(self.function_space)
        return points[:, 0] if points.shape[1] == 1 else points

    @property
    def labels(self) -> NDArray[np.uint64]:
        """A hash for each of this rank's entries that is the same on any number of ranks."""
        return dofs.with_columns(self._row_labels, self.components)

    def gather_coordinates(self) -> Array:
        """All coordinates on every rank, in the order of `x.gather()`."""
        return self.comm.concatenate(self.coordinates).reshape(-1, *self.coordinates.shape[1:])

    def function(self, x: VectorLike, name: str = "f") -> Any:
        """A new DOLFINx `Function` with the values of x, its ghosts included."""
        function = dolfinx().fem.Function(self.function_space, name=name)
        function.x.array[: self.local_size] = self.as_vector(x, "x").values
        function.x.scatter_forward()
        return function

    def interpolate(self, x: Vector | DolfinxFunction) -> Vector:
        """The values at this space's coordinates of a vector or `Function` on another mesh.

        The result is the same function if this mesh refines the other and the degree is no lower.
        """
        if isinstance(x, dolfinx().fem.Function):
            x = MeshSpace(x.function_space).vector(x)
        source = x.space if isinstance(x, Vector) else None
        if not (
            isinstance(x, Vector)
            and isinstance(source, MeshSpace)
            and source.components == self.components
            and source.mesh.geometry.dim == self.mesh.geometry.dim
            and source.comm.matches(self.comm)
        ):
            raise InputError(
                f"cannot interpolate from {describe(source or x)} to {self!r}: both need a mesh "
                "of the same domain on the same ranks, and the same components"
            )
        if self._has_unknowns_of(source):
            return self.vector(x)
        return Vector(self, by_columns(transfer_matrix(source, self).times, x.array).ravel())

    def from_stored(self, x: Vector) -> Vector:
        """A new vector from one that was loaded without its mesh, by its nearest points."""
        if not has_points(x.space):
            return super().from_stored(x)
        if x.space.shape[1:] != self.shape[1:]:
            raise InputError(f"the saved result has shape {x.space.shape}, unlike {self!r}")
        return Vector(self, resampled(x, self).ravel())

    def distance_to(
        self, x: VectorLike, function: Callable[..., ArrayLike] | float, power: float = 2
    ) -> float:
        """The Lᵖ distance from x to a function of the coordinates, which may jump inside cells.

        Unlike `distance`, which compares samples, this integrates the difference.
        """
        power = number("power", power, at_least=1)
        function = function if callable(function) else number("function", function)
        values = self.function(x).x.array
        with self.comm.together():
            part = quadrature.integral_of_difference(self.function_space, values, function, power)
        return math.pow(self.comm.sum(part), 1 / power)

    @cached_property
    def _row_labels(self) -> NDArray[np.uint64]:
        nodes = self.mesh.geometry.x
        lower = self.comm.min(nodes.min(axis=0, initial=np.inf))
        width = self.comm.max(float(np.max(nodes - lower, initial=0)))
        return dofs.labels(self.function_space, lower, width)

    def _convert(self, value: VectorLike, name: str) -> Vector:
        if assembly.is_ufl(value):
            return Vector(self, assembly.nodal_values(self.function_space, value, name))
        if isinstance(value, Vector) and self._has_unknowns_of(value.space):
            return Vector(self, value.values.copy())
        return super()._convert(value, name)

    def _has_unknowns_of(self, other: object) -> bool:
        return (
            isinstance(other, MeshSpace)
            and other._kept_space.mesh is self._kept_space.mesh
            and (other.shape, other._ordering) == (self.shape, self._ordering)
        )

    def __hash__(self) -> int:
        return hash((self.degree, self.shape))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MeshSpace)
            and self._has_unknowns_of(other)
            and other._identity == self._identity
        )

    def __repr__(self) -> str:
        components = "" if self.components == 1 else f", {self.components} components"
        element = ("DG0", "P1")[self.degree]
        return f"{self._identity[0]}({element} on {self._cells_in_words}{components})"


def transfer_matrix(source: MeshSpace, target: MeshSpace) -> SparseMatrix:
    """The matrix of `target.interpolate`. Multigrid needs the same one, so the last is kept."""
    # The source itself is not kept, or a result would hold every coarser mesh.
    key = source._kept_space.mesh.serial, source.shape, source._ordering
    if target._last_transfer is None or target.comm.any(target._last_transfer[0] != key):
        matrix = interpolation(target.comm, source.function_space, target.coordinates)
        target._last_transfer = (key, matrix)
    return target._last_transfer[1]


def by_columns(apply: Callable[[Array], Array], array: Array) -> Array:
    """`apply` on a flat array, or on each column of one with components."""
    if array.ndim == 1:
        return apply(array)
    return np.stack([apply(column) for column in array.T.copy()], axis=1)


def _degree(V: Any) -> int:
    if not isinstance(V, dolfinx().fem.FunctionSpace):
        raise InputError(
            'V must be a DOLFINx function space such as functionspace(mesh, ("DG", 0)), got '
            f"{describe(V)}"
        )
    element, allowed = V.ufl_element(), 'Use ("DG", 0) or ("Lagrange", 1).'
    require_supported(V.mesh)
    if V.component() or element.is_mixed or len(element.reference_value_shape) > 1:
        raise InputError(
            f"V must be a whole scalar or vector space; collapse a subspace. {allowed}"
        )
    if element.family_name != "P" or (element.discontinuous and element.degree == 1):
        kind = "discontinuous " * element.discontinuous + element.family_name
        raise InputError(f"V has {kind} elements of degree {element.degree}. {allowed}")
    if element.degree > 1:
        raise InputError(
            f"V has degree {element.degree}, and bounds on the nodal values of such a function do "
            f"not bound it between the nodes. {allowed}"
        )
    return int(element.degree)

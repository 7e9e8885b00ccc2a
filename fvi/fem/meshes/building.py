"""Makes DOLFINx meshes from arrays, after checking that they fit."""

import importlib
from typing import Any

import numpy as np

from fvi import limits
from fvi.errors import InputError
from fvi.linalg import Comm
from fvi.linalg.backend import INSTALL_ADVICE, backend

#: The dimension and the number of vertices of each kind of cell.
CELL_TYPES = {
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
}

#: A little under what the leanest problem, an obstacle, takes for each cell of its mesh.
_LEAST_BYTES = {
    "interval": 900,
    "triangle": 380,
    "quadrilateral": 850,
    "tetrahedron": 190,
    "hexahedron": 1300,
}
_MAX_LOCAL_INDEX = 2**31 - 1


def dolfinx() -> Any:
    """The DOLFINx package, or an error that says how to install it."""
    reason = backend().reason
    if backend().PETSc is not None:
        try:
            return importlib.import_module("dolfinx")
        except ImportError as error:
            reason = str(error)
    raise InputError(f"PDE problems need DOLFINx ({reason}). {INSTALL_ADVICE}.")


def require_room(comm: Comm, cells: int, cell_type: str) -> None:
    """Refuse a mesh too large for a solve in memory, or for DOLFINx's indices. Collective."""
    count = f"{cells:,}" if cells < 10**18 else "over 10^18"
    share = min(cells, 10**18) / comm.size
    with comm.together():
        limits.require_memory(
            f"a problem on a mesh of {count} cells",
            _LEAST_BYTES[cell_type] * share,
            "Use fewer cells or refinements, or more machines.",
        )
    if share * CELL_TYPES[cell_type][1] > _MAX_LOCAL_INDEX:
        raise InputError(
            f"a mesh of {count} cells exceeds DOLFINx's 32-bit indices on a rank. Use fewer "
            "cells or refinements, or more ranks."
        )


def require_supported(mesh: Any) -> None:
    """Refuse a user's mesh that has other cells than ours, or single precision."""
    if mesh.topology.cell_name() not in CELL_TYPES:
        raise InputError(f"the mesh's cells must be one of {', '.join(CELL_TYPES)}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh is in single precision. Create it with dtype=np.float64.")


def create(comm: Comm, cell_type: str, cells: Any, points: Any, ranks: Any = None) -> Any:
    """A mesh from each rank's share of the cells and of the points. Collective.

    `ranks` has a row for each cell: its owner, then the ranks that get it as a ghost, padded with
    −1. Without it a graph partitioner decides.
    """
    package = dolfinx()
    element, mapping = _elements(cell_type, points.shape[1])

    def as_given(*_: object) -> Any:
        offsets = np.append(0, np.cumsum((ranks >= 0).sum(axis=1))).astype(np.int32)
        return package.cpp.graph.AdjacencyList_int32(ranks[ranks >= 0].astype(np.int32), offsets)

    partitioner = as_given
    if ranks is None:
        # In 1D and without ghost cells, DOLFINx takes the vertices between ranks for boundary.
        mode = package.mesh.GhostMode["shared_facet" if cell_type == "interval" else "none"]
        partitioner = package.mesh.create_cell_partitioner(mode, 2)
    # The overload for lists is several times quicker to call than the one for a 2D array.
    mesh = package.cpp.mesh.create_mesh(
        comm.mpi,
        [np.ascontiguousarray(cells, dtype=np.int64).ravel()],
        [mapping],
        np.ascontiguousarray(points),
        partitioner if comm.size > 1 else None,
        2,
    )
    return package.mesh.Mesh(mesh, element)


def from_layers(comm: Comm, cell_type: str, cells: Any, points: Any, ghosts: int) -> Any:
    """A mesh from cells on this rank's own numbering of its points. Collective.

    The last `ghosts` points are the next rank's first. With nothing to sort or to send, this is
    many times quicker and leaner than `create`.
    """
    package = dolfinx()
    cpp, owned = package.cpp, len(points) - ghosts
    element, mapping = _elements(cell_type, points.shape[1])
    first_point, first_cell = comm.exclusive_sum(np.array([owned, len(cells)], float)).astype(int)
    numbers = np.arange(first_point, first_point + len(points))
    owners = np.full(ghosts, comm.rank + 1, dtype=np.int32)
    point_map = cpp.common.IndexMap(comm.mpi, owned, numbers[owned:], owners, 0)
    topology = cpp.mesh.Topology(
        package.mesh.CellType[cell_type],
        point_map,
        cpp.common.IndexMap(comm.mpi, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        np.arange(first_cell, first_cell + len(cells)),
    )
    geometry = cpp.mesh.Geometry_float64(point_map, cells, mapping, points, numbers)
    return package.mesh.Mesh(cpp.mesh.Mesh_float64(comm.mpi, topology, geometry), element)


def _elements(cell_type: str, dimension: int) -> tuple[Any, Any]:
    """The coordinate element, for UFL and for DOLFINx."""
    import basix.ufl
    import ufl

    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(dimension,))
    return ufl.Mesh(element), dolfinx().fem.coordinate_element(element.basix_element)._cpp_object


def outer_facets(mesh: Any) -> Any:
    """The facets that this rank owns on the boundary. Collective."""
    package, topology = dolfinx(), mesh.topology
    if connect_facets(mesh) > 0:
        return package.mesh.exterior_facet_indices(topology)
    # DOLFINx is right in 1D only with ghost cells, which a user's mesh may lack.
    vertices, cells = topology.index_map(0), topology.index_map(1).size_local
    counts = package.la.vector(vertices)
    ends = topology.connectivity(1, 0).array[: 2 * cells]
    counts.array[:] = np.bincount(ends, minlength=len(counts.array))
    counts.scatter_reverse(package.la.InsertMode.add)
    return np.flatnonzero(counts.array[: vertices.size_local] == 1).astype(np.int32)


def connect_facets(mesh: Any) -> int:
    """Make the mesh's facets and their links to cells. Returns their dimension. Collective."""
    dimension: int = mesh.topology.dim - 1
    mesh.topology.create_entities(dimension)
    mesh.topology.create_connectivity(dimension, dimension + 1)
    mesh.topology.create_connectivity(dimension + 1, dimension)
    return dimension


def facet_nodes(mesh: Any, facets: Any = None) -> Any:
    """The rows of `mesh.geometry.x` at the vertices of some facets, or of all on this rank."""
    dimension = connect_facets(mesh)
    if facets is None:
        numbering = mesh.topology.index_map(dimension)
        facets = np.arange(numbering.size_local + numbering.num_ghosts, dtype=np.int32)
    vertices = 2**dimension if mesh.topology.cell_name() == "hexahedron" else dimension + 1
    if not len(facets):
        return np.empty((0, vertices), dtype=np.int32)
    return dolfinx().mesh.entities_to_geometry(mesh, dimension, facets)[:, :vertices]

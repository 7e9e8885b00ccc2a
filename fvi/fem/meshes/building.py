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


def create(
    comm: Comm, cell_type: str, cells: Any, points: Any, ranks: Any = None, degree: int = 1
) -> Any:
    """A mesh from each rank's share of the cells and of the points. Collective.

    `ranks` has a row for each cell: its owner, then the ranks that get it as a ghost, padded with
    −1. Without it a graph partitioner decides. `degree` is that of the geometry.
    """
    package = dolfinx()
    element, mapping = _elements(cell_type, points.shape[1], degree)

    def as_given(*_: object) -> Any:
        offsets = np.append(0, np.cumsum((ranks >= 0).sum(axis=1))).astype(np.int32)
        return package.cpp.graph.AdjacencyList_int32(ranks[ranks >= 0].astype(np.int32), offsets)

    partitioner = as_given
    if ranks is None:
        # In 1D and without ghost cells, DOLFINx takes the vertices between ranks for boundary.
        mode = package.mesh.GhostMode["shared_facet" if cell_type == "interval" else "none"]
        partitioner = package.mesh.create_cell_partitioner(mode, 2)
    # The overload for lists is several times quicker to call than the one for a 2D array.
    with comm.private() as mpi:
        mesh = package.cpp.mesh.create_mesh(
            mpi,
            [np.ascontiguousarray(cells, dtype=np.int64).ravel()],
            [mapping],
            np.ascontiguousarray(points),
            partitioner if comm.size > 1 else None,
            2,
        )
    return package.mesh.Mesh(mesh, element)


def create_in_place(comm: Comm, cell_type: str, cells: Any, points: Any) -> Any:
    """A straight mesh in which each rank keeps the cells that it gives. Collective."""
    ranks = np.full((len(cells), 1), comm.rank)
    if cell_type == "interval":  # As in `create`, the neighbours need the end cells as ghosts.
        vertices, counts = np.unique(cells, return_counts=True)
        ranks = np.column_stack([ranks, np.full(cells.shape, -1)])
        for rank, ends in enumerate(comm.allgather(vertices[counts == 1])):
            if rank != comm.rank:
                ranks[:, 1:][np.isin(cells, ends)] = rank
        ranks[ranks[:, 1] == ranks[:, 2], 2] = -1
    return create(comm, cell_type, cells, points, ranks)


def with_geometry(mesh: Any, degree: int, dofmap: Any, nodes: Any) -> Any:
    """A mesh's cells with a geometry of this degree, whose `nodes` follow a Lagrange `dofmap`."""
    cpp, numbering = dolfinx().cpp, dofmap.index_map
    element, mapping = _elements(mesh.topology.cell_name(), nodes.shape[1], degree)
    numbers = np.append(np.arange(*numbering.local_range), numbering.ghosts)
    geometry = cpp.mesh.Geometry_float64(numbering, dofmap.list, mapping, nodes, numbers)
    curved = cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, geometry)
    return dolfinx().mesh.Mesh(curved, element)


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
    with comm.private() as mpi:
        point_map = cpp.common.IndexMap(mpi, owned, numbers[owned:], owners, 0)
    topology = cpp.mesh.Topology(
        package.mesh.CellType[cell_type],
        point_map,
        cpp.common.IndexMap(comm.mpi, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        np.arange(first_cell, first_cell + len(cells)),
    )
    geometry = cpp.mesh.Geometry_float64(point_map, cells, mapping, points, numbers)
    return package.mesh.Mesh(cpp.mesh.Mesh_float64(comm.mpi, topology, geometry), element)


def coordinate_element(cell_type: str, dimension: int, degree: int) -> Any:
    """UFL's element for a geometry with equally spaced nodes, as files have them."""
    import basix.ufl

    spacing = basix.LagrangeVariant["equispaced" if degree > 2 else "unset"]
    return basix.ufl.element("Lagrange", cell_type, degree, spacing, shape=(dimension,))


def _elements(cell_type: str, dimension: int, degree: int = 1) -> tuple[Any, Any]:
    """The coordinate element, for UFL and for DOLFINx."""
    import ufl

    element = coordinate_element(cell_type, dimension, degree)
    return ufl.Mesh(element), dolfinx().fem.coordinate_element(element.basix_element)._cpp_object


def geometry_degree(mesh: Any) -> int:
    """The degree of the cells' maps: 1 unless they may be curved."""
    return int(mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree)


def own_corners(mesh: Any) -> Any:
    """The rows of `mesh.geometry.x` at the vertices of each cell that this rank owns."""
    dimension, vertices = CELL_TYPES[mesh.topology.cell_name()]
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(dimension).size_local, :vertices]


def summed(numbering: Any, parts: Any) -> Any:
    """For each local entry of an index map, ghosts too, the sum of all ranks' parts. Collective."""
    la = dolfinx().la
    total = la.vector(numbering)
    total.array[:] = parts
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return total.array.copy()


def outer_facets(mesh: Any) -> Any:
    """The facets that this rank owns on the boundary. Collective."""
    package, topology = dolfinx(), mesh.topology
    if connect_facets(mesh) > 0:
        return package.mesh.exterior_facet_indices(topology)
    # DOLFINx is right in 1D only with ghost cells, which a user's mesh may lack.
    vertices, cells = topology.index_map(0), topology.index_map(1).size_local
    ends = topology.connectivity(1, 0).array[: 2 * cells]
    counts = summed(
        vertices, np.bincount(ends, minlength=vertices.size_local + vertices.num_ghosts)
    )
    return np.flatnonzero(counts[: vertices.size_local] == 1).astype(np.int32)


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

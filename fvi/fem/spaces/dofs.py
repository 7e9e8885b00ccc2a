"""Degrees of freedom of a DOLFINx space: where they lie, who owns them, what they are called."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.fem.meshes.building import CELL_TYPES, dolfinx, own_corners
from fvi.linalg import Comm
from fvi.linalg.jit import lazy_module
from fvi.validation import Array

loops = lazy_module("fvi.fem.spaces.loops")


def vertex_nodes(mesh: Any) -> Any:
    """The rows of `mesh.geometry.x` at each cell's vertices."""
    _, vertices = CELL_TYPES[mesh.topology.cell_name()]
    return mesh.geometry.dofmaps[0][:, :vertices]


def has_straight_simplices(mesh: Any) -> bool:
    """Whether the cells are simplices that are not curved, so that each has one Jacobian."""
    return bool(mesh.geometry.dofmaps[0].shape[1] == mesh.topology.dim + 1)


def extent(comm: Comm, mesh: Any) -> Array:
    """The sides of the mesh's bounding box. Collective."""
    nodes = mesh.geometry.x
    ends = np.array([nodes.max(axis=0, initial=-np.inf), -nodes.min(axis=0, initial=np.inf)])
    return np.asarray(comm.max(ends).sum(axis=0))


def global_dofs(numbering: Any) -> NDArray[np.int64]:
    """The global number of each local entry of an index map, ghosts included."""
    return np.concatenate([np.arange(*numbering.local_range), numbering.ghosts])


def own_nodes(space: Any) -> Any:
    """The rows of `mesh.geometry.x` at this rank's own degrees of freedom of a P1 space."""
    numbering = space.dofmap.index_map
    rows = np.empty(numbering.size_local + numbering.num_ghosts, dtype=np.int32)
    rows[space.dofmap.list] = vertex_nodes(space.mesh)
    return rows[: numbering.size_local]


def own_cells(space: Any) -> Any:
    """The cell of each of this rank's own degrees of freedom of a DG0 space."""
    numbering, dofs = space.dofmap.index_map, space.dofmap.list
    cells = np.empty(numbering.size_local + numbering.num_ghosts, dtype=np.int32)
    cells[dofs[:, 0]] = np.arange(len(dofs))
    return cells[: numbering.size_local]


def coordinates(space: Any) -> Array:
    """Where this rank's own degrees of freedom lie, with a column for each axis."""
    mesh, numbering, dofs = space.mesh, space.dofmap.index_map, space.dofmap.list
    nodes, cells = mesh.geometry.x[:, : mesh.geometry.dim], vertex_nodes(mesh)
    if dofs.shape[1] == 1:
        corners = cells[own_cells(space)].T
        return np.asarray(sum(nodes.take(corner, axis=0) for corner in corners) / len(corners))
    if dofs.shape[1] == cells.shape[1]:
        return np.asarray(nodes.take(own_nodes(space), axis=0))
    return np.array(space.tabulate_dof_coordinates()[: numbering.size_local, : nodes.shape[1]])


def summed_on_owners(space: Any, parts: Any) -> Any:
    """This rank's own entries, with the parts that other ranks hold as ghosts added. Collective."""
    la, numbering = dolfinx().la, space.dofmap.index_map
    total = la.vector(numbering, dtype=parts.dtype)
    total.array[:] = parts
    total.scatter_reverse(la.InsertMode.add)
    return total.array[: numbering.size_local].copy()


def connected_parts(comm: Comm, space: Any) -> tuple[int, Any]:
    """The number of the mesh's connected parts, and which each own unknown is in. Collective."""
    numbering, cells = space.dofmap.index_map, space.dofmap.list
    owned = numbering.size_local
    count, pieces = _components(
        owned + numbering.num_ghosts, np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    )
    counts = comm.allgather(count)
    pieces = pieces + sum(counts[: comm.rank])
    # A ghost joins its piece on this rank to the piece that its owner has it in.
    at_owner = dolfinx().la.vector(numbering, dtype=np.int64)
    at_owner.array[:] = pieces
    at_owner.scatter_forward()
    joins = np.unique(np.stack([pieces[owned:], at_owner.array[owned:]]), axis=1)
    count, parts = _components(sum(counts), *np.concatenate(comm.allgather(joins), axis=1))
    return count, parts[pieces[:owned]]


def _components(size: int, starts: Any, ends: Any) -> tuple[int, Any]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(size, size))
    count, components = connected_components(links, directed=False)
    return int(count), components


def labels(space: Any, lower: Array, width: float) -> NDArray[np.uint64]:
    """Hashes of this rank's degrees of freedom that do not depend on the partition. Collective.

    DOLFINx numbers a refined mesh by its partition, so only the geometry can name them. A cell goes
    by its vertices' positions, and a vertex by its cells, which tells the sides of a slit apart.
    """
    mesh, numbering = space.mesh, space.dofmap.index_map
    # The odd offset keeps the coordinates of regular grids away from the points of rounding.
    ticks = np.floor((mesh.geometry.x - lower) / width * 2.0**36 + 0.37).astype(np.uint64)
    positions = _hashed(ticks[:, 0] + _hashed(ticks[:, 1] + _hashed(ticks[:, 2])))
    vertices = positions[own_corners(mesh)]
    parts = _hashed(vertices.sum(axis=1))[:, None]
    if space.dofmap.list.shape[1] > 1:
        parts = _hashed(parts + vertices)
    sums = np.zeros(numbering.size_local + numbering.num_ghosts, dtype=np.uint64)
    np.add.at(sums, space.dofmap.list[: len(vertices)], parts)
    hashes: NDArray[np.uint64] = summed_on_owners(space, sums.view(np.int64)).view(np.uint64)
    return hashes


def with_columns(hashes: NDArray[np.uint64], count: int) -> NDArray[np.uint64]:
    """Labels for `count` entries in each row."""
    return np.add.outer(hashes, np.arange(count, dtype=np.uint64)).ravel()


def _hashed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    bits = bits + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(29)
    return bits

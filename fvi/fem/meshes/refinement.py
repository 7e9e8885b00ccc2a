"""Uniform refinement, and which fine facets make up a coarse one."""

from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from fvi.fem.meshes import building
from fvi.linalg import Comm

#: The centre of a cell's vertex, edge, face or interior, given by the corners around it.
_Place: TypeAlias = frozenset[int]

#: The pairs of opposite edges of a tetrahedron.
_DIAGONALS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))


def require_room(mesh: Any, times: int) -> None:
    """Refuse refinements that would not fit. Collective."""
    dimension = mesh.topology.dim
    cells = mesh.topology.index_map(dimension).size_global << dimension * min(times, 64)
    building.require_room(Comm(mesh.comm), cells, mesh.topology.cell_name())


def refine(mesh: Any) -> Any:
    """The mesh with every edge halved. Cells stay on the rank of their parent. Collective.

    DOLFINx's `refine` cuts cells differently on each number of ranks. Its `uniform_refine` makes
    tetrahedra ever flatter, and gives a plane mesh a third coordinate.
    """
    topology, comm = mesh.topology, Comm(mesh.comm)
    cell_type = topology.cell_name()
    if cell_type == "interval":
        return building.dolfinx().mesh.refine(mesh)[0]
    points, places = _new_points(comm, mesh)
    owned = topology.index_map(topology.dim).size_local
    choices = _children(cell_type)
    chosen = _shortest_diagonals(mesh)[:owned] if len(choices) > 1 else np.zeros(owned, dtype=int)
    shape = (len(choices[0]), len(choices[0][0]))
    cells = np.empty((owned, *shape), dtype=np.int64)
    for choice, children in enumerate(choices):
        rows = np.flatnonzero(chosen == choice)
        for child, corner in np.ndindex(shape):
            cells[rows, child, corner] = places[children[child][corner]][rows]
    cells = cells.reshape(-1, shape[1])
    return building.create(comm, cell_type, cells, points, np.full((len(cells), 1), comm.rank))


def _new_points(comm: Comm, mesh: Any) -> tuple[Any, dict[_Place, Any]]:
    """This rank's own points of the fine mesh, and each cell's point numbers by their place."""
    import basix

    topology, top = mesh.topology, mesh.topology.dim
    reference = basix.topology(basix.CellType[topology.cell_name()])
    dimensions = range(2 if len(reference[0]) == top + 1 else top + 1)
    for dimension in dimensions:
        topology.create_entities(dimension)
        topology.create_connectivity(top, dimension)
    numberings = [topology.index_map(dimension) for dimension in dimensions]
    counts = np.array(comm.allgather([numbering.size_local for numbering in numberings]))
    # Each rank numbers its vertices first, then its edges, and so on.
    shifts = counts.cumsum().reshape(counts.shape) - counts.cumsum(axis=0)
    nodes, corners = mesh.geometry.x[:, : mesh.geometry.dim], mesh.geometry.dofmaps[0]
    points, places = [], {}
    for dimension, numbering in enumerate(numberings):
        own = np.arange(*numbering.local_range) + shifts[comm.rank, dimension]
        numbers = np.append(own, numbering.ghosts + shifts[numbering.owners, dimension])
        parts = reference[dimension]
        entities = topology.connectivity(top, dimension).array.reshape(-1, len(parts))
        centres = np.empty((len(numbers), nodes.shape[1]))
        for part, column in zip(parts, entities.T, strict=True):
            centres[column] = nodes[corners[:, part]].mean(axis=1)
            places[frozenset(part)] = numbers[column]
        points.append(centres[: len(own)])
    return np.concatenate(points), places


def _children(cell_type: str) -> list[list[list[_Place]]]:
    """The ways to cut a cell, each as its children's vertices."""
    dimension, count = building.CELL_TYPES[cell_type]
    corners = range(count)
    if count > dimension + 1:
        # Vertex k of the child at corner c is the centre of the least face that holds both.
        return [
            [
                [frozenset(j for j in corners if not (j ^ c) & ~(k ^ c)) for k in corners]
                for c in corners
            ]
        ]
    tips = [[frozenset((c, k)) for k in corners] for c in corners]
    if dimension == 2:
        return [[*tips, [frozenset(corners) - {k} for k in corners]]]
    ways = []
    for a, b, c, d in _DIAGONALS:
        ends = [frozenset((a, b)), frozenset((c, d))]
        ring = [frozenset(edge) for edge in ((a, c), (a, d), (b, d), (b, c))]
        ways.append(tips + [[*ends, ring[k - 1], ring[k]] for k in range(4)])
    return ways


def _shortest_diagonals(mesh: Any) -> Any:
    """Cutting each tetrahedron's middle along its shortest diagonal keeps the cells in shape."""
    at = [mesh.geometry.x[column] for column in mesh.geometry.dofmaps[0].T[:4]]
    # The factor settles ties, which rounding would otherwise decide.
    squares = [
        (1 + 1e-6 * k) * ((at[a] + at[b] - at[c] - at[d]) ** 2).sum(axis=1)
        for k, (a, b, c, d) in enumerate(_DIAGONALS)
    ]
    return np.argmin(squares, axis=0)


def child_facets(coarse: Any, facets: dict[str, Any], fine: Any) -> dict[str, Any]:
    """For each named set of coarse facets, the fine facets that lie in it. Collective.

    A child's vertices are all among the vertices, edge midpoints and centre of one coarse facet.
    """
    from scipy.spatial import KDTree

    building.connect_facets(coarse)
    nodes = building.facet_nodes(fine)
    tree = KDTree(fine.geometry.x, balanced_tree=False)
    size = np.abs(fine.geometry.x).max(initial=0)
    vertices = _incidence(np.arange(len(nodes)).repeat(nodes.shape[1]), nodes.ravel(), tree.n)
    children = {}
    for name, parents in facets.items():
        corners = coarse.geometry.x[building.facet_nodes(coarse, parents)]
        places = _places(corners)
        near = KDTree(places.reshape(-1, 3)).sparse_distance_matrix(
            tree, 1e-13 * size, output_type="ndarray"
        )
        shared = (vertices @ _incidence(near["i"] // places.shape[1], near["j"], tree.n).T).tocoo()
        children[name] = np.unique(shared.row[shared.data == nodes.shape[1]]).astype(np.int32)
    return children


def _places(corners: Any) -> Any:
    """Where refinement may put a vertex on facets with these corners."""
    count = corners.shape[1]
    groups = [group for size in (1, 2, 4) for group in combinations(range(count), size)]
    return np.stack([corners[:, group].mean(axis=1) for group in groups], axis=1)


def _incidence(rows: Any, columns: Any, width: int) -> Any:
    """A sparse matrix with 1 at the given places, which may repeat."""
    from scipy.sparse import csr_array

    shape = (rows.max(initial=0) + 1, max(width, 1))
    return csr_array((np.ones(len(rows), np.int8), (rows, columns)), shape=shape).sign()

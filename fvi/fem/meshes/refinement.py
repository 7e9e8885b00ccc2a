"""Uniform refinement, and which fine facets make up a coarse one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fvi.fem.meshes import building
from fvi.fem.meshes.cells import SAME_PLACE, entities
from fvi.fem.meshes.offspring import Offspring, Place
from fvi.linalg import Comm

#: The pairs of opposite edges of a tetrahedron.
_DIAGONALS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))


def require_room(mesh: Any, times: int) -> None:
    """Refuse refinements that would not fit. Collective."""
    dimension = mesh.topology.dim
    cells = mesh.topology.index_map(dimension).size_global << dimension * min(times, 64)
    building.require_room(Comm(mesh.comm), cells, mesh.topology.cell_name())


def refine(mesh: Any) -> tuple[Any, Callable[[dict[str, Any]], dict[str, Any]]]:
    """The mesh with every edge halved, and what maps named sets of facets to it. Collective.

    DOLFINx's `refine` cuts cells differently on each number of ranks. Its `uniform_refine` makes
    tetrahedra ever flatter, and gives a plane mesh a third coordinate. Both straighten cells.
    """
    topology, comm = mesh.topology, Comm(mesh.comm)
    cell_type = topology.cell_name()
    if cell_type == "interval" and building.geometry_degree(mesh) == 1:
        fine = building.dolfinx().mesh.refine(mesh)[0]
        return fine, partial(_same_vertices, mesh, fine)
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
    kinds = (shape[0] * chosen[:, None] + np.arange(shape[0])).astype(np.int8)
    pieces = [child for children in choices for child in children]
    offspring = Offspring(comm, mesh, pieces, kinds, cells.reshape(-1, shape[1]), points)
    return offspring.mesh, offspring.facets


def _new_points(comm: Comm, mesh: Any) -> tuple[Any, dict[Place, Any]]:
    """This rank's own points of the fine mesh, and each cell's point numbers by their place."""
    topology, top = mesh.topology, mesh.topology.dim
    reference = entities(topology.cell_name())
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
        links = topology.connectivity(top, dimension).array.reshape(-1, len(parts))
        centres = np.empty((len(numbers), nodes.shape[1]))
        for part, column in zip(parts, links.T, strict=True):
            centres[column] = nodes[corners[:, part]].mean(axis=1)
            places[frozenset(part)] = numbers[column]
        points.append(centres[: len(own)])
    return np.concatenate(points), places


def _children(cell_type: str) -> list[list[list[Place]]]:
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
    if dimension == 1:
        return [tips]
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


def _same_vertices(coarse: Any, fine: Any, named: dict[str, Any]) -> dict[str, Any]:
    """For each named set of vertices of a 1D mesh, those of its refinement. Collective.

    A vertex goes by its position and the middle of its cell, which tells a slit's sides apart.
    """
    from scipy.spatial import KDTree

    (old, old_ends), (new, new_ends) = _cell_ends(coarse), _cell_ends(fine)
    old_ends[:, 1] = old_ends.mean(axis=1)
    gaps, near = KDTree(old_ends.reshape(-1, 6)).query(new_ends.reshape(-1, 6))
    same = gaps <= SAME_PLACE * np.linalg.norm(new_ends[:, 0] - new_ends[:, 1], axis=1)
    old, new = old[near[same]], new[same]
    return {name: np.unique(new[np.isin(old, vertices)]) for name, vertices in named.items()}


def _cell_ends(mesh: Any) -> tuple[Any, Any]:
    """For both ends of each interval: the vertex, and its position with that of the other end."""
    building.connect_facets(mesh)
    rows = mesh.geometry.dofmaps[0][:, [0, 1, 1, 0]].reshape(-1, 2)
    return mesh.topology.connectivity(1, 0).array, mesh.geometry.x[rows]

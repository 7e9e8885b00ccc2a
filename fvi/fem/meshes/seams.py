"""Seams: where parts of a mesh touch without sharing nodes, so that both sides are boundary."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes import building, offspring
from fvi.fem.meshes.cells import SAME_PLACE, place_text
from fvi.linalg import Comm
from fvi.linalg.jit import lazy_module
from fvi.spaces.nearest import inside_boxes

_search = lazy_module("fvi.fem.meshes.facet_search")


def warnings_about(comm: Comm, mesh: Any) -> list[str]:
    """A message for each kind of seam in the mesh. Collective."""
    rim, axes, messages = _Rim.of(comm, mesh), mesh.geometry.dim, []
    doubled = rim.points[rim.least_numbers(comm) != rim.numbers]
    if found := _count_and_place(comm, doubled[:, :axes], "node"):
        messages.append(
            f"{found} at the same place as another. The cells there are not joined, so the seam "
            "counts as boundary. Set merge_nodes to true to join them, or to false for a slit: "
            "it is a keyword of Domain and Domain.read, and a key under [mesh]."
        )
    hanging = rim.points[rim.facets_around(comm, rim.points, rim.radii) > 0]
    found = _count_and_place(comm, hanging[:, :axes], "node")
    if not found and not messages and rim.facets.shape[1] == 3:
        # Triangles on shared nodes may still cut the seam along other diagonals.
        centres = rim.facets.mean(axis=1)
        radii = SAME_PLACE * np.linalg.norm(rim.facets - centres[:, None], axis=2).min(axis=1)
        found = _count_and_place(
            comm, centres[rim.facets_around(comm, centres, radii) > 1], "facet"
        )
    if found:
        messages.append(
            f"{found} on a facet of another cell. The two sides do not match, so the seam counts "
            "as boundary and cannot be merged. Mesh the parts together (in Gmsh, after "
            "Coherence), or set merge_nodes to false for a slit."
        )
    return messages


def representatives(points: Any, corners: Any) -> Any:
    """For each point of a whole mesh, the first of the vertices at its place."""
    sums, counts = _inverse_sizes(points, corners)
    vertices, kept = np.flatnonzero(counts), np.arange(len(points))
    radii = SAME_PLACE * counts[vertices] / sums[vertices]
    kept[vertices] = _least_at_each_place(points[vertices], radii, vertices)
    return kept


def merged(comm: Comm, mesh: Any) -> offspring.Offspring | None:
    """The mesh with one vertex at each place of its boundary, or `None` if it has. Collective."""
    rim, numbering = _Rim.of(comm, mesh), mesh.geometry.index_map()
    least = rim.least_numbers(comm)
    if not comm.any((least != rim.numbers).any()):
        return None
    numbers = building.dolfinx().la.vector(numbering, dtype=np.int64)
    numbers.array[: numbering.size_local] = np.arange(*numbering.local_range)
    numbers.array[rim.rows] = least
    numbers.scatter_forward()
    cells = numbers.array[building.own_corners(mesh)]
    if comm.any((np.diff(np.sort(cells, axis=1), axis=1) == 0).any()):
        raise InputError("the mesh has a cell with no volume; repair it or generate it again")
    points = mesh.geometry.x[: numbering.size_local, : mesh.geometry.dim]
    whole = [frozenset([corner]) for corner in range(cells.shape[1])]
    return offspring.Offspring(
        comm, mesh, [whole], np.zeros((len(cells), 1), np.int8), cells, points
    )


@dataclass
class _Rim:
    """This rank's own vertices and facets on the boundary.

    Attributes:
        rows: The vertices' rows in `mesh.geometry.x`.
        numbers: Their numbers in the whole geometry.
        points: Their positions.
        radii: Within what distance another point is at a vertex's place.
        facets: The positions of each facet's vertices.
        boxes: For every rank, the corners of a box round its part of the boundary.
    """

    rows: Any
    numbers: Any
    points: Any
    radii: Any
    facets: Any
    boxes: Any

    @classmethod
    def of(cls, comm: Comm, mesh: Any) -> "_Rim":
        numbering, nodes = mesh.geometry.index_map(), mesh.geometry.x
        facets = building.facet_nodes(mesh, building.outer_facets(mesh))
        on_rim = building.summed(numbering, np.bincount(facets.ravel(), minlength=len(nodes))) > 0
        corners = building.own_corners(mesh)
        parts = _inverse_sizes(nodes, corners[on_rim[corners].any(axis=1)])
        sums, counts = (building.summed(numbering, part) for part in parts)
        radii = SAME_PLACE * counts[on_rim] / sums[on_rim]
        margin = radii.max(initial=0)
        box = (
            nodes[on_rim].min(axis=0, initial=np.inf) - margin,
            nodes[on_rim].max(axis=0, initial=-np.inf) + margin,
        )
        rows = np.flatnonzero(on_rim[: numbering.size_local])
        numbers = rows + numbering.local_range[0]
        return cls(
            rows,
            numbers,
            nodes[rows],
            radii[: len(rows)],
            nodes[facets],
            np.array(comm.allgather(box)),
        )

    def least_numbers(self, comm: Comm) -> Any:
        """For each vertex, the least number that any rank has at its place. Collective."""
        own = (self.points, self.radii, self.numbers)
        _, received = self._share(comm, own)
        known = (np.concatenate(part) for part in zip(own, *received, strict=True))
        return _least_at_each_place(*known)[: len(self.rows)]

    def facets_around(self, comm: Comm, points: Any, radii: Any) -> Any:
        """How many of all ranks' facets hold each point, but not at a corner. Collective."""
        corners = self.facets
        if corners.shape[1] == 4:
            corners = np.concatenate([corners[:, :3], corners[:, 1:]])
        sent, received = self._share(comm, (points, radii))
        known = (np.concatenate(part) for part in zip((points, radii), *received, strict=True))
        starts = np.cumsum([len(points), *(len(part[0]) for part in received)])[:-1]
        counts, *answers = np.split(_search.holders(corners, *known), starts)
        for chosen, more in zip(sent, comm.exchange(answers), strict=True):
            counts[chosen] += more
        return counts

    def _share(self, comm: Comm, arrays: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        """Send each other rank the rows whose point, in the first array, lies in its box."""
        sent = inside_boxes(arrays[0], self.boxes)
        sent[comm.rank] = sent[comm.rank][:0]
        return sent, comm.exchange([tuple(array[rows] for array in arrays) for rows in sent])


def _inverse_sizes(points: Any, corners: Any) -> tuple[Any, Any]:
    """For each point, the sum of 1 / (shortest edge) over the cells around it, and their number.

    Their ratio, a harmonic mean, is the local size. Unlike a minimum it adds up over ranks.
    """
    shortest = np.full(len(corners), np.inf)
    for start, end in combinations(corners.T, 2):
        np.minimum(shortest, np.linalg.norm(points[start] - points[end], axis=1), out=shortest)
    with np.errstate(divide="ignore"):
        inverses = (1 / shortest).repeat(corners.shape[1])
    return (
        np.bincount(corners.ravel(), inverses, len(points)),
        np.bincount(corners.ravel(), minlength=len(points)),
    )


def _least_at_each_place(points: Any, radii: Any, numbers: Any) -> Any:
    """For each point, the least number among those that are within both radii of each other."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if not len(points):
        return numbers
    tree = KDTree(points, balanced_tree=False)
    near = np.flatnonzero(tree.query(points, k=[2])[0][:, 0] <= radii)
    # Equal points go first, so that many at one place do not make a quadratic number of pairs.
    places, place_of = np.unique(points[near], axis=0, return_inverse=True)
    reach = np.full(len(places), np.inf)
    np.minimum.at(reach, place_of, radii[near])
    found = KDTree(places, balanced_tree=False).query_ball_point(places, reach)
    first = np.arange(len(found)).repeat([len(members) for members in found])
    second = np.array([member for members in found for member in members], dtype=int)
    mutual = np.linalg.norm(places[first] - places[second], axis=1) <= reach[second]
    links = coo_array((mutual[mutual], (first[mutual], second[mutual])), shape=(len(places),) * 2)
    count, clusters = connected_components(links, directed=False)
    least, result = np.full(count, numbers.max()), numbers.copy()
    np.minimum.at(least, clusters[place_of], numbers[near])
    result[near] = least[clusters[place_of]]
    return result


def _count_and_place(comm: Comm, points: Any, noun: str) -> str | None:
    """The start of a sentence on things at these points, or `None` for none. Collective."""
    count = int(comm.sum(float(len(points))))
    if not count:
        return None
    lower = place_text(comm.min(points.min(axis=0, initial=np.inf)))
    upper = place_text(comm.max(points.max(axis=0, initial=-np.inf)))
    place = f"at {lower}" if lower == upper else f"between {lower} and {upper}"
    return f"1 {noun}, {place}, lies" if count == 1 else f"{count:,} {noun}s, {place}, each lie"

"""A mesh whose cells are pieces of another's, and inherit their curved shape and boundaries."""

from typing import Any, TypeAlias

import numpy as np

from fvi.fem.meshes import building
from fvi.fem.meshes.cells import entities
from fvi.linalg import Comm

#: The centre of a cell's vertex, edge, face or interior, given by the corners around it.
Place: TypeAlias = frozenset[int]

#: The weights of second-order cells' new nodes are multiples of this, but for rounding.
_WEIGHT_STEP = 2.0**-12

#: The rounding error of such a weight, which has no units.
_WEIGHT_ROUNDING = 1e-13
#: Cells whose nodes are placed at a time, which bounds the memory for their terms.
_BATCH = 2**10


class Offspring:
    """The new mesh, in which each cell stays on the rank of its parent. Collective.

    Args:
        comm: The parent mesh's ranks.
        parent: The DOLFINx mesh.
        pieces: The kinds of piece of a cell, each by where its vertices are.
        kinds: For each of this rank's own cells, a row with the kind of each of its pieces.
        cells: The pieces' vertex numbers, in that order.
        points: This rank's share of the vertices.
    """

    def __init__(
        self,
        comm: Comm,
        parent: Any,
        pieces: list[list[Place]],
        kinds: Any,
        cells: Any,
        points: Any,
    ) -> None:
        self._parent, self._pieces, self._kinds = parent, pieces, kinds
        self._cell_type = parent.topology.cell_name()
        self._first = int(comm.exclusive_sum(np.array([len(cells)], float))[0])
        self.mesh = building.create_in_place(comm, self._cell_type, cells, points)
        if building.geometry_degree(parent) > 1:
            self.mesh = self._curved()

    def facets(self, named: dict[str, Any]) -> dict[str, Any]:
        """For each named set of the parent's facets, the new facets in it. Collective."""
        sides = [set(side) for side in entities(self._cell_type)[-2]]
        # The parent's side in which each side of each kind of piece lies, or −1.
        within = np.full((len(self._pieces), len(sides)), -1)
        for kind, side, outer in np.ndindex(*within.shape, len(sides)):
            if all(self._pieces[kind][corner] <= sides[outer] for corner in sides[side]):
                within[kind, side] = outer
        parents, kinds = self._lineage()
        cell, side = np.nonzero((within >= 0)[kinds])
        old_numbering, old = _cell_facets(self._parent, len(sides))
        new_numbering, new = _cell_facets(self.mesh, len(sides))
        old, new = old[parents[cell], within[kinds[cell], side]], new[cell, side]
        return {
            name: np.flatnonzero(
                _marked(new_numbering, new[_marked(old_numbering, facets)[old]])
            ).astype(np.int32)
            for name, facets in named.items()
        }

    def _lineage(self) -> tuple[Any, Any]:
        """For each of this rank's own new cells, its parent and its kind of piece."""
        given = np.asarray(self.mesh.topology.original_cell_index[: self._kinds.size]) - self._first
        return given // self._kinds.shape[1], self._kinds.ravel()[given]

    def _curved(self) -> Any:
        """The straight new mesh with nodes on its parents' maps, which it then has exactly."""
        import basix

        package, parent, dimension = building.dolfinx(), self._parent, self.mesh.geometry.dim
        degree = building.geometry_degree(parent)
        element = building.coordinate_element(self._cell_type, dimension, degree)
        dofmap = package.fem.functionspace(self.mesh, element.sub_elements[0]).dofmap
        straight = building.coordinate_element(self._cell_type, dimension, 1).basix_element
        blend = straight.tabulate(0, element.basix_element.points)[0, :, :, 0]
        corners = basix.geometry(straight.cell_type)
        old = parent.ufl_domain().ufl_coordinate_element().basix_element
        nodes = package.la.vector(dofmap.index_map, dimension)
        rows, (parents, kinds) = nodes.array.reshape(-1, dimension), self._lineage()
        for kind, piece in enumerate(self._pieces):
            vertices = np.array([corners[list(place)].mean(axis=0) for place in piece])
            weights = _snapped(old.tabulate(0, blend @ vertices)[0, :, :, 0])
            chosen = np.flatnonzero(kinds == kind)
            for batch in np.array_split(chosen, len(chosen) // _BATCH + 1):
                given = parent.geometry.x[parent.geometry.dofmaps[0][parents[batch]], :dimension]
                # Checkpoints know a vertex by its position, so every cell must round it alike.
                terms = np.sort(np.einsum("nk,ckx->cnxk", weights, given, order="C"))
                rows[dofmap.list[batch]] = terms.sum(axis=-1)
        nodes.scatter_forward()
        return building.with_geometry(self.mesh, degree, dofmap, rows)


def _snapped(weights: Any) -> Any:
    rounded = np.round(weights / _WEIGHT_STEP) * _WEIGHT_STEP
    return rounded if np.allclose(rounded, weights, rtol=0, atol=_WEIGHT_ROUNDING) else weights


def _cell_facets(mesh: Any, sides: int) -> tuple[Any, Any]:
    """The index map of a mesh's facets, and each cell's facets."""
    dimension = building.connect_facets(mesh)
    links = mesh.topology.connectivity(dimension + 1, dimension)
    return mesh.topology.index_map(dimension), links.array.reshape(-1, sides)


def _marked(numbering: Any, indices: Any) -> Any:
    """Whether each local entry of an index map is among any rank's `indices`. Collective."""
    size = numbering.size_local + numbering.num_ghosts
    return building.summed(numbering, np.bincount(indices, minlength=size)) > 0

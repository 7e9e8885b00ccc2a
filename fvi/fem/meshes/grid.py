"""Intervals, rectangles and boxes, of which each rank builds only its own slab."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes import building
from fvi.linalg import Comm
from fvi.validation import describe, finite_array, integer

#: The cells of one brick, by its corners. Bit k of a corner's number is its offset along axis k.
#: All simplices share the main diagonal, so that a grid with twice the bricks is nested.
_CELLS_OF_A_BRICK = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b],
    "hexahedron": [list(range(8))],
}

_SIDES = {
    1: ("left", "right"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


@dataclass(frozen=True)
class Grid:
    """Equal bricks between two corners, `cells` of them along each axis."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]
    cell_type: str

    @classmethod
    def checked(cls, dimension: int, corners: Any, cells: Any, cell_type: str) -> "Grid":
        """The grid for a user's arguments."""
        lower, upper = finite_array("the corners", corners, shape=(2, dimension)).tolist()
        counts = (
            list(cells) if isinstance(cells, list | tuple | np.ndarray) else [cells] * dimension
        )
        if len(counts) != dimension:
            raise InputError(f"cells must be one number or {dimension}, got {describe(cells)}")
        counts = [integer("cells", count, at_least=1) for count in counts]
        if not all(1e-50 < end - start < 1e50 for start, end in zip(lower, upper, strict=True)):
            raise InputError(
                "the second corner must exceed the first on every axis, by 1e-50 to 1e50, "
                f"got {lower} and {upper}"
            )
        allowed = [name for name, (d, _) in building.CELL_TYPES.items() if d == dimension]
        if cell_type not in allowed:
            raise InputError(
                f"cell_type must be {' or '.join(map(repr, allowed))}, got {describe(cell_type)}"
            )
        return cls(tuple(lower), tuple(upper), tuple(counts), cell_type)

    @property
    def sides(self) -> tuple[str, ...]:
        """The names of the lower and the upper side on each axis."""
        return _SIDES[len(self.cells)]

    def halved(self) -> "Grid":
        return replace(self, cells=tuple((count + 1) // 2 for count in self.cells))

    def doubled(self) -> "Grid":
        return replace(self, cells=tuple(2 * count for count in self.cells))

    def mesh(self, comm: Comm) -> Any:
        """The DOLFINx mesh. Collective."""
        building.dolfinx()
        pattern = np.array(_CELLS_OF_A_BRICK[self.cell_type])
        building.require_room(comm, math.prod(self.cells) * len(pattern), self.cell_type)
        strides = np.cumprod((1, *(count + 1 for count in self.cells[:-1])))
        offsets = (pattern[..., None] >> np.arange(len(self.cells)) & 1) @ strides
        # Layers need several for each rank to be even, and cannot have ghost cells.
        if comm.size == 1 or (len(self.cells) > 1 and self.cells[-1] >= 4 * comm.size):
            return self._by_layers(comm, offsets.astype(np.int32), int(strides[-1]))
        return self._by_bricks(comm, offsets, strides)

    def _by_layers(self, comm: Comm, offsets: Any, points_in_a_layer: int) -> Any:
        layers = comm.share(self.cells[-1])
        indices = [np.arange(count + 1) for count in self.cells[:-1]]
        indices.append(np.arange(layers.start, layers.stop + 1))
        positions = np.stack(np.meshgrid(*indices[::-1], indexing="ij", copy=False)[::-1], axis=-1)
        numbers = np.arange(positions[..., 0].size, dtype=np.int32).reshape(positions.shape[:-1])
        first_corners = numbers[(slice(-1),) * len(self.cells)].reshape(-1, 1, 1)
        cells = (first_corners + offsets).reshape(-1, offsets.shape[1])
        points = self._points(positions.reshape(-1, len(self.cells)))
        ghosts = points_in_a_layer * (comm.rank < comm.size - 1)
        return building.from_layers(comm, self.cell_type, cells, points, ghosts)

    def _by_bricks(self, comm: Comm, offsets: Any, strides: Any) -> Any:
        nodes, bricks = tuple(count + 1 for count in self.cells), math.prod(self.cells)
        own = comm.share(bricks)
        first_corners = _positions(own, self.cells) @ strides
        cells = (first_corners[:, None, None] + offsets).reshape(-1, offsets.shape[1])
        points = self._points(_positions(comm.share(math.prod(nodes)), nodes))
        ranks = np.tile([comm.rank, -1, -1], (len(cells), 1))
        if self.cell_type == "interval" and own:  # The neighbours get the end cells as ghosts.
            ranks[0, 1] = comm.rank - 1
            ranks[-1, 2] = comm.rank + 1 if own.stop < bricks else -1
        return building.create(comm, self.cell_type, cells, points, ranks)

    def _points(self, positions: Any) -> Any:
        fractions = positions / self.cells
        return (1 - fractions) * self.lower + fractions * self.upper

    def facets(self, mesh: Any) -> dict[str, Any]:
        """This rank's facets on each side. Collective."""
        outer = building.outer_facets(mesh)
        vertices = mesh.geometry.x[building.facet_nodes(mesh, outer)]
        found = {}
        for index, side in enumerate(self.sides):
            axis, end = divmod(index, 2)
            width = (self.upper[axis] - self.lower[axis]) / self.cells[axis]
            distance = np.abs(vertices[..., axis] - (self.lower, self.upper)[end][axis])
            found[side] = outer[(distance < width / 4).all(axis=1)]
        return found


def _positions(numbers: range, shape: tuple[int, ...]) -> Any:
    """The index along each axis of items that are numbered with the first axis fastest."""
    flat = np.arange(numbers.start, numbers.stop)
    return np.stack(np.unravel_index(flat, shape, order="F"), axis=1)

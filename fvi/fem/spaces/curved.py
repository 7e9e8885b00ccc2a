"""What the search for the cell that holds a point needs to know of curved cells."""

from itertools import product
from typing import Any

import numpy as np

from fvi.fem.meshes.building import CELL_TYPES, coordinate_element, geometry_degree
from fvi.validation import Array

#: Steps along an edge, for each degree, of the lattice on which a cell's map is sampled.
_STEPS = 4
#: Covers the amount by which the lattice may miss the largest bulge of a cell.
_MARGIN = 1.1

#: A basis's factors, which have no units, count as whole numbers within this rounding error.
_NEARLY_WHOLE = 1e-9


def monomial_basis(mesh: Any) -> tuple[Any, Array] | None:
    """Exponents, and the geometry's basis in those monomials. `None` for straight cells."""
    degree, dimension = geometry_degree(mesh), mesh.topology.dim
    if degree == 1:
        return None
    powers = np.array(list(product(range(degree + 1), repeat=dimension)))
    if CELL_TYPES[mesh.topology.cell_name()][1] == dimension + 1:
        powers = powers[powers.sum(axis=1) <= degree]
    points = powers / degree
    factors = np.linalg.solve((points[:, None] ** powers).prod(axis=2), _basis(mesh, points))
    # Whole factors, as those of second order are, keep the basis's sum at exactly 1.
    if np.allclose(factors, factors.round(), rtol=0, atol=_NEARLY_WHOLE):
        factors = factors.round()
    return np.pad(powers, ((0, 0), (0, 3 - dimension))), factors


def enclosures(mesh: Any, cells: Any) -> tuple[Array, Any]:
    """Points, and for each of these cells a row of those whose bounding box holds it.

    A curved cell is its straight one plus the basis times its nodes' offsets from that.
    """
    import basix

    nodes, degree = np.ascontiguousarray(mesh.geometry.x), geometry_degree(mesh)
    if degree == 1:
        return nodes, cells
    straight = coordinate_element(mesh.topology.cell_name(), 1, 1).basix_element
    lattice = basix.create_lattice(
        straight.cell_type, _STEPS * degree, basix.LatticeType.equispaced, True
    )
    basis = _basis(mesh, lattice)
    blends = np.linalg.lstsq(basis, straight.tabulate(0, lattice)[0, :, :, 0])[0]
    corners, bulge = nodes[cells[:, : straight.dim]], np.zeros((len(cells), 3))
    for column, blend in zip(cells.T, blends, strict=True):
        np.maximum(bulge, np.abs(nodes[column] - blend @ corners), out=bulge)
    bulge *= _MARGIN * np.abs(basis[:, straight.dim :]).sum(axis=1).max()
    ends = np.stack([corners.min(axis=1) - bulge, corners.max(axis=1) + bulge], axis=1)
    return ends.reshape(-1, 3), np.arange(2 * len(cells), dtype=cells.dtype).reshape(-1, 2)


def _basis(mesh: Any, points: Array) -> Any:
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element.tabulate(0, points)[0, :, :, 0]

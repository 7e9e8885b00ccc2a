"""Compiled loops over cells: quadrature points, and the search for the cell that holds a point."""

import math
from typing import Any, TypeAlias

import numpy as np

from fvi.linalg.jit import kernel
from fvi.validation import Array

Triple: TypeAlias = tuple[float, float, float]

#: The cells in a leaf of the search tree.
LEAF = 4
#: Newton's method needs about half as many steps to find a point in a curved cell.
_NEWTON_STEPS = 10
#: In the reference cell, a free step below the first has arrived, and one above the second is lost.
_ARRIVED, _LOST = 1e-8, 1e8
#: A step that stays in the reference cell ends the search once it is down to rounding.
_SETTLED = 1e-13


@kernel
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _mix(nodes: Array, cells: Any, cell: int, factors: Array, row: int) -> Triple:
    """The sum of a cell's nodes times one row of `factors`."""
    x = y = z = 0.0
    for k in range(cells.shape[1]):
        node, factor = cells[cell, k], factors[row, k]
        x += factor * nodes[node, 0]
        y += factor * nodes[node, 1]
        z += factor * nodes[node, 2]
    return x, y, z


@kernel
def map_rule(
    nodes: Array, cells: Any, table: Array, rule: Array, affine: bool
) -> tuple[Array, Array]:
    """A rule's points (axis, cell, point) and weights (cell, point) on cells.

    `table` has the geometry's basis at each point of the rule, and then its derivatives.
    """
    count = len(rule)
    dimension = len(table) // count - 1
    points, weights = np.empty((3, len(cells), count)), np.empty((len(cells), count))
    volume = 0.0
    for cell in range(len(cells)):
        for q in range(count):
            x, y, z = _mix(nodes, cells, cell, table, q)
            points[0, cell, q], points[1, cell, q], points[2, cell, q] = x, y, z
            if q == 0 or not affine:
                span = _mix(nodes, cells, cell, table, count + q)
                if dimension > 1:
                    span = _cross(span, _mix(nodes, cells, cell, table, 2 * count + q))
                if dimension > 2:
                    volume = abs(_dot(span, _mix(nodes, cells, cell, table, 3 * count + q)))
                else:
                    volume = math.sqrt(_dot(span, span))
            weights[cell, q] = rule[q] * volume
    return points, weights


@kernel
def add_moments(out: Array, dofs: Any, basis: Array, values: Array) -> None:
    """Add Σ_q values[cell, q] basis[q, k] to each cell's k-th degree of freedom."""
    for cell in range(len(dofs)):
        for k in range(dofs.shape[1]):
            total = 0.0
            for q in range(len(basis)):
                total += values[cell, q] * basis[q, k]
            out[dofs[cell, k]] += total


@kernel
def morton_codes(nodes: Array, cells: Any, lower: Array, width: float) -> Any:
    """Numbers whose order keeps nearby cells together: the interleaved bits of a vertex."""
    codes = np.zeros(len(cells), dtype=np.int64)
    for cell in range(len(cells)):
        for axis in range(3):
            bits = int((nodes[cells[cell, 0], axis] - lower[axis]) / width * 0x1FFFFF)
            bits = (bits | bits << 32) & 0x1F00000000FFFF
            bits = (bits | bits << 16) & 0x1F0000FF0000FF
            bits = (bits | bits << 8) & 0x100F00F00F00F00F
            bits = (bits | bits << 4) & 0x10C30C30C30C30C3
            codes[cell] |= ((bits | bits << 2) & 0x1249249249249249) << axis
    return codes


@kernel
def bounding_boxes(nodes: Array, cells: Any, leaves: int) -> Array:
    """A binary tree of boxes round consecutive cells. Box i holds the boxes 2i and 2i + 1."""
    boxes = np.empty((2 * leaves, 6))
    boxes[:, :3], boxes[:, 3:] = np.inf, -np.inf
    for cell in range(len(cells)):
        box = leaves + cell // LEAF
        for k in range(cells.shape[1]):
            for axis in range(3):
                value = nodes[cells[cell, k], axis]
                boxes[box, axis] = min(boxes[box, axis], value)
                boxes[box, axis + 3] = max(boxes[box, axis + 3], value)
    for box in range(leaves - 1, 0, -1):
        for axis in range(3):
            boxes[box, axis] = min(boxes[2 * box, axis], boxes[2 * box + 1, axis])
            boxes[box, axis + 3] = max(boxes[2 * box, axis + 3], boxes[2 * box + 1, axis + 3])
    return boxes


@kernel
def _solve(a: Triple, b: Triple, c: Triple, r: Triple, dimension: int) -> Triple:
    """The factors of the first `dimension` of a, b and c whose sum is nearest to r."""
    if dimension == 1:
        return _dot(a, r) / _dot(a, a), 0.0, 0.0
    normal = _cross(a, b)
    if dimension == 2:
        c = normal
    inverse = 1 / _dot(normal, c)
    third = _dot(normal, r) * inverse if dimension == 3 else 0.0
    return _dot(_cross(b, c), r) * inverse, _dot(_cross(c, a), r) * inverse, third


@kernel
def _offset(nodes: Array, node: int, origin: Triple) -> Triple:
    return nodes[node, 0] - origin[0], nodes[node, 1] - origin[1], nodes[node, 2] - origin[2]


@kernel
def _simplex_basis(nodes: Array, cells: Any, cell: int, point: Triple, table: Array) -> None:
    """Put the barycentric coordinates of `point`, moved into the cell, in the table's first row."""
    dimension = cells.shape[1] - 1
    origin = _offset(nodes, cells[cell, 0], (0.0, 0.0, 0.0))
    a = _offset(nodes, cells[cell, 1], origin)
    b = _offset(nodes, cells[cell, min(2, dimension)], origin)
    c = _offset(nodes, cells[cell, dimension], origin)
    r = (point[0] - origin[0], point[1] - origin[1], point[2] - origin[2])
    s, t, u = _solve(a, b, c, r, dimension)
    first, s, t, u = max(1 - s - t - u, 0.0), max(s, 0.0), max(t, 0.0), max(u, 0.0)
    inverse = 1 / (first + s + t + u)
    table[0, 0], table[0, 1] = first * inverse, s * inverse
    table[0, 2], table[0, 3] = t * inverse, u * inverse


@kernel
def _brick_basis(nodes: Array, cells: Any, cell: int, point: Triple, table: Array) -> None:
    """The same for a multilinear cell, by Newton's method. The other rows get derivatives."""
    dimension = 2 if cells.shape[1] == 4 else 3
    s, t, u = 0.5, 0.5, 0.5 if dimension == 3 else 0.0
    for _ in range(12):
        for k in range(cells.shape[1]):
            f, g, h = s if k & 1 else 1 - s, t if k & 2 else 1 - t, u if k & 4 else 1 - u
            table[0, k] = f * g * h
            table[1, k] = g * h if k & 1 else -g * h
            table[2, k] = f * h if k & 2 else -f * h
            table[3, k] = f * g if k & 4 else -f * g
        x, y, z = _mix(nodes, cells, cell, table, 0)
        a, b = _mix(nodes, cells, cell, table, 1), _mix(nodes, cells, cell, table, 2)
        c = _mix(nodes, cells, cell, table, 3)
        ds, dt, du = _solve(a, b, c, (point[0] - x, point[1] - y, point[2] - z), dimension)
        new = min(max(s + ds, 0.0), 1.0), min(max(t + dt, 0.0), 1.0), min(max(u + du, 0.0), 1.0)
        if abs(new[0] - s) + abs(new[1] - t) + abs(new[2] - u) < 1e-13:
            break
        s, t, u = new


@kernel
def _curved_basis(
    nodes: Array, cells: Any, cell: int, point: Triple, simplex: bool, basis: Any, table: Array
) -> None:
    """The same for a curved cell's geometry. The table's last row gets the vertices' weights.

    `basis` has the exponents of monomials, and each node's basis function in terms of them.
    """
    powers, factors = basis
    dimension = 3 if powers[:, 2].any() else 2 if powers[:, 1].any() else 1
    centre = 1 / (dimension + 1) if simplex else 0.5
    s, t, u = centre, centre if dimension > 1 else 0.0, centre if dimension > 2 else 0.0
    confined = False
    for step in range(2 * _NEWTON_STEPS + 1):
        table[:4] = 0.0
        for m in range(len(powers)):
            i, j, k = powers[m, 0], powers[m, 1], powers[m, 2]
            f, g, h = s**i, t**j, u**k
            df, dg, dh = i * s ** max(i - 1, 0), j * t ** max(j - 1, 0), k * u ** max(k - 1, 0)
            for node in range(cells.shape[1]):
                table[0, node] += factors[m, node] * f * g * h
                table[1, node] += factors[m, node] * df * g * h
                table[2, node] += factors[m, node] * f * dg * h
                table[3, node] += factors[m, node] * f * g * dh
        x, y, z = _mix(nodes, cells, cell, table, 0)
        a, b = _mix(nodes, cells, cell, table, 1), _mix(nodes, cells, cell, table, 2)
        c = _mix(nodes, cells, cell, table, 3)
        normal = _cross(a, b) if dimension > 1 else a
        ds = dt = du = 0.0
        if _dot(normal, c if dimension == 3 else normal) != 0:
            ds, dt, du = _solve(a, b, c, (point[0] - x, point[1] - y, point[2] - z), dimension)
        # The way to a point in a thin, bent cell leads out of the cell, so steps start free.
        length = abs(ds) + abs(dt) + abs(du)
        if not confined and step < _NEWTON_STEPS and _ARRIVED < length < _LOST:
            s, t, u = s + ds, t + dt, u + du
            continue
        p, q, r = max(s + ds, 0.0), max(t + dt, 0.0), max(u + du, 0.0)
        if simplex:
            total = p + q + r + max(1 - (s + ds) - (t + dt) - (u + du), 0.0)
            p, q, r = p / total, q / total, r / total
        else:
            p, q, r = min(p, 1.0), min(q, 1.0), min(r, 1.0)
        length = abs(p - s) + abs(q - t) + abs(r - u)
        if step == 2 * _NEWTON_STEPS or (confined and length < _SETTLED):
            break
        s, t, u, confined = p, q, r, True
    if simplex:
        table[4, 0], table[4, 1], table[4, 2], table[4, 3] = 1 - s - t - u, s, t, u
    else:
        for k in range(8):
            table[4, k] = (
                (s if k & 1 else 1 - s) * (t if k & 2 else 1 - t) * (u if k & 4 else 1 - u)
            )


@kernel
def locate(
    nodes: Array,
    cells: Any,
    boxes: Array,
    simplex: bool,
    vertices: int,
    curved: Any,
    points: Array,
    reach: float,
    near: float,
) -> tuple[Any, Array, Array]:
    """For each point the nearest cell within `reach` or −1, its vertices' weights, the distance.

    A cell within `near` ends the search. Each search spreads from where the last one ended.
    `curved` is `None`, or the basis of the geometry for `_curved_basis`.
    """
    found, distances = np.full(len(points), -1), np.full(len(points), np.inf)
    weights, table = np.zeros((len(points), vertices)), np.zeros((5, max(cells.shape[1], 8)))
    row = 0 if curved is None else 4
    leaves, stack = len(boxes) // 2, np.empty(70, dtype=np.int64)
    start = leaves
    for i in range(len(points)):
        point, best = (points[i, 0], points[i, 1], points[i, 2]), reach**2
        searched, stack[0], depth = start, start, 1
        while depth or searched > 1:
            if depth:
                depth -= 1
                box = stack[depth]
            else:
                box, searched = searched ^ 1, searched // 2
            gap = 0.0
            for axis in range(3):
                value = points[i, axis]
                gap += max(boxes[box, axis] - value, value - boxes[box, axis + 3], 0.0) ** 2
            if gap >= best:
                continue
            if box < leaves:
                stack[depth], stack[depth + 1] = 2 * box + 1, 2 * box
                depth += 2
                continue
            first = (box - leaves) * LEAF
            for cell in range(first, min(first + LEAF, len(cells))):
                if curved is not None:
                    _curved_basis(nodes, cells, cell, point, simplex, curved, table)
                elif simplex:
                    _simplex_basis(nodes, cells, cell, point, table)
                else:
                    _brick_basis(nodes, cells, cell, point, table)
                x, y, z = _mix(nodes, cells, cell, table, 0)
                gap = (x - point[0]) ** 2 + (y - point[1]) ** 2 + (z - point[2]) ** 2
                if gap < best:
                    best, found[i], distances[i], start = gap, cell, math.sqrt(gap), box
                    for k in range(vertices):
                        weights[i, k] = table[row, k]
                    if gap <= near**2:
                        depth = searched = 0
                        break
    return found, weights, distances

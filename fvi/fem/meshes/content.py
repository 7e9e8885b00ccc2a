"""What a mesh file holds, and the checks that it is a mesh that we can compute on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes import seams
from fvi.fem.meshes.cells import (
    CellKind,
    completed,
    entities,
    require_valid,
    row_keys,
    vertex_columns,
)


@dataclass
class Content:
    """A file's points and meshio cell blocks, each with the tags of the groups that it is in.

    Attributes:
        names: The name of a group, by its dimension and tag.
        node_sets: Named sets of nodes, which some formats have in place of groups of facets.
        warnings: What the file says that will be ignored, although it may change the solution.
    """

    points: Any
    blocks: list[tuple[Any, list[int]]]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add_group(self, name: str, blocks: list[Any], tag: int | None = None) -> None:
        """Add a named group of elements. Without a number of its own it gets the next one."""
        if tag is None:
            tag = next(reversed(self.names), (0, 0))[1] + 1
        for block in blocks:
            self.blocks.append((block, [tag]))
            self.names[block.dim, tag] = name


@dataclass
class Arrays:
    """A checked mesh in DOLFINx's order, with each boundary's tag and facet vertices."""

    kind: CellKind
    points: Any
    cells: Any
    tags: dict[str, int]
    facets: dict[str, Any]
    warnings: list[str]


def check(content: Content, *, merge_nodes: bool = False) -> Arrays:
    """The mesh, without repeated cells, unused points and unused axes."""
    blocks = [block for block, _ in content.blocks if len(block)]
    dimension = max((block.dim for block in blocks), default=0)
    if dimension == 0:
        raise InputError("it holds no cells. Mesh the geometry before saving it (gmsh -2 or -3).")
    if any(block.type.startswith("polyhedron") for block in blocks):
        raise InputError("it has polyhedral cells. Mesh it with only tetrahedra or only hexahedra.")
    kind = CellKind.of([block for block in blocks if block.dim == dimension])
    numbers = [block.data for block in blocks] + list(content.node_sets.values())
    if not all(_are_indices(part, len(content.points)) for part in numbers if len(part)):
        raise InputError("a cell refers to a node that is not in the file. Export the mesh again.")
    cells = kind.ordered(np.concatenate([b.data for b in blocks if b.dim == dimension], dtype=int))
    points, cells, renumber = _used(np.asarray(content.points), _distinct(cells, kind))
    points = _flatten(points, dimension)
    if merge_nodes:
        kept = seams.representatives(points, cells[:, : kind.vertices])
        cells, renumber = _distinct(kept[cells], kind), np.append(kept, -1)[renumber]
    if kind.degree == 2:
        points, cells = completed(points, cells, kind.cell_type)
    if merge_nodes or kind.degree == 2:
        points, cells, again = _used(points, cells)
        renumber = np.append(again, -1)[renumber]
    require_valid(points, cells, kind)
    outer = _outer_facets(cells, kind.cell_type)
    tags, facets = _boundaries(content, dimension - 1)
    facets = {name: renumber[rows] for name, rows in facets.items()}
    inner = np.zeros(len(points) + 1, dtype=bool)  # The last entry stands for unused nodes.
    inner[cells[:, : kind.vertices]] = True
    inner[outer] = False
    for name, nodes in content.node_sets.items():
        if name in tags or inner[renumber[nodes]].any():
            continue
        if len(rows := outer[np.isin(outer, renumber[nodes]).all(axis=1)]):
            tags[name], facets[name] = _free_tag(name, tags), rows
    return Arrays(kind, points, cells, tags, facets, content.warnings)


def _are_indices(numbers: Any, count: int) -> bool:
    return bool(numbers.dtype.kind in "iu" and numbers.min() >= 0 and numbers.max() < count)


def _distinct(cells: Any, kind: CellKind) -> Any:
    """Gmsh 2.2 repeats a cell for each group that it is in."""
    _, first = np.unique(row_keys(cells[:, : kind.vertices]), return_index=True)
    return cells[np.sort(first)]


def _used(points: Any, cells: Any) -> tuple[Any, Any, Any]:
    """The points that cells use, the cells on those, and each point's new number or −1."""
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    renumber = np.where(used, used.cumsum() - 1, -1)
    return points[used], renumber[cells], renumber


def _flatten(points: Any, dimension: int) -> Any:
    points = np.asarray(points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] < dimension or not (np.abs(points) < 1e50).all():
        raise InputError("a node's coordinates are missing or not finite. Export the mesh again.")
    extents = np.ptp(points, axis=0)
    if (extents[dimension:] > 1e-10 * extents.max()).any():
        shape, place, group = (
            ("lines", "on the x axis", "Surface"),
            ("surface cells", "in the xy plane", "Volume"),
        )[dimension - 1]
        raise InputError(
            f"it holds only {shape}, which do not lie {place}. If they bound the domain, mesh its "
            f"inside. In Gmsh, add a Physical {group} and run gmsh -{dimension + 1}: it saves "
            "only what is in a group."
        )
    return points[:, :dimension]


def _outer_facets(cells: Any, cell_type: str) -> Any:
    """The vertices of the facets that only one cell has."""
    facets = np.array(entities(cell_type)[-2])
    keys = row_keys(cells[:, facets].reshape(-1, facets.shape[1]))
    keys.sort()
    if (keys[2:] == keys[:-2]).any():
        raise InputError("some cells overlap: three share one facet. Mesh the geometry again.")
    differs = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    return keys[differs[1:] & differs[:-1]].view(np.int64).reshape(-1, facets.shape[1])


def _boundaries(content: Content, dimension: int) -> tuple[dict[str, int], dict[str, Any]]:
    tags: dict[str, int] = {}
    parts: dict[str, list[Any]] = {}
    for block, groups in content.blocks:
        if block.dim == dimension and len(block):
            for tag in groups:
                name = content.names.get((dimension, tag)) or str(tag)
                tags.setdefault(name, tag)
                parts.setdefault(name, []).append(vertex_columns(block))
    if len({part.shape[1] for group in parts.values() for part in group}) > 1:
        raise InputError("its boundary elements are of several types. Export the mesh again.")
    by_tag = dict(sorted(tags.items(), key=lambda item: item[1]))
    return by_tag, {name: np.concatenate(parts[name], dtype=int) for name in by_tag}


def _free_tag(name: str, tags: dict[str, int]) -> int:
    """The number that a set goes by, if it is free, or else the next one."""
    if name.isdecimal() and int(name) < 2**31 and int(name) not in tags.values():
        return int(name)
    return max(tags.values(), default=0) + 1

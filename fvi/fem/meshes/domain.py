"""A mesh with named boundaries, and its coarser and finer relatives."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvi.errors import InputError
from fvi.fem.meshes import building, reading, refinement, seams, shelving
from fvi.fem.meshes.grid import Grid
from fvi.linalg import Comm
from fvi.linalg.comm import CommLike
from fvi.linalg.copying import OnMesh
from fvi.linalg.types import DolfinxMesh, DolfinxTags, PathLike
from fvi.validation import describe, flag, integer, number, unknown_name


class Domain(OnMesh):
    """A DOLFINx mesh with named parts of its boundary.

    A domain that is built in or refined knows coarser ones, which solvers start from. Every method
    is collective.

    Args:
        mesh: A DOLFINx mesh.
        facet_tags: DOLFINx `MeshTags` on its facets.
        boundaries: The tag that each name stands for. A tag with no name goes by its number.
        merge_nodes: What to do where parts of the mesh touch without sharing their nodes. `True`
            joins them in a new mesh, `False` keeps them as a slit, and `None` keeps them and warns.

    Attributes:
        mesh: The DOLFINx mesh.
    """

    def __init__(
        self,
        mesh: DolfinxMesh,
        facet_tags: DolfinxTags | None = None,
        boundaries: Mapping[str, int] | None = None,
        *,
        merge_nodes: bool | None = None,
    ) -> None:
        merge_nodes = _optional_flag(merge_nodes)
        if not isinstance(mesh, building.dolfinx().mesh.Mesh):
            raise InputError(f"mesh must be a DOLFINx mesh, got {describe(mesh)}")
        building.require_supported(mesh)
        shelving.make_room(Comm.of(mesh.comm))
        self.mesh: Any = mesh
        self._grid: Grid | None = None
        self._parent: Domain | None = None
        self._tags = _named_tags(mesh, facet_tags, boundaries)
        self._given_tags = facet_tags
        self._find: Callable[[], dict[str, Any]] = partial(_tagged_facets, facet_tags, self._tags)
        if merge_nodes and (merged := seams.merged(Comm(mesh.comm), mesh)):
            facets = merged.facets(self._find())
            self.mesh, self._given_tags, self._find = merged.mesh, None, facets.copy
        if merge_nodes is not False:
            comm = Comm(self.mesh.comm)
            _warn(comm, "the mesh", seams.warnings_about(comm, self.mesh))

    @classmethod
    def interval(
        cls, start: float, end: float, cells: int, *, comm: CommLike | None = None
    ) -> "Domain":
        """Equal cells from `start` to `end`. The ends are named `left` and `right`."""
        start = number("start", start)
        corners = [[start], [number("end", end, above=start)]]
        return cls._on_grid(Grid.checked(1, corners, cells, "interval"), comm)

    @classmethod
    def rectangle(
        cls,
        corners: ArrayLike,
        cells: int | ArrayLike,
        *,
        cell_type: str = "triangle",
        comm: CommLike | None = None,
    ) -> "Domain":
        """A rectangle with the sides `left`, `right`, `bottom` and `top`.

        Args:
            corners: `[[x0, y0], [x1, y1]]`.
            cells: The number of cells a side, or one number for each axis.
            cell_type: `"triangle"` (two for each cell) or `"quadrilateral"`.
            comm: The ranks to split the mesh over; all by default.
        """
        return cls._on_grid(Grid.checked(2, corners, cells, cell_type), comm)

    @classmethod
    def box(
        cls,
        corners: ArrayLike,
        cells: int | ArrayLike,
        *,
        cell_type: str = "tetrahedron",
        comm: CommLike | None = None,
    ) -> "Domain":
        """A box with the sides `left`, `right` (x), `front`, `back` (y), `bottom`, `top` (z).

        Args:
            corners: `[[x0, y0, z0], [x1, y1, z1]]`.
            cells: The number of cells a side, or one number for each axis.
            cell_type: `"tetrahedron"` (six for each cell) or `"hexahedron"`.
            comm: The ranks to split the mesh over; all by default.
        """
        return cls._on_grid(Grid.checked(3, corners, cells, cell_type), comm)

    @classmethod
    def read(
        cls, path: PathLike, *, comm: CommLike | None = None, merge_nodes: bool | None = None
    ) -> "Domain":
        """The mesh in a file, with its groups of facets as boundaries.

        Args:
            path: A Gmsh, XDMF, VTK, Abaqus, MED, Exodus, Medit or DOLFIN file, or another that
                meshio reads. The suffix tells which.
            comm: The ranks to split the mesh over; all by default.
            merge_nodes: `True` merges nodes at the same place, `False` keeps them as a slit, and
                `None` keeps them and warns.
        """
        ranks, merge_nodes = Comm.of(comm), _optional_flag(merge_nodes)
        building.dolfinx()
        mesh, tags, facets, messages = reading.read(path, ranks, merge_nodes=bool(merge_nodes))
        if merge_nodes is not False:
            messages += seams.warnings_about(ranks, mesh)
        _warn(ranks, f"mesh file {path}", messages)
        return cls._with_facets(mesh, tags, facets.copy)

    @property
    def boundaries(self) -> tuple[str, ...]:
        """The names of the boundary's parts."""
        return tuple(self._tags)

    def tag(self, name: str | int) -> int:
        """The number of a boundary in `facet_tags`, as UFL's `ds` takes it."""
        return self._tags[self._name(name)]

    def facets(self, name: str | int | None = None) -> Any:
        """This rank's facets on a boundary, given by name or number, or on the whole boundary."""
        if name is None:
            return building.outer_facets(self.mesh)
        name = self._name(name)
        return self._facets[name]

    @cached_property
    def facet_tags(self) -> Any:
        """The boundaries as DOLFINx `MeshTags`, or `None` if there are none.

        A facet on several boundaries has the least of their tags.
        """
        if self._given_tags is not None or not self._tags:
            return self._given_tags
        names = sorted(self._tags, key=self._tags.__getitem__)
        parts = [self._facets[name] for name in names]
        tags = np.repeat([self._tags[name] for name in names], [len(part) for part in parts])
        facets, first = np.unique(np.concatenate(parts), return_index=True)
        return building.dolfinx().mesh.meshtags(
            self.mesh, self.mesh.topology.dim - 1, facets, tags[first].astype(np.int32)
        )

    def coarser(self) -> "Domain | None":
        """The domain that this was refined from, or a built-in one with half the cells a side.

        Returns `None` where there is neither. Halving an odd number rounds up.
        """
        if self._parent is None and self._grid is not None and max(self._grid.cells) > 1:
            self._parent = self._on_grid(self._grid.halved(), self.mesh.comm)
        return self._parent

    def refined(self, times: int = 1) -> "Domain":
        """The domain with every edge halved, so many times over, and the same boundaries.

        Curved cells are cut along their own map, so the domain keeps its shape exactly.
        """
        refinement.require_room(self.mesh, integer("times", times, at_least=0))
        domain = self
        for _ in range(int(times)):
            domain = domain._child()
        return domain

    def _child(self) -> "Domain":
        if self._grid is not None:
            child = self._on_grid(self._grid.doubled(), self.mesh.comm)
        else:
            mesh, inherit = refinement.refine(self.mesh)
            child = self._with_facets(mesh, self._tags, lambda: inherit(self._facets))
        child._parent = self
        return child

    @classmethod
    def _on_grid(cls, grid: Grid, comm: CommLike | None) -> "Domain":
        mesh = grid.mesh(Comm.of(comm))
        tags = {side: tag for tag, side in enumerate(grid.sides, start=1)}
        domain = cls._with_facets(mesh, tags, partial(grid.facets, mesh))
        domain._grid = grid
        return domain

    @classmethod
    def _with_facets(
        cls, mesh: Any, tags: dict[str, int], find: Callable[[], dict[str, Any]]
    ) -> "Domain":
        domain = cls(mesh, merge_nodes=False)
        domain._tags, domain._find = tags, find
        return domain

    @cached_property
    def _facets(self) -> dict[str, Any]:
        # Found late: a large mesh's facets take long to make, and many problems name none.
        building.connect_facets(self.mesh)
        return self._find()

    def _name(self, wanted: str | int) -> str:
        """The boundary with this name, else with it in another letter case or as its number."""
        text = str(wanted)
        if text in self._tags:
            return text
        similar = [
            name
            for name, tag in self._tags.items()
            if text.casefold() in (name.casefold(), str(tag))
        ]
        if len(similar) == 1:
            return similar[0]
        if not self._tags:
            raise InputError(
                f"unknown boundary {describe(wanted)}: the mesh names none. Give one value for "
                "the whole boundary, or add physical groups to the mesh."
            )
        raise unknown_name("boundary", wanted, self._tags)

    def __repr__(self) -> str:
        topology = self.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return f"<Domain of {cells} {topology.cell_name()} cells>"


def grid_of(domain: Domain) -> Grid | None:
    """The grid of a built-in domain, or `None` for any other."""
    return domain._grid


def _optional_flag(merge_nodes: object) -> bool | None:
    return None if merge_nodes is None else flag("merge_nodes", merge_nodes)


def _warn(comm: Comm, subject: str, messages: list[str]) -> None:
    """Warn on one rank. Where warnings are errors, all ranks raise. Collective."""
    with comm.together():
        for message in messages if comm.rank == 0 else ():
            warnings.warn(f"{subject}: {message}", RuntimeWarning, stacklevel=3)


def _tagged_facets(facet_tags: Any, tags: dict[str, int]) -> dict[str, Any]:
    return {name: facet_tags.find(tag) for name, tag in tags.items()}


def _named_tags(mesh: Any, facet_tags: Any, names: Mapping[str, int] | None) -> dict[str, int]:
    if facet_tags is None:
        if names:
            raise InputError("boundaries names tags, so it needs facet_tags")
        return {}
    if not isinstance(facet_tags, DolfinxTags) or facet_tags.dim != mesh.topology.dim - 1:
        raise InputError(f"facet_tags must be MeshTags on facets, got {describe(facet_tags)}")
    if names is not None and not isinstance(names, Mapping):
        raise InputError(f"boundaries must map names to tags, got {describe(names)}")
    present = sorted(set().union(*mesh.comm.allgather(np.unique(facet_tags.values).tolist())))
    tags = {str(name): tag for name, tag in (names or {}).items()}
    for name, tag in tags.items():
        if tag not in present:
            raise InputError(
                f"boundary {name!r} has tag {describe(tag)}, but facet_tags holds only "
                f"{describe(present)}"
            )
    return {str(tag): tag for tag in present if tag not in tags.values()} | tags

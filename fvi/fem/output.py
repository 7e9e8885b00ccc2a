"""A file of a solution's fields for ParaView."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fvi.errors import InputError
from fvi.fem.meshes.building import dolfinx, geometry_degree
from fvi.fem.problems.base import MeshProblem
from fvi.fem.spaces.spacetime import SpaceTime
from fvi.fem.staged_xdmf import staged_xdmf
from fvi.linalg import Vector
from fvi.linalg.types import PathLike, PointLike
from fvi.problem import VI, model_of


def write_xdmf(problem: VI, solution: PointLike, path: PathLike) -> None:
    """Write a PDE problem's control, state, costate and active set for ParaView. Collective.

    Args:
        problem: An `EllipticControl`, `ParabolicControl` or `Obstacle`.
        solution: A result of it, or anything that stands for a vector.
        path: The XDMF file. The numbers go to an HDF5 file beside it.
    """
    if not isinstance(problem, MeshProblem):
        raise InputError(f"problem must be a PDE problem of fvi.fem, got {type(problem).__name__}")
    if Path(path).suffix.lower() != ".xdmf":
        raise InputError(f"path must end in .xdmf, got {str(path)!r}")
    write_fields(path, model_of(problem).fields(solution).on_mesh)


def write_fields(path: PathLike, named: Mapping[str, Vector]) -> None:
    """Write fields on one mesh to `path` and an HDF5 file beside it, in parallel. Collective."""
    with staged_xdmf(Path(path), named) as staged:
        _write(staged, named)


def _write(path: Path, named: Mapping[str, Vector]) -> None:
    space = next(iter(named.values())).space
    with dolfinx().io.XDMFFile(space.mesh.comm, Path(path), "w") as file:
        file.write_mesh(space.mesh)
        for name, x in named.items():
            if isinstance(space, SpaceTime):
                for step, time in enumerate(space.times):
                    file.write_function(_at_nodes(x.space.function(x, step, name)), time)
            else:
                file.write_function(_at_nodes(x.space.function(x, name)))
    with space.comm.together():
        if space.comm.rank == 0:
            _merge_grids(Path(path), in_time=isinstance(space, SpaceTime))


def _at_nodes(function: Any) -> Any:
    """XDMF wants a continuous field's value at every node of a curved cell."""
    space, fem = function.function_space, dolfinx().fem
    if geometry_degree(space.mesh) == 1 or space.ufl_element().degree == 0:
        return function
    element = space.mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    raised = fem.Function(fem.functionspace(space.mesh, element), name=function.name)
    raised.interpolate(function)
    return raised


def _merge_grids(path: Path, *, in_time: bool) -> None:
    """DOLFINx gives each field its own grid, which ParaView shows as meshes on top of another."""
    tree = ElementTree.parse(path)
    domain = tree.getroot()[0]
    mesh, *collections = domain
    for topology in mesh.findall("Topology[@TopologyType='PolyLine']"):
        topology.set("TopologyType", "Polyline")  # The standard's spelling, and meshio's only one.
    domain.clear()
    parent = domain
    if in_time:
        kind = {"GridType": "Collection", "CollectionType": "Temporal"}
        parent = ElementTree.SubElement(domain, "Grid", {"Name": "solution", **kind})
    for grids in zip(*collections, strict=True):
        merged = ElementTree.SubElement(parent, "Grid", Name="solution", GridType="Uniform")
        merged.extend([*mesh, *(grids[0].findall("Time") if in_time else ())])
        merged.extend(attribute for grid in grids for attribute in grid.findall("Attribute"))
    ElementTree.indent(tree)
    tree.write(path, encoding="utf-8", xml_declaration=True)

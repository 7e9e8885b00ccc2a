"""A DOLFINx mesh or function space as plain arrays, from which it is built again unchanged."""

from typing import Any

import numpy as np

from fvi.fem.meshes.building import dolfinx
from fvi.linalg import Comm


class MeshBlueprint:
    """This rank's part of a C++ mesh."""

    def __init__(self, mesh: Any) -> None:
        topology, geometry = mesh.topology, mesh.geometry
        self._name, self._cell_type = mesh.name, topology.cell_type
        self._vertices = _Numbering(topology.index_map(0))
        self._cells = _Numbering(topology.index_map(topology.dim))
        self._nodes = _Numbering(geometry.index_map())
        corners = topology.connectivity(topology.dim, 0)
        self._corners = np.array(corners.array), np.array(corners.offsets)
        self._original_cells = np.array(topology.original_cell_index)
        self._cell_nodes = np.array(geometry.dofmaps[0])
        self._points = np.array(geometry.x[:, : geometry.dim])
        self._original_nodes = np.array(geometry.input_global_indices)

    def build(self, comm: Comm, element: Any) -> Any:
        """The C++ mesh, given the UFL element of its coordinates. Collective."""
        cpp, mapping = dolfinx().cpp, dolfinx().fem.coordinate_element(element.basix_element)
        with comm.private() as mpi:
            topology = cpp.mesh.Topology(
                self._cell_type,
                self._vertices.build(mpi),
                self._cells.build(mpi),
                cpp.graph.AdjacencyList_int32(*self._corners),
                self._original_cells,
            )
            geometry = cpp.mesh.Geometry_float64(
                self._nodes.build(mpi),
                self._cell_nodes,
                mapping._cpp_object,
                self._points,
                self._original_nodes,
            )
            mesh = cpp.mesh.Mesh_float64(mpi, topology, geometry)
        mesh.name = self._name
        return mesh


class SpaceBlueprint:
    """This rank's part of a C++ function space."""

    def __init__(self, space: Any) -> None:
        dofmap = space.dofmap
        self._numbering, self._cell_dofs = _Numbering(dofmap.index_map), np.array(dofmap.map())

    def build(self, comm: Comm, mesh: Any, element: Any) -> Any:
        """The C++ space on a DOLFINx mesh, given its UFL element. Collective."""
        cpp = dolfinx().cpp
        # A new space has the element and its layout, but may order the unknowns otherwise.
        model = dolfinx().fem.functionspace(mesh, element)._cpp_object
        with comm.private() as mpi:
            dofmap = cpp.fem.DofMap(
                model.dofmap.dof_layout,
                self._numbering.build(mpi),
                model.dofmap.index_map_bs,
                cpp.graph.AdjacencyList_int32(self._cell_dofs),
                model.dofmap.bs,
            )
        return cpp.fem.FunctionSpace_float64(mesh._cpp_object, model.element, dofmap)


class _Numbering:
    def __init__(self, index_map: Any) -> None:
        self._owned: int = index_map.size_local
        self._ghosts, self._owners = np.array(index_map.ghosts), np.array(index_map.owners)

    def build(self, mpi: Any) -> Any:
        return dolfinx().cpp.common.IndexMap(mpi, self._owned, self._ghosts, self._owners, 0)

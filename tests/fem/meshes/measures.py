"""Lengths, areas and volumes, from the vertices alone."""

import math

import numpy as np


def cell_count(domain):
    topology = domain.mesh.topology
    return topology.index_map(topology.dim).size_global


def measure(domain):
    topology = domain.mesh.topology
    cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    return _total(domain.mesh, topology.dim, cells)


def side_measures(domain):
    dimension = domain.mesh.topology.dim - 1
    return {name: _total(domain.mesh, dimension, domain.facets(name)) for name in domain.boundaries}


def boundary_measures(domain):
    """The measure of the whole boundary: by `facets()`, and by UFL's ds."""
    import ufl
    from dolfinx import fem

    mesh = domain.mesh
    integral = fem.assemble_scalar(fem.form(1 * ufl.ds(domain=mesh)))
    return _total(mesh, mesh.topology.dim - 1, domain.facets()), mesh.comm.allreduce(integral)


def _total(mesh, dimension, entities):
    """Exact for simplices, convex quadrilaterals and parallelepipeds."""
    from dolfinx.mesh import entities_to_geometry

    owned = entities[entities < mesh.topology.index_map(dimension).size_local]
    total = 0.0
    for nodes in entities_to_geometry(mesh, dimension, owned) if len(owned) else []:
        corners = mesh.geometry.x[nodes]
        if len(nodes) == 8:
            total += 6 * _simplex(corners[[0, 1, 2, 4]])
        elif (len(nodes), dimension) == (4, 2):
            total += _simplex(corners[:3]) + _simplex(corners[1:])
        else:
            total += _simplex(corners)
    return mesh.comm.allreduce(total)


def _simplex(corners):
    edges = corners[1:] - corners[0]
    return math.sqrt(np.linalg.det(edges @ edges.T)) / math.factorial(len(edges))

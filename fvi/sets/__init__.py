"""Closed convex sets, with projections that are exact in the space's metric."""

from fvi.linalg.copying import keep_module_names
from fvi.sets.base import ConvexSet, FromProjection
from fvi.sets.box import Box
from fvi.sets.elementary import Ball, HalfSpace, Hyperplane, Simplex
from fvi.sets.polyhedron import Multipliers, Polyhedron
from fvi.sets.product import Product

keep_module_names(__name__, {"constraints": "polyhedra.constraints", "quadratic": "polyhedra.dual"})

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "FromProjection",
    "HalfSpace",
    "Hyperplane",
    "Multipliers",
    "Polyhedron",
    "Product",
    "Simplex",
]

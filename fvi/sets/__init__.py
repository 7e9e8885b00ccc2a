"""Closed convex sets, with projections that are exact in the space's metric."""

from fvi.sets.base import ConvexSet, FromProjection
from fvi.sets.box import Box
from fvi.sets.elementary import Ball, HalfSpace, Hyperplane, Simplex
from fvi.sets.polyhedron import Multipliers, Polyhedron
from fvi.sets.product import Product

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

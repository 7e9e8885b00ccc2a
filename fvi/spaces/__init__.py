"""Discretised Hilbert spaces: inner products, coordinates and transfer between meshes."""

from fvi.spaces.base import Space
from fvi.spaces.euclidean import Euclidean
from fvi.spaces.interval import L2
from fvi.spaces.product import ProductSpace

__all__ = ["L2", "Euclidean", "ProductSpace", "Space"]

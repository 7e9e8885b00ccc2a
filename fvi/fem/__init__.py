"""PDE control and obstacle problems on DOLFINx meshes. DOLFINx loads on first use."""

from fvi.fem.control import EllipticControl, ParabolicControl
from fvi.fem.meshes import Domain
from fvi.fem.obstacle import Obstacle
from fvi.fem.output import write_xdmf
from fvi.fem.space import L2

__all__ = ["L2", "Domain", "EllipticControl", "Obstacle", "ParabolicControl", "write_xdmf"]

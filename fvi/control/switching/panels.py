"""Panels: stretches of time on which data, state and costate are polynomials to rounding."""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from fvi.control.model.coefficients import Coefficient
from fvi.control.model.system import ControlSystem
from fvi.control.switching.schedule import UnverifiedError
from fvi.validation import Array

Indices = NDArray[np.intp]

#: The Gauss points of a panel. So many make a polynomial exact to rounding over a time constant.
STAGES = 12

#: Data that vary start on at least so many panels. A feature that no sample meets goes unseen.
_PANELS_IF_VARYING = 64

#: A panel is halved while its data's interpolant has this relative error at either end.
_INTERPOLATION_ERROR = 1e-12

#: Times are resolved to this share. So halving ends at a jump in the data, and a panel's ends are
#: sampled just inside it, on the right side of a jump at a node.
_RESOLUTION = 1e-13


class Passage(Protocol):
    """How z' = Az + forcing crosses each panel; or, backwards, −z' = Aᵀz + forcing.

    Attributes:
        steps: Each panel's transition matrix.
        ends: Where z leaves each panel if it enters at 0.
    """

    steps: list[Array]
    ends: Array

    def inside(self, starts: Array) -> Array:
        """z at each panel's Gauss points, in the order of travel, if it enters at `starts`."""

    def transitions(self, edges: Indices) -> tuple[Array, Array | None]:
        """Forwards between these nodes: each Φ, and ∫ΦᵀQΦ unless Q is 0."""


class Propagator(Protocol):
    """Chooses panels for a system, and follows it across them.

    Attributes:
        rate: The size of A in the best units for the states.
    """

    rate: float

    def base(self, horizon: float) -> Array:
        """The nodes that the system needs whatever the control. Any panel may be halved."""

    def nodes(self, base: Array, breaks: Array) -> Array:
        """Those nodes with these times, at which the forcing may jump."""

    def passage(self, nodes: Array, forcing: Array, *, backward: bool) -> Passage:
        """The forcing has `STAGES` rows a panel in the order of travel, or 1 if constant, or 0."""


@dataclass(frozen=True)
class GaussRule:
    """Gauss collocation on (0, 1): its Butcher tableau, and values to Legendre coefficients."""

    points: Array
    weights: Array
    integrals: Array
    to_series: Array


@cache
def rule() -> GaussRule:
    """The rule with `STAGES` points."""
    x, w = legendre.leggauss(STAGES)
    to_series = (np.arange(STAGES)[:, None] + 0.5) * legendre.legvander(x, STAGES - 1).T * w
    integrals = legendre.legvander(x, STAGES) @ legendre.legint(to_series, lbnd=-1) / 2
    return GaussRule((x + 1) / 2, w / 2, integrals, to_series)


def varying_data(system: ControlSystem) -> list[Coefficient]:
    """Those of the dynamics and the bounds that depend on time."""
    return system.varying_dynamics + [b for b in (system.lower, system.upper) if b.varies]


def fewest_panels(system: ControlSystem) -> int:
    """A chain of integrators has a rate of 0, but its states are polynomials of high degree."""
    return max(_PANELS_IF_VARYING if varying_data(system) else 2, system.states // 2 + 1)


def require_few(nodes: Array, most: int) -> None:
    """Give up on more panels than `most`."""
    if nodes.size > most + 1:
        raise UnverifiedError(f"following the system exactly takes more than {most:,} panels")


def halved(nodes: Array, marked: NDArray[np.bool_]) -> Array:
    """The nodes, with the middle of each marked panel."""
    panels = np.flatnonzero(marked)
    return np.insert(nodes, panels + 1, nodes[panels] + (nodes[panels + 1] - nodes[panels]) / 2)


def halved_until_smooth(system: ControlSystem, nodes: Array, most: int) -> Array:
    """Nodes between which all data are polynomials to rounding."""
    require_few(nodes, most)
    if not (varying := varying_data(system)):
        return nodes
    edges = np.array([_RESOLUTION, 1 - _RESOLUTION])
    at_edges = legendre.legvander(2 * edges - 1, STAGES - 1) @ rule().to_series
    sizes, untried = [np.zeros(1)] * len(varying), np.ones(nodes.size - 1, bool)
    while untried.any():
        widths, rough = np.diff(nodes), np.zeros_like(untried)
        times = nodes[:-1][untried, None] + widths[untried, None] * np.append(rule().points, edges)
        for index, coefficient in enumerate(varying):
            values = np.nan_to_num(coefficient.at(times), posinf=0, neginf=0)
            values = values.reshape(*times.shape, -1)
            errors = np.abs(at_edges @ values[:, :STAGES] - values[:, STAGES:])
            sizes[index] = np.maximum(sizes[index], np.abs(values).max(axis=(0, 1)))
            rough[untried] |= (errors > _INTERPOLATION_ERROR * sizes[index]).any(axis=(1, 2))
        rough &= widths > _RESOLUTION * nodes[-1]
        nodes, untried = halved(nodes, rough), np.repeat(rough, 1 + rough)
        require_few(nodes, most)
    return nodes

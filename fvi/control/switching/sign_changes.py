"""All changes of sign of the switching function, from the roots of its series on each panel."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from fvi.control.switching.exact_flow import Flow
from fvi.control.switching.panels import STAGES, halved
from fvi.control.switching.schedule import Arcs, UnverifiedError
from fvi.validation import Array

#: Within this share of its terms, Bᵀp has no certain sign. Noise would otherwise count as switches.
NO_SIGN = 1e-11


@dataclass(frozen=True)
class SignChanges:
    """The bang-bang arcs that one input's switching function calls for.

    Attributes:
        arcs: They switch halfway across each gap without a sign, which suits a multiple zero too.
        gaps: The length of each gap.
    """

    arcs: Arcs
    gaps: Array

    def match(self, other: Arcs, tolerances: Array) -> bool:
        """Whether those arcs are these, with a tolerance for each of these times."""
        arcs = self.arcs
        return np.array_equal(arcs.levels, other.levels) and bool(
            (np.abs(arcs.times - other.times) <= tolerances).all()
        )


def resolved(flow: Flow, inputs: list[int]) -> Flow:
    """The flow on panels so short that these inputs' series have converged.

    On a panel that is longer than a time constant, each is a projection and not an interpolant. So
    what it leaves out shows in its last terms.
    """
    while True:
        wide = flow.widths * flow.propagator.rate > 1
        if flow.system.A.varies or not wide.any():
            return flow
        tails = np.abs(flow.switching[:, -2:, inputs]).max(axis=1)
        rough = wide & (tails > NO_SIGN * flow.switching_size[:, inputs]).any(axis=1)
        if not rough.any():
            return flow
        flow = Flow(
            flow.system, flow.propagator, flow.base, flow.candidate, halved(flow.nodes, rough)
        )


def sign_changes(flow: Flow, index: int) -> SignChanges:
    """Those of one input."""
    nodes, series = flow.nodes, flow.switching[:, :, index]
    bands = NO_SIGN * flow.switching_size[:, index]
    if (found := _changes(nodes, series, bands)) is None:
        raise UnverifiedError(f"the switching function of input {index + 1} is zero throughout")
    # A gap is centred on its zero only if the band is the same at both its ends.
    ends = nodes[1:-1].searchsorted(found.arcs.times + np.outer([-0.5, 0.5], found.gaps))
    if (bands[ends[0]] != bands[ends[1]]).any():
        for first, last in ends.T:
            bands[first : last + 1] = bands[first : last + 1].max()
        centred = _changes(nodes, series, bands)
        if centred is not None and found.match(centred.arcs, found.gaps / 2):
            shifts = np.abs(centred.arcs.times - found.arcs.times)
            return SignChanges(centred.arcs, found.gaps + 2 * shifts)
    return found


def _changes(nodes: Array, series: Array, bands: Array) -> SignChanges | None:
    if not len(pieces := signed_pieces(nodes, series, bands)):
        return None
    starts, ends, signs = pieces.T
    changes = signs[1:] != signs[:-1]
    before, after = ends[:-1][changes], starts[1:][changes]
    return SignChanges(Arcs.bang_bang(-signs[0], 0.5 * (before + after)), after - before)


def signed_pieces(nodes: Array, series: Array, bands: Array) -> Array:
    """Start, end and sign of every stretch where a piecewise Legendre series is out of its band."""
    # Legendre polynomials lie within ±1, so a mean that outweighs the other terms fixes the sign.
    largest = np.abs(series).sum(axis=1)
    one_sign = 2 * np.abs(series[:, 0]) > largest + bands
    pieces = [np.array([nodes[:-1], nodes[1:], np.sign(series[:, 0])]).T[one_sign]]
    for panel in np.flatnonzero(~one_sign & (largest > bands)):
        (left, right), band = nodes[panel : panel + 2], bands[panel]
        # Terms at the level of rounding would only make the roots less accurate.
        kept = np.flatnonzero(np.abs(series[panel]) > STAGES * np.spacing(largest[panel]))
        coefficients = series[panel, : kept[-1] + 1]
        shift = band * np.eye(coefficients.size)[0]
        roots = np.concatenate([legendre.legroots(coefficients + side * shift) for side in (-1, 1)])
        cuts = np.union1d(roots.real[(roots.imag == 0) & (np.abs(roots) < 1)], [-1, 1])
        values = legendre.legval(0.5 * (cuts[:-1] + cuts[1:]), coefficients)
        cuts = left + 0.5 * (cuts + 1) * (right - left)
        pieces.append(np.array([cuts[:-1], cuts[1:], np.sign(values)]).T[np.abs(values) > band])
    found = np.concatenate(pieces)
    return found[np.lexsort((found[:, 1], found[:, 0]))]

"""The witnesses that `final` cannot be reached before an extremal's horizon.

An extremal's control minimises p(t)ᵀx(t) at every t. So no control arrives at a time at which the
clearance p(t)ᵀ(x(t) − final) is positive. Its slope at T is the Hamiltonian. Where `final` is an
asymptote, that is 0 and the clearance never exceeds the miss.
"""

from dataclasses import replace

import numpy as np

from fvi.control.switching.exact_flow import Flow
from fvi.control.switching.panels import rule, varying_data
from fvi.control.switching.pontryagin import Conditions
from fvi.control.switching.schedule import Arcs
from fvi.control.switching.sign_changes import NO_SIGN, signed_pieces
from fvi.validation import Array

#: A time within this share of the horizon must be ruled out. Where the Hamiltonian is 0, the
#: clearance is only about its square or cube.
_MOMENT = 1e-4

#: The clearance's rounding error, relative to its terms.
_ROUNDING = 1e-14


def rules_out_sooner(found: Conditions) -> bool:
    """Whether the clearance just before T exceeds all that the miss and rounding can explain."""
    horizon, blur = found.flow.nodes[-1], _blur(found)
    if _MOMENT * horizon * _least_fall(found.flow) > blur:
        return True
    # At a corner the clearance may touch 0 without a slope.
    start = (1 - _MOMENT) * horizon
    flow = _with_node(found.flow, start)
    late = flow.nodes >= start
    clearances = (flow.costates[late] * (flow.states[late] - flow.system.final)).sum(axis=1)
    return bool(clearances.max() > blur)


def is_first_arrival(flow: Flow) -> bool:
    """Whether the costate excludes all earlier times. Otherwise only a search can."""
    system, costates, states = flow.system, flow.inner_costates(), flow.inner_states()
    bands = NO_SIGN * (np.abs(costates) @ flow.extent).max(axis=1)

    def separates(offsets: Array) -> bool:
        series = (costates * offsets).sum(axis=2) @ rule().to_series.T
        return bool((signed_pieces(flow.nodes, series, bands)[:, 2] > 0).all())

    # With constant data, p(t)ᵀ(initial − x(t)) is the clearance of a start that is later by t.
    return separates(states - np.asarray(system.final)) or (
        not varying_data(system) and separates(system.initial - states)
    )


def _least_fall(flow: Flow) -> float:
    """Minus the Hamiltonian at `final`, less its rounding error."""
    A, costate, end = flow.system.A.sample(flow.nodes[-1:])[0], flow.costates[-1], flow.states[-1]
    rate = flow.final_rate - A @ (end - np.asarray(flow.system.final))
    terms = np.abs(costate) @ (np.abs(A) @ np.abs(end) + np.abs(rate))
    return float(-costate @ rate - _ROUNDING * terms)


def _blur(found: Conditions) -> float:
    """What the miss, the gaps, the spare inputs and rounding may add to the clearance."""
    flow = found.flow
    weights = np.abs(flow.costates[flow.borders[1:]]).ravel()
    doubt = weights @ np.abs(found.residual[np.r_[found.states, found.final]])
    if found.spare:
        doubt += flow.influences()[list(found.spare)].sum()
    terms = np.abs(flow.costates * flow.states).sum(axis=1).max()
    terms += np.abs(flow.costates[-1]) @ flow.extents[-1]
    # The miss is part of the clearance, and leaves as much doubt about where the control arrives.
    return float(2 * doubt + _ROUNDING * terms)


def _with_node(flow: Flow, time: float) -> Flow:
    """The same flow, with an arc cut in two at this time."""
    schedule = flow.candidate.schedule
    own = schedule.inputs[0]
    arc = own.times.searchsorted(time)
    cut = Arcs(np.insert(own.times, arc, time), np.insert(own.levels, arc, own.levels[arc]))
    candidate = replace(flow.candidate, schedule=schedule.with_inputs({0: cut}))
    return Flow(flow.system, flow.propagator, flow.base, candidate)

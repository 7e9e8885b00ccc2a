"""The continuous state and costate under a schedule, exact to rounding.

An unstable plant is followed by multiple shooting: at some cuts the state and the costate start
afresh from values that are unknowns, like the switching times.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvi.control.model.system import ControlSystem
from fvi.control.switching.exponential_moments import Exponentials
from fvi.control.switching.gauss_panels import GaussPanels
from fvi.control.switching.panels import STAGES, Indices, Passage, Propagator, rule, varying_data
from fvi.control.switching.schedule import Schedule, UnverifiedError
from fvi.validation import Array

#: Bᵀp counts as at least this share of its mean size from then on. What a decay leaves below
#: 10⁻¹¹ of that is rounding error, and so is its effect on the cost.
_FADED = 1e-4


@dataclass(frozen=True)
class Candidate:
    """The unknowns of the continuous problem.

    Attributes:
        final_costate: It is `None` where it is no unknown, but the gradient of the terminal cost.
        cuts: The times at which the state and the costate start afresh.
        states: A row for each cut.
        costates: Likewise.
    """

    schedule: Schedule
    final_costate: Array | None
    cuts: Array
    states: Array
    costates: Array


def propagator_for(system: ControlSystem, horizon: float) -> Propagator:
    """The one that suits A, for horizons of about this length."""
    return GaussPanels(system, horizon) if system.A.varies else Exponentials(system, horizon)


class Flow:
    """The state and the costate of a candidate, on the panels `base` or on `finer` ones.

    Attributes:
        nodes: The panels' ends, among them the switching times and the cuts.
        borders: The numbers of the nodes at the cuts and at both ends.
        states: A row for each node. At a cut it is what arrives there from the left.
        costates: Likewise, from the right.
        extents: The largest size of each state between each two borders.
        B: At each panel's Gauss points, or in one row a panel if it is constant.
        forward: The passage of the state.
    """

    def __init__(
        self,
        system: ControlSystem,
        propagator: Propagator,
        base: Array,
        candidate: Candidate,
        finer: Array | None = None,
    ) -> None:
        self.system, self.propagator, self.base, self.candidate = (
            system,
            propagator,
            base,
            candidate,
        )
        schedule, cuts = candidate.schedule, candidate.cuts
        breaks = np.concatenate([schedule.times, cuts])
        self.nodes = nodes = propagator.nodes(base if finer is None else finer, breaks)
        self.widths = nodes[1:] - nodes[:-1]
        self.borders = np.array([0, *nodes.searchsorted(cuts), nodes.size - 1])
        points = rule().points if varying_data(system) else np.full(1, 0.5)
        times = nodes[:-1, None] + self.widths[:, None] * points
        self.B = system.B.at(times)
        self._bounds = system.lower.at(times), system.upper.at(times)
        controls = between(*self._bounds, schedule.levels(nodes[:-1])[:, None])
        if not np.isfinite(controls).all():
            raise UnverifiedError("the switching function calls for a bound that is infinite")
        forcing = (self.B @ controls[..., None])[..., 0] + system.drift.at(times)

        self.forward = forward = propagator.passage(nodes, forcing, backward=False)
        restarts = dict(zip(self.borders[1:-1].tolist(), candidate.states, strict=True))
        starts, self.states = sweep(forward, system.initial, restarts, backward=False)
        self._starts = starts
        sizes = np.abs([starts, self.states[1:], forward.ends]).max(axis=0)
        self.extents = np.maximum.reduceat(sizes, self.borders[:-1])

        self.running_cost, sources = 0.0, forcing[:, :0]
        if system.Q.any():
            path = self.inner_states()
            sources = path @ system.Q
            self.running_cost = (
                float(self.widths @ (sources * path).sum(axis=2) @ rule().weights) / 2
            )
        self._backward = propagator.passage(nodes, sources[:, ::-1], backward=True)
        if (last := candidate.final_costate) is None:
            last = system.terminal.gradient(self.states[-1])
        restarts = dict(zip((self.borders[1:-1] - 1).tolist(), candidate.costates, strict=True))
        self.entering_costates, self.costates = sweep(self._backward, last, restarts, backward=True)

    @property
    def extent(self) -> Array:
        """The largest size of each state."""
        largest: Array = self.extents.max(axis=0)
        return largest

    @cached_property
    def costate_sizes(self) -> Array:
        """The size of each costate on each panel."""
        return np.maximum(np.abs(self.entering_costates), np.abs(self.costates[:-1]))

    def inner_states(self) -> Array:
        """The state at each panel's Gauss points."""
        return self.forward.inside(self._starts)

    def inner_costates(self) -> Array:
        """The costate at each panel's Gauss points."""
        return self._backward.inside(self.entering_costates)[:, ::-1]

    @cached_property
    def switching(self) -> Array:
        """The Legendre series of Bᵀp on each panel, with a column for each input."""
        inside = self.inner_costates()
        series: Array = rule().to_series @ (inside[:, :, None] @ self.B)[:, :, 0]
        return series

    @cached_property
    def switching_size(self) -> Array:
        """The sum of the sizes of the terms of Bᵀp, for each panel and input."""
        nodes, base = self.nodes, self.base
        sizes = (self.costate_sizes[:, None] @ np.abs(self.B).max(axis=1))[:, 0]
        to_come = np.cumsum((self.widths[:, None] * sizes)[::-1], axis=0)[::-1]
        # A short panel at a zero would understate the size, so take that of the whole base panel.
        sizes = np.maximum.reduceat(sizes, nodes.searchsorted(base[:-1]))
        sizes = sizes[base.searchsorted(nodes[:-1], "right") - 1]
        return np.asarray(np.maximum(sizes, _FADED * to_come / nodes[-1]))

    @cached_property
    def half_ranges(self) -> Array:
        """Half the distance between the bounds, where B is given."""
        return (self._bounds[1] - self._bounds[0]) / 2

    @cached_property
    def final_rate(self) -> Array:
        """x′ at the horizon."""
        system, time = self.system, self.nodes[-1:]
        data = system.A, system.B, system.drift, system.lower, system.upper
        A, B, drift, lower, upper = (datum.sample(time)[0] for datum in data)
        control = between(lower, upper, self.candidate.schedule.levels(time)[0])
        rate: Array = A @ self.states[-1] + B @ control + drift
        return rate

    def influences(self) -> Array:
        """For each input, about ∫|Bᵀp| × half its range: how far it can move pᵀx(T)."""
        means = np.abs(self.switching).sum(axis=1) * self.half_ranges.max(axis=1)
        influences: Array = self.widths @ means
        return influences

    def input_slopes(self, nodes: Indices, inputs: Indices) -> Array:
        """B′ at these nodes, a row for each of these inputs."""
        # The series on the longer of the two adjacent panels, since on a tiny one it is noise.
        after = self.widths[nodes] >= self.widths[nodes - 1]
        panels, degrees = nodes - 1 + after, np.arange(STAGES)
        at_end = degrees * (degrees + 1.0) * np.where(after, -1, 1)[:, None] ** (degrees + 1)
        weights = at_end @ rule().to_series / self.widths[panels, None]
        slopes: Array = (weights[:, None] @ self.B[panels, :, :, inputs])[:, 0]
        return slopes


def between(lower: Array, upper: Array, levels: Array) -> Array:
    """The control at these levels. On one bound, the other may be infinite."""
    inner = lower + (1 + levels) / 2 * (upper - lower)
    return np.where(levels == 1, upper, np.where(levels == -1, lower, inner))


def sweep(
    passage: Passage, z: Array, restarts: dict[int, Array], *, backward: bool
) -> tuple[Array, Array]:
    """What enters each panel, and what arrives at each node. Some panels have their own start."""
    count, steps, ends = len(passage.ends), passage.steps, passage.ends
    arriving = np.empty((count + 1, z.size))
    entering, leaving = (arriving[1:], arriving[:-1]) if backward else (arriving, arriving[1:])
    arriving[-1 if backward else 0] = z
    for panel in reversed(range(count)) if backward else range(count):
        z = leaving[panel] = steps[panel] @ restarts.get(panel, z) + ends[panel]
    entering = entering[:count].copy()
    for panel, start in restarts.items():
        entering[panel] = start
    return entering, arriving

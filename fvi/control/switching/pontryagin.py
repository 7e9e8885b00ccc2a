"""The equations of Pontryagin's principle for a candidate, and their Jacobian.

The unknowns are the switching times, the levels of the spare inputs, the states and the costates at
the cuts, the final costate, and a free horizon. Each has an equation: Bᵀp = 0 at a switch, ∫Bᵀp = 0
over a spare input's arc, no gap at a cut, x(T) = final or p(T) = ∇φ, and a fixed length of p(T). A
spare input is one whose switching function is to vanish throughout.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from fvi.control.switching.exact_flow import Candidate, Flow, sweep
from fvi.control.switching.panels import Indices, Passage
from fvi.control.switching.schedule import Arcs, Schedule, UnverifiedError
from fvi.validation import Array

#: The Jacobian is dense. With more unknowns its least-squares solution would take too long.
MAX_UNKNOWNS = 2000

#: The most derivatives of the state that are kept for a running cost, which bounds the memory.
_MAX_DERIVATIVES = 5e7

#: A state counts as at least this share of how far a spare input moves it between two cuts. Where
#: that input holds it at 0, it is only what the rounding of the levels leaves.
_HELD = 1e-3


class Conditions:
    """The equations at a flow. The slices give both the unknowns' and the equations' places.

    Attributes:
        residual: What is left of each equation.
        sizes: The size of each equation's terms.
        owners: The input of each switch.
    """

    def __init__(self, flow: Flow, spare: Sequence[int], *, free_horizon: bool) -> None:
        self.flow, self.spare, self._is_free = flow, spare, free_horizon
        system, candidate = flow.system, flow.candidate
        schedule, n = candidate.schedule, system.states
        arcs = sum(schedule.inputs[j].levels.size for j in spare)
        gaps, fixed = candidate.states.size, 0 if candidate.final_costate is None else n
        counts = [0, schedule.count, arcs, gaps, gaps, fixed, int(free_horizon)]
        places = [slice(*ends) for ends in pairwise(accumulate(counts))]
        self.times, self.levels, self.states, self.costates, self.final, self.horizon = places
        if (total := sum(counts)) > MAX_UNKNOWNS:
            cause = "the plant's growth" if 2 * gaps > schedule.count + arcs else "the control"
            raise UnverifiedError(f"following {cause} takes more than {MAX_UNKNOWNS:,} unknowns")

        times = schedule.times
        self.owners = np.repeat(
            np.arange(system.inputs), [own.times.size for own in schedule.inputs]
        )
        self._falls = np.concatenate([own.levels[:-1] - own.levels[1:] for own in schedule.inputs])
        self._nodes = flow.nodes.searchsorted(times)
        self._columns = system.B.at(times)[np.arange(times.size), :, self.owners]
        self._edges = np.union1d(flow.borders, self._nodes)
        self.residual, self.sizes = residual, sizes = np.zeros((2, total))
        residual[self.times] = (self._columns * flow.costates[self._nodes]).sum(axis=1)
        sizes[self.times] = flow.switching_size[self._nodes, self.owners]
        if gaps:
            self._add_gaps()
        if system.final is not None:
            residual[self.final], sizes[self.final] = (
                flow.states[-1] - system.final,
                self._extents[-1],
            )
        elif fixed:
            gradient = system.terminal.gradient(flow.states[-1])
            residual[self.final] = gradient - flow.costates[-1]
            sizes[self.final] = np.abs(gradient) + self._gradient_terms()
        if free_horizon:
            sizes[self.horizon] = np.sum((flow.costates[-1] * flow.extent) ** 2)
        if spare:
            self._add_spare_inputs()

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of `residual`, if Bᵀp crosses zero as each switch calls for.

        Otherwise, with a free final state, its slope is mirrored. That keeps the cost's Hessian by
        the times positive, so that Newton's steps go downhill.
        """
        flow, system, edges = self.flow, self.flow.system, self._edges
        n, total = system.states, self.residual.size
        flows, gramians = flow.forward.transitions(edges)
        if gramians is not None and edges.size * n * total > _MAX_DERIVATIVES:
            raise UnverifiedError(f"{self.owners.size} switches are too many for {n} states")
        jacobian, identity = np.zeros((total, total)), np.eye(n)
        cuts = {
            edge: n * k for k, edge in enumerate(edges.searchsorted(flow.borders[1:-1]).tolist())
        }
        switches: list[list[int]] = [[] for _ in edges]
        for switch, edge in enumerate(edges.searchsorted(self._nodes).tolist()):
            switches[edge].append(switch)

        def restart(derivative: Array, first: int) -> Array:
            own, fresh = slice(first, first + n), np.zeros((n, total))
            fresh[:, own] = identity
            jacobian[own] = derivative - fresh
            return fresh

        state, starts, jumps = np.zeros((n, total)), [], self._jumps()
        for edge, step in enumerate(flows):
            if edge in cuts:
                state = restart(state, self.states.start + cuts[edge])
            for switch in switches[edge]:
                state[:, switch] = jumps[switch]
            if gramians is not None:
                starts.append(state)
            state = step @ state
            for arcs, responses in self._responses:
                state[:, arcs[edge]] += responses[edge]

        costate = self._at_horizon(state, jacobian)
        for edge in reversed(range(len(flows))):
            for arcs, responses in self._responses:
                jacobian[arcs[edge]] += responses[edge] @ costate
            costate = flows[edge].T @ costate
            if gramians is not None:
                costate += gramians[edge] @ starts[edge]
            for switch in switches[edge]:
                jacobian[switch] = self._columns[switch] @ costate
            if edge in cuts:
                costate = restart(costate, self.costates.start + cuts[edge])
        each = np.arange(self.owners.size)
        mirrored = np.sign(self._falls) * np.abs(self._slopes)
        jacobian[each, each] += mirrored if system.final is None else self._slopes
        return jacobian

    @cached_property
    def unknowns(self) -> NDArray[np.bool_]:
        """Which unknowns and equations take part in Newton's method."""
        used = np.ones(self.residual.size, bool)
        for j in self.spare:  # Its levels do the work, so its times stay.
            used[self.times] &= self.owners != j
        # What is exactly 0 or constant stays so. A step would only give it noise.
        for gaps in (self.states, self.costates):
            used[gaps] = self.sizes[gaps] > 0
        if self.flow.system.final is None and self.flow.candidate.final_costate is not None:
            used[self.final] = self._terminal_root.any(axis=1)
        return used

    @property
    def crosses_wrongly(self) -> bool:
        """Whether Bᵀp has the wrong slope at a switch, as it does on a singular arc."""
        return bool((self._falls * self._slopes < 0).any())

    def moved(self, step: Array) -> Candidate:
        """The candidate after a step, without the arcs that vanish in it."""
        candidate = self.flow.candidate
        horizon = candidate.schedule.horizon + float(step[self.horizon].sum())
        if candidate.cuts.size and horizon <= candidate.cuts[-1]:
            raise UnverifiedError("the least time is far from the mesh's")
        inputs, first = [], self.levels.start
        for j, own in enumerate(candidate.schedule.inputs):
            levels = own.levels
            if j in self.spare:
                levels, first = levels + step[first : first + levels.size], first + levels.size
            times = own.times + step[self.times][self.owners == j]
            inputs.append(Arcs(times, levels).pruned(horizon, 2 * np.spacing(horizon)))
        shape, last = candidate.states.shape, candidate.final_costate
        return Candidate(
            Schedule(inputs, horizon),
            None if last is None else last + step[self.final],
            candidate.cuts,
            candidate.states + step[self.states].reshape(shape),
            candidate.costates + step[self.costates].reshape(shape),
        )

    def _add_gaps(self) -> None:
        flow, candidate = self.flow, self.flow.candidate
        cuts, starts = flow.borders[1:-1], flow.borders[:-1]
        self.residual[self.states] = (flow.states[cuts] - candidate.states).ravel()
        self.residual[self.costates] = (flow.costates[cuts] - candidate.costates).ravel()
        self.sizes[self.states] = np.maximum(self._extents[:-1], self._extents[1:]).ravel()
        sizes = np.maximum.reduceat(flow.costate_sizes, starts)
        if self.spare:  # Their costates vanish, so they are measured against the others.
            shares = (sizes @ flow.extent)[:, None] / np.where(flow.extent > 0, flow.extent, np.inf)
            sizes = np.maximum(sizes, shares)
        if flow.system.final is None:  # Where a plant is held, ∇φ is what cancellation leaves.
            last = flow.forward.transitions(flow.borders[-2:])[0][0]
            sizes[-1] += self._gradient_terms() @ np.abs(last)
        self.sizes[self.costates] = np.maximum(sizes[:-1], sizes[1:]).ravel()

    @cached_property
    def _extents(self) -> Array:
        """The size of each state between each two borders."""
        flow, extents = self.flow, self.flow.extents
        rest, starts = np.zeros(flow.system.states), flow.borders[:-1]
        for passage in self._spare_passages:
            _, moves = sweep(passage, rest, dict.fromkeys(starts.tolist(), rest), backward=False)
            extents = np.maximum(extents, _HELD * np.maximum.reduceat(np.abs(moves[1:]), starts))
        return extents

    def _gradient_terms(self) -> Array:
        root = np.abs(self._terminal_root)
        terms: Array = root @ (root.T @ self.flow.extents[-1])
        return terms

    @cached_property
    def _terminal_root(self) -> Array:
        return self.flow.system.terminal.hessian_root(self.flow.states[-1], self.flow.extents[-1])

    def _add_spare_inputs(self) -> None:
        flow = self.flow
        costates = flow.entering_costates[self._edges[1:] - 1]
        for arcs, responses in self._responses:
            np.add.at(self.residual, arcs, (responses * costates).sum(axis=1))
        self.sizes[self.levels] = flow.costate_sizes.max(axis=0) @ flow.extent

    @cached_property
    def _spare_passages(self) -> list[Passage]:
        """For each spare input, the passage of the state under a level of 1 alone."""
        flow = self.flow
        forcings = (flow.B[..., j] * flow.half_ranges[..., j, None] for j in self.spare)
        return [flow.propagator.passage(flow.nodes, own, backward=False) for own in forcings]

    @cached_property
    def _responses(self) -> list[tuple[Indices, Array]]:
        """For each spare input and interval: the level that acts, and how it moves the state."""
        flow, starts, first = self.flow, self._edges[:-1], self.levels.start
        rest, found = np.zeros(flow.system.states), []
        for j, passage in zip(self.spare, self._spare_passages, strict=True):
            own = flow.candidate.schedule.inputs[j]
            _, ends = sweep(passage, rest, dict.fromkeys(starts.tolist(), rest), backward=False)
            arcs = first + own.times.searchsorted(flow.nodes[starts], "right")
            found.append((arcs, ends[self._edges[1:]]))
            first += own.levels.size
        return found

    def _jumps(self) -> Array:
        """For each switch, the change of x′ from after it to before it."""
        system, times = self.flow.system, self.flow.nodes[self._nodes]
        ranges = (system.upper.at(times) - system.lower.at(times))[range(times.size), self.owners]
        jumps: Array = (self._falls * ranges / 2)[:, None] * self._columns
        return jumps

    @cached_property
    def _slopes(self) -> Array:
        """(Bᵀp)′ at each switch, since moving it also changes where Bᵀp is taken."""
        flow, system, nodes = self.flow, self.flow.system, self._nodes
        costates, A = flow.costates[nodes], system.A.sample(flow.nodes[nodes])
        rates = (costates[:, None] @ A)[:, 0] + flow.states[nodes] @ system.Q
        terms = -rates * self._columns
        if system.B.varies:
            terms += costates * flow.input_slopes(nodes, self.owners)
        slopes: Array = terms.sum(axis=1)
        return slopes

    def _at_horizon(self, state: Array, jacobian: Array) -> Array:
        """Fill in the equations at T, and return the derivatives of the final costate."""
        flow, system = self.flow, self.flow.system
        if system.final is None:
            state = self._terminal_root @ (self._terminal_root.T @ state)
        if (multiplier := flow.candidate.final_costate) is None:
            return state
        costate = np.zeros_like(state)
        costate[:, self.final] = np.eye(system.states)
        jacobian[self.final] = state - costate if system.final is None else state
        if self._is_free:
            jacobian[self.final, -1] = flow.final_rate
            costate[:, -1] = multiplier @ system.A.sample(flow.nodes[-1:])[0]
            # Without a cost the multiplier's length is free, so its step is kept orthogonal to it.
            jacobian[-1, self.final] = multiplier * flow.extent**2
        return costate

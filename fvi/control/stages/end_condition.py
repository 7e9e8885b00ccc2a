"""The condition x_K = final, as n linear equations in the control."""

import copy
import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fvi.control.model.terminal_cost import TerminalCost
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.data import sensitivities
from fvi.control.stages.shooting import Anchors, Path
from fvi.linalg.jit import kernels
from fvi.validation import Array

#: An equation's terms count as at least this share of the state's start. A state that decays on its
#: own would otherwise be weighed against itself until it underflows.
_DECAYED = 1e-16


class Plane(NamedTuple):
    """A combination of the equations, in a form that any mesh and horizon can take over.

    Attributes:
        costates: The costate at T; for an unstable plant followed by that at 0.
        sizes: The states' sizes, by which those entries are weighed.
    """

    costates: Array
    sizes: Array


class EndCondition:
    """free_end + Σ hᵢ to_end Sᵢ uᵢ = target, where the left side is x_K. Methods are collective.

    Attributes:
        plant: The stages that give the inputs' sizes.
    """

    def __init__(self, stages: Condensed) -> None:
        assert stages.system.final is not None
        self.stages = self.plant = stages
        self.S, self.to_end = stages.S, stages.to_end
        self.free_end, self.target = stages.free_end, stages.system.final

    @property
    def input_sizes(self) -> Array:
        """The inputs' units."""
        return self.plant.input_sizes

    @property
    def gramian(self) -> Array:
        """Σ hᵢ Sᵢ diag(input_sizes²) Sᵢᵀ."""
        return self.stages.gramian

    @property
    def scales(self) -> Array:
        """For each equation, the size against which the rounding error of its row of S is small."""
        return np.where(self.stages.state_ranges > 0, self.stages.state_ranges, self.magnitudes)

    @cached_property
    def magnitudes(self) -> Array:
        """For each equation, the size of the terms that add up to its miss."""
        sizes: Array = np.abs(self.free_end) + np.abs(self.target) + self.stages.state_ranges
        return np.maximum(sizes, _DECAYED * np.abs(self.stages.system.initial))

    def final_state(self, u: Array) -> Array:
        """The left side."""
        sensitivities.forced_response(
            self.S, self.stages.space.weights, u, own := np.empty(len(self.S))
        )
        end: Array = self.free_end + self.stages.comm.sum(self.to_end @ own)
        return end

    def terminal_model(self, end: Array, terminal: TerminalCost) -> tuple[Array, Array]:
        """The gradient of a cost of the left side, and L with its Hessian LLᵀ."""
        return self.plant.terminal_model(end, terminal)

    def slopes(self, normal: Array) -> Array:
        """The L² gradient of normalᵀ(left side). Not collective."""
        sensitivities.pull_back(
            self.S, normal @ self.to_end, out := np.empty(self.S.shape[1]), False
        )
        return out

    def clearance(self, normal: Array, slopes: Array | None = None) -> float:
        """The least normalᵀ(left side − target) over all controls. If positive, none arrives."""
        stages, slopes = self.stages, self.slopes(normal) if slopes is None else slopes
        box = stages.space.weights, stages.lower, stages.upper
        gain = kernels.box_gap(*box, np.zeros_like(slopes), slopes)
        return float(normal @ (self.free_end - self.target) - stages.comm.sum(gain))

    def effect(self, normals: Array, changes: Array) -> Array:
        """The most that these changes of the given states alter the combinations `normals`."""
        most: Array = np.abs(normals) @ changes
        return most

    def plane(self, normal: Array) -> Plane:
        """The combination `normal`, for other meshes. Not collective."""
        return Plane(normal, np.ones_like(normal))

    def normal(self, plane: Plane) -> Array:
        """The combination that is nearest to another mesh's. Not collective."""
        return plane.costates[: len(self.S)]

    def anchors(self, u: Array, normal: Array | None = None) -> Anchors | None:
        """The states of a control that arrives and a normal's costates, unless a replay will do."""
        return None

    def path(self, u: Array, normal: Array) -> Path:
        """The states of a control that arrives, and the costates of a normal."""
        if (anchors := self.anchors(u, normal)) is None:
            return self.stages.path(u, normal)
        return self.stages.segments_at(anchors.borders).path(u, anchors)

    def with_sensitivities(self, S: Array) -> Self:
        """The equations with another S of about the same size. Not collective."""
        other = copy.copy(self)
        other.S = S
        return other


class RenormalisedCondition(EndCondition):
    """M·final = N·initial + c + Σ hᵢSᵢuᵢ, whose terms are of order 1 however unstable the plant.

    The adjoint sweep starts with M = N = I, and carries N back over one segment at a time. After
    each, the rows of [M, a root of the Gramian, N] are made orthonormal, with the states in units
    of their sizes. So a mode that decays is matched at T, and one that grows at 0. This is
    Godunov's orthogonal sweep, with the Gramian among what is kept at order 1.
    """

    def __init__(self, stages: Condensed) -> None:
        super().__init__(stages)
        system, final, m = stages.system, self.target, stages.system.inputs
        # A growing mode's miss becomes a gap at the first border, where it must not have grown yet.
        cuts = np.union1d(stages.growth.cuts(), [1])
        self.plant, self._segments = stages.tamed, stages.segments_at(cuts)
        self.S, self.to_end = np.empty_like(stages.S), np.eye(system.states)
        maps = self._segments.collect(self._condense_segments())
        transitions, roots, offsets = (
            maps[:, :, : final.size],
            maps[:, :, final.size : -1],
            maps[:, :, -1],
        )
        sizes = np.abs([system.initial, final, *offsets, *np.linalg.norm(roots, axis=2)]).max(0)
        sizes = np.where(sizes > 0, sizes, (np.abs(transitions) @ sizes).max(axis=0))
        self._sizes = sizes = np.where(sizes > 0, sizes, 1.0)
        self._transitions = transitions * sizes / sizes[:, None]
        rows, self._root = _orthonormal_sweep(self._transitions, roots / sizes[:, None])
        #: For each border, the costates there of the equations: N first, and M last.
        self._rows = rows / sizes
        local = self._segments.local * m
        for a, b, own in zip(local, local[1:], self._rows[1:][self._segments.own], strict=False):
            self.S[:, a:b] = own @ self.S[:, a:b]
        self.free_end = np.einsum("jrc,jc->r", self._rows, np.vstack([system.initial, offsets]))
        self.target = self._rows[-1] @ final

    @cached_property
    def gramian(self) -> Array:
        gramian: Array = self._root @ self._root.T / self.stages.space.end
        return gramian

    @property
    def scales(self) -> Array:
        return np.ones(len(self.S))

    @cached_property
    def magnitudes(self) -> Array:
        sizes: Array = np.abs(self.free_end) + np.abs(self.target) + 1
        return sizes

    def effect(self, normals: Array, changes: Array) -> Array:
        most: Array = (np.abs(normals @ self._rows[0]) + np.abs(normals @ self._rows[-1])) @ changes
        return most

    def plane(self, normal: Array) -> Plane:
        return Plane(normal @ self._at_ends, np.tile(self._sizes, 2))

    def normal(self, plane: Plane) -> Array:
        costates, sizes = plane
        if costates.size == len(self.S):  # It comes from a horizon over which little grows.
            sizes = self._sizes
        rows = self._at_ends[:, : costates.size] * sizes
        if not np.isfinite(rows).all():
            return np.full(len(rows), np.nan)
        return np.asarray(np.linalg.lstsq(rows.T, costates * sizes, rcond=None)[0], np.float64)

    def anchors(self, u: Array, normal: Array | None = None) -> Anchors:
        """The states lead from `initial` to `final` with the least sum of squared gaps."""
        borders, initial = self._segments.borders, self.stages.system.initial
        states, costates = np.zeros((2, len(borders) - 1, initial.size))
        states[0] = initial
        shot = self._segments.shoot(u, Anchors(borders, states, costates), 0.0, np.empty_like(u))
        inner = _close_gaps(self._transitions, shot.gaps.states / self._sizes) * self._sizes
        costates = costates if normal is None else normal @ self._rows[1:]
        return Anchors(borders, np.vstack([initial, inner]), costates)

    @property
    def _at_ends(self) -> Array:
        return np.hstack([self._rows[-1], self._rows[0]])

    def _condense_segments(self) -> Array:
        """[Φ, a root of T times the Gramian, c] for each own segment. S refers to their ends."""
        stages, local = self.stages, self._segments.local.tolist()
        n, m = stages.system.states, stages.system.inputs
        maps = np.zeros((len(local) - 1, n, 2 * n + 1))
        units = math.sqrt(stages.space.end) * self.input_sizes * (stages.half_ranges > 0)
        weights = np.outer(np.sqrt(stages.space.widths), units).ravel()
        for own, a, b in zip(maps, local, local[1:], strict=False):
            data = stages.h, stages.A, stages.B, stages.drift
            parts, S = (d[a:b] if len(d) > 1 else d for d in data), np.empty((n, (b - a) * m))
            own[:, :n], own[:, -1] = sensitivities.fill(*stages.sizes, *parts, S)
            self.S[:, a * m : b * m] = S
            own[:, n : n + min(S.shape)] = _compressed(S * weights[a * m : b * m])
        return maps


def end_condition(stages: Condensed) -> EndCondition:
    """The form of the condition that keeps its digits. Collective."""
    if not stages.growth.is_unstable:
        return EndCondition(stages)
    with np.errstate(all="ignore"):  # The solver reports an overflow within one cell.
        return RenormalisedCondition(stages)


def _compressed(factor: Array) -> Array:
    """A lower triangular L with LLᵀ = factor factorᵀ."""
    root: Array = np.linalg.qr(factor.T, mode="r").T
    return root


def _inverse(triangle: Array) -> Array:
    """NaN if it is singular, which only an overflow or underflow makes it."""
    try:
        return np.asarray(np.linalg.inv(triangle), np.float64)
    except np.linalg.LinAlgError:
        return np.full_like(triangle, np.nan)


def _orthonormal_sweep(transitions: Array, roots: Array) -> tuple[Array, Array]:
    """The equations' costates at each border, and a root of their Gramian."""
    M = N = np.eye(n := transitions.shape[1])
    root, steps = np.zeros((n, n)), []
    for transition, own in zip(transitions[::-1], roots[::-1], strict=True):
        block = np.hstack([M, _compressed(np.hstack([root, N @ own])), N @ transition])
        mixing = _inverse(_compressed(block))
        steps.append((mixing, N))
        block = mixing @ block
        M, root, N = block[:, :n], block[:, n:-n], block[:, -n:]
    rows, total = [N], np.eye(n)
    for mixing, at_end in reversed(steps):
        total = total @ mixing
        rows.append(total @ at_end)
    return np.array(rows), root


def _close_gaps(transitions: Array, gaps: Array) -> Array:
    """The inner xⱼ that minimise Σ‖Φⱼxⱼ + gapⱼ − xⱼ₊₁‖², with 0 at both ends, by block QR."""
    n = gaps.shape[1]
    known, eliminated = np.column_stack([np.eye(n), gaps[0]]), []
    for transition, gap in zip(transitions[1:], gaps[1:], strict=True):
        block = np.zeros((2 * n, 2 * n + 1))
        block[:n, :n], block[:n, -1] = known[:, :n], known[:, -1]
        block[n:] = np.column_stack([-transition, np.eye(n), gap])
        triangle = _compressed(block.T).T
        eliminated.append(triangle[:n])
        known = triangle[n:, n:]
    states = np.zeros((len(gaps), n))
    for j, rows in reversed(list(enumerate(eliminated))):
        states[j] = _inverse(rows[:, :n]) @ (rows[:, -1] - rows[:, n:-1] @ states[j + 1])
    return states[:-1]

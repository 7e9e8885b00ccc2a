"""A control of the continuous problem that keeps its place between the bounds on each arc."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fvi.validation import Array


class UnverifiedError(Exception):
    """The continuous solution could not be found. The message says why."""


@dataclass(frozen=True)
class Arcs:
    """One input's arcs.

    Attributes:
        times: When one arc ends and the next starts.
        levels: For each arc, from −1 at the lower bound to +1 at the upper one.
    """

    times: Array
    levels: Array

    @classmethod
    def bang_bang(cls, first: float, times: Array) -> "Arcs":
        """Arcs on alternate bounds."""
        return cls(times, first * (-1.0) ** np.arange(times.size + 1))

    def edges(self, horizon: float) -> Array:
        """The times, with both ends."""
        return np.concatenate([[0.0], self.times, [horizon]])

    def pruned(self, horizon: float, shortest: Array | float) -> "Arcs":
        """Without the arcs up to these lengths. Neighbours on one level are joined."""
        edges = self.edges(horizon)
        kept = np.flatnonzero(np.diff(edges) > shortest)
        if kept.size == self.levels.size:
            return self
        kept = kept[np.diff(self.levels[kept], prepend=np.inf) != 0]
        return Arcs(edges[kept[1:]], self.levels[kept])


@dataclass(frozen=True)
class Schedule:
    """The arcs of all inputs up to a horizon."""

    inputs: Sequence[Arcs]
    horizon: float

    @property
    def times(self) -> Array:
        """The switching times, input after input."""
        return np.concatenate([own.times for own in self.inputs])

    @property
    def count(self) -> int:
        """The number of switches of all inputs."""
        return sum(own.times.size for own in self.inputs)

    def levels(self, times: Array) -> Array:
        """The level for each time and input, just after that time."""
        columns = [own.levels[own.times.searchsorted(times, "right")] for own in self.inputs]
        return np.array(columns).T

    def with_inputs(self, others: dict[int, Arcs]) -> "Schedule":
        """The schedule with other arcs for some inputs."""
        return Schedule([others.get(j, own) for j, own in enumerate(self.inputs)], self.horizon)

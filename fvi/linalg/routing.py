"""Moves rows of arrays between ranks, so that none handles more than it holds or wants."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvi.linalg.comm import Comm

Indices: TypeAlias = NDArray[np.intp]

#: Multiplying by 2⁶⁴ over the golden ratio spreads labels evenly, even those with a common stride.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


class Route:
    """Sends chosen rows to each rank, and brings answers back. Every method is collective.

    Args:
        comm: The ranks.
        chosen: For each rank, the rows that go there.
    """

    def __init__(self, comm: Comm, chosen: list[Indices]) -> None:
        self._comm, self._chosen = comm, chosen
        self._ends = np.cumsum(comm.exchange([len(rows) for rows in chosen]))

    @classmethod
    def to(cls, comm: Comm, ranks: NDArray[np.integer[Any]]) -> "Route":
        """The route that takes row i to `ranks[i]`."""
        ends = np.cumsum(np.bincount(ranks, minlength=comm.size))
        return cls(comm, np.split(np.argsort(ranks, kind="stable"), ends[:-1]))

    def send(self, array: NDArray[Any]) -> NDArray[Any]:
        """The rows that arrive here, in the order of their senders."""
        return np.concatenate(self._comm.exchange([array[rows] for rows in self._chosen]))

    def reply(self, answers: NDArray[Any]) -> NDArray[Any]:
        """From an answer for each row that arrived, one for each that `to` sent, in its order."""
        parts = self._comm.exchange(np.split(answers, self._ends[:-1]))
        out = np.empty((sum(map(len, parts)), *answers.shape[1:]), dtype=answers.dtype)
        for rows, part in zip(self._chosen, parts, strict=True):
            out[rows] = part
        return out


class Matching:
    """Pairs the entries that the ranks hold with those that they want, by label. Collective.

    A label's holder and the rank that wants it meet at a third rank, which its hash names.

    Attributes:
        is_complete: Whether the two sets of labels are the same, over all ranks, with no repeats.
    """

    def __init__(self, comm: Comm, held: NDArray[np.uint64], wanted: NDArray[np.uint64]) -> None:
        self._from_holders, self._from_askers = (
            Route.to(comm, ((labels * _SPREAD) >> np.uint64(33)).astype(np.intp) * comm.size >> 31)
            for labels in (held, wanted)
        )
        held, wanted = self._from_holders.send(held), self._from_askers.send(wanted)
        held_order, wanted_order = np.argsort(held), np.argsort(wanted)
        held = held[held_order]
        is_paired = np.array_equal(held, wanted[wanted_order]) and (held[1:] > held[:-1]).all()
        self.is_complete = not comm.any(not is_paired)
        self._partners = np.empty_like(wanted_order)
        if is_paired:
            self._partners[wanted_order] = held_order

    def fetch(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value for each wanted label, from one for each held label. It must be complete."""
        return self._from_askers.reply(self._from_holders.send(values)[self._partners])


def stretch(comm: Comm, rows: NDArray[Any], first: int, wanted: range) -> NDArray[Any]:
    """Rows of an array that is split in order, and here starts at row `first`. Collective."""
    parts = [
        rows[max(asked.start - first, 0) : max(asked.stop - first, 0)]
        for asked in comm.allgather(wanted)
    ]
    return np.concatenate(comm.exchange(parts))

"""Cuts cells into equal parts, where the error or the system's rates call for it."""

import math

import numpy as np
from numpy.typing import NDArray

from fvi.control.meshes.layout import FEWEST_FLOATS, MOST_CELLS
from fvi.control.model.system import ControlSystem
from fvi.control.schemes.base import Scheme
from fvi.validation import Array

Parts = NDArray[np.int64]

#: One round cuts a cell into at most so many parts. The error of a longer cell says little of where
#: in it the error lies, and a switch needs short cells only right beside it.
_MOST_PARTS = 16

#: Errors that cancel count with this share of their sizes, since they do so only roughly.
_UNCANCELLED = 0.05

#: The error per cell is sought between the largest one and this share of it, in so many halvings.
_LEAST_SHARE, _BISECTIONS = 1e-30, 12

#: No cell is shorter than this share of the horizon, even at t = 0 where floats allow it.
_SHORTEST = 1e-30

#: The logarithm of the most that a mode may grow in one cell. The state at a cell's end is a
#: difference of terms that are larger by that growth.
_MOST_GROWTH = 1.0


def cells_within(numbers: int, system: ControlSystem, scheme: Scheme) -> int:
    """The most cells of unequal widths that can be solved with about so many floats."""
    n, m = system.states, system.inputs
    solver = 4 * n * m + m * m + 4 * n + 20 * m
    return min(numbers // (solver + scheme.numbers_per_cell(system, is_uniform=False)), MOST_CELLS)


def split(nodes: Array, parts: Parts) -> Array:
    """The nodes, with each cell cut into so many equal parts."""
    borders = np.cumsum(np.append(0, parts))
    return np.asarray(np.interp(np.arange(borders[-1] + 1), borders, nodes))


def parts_for_error(nodes: Array, first: Array, second: Array, goal: float, most: int) -> Parts:
    """The fewest parts that bring the error to `goal`, or as near as one round and `most` allow.

    Cutting a cell into k parts divides its signed first-order error by k, and its second-order
    error, which is not negative, by k². The total is least when all new cells have the same error.
    The parts are powers of two, so that many cells share a width and hence an exponential.
    """
    with np.errstate(divide="ignore"):
        sizes, logs = np.abs(first), (np.log2(np.abs(first)) / 2, np.log2(2 * second) / 3)
    floor = np.maximum(FEWEST_FLOATS * np.spacing(nodes[1:]), _SHORTEST * nodes[-1])
    room = np.floor(np.log2(np.clip(np.diff(nodes) / floor, 1, _MOST_PARTS)))

    def parts(level: float) -> Array:
        wanted = np.maximum(logs[0] - level / 2, logs[1] - level / 3)
        counts: Array = np.exp2(np.clip(np.ceil(wanted), 0, room))
        return counts

    def error(counts: Array) -> float:
        shares = 1 / counts
        return float(abs(first @ shares) + _UNCANCELLED * sizes @ shares + second @ shares**2)

    # A goal beyond this round's reach would cut every cell, however small its error.
    goal = max(goal, 2 * error(np.exp2(room)))
    high = float(max(2 * logs[0].max(), 3 * logs[1].max()))
    if not math.isfinite(high):
        return np.ones(first.size, np.int64)
    low = high + math.log2(_LEAST_SHARE)
    for _ in range(_BISECTIONS):
        counts = parts(middle := 0.5 * (low + high))
        is_too_fine = counts.sum() > most or error(counts) <= goal
        low, high = (middle, high) if is_too_fine else (low, middle)
    counts = parts(low)
    return (counts if counts.sum() <= most else parts(high)).astype(np.int64)


def parts_for_rates(nodes: Array, system: ControlSystem, scheme: Scheme) -> Array:
    """Powers of two that leave no mode much growth in a cell. They may be too large for integers.

    Nor may the scheme's growth be far from the true one, as Euler's is for a stiff mode.
    """
    widths = np.diff(nodes)
    rates = system.eigenvalues(nodes[:-1] + 0.5 * widths)
    lengths = widths if system.A.varies else np.unique(widths)
    parts = np.ones(lengths.size)
    while True:
        scaled = rates * (lengths / parts)[:, None]
        own = scheme.exponents(scaled)
        is_long = (np.maximum(own, np.abs(own - scaled.real)) > _MOST_GROWTH) | (
            (own > 0) & (scaled.real < -np.abs(scaled.imag))
        )
        if not is_long.any():
            return parts if system.A.varies else parts[np.searchsorted(lengths, widths)]
        parts[is_long.any(axis=1)] *= 2

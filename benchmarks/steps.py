"""One step of each of the six methods, against the same formulas in NumPy and a memory copy."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

import fvi
from benchmarks.harness import QUICK, Timing, heading, measure, on_ranks, peak_bytes, show, verdict
from fvi.linalg.jit import kernels
from tests.methods import formulas

LARGE = 10**5 if QUICK else 10**7
SLOPE = 0.3


def contestants(name: str, cells: int) -> tuple[Iterator[Any], Iterator[Any]]:
    """Two endless iterators over one problem: F(x) = 0.3x + b on a box, with active bounds."""
    H = fvi.L2(0, 1, cells=cells)
    offset, start = H.vector(lambda t: 0.5 * np.sin(9 * t)), H.vector(np.cos)
    problem = fvi.VI(fvi.operators.Affine(H, SLOPE, offset), fvi.sets.Box(H, -1, 1))
    b, x0, width = offset.gather(), start.gather(), 1 / cells
    theirs = formulas.BY_NAME[name](
        lambda x: SLOPE * x + b, lambda x: np.clip(x, -1, 1), lambda x, y: width * (x @ y), x0, x0
    )
    return fvi.iterate(problem, name, x0=start, copy=False), theirs


def advance(states: Iterator[Any], steps: int) -> Any:
    return deque(islice(states, steps), maxlen=1)[0]


def require_agreement(state: fvi.methods.State, reference: tuple[Any, ...]) -> str:
    difference = np.abs(state.x.gather() - reference[0]).max()
    if not difference < 1e-9:
        raise SystemExit(f"the iterates differ by {difference:.1e}")
    return f"iterates agree to {difference:.0e}"


def bytes_moved(states: Iterator[Any], steps: int) -> int:
    """What these steps' kernels read and write. An array counts once for each of the two."""
    total, originals = 0, {k: v for k, v in vars(kernels).items() if callable(v)}

    def counted(kernel: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            nonlocal total
            result = kernel(*arguments)
            arrays = [a for a in arguments if isinstance(a, np.ndarray)]
            written = 1 if result is None else 0
            total += arrays[0].nbytes * (written + len({id(a) for a in arrays[written:]}))
            return result

        return call

    vars(kernels).update({name: counted(kernel) for name, kernel in originals.items()})
    advance(states, steps)
    vars(kernels).update(originals)
    return total


def copy_rate(cells: int) -> float:
    """Bytes read and written a second by copies among more arrays than the cache holds."""
    arrays = [np.ones(cells) for _ in range(6)]
    timing = measure(lambda: [np.copyto(arrays[i + 3], arrays[i]) for i in range(3)], runs=9)
    return 6 * arrays[0].nbytes / timing.seconds


def large() -> None:
    heading(f"A step at {LARGE:,} unknowns")
    for name in formulas.BY_NAME:
        ours, theirs = contestants(name, LARGE)
        advance(ours, 2), advance(theirs, 2)
        own = measure(lambda ours=ours: advance(ours, 1), budget=np.inf)
        rate = copy_rate(LARGE)
        peer = measure(lambda theirs=theirs: advance(theirs, 1), budget=np.inf)
        show(name, own, require_agreement(own.answer, peer.answer))
        show("  as NumPy expressions", peer)
        verdict("times faster", peer.seconds / own.seconds, at_least=3)
        began = time.perf_counter()
        moved = bytes_moved(ours, 5)
        share = moved / (time.perf_counter() - began) / rate
        verdict(f"share of a copy's {rate / 1e9:.0f} GB/s", share, at_least=0.7)


def small() -> None:
    heading("A step at 5 unknowns")
    steps, repeats = 20, 5 if QUICK else 100  # Few enough steps that neither has converged.
    for name in formulas.BY_NAME:
        seconds, last = [[], []], [None, None]
        for _ in range(repeats):
            for side, states in enumerate(contestants(name, 5)):
                next(states)
                began = time.perf_counter()
                last[side] = advance(states, steps)
                seconds[side].append((time.perf_counter() - began) / steps)
        own, peer = (Timing(float(np.median(times)), repeats, None) for times in seconds)
        show(name, own, require_agreement(*last))
        show("  as NumPy expressions", peer)
        verdict("times the NumPy time", own.seconds / peer.seconds, at_most=1.5)


def solve_hammerstein(cells: int) -> tuple[float, int, float | bool, float]:
    def work(cells: int) -> fvi.Result:
        problem = fvi.catalog.load("hammerstein", cells=cells)
        return fvi.solve(problem, "inertial-projection-contraction")

    work(100)
    before = peak_bytes()
    timing = measure(lambda: (result := work(cells)).converged and result.residual, runs=3)
    return timing.seconds, timing.runs, timing.answer, peak_bytes() - before


def scaling() -> None:
    heading("An integral equation: hammerstein by inertial-projection-contraction")
    figures = []
    for cells in (LARGE // 5, 2 * LARGE):
        seconds, runs, residual, memory = on_ranks(1, solve_hammerstein, cells)
        if residual is False:
            raise SystemExit("the solve did not converge")
        check = f"residual {residual:.0e}, {memory / cells:.0f} bytes a cell"
        show(f"{cells:,} cells", Timing(seconds, runs, None), check)
        figures.append((seconds, memory))
    verdict("ten times the unknowns: time", figures[1][0] / figures[0][0], at_most=13)
    verdict("ten times the unknowns: memory", figures[1][1] / max(figures[0][1], 1), at_most=11)


PARTS = [large, small, scaling]

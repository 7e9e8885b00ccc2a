"""Times contestants alike, checks their answers alike, and prints ratios against targets."""

import gc
import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent

#: Set by `--quick`: small sizes, which show only that the benchmarks run.
QUICK = "FVI_BENCH_QUICK" in os.environ


@dataclass(frozen=True)
class Timing:
    """The median seconds of some runs, and what the last one returned."""

    seconds: float
    runs: int
    answer: Any


def measure(work: Callable[[], Any], *, runs: int = 5, budget: float = 10) -> Timing:
    """Time `work`, set-up included, `runs` times or until `budget` seconds are spent.

    Warm the caches first, on a small size: compilation is reported apart.
    """
    times: list[float] = []
    while len(times) < runs and sum(times) < budget:
        answer = None
        gc.collect()
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    return Timing(statistics.median(times), len(times), answer)


def on_ranks(ranks: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Rank 0's result of a benchmark module's function, in a fresh process on `ranks` ranks."""
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] * (ranks > 1)
    call = json.dumps([function.__module__, function.__name__, arguments])
    command = [*launcher, sys.executable, "-m", "benchmarks.worker", call]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def peak_bytes() -> float:
    """The most memory that this process has held, summed over ranks. Collective."""
    from fvi.linalg import Comm

    # getrusage would give the parent's peak, which survives exec.
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return Comm.world().sum(1024.0 * int(kilobytes))


def heading(title: str) -> None:
    """Start a section."""
    print(f"\n{title}", flush=True)


def show(name: str, timing: Timing, check: str = "") -> None:
    """A contestant's time, with what the independent check made of its answer."""
    print(f"  {name:<46}{timing.seconds:>11.4g} s  median of {timing.runs}  {check}", flush=True)


def verdict(
    what: str, ratio: float, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """A ratio, and whether it meets its target."""
    target = ""
    if at_least is not None:
        target = f"target ≥ {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    if at_most is not None:
        target = f"target ≤ {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    print(f"  → {what:<58}{ratio:>8.3g}  {target}", flush=True)

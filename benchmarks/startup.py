"""How long a new process takes, against importing scipy.optimize."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence

from benchmarks.harness import QUICK, ROOT, Timing, heading, measure, show, verdict

SOLVE = ("-m", "fvi", "solve", "controls/rocket-car.toml")
COMMANDS = {
    "import scipy.optimize": ("-c", "import scipy.optimize"),
    "import fvi": ("-c", "import fvi"),
    "fvi solve controls/rocket-car.toml": SOLVE,
}


def launch(arguments: Sequence[str], **variables: str) -> None:
    # Every contestant may keep its bytecode, as an installed package does.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=ROOT, env=environment | variables, check=True, capture_output=True)


def warm() -> None:
    heading("A new process, with warm caches")
    rounds, seconds = 1 if QUICK else 9, {name: [] for name in COMMANDS}
    for _ in range(rounds + 1):
        for name, arguments in COMMANDS.items():
            seconds[name].append(measure(lambda a=arguments: launch(a), runs=1).seconds)
    peer, importing, solving = (statistics.median(times[1:]) for times in seconds.values())
    for name, median in zip(COMMANDS, (peer, importing, solving), strict=True):
        show(name, Timing(median, rounds, None))
    verdict("import fvi, over import scipy.optimize", importing / peer, at_most=1)
    verdict("fvi solve, over import scipy.optimize", solving / peer, at_most=3)


def first_run() -> None:
    heading("The first run, which compiles the kernels")
    with tempfile.TemporaryDirectory() as empty:
        timing = measure(lambda: launch(SOLVE, NUMBA_CACHE_DIR=empty), runs=1)
    show("fvi solve controls/rocket-car.toml", timing)


PARTS = [warm, first_run]

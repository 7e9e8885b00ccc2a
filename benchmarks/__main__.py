"""./run bench [--quick] [NAME ...], where NAME is a module here or MODULE.PART."""

import argparse
import importlib
import os
import platform
from importlib import metadata
from pathlib import Path

MODULES = ("control", "pde", "steps", "startup")
PACKAGES = ("numpy", "numba", "scipy", "dolfinx-solver-real", "piqp", "clarabel", "casadi")


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run bench", description="Measure fvi and its peers.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(MODULES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that all runs")
    options = parser.parse_args()
    if options.quick:
        os.environ["FVI_BENCH_QUICK"] = "1"
    # One thread for every contestant. This must come before NumPy loads.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

    chosen = []
    for name in options.names or MODULES:
        module, _, part = name.partition(".")
        if module not in MODULES:
            parser.error(f"unknown benchmark {module!r}; choose from {', '.join(MODULES)}")
        found = importlib.import_module(f"benchmarks.{module}")
        parts = {f.__name__: f for f in (*found.PARTS, *getattr(found, "EXTRA", ()))}
        if part and part not in parts:
            parser.error(f"{module} has no part {part!r}; choose from {', '.join(parts)}")
        chosen += [parts[part]] if part else found.PARTS

    print(f"{processor()}, {os.cpu_count()} cores; Python {platform.python_version()}")
    print(", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES), flush=True)
    for run in chosen:
        run()


def processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(models, platform.machine())


main()

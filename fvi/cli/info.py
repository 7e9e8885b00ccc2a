"""`fvi info`: what is installed, and what it can solve."""

import argparse
import os
import platform
import shutil
import sysconfig
from importlib import metadata
from pathlib import Path
from typing import Any

import fvi
from fvi import limits
from fvi.cli import arguments, printing
from fvi.fem.meshes.building import dolfinx
from fvi.linalg import Comm
from fvi.linalg.backend import backend

_LIBRARIES = ("numpy", "scipy", "numba", "matplotlib", "meshio", "daqp", "piqp")


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_json(parser)


def run(args: argparse.Namespace) -> int:
    facts = {
        "fvi": fvi.__version__,
        "path": str(Path(fvi.__file__).parent),
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "backend": backend().name,
        "ranks": Comm.world().size,
        **{name: _version(name) for name in _LIBRARIES},
        **_parallel_stack(),
        "memory_gb": round(limits.memory_limit() / 1e9, 1),
        "max_unknowns": backend().max_index,
    }
    facts["dolfinx"], facts["pde_problems"] = _pde_support()
    if args.json:
        printing.emit_json(facts)
    else:
        rows = ((key.replace("_", " "), "missing" if v is None else v) for key, v in facts.items())
        printing.show(printing.columns(rows))
    return 0


def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _parallel_stack() -> dict[str, Any]:
    stack = backend()
    if stack.PETSc is None:
        return {"mpi": None, "petsc": None}
    vendor, version = stack.MPI.get_vendor()
    return {
        "mpi": f"{vendor} {'.'.join(map(str, version))}",
        "petsc": ".".join(map(str, stack.PETSc.Sys.getVersion())),
    }


def _pde_support() -> tuple[str | None, str]:
    """The version of DOLFINx, and whether PDE problems can run."""
    try:
        version = dolfinx().__version__
    except fvi.InputError as error:
        return None, f"unavailable. {error}"
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not (shutil.which(compiler) and Path(sysconfig.get_path("include"), "Python.h").exists()):
        return version, (
            f"unavailable. Forms need the compiler {compiler} and Python's headers (on Debian: "
            "apt-get install gcc libc6-dev python3-dev)."
        )
    return version, "available"

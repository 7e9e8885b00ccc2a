"""Chooses between PETSc and NumPy storage, once, on first use."""

import os
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from fvi.errors import InputError

INSTALL_ADVICE = (
    "Install the fenicsx extra on Linux with Python 3.12 or newer (pip install '.[fenicsx]' in "
    "the fvi checkout), or use an environment that has DOLFINx"
)

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


@dataclass(frozen=True)
class Backend:
    """The storage in use. With NumPy the two modules are `None`, and `reason` says why."""

    name: str
    MPI: Any = None
    PETSc: Any = None
    reason: str = ""

    @property
    def max_index(self) -> int:
        """The most entries that a vector may have."""
        return int(np.iinfo(np.int64 if self.PETSc is None else self.PETSc.IntType).max)


def launcher_rank() -> int:
    """This process's rank according to the launcher, which is known even without MPI."""
    return _first_integer(_RANK_VARIABLES, default=0)


@cache
def backend() -> Backend:
    """The storage in use. The first call starts MPI."""
    chosen = _load()
    launched = _first_integer(_SIZE_VARIABLES, default=launcher_rank() + 1)
    if launched > 1 and chosen.MPI is None:
        raise InputError(
            f"started as {launched} ranks, but without MPI support ({chosen.reason}), so each "
            f"would solve the whole problem alone. Leave out mpiexec. Or: {INSTALL_ADVICE}."
        )
    if launched > 1 and chosen.MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"started as {launched} ranks, but MPI sees only one: the launcher belongs to another "
            "MPI library than mpi4py's. Use the mpiexec of this Python environment."
        )
    return chosen


def petsc(purpose: str) -> Any:
    """The PETSc module, or an error saying that `purpose` needs it."""
    chosen = backend()
    if chosen.PETSc is None:
        raise InputError(f"{purpose} needs PETSc ({chosen.reason}). {INSTALL_ADVICE}.")
    return chosen.PETSc


def _load() -> Backend:
    wanted = os.environ.get("FVI_BACKEND", "").lower()
    if wanted not in ("", "numpy", "petsc"):
        raise InputError(f"FVI_BACKEND must be 'petsc' or 'numpy', got {wanted!r}")
    if wanted == "numpy":
        return Backend("numpy", reason="FVI_BACKEND is numpy")
    started_by_user = "petsc4py.PETSc" in sys.modules
    try:
        # In this order: PETSc finds the MPI library only once mpi4py has loaded it.
        from mpi4py import MPI
        from petsc4py import PETSc
    except (ImportError, OSError, RuntimeError) as error:
        if wanted == "petsc":
            raise InputError(f"FVI_BACKEND is petsc, but: {error}. {INSTALL_ADVICE}.") from None
        return Backend("numpy", reason=str(error))
    if PETSc.ScalarType is not np.float64:
        return Backend("numpy", reason="this PETSc is not built for real double precision")
    if not started_by_user:
        # PETSc would answer a closed pipe or a batch system's SIGTERM with a crash report.
        PETSc.Sys.popSignalHandler()
    return Backend("petsc", MPI, PETSc)


def _first_integer(variables: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(variable, "") for variable in variables)
    return next((int(value) for value in values if value.isdigit()), default)

"""Chooses between PETSc and NumPy storage, and starts MPI and PETSc on first use."""

import importlib
import os
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from fvi import launcher
from fvi.errors import InputError
from fvi.linalg import signals

INSTALL_ADVICE = (
    "Install the fenicsx extra on Linux with Python 3.12 or newer (pip install '.[fenicsx]' in "
    "the fvi checkout), or use an environment that has DOLFINx"
)

_NOT_DOUBLE = "this PETSc is not built for real double precision"


@dataclass(frozen=True)
class Backend:
    """The storage in use. With NumPy the two modules are `None`, and `reason` says why."""

    name: str
    MPI: Any = None
    reason: str = ""

    @property
    def PETSc(self) -> Any:
        """The PETSc module. If it has not started yet, it does so without the other ranks."""
        return None if self.MPI is None else _petsc_on_this_rank()

    @property
    def max_index(self) -> int:
        """The most entries that a vector may have."""
        return int(np.iinfo(np.int64 if self.PETSc is None else self.PETSc.IntType).max)

    def can_index(self, entries: int) -> bool:
        """Whether a vector may have so many entries. A usual number does not start PETSc."""
        return entries < 2**31 or entries <= self.max_index


@cache
def backend() -> Backend:
    """The storage in use. The first call starts MPI."""
    chosen = _load()
    launched, setting = launcher.size()
    if launched > 1 and chosen.MPI is None:
        raise InputError(
            f"started as one of several ranks ({setting}), but without MPI support "
            f"({chosen.reason}), so each would solve the whole problem alone. Leave out mpiexec. "
            f"Or: {INSTALL_ADVICE}. {launcher.ALONE_ADVICE}"
        )
    if launched > 1 and chosen.MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the environment says that several ranks were started ({setting}), but MPI sees only "
            "one. If a launcher started them, it belongs to another MPI library than mpi4py's: use "
            f"the mpiexec of this Python environment. {launcher.ALONE_ADVICE}"
        )
    return chosen


def petsc(purpose: str) -> Any:
    """The PETSc module, or an error saying that `purpose` needs it."""
    chosen = backend()
    if chosen.PETSc is None:
        raise InputError(f"{purpose} needs PETSc ({chosen.reason}). {INSTALL_ADVICE}.")
    return chosen.PETSc


@cache
def start_petsc_on_all_ranks() -> None:
    """Start PETSc in the usual way, unless some rank has started it. Collective the first time."""
    MPI = backend().MPI
    started = np.array([_has_petsc_started()], dtype=np.int32)
    MPI.COMM_WORLD.Allreduce(MPI.IN_PLACE, started, MPI.MAX)
    if not started[0]:
        _start_petsc(MPI.COMM_WORLD)
    _petsc_on_this_rank()


def _load() -> Backend:
    wanted = os.environ.get("FVI_BACKEND", "").lower()
    if wanted not in ("", "numpy", "petsc"):
        raise InputError(f"FVI_BACKEND must be 'petsc' or 'numpy', got {wanted!r}")
    if wanted == "numpy":
        return Backend("numpy", reason="FVI_BACKEND is numpy")
    try:
        # MPI and its transports take over several signals, among them SIGHUP and SIGUSR1.
        with signals.preserved(), launcher.hidden_if_alone():
            from mpi4py import MPI  # First, since PETSc finds the MPI library only through it.
        importlib.import_module("petsc4py")
        # Starting PETSc waits for all ranks, and only some of them may be using fvi.
        if MPI.COMM_WORLD.size == 1 and _start_petsc(MPI.COMM_WORLD).ScalarType is not np.float64:
            return Backend("numpy", reason=_NOT_DOUBLE)
    except (ImportError, OSError, RuntimeError) as error:
        if wanted == "petsc":
            raise InputError(f"FVI_BACKEND is petsc, but: {error}. {INSTALL_ADVICE}.") from None
        return Backend("numpy", reason=str(error))
    return Backend("petsc", MPI)


@cache
def _petsc_on_this_rank() -> Any:
    MPI, had_started = backend().MPI, _has_petsc_started()
    PETSc = _start_petsc(MPI.COMM_SELF)
    if not had_started:  # The program may go on to use PETSc itself, on all ranks.
        PETSc.COMM_WORLD = PETSc.Comm(MPI.COMM_WORLD)
        PETSc.Sys.setDefaultComm(PETSc.COMM_WORLD)
    if PETSc.ScalarType is not np.float64:
        raise InputError(f"running on several ranks needs PETSc, but {_NOT_DOUBLE}")
    return PETSc


def _start_petsc(comm: Any) -> Any:
    """The PETSc module, started on `comm` unless it has been."""
    import petsc4py

    if not _has_petsc_started():
        with signals.preserved():
            petsc4py.init([sys.executable, "-no_signal_handler"], comm=comm)
    return importlib.import_module("petsc4py.PETSc")


def _has_petsc_started() -> bool:
    PETSc = sys.modules.get("petsc4py.PETSc")
    return PETSc is not None and bool(PETSc.Sys.isInitialized())

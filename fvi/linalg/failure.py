"""Ends every rank, with one message, when an error reaches the top of any."""

import math
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import TracebackType
from typing import Any

from fvi import launcher
from fvi.errors import InputError
from fvi.linalg.backend import backend
from fvi.linalg.exhaustion import OUT_OF_MEMORY, is_out_of_memory

#: How long a failing rank waits to hear that the others fail too, before it aborts the job.
_PATIENCE_SECONDS = 2.0

#: How long a deferred error waits for the next reduction, before it aborts the job.
_AGREEMENT_SECONDS = 8.0

_watchdogs: list[threading.Timer] = []


def on_all_ranks(error: BaseException) -> BaseException:
    """The error, marked as one that every rank raises."""
    vars(error)["_on_all_ranks"] = True
    return error


def is_on_all_ranks(error: BaseException) -> bool:
    """Whether the error bears the mark of `on_all_ranks`."""
    return "_on_all_ranks" in vars(error)


@cache
def end_all_ranks_on_error() -> None:
    """Make an uncaught exception end all ranks, which would otherwise wait for this one."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        fail_together(lambda: previous(kind, error, trace), exit_status=1)

    sys.excepthook = hook


@contextmanager
def exiting_together() -> Iterator[None]:
    """Do the same for `sys.exit` within the block, which passes by the hook."""
    try:
        yield
    except SystemExit as error:
        MPI, code = backend().MPI, error.code
        if MPI is not None and MPI.COMM_WORLD.size > 1 and not is_on_all_ranks(error):
            message = f"fvi: rank {MPI.COMM_WORLD.rank} called sys.exit({code!r}) during a solve"
            status = code if isinstance(code, int) and code else 1
            fail_together(lambda: print(message, file=sys.stderr), status)
        raise


def fail_together(report: Callable[[], object], exit_status: int) -> None:
    """Call `report` on one failing rank.

    Returns if every rank fails. If some do not, they are busy or waiting, so the job is aborted.
    """
    agreed()
    MPI = sys.modules.get("mpi4py.MPI")
    running = MPI is not None and MPI.Is_initialized() and not MPI.Is_finalized()
    if MPI is None or not running or MPI.COMM_WORLD.size == 1:
        if launcher.rank() > 0:
            time.sleep(_PATIENCE_SECONDS)  # An early exit would make the launcher kill rank 0.
        # A process that has only inherited a rank's variables has no rank 0 to speak for it.
        if launcher.rank() == 0 or not launcher.is_surely_a_rank():
            report()
        return
    world, patience = MPI.COMM_WORLD, _PATIENCE_SECONDS
    if world.rank == 0:
        report()
        sys.stderr.flush()
    else:
        # Later ranks wait longer, so that the first one to fail reports and ends the rest.
        patience += 1 + math.log2(world.rank)
    # A barrier sends nothing that the program's own receives could take.
    if _completes(world.Ibarrier(), patience):
        return
    if world.rank > 0:
        report()
    _abort(world, exit_status)


def expect_agreement(error: BaseException) -> None:
    """End the job unless `agreed` follows soon: the other ranks may be stuck in another call."""
    world = backend().MPI.COMM_WORLD

    def give_up() -> None:
        is_brief = isinstance(error, InputError) or is_out_of_memory(error)
        if is_brief:
            cause = error if isinstance(error, InputError) else OUT_OF_MEMORY
            print(f"fvi: {cause}", file=sys.stderr)
        else:
            traceback.print_exception(error)
        _abort(world, 2 if is_brief else 1)

    _watchdogs.append(threading.Timer(_AGREEMENT_SECONDS + math.log2(1 + world.rank), give_up))
    _watchdogs[-1].start()


def agreed() -> None:
    """Cancel the aborts that `expect_agreement` set up, since all ranks know of the error."""
    while _watchdogs:
        _watchdogs.pop().cancel()


def _completes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _abort(world: Any, exit_status: int) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # The launcher drops output that it has not forwarded yet.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own.
    world.Abort(exit_status)

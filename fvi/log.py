"""The logger `fvi`. Nothing here is collective, and nothing changes a level or a handler."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fvi.linalg import Comm

logger = logging.getLogger("fvi")

#: During a verbose solve, the handler for standard error. Each thread has its own.
_console: ContextVar[logging.Handler | None] = ContextVar("console", default=None)

_is_silent: ContextVar[bool] = ContextVar("is_silent", default=False)


@contextmanager
def verbosity(verbose: bool) -> Iterator[None]:
    """If `verbose`, the block's lines are all at INFO, and appear once on standard error."""
    console = None
    if verbose:
        console = logging.StreamHandler()
        console.setFormatter(logging.Formatter("fvi: %(message)s"))
    token = _console.set(console)
    try:
        yield
    finally:
        _console.reset(token)


@contextmanager
def silence() -> Iterator[None]:
    """Log nothing in the block, whose solves are only a part of some other work."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def is_enabled(comm: "Comm", level: int = logging.INFO) -> bool:
    """Whether this rank logs lines of this level about a problem on `comm`."""
    if _is_silent.get() or (_console.get() is None and not logger.isEnabledFor(level)):
        return False
    # A problem that is not split is usually solved by every rank, of which one speaks.
    return (comm if comm.size > 1 else comm.world()).rank == 0


def announce(comm: "Comm", message: str, *values: object, level: int = logging.INFO) -> None:
    """Log a line, as when a solver changes its scheme, mesh or linear solver. One rank does."""
    if not is_enabled(comm, level):
        return
    if (console := _console.get()) is None:
        logger.log(level, message, *values, stacklevel=2)
        return
    record = logger.makeRecord(logger.name, logging.INFO, __file__, 0, message, values, None)
    logger.handle(record)  # Unlike `info`, this ignores the logger's level.
    if not _reaches_standard_error():
        console.handle(record)


def _reaches_standard_error() -> bool:
    """Whether one of the program's own handlers writes fvi's lines there."""
    current = None if logger.disabled else logger
    while current is not None:
        streams = (h for h in current.handlers if isinstance(h, logging.StreamHandler))
        if any(h.stream is sys.stderr and h.level <= logging.INFO for h in streams):
            return True
        current = current.parent if current.propagate else None
    return False

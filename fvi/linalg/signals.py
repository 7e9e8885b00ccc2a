"""Borrows the process's signals for a block, and puts their dispositions back as they were."""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

#: Room for a `struct sigaction` on any system. It is only stored, never read.
_ACTION_BYTES = 512


@contextmanager
def preserved(numbers: Iterable[int] | None = None) -> Iterator[None]:
    """Undo what the block does to these signals, or to any.

    Python's `signal` module cannot: it does not see handlers that were set in C, drops their flags,
    and works only in the main thread.
    """
    if sys.platform == "win32":
        yield
        return
    sigaction, saved = ctypes.CDLL(None).sigaction, {}
    for number in signal.valid_signals() if numbers is None else numbers:
        action = ctypes.create_string_buffer(_ACTION_BYTES)
        if sigaction(int(number), None, action) == 0:
            saved[int(number)] = action
    try:
        yield
    finally:
        for number, action in saved.items():
            sigaction(number, action, None)


@contextmanager
def handled(numbers: Sequence[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Give these signals to `handler` during the block. Only the main thread may."""
    with preserved(numbers):
        before = {number: signal.signal(number, handler) for number in numbers}
        try:
            yield
        finally:
            for number, former in before.items():
                signal.signal(number, signal.SIG_DFL if former is None else former)


@contextmanager
def holding_ctrl_c() -> Iterator[None]:
    """A Ctrl-C during the block reaches its Python handler only after the block."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and callable(signal.getsignal(signal.SIGINT))):
        yield
        return
    held: list[int] = []
    try:
        with handled([signal.SIGINT], lambda number, _: held.append(number)):
            yield
    finally:
        if held:
            signal.raise_signal(signal.SIGINT)

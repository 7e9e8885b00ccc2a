"""Turns Ctrl-C into a request to stop, for a command that has files to write.

Only the command line uses `postponed`. In a user's program Ctrl-C stays a `KeyboardInterrupt`.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from fvi.linalg import Comm, signals
from fvi.methods import State

T = TypeVar("T")

#: Signals this close together are one Ctrl-C. A wrapper such as `timeout` passes on a signal that
#: the whole process group has had already.
_ECHO_SECONDS = 0.3

#: Within `postponed`, a list that gets the time of the first Ctrl-C.
_requests: ContextVar[list[float] | None] = ContextVar("requests", default=None)


@contextmanager
def postponed(notice: str) -> Iterator[None]:
    """In the block a first Ctrl-C only writes `notice` to standard error. A second one raises."""
    is_main = threading.current_thread() is threading.main_thread()
    previous, requests = signal.getsignal(signal.SIGINT), list[float]()

    def handle(number: int, frame: object) -> None:
        if not requests:
            requests.append(time.monotonic())
            with contextlib.suppress(OSError):
                os.write(2, notice.encode())  # The signal may have come inside a `print`.
        elif time.monotonic() - requests[0] > _ECHO_SECONDS:
            raise KeyboardInterrupt

    handles = is_main and previous is signal.default_int_handler
    token = _requests.set(requests)
    try:
        with signals.handled([signal.SIGINT] if handles else [], handle):
            yield
    finally:
        _requests.reset(token)


def is_requested(comm: Comm) -> bool:
    """Whether some rank has had a postponed Ctrl-C. Collective."""
    requests = _requests.get()
    return requests is not None and comm.any(requests)


class Watch:
    """Stops one run after a postponed Ctrl-C.

    Attributes:
        callback: The run's callback: the given one, which now also stops on request.
    """

    def __init__(self, callback: Callable[[State], object] | None) -> None:
        self._given, self._has_stopped = callback, False
        self.callback = callback if _requests.get() is None else self._stops

    def _stops(self, state: State) -> bool:
        if self._given is not None and self._given(state):
            return True
        self._has_stopped = bool(_requests.get())
        return self._has_stopped

    def has_stopped(self, comm: Comm) -> bool:
        """Whether it was the request that ended the run. Collective."""
        return _requests.get() is not None and comm.any(self._has_stopped)


def until_requested(items: Iterable[T]) -> Iterator[T]:
    """The first item, and then the others until a postponed Ctrl-C. Collective over all ranks."""
    has_begun = False
    try:
        for item in items:
            yield item
            has_begun = True
            if _requests.get() is not None and is_requested(Comm.world()):
                return
    except Exception as error:
        # A terminal's Ctrl-C also ends the compiler that was building the next item's forms.
        if not (has_begun and _requests.get() and Comm.world().is_common(error)):
            raise

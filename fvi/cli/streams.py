"""Standard output and error, which may lose their reader or their disk at any moment."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO


class StreamLost(BaseException):
    """A stream takes no more. It is no `Exception`, which `logging` would swallow."""


class GuardedStream(io.TextIOBase):
    """A stream that discards everything after its first failure.

    Attributes:
        failure: That failure.
        is_vital: Whether it ends the command, by raising `StreamLost`.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream, self.is_vital = stream, True
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError as error:
            self._give_up(error)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._give_up(error)

    def close(self) -> None:
        """The stream is not ours to close, and may be gone when this object is collected."""

    def fileno(self) -> int:
        return self._stream.fileno()

    def isatty(self) -> bool:
        return self._stream.isatty()

    def _give_up(self, error: OSError) -> None:
        self.failure = self.failure or error
        # Otherwise Python would complain at its last flush.
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), self.fileno())
        if self.is_vital:
            raise StreamLost from None


_guarded: list[GuardedStream] = []


@contextmanager
def guarded() -> Iterator[tuple[GuardedStream, GuardedStream]]:
    """Guard standard output and standard error within the block."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal has Greek.
    output, errors = GuardedStream(_or_nowhere(sys.stdout)), GuardedStream(_or_nowhere(sys.stderr))
    _guarded[:] = output, errors
    originals, (sys.stdout, sys.stderr) = (sys.stdout, sys.stderr), (output, errors)
    try:
        yield output, errors
    finally:
        sys.stdout, sys.stderr = originals
        _guarded.clear()


def outlive_readers() -> None:
    """From now on the command goes on if a stream fails, since it has more to do than print."""
    for stream in _guarded:
        stream.is_vital = False


def _or_nowhere(stream: TextIO | None) -> TextIO:
    """Python has no stream for a descriptor that was closed at the start, as by `>&-`."""
    return stream or open(os.devnull, "w", encoding="utf-8")  # noqa: PTH123

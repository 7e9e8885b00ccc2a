"""Which files the problems of a command were read from, so that its outputs can spare them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_files: ContextVar[set[Path] | None] = ContextVar("files", default=None)


@contextmanager
def recording(files: set[Path]) -> Iterator[None]:
    """Add to `files` each problem file that the block reads, and each file that one names."""
    token = _files.set(files)
    try:
        yield
    finally:
        _files.reset(token)


def noted(path: Path) -> Path:
    """The path, recorded as an input."""
    if (files := _files.get()) is not None:
        files.add(path)
    return path

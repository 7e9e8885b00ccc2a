"""Files appear whole or not at all: they are written to a hidden folder, and then renamed."""

import contextlib
import errno
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fvi.errors import InputError
from fvi.linalg import Comm
from fvi.linalg.types import PathLike

#: A hidden folder's name has so many characters of its file's, which keeps it within 255 bytes.
_NAME_LENGTH = 48


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Report the block's `OSError` as an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def on_first_rank(comm: Comm, path: PathLike) -> Iterator[bool]:
    """Whether this rank is to do the block's work on `path`. A failure reaches all. Collective."""
    with comm.together(), blaming(path):
        yield comm.rank == 0


@contextmanager
def hidden_folder(beside: Path) -> Iterator[Path]:
    """A new folder on the file system of `beside`, which is gone after the block."""
    folder = beside.parent / f".{beside.name[:_NAME_LENGTH]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        folder.mkdir()
        with _lock(folder):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def shared_hidden_folder(beside: Path, comm: Comm, label: PathLike) -> Iterator[Path]:
    """The same for all ranks. Errors call it `label`. Collective."""
    with contextlib.ExitStack() as stack:
        folder = Path()
        with on_first_rank(comm, label) as is_first:
            if is_first:
                folder = stack.enter_context(hidden_folder(beside))
        yield comm.broadcast(folder)


def remove_abandoned(beside: Path) -> None:
    """Delete the hidden folders that killed processes have left for this path."""
    pattern = re.compile(rf"\.{re.escape(beside.name[:_NAME_LENGTH])}\.[0-9a-f]{{8}}\.partial")
    with contextlib.suppress(OSError):
        for path in beside.parent.iterdir():
            if pattern.fullmatch(path.name) and path.is_dir():
                with _lock(path) as is_ours:
                    if is_ours:
                        shutil.rmtree(path, ignore_errors=True)  # It follows no link.


@contextmanager
def _lock(folder: Path) -> Iterator[bool]:
    """Whether this process has got the folder's lock, which a killed process loses."""
    with contextlib.ExitStack() as stack:
        is_locked = False
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_locked = True
        yield is_locked


def flush(path: Path) -> None:
    """Wait for the disk. A network file system or a quota may report only now that it is full."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def rename_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """Rename each source to its target, which must be free by then. A failure undoes them all."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source) and os.path.lexists(target):
                target.rename(source)
        raise


def refuse_folder(path: Path) -> None:
    """Raise what writing to `path` would if it is a folder, which a rename would take away."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Where this rank is to write `path`, which changes only if the block succeeds.

    In all else it is as if the block wrote to `path`: a link is followed, permissions are kept
    and respected, and a pipe is fed. The file's folder is made if need be.
    """
    path = Path(path)
    with blaming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        refuse_folder(path)
        is_stream = path.exists() and not path.is_file()
        target = path if is_stream else Path(os.path.realpath(path))
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        with hidden_folder(target) as folder:
            yield (staged := folder / path.name)
            if is_stream:
                target.write_bytes(staged.read_bytes())
                return
            flush(staged)
            with contextlib.suppress(OSError):  # The file is new, or has no permissions.
                shutil.copymode(target, staged)
            for companion in set(folder.iterdir()) - {staged}:  # Such as a PGF figure's images.
                shutil.move(companion, path.parent / companion.name)
            staged.replace(target)

"""What commands print: on rank 0 only, and with standard output kept for JSON when it is asked."""

import contextlib
import ctypes
import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fvi import launcher
from fvi.text import plain_text

_pending_json: list[str] = []


def is_speaker() -> bool:
    """Whether this is rank 0. Asking does not start MPI."""
    MPI = sys.modules.get("mpi4py.MPI")
    running = MPI is not None and MPI.Is_initialized()
    return bool((MPI.COMM_WORLD.rank if MPI is not None and running else launcher.rank()) == 0)


def show(text: str = "") -> None:
    """Print for a reader: to standard output, or under `--json` to standard error."""
    if is_speaker():
        print(text, flush=True)


def show_warning(message: object, *_: object, **__: object) -> None:
    """Print a warning without the source line, which would mean nothing to the reader."""
    if is_speaker():
        print(f"fvi: warning: {plain_text(message)}", file=sys.stderr, flush=True)


def emit_json(content: Mapping[str, Any]) -> None:
    """Give the one object that `--json` prints when the command ends."""
    _pending_json[:] = [strict_json(content)]


def strict_json(content: Any) -> str:
    """JSON that any parser takes: NaN and infinity become null."""
    return json.dumps(_plain(content), indent=2, allow_nan=False)


def columns(rows: Iterable[Sequence[object]]) -> str:
    """Rows of equal length as left-aligned columns."""
    cells = [[plain_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


@contextlib.contextmanager
def standard_output(*, json_only: bool) -> Iterator[None]:
    """With `json_only`, send all that the block prints to standard error, then print the JSON."""
    if not json_only:
        yield
        return
    _pending_json.clear()
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)  # PETSc's monitors write to the descriptor, not to sys.stdout.
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
    for text in _pending_json:
        show(text)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)

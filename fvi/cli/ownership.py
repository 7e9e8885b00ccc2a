"""Which files in the folder of `--out` are fvi's own: written by it, and unchanged since."""

import contextlib
import hashlib
import json
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fvi.cli import unlisted_runs

#: Lists the SHA-256 digest of each file that the last run wrote.
MANIFEST = ".fvi-files.json"

_KEY = "fvi files"

#: Neither of these files is of use without the other.
_PAIR = {"solution.xdmf", "solution.h5"}


def write_manifest(folder: Path, names: Iterable[str]) -> None:
    """List these files of the folder as fvi's."""
    digests = {name: _digest(folder / name) for name in names}
    (folder / MANIFEST).write_text(json.dumps({_KEY: digests}, indent=2) + "\n", encoding="utf-8")


def own_files(folder: Path) -> set[str]:
    """The names of fvi's files. A link, or a file that was made read-only, is the user's."""
    present = {path.name: path for path in folder.iterdir()}
    listing = unlisted_runs.read_object(folder / MANIFEST).get(_KEY)
    if isinstance(listing, dict):
        # Only names that the folder holds are looked at, so none can lead out of it.
        own = {name for name in present.keys() & listing if _matches(present[name], listing[name])}
        own.add(MANIFEST)
    else:
        own = {name for name in unlisted_runs.files(folder) if _is_plain(present[name])}
    return without_halves(own, present.keys() - own)


def without_halves(names: set[str], staying: Iterable[str]) -> set[str]:
    """The names, less an XDMF or HDF5 file whose other half is among those `staying`."""
    return names if _PAIR.isdisjoint(staying) else names - _PAIR


def _matches(path: Path, digest: Any) -> bool:
    with contextlib.suppress(OSError):
        return _is_plain(path) and bool(_digest(path) == digest)
    return False


def _is_plain(path: Path) -> bool:
    mode = path.lstat().st_mode
    return stat.S_ISREG(mode) and bool(mode & stat.S_IWUSR)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

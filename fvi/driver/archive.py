"""The file format of results and checkpoints: a JSON header, then blocks of 8-byte numbers.

Each rank writes and reads its own part. docs/checkpoints.md gives the layout.
"""

import errno
import json
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.driver import staging
from fvi.driver.shares import entry_reader
from fvi.errors import InputError
from fvi.linalg import Comm, Vector
from fvi.linalg.types import PathLike
from fvi.spaces import Space

VERSION = 1

_MAGIC = b"\x89FVI\r\n\x1a\n"
_PREFIX = struct.Struct("<8sQQ")  # The magic, and the header's length and CRC-32.
_TYPES = {"f": "<f8", "i": "<i8", "u": "<u8", "b": "<i8"}


def require_writable(path: PathLike, kind: str, comm: Comm) -> None:
    """Refuse a path that cannot be written, before there is anything to lose. Collective."""
    with _writing(Path(path), kind, comm) as partial, _as_input_error(path, f"write {kind}", comm):
        partial.open("r+b").close()
        if comm.rank == 0:
            staging.remove_abandoned(Path(path))
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                if not _MAGIC.startswith(file.read(len(_MAGIC))):
                    raise FileExistsError(0, "it would replace a file that fvi did not write")


def write(
    path: PathLike, kind: str, space: Space, content: dict[str, Any], parts: dict[str, Any]
) -> None:
    """Replace the file atomically. Collective.

    Args:
        path: The file.
        kind: `"result"` or `"checkpoint"`.
        space: The space of every vector in `content`.
        content: JSON's values, vectors, and arrays that are the same on all ranks.
        parts: Further arrays, of which each rank gives its part.
    """
    comm = space.comm
    blocks = {"labels": space.labels, **parts}
    encoded = _encode(content, blocks, comm.rank)
    blocks = {
        name: np.ascontiguousarray(block, _TYPES[block.dtype.kind]).ravel()
        for name, block in blocks.items()
    }
    by_rank = comm.allgather([(block.size, _checksum(block)) for block in blocks.values()])
    table, offsets, position = {}, [], 0
    for (name, block), shares in zip(blocks.items(), zip(*by_rank, strict=True), strict=True):
        sizes, checksums = zip(*shares, strict=True)
        table[name] = [block.dtype.str, position, sum(sizes), sum(checksums) % 2**64]
        offsets.append(position + 8 * sum(sizes[: comm.rank]))
        position += 8 * sum(sizes)
    header = json.dumps({"kind": kind, "version": VERSION, "blocks": table, "content": encoded})
    text = comm.broadcast(header.encode() + b" " * (-len(header) % 8))

    with _writing(Path(path), kind, comm) as partial:
        with _as_input_error(path, f"write {kind}", comm), partial.open("r+b") as file:
            if comm.rank == 0:
                file.write(_PREFIX.pack(_MAGIC, len(text), zlib.crc32(text)) + text)
            for block, offset in zip(blocks.values(), offsets, strict=True):
                file.seek(_PREFIX.size + len(text) + offset)
                file.write(block.data)
            file.flush()
            os.fsync(file.fileno())
        with _as_input_error(path, f"write {kind}", comm):
            if comm.rank == 0:
                partial.replace(path)


@contextmanager
def _writing(path: Path, kind: str, comm: Comm) -> Iterator[Path]:
    """An empty file in a hidden folder beside `path`, which is gone afterwards."""
    with ExitStack() as stack:
        partial = Path()
        with _as_input_error(path, f"write {kind}", comm):
            if path.exists() and not path.is_file():  # The rename would replace even a device.
                raise OSError(0, "it is a folder" if path.is_dir() else "it is no regular file")
            if comm.rank == 0:
                partial = stack.enter_context(staging.hidden_folder(path)) / path.name
                partial.touch()
        yield comm.broadcast(partial)


@contextmanager
def _as_input_error(path: PathLike, action: str, comm: Comm) -> Iterator[None]:
    with comm.together():
        try:
            yield
        except OSError as error:
            verb, kind = action.split()
            remedy = "Check the path, which all ranks must be able to reach."
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                remedy = "Make room, or write elsewhere."
            raise InputError(
                f"cannot {verb} the {kind} {os.fspath(path)}: {error.strerror or error}. {remedy}"
            ) from None


def _checksum(block: NDArray[Any]) -> int:
    return int(block.view("<u8").sum(dtype=np.uint64))


def _encode(value: Any, blocks: dict[str, Any], rank: int) -> Any:
    """`value` as JSON holds it, with its vectors and arrays moved to `blocks`."""
    if isinstance(value, Vector):
        # A vector that stands in two places is stored once, and comes back as one.
        same = (name for name, block in blocks.items() if block is value.values)
        name = next(same, str(len(blocks)))
        blocks[name] = value.values
        return {"$vector": name}
    if isinstance(value, np.ndarray):
        name = str(len(blocks))
        blocks[name] = value.ravel()[: 0 if rank else None]
        return {"$array": name, "shape": value.shape, "boolean": value.dtype.kind == "b"}
    if isinstance(value, dict):
        return {key: _encode(item, blocks, rank) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, blocks, rank) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(
        f"a {type(value).__name__} cannot be saved: a state's memory may hold numbers, text, "
        "arrays, vectors, and lists and dicts of them"
    )


class Reader:
    """An open file whose every byte has been checked. Making one is collective."""

    def __init__(self, path: PathLike, kind: str, comm: Comm) -> None:
        self.comm, self._name = comm, f"the {kind} {os.fspath(path)}"
        self._vectors: dict[str, Vector] = {}
        self._read_entries: Any = None
        with _as_input_error(path, f"read {kind}", comm):
            self._open(Path(path), kind)
            sums = [_checksum(self._share(self.block(name))) for name in self._table]
        totals = [sum(parts) % 2**64 for parts in zip(*comm.allgather(sums), strict=True)]
        if totals != [entry[3] for entry in self._table.values()]:
            raise self._damaged("its numbers have changed")

    def _open(self, path: Path, kind: str) -> None:
        with path.open("rb") as file:
            prefix = file.read(_PREFIX.size)
            if len(prefix) < _PREFIX.size or not prefix.startswith(_MAGIC):
                raise InputError(f"{self._name} is no file that fvi wrote; check the path")
            _, length, crc = _PREFIX.unpack(prefix)
            text = file.read(min(length, os.fstat(file.fileno()).st_size))
            self._path, self._start = path, _PREFIX.size + len(text)
            self._data = np.memmap(file, dtype=np.uint8, mode="r")[self._start :]
        if zlib.crc32(text) != crc:
            raise self._damaged("its header is cut short or changed")
        header = json.loads(text)
        if header["version"] > VERSION:
            raise InputError(
                f"{self._name} has format version {header['version']}, and this fvi reads up to "
                f"{VERSION}. Upgrade fvi."
            )
        if header["kind"] != kind:
            raise InputError(
                f"{path} is a {header['kind']}, not a {kind}. Resume from a checkpoint; start from "
                "a result."
            )
        self._table, self._content = header["blocks"], header["content"]
        if self._data.size != 8 * sum(entry[2] for entry in self._table.values()):
            raise self._damaged("it is cut short")

    def _damaged(self, how: str) -> InputError:
        return InputError(f"{self._name} is damaged: {how}. Use another copy, or solve afresh.")

    def _share(self, block: NDArray[Any]) -> NDArray[Any]:
        own = self.comm.share(block.size)
        return block[own.start : own.stop]

    def block(self, name: str) -> NDArray[Any]:
        """A whole block, mapped and not yet read."""
        dtype, offset, count, _ = self._table[name]
        block: NDArray[Any] = np.asarray(self._data[offset : offset + 8 * count]).view(dtype)
        return block

    def mapped_vector(self, key: str, space: Space) -> Vector:
        """A whole vector that stays on disk until it is used. Writes do not reach the file."""
        dtype, offset, count, _ = self._table[self._content[key]["$vector"]]
        entries = np.memmap(self._path, dtype, "c", self._start + offset, (count,))
        return Vector(space, np.asarray(entries))

    def has(self, key: str) -> bool:
        """Whether the content has this entry."""
        return key in self._content

    def value(self, key: str, space: Space | None = None) -> Any:
        """An entry of the content, with its vectors in `space`."""
        return self._decode(self._content[key], space)

    def _decode(self, value: Any, space: Space | None) -> Any:
        if isinstance(value, list):
            return [self._decode(item, space) for item in value]
        if not isinstance(value, dict):
            return value
        if "$array" in value:
            array = np.array(self.block(value["$array"])).reshape(value["shape"])
            return array.astype(bool) if value["boolean"] else array
        if "$vector" in value and space is not None:
            if (name := value["$vector"]) not in self._vectors:
                self._vectors[name] = Vector(space, self._entries(name, space))
            return self._vectors[name]
        return {key: self._decode(item, space) for key, item in value.items()}

    def _entries(self, name: str, space: Space) -> Any:
        """This rank's entries of a block, which another partition may have written."""
        self._read_entries = self._read_entries or entry_reader(self.block("labels"), space)
        if self._read_entries is None:
            raise InputError(f"{self._name} belongs to another mesh than {space!r}")
        return self._read_entries(self.block(name))

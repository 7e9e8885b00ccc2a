"""The bytes, text or XML of a mesh file, within the limits of size and memory."""

import gzip
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fvi import limits, text
from fvi.errors import InputError

MAX_BYTES = 2**32

#: What parsing and checking a mesh take, in bytes, for a byte of its file and for a number in it.
_MEMORY_PER_BYTE, _MEMORY_PER_NUMBER = 20, 100
#: A packed file is unpacked in pieces of this size, so that one that is too large stops early.
_PIECE = 2**24
_REMEDY = "Use a coarser mesh, and refine it."
_WIDE_TEXT = re.compile(rb"\xff\xfe|(\0\0)?\xfe\xff|([^\0]\0){4}|(\0[^\0]){4}")


def require_file(path: Path) -> None:
    """Refuse what is not a file of a size that can be read."""
    text.require_file(path, MAX_BYTES)


def require_room_for(numbers: int) -> None:
    """Refuse an array that a file declares, if the mesh would not fit in memory."""
    limits.require_memory("reading it", _MEMORY_PER_NUMBER * numbers, _REMEDY)


def require_room_for_bytes(size: int) -> None:
    """Refuse to parse so many bytes, if they are over the limit or would not fit in memory."""
    if size > MAX_BYTES:
        raise InputError(f"it expands to over {MAX_BYTES // 2**30} GiB. {_REMEDY}")
    limits.require_memory("reading it", _MEMORY_PER_BYTE * size, _REMEDY)


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is in gzip's format."""
    require_room_for_bytes(text.require_file(path, MAX_BYTES))
    data = text.read_bytes(path, MAX_BYTES)
    if not data.startswith(b"\x1f\x8b"):
        return data
    pieces: list[bytes] = []
    with gzip.open(io.BytesIO(data)) as file:
        while piece := file.read(_PIECE):
            require_room_for_bytes(len(pieces) * _PIECE + len(piece))
            pieces.append(piece)
    return b"".join(pieces)


def read_text(path: Path) -> str:
    """A file's text, however it was saved."""
    return text.decode(read_bytes(path))


def read_xml(path: Path) -> ElementTree.Element:
    """The root of an XML file."""
    return ElementTree.fromstring(plain_xml(read_text(path)))


def plain_xml(document: str) -> str:
    """Decoded XML without its declaration, whose encoding no longer holds."""
    if "<!ENTITY" in document:
        raise InputError("it defines XML entities, which are not supported. Write them out.")
    return re.sub(r"^\s*<\?xml.*?\?>", "", document)


def is_text(data: bytes) -> bool:
    """Whether a file of a format that may be binary is text. Binary numbers have zero bytes."""
    return b"\0" not in data.rstrip(b"\0")[:-1] or bool(_WIDE_TEXT.match(data))


def label(characters: Any) -> str:
    """A name from an array of characters that is padded with zeros or blanks."""
    return text.decode(characters.tobytes().partition(b"\0")[0]).strip()


@contextmanager
def companion(path: Path) -> Iterator[None]:
    """Name a further file of the mesh in the errors about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


@contextmanager
def scratch(path: Path) -> Iterator[None]:
    """Tell a full folder for temporary files from a damaged mesh."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write a working copy in {path.parent.parent}: {error.strerror}. Set TMPDIR "
            "to a folder with room."
        ) from None

"""Text at the borders: decoded however it was saved, and escaped for wherever it is written."""

import codecs
import os
import re
import stat
from pathlib import Path

from fvi.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

#: For `str.translate`: the look-alikes of ASCII that word processors and input methods produce.
LOOK_ALIKES = str.maketrans(
    {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # The full-width forms.
    | dict.fromkeys("−–‐‑‒", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # After a row's end, a bracket would start an optional argument.
    }
)


def require_file(path: Path, max_bytes: int) -> int:
    """The size of a regular file that is neither empty nor too large.

    Like every error of this module, the message leaves it to the caller to name the file.
    """
    try:
        status = path.stat()
    except FileNotFoundError:
        raise InputError("there is no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', error)}") from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError("this is a folder, a pipe or a device, not a file")
    if not os.access(path, os.R_OK):
        raise InputError("cannot read it: permission denied")
    if status.st_size == 0:
        raise InputError("the file is empty")
    if status.st_size > max_bytes:
        raise InputError(
            f"the file has {status.st_size / 2**20:,.1f} MiB, and the limit for its kind is "
            f"{max_bytes / 2**20:,.0f} MiB"
        )
    return status.st_size


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The content of a file that `require_file` accepts."""
    require_file(path, max_bytes)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


def decode(data: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or else Windows-1252."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(
                f"it starts as {encoding.upper()} text, but byte {error.start} is not. "
                "Save it as UTF-8."
            ) from None
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # A doubled mark; DOS's end of file.
    if "\0" in text:
        raise InputError("this is not a text file")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Text that was copied from a manual may come with its code fence.
    fenced = re.fullmatch(r"```\w*(\n.*\n)```\s*", text, re.DOTALL)
    return fenced[1] if fenced else text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def plain_text(name: object) -> str:
    """Text on one line, with control characters spelt out so that no terminal acts on them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name))


def csv_text(name: object) -> str:
    """Text for a CSV cell, which a spreadsheet will not take for a formula."""
    text = plain_text(name)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def latex_text(name: object) -> str:
    """Text that LaTeX prints as it is."""
    return plain_text(name).translate(_LATEX)

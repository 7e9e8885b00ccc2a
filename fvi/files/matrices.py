"""Matrices from CSV, Excel, NumPy, MATLAB and Matrix Market files."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fvi import text
from fvi.errors import InputError
from fvi.files import spreadsheets, zipped
from fvi.files.contents import MAX_BYTES, MAX_TEXT_BYTES, Wanted, require_size
from fvi.files.headings import Form, Warn
from fvi.linalg.types import ScipySparse
from fvi.validation import Array, describe, real_array

_BINARY = (".xlsx", ".npy", ".npz", ".mat")
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", *_BINARY, ".mtx", ".mm")


def read(path: Path, wanted: Wanted, form: Form, warn: Warn) -> Array:
    """The array in a file, or the `wanted` one of several. The caller names the file in errors."""
    suffix = path.suffix.lower()
    data = text.read_bytes(path, MAX_BYTES if suffix in _BINARY else MAX_TEXT_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            if suffix == ".npy":
                array = _numpy(path, data)
            elif suffix == ".npz":
                array = zipped.numpy_archive(data, wanted)
            elif suffix == ".xlsx":
                array = zipped.workbook(data, wanted, form, warn)
            elif suffix == ".mat":
                from fvi.files import matlab  # Late, since it also runs as a script.

                array = matlab.read(data, wanted)
            elif suffix in (".mtx", ".mm"):
                array = _matrix_market(text.decode(data))
            elif data.startswith((zipped.SIGNATURE, zipped.COMPOUND_SIGNATURE)):
                raise InputError("this is a workbook. Save it as .xlsx, or the sheet as CSV.")
            else:
                array = spreadsheets.parse(text.decode(data), form, warn)
            dense = array.tocsr().toarray() if isinstance(array, ScipySparse) else array
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # The libraries fail on a damaged file in any number of ways.
        raise InputError(f"it is not a sound {suffix} file ({str(error)[:120]})") from error
    result = np.array(real_array("it", dense))
    if np.isnan(result).any() or not result.size:
        raise InputError("it holds NaN" if result.size else "it holds no numbers")
    return result


def _numpy(path: Path, data: bytes) -> Any:
    if not data.startswith(np.lib.format.MAGIC_PREFIX):
        raise InputError("it is not a .npy file. Save the array with numpy.save.")
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    require_size(array.shape)
    return array


def _matrix_market(source: str) -> Any:
    import scipy.io

    lines = [
        " ".join(line.split())
        for line in source.translate(text.LOOK_ALIKES).split("\n")
        if line.strip()
    ]
    if not lines or not lines[0].lower().startswith("%%matrixmarket"):
        raise InputError("it does not start with %%MatrixMarket")
    banner = " ".join(["%%MatrixMarket", *lines[0].lower().split()[1:]])
    body = [line for line in lines if not line.startswith("%")]
    _check_entries(body[1:], banner)
    data = "\n".join([banner, *body, ""]).encode()
    rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
    if not (rows and columns):
        raise InputError("it holds no numbers")
    require_size((rows, columns))
    require_size((entries,))
    if rows != columns and "general" not in banner:
        raise InputError(f"it claims a symmetry, but has shape {(rows, columns)}")
    return scipy.io.mmread(io.BytesIO(data))


def _check_entries(lines: list[str], banner: str) -> None:
    """SciPy's reader stops at the first odd character of a line, so it would read 1,5 as 1."""
    if "complex" in banner:
        raise InputError("it must hold real numbers, got complex ones")
    value = r"-?\d+" if "integer" in banner else r"-?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?"
    parts = [r"\d+ \d+"] * ("coordinate" in banner) + [value] * ("pattern" not in banner)
    entry = re.compile(" ".join(parts))
    for line in lines:
        if not entry.fullmatch(line):
            raise InputError(
                f"the entry {describe(line)} does not fit the header {describe(banner)}. Write "
                "one entry a line, with a decimal point."
            )

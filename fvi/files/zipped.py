"""Matrices in the formats that are ZIP archives: NumPy's `.npz` and Excel's `.xlsx`."""

import contextlib
import io
import math
import re
import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.files import spreadsheets
from fvi.files.contents import MAX_BYTES, MAX_ENTRIES, Wanted, require_size
from fvi.files.headings import Form, Row, Warn
from fvi.text import LOOK_ALIKES
from fvi.validation import Array

SIGNATURE = b"PK\3\4"

#: How an `.xls` file starts, and a workbook that has a password.
COMPOUND_SIGNATURE = b"\xd0\xcf\x11\xe0"


def numpy_archive(data: bytes, wanted: Wanted) -> Any:
    """An array that `numpy.savez` saved, or the matrix of `scipy.sparse.save_npz`."""
    if not data.startswith(SIGNATURE):
        raise InputError("it is not a .npz file. Save the arrays with numpy.savez.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if {"format", "shape", "data"} <= members.keys() and not wanted.is_chosen:
            _require_unpacked_size(members.values())
            for member in members.values():
                _require_array_size(archive, member)
            return _sparse(data)
        member = members[wanted.among(members, "array", ".npz")]
        _require_unpacked_size([member])
        _require_array_size(archive, member)
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def workbook(data: bytes, wanted: Wanted, form: Form, warn: Warn) -> Array:
    """The table on one sheet, with the values that were last calculated for its formulas."""
    if not data.startswith(SIGNATURE):
        raise InputError("it is not a .xlsx file, or it has a password. Save it again as .xlsx.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _require_unpacked_size(archive.infolist())
        # Libraries that write formulas store 0 or nothing for them, and set this flag.
        settings = (archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
        is_uncalculated = any(re.search(rb'fullCalcOnLoad="(1|true)"', s) for s in settings)
    with contextlib.closing(_open(data, calculated=False)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if len(sheets) > 1 and not wanted.is_chosen:
            key = wanted.name.lower()
            sheets = {n: s for n, s in sheets.items() if n.lower() == key or _has_numbers(s)}
        if not sheets:
            raise InputError("it holds no numbers")
        name = wanted.among(sheets, "sheet", ".xlsx")
        cells = dict(_filled_cells(sheets[name]))
    if formulas := [cell for cell in cells.values() if cell.data_type == "f"]:
        with contextlib.closing(_open(data, calculated=True)) as book:
            cells = dict(_filled_cells(book[name], with_empty_text=True))
        for cell in formulas:
            if is_uncalculated or (cell.row, cell.column) not in cells:
                raise InputError(
                    f"the formula in {cell.coordinate} has not been calculated. Open the workbook "
                    "in a spreadsheet program, and save it."
                )
    rows: dict[int, list[str]] = {}
    for (number, column), cell in cells.items():
        row = rows.setdefault(number, [])
        row += [*[""] * (column - 1 - len(row)), _text(cell.value)]
    width = max(map(len, rows.values()), default=0)
    for row in rows.values():
        row += [""] * (len(row) < width)  # A short header has an empty cell, as in a CSV file.
    return spreadsheets.parse_sheet([Row(f"row {n}", row) for n, row in rows.items()], form, warn)


def _require_unpacked_size(members: Iterable[zipfile.ZipInfo]) -> None:
    """`zipfile` never unpacks more than the size that an archive states."""
    if (size := sum(member.file_size for member in members)) > MAX_BYTES:
        raise InputError(
            f"it unpacks to {size / 2**20:,.1f} MiB, and the limit is {MAX_BYTES / 2**20:,.0f} MiB"
        )


def _require_array_size(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    """NumPy allocates what the header claims before it reads."""
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    require_size(shape)
    if dtype.hasobject:
        raise InputError("it holds Python objects, which are not read. Save an array of numbers.")
    if math.prod(shape) * dtype.itemsize > member.file_size:
        raise ValueError("an array is cut short")


def _sparse(data: bytes) -> Any:
    import scipy.sparse

    with np.load(io.BytesIO(data)) as arrays:
        require_size(tuple(arrays["shape"].tolist()))
    matrix = scipy.sparse.load_npz(io.BytesIO(data))
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format()  # SciPy would follow a wrong index out of bounds.
    return matrix


def _open(data: bytes, *, calculated: bool) -> Any:
    import openpyxl

    file = io.BytesIO(data)
    return openpyxl.load_workbook(file, read_only=True, data_only=calculated, keep_links=False)


def _has_numbers(sheet: Any) -> bool:
    texts = (_text(cell.value) for _, cell in _filled_cells(sheet))
    return any(re.fullmatch(r"=.*|[-+.,\deE]*\d", text) for text in texts)


def _filled_cells(
    sheet: Any, *, with_empty_text: bool = False
) -> Iterable[tuple[tuple[int, int], Any]]:
    """The cells by row and column. A formula's result may be empty text."""
    sheet.reset_dimensions()  # The size that a sheet states is often wrong.
    spanned = 0
    for row in sheet.iter_rows():
        if (spanned := spanned + max(len(row), 1)) > MAX_ENTRIES:
            raise InputError(f"its sheet spans more than the limit of {MAX_ENTRIES:,} cells")
        for cell in row:
            if cell.value is not None or (with_empty_text and cell.data_type == "str"):
                yield (cell.row, cell.column), cell


def _text(value: Any) -> str:
    if value is None:
        return ""
    return str(int(value) if isinstance(value, bool) else value).translate(LOOK_ALIKES).strip()

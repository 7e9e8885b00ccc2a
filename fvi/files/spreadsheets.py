"""Matrices in CSV and on sheets, as spreadsheets, NumPy, pandas and R save them."""

import csv
import io
import re

import numpy as np

from fvi.errors import InputError
from fvi.files import headings
from fvi.files.headings import Form, Row, Warn
from fvi.text import LOOK_ALIKES
from fvi.validation import Array, describe

_PLAIN = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf)", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d+)?")
_COMMENT = re.compile(r"\s*([#%]\s|[#%]$|#[a-z]{2}|//)")


def parse(text: str, form: Form, warn: Warn) -> Array:
    """The table of numbers, without titles, headers, row labels and blank lines."""
    written = text.translate(LOOK_ALIKES).split("\n")
    lines = ["" if _COMMENT.match(line) else line for line in written]
    delimiter = _declared_delimiter(lines) or _guess_delimiter(lines, form, warn)
    rows = _trimmed(_split(lines, delimiter))
    rows = headings.numbers(
        [*_commented_header(written, lines, rows), *rows],
        form,
        warn,
        named_rows=_named_rows(lines, delimiter),
        spaced=delimiter == " ",
    )
    return _array(_without_grouping(rows), delimiter)


def parse_sheet(rows: list[Row], form: Form, warn: Warn) -> Array:
    """The same for the cells of a sheet."""
    return _array(headings.numbers(_trimmed(rows), form, warn), ",")


def _array(rows: list[Row], delimiter: str) -> Array:
    _check_decimal_mark(rows, delimiter)
    return np.array([[_number(cell, place) for cell in cells] for place, cells in rows])


def _declared_delimiter(lines: list[str]) -> str | None:
    """The delimiter in Excel's first line `sep=;`, which is then blanked."""
    declared = re.fullmatch(r'"?sep=([,;\t| ])"?[,;]*', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""
    return declared[1] if declared else None


def _guess_delimiter(lines: list[str], form: Form, warn: Warn) -> str:
    filled = [line.strip() for line in lines if line.strip()]
    data = [
        line for line in filled if re.search(r'(^|[,;|\s])"?[-+]?\.?\d[-+.\deE]*"?[,;|\s]*$', line)
    ]
    data = data or filled
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in data]
    for delimiter in ";\t|":
        if unquoted and delimiter in unquoted[-1] and not re.search(r", *\t|\t *,", unquoted[-1]):
            return delimiter
    if not any("," in line for line in unquoted):
        return " "
    if not all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]\d+)?)?", line) for line in data):
        spaced = all(re.fullmatch(r"([-+]?\d+(,\d+)?( +|$)){2,}", line) for line in data)
        return " " if spaced else ","
    # Each line could be two whole numbers, or one number with a decimal comma.
    if not all("," in line for line in data):
        return ";"
    above = filled[: filled.index(data[0])]
    if above and _heads_two_columns(above[-1]):
        return ","
    if form != "matrix":
        if len(data) == (2 if form == "square" else 1):
            return ","
        if headings.counts([line.partition(",")[0] for line in data]):
            warn(
                f"{describe(data[0])} is read as one number, with a decimal comma. Add a first "
                "line 'sep=;' if it is one, or 'row,value' if the rows are numbered."
            )
        return ";"
    if any("," in line for line in set(filled) - set(data)):  # A header of two columns.
        return ","
    raise InputError(
        f"{describe(data[0])} is ambiguous: two columns, or one with a decimal comma. Add a "
        "first line 'sep=,' for two columns, or 'sep=;' for one."
    )


def _heads_two_columns(line: str) -> bool:
    """Whether the line has a comma, and is no title such as `Length, m`."""
    first, comma, second = line.replace('"', "").partition(",")
    are_names = re.fullmatch(r"[^\W\d][\w.]*", first) and re.match(r"[^\W\d]", second)
    return bool(comma and (not first or headings.is_index(first) or are_names))


def _split(lines: list[str], delimiter: str) -> list[Row]:
    source = "\n".join(line.strip() if delimiter == " " else line for line in lines)
    reader = csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(f"line {reader.line_num}", [c.strip() for c in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    # In a single column, this is how an empty cell differs from a blank line.
    if gap := re.search(r'^""\n"?[-+.\d]', source, re.MULTILINE):
        line = source.count("\n", 0, gap.start()) + 1
        _number("", f"line {line}")
    return rows


def _trimmed(rows: list[Row]) -> list[Row]:
    """The rows that hold something, without the empty columns on their left."""
    rows = [row for row in rows if any(row.cells)]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    return [Row(place, cells[margin:]) for place, cells in rows]


def _commented_header(written: list[str], lines: list[str], rows: list[Row]) -> list[Row]:
    """The header in a comment above the table, where `numpy.savetxt` puts it.

    It is free text there, so its names need not be parted as the numbers are.
    """
    top = next((i for i, line in enumerate(lines) if line.strip()), 0)
    width = sum(map(bool, rows[-1].cells)) if rows else 0
    for number in range(top, 0, -1):
        line = written[number - 1]
        for delimiter in ",;\t| ":
            names = list(filter(None, map(str.strip, line.lstrip("#%/ \t").split(delimiter))))
            if line.startswith("#\t") and delimiter == "\t" and 0 < len(names) == width - 1:
                return [Row(f"line {number}", ["#", *names])]
            # A remark may hold a word such as "rows" too, so it takes numbered names.
            if len(names) == width > 1 and headings.are_numbered(
                names[headings.is_index(names[0]) :]
            ):
                return [Row(f"line {number}", names)]
    return []


def _named_rows(lines: list[str], delimiter: str) -> int:
    """How many rows start with a number in quotes and have no other, as R writes row names."""
    row = re.compile(rf'"([1-9]\d*)"{re.escape(delimiter)}[^"]+')
    return len({match[1] for match in map(row.fullmatch, lines) if match})


def _without_grouping(rows: list[Row]) -> list[Row]:
    """Drop the marks between thousands, if a number such as 1,234.5 shows which they are."""
    for group, decimal in (",.", ".,"):
        whole = rf"[-+]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+"
        shown, grouped = (
            re.compile(rf"{whole}[{decimal}]\d+"),
            re.compile(rf"{whole}([{decimal}]\d+)?"),
        )
        marked = [cell for _, cells in rows for cell in cells if group in cell]
        if any(map(shown.fullmatch, marked)) and all(map(grouped.fullmatch, marked)):
            return [
                Row(place, [cell.replace(group, "").replace(decimal, ".") for cell in cells])
                for place, cells in rows
            ]
    return rows


def _check_decimal_mark(rows: list[Row], delimiter: str) -> None:
    """Refuse 1,234 and 1.234 where the mark could group thousands."""
    commas = [(place, cell) for place, cells in rows for cell in cells if "," in cell]
    points = [(place, cell) for place, cells in rows for cell in cells if "." in cell]
    grouped = [(place, cell) for place, cell in commas + points if _GROUPED.fullmatch(cell)]
    undecided = delimiter != ";" and len(grouped) == len(commas)
    if commas and grouped and (points or undecided):
        place, cell = grouped[0]
        raise InputError(
            f"{place}: {cell!r} is ambiguous, since the mark may group thousands or start "
            "decimals. Save the numbers with a decimal point and no grouping."
        )


def _number(cell: str, place: str) -> float:
    text = re.sub("[ '’]", "", cell) if _SPACED.fullmatch(cell) else cell
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        cause = f"{describe(cell)} is not a plain number" if cell else "a cell is empty"
        raise InputError(f"{place}: {cause}. Write numbers such as 0, -1.5 or 2e-3.")
    return float(text)

"""Matrices in CSV, as spreadsheets, NumPy and pandas save them."""

import csv
import io
import re
from typing import Literal, TypeAlias

import numpy as np

from fvi.errors import InputError
from fvi.text import LOOK_ALIKES
from fvi.validation import Array, describe

#: What the reader needs. It tells two columns of whole numbers from one with decimal commas.
Form: TypeAlias = Literal["vector", "square", "matrix"]

_Row: TypeAlias = tuple[int, list[str]]

_PLAIN = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf)", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d+)?")
_MISSING = re.compile(r"nan|n/?a|null|none|#[A-Z/0]+[!?]?|err:\d+", re.IGNORECASE)


def parse(text: str, form: Form) -> Array:
    """The table of numbers, without titles, headers, row labels and blank lines."""
    lines = [
        "" if re.match(r"\s*([#%]\s|[#%]$|#[a-z]{2}|//)", line) else line
        for line in text.translate(LOOK_ALIKES).split("\n")
    ]
    delimiter = _declared_delimiter(lines) or _guess_delimiter(lines, form)
    rows = _without_grouping(_without_labels(_split(lines, delimiter), delimiter))
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"line {line} has {len(cells)} cells, and line {rows[0][0]} has "
                f"{len(rows[0][1])}. Fill every cell; with decimal commas, separate by semicolons."
            )
    _check_decimal_mark(rows, delimiter)
    return np.array([[_number(cell, line) for cell in cells] for line, cells in rows])


def _declared_delimiter(lines: list[str]) -> str | None:
    """The delimiter in Excel's first line `sep=;`, which is then blanked."""
    declared = re.fullmatch(r'"?sep=([,;\t| ])"?[,;]*', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""
    return declared[1] if declared else None


def _guess_delimiter(lines: list[str], form: Form) -> str:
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
    if form == "square":
        return "," if len(data) == 2 else ";"
    if form == "vector":
        return "," if len(data) == 1 else ";"
    if any("," in line for line in set(filled) - set(data)):  # A header of two columns.
        return ","
    raise InputError(
        f"{describe(data[0])} is ambiguous: two columns, or one with a decimal comma. Add a "
        "first line 'sep=,' for two columns, or 'sep=;' for one."
    )


def _split(lines: list[str], delimiter: str) -> list[_Row]:
    """The rows that hold something, without the columns that hold nothing."""
    source = "\n".join(line.strip() if delimiter == " " else line for line in lines)
    reader = csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    # In a single column, this is how an empty cell differs from a blank line.
    if gap := re.search(r'^""\n"?[-+.\d]', source, re.MULTILINE):
        _number("", source.count("\n", 0, gap.start()) + 1)
    rows = [(line, cells) for line, cells in rows if any(cells)]
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    return [(line, cells[margin:]) for line, cells in rows]


def _without_labels(rows: list[_Row], delimiter: str) -> list[_Row]:
    def is_heading(cells: list[str]) -> bool:
        # A labelled row of data is as long as the last, and holds only numbers after its label.
        return _is_label(next(filter(None, cells))) and (
            len(cells) < max(len(rows[-1][1]), 2) or any(_is_label(cell) for cell in cells[1:])
        )

    first = next((i for i, (_, cells) in enumerate(rows) if not is_heading(cells)), len(rows))
    indexed = first > 0 and not rows[first - 1][1][0]
    if 0 < first < len(rows) and delimiter != " ":
        (line, header), width = rows[first - 1], max(len(cells) for _, cells in rows[first:])
        if len(header) > width:
            raise InputError(f"line {line}: the column {describe(header[-1])} holds no numbers")
    rows = rows[first:]
    if len(rows) > 1 and rows[0][1] == ["", *map(str, range(max(len(rows[0][1]) - 1, 1)))]:
        indexed, rows = True, rows[1:]  # pandas numbers the columns and the rows.
    if not rows:
        raise InputError("it holds no numbers")
    labelled = all(_is_label(cells[0]) or not cells[0] for _, cells in rows)
    if (indexed or labelled) and all(len(cells) > 1 for _, cells in rows):
        return [(line, cells[1:]) for line, cells in rows]
    return rows


def _is_label(cell: str) -> bool:
    starts_as_number = re.match(r"[-+=(.,$€\s]*(\d|π|pi\b|inf\b)", cell, re.IGNORECASE)
    return bool(cell) and not starts_as_number and not _MISSING.fullmatch(cell)


def _without_grouping(rows: list[_Row]) -> list[_Row]:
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
                (line, [cell.replace(group, "").replace(decimal, ".") for cell in cells])
                for line, cells in rows
            ]
    return rows


def _check_decimal_mark(rows: list[_Row], delimiter: str) -> None:
    """Refuse 1,234 and 1.234 where the mark could group thousands."""
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    points = [(line, cell) for line, cells in rows for cell in cells if "." in cell]
    grouped = [(line, cell) for line, cell in commas + points if _GROUPED.fullmatch(cell)]
    undecided = delimiter != ";" and len(grouped) == len(commas)
    if commas and grouped and (points or undecided):
        line, cell = grouped[0]
        raise InputError(
            f"line {line}: {cell!r} is ambiguous, since the mark may group thousands or start "
            "decimals. Save the numbers with a decimal point and no grouping."
        )


def _number(cell: str, line: int) -> float:
    text = re.sub("[ '’]", "", cell) if _SPACED.fullmatch(cell) else cell
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        cause = f"{describe(cell)} is not a plain number" if cell else "a cell is empty"
        raise InputError(f"line {line}: {cause}. Write numbers such as 0, -1.5 or 2e-3.")
    return float(text)

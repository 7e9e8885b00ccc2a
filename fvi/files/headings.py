"""Takes the numbers out of a table, by what its headers and row labels say.

A column that numbers the rows is dropped where the table shows that it is no data. Where it may
be either, it stays and the reader is warned.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

from fvi.errors import InputError
from fvi.validation import describe

#: What the reader needs. It settles doubts that the table alone leaves open.
Form: TypeAlias = Literal["vector", "square", "matrix"]

#: Takes a remark on a table that may have been meant otherwise than it is read.
Warn: TypeAlias = Callable[[str], object]


class Row(NamedTuple):
    """The cells of a row, and how a message refers to it."""

    place: str
    cells: list[str]


_MISSING = re.compile(r"nan|n/?a|null|none|#[A-Z/0]+[!?]?|err:\d+", re.IGNORECASE)

#: What pandas, R and people call a column of row numbers.
_INDEX = re.compile(
    r"(row[ ._]?)?(index|idx|(?-i:[Nn]o)|nr|#|№|n°)\.?|rows?|row[ ._]?(id|num|number|names?)"
    r"|zeile|ligne|unnamed: \d+(\.\d+)?|level_\d|\.\.\.1",
    re.IGNORECASE,
)
_TIME = re.compile(r"(t|time)\b.*", re.IGNORECASE)

#: A name such as x2, x_2, x(2), dx2/dt or "x2 [m/s]": what is before its number, and after it.
_NUMBERED = re.compile(
    r"([^\W\d_][^\d(\[]{0,40}+[(\[]?)(\d{1,6}+)(?!\d)([^\s(\[]*+)(?:\s*[(\[].*| .*)?"
)


def numbers(
    rows: list[Row], form: Form, warn: Warn, *, named_rows: int = 0, spaced: bool = False
) -> list[Row]:
    """The rows of data, without titles, headers and labels, and in the order of their names.

    `named_rows` counts the rows whose first cell is written as text. If `spaced`, spaces part the
    cells, so that a heading may have more of them than the data.
    """
    padded = {row.place for row in rows if not row.cells[-1]}
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    first = next((i for i, row in enumerate(rows) if not _is_heading(row, rows[-1])), len(rows))
    if first < len(rows) - 1 and _numbers_the_columns(rows[first].cells):
        first += 1
    headings, rows = rows[:first], rows[first:]
    if not rows:
        raise InputError("it holds no numbers")
    width = max(len(row.cells) for row in rows)
    if headings and not spaced and len((last := headings[-1]).cells) > width:
        raise InputError(f"{last.place}: the column {describe(last.cells[-1])} holds no numbers")
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise InputError(
                f"{row.place} has {len(row.cells)} cells, and {rows[0].place} has "
                f"{len(rows[0].cells)}. Fill every cell; with decimal commas, separate by "
                "semicolons."
            )
    table = _Sheet(rows, _header(headings, width, padded))
    table.drop_labels(has_row_names=named_rows == len(rows))
    table.drop_numbering(form, warn)
    table.sort(form, warn)
    return table.rows()


def are_numbered(names: Sequence[str]) -> bool:
    """Whether the names differ only by a number, as x1 and x2 do."""
    return bool(_ordinals(names))


def is_index(name: str) -> bool:
    """Whether a column of this name numbers the rows."""
    return bool(_INDEX.fullmatch(name))


def counts(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, and more than one."""
    values = _whole_numbers(cells)
    return len(values) > 1 and values == _counter(values)


class _Sheet:
    """A table by columns. A name is `None` where the header has none."""

    def __init__(self, rows: list[Row], names: list[str | None]) -> None:
        self.places = [row.place for row in rows]
        self.columns = [list(column) for column in zip(*(row.cells for row in rows), strict=True)]
        self.names = names
        #: The dropped columns, which name or number the rows.
        self.labels: list[list[str]] = []

    def rows(self) -> list[Row]:
        cells = map(list, zip(*self.columns, strict=True))
        return [Row(*row) for row in zip(self.places, cells, strict=True)]

    def drop_labels(self, *, has_row_names: bool) -> None:
        """Drop the columns that their header or their text shows to be no data."""
        if self.names[0] == "" or (has_row_names and self.names[0] is None):
            self._drop(0)
        for i in reversed(range(len(self.names))):
            name, rest = self.names[i], self.names[:i] + self.names[i + 1 :]
            is_odd_one = name == "" and _ordinals(rest) and counts(self.columns[i])
            if is_odd_one or (is_index(name or "") and _are_distinct(self.columns[i])):
                self._drop(i)
        for _ in range(2):  # Labels may follow the numbers.
            first, *others = self.columns
            if others and (_are_labels(first) or (counts(first) and _are_labels(others[0]))):
                self._drop(0)

    def drop_numbering(self, form: Form, warn: Warn) -> None:
        """Judge a first column or row that counts, where no name says what it is."""
        height, width = len(self.places), len(self.columns)
        has_spare_row = height == (width + 1 if form == "square" else 2) and form != "matrix"
        if has_spare_row and not any(self.names):
            top = [column[0] for column in self.columns]
            if counts(top) and (form == "square" or width > 2):
                self.places, self.columns = self.places[1:], [c[1:] for c in self.columns]
                return
        name, column = self.names[0], self.columns[0]
        if width == 1 or not counts(column) or _ordinals(self.names):
            return
        if form == "square" and width != height + 1:
            return
        if form != "matrix" and _TIME.fullmatch(name or ""):
            return  # Values in time are no vector or matrix, as the shape will show.
        others_are_numbered = bool(_ordinals(self.names[1:]))
        # A column of just 0 and 1 is common in data, but not beside numbers written like 1.0.
        is_marked = "." not in "".join(column) and all(
            "." in cell for other in self.columns[1:] for cell in other
        )
        is_striking = _whole_numbers(column) != [0, 1] or is_marked
        has_plain_name = bool(name) and not _stem_and_number(name)
        is_suspect = not self.labels and (is_striking or has_plain_name)
        if form != "matrix":
            is_certain = form == "square" or is_striking or any(self.names)
        elif others_are_numbered and width > 2 and (height > 2 or name is None):
            is_certain = True
        else:
            is_certain = is_striking and (name or "").lower() in ("id", "number")
        if is_certain:
            self._drop(0)
        elif form == "matrix" and (others_are_numbered or is_suspect):
            warn(
                f"its first column, {_listed(column)}, is read as data. If it numbers the rows, "
                "delete it or head it 'row'; if it is data, head the columns u1, u2, …"
            )

    def sort(self, form: Form, warn: Warn) -> None:
        """Put columns such as x3, x2, x1 in order, and rows too."""
        names = [name or "" for name in self.names]
        named_rows = next((labels for labels in self.labels if _ordinals(labels)), [])
        across, down = _order(names), _order(named_rows)
        is_square = form == "square" and len(self.places) > 1 and len(self.columns) > 1
        unknown_rows, unknown_columns = across and not named_rows, down and not _ordinals(names)
        if _is_shuffled(_whole_numbers(names)) or (is_square and (unknown_rows or unknown_columns)):
            what, other = ("rows", "columns") if down else ("columns", "rows")
            raise InputError(
                f"its {what} are headed {_listed(named_rows if down else names)}, and nothing "
                f"tells whether its {other} are in that order too. Put them in order, or name "
                "both the rows and the columns x1, x2, …"
            )
        if across:
            self.columns = [self.columns[i] for i in across]
            warn(f"its columns {_listed(names)} are read in the order of their numbers")
        elif _seems_out_of_order(names):
            warn(f"its columns {_listed(names)} are read by position, not by name")
        if down:
            self.places = [self.places[i] for i in down]
            self.columns = [[column[i] for i in down] for column in self.columns]
            warn(f"its rows {_listed(named_rows)} are read in the order of their numbers")
        for labels in self.labels if not named_rows or not _is_complete(named_rows) else ():
            if _is_shuffled(_whole_numbers(labels)) or _seems_out_of_order(labels):
                warn(f"its rows {_listed(labels)} are read by position, not by their labels")

    def _drop(self, i: int) -> None:
        if len(self.columns) > 1:
            self.labels.append(self.columns.pop(i))
            del self.names[i]


def _is_heading(row: Row, last: Row) -> bool:
    """A labelled row of data is as long as the last, and holds only numbers after its label."""
    return _is_label(next(filter(None, row.cells))) and (
        len(row.cells) < max(len(last.cells), 2) or any(map(_is_label, row.cells[1:]))
    )


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether this is a header such as pandas writes for columns that have no names."""
    corner = next((i for i, cell in enumerate(cells) if cell and not is_index(cell)), 0)
    values = _whole_numbers(cells[corner:])
    return corner > 0 and bool(values) and sorted(values) == _counter(values)


def _header(headings: list[Row], width: int, padded: set[str]) -> list[str | None]:
    """The columns' names. A row of units may follow them, and R gives its row names none.

    The rows at the places `padded` ended with an empty cell.
    """
    for place, cells in reversed(headings):
        has_names = any(map(is_index, cells)) or _ordinals(cells) or _ordinals(cells[1:])
        if len(cells) == width and has_names:
            return [*cells]
        if len(cells) == width - 1 > 1 and _ordinals(cells):
            return [*cells, ""] if place in padded else [None, *cells]
    last = headings[-1].cells if headings else []
    if len(last) == width:
        return [*last]
    return ["" if last and not last[0] else None, *[None] * (width - 1)]


def _is_label(cell: str) -> bool:
    starts_as_number = re.match(r"[-+=(.,$€\s]*(\d|π|pi\b|inf\b)", cell, re.IGNORECASE)
    return bool(cell) and (is_index(cell) or not (starts_as_number or _MISSING.fullmatch(cell)))


def _are_labels(cells: list[str]) -> bool:
    return any(cells) and all(_is_label(cell) or not cell for cell in cells)


def _are_distinct(cells: list[str]) -> bool:
    return len(set(_whole_numbers(cells))) == len(cells)


def _whole_numbers(cells: Sequence[str]) -> list[int]:
    """The cells' values, or nothing unless all are whole and not negative."""
    values = []
    for cell in cells:
        if not re.fullmatch(r"[0-9]{1,9}([.,][0-9]*)?([eE]\+?0?[0-9])?", cell):
            return []
        if not (value := float(cell.replace(",", "."))).is_integer():
            return []
        values.append(int(value))
    return values


def _counter(values: list[int]) -> list[int]:
    """As many numbers as `values`, counted from 0 or from 1 as they are."""
    start = min(1, *values)
    return list(range(start, start + len(values)))


def _is_shuffled(values: list[int]) -> bool:
    return bool(values) and values != sorted(values) == _counter(values)


def _stem_and_number(name: str | None) -> tuple[str, int] | None:
    parts = _NUMBERED.fullmatch(unicodedata.normalize("NFKC", name or "").lstrip("$"))
    return parts and (re.sub(r"[\W_]", "", parts[1] + parts[3]).casefold(), int(parts[2]))


def _ordinals(names: Sequence[str | None]) -> list[int]:
    """The numbers in names that differ only by them, such as x1 and x2. Otherwise nothing."""
    stems, values = set(), []
    for name in names:
        if (parts := _stem_and_number(name)) is None:
            return []
        stems.add(parts[0])
        values.append(parts[1])
    return values if len(stems) == 1 and len(set(values)) == len(values) else []


def _is_complete(names: Sequence[str]) -> bool:
    return sorted(values := _ordinals(names)) == _counter(values)


def _order(names: Sequence[str]) -> list[int]:
    """The positions that sort names such as x3, x1, x2, or nothing if there is no need."""
    values = _ordinals(names)
    return sorted(range(len(values)), key=values.__getitem__) if _is_shuffled(values) else []


def _seems_out_of_order(names: Sequence[str]) -> bool:
    """Whether they are like q2, q1, v1, v2 or y, x, whose order may still be the user's own."""
    latest: dict[str, int] = {}
    for stem, number in filter(None, map(_stem_and_number, names)):
        if number < latest.get(stem, 0):
            return True
        latest[stem] = number
    axes = [name.lower() for name in names]
    return axes != sorted(axes) == ["x", "y", "z"][: len(axes)]


def _listed(cells: Sequence[str]) -> str:
    return describe(", ".join(cells[:4]) + ", …" * (len(cells) > 4))

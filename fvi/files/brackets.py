"""Matrices as MATLAB and Julia write them, `[0 1; 0 0]`, and as NumPy prints them."""

import re
from typing import Any

from fvi.errors import InputError
from fvi.text import LOOK_ALIKES
from fvi.validation import describe

#: Room for a matrix of 200 by 200 in full precision. A larger one belongs in a file.
MAX_LENGTH = 10**6

_TOKEN = re.compile(r"[^\S\n]+|[(),;\n]|[^\s(),;]+")
_OPERATORS = "+-*/^<>=!&|×·⋅∗÷∕≤≥≠"


def is_matrix(text: str) -> bool:
    """Whether text is meant as one, and is not the name of a file such as `[old] A.csv`."""
    opens = text.translate(LOOK_ALIKES).lstrip().startswith("[")
    return opens and not re.search(r"\.[A-Za-z]\w{1,4}(:|\s*$)", text.rpartition("]")[2])


def parse(text: str) -> list[Any]:
    """The list of rows, or a flat list for one row or column. Formulas stay text."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"a matrix in brackets is limited to {MAX_LENGTH:,} characters. Put it in a file."
        )
    try:
        rows = _matrix(text.translate(LOOK_ALIKES))
    except InputError as error:
        raise InputError(f"in {describe(text)}, {error}") from None
    if len(rows) == 1 or len(rows[0]) == 1:
        return [entry for row in rows for entry in row]
    return rows


def _matrix(text: str) -> list[list[Any]]:
    text = re.sub(r"\.\.\.[^\S\n]*\n", " ", re.sub(r"[#%].*", "", text.replace("\r", "")))
    whole = re.fullmatch(r"\[(.*)\](\.?['’])?;?", text.strip(), re.DOTALL)
    if whole is None:
        raise InputError("a matrix must start with [ and end with ], as in [0 1; 0 0]")
    rows = _nested_rows(whole[1]) if re.search(r"[][]", whole[1]) else _rows(whole[1])
    if not rows:
        raise InputError("there are no entries")
    for number, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            hint = ". A comma in a number splits it, so write 1.5" * bool(re.search(r"\d,\d", text))
            raise InputError(
                f"rows 1 and {number} have different lengths, {len(rows[0])} and {len(row)}{hint}"
            )
    values = [[_value(entry) for entry in row] for row in rows]
    return [list(column) for column in zip(*values, strict=True)] if whole[2] else values


def _nested_rows(body: str) -> list[list[str]]:
    """Rows that each have brackets of their own, within which a long one may wrap."""
    pieces = re.split(r"\[([^][]*)\]", body)
    rows = [_rows(piece.replace("\n", " ")) for piece in pieces[1::2]]
    if re.search(r"[^\s,;]", "".join(pieces[::2])) or any(len(row) != 1 for row in rows):
        raise InputError("inner brackets must hold one row each, as in [[0, 1], [0, 0]]")
    return [row for (row,) in rows]


def _rows(body: str) -> list[list[str]]:
    """Split at semicolons, line ends, commas and spaces, outside parentheses."""
    rows: list[list[str]] = []
    cells: list[list[str]] = [[]]  # The words between the commas of this row.
    word: list[str] = []
    depth = 0
    for token in _TOKEN.findall(body + ";"):
        if depth or not (token.isspace() or token in ",;"):
            depth += (token == "(") - (token == ")")
            if depth < 0:
                break
            word.append(token)
            continue
        if word:
            cells[-1].append("".join(word))
            word = []
        if token == ",":
            cells.append([])
        elif token in ";\n":
            rows += [_entries(cells)] if cells != [[]] else []
            cells = [[]]
    if depth:
        raise InputError("the parentheses do not match")
    return rows


def _entries(cells: list[list[str]]) -> list[str]:
    groups = [_joined(words) for words in (cells if cells[-1] else cells[:-1])]
    if not all(groups):
        raise InputError("an entry is missing before a comma")
    if len(groups) > 1 and any(len(group) > 1 for group in groups):
        raise InputError(
            "a row has both commas and spaces between its entries, so a comma in a number or a "
            "space in a formula may have split it. Keep to one of them, and write 1.5 and 1500."
        )
    return [entry for group in groups for entry in group]


def _joined(words: list[str]) -> list[str]:
    """MATLAB's rule: `1 -2` is two entries, while `1 - 2`, `1- 2` and `1 *2` are one."""
    entries: list[list[str]] = []
    for word in words:
        is_signed = word[0] in "+-" and len(word) > 1
        is_operator = word[0] in _OPERATORS and not is_signed
        if entries and (is_operator or entries[-1][-1][-1] in _OPERATORS):
            entries[-1].append(word)
        else:
            entries.append([word])
    return [" ".join(entry) for entry in entries]


def _value(entry: str) -> int | float | str:
    if re.fullmatch(r"0\d\d(\.\d*)?", entry):
        raise InputError(f"{entry} looks like the end of a number. Write 1000 unbroken, and 1.5.")
    if re.fullmatch(r"[-+]?[0-9]{1,18}", entry):
        return int(entry)
    is_plain = re.fullmatch(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?", entry)
    return float(entry) if is_plain else entry

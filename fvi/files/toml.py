"""TOML, with the slips mended that have only one meaning."""

import re
import tomllib
from typing import Any

from fvi.errors import InputError
from fvi.files import brackets
from fvi.text import LOOK_ALIKES
from fvi.validation import describe

MAX_NESTING = 16

_PIECE = re.compile(
    r"""(?P<comment>\#[^\n]*)
    |(?P<string>\"\"\"(?:[^\\]|\\.)*?(?:\"\"\"|\Z)|'''.*?(?:'''|\Z)
        |"(?:[^"\\\n]|\\[^\n])*+"?|'[^'\n]*+'?)
    |(?P<curly>[“”„][^“”"\n]*+[“”"]?|[‘’][^‘’'\n]*+[‘’']?)
    |(?P<mark>[][{}=,\n])
    |(?P<bare>[^][{}=,\n\#"'“”„‘’]+)""",
    re.VERBOSE | re.DOTALL,
)

_BARE_MATRIX = re.compile(
    r"""^(?P<key>[^][{}=\#\n]++=[^\S\n]*+)(?P<body>\[[^]["'“”„‘’{}=]*+\]);?""", re.MULTILINE
)


class PerhapsThousands(float):
    """A number written like 10.000, which much of the world reads as ten thousand."""


def parse(text: str) -> dict[str, Any]:
    """The document's entries. An error names the line."""
    _check_nesting(text)
    try:
        return _loads(text)
    except ValueError:
        pass
    try:
        return _loads(_mend(_quote_matrices(text)))
    except ValueError as error:
        raise InputError(_explain(str(error), text)) from None


def parse_value(text: str) -> Any:
    """One value, as on a command line. What is not a list or a TOML value stays text."""
    if text.lstrip().startswith("{"):
        return parse(f"value = {text}")["value"]
    if brackets.is_matrix(text):
        try:
            return _unbracketed(parse(f"value = {text}")["value"])
        except InputError:
            if '"' in text or not re.search("[];]", text):  # Then it was meant as TOML.
                raise
        return brackets.parse(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    plain = text.translate(LOOK_ALIKES)
    if re.search("[\n#]", text) or not _is_value(plain):
        return text
    return _unbracketed(_loads(f"value = {plain}")["value"])


def decimal_comma_hint(text: str) -> str:
    """A remark on the first list that seems to hold a decimal comma, or nothing."""
    for number, line in enumerate(text.split("\n"), start=1):
        bare = re.sub(r'"[^"]*"|#.*', "", line)
        if "[" in bare and re.search(r"\d,\d", bare) and re.search(r"\d(, |;)", bare):
            return (
                f" Line {number}, {describe(line.strip())}, may hold a decimal comma, which "
                "splits a number in two: write 1.5."
            )
    return ""


def _unbracketed(value: Any) -> Any:
    return brackets.parse(value) if isinstance(value, str) and brackets.is_matrix(value) else value


def _loads(text: str) -> dict[str, Any]:
    def real(word: str) -> float:
        return (PerhapsThousands if re.fullmatch(r"[1-9]\d{0,2}\.000", word) else float)(word)

    return tomllib.loads(text, parse_float=real)


def _is_value(text: str) -> bool:
    """Whether this is a number, a boolean or a string. A date is not: 2024-01-02 is a sum."""
    try:
        return isinstance(tomllib.loads(f"value = {text}")["value"], int | float | str)
    except ValueError:
        return False


def _check_nesting(text: str) -> None:
    """The parser recurses on brackets, and takes quadratic time on dotted keys."""
    depth = dots = 0
    for piece in _PIECE.finditer(text):
        if piece.lastgroup == "mark":
            depth, dots = max(depth + (piece[0] in "[{") - (piece[0] in "]}"), 0), 0
        elif piece.lastgroup == "bare":
            dots += piece[0].count(".")
        if depth > MAX_NESTING or dots > 8 * MAX_NESTING:
            line = text.count("\n", 0, piece.start()) + 1
            raise InputError(f"line {line}: lists or keys nest beyond the limit of {MAX_NESTING}")


def _quote_matrices(text: str) -> str:
    """Put quotes round a value such as [0 1; 0 0], unless a comma in it may be a decimal one."""

    def quoted(match: re.Match[str]) -> str:
        body = re.sub("#.*", "", match["body"]).translate(LOOK_ALIKES)
        is_matrix = ";" in body or re.search(r"[\d.]\s+\.?\d", body)
        if not is_matrix or re.search(r"\d,\d", body):
            return match[0]
        return f"{match['key']}'''{match['body']}'''"

    return _BARE_MATRIX.sub(quoted, text)


def _mend(text: str) -> str:
    """Straighten quotes and spaces, keep backslashes, and quote bare expressions."""
    pieces: list[str] = []
    opened: list[str] = []
    in_value = False
    for match in _PIECE.finditer(text):
        piece, kind = match[0], match.lastgroup
        if _is_miswritten_string(piece):
            piece = _quoted(piece[1:-1])
        elif kind == "bare":
            piece = piece.translate(LOOK_ALIKES)
            piece = _mend_value(piece, in_list=bool(opened)) if in_value else piece
        elif piece == "=":
            in_value = True
        elif piece in ("[", "{") and in_value:
            opened.append(piece)
            in_value = piece == "["
        elif piece in ("]", "}") and opened:
            opened.pop()
            in_value = True
        elif piece == "," and opened:
            in_value = opened[-1] == "["
        elif piece == "\n" and not opened:
            in_value = False
        pieces.append(piece)
    return "".join(pieces)


def _is_miswritten_string(piece: str) -> bool:
    """Whether it has a word processor's quotes, or the backslashes of a Windows path."""
    if re.fullmatch("[“”„‘’].*[“”‘’\"']", piece):
        return True
    return bool(re.fullmatch(r'"[^"]*"', piece)) and "\\" in piece and not _is_value(piece)


def _mend_value(piece: str, *, in_list: bool) -> str:
    word = piece.strip()
    for plain in (word, word.lower()):
        if not word or _is_value(plain):
            return plain
    # In a list, [1 -2] may mean two numbers or one.
    return piece if ";" in word or (in_list and " " in word) else _quoted(word)


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _explain(message: str, text: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", message)
    if place is None:
        return "a whole number has too many digits"
    lines = text.rstrip().split("\n")
    number = min(int(place[1] or len(lines)), len(lines))
    line, cause = lines[number - 1].partition("#")[0].strip()[:1000], message[: place.start()]
    if re.search(r"=\s*[-+−]?[\d.]+,\d", line) or re.search(r"\d,\d+\s*;", line):
        cause = "a comma in a number is ambiguous: write 1.5 for a decimal, and 1500 unbroken"
        cause += ', or put a matrix in quotes: "[0,1; 0,0]"' * (";" in line)
    elif re.search(r"\[.*(;|\d +[-\d])|= *\([^()]*,", line):
        cause = "write lists with commas and brackets, a matrix as a list of rows: [[0, 1], [0, 0]]"
    elif cause.startswith(("Cannot overwrite", "Cannot declare")):
        cause = "this is given twice"
    elif re.match(r"\w+\s*:", line):
        cause = "write key = value"
    else:
        cause = f"this is not valid TOML ({cause[:1].lower()}{cause[1:100]})"
    return f"line {number}, {describe(line)}: {cause}"

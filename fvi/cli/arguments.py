"""The arguments that commands share, and the problems and methods that they stand for."""

import argparse
import contextlib
import importlib
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from fvi.catalog import registry as catalog
from fvi.errors import InputError
from fvi.files import expressions, loading, tables, toml
from fvi.linalg import Comm
from fvi.methods import Method
from fvi.methods.registry import method_named
from fvi.problem import VI
from fvi.validation import describe, number, unknown_name

#: Where in its folder `--out` saves the result, and `--start` looks for it.
RESULT_FILE = "result.fvi"

#: The sets of variables that a formula may use: in a problem's parameter, and in a method's.
OF_POINTS, OF_STEPS = [("t",), ("x", "y", "z")], [("n",)]


def add_problem(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """Add PROBLEM, which is a list if there may be several, and `--set`."""
    parser.add_argument(
        "problem",
        nargs="+" if several else None,
        metavar="PROBLEM",
        help="a catalogue name or a problem file",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="set a parameter of a catalogue problem, or an entry of a file; may be repeated",
    )


def add_stopping(parser: argparse.ArgumentParser) -> None:
    """Add `--tol` and `--max-iter`, which are `None` unless given."""
    parser.add_argument("--tol", type=positive, metavar="T", help="the residual to reach")
    parser.add_argument("--max-iter", type=count, metavar="N", help="the most iterations to take")


def add_output(parser: argparse.ArgumentParser) -> None:
    """Add `--out` and `--json`."""
    parser.add_argument("--out", metavar="DIR", help="write results and figures to this folder")
    add_json(parser)


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add `--json`."""
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object, and the rest to standard error"
    )


def positive(text: str) -> float:
    """An argparse type: a number above 0."""
    try:
        return number("it", expressions.parse(text, (), "it must be a number"), above=0)
    except InputError as error:
        raise argparse.ArgumentTypeError(error) from None


def count(text: str, at_least: int = 0) -> int:
    """An argparse type: a whole number, such as 1000, 1e5 or 2^10."""
    try:
        return tables.whole_number(toml.parse_value(text), "the value", at_least)
    except InputError as error:
        raise argparse.ArgumentTypeError(error) from None


def cell_count(text: str) -> int:
    """An argparse type: a number of cells."""
    return count(text, at_least=1)


def cell_counts(text: str) -> list[int]:
    """An argparse type: numbers of cells, separated by commas."""
    return [cell_count(part) for part in text.split(",")]


def stopping(args: argparse.Namespace) -> dict[str, Any]:
    """Those of `tol` and `max_iter` that were given."""
    given = {"tol": args.tol, "max_iter": args.max_iter}
    return {name: value for name, value in given.items() if value is not None}


def problem(args: argparse.Namespace, cells: int | None = None, *, adapt: bool = True) -> VI:
    """The problem that PROBLEM and `--set` describe, on `cells` cells if given. Collective.

    Without `adapt` that mesh is not refined for a file's `accuracy`.
    """
    return named_problem(args.problem, settings(args, cells), adapt=adapt)


def settings(args: argparse.Namespace, cells: int | None) -> dict[str, Any]:
    """What `--set` and `cells` change in a problem."""
    given = assignments(args.set, "--set")
    if cells is not None:
        if any(key.lower() in ("cells", "mesh.cells") for key in given):
            raise InputError("the cells are given twice: leave out --set cells")
        given["cells"] = cells
    return given


def catalogue_name(name: str) -> str | None:
    """The catalogue's spelling of a PROBLEM, or `None` for a file. Collective."""
    if re.search(r"[./\\]", name):
        return None
    if (spelt := name.lower().replace("_", "-")) in catalog.names():
        return spelt
    if not Comm.world().broadcast(os.path.isfile(name)):  # noqa: PTH113
        raise unknown_name("problem", name, catalog.names())
    return None


def named_problem(name: str, changes: dict[str, Any], *, adapt: bool = True) -> VI:
    """The problem of one PROBLEM, with the changes that `settings` has read. Collective."""
    if (known := catalogue_name(name)) is None:
        return loading.read(name, changes, adapt=adapt)
    return catalog.load(known, **parameters_of(changes, OF_POINTS))


def method(text: str, parameters: Iterable[str] = ()) -> Method | str:
    """The method written as `name` or `name(key=value, …)`, with further `key=value` items."""
    parts = re.fullmatch(r"\s*([\w-]+)\s*(?:\((.*)\)\s*)?", text, re.DOTALL)
    if parts is None:
        raise InputError(f"a method is written as name or name(key=value), got {describe(text)}")
    name = parts[1]
    settings = assignments([*split(parts[2] or ""), *parameters], "a method's parameter")
    if name.lower() == "auto":
        if settings:
            raise InputError("'auto' has no parameters. Name a method; 'fvi list' shows them.")
        return "auto"
    values = parameters_of(settings, OF_STEPS)
    importlib.import_module("fvi.control")  # It defines methods of its own.
    return method_named(name, **values)


def methods(text: str) -> list[Method | str]:
    """Methods separated by commas."""
    if not (items := split(text)):
        raise InputError("give at least one method; 'fvi list' shows them")
    return [method(item) for item in items]


def assignments(items: Iterable[str], what: str) -> dict[str, Any]:
    """Items of the form KEY=VALUE, with formulas still as text."""
    settings = {}
    for item in items:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not (key and equals and text):
            raise InputError(f"{what} must be KEY=VALUE, got {describe(item)}")
        try:
            value = None if text.lower() == "none" else toml.parse_value(text)
        except InputError as error:
            raise InputError(f"{key}: {str(error).partition(': ')[2] or error}") from None
        settings[key] = value
    return settings


def parameters_of(settings: dict[str, Any], variables: Sequence[Sequence[str]]) -> dict[str, Any]:
    """Assignments as Python's keyword arguments, with formulas as functions of the variables."""
    return {key.replace("-", "_"): _parameter(v, key, variables) for key, v in settings.items()}


def _parameter(value: Any, name: str, variables: Sequence[Sequence[str]]) -> Any:
    """Text as a number, as a function of one of the sets of variables, or else as a word."""
    if isinstance(value, list):
        return [_parameter(item, name, [()]) for item in value]
    if not isinstance(value, str):
        return value
    for names in variables:
        with contextlib.suppress(InputError):
            return expressions.parse(value, names, name)
    if re.fullmatch(r"[A-Za-z][\w-]*", value):
        return value
    return expressions.parse(value, variables[0], name)


def split(text: str) -> list[str]:
    """The parts between the commas that are outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part for part in parts if part.strip()]

"""`fvi list`: the catalogue's problems and the methods."""

import argparse
import dataclasses
import importlib
import inspect
import shutil
import textwrap
from collections.abc import Iterable
from typing import Any

from fvi.catalog import registry as catalog
from fvi.cli import arguments, printing
from fvi.methods import Method
from fvi.methods.parts import Power
from fvi.methods.registry import named_methods
from fvi.validation import unknown_name

_CLAIMS = ("source", "assumptions", "convergence")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="'problems' or 'methods' for only those, or the one to describe",
    )
    arguments.add_json(parser)


def run(args: argparse.Namespace) -> int:
    importlib.import_module("fvi.control")  # It defines methods of its own.
    groups = {
        "problems": [dataclasses.asdict(catalog.entry(name)) for name in catalog.names()],
        "methods": [_method(name, kind) for name, kind in named_methods().items()],
    }
    entries = {entry["name"]: entry for group in groups.values() for entry in group}
    content: dict[str, Any]
    if args.name in entries:
        content = entries[args.name]
        text = _details(content)
    elif args.name is None or args.name in groups:
        content = {name: group for name, group in groups.items() if args.name in (None, name)}
        text = "\n\n".join(_overview(name, group) for name, group in content.items())
        text += "\n\n'fvi list NAME' describes one, with its parameters."
    else:
        raise unknown_name("problem or method", args.name, [*entries, *groups])
    if args.json:
        printing.emit_json(content)
    else:
        printing.show(text)
    return 0


def _method(name: str, kind: type[Method]) -> dict[str, Any]:
    parameters = {field.name: _default(field) for field in dataclasses.fields(kind) if field.init}
    return {
        "name": name,
        "summary": (inspect.getdoc(kind) or "").partition("\n")[0],
        **{claim: getattr(kind, claim) for claim in _CLAIMS},
        "parameters": parameters,
    }


def _default(field: "dataclasses.Field[Any]") -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return None if field.default is dataclasses.MISSING else field.default


def _overview(title: str, entries: list[dict[str, Any]]) -> str:
    if title == "problems":
        return "Problems\n" + _wrapped((entry["name"], entry["summary"]) for entry in entries)
    blocks = (f"  {entry['name']}\n{_wrapped(_claims(entry), 4)}" for entry in entries)
    return "Methods ('auto' chooses one)\n" + "\n".join(blocks)


def _details(entry: dict[str, Any]) -> str:
    parameters = _wrapped((name, _shown(value)) for name, value in entry["parameters"].items())
    is_method = "source" in entry
    kind: Any = named_methods()[entry["name"]] if is_method else None
    option = "--param" if is_method else "--set"
    parts = [
        f"{entry['name']}: {inspect.getdoc(kind) if is_method else entry['summary']}",
        _wrapped(_claims(entry)),
        f"Parameters and defaults ({option} KEY=VALUE)\n{parameters}" if parameters else "",
    ]
    return "\n\n".join(filter(None, parts))


def _claims(entry: dict[str, Any]) -> list[tuple[str, str]]:
    return [(claim, entry[claim]) for claim in _CLAIMS if entry.get(claim)]


def _shown(value: Any) -> str:
    """A default as it would be typed."""
    if isinstance(value, Power):
        base = f"(n + {value.shift:g})" if value.shift else "n"
        return f"{value.factor:g}/{base}" + f"^{value.exponent:g}" * (value.exponent != 1)
    return (
        "none" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )


def _wrapped(rows: Iterable[tuple[str, str]], indent: int = 2) -> str:
    """Two columns, of which the second wraps at the terminal's edge."""
    rows = list(rows)
    margin = indent + max((len(name) for name, _ in rows), default=0) + 2
    width = max(shutil.get_terminal_size((100, 24)).columns - margin, 30)
    return printing.columns(
        (" " * indent + name * (index == 0), line)
        for name, text in rows
        for index, line in enumerate(textwrap.wrap(text, width))
    )

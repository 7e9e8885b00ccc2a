"""Public names and signatures must keep working, so public_api.txt only ever gains lines.

`./run python -m tests.test_public_api > tests/public_api.txt` writes it anew.
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
from pathlib import Path

import fvi
from fvi.cli.entry import _COMMANDS

MODULES = "sets operators methods methods.parts control fem catalog checks studies plots"


def parameters(name, function):
    """A line for the callable and one for each parameter, so that a new option is a new line."""
    yield name
    try:
        signature = inspect.signature(function)
    except ValueError:  # An exception class has none.
        return
    given = (p for p in signature.parameters.values() if p.name != "self")
    for position, p in enumerate(given):
        place = "keyword" if p.kind is p.KEYWORD_ONLY else position
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name}({place}: {stars}{p.name}{default})"


def attributes(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {*dir(kind), *(field.name for field in fields)}


def members(name, kind, exported):
    """What it has beyond its public bases, which have lines of their own."""
    bases = [b for b in kind.__mro__[1:] if b in exported or not b.__module__.startswith("fvi")]
    yield from (f"{name}: {base.__name__}" for base in bases if base in exported)
    for key in attributes(kind).difference(*map(attributes, bases)):
        member = getattr(kind, key, None)
        if key.startswith("_"):
            continue
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield from parameters(f"{name}.{key}", member)
        else:
            yield f"{name}.{key}"


def command_line():
    for name, (module, _) in _COMMANDS.items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f"fvi.cli.{module}").configure(parser)
        yield from (f"command {name} {option}" for option in parser._option_string_actions)


def public_api():
    modules = [fvi, *(importlib.import_module(f"fvi.{name}") for name in MODULES.split())]
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    classes = {thing for thing in things.values() if inspect.isclass(thing)}
    lines = {*command_line(), *(f"problem {name}" for name in fvi.catalog.names())}
    for name in fvi.catalog.names():
        lines |= {f"problem {name}({key})" for key in fvi.catalog.entry(name).parameters}
    for name, thing in things.items():
        if isinstance(thing, enum.EnumType):
            lines |= {f"{name}.{member.name} = {member.value}" for member in thing}
        elif callable(thing):
            lines |= set(parameters(name, thing))
            lines |= set(members(name, thing, classes) if thing in classes else ())
    return sorted(lines)


def test_public_names_and_signatures():
    recorded = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
    current = public_api()
    assert not sorted(set(recorded) - set(current)), "these no longer work"
    assert not sorted(set(current) - set(recorded)), "these are new: record them, or hide them"


if __name__ == "__main__":
    print(*public_api(), sep="\n")

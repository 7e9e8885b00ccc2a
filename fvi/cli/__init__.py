"""The `fvi` command: arguments in, tables out."""

from fvi.cli.entry import main

__all__ = ["main"]

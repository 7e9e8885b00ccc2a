"""Named problems, each with its source, its start and, where one is known, its solution."""

from fvi.catalog.registry import Entry, entry, load, names

__all__ = ["Entry", "entry", "load", "names"]

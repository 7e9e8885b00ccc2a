"""Named problems, each with its source, its start and, where one is known, its solution."""

from fvi.catalog.registry import Entry, entry, load, names
from fvi.linalg.copying import keep_module_names

keep_module_names(__name__, {"_shared": "common"})

__all__ = ["Entry", "entry", "load", "names"]

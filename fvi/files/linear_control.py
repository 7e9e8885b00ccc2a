"""Problem files of the kind "linear-control"."""

from typing import Any

import numpy as np

from fvi.control import LinearControl
from fvi.control.meshes.layout import MOST_CELLS, checked_nodes
from fvi.errors import InputError
from fvi.files.tables import TomlTable
from fvi.validation import integer

KEYS = {
    "": ("horizon", "scheme", "cells", "grading", "nodes", "accuracy", "select", "exact"),
    "dynamics": ("A", "B", "drift", "initial", "final"),
    "bounds": ("lower", "upper"),
    "cost": (
        "terminal_quadratic",
        "terminal_linear",
        "target",
        "state_quadratic",
        "control_quadratic",
    ),
}

_TIME = ("t",)


def read(table: TomlTable) -> LinearControl:
    free = table.says_or_computes("horizon", "minimize", "minimise")
    if not (free or "dynamics.final" in table or any(f"cost.{k}" in table for k in KEYS["cost"])):
        raise InputError(
            "there is nothing to minimise: add a [cost] table, or final under [dynamics]"
        )
    least_norm = table.says_or_computes("select", "minimum-norm")
    return LinearControl(
        table.matrix("dynamics.A", _TIME, square=True),
        table.matrix("dynamics.B", _TIME),
        initial=table.vector("dynamics.initial"),
        horizon="minimize" if free else table.number("horizon", above=0),
        scheme=table.choice("scheme", ("euler", "exact"), "euler"),
        **_mesh(table),
        accuracy=table.number("accuracy", None),
        lower=table.vector("bounds.lower", _TIME, None),
        upper=table.vector("bounds.upper", _TIME, None),
        drift=table.vector("dynamics.drift", _TIME, None),
        terminal_quadratic=table.matrix("cost.terminal_quadratic", (), None, square=True),
        terminal_linear=table.vector("cost.terminal_linear", (), None),
        target=table.vector("cost.target", (), None),
        state_quadratic=table.matrix("cost.state_quadratic", (), None, square=True),
        control_quadratic=table.matrix("cost.control_quadratic", (), None, square=True),
        final=table.vector("dynamics.final", (), None),
        select="minimum-norm" if least_norm else table.vector("select", _TIME, None),
        solution=table.vector("exact", _TIME, None),
        name=table.file.stem,
    )


def _mesh(table: TomlTable) -> dict[str, Any]:
    """The mesh's arguments. What the caller has set wins over what the file says."""
    cells, grading = table.integer("cells", 1000), table.number("grading", 1.0, above=0)
    if "nodes" not in table:
        return {"cells": cells, "grading": grading}
    nodes = checked_nodes(table.vector("nodes"))
    others = [key for key in ("cells", "grading") if key in table]
    if "nodes" in table.overridden:
        others = [key for key in others if key in table.overridden]
    elif others == ["cells"] and "cells" in table.overridden:
        # The file's spacing with other cells, so that `--cells` and the studies work on it.
        cells = integer("cells", cells, at_least=1, at_most=MOST_CELLS)
        places = np.linspace(0, nodes.size - 1, cells + 1)
        return {"nodes": np.interp(places, np.arange(nodes.size), nodes)}
    if others:
        raise InputError(f"nodes is the whole mesh, so leave out {others[0]}")
    return {"nodes": nodes}

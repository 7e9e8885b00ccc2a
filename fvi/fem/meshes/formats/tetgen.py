"""The files of TetGen and Triangle. meshio skips their boundary markers, and reads only 3D."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import source
from fvi.fem.meshes.formats.groups import block, facet_block, positions, split_by_tag


def read(path: Path) -> Content:
    """The mesh in NAME.node and NAME.ele, with the markers in NAME.face or NAME.edge."""
    header, nodes = _table(path.with_suffix(".node"))
    dimension, numbers = header[1], nodes[:, 0]
    header, rows = _table(path.with_suffix(".ele"))
    if header[1] != dimension + 1:
        raise InputError("its cells are of second order. Mesh it again without the switch -o2.")
    cells = block(
        ("triangle", "tetra")[dimension - 2], positions(numbers, rows[:, 1 : dimension + 2])
    )
    content = Content(nodes[:, 1 : dimension + 1], [(cells, [])])
    if (beside := path.with_suffix((".edge", ".face")[dimension - 2])).exists():
        header, rows = _table(beside)
        if header[1]:
            facets = facet_block(positions(numbers, rows[:, 1 : dimension + 1]))
            parts = split_by_tag(facets, rows[:, dimension + 1].astype(int))
            content.blocks += [(part, tags) for part, tags in parts if tags != [0]]
    return content


def _table(path: Path) -> tuple[list[int], Any]:
    """The numbers on a file's first line, and the rows that the first of them counts."""
    with source.companion(path):
        first, _, rest = re.sub(r"#.*", "", source.read_text(path)).strip().partition("\n")
    header = [int(word) for word in first.split()]
    width = len(rest.lstrip().partition("\n")[0].split())
    return header, np.array(rest.split(), dtype=float).reshape(header[0], width)

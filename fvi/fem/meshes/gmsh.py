"""Gmsh files: meshio reads the nodes and elements, and this module the physical groups.

meshio fails where only some elements are in a group, and keeps one group of an element in several.
"""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fvi import limits, text
from fvi.errors import InputError
from fvi.fem.meshes.content import Content, split_by_tag

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])\s")
_NAME = re.compile(r'^\s*(\d)\s+(\d+)\s+"(.*)"\s*$', re.MULTILINE)


def read(path: Path, max_bytes: int) -> Content:
    """The content of a file in format 2.2 or 4.1, as text or binary."""
    data = text.read_bytes(path, max_bytes)
    header = _HEADER.search(data)
    if header is None or header[2] == b"0":
        data = text.decode(data).encode()
        header = _HEADER.search(data)
    if header is None:
        raise InputError("this is not a Gmsh mesh: it has no $MeshFormat section")
    version, binary, size = header[1].decode(), header[2] == b"1", int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise InputError(f"Gmsh format {version} is not supported. Save it with -format msh41.")
    if b"$PartitionedEntities" in data:
        raise InputError("it is partitioned. Save it unpartitioned; fvi partitions it itself.")
    mesh = _nodes_and_elements(data, binary)
    if version == "4.1":
        groups = _entity_groups(_section(data, "Entities"), binary, size)
        entities = mesh.cell_data.get("gmsh:geometrical", [])
        blocks = [
            (block, groups.get((block.dim, int(entity[0])), []))
            for block, entity in zip(mesh.cells, entities, strict=True)
        ]
    else:
        physical = mesh.cell_data.get("gmsh:physical") or [np.zeros(len(b)) for b in mesh.cells]
        blocks = [
            (part, [] if groups_of_part == [0] else groups_of_part)
            for block, tags in zip(mesh.cells, physical, strict=True)
            for part, groups_of_part in split_by_tag(block, tags)
        ]
    names = _NAME.findall(text.decode(_section(data, "PhysicalNames")))
    return Content(mesh.points, blocks, {(int(d), int(tag)): name for d, tag, name in names})


def _section(data: bytes, name: str, *, required: bool = False) -> bytes:
    """What stands between `$name` and `$Endname`."""
    start = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), data)
    if start is None:
        if required:
            raise InputError(f"it has no ${name} section: it is cut short, or was never meshed")
        return b""
    end = data.find(f"$End{name}".encode(), start.end())
    if end < 0:
        raise InputError(f"it is cut short: ${name} has no $End{name}. Export the mesh again.")
    return data[start.end() : end]


def _nodes_and_elements(data: bytes, binary: bool) -> Any:
    import meshio

    limits.require_memory("reading it", 20 * len(data), "Use a coarser mesh, and refine it.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        with copy.open("wb") as file:
            for name in (b"MeshFormat", b"Nodes", b"Elements"):
                body = _section(data, name.decode(), required=True)
                if not binary:
                    body = re.sub(rb"\n\s+", b"\n", body.strip()) + b"\n"
                file.writelines([b"$%b\n" % name, body, b"$End%b\n" % name])
        return meshio.gmsh.read(copy)


def _entity_groups(section: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and tag."""
    if not section:
        return {}
    take = _binary_reader(section) if binary else _text_reader(section)
    count = f"u{size}"
    groups = {}
    for dimension, entities in enumerate(take(count, 4)):
        for _ in range(entities):
            (tag,) = take("i4", 1)
            take("f8", 6 if dimension else 3)  # The bounding box.
            groups[dimension, tag] = [abs(group) for group in take("i4", *take(count, 1))]
            if dimension:
                take("i4", *take(count, 1))  # The entities that bound it.
    return groups


def _binary_reader(data: bytes) -> Callable[..., list[Any]]:
    position = 0

    def take(kind: str, count: int) -> list[Any]:
        nonlocal position
        values = np.frombuffer(data, kind, count, position)
        position += values.nbytes
        return list(values.tolist())

    return take


def _text_reader(data: bytes) -> Callable[..., list[Any]]:
    words = iter(data.split())
    return lambda kind, count: [(float if kind == "f8" else int)(next(words)) for _ in range(count)]

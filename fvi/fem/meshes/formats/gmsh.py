"""Gmsh files: meshio reads the nodes and elements, and this module the physical groups.

meshio fails where only some elements are in a group, and keeps one group of an element in several.
It also refuses nodes that have parametric coordinates.
"""

import re
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fvi import text
from fvi.errors import InputError
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import others, source
from fvi.fem.meshes.formats.groups import NO_LINKS, split_by_tag

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])\s")
_PARAMETRIC_BLOCK = re.compile(rb"\n[ \t]*[0-3][ \t]+\d+[ \t]+1[ \t]+\d+[ \t]*\n")
_NAME = re.compile(r'^\s*(\d)\s+(\d+)\s+"(.*)"\s*$', re.MULTILINE)


def read(path: Path) -> Content:
    """The content of a file in format 2.2 or 4.1, as text or binary."""
    data = source.read_bytes(path)
    if re.match(rb"\s*\(\d", data):  # Fluent has the same suffix, and is meshio's default for it.
        return others.read(path, "ansys")
    header = _HEADER.search(data)
    if header[2] == b"0" if header else source.is_text(data):
        data = text.decode(data).encode()
        header = _HEADER.search(data)
    if header is None:
        raise InputError(
            "this is not a Gmsh mesh of format 2.2 or 4.1: it has no $MeshFormat section. Save it "
            "with -format msh41."
        )
    version, binary, size = header[1].decode(), header[2] == b"1", int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise InputError(f"Gmsh format {version} is not supported. Save it with -format msh41.")
    if b"$PartitionedEntities" in data:
        raise InputError("it is partitioned. Save it unpartitioned; fvi partitions it itself.")
    nodes = _nodes_41(data, binary, size) if version == "4.1" else _nodes_22(data, binary)
    mesh = _nodes_and_elements(data, nodes, binary)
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
    content = Content(mesh.points, blocks, {(int(d), int(tag)): name for d, tag, name in names})
    if _section(data, "Periodic").strip(b"0\0 \t\r\n"):
        content.warnings.append(f"its $Periodic section is ignored. {NO_LINKS}")
    return content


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


def _nodes_22(data: bytes, binary: bool) -> bytes:
    """The $Nodes section of format 2.2, also from a file that has $ParametricNodes instead."""
    section = _section(data, "ParametricNodes")
    if not section:
        return _section(data, "Nodes", required=True)
    count, _, body = section.lstrip().partition(b"\n")
    if not binary:
        rows = (words for words in map(bytes.split, body.splitlines()) if words)
        return b"\n".join([count, *(b" ".join((tag, x, y, z)) for tag, x, y, z, *_ in rows)])
    # A record has the node's tag, x, y and z, its entity's dimension and tag, and the parameters.
    records, start = [], 0
    for _ in range(int(count)):
        (dimension,) = struct.unpack_from("i", body, start + 28)
        records.append(body[start : start + 28])
        start += 36 + 8 * (dimension % 3)
    return b"".join([count, b"\n", *records, b"\n"])


def _nodes_41(data: bytes, binary: bool, size: int) -> bytes:
    """The $Nodes section of format 4.1, without parametric coordinates."""
    section = _section(data, "Nodes", required=True)
    if not binary and not _PARAMETRIC_BLOCK.search(section):
        return section
    take, count = _binary_reader(section) if binary else _text_reader(section), f"u{size}"
    header = take(count, 4)
    parts = [header]
    for _ in range(header[0]):
        dimension, tag, parametric = take("i4", 3).tolist()
        nodes = take(count, 1)
        parts += [np.array([dimension, tag, 0], "i4"), nodes, take(count, int(nodes[0]))]
        width = 3 + dimension * bool(parametric)
        parts.append(take("f8", int(nodes[0]) * width).reshape(-1, width)[:, :3].ravel())
    if binary:
        return b"".join([*(part.tobytes() for part in parts), b"\n"])
    return "\n".join(" ".join(map(repr, part.tolist())) for part in parts).encode()


def _nodes_and_elements(data: bytes, nodes: bytes, binary: bool) -> Any:
    import meshio

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        with source.scratch(copy), copy.open("wb") as file:
            for name in (b"MeshFormat", b"Nodes", b"Elements"):
                body = nodes if name == b"Nodes" else _section(data, name.decode(), required=True)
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
            tag = int(take("i4", 1)[0])
            take("f8", 6 if dimension else 3)  # The bounding box.
            groups[dimension, tag] = np.abs(take("i4", int(take(count, 1)[0]))).tolist()
            if dimension:
                take("i4", int(take(count, 1)[0]))  # The entities that bound it.
    return groups


def _binary_reader(data: bytes) -> Callable[[str, int], Any]:
    position = 0

    def take(kind: str, count: int) -> Any:
        nonlocal position
        values = np.frombuffer(data, kind, count, position)
        position += values.nbytes
        return values

    return take


def _text_reader(data: bytes) -> Callable[[str, int], Any]:
    words = iter(data.split())

    def take(kind: str, count: int) -> Any:
        convert = float if kind == "f8" else int
        return np.array([convert(next(words)) for _ in range(count)], dtype=convert)

    return take

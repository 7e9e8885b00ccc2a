"""Abaqus and CalculiX input files.

meshio knows few element types, keeps one *NODE section of several, and skips *SURFACE.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import source
from fvi.fem.meshes.formats.groups import NO_LINKS, NOT_GROUPS, block, positions, sides_block
from fvi.validation import describe

#: Families of element types with their dimension. The number that follows counts the nodes.
_FAMILIES = (
    (r"(?:D|DC|A|E|Q|F)?C?3D(\d+)", 3),
    (r"(?:CPS|CPE|CPEG|CAX|CGAX|DCAX|ACAX|DC2D|DCC2D|AC2D|M3D|SFM3D|R3D|DS|S)(\d+)", 2),
    (r"(?:T2D|T3D|DC1D|R2D|RB2D|RB3D)(\d)", 1),
)
_IRREGULAR = {"STRI3": (2, 3), "STRI65": (2, 6)} | {
    f"B{axes}{order}": (1, 3 if order == 2 else 2) for axes in (2, 3) for order in (1, 2, 3)
}
_SHAPES = {
    **{(1, nodes): "line" for nodes in (2, 3)},
    **{(2, nodes): "triangle" for nodes in (3, 6)},
    **{(2, nodes): "quad" for nodes in (4, 8, 9)},
    **{(3, nodes): "tetra" for nodes in (4, 10)},
    **{(3, nodes): "hexahedron" for nodes in (8, 20, 27)},
    **{(3, nodes): "wedge" for nodes in (6, 15)},
    (3, 5): "pyramid",
}
#: The vertices of the faces S1, S2, … of each shape.
_SIDES = {
    "triangle": [[1, 2], [2, 3], [3, 1]],
    "quad": [[1, 2], [2, 3], [3, 4], [4, 1]],
    "tetra": [[1, 2, 3], [1, 4, 2], [2, 4, 3], [3, 4, 1]],
    "hexahedron": [
        [1, 2, 3, 4],
        [5, 8, 7, 6],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 8, 4],
        [4, 8, 5, 1],
    ],
}
#: Where a row's entries go for VTK's order of nodes. The first is the element's number.
_ORDERS = {("line", 3): [0, 1, 3, 2], ("hexahedron", 27): [*range(21), 27, 25, 24, 26, 22, 23, 21]}
#: Keywords that make or move nodes and elements, so that the mesh would be wrong without them.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
#: Far more included files than a model has. It also ends a file that includes itself.
_MAX_INCLUDES = 200
_FLAT_FILE = 'Write the input file with "Do not use parts and assemblies in input files".'


def read(path: Path) -> Content:
    """The nodes and elements, with surfaces, element sets and node sets as groups."""
    deck = _Deck()
    for keyword, options, body in _sections(path):
        deck.add(keyword, options, body)
    return deck.content()


def _sections(path: Path) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword, with its options and its data lines."""
    document = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", _with_includes(path))
    _, *parts = re.split(r"(?m)^[ \t]*\*(.*(?:\n[ \t]*[A-Za-z]\w*[ \t]*=.*)*)", document)
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        keyword, *options = line.split(",")
        pairs = (option.partition("=") for option in options)
        named = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield " ".join(keyword.upper().split()), named, body


def _with_includes(path: Path) -> str:
    document, includes = source.read_text(path), 0
    pattern = re.compile(r'(?im)^[ \t]*\*include\s*,\s*input\s*=\s*"?(.*?)"?[ \t]*$')
    while found := pattern.search(document):
        if (includes := includes + 1) > _MAX_INCLUDES:
            raise InputError(f"it includes over {_MAX_INCLUDES} files, or a file includes itself")
        with source.companion(other := path.parent / found[1]):
            document = document[: found.start()] + source.read_text(other) + document[found.end() :]
        source.require_room_for_bytes(len(document))
    return document


def _words(body: str) -> list[str]:
    return body.replace(",", " ").split()


def _shape(element_type: str) -> tuple[str, int]:
    """meshio's name for the shape of an element type, and its number of nodes."""
    found = _IRREGULAR.get(re.sub(r"(?<=\d)[A-Z]\w*$", "", element_type))
    for pattern, dimension in _FAMILIES:
        if not found and (match := re.match(pattern, element_type)):
            found = (dimension, int(match[1]))
    if found is None or found not in _SHAPES:
        raise InputError(
            f"it has an unsupported element type, {describe(element_type)}. Remove those "
            "elements, or mesh with continuum elements such as CPS3 or C3D4."
        )
    return _SHAPES[found], found[1]


def _element_rows(element_type: str, body: str) -> tuple[str, Any]:
    """The shape, and for each element its number and then its nodes in VTK's order."""
    shape, nodes = _shape(element_type)
    order = _ORDERS.get((shape, nodes), slice(1 + nodes))
    if shape == "line":  # A beam may have one more node, for its orientation.
        nodes = max(nodes, len(_words(body.lstrip().partition("\n")[0])) - 1)
    return shape, np.array(_words(body), dtype=np.int64).reshape(-1, 1 + nodes)[:, order]


class _Deck:
    """The sections of an input file, by the file's own numbers of nodes and elements."""

    def __init__(self) -> None:
        self._nodes: list[Any] = []
        self._elements: list[tuple[str, Any]] = []
        #: For "NSET" and "ELSET", the members of each set by its name in capitals.
        self._sets: dict[str, dict[str, Any]] = {"NSET": {}, "ELSET": {}}
        self._spelling: dict[str, str] = {}
        self._declared: set[str] = set()
        self._surfaces: dict[str, list[tuple[Any, int]]] = defaultdict(list)
        self._instances = 0
        self._warnings: set[str] = set()

    def add(self, keyword: str, options: dict[str, str], body: str) -> None:
        if keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and "INPUT" in options:
            raise InputError(f"*{keyword} has INPUT=. Put an *INCLUDE line after it instead.")
        is_polar = keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"
        if (keyword in _GENERATORS or is_polar) and body.strip():
            raise InputError(
                f"its *{keyword} makes or moves nodes or elements. Write them all out, in global "
                "Cartesian coordinates."
            )
        if keyword == "NODE":
            self._add_nodes(options, body)
        elif keyword == "ELEMENT":
            shape, rows = _element_rows(options["TYPE"].upper(), body)
            self._elements.append((shape, rows))
            self._extend("ELSET", options, rows[:, 0])
        elif keyword in ("NSET", "ELSET") and options[keyword] not in NOT_GROUPS:
            self._add_set(keyword, options, body)
        elif keyword == "SURFACE":
            self._add_surface(options, body)
        elif keyword == "INSTANCE":
            self._instances += 1
            if self._instances > 1 or any(map(float, _words(body)[:3] + _words(body)[9:])):
                raise InputError(f"it has several instances, or one that is moved. {_FLAT_FILE}")
        elif keyword in ("TIE", "EQUATION", "MPC"):
            self._warnings.add(f"its *{keyword} constraints are ignored. {NO_LINKS}")

    def _add_nodes(self, options: dict[str, str], body: str) -> None:
        # A coordinate that is left out is 0, and Fortran writes exponents with D.
        lines = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", body).split("\n")
        fields = ([*line.split(","), "", "", ""][:4] for line in lines if line.strip(" \t,"))
        rows = np.array([[float(f.strip() or 0) for f in row] for row in fields]).reshape(-1, 4)
        self._nodes.append(rows)
        self._extend("NSET", options, rows[:, 0].astype(np.int64))

    def _add_set(self, kind: str, options: dict[str, str], body: str) -> None:
        self._declared.add(options[kind].upper())
        if kind == "NSET" and "ELSET" in options:
            chosen = self._members("ELSET", [options["ELSET"]])
            parts = [rows[np.isin(rows[:, 0], chosen), 1:].ravel() for _, rows in self._elements]
        elif "GENERATE" in options:
            parts = []
            for line in filter(None, map(_words, body.split("\n"))):
                first, last, step = map(int, [*line, "1"][:3])
                source.require_room_for(sum(map(len, parts)) + (last - first) // step)
                parts.append(np.arange(first, last + 1, step))
        else:
            parts = [self._members(kind, [w for w in map(str.strip, re.split("[,\n]", body)) if w])]
        self._extend(kind, options, np.concatenate([np.empty(0, np.int64), *parts]))

    def _add_surface(self, options: dict[str, str], body: str) -> None:
        name, kind = options["NAME"], options.get("TYPE", "ELEMENT").upper()
        for line in filter(str.strip, body.split("\n")):
            members, face = (word.strip() for word in [*line.split(","), ""][:2])
            if kind == "NODE":
                self._extend("NSET", {"NSET": name}, self._members("NSET", [members]))
            elif kind == "ELEMENT" and (side := re.fullmatch(r"[SE](\d)", face.upper())):
                self._surfaces[name].append((self._members("ELSET", [members]), int(side[1])))
            elif kind == "ELEMENT" and not face:
                self._warnings.add(f"its surface {name!r} is ignored, since it lists no faces.")

    def _members(self, kind: str, words: list[str]) -> Any:
        """The numbers in a list of numbers and earlier sets, which may name their instance."""
        sets, numbers, parts = self._sets[kind], [], []
        for word in (word.strip('"').upper() for word in words):
            word = word if word in sets else word.rpartition(".")[2]
            if word.isdecimal():
                numbers.append(int(word))
            elif word in sets:
                parts.append(sets[word])
            else:
                raise InputError(f"it uses the set {describe(word)} before it defines it")
        return np.concatenate([np.array(numbers, dtype=np.int64), *parts])

    def _extend(self, kind: str, options: dict[str, str], numbers: Any) -> None:
        if name := options.get(kind):
            sets, key = self._sets[kind], name.upper()
            self._spelling.setdefault(key, name)
            sets[key] = np.union1d(sets.get(key, numbers), numbers)

    def content(self) -> Content:
        if not self._nodes:
            raise InputError("this is not an Abaqus mesh: it has no *NODE section")
        nodes = np.concatenate(self._nodes)
        numbers = nodes[:, 0].astype(np.int64)
        if len(np.unique(numbers)) < len(numbers):
            raise InputError(f"it gives two nodes one number, as several parts do. {_FLAT_FILE}")
        blocks = [
            (rows[:, 0], block(shape, positions(numbers, rows[:, 1:])))
            for shape, rows in self._elements
        ]
        content = Content(nodes[:, 1:], [(cells, []) for _, cells in blocks])
        content.warnings = sorted(self._warnings)
        dimension = max((cells.dim for _, cells in blocks), default=0)
        for name, faces in self._surfaces.items():
            sides = [
                sides_block(cells.data[chosen], np.full(chosen.sum(), side), _SIDES[cells.type])
                for members, side in faces
                for own, cells in blocks
                if cells.dim == dimension and cells.type in _SIDES
                if (chosen := np.isin(own, members)).any()
            ]
            content.add_group(name, sides)
        # Sets that were named on purpose come first, since the least tag wins where they overlap.
        for key in sorted(self._sets["ELSET"], key=lambda key: key not in self._declared):
            facets = [
                block(cells.type, cells.data[chosen])
                for own, cells in blocks
                if cells.dim == dimension - 1
                if (chosen := np.isin(own, self._sets["ELSET"][key])).any()
            ]
            content.add_group(self._spelling[key], facets)
        for key, members in self._sets["NSET"].items():
            found = positions(numbers, members)
            content.node_sets[self._spelling[key]] = found[found >= 0]
        return content

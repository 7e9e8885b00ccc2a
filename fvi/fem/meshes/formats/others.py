"""The formats that meshio reads for us: VTK, Medit, SU2, Netgen, Nastran and more."""

import contextlib
import importlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

from fvi import text
from fvi.errors import InputError
from fvi.fem.meshes.cells import ONE_KIND
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import source
from fvi.fem.meshes.formats.groups import NO_LINKS, group_names, tagged_blocks

#: The formats whose readers take an open file, by whether they want it as bytes. They would wait
#: for ever at the end of a file that is cut short.
_STREAMED = {
    **dict.fromkeys(("ansys", "mdpa", "ply"), True),
    **dict.fromkeys(("nastran", "off", "permas", "tecplot"), False),
}
#: A reader that has met the end of the file so often is not going to stop.
_READS_AT_THE_END = 100
_CUT_SHORT = "it is cut short. Export the mesh again."

_WKT_POINT = r"(?:\s*+[+-]?+(?:\d++\.?+\d*+|\.\d++)(?![^\s,)])){3,4}+\s*+"
#: meshio's own pattern takes exponential time to refuse a file.
_WKT = rf"TIN\s*+\((?:\s*+\(\s*+\((?:{_WKT_POINT},){{3}}{_WKT_POINT}\)\s*+\)\s*+,?+)*+\s*+\)"


def formats() -> dict[str, str]:
    """meshio's name for the format of each suffix that it can read."""
    import meshio

    known = meshio.extension_to_filetypes.items()
    return {suffix: names[0] for suffix, names in known if suffix != ".svg" and ".gz" not in suffix}


def read(path: Path, name: str) -> Content:
    """The content of a file in the format that meshio calls so."""
    data, document = source.read_bytes(path), ""
    if source.is_text(data):
        document = text.decode(data).replace("\xa0", " ")
        data = _tidied(document, name).encode()
    elif name == "vtk":
        data += b"\n"  # Gmsh leaves it out after the last array.
    declared = re.search(rb"\nCELL_TYPES\s+(\d+)", data) if name == "vtk" else None
    if name == "vtu":
        if len(re.findall(rb"<Piece\s", data)) > 1:  # meshio would keep only the last one's cells.
            raise InputError("it has several pieces. Save the mesh as one piece, from one process.")
        # meshio refuses version 2, which differs only in the order of some high-order nodes.
        data = re.sub(rb'(<VTKFile[^>]*\sversion=")2\.\d', rb"\g<1>1.0", data, count=1)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.lower().removesuffix(".gz"))
        with source.scratch(copy):
            copy.write_bytes(data)
        del data
        mesh = _parsed(copy, name)
    if declared and int(declared[1]) != sum(map(len, mesh.cells)):
        raise InputError(_CUT_SHORT)
    if name == "ansys" and len({block.dim for block in mesh.cells}) == 1:
        _require_fluent_cells(mesh)
    content = Content(mesh.points, tagged_blocks(mesh), group_names(mesh))
    if name == "su2":
        content.names = _su2_names(document, mesh.points.shape[1] - 1)
    if name == "netgen" and mesh.info:
        content.warnings.append(f"its identifications are ignored. {NO_LINKS}")
    return content


def _tidied(document: str, name: str) -> str:
    """A text file laid out as meshio expects it."""
    if name == "vtu":
        return source.plain_xml(document)
    if name == "medit":
        return _tidied_medit(document)
    if name == "vtk":  # Its second line is a title, which may be blank.
        version, title, rest = document.lstrip().split("\n", 2)
        title = "" if title.strip().upper() == "ASCII" else title
        return "\n".join([version, title, _without_blanks(rest)])
    if name == "stl" and "endsolid" not in document.lower():
        raise InputError(_CUT_SHORT)
    if name == "wkt" and not re.match(_WKT, document.strip()):
        raise InputError("this is not a TIN of triangles in plain decimals. Save the mesh as .vtu.")
    if name == "nastran" and "BEGIN BULK" not in document:  # Gmsh writes only the bulk data.
        document = "BEGIN BULK\n" + document
    return _without_blanks(document)


def _without_blanks(document: str) -> str:
    return "\n".join(filter(None, map(str.rstrip, document.split("\n")))) + "\n"


def _tidied_medit(document: str) -> str:
    """Medit's layout is free, but meshio wants a line for each keyword and for its count."""
    _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z]{2,}\d?)(?!\S)", re.sub(r"#.*", "", document))
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    if not sections or sections[0][0] != "MeshVersionFormatted":
        raise InputError("this is not a Medit mesh: it does not start with MeshVersionFormatted")
    lines = ["MeshVersionFormatted 2"]  # With 1, the coordinates would be cut to single precision.
    for keyword, body in sections:
        if re.search(r"[PQ]\d$", keyword):
            raise InputError(
                f"its curved cells ({keyword}) cannot be read in Medit's format. Save the mesh as "
                "Gmsh's .msh, or with order 1."
            )
        if re.fullmatch(
            r"Dimension|Vertices|Edges|Tri.*s|Quad.*s|Prisms|Pyramids|.*h?edra", keyword
        ):
            lines += [keyword, *body.split(maxsplit=1)]
    return "\n".join([*lines, "End", ""])


class _EndingFile(io.BufferedReader):
    """A file that refuses to be read at its end again and again."""

    _ends = 0

    def _counted(self, data: bytes) -> bytes:
        self._ends += not data
        if self._ends > _READS_AT_THE_END:
            raise InputError(_CUT_SHORT)
        return data

    def read(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().read(size))

    def read1(self, size: int = -1, /) -> bytes:
        return self._counted(super().read1(size))

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))


def _parsed(path: Path, name: str) -> Any:
    # On a bad file `meshio.read` would print, and end the process.
    parse = importlib.import_module(f"meshio.{name}").read
    with contextlib.redirect_stderr(io.StringIO()) as remarks, _EndingFile(io.FileIO(path)) as file:
        if name not in _STREAMED:
            mesh = parse(str(path))
        else:
            mesh = parse(file if _STREAMED[name] else io.TextIOWrapper(file, "utf-8"))
    if "cannot handle" in " ".join(remarks.getvalue().split()):  # It has left those cells out.
        raise InputError(f"it has an unsupported cell type. {ONE_KIND}.")
    return mesh


def _require_fluent_cells(mesh: Any) -> None:
    if mesh.cells[0].dim == 1:
        raise InputError("this Fluent mesh lists only faces. Export it as Abaqus's .inp or Exodus.")


def _su2_names(document: str, dimension: int) -> dict[tuple[int, int], str]:
    """meshio gives a named marker the number after that of the one before."""
    names, tag = {}, 0
    for name in re.findall(r"^\s*MARKER_TAG\s*=\s*(\S.*?)\s*$", document, re.MULTILINE):
        tag = int(name) if re.fullmatch(r"[+-]?\d+", name) else tag + 1
        names[dimension, tag] = name
    return names

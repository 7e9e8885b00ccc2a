"""A reader for each format of mesh file.

meshio reads the formats in `others`. The rest have readers here, since it would lose their
boundaries or refuse common files.
"""

import contextlib
import io
import warnings
from pathlib import Path

from fvi.errors import InputError
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import abaqus, dolfin, exodus, gmsh, med, others, tetgen, xdmf

_READERS = {
    ".msh": gmsh.read,
    ".inp": abaqus.read,
    ".med": med.read,
    ".xml": dolfin.read,
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".exo", ".e", ".ex2", ".g"), exodus.read),
    **dict.fromkeys((".node", ".ele"), tetgen.read),
}


def read(path: Path) -> Content:
    """The content of a file in the format that its suffix tells."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    # meshio prints its own warnings.
    with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        if suffix in _READERS:
            return _READERS[suffix](path)
        if suffix in (formats := others.formats()):
            return others.read(path, formats[suffix])
    if suffix in (".geo", ".step", ".stp", ".iges", ".igs", ".brep"):
        raise InputError("this is a geometry. Mesh it with gmsh -2 or -3, and give the .msh file.")
    known = ", ".join(sorted({*_READERS, *formats}))
    raise InputError(f"its suffix tells no mesh format. Save the mesh as one of {known}.")

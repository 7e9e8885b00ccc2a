"""Compiled forms and expressions on disk: built in private, and published whole.

FFCx compiles inside its cache, with the C file as a lock that an interrupted job never frees. So
it is only ever shown a private folder to build in, or a finished one to load from. Finished ones
are `fvi/KEY/DIGEST` in DOLFINx's cache, where KEY names the form with its options, and DIGEST the
library's content. A sound one is never removed, so jobs need no locks.
"""

import contextlib
import ctypes
import hashlib
import logging
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from fvi.errors import InputError
from fvi.fem.meshes.building import dolfinx
from fvi.fem.meshes.shelving import release_compiled_forms
from fvi.linalg import Comm
from fvi.linalg.cache_files import publish
from fvi.validation import Array

#: DOLFINx's options that do not change the compiled code.
_INCIDENTAL = ("cache_dir", "timeout", "cffi_verbose")

#: FFCx loads a library only if files with these suffixes lie beside it.
_MARKERS = (".c", ".c.cached")

#: By key, the builds that the cache could not take. They are removed when the process ends.
_unpublished: dict[str, tempfile.TemporaryDirectory[str]] = {}


def form(comm: Comm, ufl_form: Any) -> Any:
    """As `dolfinx.fem.form`. Collective."""
    import ufl

    if not isinstance(ufl_form, ufl.Form):  # A zero form needs no compiler.
        return dolfinx().fem.form(ufl_form)
    return dolfinx().fem.form(ufl_form, jit_comm=Comm.alone().mpi, **_prepared(comm, ufl_form))


def expression(comm: Comm, ufl_expression: Any, points: Array) -> Any:
    """As `dolfinx.fem.Expression`. Collective."""
    options = _prepared(comm, (ufl_expression, points))
    return dolfinx().fem.Expression(ufl_expression, points, comm=Comm.alone().mpi, **options)


def _prepared(comm: Comm, source: Any) -> dict[str, Any]:
    """The arguments with which DOLFINx finds `source` compiled. Collective."""
    options = dolfinx().jit.get_options()
    shared, key = options["cache_dir"].absolute() / "fvi", _key(source, options)
    folder = _find(shared, key)
    if comm.any(folder is None):
        # The others go second, and compile only if they cannot see what rank 0 has published.
        for is_my_turn in (comm.rank == 0, comm.rank > 0):
            with comm.together():
                if is_my_turn:
                    folder = _find(shared, key) or _compile(source, shared, key)
    return {"dtype": dolfinx().default_scalar_type, "jit_options": {"cache_dir": folder}}


def _compiler_options() -> dict[str, Any]:
    return {"scalar_type": dolfinx().default_scalar_type}


def _key(source: Any, options: dict[str, Any]) -> str:
    """A digest of all that FFCx's own name for the library depends on."""
    import ffcx.naming

    settings = (
        sorted(ffcx.get_options(_compiler_options()).items()),
        sorted(item for item in options.items() if item[0] not in _INCIDENTAL),
        sysconfig.get_config_vars("CFLAGS", "EXT_SUFFIX"),
    )
    return str(ffcx.naming.compute_signature([source], repr(settings)))


def _find(shared: Path, key: str) -> Path | None:
    """A folder that holds the whole library, which this process can load."""
    entry = Path(_unpublished[key].name) if key in _unpublished else shared / key
    for library in _libraries(entry, "*/"):
        with contextlib.suppress(OSError):
            is_whole = _digest(library.read_bytes()) == library.parent.name
            if is_whole and all(marker.exists() for marker in _markers(library)):
                ctypes.CDLL(str(library))  # Fails on a disk that is mounted noexec.
                return library.parent
    return None


def _compile(source: Any, shared: Path, key: str) -> Path:
    """Build in the temporary folder, or else beside the cache, and return where the result is."""
    from cffi import VerificationError

    failures = []
    for parent in (None, shared):
        try:
            if parent is not None:
                parent.mkdir(parents=True, exist_ok=True)
            return _build_and_publish(source, parent, shared, key)
        except (OSError, ImportError, VerificationError) as error:
            failures.append(error)
    raise InputError(
        f"a form cannot be compiled ({failures[0]}). That needs a C compiler and Python's headers, "
        "which 'fvi info' looks for, and room in a temporary folder, which TMPDIR names."
    ) from failures[0]


def _build_and_publish(source: Any, parent: Path | None, shared: Path, key: str) -> Path:
    _unpublished.pop(key, None)  # Something has cleaned the temporary folder.
    private = tempfile.TemporaryDirectory(prefix="fvi-", dir=parent, ignore_cleanup_errors=True)
    try:
        library = _build(source, Path(private.name, "build"))
        digest = _digest(library.read_bytes())
        for file in (*_markers(library), library):
            if not publish(shared / key / digest / file.name, file.read_bytes()):
                break
        if folder := _find(shared, key):
            return folder
        folder = library.parent.rename(library.parent.with_name(digest))
        _unpublished[key] = private
        return folder
    finally:
        if key not in _unpublished:
            private.cleanup()


def _build(source: Any, folder: Path) -> Path:
    """Compile in an empty folder, and return the library."""
    root = logging.getLogger()
    handlers = root.handlers
    try:
        dolfinx().jit.ffcx_jit(Comm.alone().mpi, source, _compiler_options(), {"cache_dir": folder})
    finally:
        root.handlers = handlers  # FFCx takes them away, and gives them back only on success.
        release_compiled_forms()
    (library,) = _libraries(folder)
    return library


def _libraries(folder: Path, within: str = "") -> list[Path]:
    try:
        return sorted(folder.glob(f"{within}*{sysconfig.get_config_var('EXT_SUFFIX')}"))
    except OSError:
        return []


def _markers(library: Path) -> list[Path]:
    return [library.with_name(library.name.partition(".")[0] + suffix) for suffix in _MARKERS]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]

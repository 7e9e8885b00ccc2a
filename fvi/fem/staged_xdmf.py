"""Makes an XDMF file and its HDF5 file appear together and whole, or not at all.

HDF5 takes a failed write badly: it prints a stack, and in parallel fails on only some ranks. So
the room for both files is tried first.
"""

import ctypes
import errno
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError

from fvi.driver import staging
from fvi.errors import InputError
from fvi.fem.meshes.building import dolfinx
from fvi.fem.spaces.spacetime import SpaceTime
from fvi.linalg import Vector

#: More than the bytes that an array costs besides its numbers, in the two files together.
_BYTES_PER_ARRAY = 4096

#: A file system that cannot reserve room is tried with writes of this size.
_BLOCK = 2**20


@contextmanager
def staged_xdmf(path: Path, named: Mapping[str, Vector]) -> Iterator[Path]:
    """Where to write these fields, which the block's success moves to `path`. Collective."""
    comm, size = next(iter(named.values())).space.comm, _most_bytes(named)
    pair = (path.with_suffix(".h5"), path)
    with staging.on_first_rank(comm, path) as is_first:
        if is_first:
            path.parent.mkdir(parents=True, exist_ok=True)
            for target in pair:
                with staging.blaming(target):
                    staging.refuse_folder(target)
    with staging.shared_hidden_folder(path, comm, path) as folder:
        with staging.on_first_rank(comm, pair[0]) as is_first:
            if is_first:
                _try_room(folder / "room", size)
        with staging.on_first_rank(comm, path):
            folder.stat()  # Every rank must see the folder.
        with staging.blaming(path), _quiet_hdf5():
            try:
                yield folder / path.name
            except (RuntimeError, ParseError) as error:
                # Another program has taken the room. DOLFINx does not check its write of the XML.
                if not (isinstance(error, ParseError) or "HDF5" in str(error)):
                    raise
                comm.defer(InputError(f"cannot write {path}: the disk may be full ({error})"))
        with staging.on_first_rank(comm, path) as is_first:
            if is_first:
                for target in pair:
                    staging.flush(folder / target.name)
                # The XDMF file leaves first and comes last, so it never names other numbers.
                old = [(p, folder / f"old{p.suffix}~") for p in pair[::-1] if os.path.lexists(p)]
                staging.rename_all([*old, *((folder / p.name, p) for p in pair)])


@contextmanager
def _quiet_hdf5() -> Iterator[None]:
    """Within the block, the HDF5 library that DOLFINx uses prints no stack of errors."""
    try:
        library = ctypes.CDLL(dolfinx().cpp.__file__)
        get_handler, set_handler = library.H5Eget_auto2, library.H5Eset_auto2
    except (OSError, AttributeError):  # It is linked in a way that hides it.
        yield
        return
    default_stack, handler, data = ctypes.c_int64(0), ctypes.c_void_p(), ctypes.c_void_p()
    get_handler(default_stack, ctypes.byref(handler), ctypes.byref(data))
    set_handler(default_stack, None, None)
    try:
        yield
    finally:
        set_handler(default_stack, handler, data)


def _most_bytes(named: Mapping[str, Vector]) -> int:
    """A bound on the size of the two files. Collective."""
    space = next(iter(named.values())).space
    mesh, steps = space.mesh, len(space.times) if isinstance(space, SpaceTime) else 1
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    nodes = mesh.geometry.index_map().size_global
    numbers = cells * mesh.geometry.cmaps[0].dim + nodes * max(2, mesh.geometry.dim)
    # On a curved mesh a field has a value at each node, which is more than it has entries.
    numbers += sum(max(x.space.size, steps * nodes) for x in named.values())
    return int(8 * numbers + _BYTES_PER_ARRAY * (steps * len(named) + 4))


def _try_room(path: Path, size: int) -> None:
    """Raise the `OSError` that writing a file of this size would."""
    try:
        with path.open("wb") as file:
            if not _reserve(file.fileno(), size):
                for start in range(0, size, _BLOCK):
                    file.write(bytes(min(_BLOCK, size - start)))
    finally:
        path.unlink(missing_ok=True)


def _reserve(descriptor: int, size: int) -> bool:
    """Allocate a file's blocks, and say whether the system can do that."""
    if sys.platform != "linux":
        return False
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise
        return False
    return True

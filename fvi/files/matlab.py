"""MATLAB files, read in a process of their own, since SciPy's reader can crash on a damaged one."""

import io
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.files.contents import Wanted, require_size
from fvi.validation import describe, real_array

_REFUSED = 2
_HEADER_BYTES = 128

#: SciPy's name for the place where MATLAB keeps the contents of a file's objects.
_WORKSPACE = "__function_workspace__"

#: SciPy's names for the classes of MATLAB that are no arrays of numbers or text.
_CONTAINERS = ("object", "opaque", "function", "struct", "cell")


def read(data: bytes, wanted: Wanted) -> Any:
    """The wanted variable, as a dense array."""
    if data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise InputError("this version of .mat is not supported. Save it with the option -v7.")
    done = subprocess.run(
        [sys.executable, "-Wignore", "-Pm", __name__, wanted.name, str(wanted.is_chosen)],
        input=data,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        check=False,
    )
    if done.returncode == _REFUSED:
        raise InputError(done.stdout.decode())
    if done.returncode:
        raise InputError("it is not a sound .mat file. Save it again with the option -v7.")
    return np.load(io.BytesIO(done.stdout))


def _variables(file: io.BytesIO) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    from scipy.io import matlab

    if matlab.matfile_version(file)[0] == 0:  # Version 4 has no objects.
        yield from matlab.whosmat(file)
        return
    # SciPy cannot list a file that holds an object, so it is shown one variable at a time.
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    while tag := file.read(8):
        size = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
        alone = io.BytesIO(header + tag + file.read(size))
        try:
            yield from matlab.whosmat(alone)
        except TypeError:  # An object, such as a string, a table or an ss model, has no shape.
            ((name, value),) = (v for v in matlab.loadmat(alone).items() if v[0][0] != "_")
            # Older versions of SciPy call every object None, and keep its name in a field.
            yield value[0][0].decode() if name == "None" else name, (), "object"


def _load(file: io.BytesIO, wanted: Wanted) -> Any:
    import scipy.io
    import scipy.sparse

    variables = {
        name: (shape, kind) for name, shape, kind in _variables(file) if name != _WORKSPACE
    }
    name = wanted.among(variables, "variable", ".mat")
    shape, kind = variables[name]
    if kind in _CONTAINERS:
        raise InputError(
            f"{describe(name)} is a MATLAB {kind.replace('opaque', 'object')}, and a matrix of "
            "real numbers is needed. Save that as a variable of its own, as in A = sys.A; "
            "save model.mat A"
        )
    require_size(shape)
    array = scipy.io.loadmat(file, variable_names=[name])[name]
    if scipy.sparse.issparse(array):
        (array := array.tocsc()).check_format()
        array = array.toarray()
    return real_array(name, array)


def _serve(variable: str, is_chosen: str) -> int:
    """Turn the file on standard input into a .npy file, or a message, on standard output."""
    file, answer = io.BytesIO(sys.stdin.buffer.read()), io.BytesIO()
    try:
        np.save(answer, _load(file, Wanted(variable, is_chosen == "True")))
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode())
        return _REFUSED
    sys.stdout.buffer.write(answer.getvalue())
    return 0


if __name__ == "__main__":
    sys.exit(_serve(*sys.argv[1:]))

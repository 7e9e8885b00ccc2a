"""Compiled kernels on disk: one file for each signature, which carries its own checksum.

Numba's own cache numbers a function's files in an index. Two jobs can give one number to two
signatures, and a failed write leaves the index pointing to older code. Here there is no index,
and an entry that is missing, stale or damaged is compiled again.
"""

import contextlib
import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.extending import is_jitted
from numba.misc.appdirs import user_cache_dir

from fvi.linalg.cache_files import publish

_DIGEST_BYTES = hashlib.sha256().digest_size


def attach(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give a Numba dispatcher this cache. Numba has no public way to replace its own."""
    dispatcher._cache = KernelCache(function)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """What a dispatcher asks before it compiles a function, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # Taken now, since the source may be edited while this process still runs the old code.
        self._sources = _sources_digest(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or `None`."""
        context.refresh()
        name = self._name(signature, context.codegen())
        for folder in self._folders:
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if digest == self._digest(name, payload):
                saved_signature, reduced = pickle.loads(payload)
                if saved_signature == signature:  # Different types can print alike.
                    return _Serializer().rebuild(context, reduced)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep the compiled function, if there is a folder with room for it."""
        if compiled.library.has_dynamic_globals:  # Addresses in this process.
            return
        name = self._name(signature, compiled.codegen)
        payload = serialize.dumps((signature, _Serializer().reduce(compiled)))
        publish(self._folders[-1] / name, self._digest(name, payload) + payload)

    @cached_property
    def _folders(self) -> list[Path]:
        """The places where Numba keeps its caches, up to the first that can be written."""
        source = Path(inspect.getfile(self._function)).absolute().parent
        own = f"{source.name}_{hashlib.sha256(bytes(source)).hexdigest()[:32]}"
        folders = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []
        folders += [source / "__pycache__", Path(user_cache_dir("numba", False), own)]
        for count, folder in enumerate(folders, start=1):
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return folders[:count]
        return folders

    def _name(self, signature: Any, codegen: Any) -> str:
        """The source is no part of it, so that an edited kernel replaces its stale entry."""
        function = self._function
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        target = (sys.implementation.cache_tag, numba.__version__, codegen.magic_tuple())
        key = hashlib.sha256(repr((function.__qualname__, signature, target)).encode())
        key.update(serialize.dumps(closure) if closure else b"")
        module = function.__module__.rpartition(".")[2]
        return f"{module}.{function.__name__}-{key.hexdigest()[:32]}.kernel"

    def _digest(self, name: str, payload: bytes) -> bytes:
        return hashlib.sha256(self._sources + name.encode() + payload).digest()


class _Serializer(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Numba's `reduce` and `rebuild`, without its demand for a folder that can be written."""

    def __init__(self) -> None:
        pass


def _sources_digest(module: str) -> bytes:
    """A digest of a module and those of its package that it takes functions or classes from.

    A kernel's code holds that of the kernels which it calls, wherever they are defined.
    """
    package, found = module.partition(".")[0], [module]
    for name in found:
        for value in vars(sys.modules[name]).values():
            is_code = inspect.isfunction(value) or inspect.isclass(value) or is_jitted(value)
            if is_code and (home := value.__module__) not in found:
                found += [home] if home.partition(".")[0] == package else []
    digest = hashlib.sha256()
    for name in sorted(found):
        loaded: Any = sys.modules[name]
        digest.update(loaded.__loader__.get_data(loaded.__file__))
    return digest.digest()

"""The entries of a problem file: checked keys, and values as numbers, functions and arrays."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fvi import validation
from fvi.errors import InputError
from fvi.files import brackets, expressions, matrices, toml, usage
from fvi.files.contents import Wanted
from fvi.files.expressions import Expression
from fvi.files.headings import Form
from fvi.linalg import Comm
from fvi.text import LOOK_ALIKES
from fvi.validation import Array, describe

#: The keys of each table of a kind of file. The top level is "".
Keys: TypeAlias = Mapping[str, Sequence[str]]

#: Norms square their entries, and operators multiply them.
MAX_MAGNITUDE = 1e100

_REQUIRED: Any = object()

# What TOML makes of the backslashes in a Windows path.
_UNESCAPE = str.maketrans({"\\": "/", "\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"})


class ArrayFunction:
    """An array with expressions in it. For values of shape s it returns s + `shape`."""

    def __init__(self, entries: Any) -> None:
        #: An array of numbers and `Expression` objects.
        self.entries = entries
        self.shape: tuple[int, ...] = entries.shape

    def __call__(self, *values: Any) -> Array:
        result = np.empty(np.broadcast(*values).shape + self.shape)
        for index, entry in np.ndenumerate(self.entries):
            result[(..., *index)] = entry(*values) if callable(entry) else entry
        return result


class TomlTable:
    """A problem file's entries, by dotted key such as `"dynamics.A"`.

    Making one refuses unknown keys. Each getter raises an `InputError` that names the key, and
    takes a `default`, without which the key is required.
    """

    def __init__(self, document: Mapping[str, Any], keys: Keys, path: Path) -> None:
        self.file = usage.noted(path)
        self._keys = [f"{table}.{key}".lstrip(".") for table in keys for key in keys[table]]
        self._values: dict[str, Any] = {}
        #: The keys that the caller has set, whose paths start from the working directory.
        self.overridden: set[str] = set()
        for key, value in document.items():
            if fold(key) not in keys:
                self._add(key, value)
            elif not isinstance(value, dict):
                raise InputError(f"{key} must be a table, [{fold(key)}], got {describe(value)}")
            else:
                for inner, item in value.items():
                    self._add(f"{fold(key)}.{inner}", item)

    def override(self, key: str, value: Any) -> None:
        """Set an entry, or remove it with `None`. The key may leave out its table."""
        found = self._abbreviated(key)
        outer, _, name = key.rpartition(".")
        if not found and (found := self._abbreviated(outer)):
            named = self._values.get(found[0])
            if not isinstance(named, dict):
                raise InputError(
                    f"cannot set {describe(key)}, since {found[0]} is no table here. Set it whole."
                )
            others = {k: v for k, v in named.items() if fold(k) != fold(name)}
            value = others if value is None else others | {name: value}
        if len(found) != 1:
            raise self._unknown(key)
        self.overridden.add(found[0])
        self._values[found[0]] = _listed(value, found[0])
        if value is None:
            del self._values[found[0]]

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def raw(self, key: str, default: Any = _REQUIRED) -> Any:
        """The value as it is written."""
        if key not in self and default is _REQUIRED:
            table, _, name = key.rpartition(".")
            place = f"under [{table}]" if table else "before the first table"
            raise InputError(f"{key} is missing: add '{name} = …' {place}")
        return self._values.get(key, default)

    def says(self, key: str, *words: str) -> bool:
        """Whether the value is one of these words, in any letter case."""
        value = self.raw(key, None)
        return isinstance(value, str) and fold(value) in map(fold, words)

    def says_or_computes(self, key: str, *words: str) -> bool:
        """As `says`, for a key that also takes a number. Any other word is refused."""
        value = self.raw(key, None)
        if self.says(key, *words):
            return True
        is_word = isinstance(value, str) and re.fullmatch(
            r"[A-Za-z]{4,}([-_ ][A-Za-z]{2,})*", value
        )
        if is_word:
            raise InputError(f'{key} must be a number or "{words[0]}", got {describe(value)}')
        return False

    def choice(self, key: str, options: Sequence[str], default: Any = _REQUIRED) -> Any:
        """The option that the value names."""
        if key not in self:
            return self.raw(key, default)
        for option in options:
            if self.says(key, option):
                return option
        raise validation.unknown_name(key, self.raw(key), options)

    def number(self, key: str, default: Any = _REQUIRED, **limits: float) -> Any:
        """A finite float, within limits as for `validation.number`."""
        if key not in self:
            return self.raw(key, default)
        return validation.number(key, scalar(self.raw(key), (), key), **limits)

    def integer(self, key: str, default: Any = _REQUIRED, *, at_least: int = 1) -> Any:
        """A whole number."""
        if key not in self:
            return self.raw(key, default)
        return whole_number(self.raw(key), key, at_least)

    def field(self, key: str, variables: Sequence[str], default: Any = _REQUIRED) -> Any:
        """A float, which may be infinite, or an `Expression` in the variables."""
        return scalar(self.raw(key), variables, key) if key in self else self.raw(key, default)

    def vector(self, key: str, variables: Sequence[str] = (), default: Any = _REQUIRED) -> Any:
        """As `matrix`, but a single row or column comes back flat."""
        if key not in self:
            return self.raw(key, default)
        entries = self._entries(key, variables, "vector")
        if entries.ndim == 2 and 1 not in entries.shape:
            raise InputError(f"{key} must be a list of numbers, got shape {entries.shape}")
        return _array(entries.ravel() if entries.ndim else entries)

    def matrix(
        self,
        key: str,
        variables: Sequence[str] = (),
        default: Any = _REQUIRED,
        *,
        square: bool = False,
    ) -> Any:
        """An array of 0 to 2 dimensions, written out or in a file; its shape is not checked.

        It is an `ArrayFunction` if an entry depends on the variables. `square` settles how to
        read a CSV file whose commas could be decimal.
        """
        if key not in self:
            return self.raw(key, default)
        return _array(self._entries(key, variables, "square" if square else "matrix"))

    def path(self, key: str, name: Any = None) -> Path:
        """The file that the value names, relative to the problem file."""
        name = self.raw(key) if name is None else name
        if not isinstance(name, str | os.PathLike):
            raise InputError(f"{key} must be the path of a file, got {describe(name)}")
        folder = Path() if key in self.overridden else self.file.parent
        exact = folder / name
        if os.path.exists(exact):  # noqa: PTH110 (Path.exists raises on a name that is too long.)
            return usage.noted(exact)
        return usage.noted(folder / os.fspath(name).translate(_UNESCAPE).strip())

    def _entries(self, key: str, variables: Sequence[str], form: Form) -> Any:
        value = self.raw(key)
        name = os.fspath(value) if isinstance(value, str | os.PathLike) else ""
        file = re.fullmatch(r"(.*\.(?i:xlsx|npz)):([^:]*[^:\s])\s*", name, re.DOTALL)
        file = file or re.fullmatch(
            r"(.*\.[A-Za-z][A-Za-z0-9]{1,4})(?::(\w+))?\s*", name, re.DOTALL
        )
        if file is None or re.search(r"\d\.[eE]\d+$|\b(np|numpy|math)\.(pi|inf)$", name):
            entries = _written_out(value, variables, key)
        else:
            entries = _from_file(self.path(key, file[1]), file[2], key, form)
            # Most formats have no flat array, so a single row stands for one.
            entries = entries[0] if entries.ndim == 2 and len(entries) == 1 else entries
        if entries.ndim > 2:
            raise InputError(f"{key} must have at most two dimensions, got shape {entries.shape}")
        return entries

    def _add(self, key: str, value: Any) -> None:
        found = self._matching(key)
        if not found:
            raise self._unknown(key, "table" if isinstance(value, dict) else "key")
        if found[0] in self:
            raise InputError(f"{found[0]} is given twice, in different spellings")
        self._values[found[0]] = _listed(value, found[0])

    def _matching(self, key: str) -> list[str]:
        return [known for known in self._keys if fold(known) == fold(key)]

    def _abbreviated(self, key: str) -> list[str]:
        return self._matching(key) or [known for known in self._keys if _last(known) == fold(key)]

    def _unknown(self, key: str, kind: str = "key") -> InputError:
        table = key.rpartition(".")[0]
        for known in self._keys:
            if _last(known) == _last(key):
                home = known.rpartition(".")[0]
                place = f"under [{home}]" if home else "before the first table"
                return InputError(f"unknown key {describe(key)}; {_last(key)} belongs {place}")
        if kind == "table" and not table:
            tables = {known.partition(".")[0] for known in self._keys if "." in known}
            return validation.unknown_name(kind, key, tables)
        siblings = [k.rpartition(".")[2] for k in self._keys if k.startswith(table)]
        error = validation.unknown_name("key", key.rpartition(".")[2], set(siblings) or self._keys)
        return InputError(f"under [{table}], {error}" if siblings and table else str(error))


def fold(name: str) -> str:
    """A key or a word without the differences that do not count: letter case and joiners."""
    return re.sub(r"[-\s]+", "_", name.translate(LOOK_ALIKES).strip().lower())


def scalar(value: Any, variables: Sequence[str], name: str) -> float | Expression:
    """A written value as a float or a function of the variables."""
    if isinstance(value, str):
        value = expressions.parse(value, variables, name)
    if isinstance(value, Expression) or (isinstance(value, float) and np.isinf(value)):
        return value
    return float(_within_range(validation.number(name, value), name))


def whole_number(value: Any, name: str, at_least: int = 1) -> int:
    """A written value as an int."""
    if isinstance(value, toml.PerhapsThousands):
        raise InputError(f"{name}: {value:.3f} is ambiguous: write {value:.0f} or {value:.0f}000")
    if isinstance(value, str):
        value = expressions.parse(value, (), name)
    return validation.integer(name, value, at_least=at_least)


def _within_range(values: Any, name: str) -> Any:
    if np.any((np.abs(values) > MAX_MAGNITUDE) & np.isfinite(values)):
        raise InputError(
            f"{name} exceeds the limit of {MAX_MAGNITUDE:g} in size. Use other units, or for no "
            "bound write inf."
        )
    return values


def _last(key: str) -> str:
    return fold(key.rpartition(".")[2])


def _listed(value: Any, key: str) -> Any:
    """The value, with text such as "[0 1; 0 0]" as the list that it stands for."""
    if not (isinstance(value, str) and brackets.is_matrix(value)):
        return value
    try:
        return brackets.parse(value)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _from_file(path: Path, variable: str | None, key: str, form: Form) -> Any:
    """A matrix that rank 0 reads for all. Collective."""
    comm, entries = Comm.world(), None
    wanted = Wanted(variable or key.rpartition(".")[2], is_chosen=variable is not None)
    remarks: list[str] = []
    try:
        if path.suffix.lower() not in matrices.SUFFIXES:
            raise InputError(f"a matrix file must be {', '.join(matrices.SUFFIXES)}")
        with comm.together():
            if comm.rank == 0:
                entries = matrices.read(path, wanted, form, remarks.append)
    except InputError as error:
        raise InputError(f"{key}: {path}: {error}") from None
    entries, remarks = comm.broadcast((entries, remarks))
    for remark in remarks:  # On every rank, since a filter may turn it into an error.
        warnings.warn(f"{key}: {path}: {remark}", RuntimeWarning, stacklevel=1)
    return _within_range(entries, key)


def _written_out(value: Any, variables: Sequence[str], key: str) -> Any:
    """Nested lists as an array of floats and expressions."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        entry = np.empty((), dtype=object)
        entry[()] = scalar(value, variables, key)
        return entry
    rows = [_written_out(item, variables, key) for item in value]
    if len({row.shape for row in rows}) != 1:
        cause = "has rows of different lengths" if rows else "is an empty list"
        raise InputError(f"{key} {cause}: {describe(value)}")
    return np.stack(rows)


def _array(entries: Any) -> Array | ArrayFunction:
    if entries.dtype == object and any(callable(entry) for entry in entries.flat):
        return ArrayFunction(entries)
    return np.asarray(entries, dtype=np.float64)

"""What all formats of matrices share: the limits, and the choice among several in one file."""

import math
from collections.abc import Collection
from typing import NamedTuple

from fvi.errors import InputError
from fvi.validation import unknown_name

MAX_BYTES = 2**27
MAX_TEXT_BYTES = 2**24
MAX_ENTRIES = 10**7


class Wanted(NamedTuple):
    """The name of a variable, an array or a sheet: the user's choice, or else the key's."""

    name: str
    is_chosen: bool

    def among(self, names: Collection[str], kind: str, suffix: str) -> str:
        """The one of this name in any letter case, or unless it was chosen the only one."""
        found = [name for name in names if name == self.name]
        found = found or [name for name in names if name.lower() == self.name.lower()]
        if not found and not self.is_chosen:
            found = list(names)
        if len(found) != 1:
            error = unknown_name(kind, self.name, names)
            raise InputError(f"{error} (name one as 'file{suffix}:{kind}')")
        return found[0]


def require_size(shape: tuple[int, ...]) -> None:
    """Refuse a matrix that is too large, before it is read."""
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"its shape {shape} exceeds the limit of {MAX_ENTRIES:,} entries")

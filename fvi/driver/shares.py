"""Finds each rank's entries of a stored vector, of which it reads only its own share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.linalg.routing import Matching
from fvi.spaces import Space
from fvi.validation import Array


def entry_reader(
    stored: NDArray[np.uint64], space: Space
) -> Callable[[NDArray[Any]], Array] | None:
    """A function from a mapped block to this rank's entries. Both are collective.

    Each rank reads one stretch. If another partition wrote the file, the ranks then swap entries:
    picking scattered ones out of the file would read nearly all of its pages on every rank.

    Returns `None` if the `stored` labels are not the space's.
    """
    if stored.size != space.size:
        return None
    own, labels = slice(space.offset, space.offset + space.local_size), space.labels
    if not space.comm.any(not np.array_equal(stored[own], labels)):
        return lambda block: np.array(block[own], dtype=np.float64)
    matching = Matching(space.comm, stored[own], labels)
    if not matching.is_complete:
        return None
    return lambda block: matching.fetch(np.asarray(block[own], dtype=np.float64))

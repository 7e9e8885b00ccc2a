"""Limits on size, checked before anything is allocated."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from fvi import launcher
from fvi.errors import InputError

#: The fewest vectors that a solve holds. A space too large for these is refused.
VECTORS_PER_SOLVE = 8

#: Entries in a dense matrix that the library fills itself, over all ranks (16 GB).
MAX_DENSE_ENTRIES = 2 * 10**9

#: Rows plus entries in a polyhedron's sparse matrix. Its solvers index their factors with 32 bits.
MAX_SPARSE_ENTRIES = 10**8

#: The cases of one comparison. Each keeps a row and a curve for every method.
MAX_CASES = 10**5

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limit() -> float:
    """The bytes that this process may use: its own limit, or its share of the node's or job's."""
    ranks, limits = launcher.ranks_on_node(), [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / ranks)
        own, _ = resource.getrlimit(resource.RLIMIT_AS)
        if own != resource.RLIM_INFINITY:
            limits.append(own)
    for path in _cgroup_limits():
        with contextlib.suppress(OSError, ValueError):
            is_own = path.parent.name.startswith("task_")  # Slurm's group for a single rank.
            limits.append(int(path.read_text()) / (1 if is_own else ranks))
    return min(limits)


def _cgroup_limits() -> Iterator[Path]:
    """The files that may limit the memory of this process's control group, or of one above it."""
    try:
        groups = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        groups = []
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        paths = (path for _, controllers, path in groups if controller in controllers.split(","))
        own = Path(next(paths, "").lstrip("/"))
        yield from (_CGROUPS / controller / folder / file for folder in (own, *own.parents))


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse `what` if its `needed` bytes on one rank exceed the memory.

    Call it inside `Comm.together`, since ranks may differ.
    """
    if needed > 2**26 and needed > (limit := memory_limit()):
        raise InputError(
            f"{what} would need at least {min(needed, 1e300) / 1e9:,.3g} GB of memory on a rank, "
            f"and there is {limit / 1e9:.3g} GB. {remedy}"
        )

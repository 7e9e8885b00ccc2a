"""Reductions over ranks, which also carry one rank's error to all."""

import math
import pickle
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, cached_property
from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar, cast, runtime_checkable

import numpy as np

from fvi import launcher
from fvi.errors import Breakdown, InputError
from fvi.linalg import failure, roll_call
from fvi.linalg.backend import backend, start_petsc_on_all_ranks
from fvi.linalg.copying import Shared
from fvi.validation import Array, describe

T = TypeVar("T")
Reducible = TypeVar("Reducible", float, tuple[float, ...], Array)


@runtime_checkable
class MpiComm(Protocol):
    """An mpi4py communicator."""

    @property
    def size(self) -> int: ...

    def Allreduce(self, send: Any, receive: Any, /) -> Any: ...


@runtime_checkable
class PetscComm(Protocol):
    """A PETSc communicator."""

    def tompi4py(self) -> Any: ...


class Comm(Shared):
    """A group of ranks. Without MPI it has one, and every method returns at once.

    Every method but `defer`, `is_common` and `share` is collective.
    """

    _deferred: ClassVar[list[BaseException]] = []

    #: One for each group of ranks that has been used, other than all ranks and one.
    _lasting: ClassVar[list["Comm"]] = []

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size
        if mpi is not None and backend().MPI.COMM_WORLD.size > 1:
            failure.end_all_ranks_on_error()

    def __getstate__(self) -> dict[str, int]:
        if self.size > 1 and not self.matches(_all_ranks()):
            raise TypeError(
                "cannot pickle what is split over a sub-communicator. Pickle x.gather() or "
                "result.summary(), or use result.save(path)."
            )
        return {"rank": self.rank, "size": self.size}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.rank, self.size = state["rank"], state["size"]

    @cached_property
    def mpi(self) -> Any:
        """Found late after unpickling, which a pool does in a thread that must not fail."""
        known = Comm.alone() if self.size == 1 else _all_ranks()
        if (known.rank, known.size) != (self.rank, self.size):
            raise InputError(
                f"this was pickled on rank {self.rank} of {self.size}, and holds that rank's part "
                "only. To move a whole result, use result.save(path), or pickle x.gather()."
            )
        return known.mpi

    @staticmethod
    def world() -> "Comm":
        """All ranks, or those of a `default_comm` block."""
        if launcher.is_pool_worker():  # A forked one has inherited its parent's ranks.
            return Comm.alone()
        return _default.get() or _all_ranks()

    @staticmethod
    @cache
    def alone() -> "Comm":
        """This rank only."""
        MPI = backend().MPI
        return Comm(MPI and MPI.COMM_SELF)

    @staticmethod
    def of(comm: "CommLike | None") -> "Comm":
        """The group for a `comm=` argument: from mpi4py or PETSc, with `None` for the default."""
        group = Comm.world() if comm is None else comm if isinstance(comm, Comm) else _wrapped(comm)
        if group.size > 1 and group.size == _all_ranks().size:
            start_petsc_on_all_ranks()
        return group

    def lasting(self) -> "Comm":
        """The same ranks, on the one communicator for them that is never freed.

        PETSc objects belong there. In parallel they are destroyed only at a later clean-up on their
        communicator, which would never come if that died with a mesh or was freed by the user.
        """
        for known in (Comm.alone(), _all_ranks(), *self._lasting):
            if known.matches(self):
                return known
        self.attend()
        self._lasting.append(Comm(self.mpi.Dup()))
        return self._lasting[-1]

    @contextmanager
    def private(self) -> Iterator[Any]:
        """A copy of the communicator, on which messages cannot meet those of the user's program."""
        copy = self.mpi.Dup()
        try:
            yield copy
        finally:
            copy.Free()

    def matches(self, other: "Comm") -> bool:
        """Whether both hold the same ranks in the same order."""
        if self.size == 1 or other.size == 1:
            return self.size == other.size
        MPI = backend().MPI
        return self.mpi.Compare(other.mpi) in (MPI.IDENT, MPI.CONGRUENT)

    def share(self, count: int, rank: int | None = None) -> range:
        """A rank's part of `count` items that are dealt out in order. It may be empty."""
        rank = self.rank if rank is None else rank
        each, extra = divmod(count, self.size)
        first = rank * each + min(rank, extra)
        return range(first, first + each + (rank < extra))

    def sum(self, values: Reducible) -> Reducible:
        """The sum over ranks of a number, or entry by entry of a tuple or an array."""
        return values if self.size == 1 else self._reduce(values, "SUM")

    def max(self, values: Reducible) -> Reducible:
        """The largest over ranks."""
        return values if self.size == 1 else self._reduce(values, "MAX")

    def min(self, values: Reducible) -> Reducible:
        """The least over ranks."""
        return values if self.size == 1 else self._reduce(values, "MIN")

    def any(self, condition: object) -> bool:
        """Whether the condition holds on some rank."""
        return self.max(float(bool(condition))) > 0

    def exclusive_sum(self, values: Array, *, reverse: bool = False) -> Array:
        """The sum over the ranks before this one, or with `reverse` over those after it."""
        if self.size == 1:
            return np.zeros_like(values)
        parts = np.empty((self.size, *values.shape))
        self.attend()
        self.mpi.Allgather(np.ascontiguousarray(values), parts)
        total: Array = (parts[self.rank + 1 :] if reverse else parts[: self.rank]).sum(axis=0)
        return total

    def concatenate(self, part: Array) -> Array:
        """A new flat array of every rank's part, in rank order."""
        if self.size == 1:
            return part.flatten()
        counts = self.allgather(part.size)
        whole = np.empty(sum(counts))
        self.mpi.Allgatherv(np.ascontiguousarray(part), (whole, counts))
        return whole

    def allgather(self, item: T) -> list[T]:
        """Every rank's item, in rank order."""
        self.attend()
        return [item] if self.size == 1 else self.mpi.allgather(item)

    def broadcast(self, item: T, root: int = 0) -> T:
        """The item of rank `root`."""
        self.attend()
        return item if self.size == 1 else self.mpi.bcast(item, root=root)

    def exchange(self, items: Sequence[T]) -> list[T]:
        """Send `items[r]` to rank r, and return what each rank sent here."""
        self.attend()
        return list(items) if self.size == 1 else self.mpi.alltoall(items)

    def attend(self) -> None:
        """Let a running `RollCall` tell of a rank's error. It precedes each collective call."""
        if roll_call.running and self.size > 1:
            roll_call.running[-1].attend(self.mpi)

    def defer(self, error: BaseException) -> None:
        """Raise `error` on all ranks at the next reduction, which costs no extra message."""
        if self.size == 1 or failure.is_on_all_ranks(error):
            raise error
        if not self._deferred:
            failure.expect_agreement(error)
        self._deferred.append(error)

    def is_common(self, error: BaseException) -> bool:
        """Whether every rank has this error. Going on after any other would leave them waiting."""
        return self.size == 1 or isinstance(error, Breakdown) or failure.is_on_all_ranks(error)

    def check(self) -> None:
        """Raise any rank's deferred error now."""
        self.sum(0.0)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks what the block raises on any. The block must not communicate."""
        try:
            yield
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            self.defer(error)
        self.check()

    def _reduce(self, values: Reducible, operation: str) -> Reducible:
        """One `Allreduce`, with an extra entry that is not 0 if some rank has deferred an error."""
        self.attend()
        MPI = backend().MPI
        alarm = self._alarm() * (-1.0 if operation == "MIN" else 1.0) if self._deferred else 0.0
        entries: Any = values
        if isinstance(values, np.ndarray):
            buffer = np.append(entries, alarm)
        else:
            buffer = np.array((*entries, alarm) if isinstance(values, tuple) else (entries, alarm))
        self.mpi.Allreduce(MPI.IN_PLACE, buffer, getattr(MPI, operation))
        if buffer[-1]:
            raise failure.on_all_ranks(self._first_deferred(is_ctrl_c=math.isinf(buffer[-1])))
        if isinstance(values, np.ndarray):
            return buffer[:-1].reshape(values.shape)
        if isinstance(values, tuple):
            return tuple(buffer[:-1].tolist())
        return float(buffer[0])

    def _alarm(self) -> float:
        """Infinite for Ctrl-C, so that the reduction alone tells it from other errors."""
        return math.inf if any(isinstance(e, KeyboardInterrupt) for e in self._deferred) else 1.0

    def _first_deferred(self, *, is_ctrl_c: bool) -> BaseException:
        own = self._deferred[0] if self._deferred else None
        self._deferred.clear()
        failure.agreed()
        if is_ctrl_c:  # A rank that was waiting raises its own just now, so no message may follow.
            return own if isinstance(own, KeyboardInterrupt) else KeyboardInterrupt()
        root = self.allgather(own is not None).index(True)
        if own is not None and self.rank == root:
            self.broadcast(_portable(own, root), root)
            return own
        return cast(BaseException, self.broadcast(None, root))


#: What a `comm=` argument takes.
CommLike: TypeAlias = Comm | MpiComm | PetscComm

_default: ContextVar[Comm | None] = ContextVar("default_comm", default=None)


@contextmanager
def default_comm(comm: CommLike) -> Iterator[None]:
    """Within the block, fvi takes these ranks for all ranks. Collective over them alone.

    Problems from files and the catalogue, and whatever has no `comm=`, are split over them, and the
    first of them logs and plots. With `MPI.COMM_SELF`, each rank can solve problems of its own.
    """
    token = _default.set(Comm.of(comm))
    try:
        yield
    finally:
        _default.reset(token)


def spare_communicators(most: int) -> int:
    """How many more communicators MPI would give this rank, up to `most`."""
    MPI, taken = backend().MPI, []
    with suppress(MPI.Exception):
        taken.append(MPI.COMM_SELF.Dup())
        taken[0].Set_errhandler(MPI.ERRORS_RETURN)
        while len(taken) < most:
            taken.append(taken[0].Dup())
    for copy in taken:
        copy.Free()
    return len(taken)


@cache
def _all_ranks() -> Comm:
    MPI = backend().MPI
    return Comm(MPI and MPI.COMM_WORLD)


def _wrapped(comm: object) -> Comm:
    if isinstance(comm, PetscComm):
        comm = comm.tompi4py()
    if not isinstance(comm, MpiComm):
        raise InputError(f"comm must be an MPI communicator, got {describe(comm)}")
    if not comm:
        raise InputError(
            "comm is MPI.COMM_NULL: it has been freed, or Split left this rank out. Call fvi only "
            "on the ranks of a communicator."
        )
    if backend().MPI is not None:
        return Comm(comm)
    if comm.size > 1:
        raise InputError(f"comm has {comm.size} ranks, which needs PETSc: {backend().reason}")
    return Comm.alone()


def _portable(error: BaseException, rank: int) -> BaseException:
    """A copy of `error` that survives being sent, with its origin as a note."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, InputError):
        frames = "".join(traceback.format_tb(error.__traceback__)).rstrip()
        copy.add_note(f"Raised on rank {rank}:\n{frames}")
    return copy

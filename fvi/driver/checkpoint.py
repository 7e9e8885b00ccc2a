"""When a run's state is saved, and whether a saved one belongs to this run."""

import dataclasses
import signal
import threading
import time
import warnings
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from fvi import methods
from fvi.driver import archive
from fvi.driver.settings import Settings
from fvi.errors import InputError
from fvi.linalg import Vector, signals
from fvi.linalg.types import PathLike
from fvi.methods import Method
from fvi.methods.parts.sequences import NumberOrSequence
from fvi.operators.kernels.dense import midpoints_on_diagonals
from fvi.problem import VI, model_of

_SIGNALS = (signal.SIGINT, signal.SIGTERM)

#: A fingerprint projects these multiples of a fixed vector. Stored files depend on them, so they
#: stay as they are in any units.
_PROBE_SIZES = (0, 1, 1e4)

#: Where the two values of F stand among a fingerprint's probes.
_VALUES_OF_F = (4, 5)

#: An old value of F may be off by this many times a problem's estimate of its rounding error.
_FORMER_ERRORS = 4

#: Fingerprints agree to this share. It is loose enough for an F that hides an iterative solve,
#: whose last digits change with the number of ranks.
_AGREEMENT = 1e-7

#: A parameter that is a sequence is known by these terms. Stored files depend on them.
_TERMS = (1, 2, 10, 100)

#: The seeds of a fingerprint's points, and of the vector that their images are multiplied with.
#: Stored files depend on them.
_POINT_SEED, _WITNESS_SEED = 11, 12


class Checkpoints:
    """The checkpoints of one run. As a context, it turns signals into a request to save.

    Attributes:
        interrupted: Whether some rank had a signal when `is_due` was last asked.
    """

    def __init__(self, problem: VI, method: Method, settings: Settings) -> None:
        self._problem, self._method, self._settings = problem, method, settings
        self._comm = problem.space.comm
        self._undo = ExitStack()
        self._signalled = self.interrupted = False
        self._saved_at = time.monotonic()

    def __enter__(self) -> None:
        if self._settings.checkpoint is not None:
            archive.require_writable(self._settings.checkpoint, "checkpoint", self._comm)
            if threading.current_thread() is threading.main_thread():
                self._undo.enter_context(signals.handled(_SIGNALS, self._note_signal))

    def __exit__(self, *error: object) -> None:
        self._undo.close()

    def _note_signal(self, number: int, frame: object) -> None:
        if self._signalled and number == signal.SIGINT and self._comm.size == 1:
            raise KeyboardInterrupt  # The user will not wait for the step to end.
        self._signalled = True

    def is_due(self) -> bool:
        """Whether to save now. All ranks agree."""
        late = time.monotonic() - self._saved_at >= self._settings.checkpoint_seconds
        late_ranks, signalled_ranks = self._comm.sum((float(late), float(self._signalled)))
        self.interrupted = signalled_ranks > 0
        return self.interrupted or late_ranks > 0

    def save(self, run: dict[str, object]) -> None:
        """Write the file. If that fails the old one stays, and the run goes on."""
        content = {"problem": self._fingerprint, "method": _describe(self._method), "run": run}
        path = self._settings.checkpoint or ""
        try:
            archive.write(path, "checkpoint", self._problem.space, content, {})
        except InputError as error:
            warnings.warn(f"{error} The last checkpoint stays.", RuntimeWarning, stacklevel=1)
        self._saved_at = time.monotonic()

    def load(self) -> dict[str, Any]:
        """What `save` was given, if the file is of this problem and method."""
        path = self._settings.resume or ""
        reader = archive.Reader(path, "checkpoint", self._comm)
        if not self._matches(saved := reader.value("problem")):
            raise InputError(
                f"the checkpoint {path} belongs to another problem ({saved['name'] or 'unnamed'}, "
                f"{saved['size']:,} unknowns), or to other data. Resume with the problem and mesh "
                "that wrote it; to start elsewhere from an answer, pass a saved result as x0."
            )
        if changed := _differences(method := reader.value("method"), self._method):
            difference = "" if "name" in changed else f" with another {changed[0]}"
            raise InputError(
                f"the checkpoint {path} was written by {method['name']}{difference}. Resume with "
                "that method and its parameters."
            )
        run: dict[str, Any] = reader.value("run", self._problem.space)
        return run

    def _matches(self, saved: dict[str, Any]) -> bool:
        """Whether a file's fingerprint is this problem's."""
        if saved["size"] != self._problem.space.size:
            return False
        if all(map(_agree, saved["probes"], self._fingerprint["probes"])):
            return True
        return not saved.get("refined") and self._matches_first_release(saved["probes"])

    def _matches_first_release(self, saved: list[list[float]]) -> bool:
        """Release 0.1.0 lost more of F to rounding, and to the quadrature of a kernel's jump."""
        with midpoints_on_diagonals():
            own = self._probes()
        errors, former_error = [0.0] * len(own), model_of(self._problem).plan().former_error
        for index, x in zip(_VALUES_OF_F, self._points(), strict=False):
            errors[index] = _FORMER_ERRORS * former_error(x, own[index][0])
        return all(map(_agree, saved, own, errors))

    def _points(self) -> list[Vector]:
        direction = self._problem.space.random(_POINT_SEED)
        return [self._problem.C.project(size * direction) for size in _PROBE_SIZES]

    @cached_property
    def _fingerprint(self) -> dict[str, Any]:
        name, size = self._problem.name, self._problem.space.size
        return {"name": name, "size": size, "probes": self._probes(), "refined": True}

    def _probes(self) -> list[list[float]]:
        """The problem's behaviour at a few fixed points, which no partition changes."""
        problem, space = self._problem, self._problem.space
        points, witness = self._points(), space.random(_WITNESS_SEED)
        probes = []
        for operator, x in [
            *((None, x) for x in points),
            *((problem.F, x) for x in points[:2]),
            *((problem.select, x) for x in points[:2] if problem.select),
        ]:
            try:
                image = x if operator is None else operator(x)
                along = space.inner(image, witness) / space.norm(witness)
                probes.append([space.norm(image), along])
            except (ArithmeticError, ValueError) as error:  # F need not be defined everywhere.
                if not space.comm.is_common(error):
                    raise
                probes.append([np.nan, np.nan])
        probes.insert(0, [space.total_weight, float(problem.selection)])
        return probes


def automatic_writer(path: PathLike, problem: VI, name: str, chosen: Method) -> Method:
    """The method that wrote a checkpoint, if `"auto"` runs or once ran it. Otherwise `chosen`.

    `name` is `"auto"` or a method's name, which must then be the writer's. Collective.
    """
    saved = archive.Reader(path, "checkpoint", problem.space.comm).value("method")
    newton, anderson = methods.SafeguardedNewton(), methods.AndersonExtragradient()
    ever_automatic = [
        newton,
        anderson,
        methods.SemismoothNewton(),
        methods.AcceleratedProjectedGradient(),
        methods.AcceleratedProjectedGradient(step=None, feasible=True),
        *(methods.RegularizationPath(inner=inner) for inner in (newton, anderson)),
    ]
    if (former := model_of(problem).plan().former_method) is not None:
        ever_automatic.append(former)
    for method in (chosen, *ever_automatic):
        if (name == "auto" or method.name == chosen.name) and not _differences(saved, method):
            method.check(problem)
            return method
    return chosen


def _differences(saved: dict[str, Any], method: Method) -> list[str]:
    """The keys in which a file's method differs. Parameters newer than the file are ignored."""
    wanted = _describe(method)
    return [key for key in saved if saved[key] != wanted.get(key)]


def _agree(saved: list[float], own: list[float], error: float = 0.0) -> bool:
    """Whether two probes agree, to a share of the first entry or else to `error`."""
    slack = max(_AGREEMENT * saved[0], error) if np.isfinite(saved[0]) else 0
    return np.allclose(saved, own, rtol=0, atol=slack, equal_nan=True)


def _is_sequence(field: "dataclasses.Field[Any]") -> bool:
    """Whether a function there is one of n. A user's own `inertia` may be any other kind."""
    return field.name in ("growth", "weight", "damping") or field.type is NumberOrSequence


def _describe(value: Any, is_sequence: bool = False) -> Any:
    """A method's parameters as JSON holds them. A sequence is known by a few of its terms."""
    if is_sequence and callable(value):
        return [f"{value(n):.12g}" for n in _TERMS]
    if dataclasses.is_dataclass(value):
        fields = {
            f.name: _describe(getattr(value, f.name), _is_sequence(f))
            for f in dataclasses.fields(value)
        }
        return {"name": getattr(value, "name", type(value).__name__)} | fields
    if value is None or isinstance(value, int | float | str):
        return value
    return getattr(value, "__name__", type(value).__name__)

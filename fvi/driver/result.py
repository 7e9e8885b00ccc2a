"""What a solve returns, and its file."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fvi.driver.archive import Reader, write
from fvi.errors import InputError, Status
from fvi.linalg import Comm, Vector
from fvi.linalg.comm import CommLike
from fvi.linalg.copying import CopiedInFull
from fvi.linalg.routing import Indices
from fvi.linalg.types import PathLike
from fvi.sets import Multipliers
from fvi.spaces import Space
from fvi.spaces.base import metric_of
from fvi.spaces.euclidean import whole_on_each_rank
from fvi.spaces.stored import StoredSpace, rebuild
from fvi.spaces.without_mesh import without_mesh
from fvi.validation import Array


@dataclass(kw_only=True, eq=False)
class Result(CopiedInFull):
    """The end of a solve. Every figure is recomputed at `x`.

    Attributes:
        x: The answer or, if there is none, the last good iterate. It is feasible.
        status: Why the solve ended.
        message: The same as a sentence, with a remedy.
        method: The name of the method that ran.
        iterations: Steps taken.
        evaluations: Evaluations of F, or of its derivative on a vector, the checks' included.
        projections: Projections onto the set, the checks' included.
        residual: ‖x − P(x − F(x)/s)‖.
        gap: The largest ⟨F(x), x − y⟩ over y in the set, where that is finite and cheap.
        scale: s, which is 1 unless F is small everywhere.
        objective: The cost at x, for a problem that has one.
        error: The distance to the solution, where that is known.
        seconds: The solve's wall time.
        history: Arrays with an entry a step: `iteration`, `evaluations` so far, the method's own
            `estimate` of the residual, and its `step`.
        relative_residual: The residual without units, between 0 and 1.
        reference_size: The size of the unknown that it is relative to.
        error_estimate: The norm of one more Newton correction, or `None` where there is none.
        multipliers: Those of the rows, if the set is a `Polyhedron` and there is a point.
    """

    x: Vector = field(repr=False)
    status: Status
    message: str
    method: str
    iterations: int
    evaluations: int
    projections: int
    residual: float
    gap: float | None
    scale: float
    objective: float | None
    error: float | None
    seconds: float
    history: dict[str, Any] = field(repr=False)
    relative_residual: float | None = None
    reference_size: float | None = None
    error_estimate: float | None = None
    multipliers: Multipliers | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the point passed the driver's test, and any selection has settled."""
        return self.status == Status.CONVERGED

    def summary(self) -> dict[str, Any]:
        """All but `x`, `history` and `multipliers`, as plain Python values."""
        names = (f.name for f in dataclasses.fields(Result) if f.repr)
        figures = {name: getattr(self, name) for name in names}
        return {"converged": self.converged} | figures | {"status": str(self.status)}

    def save(self, path: PathLike) -> None:
        """Write a file for `fvi.load_result`, atomically. No rank gathers x. Collective."""
        space = self.x.space
        description, parts = space.stored_form(), {}
        if description is None:
            description = {"kind": "points", "rows": space.shape[0], "components": space.components}
            parts["weights"] = np.broadcast_to(metric_of(space).volumes, space.local_size)
            try:
                parts["coordinates"] = space.coordinates
            except InputError:  # A product space has none.
                description["kind"] = "entries"
        content = {"summary": self.summary(), "history": self.history, "space": description}
        if self.multipliers is not None:
            content["multipliers"] = vars(self.multipliers)
        shapes = {}
        for name in self._row_names():
            if (rows := self._local_rows(name)) is not None:
                parts[f"rows of {name}"] = rows
            shapes[name] = None if rows is None else rows.shape[1:]
        if shapes:
            content["rows"] = shapes
        write(path, "result", space, content | {"x": self.x}, parts)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"x": without_mesh(self.x)}

    def _row_names(self) -> tuple[str, ...]:
        """The arrays beside x whose rows are split over the ranks, such as a control's states."""
        return ()

    def _local_rows(self, name: str) -> Array | None:
        return None


@dataclass(kw_only=True, eq=False)
class _SavedResult(Result):
    """A loaded result. What its kind of problem added, such as switching times, is kept."""

    details: dict[str, Any] = field(repr=False)
    rows: dict[str, Array | None] = field(default_factory=dict, repr=False)

    def summary(self) -> dict[str, Any]:
        return super().summary() | self.details

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"rows": {}} | state)  # Release 0.1.0 kept no rows.

    def __getattr__(self, name: str) -> Any:
        if name not in (known := vars(self).get("details", {}) | vars(self).get("rows", {})):
            raise AttributeError(f"this result has no {name!r}")
        return known[name]

    def _row_names(self) -> tuple[str, ...]:
        return tuple(self.rows)

    def _local_rows(self, name: str) -> Array | None:
        if (rows := self.rows[name]) is None:
            return None
        own = self.x.space.comm.share(len(rows))
        return rows[own.start : own.stop]


def rows_at(result: Result, name: str, indices: Indices) -> Array | None:
    """These few rows of a result's array, such as `"state"`, if it has one. Collective."""
    if name not in result._row_names() or (own := result._local_rows(name)) is None:
        return None
    comm = result.x.space.comm
    places = indices - sum(comm.allgather(len(own))[: comm.rank])
    is_own, rows = (places >= 0) & (places < len(own)), np.zeros((len(indices), *own.shape[1:]))
    rows[is_own] = own[places[is_own]]
    return np.asarray(comm.sum(rows))


def load_result(path: PathLike, *, comm: CommLike | None = None) -> Result:
    """A result that `Result.save` wrote, on any number of ranks. Collective.

    It serves as `x0`, also on a finer mesh. On a finite-element mesh its `x` lies in a space that
    knows the points and their weights in L², but not the cells.

    Args:
        path: The file.
        comm: The ranks to split x over; all by default. A vector of ℝⁿ is whole on each.
    """
    reader = Reader(path, "result", Comm.of(comm))
    details = reader.value("summary")
    # A field that is newer than the file keeps its default.
    names = [f.name for f in dataclasses.fields(Result) if f.repr and f.name in details]
    figures = {name: details.pop(name) for name in names}
    figures["status"] = Status(figures["status"])
    del details["converged"]
    if reader.has("multipliers"):
        figures["multipliers"] = Multipliers(**reader.value("multipliers"))
    # These stay mapped, so that no rank reads more of them than it uses.
    rows = {
        name: None if shape is None else reader.block(f"rows of {name}").reshape(-1, *shape)
        for name, shape in (reader.value("rows") if reader.has("rows") else {}).items()
    }
    return _SavedResult(
        **figures,
        x=_saved_answer(reader),
        history=reader.value("history"),
        details=details,
        rows=rows,
    )


def _saved_answer(reader: Reader) -> Vector:
    description = reader.value("space")
    if description.get("split") and reader.comm.size > 1:
        # A vector of ℝⁿ loads whole, but a rank that starts from it reads only its share.
        return reader.mapped_vector("x", whole_on_each_rank(description["size"]))
    if description["kind"] in ("points", "entries"):
        space = _stored_space(reader, description)
    else:
        space = rebuild(description, reader.comm)
    x: Vector = reader.value("x", space)
    return x


def _stored_space(reader: Reader, description: dict[str, Any]) -> Space:
    rows, components = description["rows"], description["components"]
    own = reader.comm.share(rows)

    def part(name: str) -> Any:
        return np.array(reader.block(name).reshape(rows, -1)[own.start : own.stop])

    coordinates = part("coordinates") if description["kind"] == "points" else None
    if coordinates is not None and coordinates.shape[1] == 1:
        coordinates = coordinates[:, 0]
    labels, weights = part("labels").ravel(), part("weights").ravel()
    return StoredSpace(reader.comm, rows, components, labels, weights, coordinates)

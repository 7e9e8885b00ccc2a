"""The variational inequality, and what a problem declares to the driver, to plots and to files."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from enum import IntEnum
from functools import singledispatch
from typing import TYPE_CHECKING, Any, cast

from fvi.errors import InputError, Status
from fvi.linalg import Vector
from fvi.linalg.types import PointLike, Solution, VectorLike
from fvi.operators import Affine, Function, Identity, Operator
from fvi.sets import ConvexSet
from fvi.spaces import Space
from fvi.spaces.following import Whole, data_of, follow
from fvi.spaces.stored import StoredSpace
from fvi.validation import Array, describe, number, unknown_name

if TYPE_CHECKING:
    from fvi.driver import Result
    from fvi.driver.gauge import Gauge
    from fvi.methods import Method, Oracle


class Selection(IntEnum):
    """Which of several solutions is wanted. A method that honours one honours those before it."""

    ANY = 0
    MINIMUM_NORM = 1
    NEAREST = 2
    BILEVEL = 3


@dataclass(frozen=True)
class Obstruction:
    """Evidence that a required final state is out of reach.

    Attributes:
        witness: The point that comes closest. The driver checks it like any iterate, and reports
            `status` unless it passes.
        message: How far it falls short, and a remedy.
        status: What the evidence shows.
        is_binding: Whether `status` holds even if the witness passes, since the problem that the
            VI stands for has no solution.
    """

    witness: Vector
    message: str
    status: Status = Status.UNREACHABLE
    is_binding: bool = False


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a problem knows about its own solution. The driver works out whatever is left out.

    Making a plan is cheap and involves no other rank. What costs more is a collective function,
    which the driver calls only when it needs the answer.

    Attributes:
        method: The method behind `"auto"`, unless the problem has a `select`.
        former_method: What release 0.1.0 ran instead, whose checkpoints `"auto"` resumes.
        controls: For a control problem, the space of its controls.
        scale: Gives the s of the residual, or `None` to have the driver probe F for it.
        gauge: Makes the gauge of one run, from its oracle and the size of the user's start.
        warning: Gives a warning to issue before a solve, or `None`.
        obstruction: Looks for an `Obstruction` beyond a relative tolerance, before a solve.
        former_error: Estimates release 0.1.0's rounding error in F(x), from x and ‖F(x)‖. That
            release's checkpoints identify their problem by such values of F.
    """

    method: "Method | None" = None
    former_method: "Method | None" = None
    controls: Space | None = None
    scale: Callable[[], float | None] = lambda: None
    gauge: "Callable[[Oracle, float], Gauge] | None" = None
    warning: Callable[[], str | None] = lambda: None
    obstruction: Callable[[float], Obstruction | None] = lambda tol: None
    former_error: Callable[[Vector, float], float] = lambda x, size: 0.0


@dataclass(frozen=True)
class TimeSeries:
    """This rank's rows of a function of time.

    Attributes:
        symbol: The letter that names its components, as in u1, u2.
        times: The time of each row.
        values: A column for each component.
        is_input: Whether it is a control, whose value holds until the next time.
    """

    symbol: str
    times: Array
    values: Array
    is_input: bool = False


@dataclass(frozen=True, kw_only=True)
class Fields:
    """The named parts of a solution. With none, plots and files show the unknown itself.

    Attributes:
        in_time: Functions of time, which become curves and CSV files.
        tables: Gives further CSV files, which are not drawn: for each name, its header and this
            rank's rows. Collective.
        on_mesh: Vectors on one finite-element mesh, which become images and an XDMF file.
    """

    in_time: dict[str, TimeSeries] = field(default_factory=dict)
    tables: Callable[[], dict[str, tuple[list[str], Array]]] = dict
    on_mesh: dict[str, Vector] = field(default_factory=dict)


class VI(Whole):
    """Find x in C with ⟨F(x), y − x⟩ ≥ 0 for every y in C.

    Args:
        F: An operator, or a plain function from a NumPy array to one.
        C: A closed convex set.
        select: Which solution is wanted: `"minimum-norm"`; a point, for the nearest one; or a
            strongly monotone operator G, for the one that solves the VI of G over all solutions.
        start: Where a solve starts unless it is given `x0`. By default the projection of 0.
        solution: The answer, if it is known, from which results get their `error`.
        name: What tables and summaries call the problem.
        source: Where the problem was published.

    Attributes:
        space: The space of C.
        select: The operator G of the selection, or `None`. For a point p it is x ↦ x − p.
        selection: The kind of selection.
        exact: `solution` as given, if that was a function of the coordinates.
        exact_objective: The optimal value of the continuous problem, or `None` if unknown.
    """

    exact_objective: float | None = None

    #: Tells a type checker what `solve` returns. It has no value.
    _result_type: "type[Result]"

    def __init__(
        self,
        F: Operator | Callable[..., Any],
        C: ConvexSet,
        select: Operator | VectorLike | str | None = None,
        *,
        start: VectorLike | None = None,
        solution: VectorLike | None = None,
        name: str | None = None,
        source: str | None = None,
    ) -> None:
        if not isinstance(C, ConvexSet):
            raise InputError(
                f"C must be a set from fvi.sets, such as Box(space) for no constraint, got "
                f"{describe(C)}"
            )
        if not callable(F):
            raise InputError(
                f"F must be an operator or a function, got {describe(F)}. For a matrix, use "
                "fvi.operators.Affine(space, A, b)."
            )
        self.C = C
        self.space: Space = C.space
        self.F = self._on_space("F", F) if isinstance(F, Operator) else Function(self.space, F)
        self.name, self.source = name, source
        self.exact = solution if callable(solution) else None
        self._take_start(start)
        self._take_solution(solution)
        self._choose(select)
        follow(self, self.space.comm, VI._take_start, start=start)
        follow(self, self.space.comm, VI._take_solution, solution=solution)
        if not isinstance(select, Operator):
            follow(self, self.space.comm, VI._choose, select=select)

    def _take_start(self, start: VectorLike | None) -> None:
        self.start = None if start is None else self.space.vector(start, name="start")

    def _take_solution(self, solution: VectorLike | None) -> None:
        # `Any` stands for None here, so that callers who know better need no check for it.
        self.solution: Vector | Any = (
            None if solution is None else self.space.vector(solution, name="solution")
        )

    def _choose(self, select: Operator | VectorLike | str | None) -> None:
        self.select: Operator | None = None
        self.selection = Selection.ANY
        self.nearest_to: Vector | None = None
        if isinstance(select, Operator):
            self.select, self.selection = self._on_space("select", select), Selection.BILEVEL
        elif isinstance(select, bool) or (isinstance(select, str) and select != "minimum-norm"):
            raise unknown_name("selection", select, ["minimum-norm"])
        elif select is not None:
            point = self.space.vector(0 if isinstance(select, str) else select, name="select")
            self.nearest_to = point
            if self.space.norm(point):
                self.select, self.selection = Affine(self.space, 1, -point), Selection.NEAREST
            else:
                self.select, self.selection = Identity(self.space), Selection.MINIMUM_NORM

    def selection_modulus(self) -> float:
        """How strongly monotone the selection is, judged along one random direction."""
        if self.select is None or self.nearest_to is not None:
            return 1.0
        here = self.C.project(0)
        direction = self.space.random(3)
        change = self.select(here + direction) - self.select(here)
        modulus = self.space.inner(change, direction) / self.space.inner(direction, direction)
        if not modulus > 0:
            raise InputError(
                f"select must be a strongly monotone operator G, but ⟨G(x) − G(y), x − y⟩ is "
                f"{modulus:.3g}‖x − y‖² at two random points"
            )
        return modulus

    def _on_space(self, name: str, operator: Operator) -> Operator:
        if operator.space != self.space:
            raise InputError(
                f"{name} acts on {operator.space!r}, but C lies in {self.space!r}; build both on "
                "one space"
            )
        return operator

    def objective(self, x: PointLike) -> float | None:
        """The cost at x, for a problem that minimises one. Collective."""
        return None

    def error(self, x: VectorLike) -> float | None:
        """The distance from x to the known solution, if there is one. Collective."""
        with data_for(self, x):
            return None if self.solution is None else self.space.distance(x, self.solution)

    def residual(self, x: PointLike, scale: float = 1) -> float:
        """‖x − P(x − F(x)/scale)‖, which is 0 exactly at the solutions. Collective."""
        with data_for(self, x):
            x = self.point(x, "x")
            return self.C.residual_norm(x, self.F(x), 1 / number("scale", scale, above=0))

    def coarser(self) -> "VI | None":
        """The same problem on the next coarser mesh, if it has one. Collective."""
        return None

    def point(self, value: PointLike, name: str = "the point") -> Vector:
        """A new vector from anything that makes one, or from a result on any mesh. Collective."""
        if (x := answer_in(value)) is None:
            return self.space.vector(cast(VectorLike, value), name=name)
        if isinstance(x.space, StoredSpace):
            return self.space.from_stored(x)
        return self.space.vector(x if x.space == self.space else self.space.interpolate(x))

    def __setstate__(self, state: Any) -> None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        vars(self).update(attributes)
        if "_nearest_to" in attributes:  # Its name in release 0.1.0.
            self.nearest_to = vars(self).pop("_nearest_to")
        for name, value in slots.items():
            setattr(self, name, value)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name or 'problem'} in {self.space!r}>"


class Model:
    """What fvi's own problem classes declare to the driver, to plots and to files.

    A class registers its model with `model_of`. It is a separate object, since a user's subclass
    of the problem may use these names for something else.
    """

    def plan(self) -> Plan:
        """The problem's default method, its units, and any obstruction to solving it."""
        return Plan()

    def interpret(self, result: "Result", tol: float) -> "Result":
        """The driver's result as the problem's own kind, with the same status. Collective."""
        return result

    def fields(self, solution: PointLike) -> Fields:
        """The named parts of a solution, such as its state, for plots and files. Collective."""
        return Fields()


@singledispatch
def model_of(problem: VI) -> Model:
    """The problem's declarations. A plain `VI` makes none."""
    return Model()


def data_for(problem: VI, point: object = None) -> AbstractContextManager[None]:
    """A block in which the problem has the `Constant`s and `Function`s that go with a point.

    For one of its results, or that result's x, they have the values of that solve. Collective.
    """
    return data_of(problem, answer_in(point) or point)


def answer_in(value: object) -> Vector | None:
    """The x of a result or a state, and `None` for anything else, such as a DOLFINx `Function`."""
    if isinstance(value, Vector):  # The usual case, which spares the protocol's slow check.
        return None
    return value.x if isinstance(value, Solution) and isinstance(value.x, Vector) else None

"""A control problem on its mesh, and the states and costates that belong to a control."""

from typing import Any

import numpy as np

from fvi.control.model.units import Yardstick
from fvi.control.operator import ControlOperator
from fvi.control.result import Trajectory
from fvi.control.solvers.arrival import Arrival
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.shooting import Anchors, Path
from fvi.driver import Result
from fvi.driver.result import rows_at
from fvi.driver.verdict import ACCURATE
from fvi.linalg import Vector
from fvi.linalg.copying import Notes
from fvi.problem import answer_in
from fvi.sets import Box, ConvexSet, Product
from fvi.spaces import L2, Euclidean
from fvi.spaces.interval import stretched
from fvi.validation import Array


class DiscreteProblem:
    """Reads controls, results and points of the VI. Every method is collective.

    Attributes:
        arrival: The end of the search for a free horizon.
        horizon: The end of the mesh; or 0, if that is the least time.
        multipliers: The multiplier of `final` for the x of each result.
    """

    def __init__(self, stages: Condensed, arrival: Arrival | None = None) -> None:
        self.stages, self.arrival, self.controls = stages, arrival, stages.space
        self.operator = ControlOperator(stages, None if arrival is None else arrival.control)
        self.horizon = stages.space.end if arrival is None else arrival.horizon
        self.yardstick = Yardstick(stages)
        self.multipliers: Notes[Vector, Array | float] = Notes()

    def feasible_set(self) -> ConvexSet:
        """The bounds; and all multipliers, if there is a `final`."""
        stages, space = self.stages, self.controls
        bounds = stages.lower, stages.upper
        box = Box(space, *(b if isinstance(b, float) else Vector(space, b) for b in bounds))
        stages.lower, stages.upper = box.lower, box.upper  # One copy is enough.
        system = stages.system
        return box if system.final is None else Product(box, Box(Euclidean(system.states)))

    def is_whole_point(self, value: Any) -> bool:
        """Whether it is a vector of the VI. Not collective."""
        return isinstance(value, Vector) and value.space == self.operator.space

    def control(self, value: Any, name: str = "the control") -> Vector:
        """The control in a point of the VI or a result, or what `value` makes. It may be a view."""
        if self.is_whole_point(value):
            return Vector(self.controls, self.operator.control(value))
        if (x := answer_in(value)) is not None:
            return self.control(x) if x.space == self.controls else self._carried_over(x)
        return self.controls.as_vector(value, name)

    def multiplier(self, value: Any) -> Array | float:
        """The multiplier of `final` that comes with it, or 0."""
        if self.arrival is not None:
            return self.arrival.costate
        if self.is_whole_point(value):
            return self.operator.multiplier(value)
        if isinstance(value, Vector):
            return self.multipliers.get(value, 0.0)
        # The summary has it also where the result was loaded from a file.
        known = value.summary().get("multiplier") if isinstance(value, Result) else None
        return 0.0 if known is None or self.operator.is_gradient else np.array(known)

    def anchors(self, value: Any) -> Anchors | None:
        """The states and costates that a solver found with this control, if they still hold."""
        x = value if isinstance(value, Vector) else answer_in(value)
        kept = None if x is None else self.operator.kept_anchors(x)
        if kept is None and isinstance(value, Result) and self.stages.growth.is_unstable:
            return self._anchors_in(value)
        return kept

    def objective(self, value: Any) -> float:
        """The discrete cost."""
        stages, u = self.stages, self.control(value).values
        if (anchors := self.anchors(value)) is None:
            return stages.objective(u)
        segments = stages.segments_at(anchors.borders)
        running, end = segments.running_cost(u, anchors)
        return stages.system.terminal.evaluate(end)[0] + running

    def final_state(self, value: Any) -> Array:
        """x_K."""
        stages, u = self.stages, self.control(value).values
        if (anchors := self.anchors(value)) is None:
            return stages.final_state(u)
        return stages.segments_at(anchors.borders).running_cost(u, anchors)[1]

    def path(self, value: Any) -> Path:
        """This rank's states and costates: a solver's if there are any, else the open loop's."""
        stages, u = self.stages, self.control(value).values
        if (anchors := self.anchors(value)) is None:
            return stages.path(u, self.multiplier(value))
        path = stages.segments_at(anchors.borders).path(u, anchors)
        if self.arrival is None or (priced := self.arrival.anchors) is None:
            return path
        # The solver's problem has no cost, so the least time's costates come from the search.
        return stages.segments_at(priced.borders).path(u, priced)._replace(states=path.states)

    def trajectory(self, value: Any) -> Trajectory:
        """This rank's rows of the control, the state and the costate."""
        stages, comm = self.stages, self.stages.comm
        X, P, switching = self.path(value)
        # The costate at a rank's first node is complete only on the rank before.
        if comm.size > 1:
            ends = stages.collect(P[-1])
            P[0] = ends[comm.rank - 1] if comm.rank else P[0]
        rows = stages.cells + (comm.rank == min(comm.size, self.controls.cells) - 1)
        held = np.minimum(np.arange(rows), stages.cells - 1)
        control, switching = (stages.rows(v)[held] for v in (self.control(value).values, switching))
        times = np.minimum(self.controls.local_nodes[:rows], self.horizon)
        return Trajectory(times, control, X[:rows].copy(), P[:rows], switching)

    def _anchors_in(self, result: Result) -> Anchors | None:
        """Those of a loaded result or another problem's, if its states follow these dynamics."""
        stages, segments = self.stages, self.stages.segments
        if result.x.space != self.controls:
            return None
        states, costates = (rows_at(result, n, segments.borders) for n in ("state", "costate"))
        if states is None or costates is None or states.shape[1] != stages.system.states:
            return None
        states[0] = stages.system.initial
        anchors = segments.anchors_at(states, costates)
        with np.errstate(all="ignore"):
            u = result.x.values
            shot = segments.shoot(u, anchors, self.multiplier(result), np.empty_like(u))
        gap = shot.state_gap(np.maximum(self.yardstick.state_sizes(), shot.extents))
        return anchors if gap <= ACCURATE + (result.relative_residual or 0) else None

    def _carried_over(self, x: Vector) -> Vector:
        """A control from another mesh."""
        source = x.space
        if self.arrival is not None and isinstance(source, L2):  # Each mesh has its own horizon.
            x = Vector(stretched(source, self.controls.end), x.values)
        return self.controls.interpolate(x)

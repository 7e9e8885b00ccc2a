"""Where the nodes lie, and the discrete problem on them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fvi.control.discrete import DiscreteProblem
from fvi.control.model.system import ControlSystem
from fvi.control.schemes.base import Scheme
from fvi.control.solvers.least_time import least_horizon
from fvi.control.stages.condensed import Condensed
from fvi.errors import InputError
from fvi.linalg import Comm
from fvi.spaces import L2
from fvi.validation import Array, finite_array, integer, number

DEFAULT_CELLS = 1000

#: The most cells of a mesh that is given by its nodes, since each rank keeps them all.
MOST_CELLS = 10**7

#: The last node may miss the horizon by this share, as a sum of many widths does.
_END_ROUNDING = 1e-9

#: A cell spans at least so many floats, so that stretching or halving it leaves it a width.
FEWEST_FLOATS = 16


@dataclass(frozen=True, eq=False)
class Layout:
    """A mesh that can be stretched to any horizon: graded cells, or else `nodes` from 0."""

    cells: int
    grading: float = 1.0
    nodes: Array | None = None

    @classmethod
    def given(
        cls, cells: int, grading: float, nodes: ArrayLike | None, horizon: float | None
    ) -> "Layout":
        """The layout for `LinearControl`'s arguments. A free horizon is `None`."""
        cells, grading = integer("cells", cells, at_least=1), number("grading", grading, above=0)
        if nodes is None:
            return cls(cells, grading)
        times = checked_nodes(nodes)
        if cells not in (DEFAULT_CELLS, times.size - 1) or grading != 1:
            other = "cells" if grading == 1 else "grading"
            raise InputError(f"nodes is the whole mesh, so leave out {other}")
        if horizon is not None and not math.isclose(times[-1], horizon, rel_tol=_END_ROUNDING):
            raise InputError(
                f"nodes must end at the horizon, {horizon:.12g}, got {times[-1]:.12g}. They are "
                "times, and not shares of the horizon."
            )
        return cls.at(times)

    @classmethod
    def at(cls, nodes: Array) -> "Layout":
        """The layout with these nodes."""
        return cls(nodes.size - 1, nodes=nodes)

    def space(self, horizon: float, inputs: int, comm: Comm) -> L2:
        """The controls on this mesh up to the horizon. Collective."""
        if (nodes := self.nodes) is None:
            return L2(0, horizon, self.cells, components=inputs, grading=self.grading, comm=comm)
        if nodes[-1] != horizon:
            nodes = nodes / nodes[-1] * horizon
        return L2.from_nodes(nodes, components=inputs, comm=comm)


def discretise(
    system: ControlSystem, scheme: Scheme, layout: Layout, horizon: float | None, comm: Comm
) -> DiscreteProblem:
    """The problem on a mesh, at the least horizon if that is `None`. Collective."""

    def stages(length: float) -> Condensed:
        return Condensed(system, layout.space(length, system.inputs, comm), scheme)

    if horizon is not None:
        return DiscreteProblem(stages(horizon))
    arrival = least_horizon(stages)
    return DiscreteProblem(arrival.stages, arrival)


def checked_nodes(nodes: ArrayLike) -> Array:
    """A copy of the user's nodes, which must rise from 0."""
    times = finite_array("nodes", nodes)
    if times.ndim != 1 or times.size < 2:
        hint = " For a number of equal cells, use cells." * (times.size == 1)
        raise InputError(
            f"nodes must be a list of two or more times from 0 to the horizon, got shape "
            f"{times.shape}.{hint}"
        )
    if times.size > MOST_CELLS + 1:
        raise InputError(
            f"nodes has {times.size - 1:,} cells, above the limit of {MOST_CELLS:,}. For more, use "
            "cells and grading."
        )
    if times[0] != 0:
        raise InputError(f"nodes must start at 0, got {times[0]:.12g}")
    widths = np.diff(times)
    if (wrong := np.flatnonzero(widths < FEWEST_FLOATS * np.spacing(np.abs(times[1:])))).size:
        before, after = times[wrong[0] : wrong[0] + 2].tolist()
        remedy = "Sort them" if after < before else "Leave one of them out"
        raise InputError(
            f"nodes must increase by more than rounding, but {before!r} is followed by "
            f"{after!r}. {remedy}."
        )
    return times

"""What the mesh's least time says about the continuous one."""

import numpy as np

from fvi.control.discrete import DiscreteProblem
from fvi.control.schemes.exact import Exact
from fvi.control.solvers.least_time import HorizonSearch
from fvi.control.stages.condensed import Condensed
from fvi.control.switching import switching_structure
from fvi.control.switching.schedule import Arcs, Schedule
from fvi.control.switching.switching_structure import Structure
from fvi.control.switching.switching_times import Optimum
from fvi.driver import Result
from fvi.errors import Breakdown, InputError
from fvi.linalg import Vector
from fvi.spaces import L2

#: A second guess at the switches comes from at most so many exact cells, which resolve hundreds.
_GUESS_CELLS = 2000

#: An exact mesh's control arrives only within a tolerance, so the least time may exceed its horizon
#: by this share.
_LATER = 1e-3


def analyse(problem: DiscreteProblem, u: Vector, result: Result, tol: float) -> Structure:
    """The structure of u, or the continuous optimum's if that is verified. Collective."""
    if problem.horizon == 0:
        inputs = range(problem.stages.system.inputs)
        schedule = Schedule([Arcs.bang_bang(-1, np.empty(0)) for _ in inputs], 0.0)
        note = "verified: the initial state is the final one"
        return Structure([[] for _ in inputs], [[] for _ in inputs], note, Optimum(schedule, 0.0))

    def refined(problem: DiscreteProblem, u: Vector, latest: float) -> Structure:
        costate = np.asarray(problem.multiplier(u))
        return switching_structure.analyse(problem, u, costate, result, tol=tol, latest=latest)

    if isinstance(problem.stages.scheme, Exact):
        return refined(problem, u, _latest(problem))
    found = refined(problem, u, np.inf)
    if not result.converged or (found.optimum and found.optimum.is_first):
        return found
    # Euler's error may add or drop whole swings, or pass over the first arrival.
    if (exact := _with_exact_steps(problem.stages)) is None:
        return found
    latest = _latest(exact[0])
    if found.optimum and found.optimum.objective <= latest:
        return found
    if (second := refined(*exact, latest)).optimum:
        return second
    return refined(problem, u, latest) if found.optimum else found


def _latest(exact: DiscreteProblem) -> float:
    """An upper bound on the least time, from that of a mesh with exact steps."""
    stages = exact.stages
    # Bounds that vary hold only at a point of each cell, which may gain about a cell.
    gain = (stages.system.lower.varies or stages.system.upper.varies) / stages.space.cells
    return exact.horizon * (1 + _LATER + gain)


def _with_exact_steps(stages: Condensed) -> tuple[DiscreteProblem, Vector] | None:
    """The same least-time problem under the exact scheme, and its control, if one arrives."""
    system, cells = stages.system, min(stages.space.cells, _GUESS_CELLS)

    def discretise(horizon: float) -> Condensed:
        space = L2(0, horizon, cells, components=system.inputs, comm=stages.comm)
        return Condensed(system, space, Exact())

    try:
        arrival = HorizonSearch(discretise).run()
    except (Breakdown, InputError):  # The data may be undefined at the times that this samples.
        return None
    if arrival.searched is not None:
        return None
    problem, u = (
        DiscreteProblem(arrival.stages, arrival),
        Vector(arrival.stages.space, arrival.control),
    )
    problem.operator.keep(u, arrival.anchors)
    return problem, u

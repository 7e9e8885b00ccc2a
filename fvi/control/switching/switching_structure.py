"""What a discrete control says about the continuous problem."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from fvi.control.discrete import DiscreteProblem
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.growth import UNSTABLE
from fvi.control.switching import arcs
from fvi.control.switching.exact_flow import Candidate
from fvi.control.switching.schedule import Arcs, Schedule, UnverifiedError
from fvi.control.switching.spare_inputs import MeshControl, least_time
from fvi.control.switching.switching_times import Optimum, Refinement
from fvi.driver import Result
from fvi.errors import Breakdown, Status
from fvi.linalg import Vector
from fvi.log import announce
from fvi.validation import Array

#: A spare input starts from the control's means over about so many groups of cells, at the most.
#: That is far more than its arcs, and spares gathering a fine mesh's control.
_GROUPS = 2**12

#: An input that is off its bounds for more than this share of the horizon has a singular arc.
#: Refinement would spend all its rounds on that, and fail.
_MOSTLY_BANG_BANG = 0.1

#: Above this tolerance a switch may be smeared out like such an arc, so refinement is always tried.
_SHARP = 1e-6

#: A final costate below this share of what the inputs can change it by may be 0 at the optimum.
_LEAST_COSTATE = 1e-6

_SINGULAR = "the control has a singular or chattering arc"


@dataclass(frozen=True)
class Structure:
    """The mesh's switches and singular arcs for each input, and the optimum if it was verified."""

    switching_times: list[list[float]]
    singular_arcs: list[list[list[float]]]
    note: str
    optimum: Optimum | None = None


def analyse(
    problem: DiscreteProblem,
    u: Vector,
    costate: Array,
    result: Result,
    *,
    tol: float,
    latest: float = math.inf,
) -> Structure:
    """Read the structure of u, and refine it. Collective.

    `costate` is that at `final`. No least time beyond `latest` is verified.
    """
    stages, system = problem.stages, problem.stages.system
    free_horizon = problem.arrival is not None
    if result.status in (Status.NON_FINITE, Status.DIVERGED, Status.UNBOUNDED):
        inputs, note = range(system.inputs), "not verified, since the solve broke down"
        return Structure([[] for _ in inputs], [[] for _ in inputs], note)
    found = [arcs.stretches(stages, u.values, index) for index in range(system.inputs)]
    # An input with a cost of its own is continuous, and one with equal bounds is constant.
    jumping = (np.diag(system.R) == 0) & (stages.half_ranges > 0)
    listed = [own if jumps else [] for own, jumps in zip(found, jumping, strict=True)]
    singular = [[[s.start, s.end] for s in own if s.is_singular] for own in listed]
    longest = max(sum(end - start for start, end in own) for own in singular)
    is_loose = longest > _MOSTLY_BANG_BANG * stages.space.end and tol <= _SHARP
    if not result.converged:
        reason = "the solve did not converge"
    elif system.R.any():
        reason = "with control_quadratic the control is not bang-bang"
    elif system.is_free_of_cost and not free_horizon:
        reason = "without a cost, no one control is the best"
    elif is_loose and not (free_horizon or _has_steady_costate(problem, u)):
        reason = _SINGULAR
    else:
        firsts = [next((s.level for s in own if s.level), -1) for own in found]
        times = [arcs.switches(own, across_arcs=True) for own in listed]
        schedule = Schedule(list(map(Arcs.bang_bang, firsts, times)), stages.space.end)
        announce(
            stages.comm, "refining on the exact flow; switches on the mesh: %d", schedule.count
        )
        guess = Candidate(schedule, None if system.final is None else costate, *_cuts(problem, u))
        mesh = _mesh_control(stages, u.values, listed) if free_horizon else None
        outcome = _refine_once(stages, guess, mesh, latest)
        if isinstance(outcome, Optimum):
            return _verified(stages, outcome)
        reason = _SINGULAR if is_loose and not free_horizon else outcome
        announce(stages.comm, "the switching times are not verified, since %s", reason)
    on_mesh = [arcs.switches(own, across_arcs=False).tolist() for own in listed]
    return Structure(on_mesh, singular, f"not verified, since {reason}; the values are the mesh's")


def _has_steady_costate(problem: DiscreteProblem, u: Vector) -> bool:
    """Whether a terminal cost alone drives the costate, and keeps it from 0.

    The control is then bang-bang, though a mesh may leave it loose where Bᵀp has all but decayed.
    """
    system = problem.stages.system
    if system.Q.any() or system.final is not None:
        return False
    costate = system.terminal.evaluate(problem.final_state(u))[1]
    ranges = problem.stages.tamed.state_ranges
    change = ranges @ np.abs(system.terminal.quadratic) @ ranges
    return bool(np.abs(costate) @ ranges > _LEAST_COSTATE * change)


def _verified(stages: Condensed, optimum: Optimum) -> Structure:
    """A spare input is singular throughout: no one control is its best, so it lists no switches."""
    inputs, spare = optimum.schedule.inputs, optimum.spare
    times: list[list[float]] = [
        [] if j in spare else own.times.tolist() for j, own in enumerate(inputs)
    ]
    singular = [[[0.0, optimum.schedule.horizon]] * (j in spare) for j in range(len(inputs))]
    announce(stages.comm, "verified; switches in continuous time: %d", sum(map(len, times)))
    note = "verified: the switching function has the right sign throughout"
    if spare:
        names = ", ".join(str(j + 1) for j in spare)
        subject = f"input {names} has" if len(spare) == 1 else f"inputs {names} have"
        note += f"; {subject} time to spare, and a control within the bounds arrives"
    return Structure(times, singular, note, optimum)


def _cuts(problem: DiscreteProblem, u: Vector) -> tuple[Array, Array, Array]:
    """Times that divide the growth evenly, with the states and costates there. Collective."""
    stages = problem.stages
    growth, space = stages.growth, stages.space
    if not growth.is_unstable:
        nothing = np.zeros((0, stages.system.states))
        return np.zeros(0), nothing, nothing
    total = growth.exponents[-1]
    count = min(math.ceil(total / math.log(UNSTABLE)), space.cells)
    places = np.interp(total * np.arange(1, count) / count, growth.exponents, growth.nodes)
    nodes = np.setdiff1d(np.rint(places).astype(np.int64), [0, space.cells])
    cells = space.local_cells
    own = nodes[(nodes > cells.start) & (nodes <= cells.stop)] - cells.start
    X, P, _ = problem.path(u)
    states, costates = (stages.comm.concatenate(v[own]).reshape(-1, X.shape[1]) for v in (X, P))
    return space.nodes_at(nodes), states, costates


def _mesh_control(stages: Condensed, u: Array, found: list[list[arcs.Stretch]]) -> MeshControl:
    """What the spare inputs start from: the means over groups of cells. Collective."""
    space, comm, ranges = stages.space, stages.comm, stages.upper - stages.lower
    levels = 2 * (u - stages.lower) / np.where(ranges > 0, ranges, 1.0) - 1
    corners = [np.array([s.start for s in own]) for own in found]
    nodes, widths = space.local_nodes[:-1], space.widths[:, None]
    firsts = np.union1d(
        np.arange(0, len(nodes), math.ceil(space.cells / _GROUPS)),
        nodes.searchsorted(np.concatenate(corners)),
    )
    firsts = firsts[firsts < len(nodes)]
    integrals = np.add.reduceat(widths * levels.reshape(-1, stages.system.inputs), firsts)
    means = integrals / np.add.reduceat(widths, firsts)
    return MeshControl(
        np.append(comm.concatenate(nodes[firsts]), space.end),
        comm.concatenate(means).reshape(-1, stages.system.inputs),
        corners,
        [j for j, own in enumerate(found) if any(s.is_singular for s in own)],
    )


def _refine_once(
    stages: Condensed, guess: Candidate, mesh: MeshControl | None, latest: float
) -> Optimum | str:
    """The optimum, or why there is none. Rank 0 finds it for all. A free horizon needs `mesh`."""
    system = dataclasses.replace(stages.system, terminal=stages.system.terminal.on_one_rank())
    movable = np.flatnonzero(stages.half_ranges > 0).tolist()
    outcome: Optimum | str = ""
    with stages.comm.together(), np.errstate(all="ignore"):
        if stages.comm.rank == 0:
            try:
                refinement = Refinement(
                    system, stages.space.end, movable, free_horizon=bool(mesh), latest=latest
                )
                outcome = least_time(refinement, guess, mesh) if mesh else refinement.optimum(guess)
            except UnverifiedError as error:
                outcome = str(error)
            except (Breakdown, np.linalg.LinAlgError):
                outcome = "the cost is not finite along the exact flow"
    return stages.comm.broadcast(outcome)

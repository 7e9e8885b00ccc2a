"""What a piecewise constant control does to the continuous plant."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from fvi.control.accuracy.true_steps import TrueSteps
from fvi.control.analysis.solution import ControlSolution
from fvi.control.discrete import DiscreteProblem
from fvi.control.schemes.base import Steps
from fvi.control.schemes.exact import Exact
from fvi.control.schemes.exponentials import mean_flows
from fvi.control.schemes.pieces import WorkLimitError
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.data import sensitivities, sweeps
from fvi.control.stages.growth import Growth
from fvi.driver import Result
from fvi.linalg import Comm, Vector
from fvi.linalg.jit import lazy_module
from fvi.validation import Array

replay_sweeps = lazy_module("fvi.control.accuracy.replay_sweeps")

OPEN_LOOP, FEEDBACK, KEPT_STATES = "in open loop", "with feedback", "along the kept states"

_Blocks = Iterable[tuple[slice, Steps]]
_T = TypeVar("_T")


@dataclass(frozen=True)
class Replay:
    """The outcome under the continuous dynamics. What is unknown or not finite is `None`.

    Attributes:
        manner: How the control was applied, and the reason for anything unknown.
        is_unstable: Whether the continuous plant is, whatever the scheme makes of it.
        end: The final state.
        extents: The largest size of each state, if the steps were taken again.
    """

    manner: str
    is_unstable: bool
    objective: float | None = None
    distance: float | None = None
    end: Array | None = None
    extents: Array | None = None


class _NoStepsError(Exception):
    """The exact steps could not be found. All ranks raise it together."""


def replay(
    problem: DiscreteProblem, solution: ControlSolution, u: Vector, result: Result
) -> Replay:
    """Apply u, with the solution's feedback if the plant is unstable and has gains. Collective.

    It raises no error of the data, since the scheme's own answer must not be lost to one.
    """
    stages, system = problem.stages, problem.stages.system
    if problem.horizon == 0 and system.final is not None:  # The mesh is only a stand-in.
        return Replay(OPEN_LOOP, False, result.objective, _norm(system.initial - system.final))
    is_exact = isinstance(stages.scheme, Exact)
    is_unstable = (stages.growth if is_exact else _true_growth(stages)).is_unstable
    gains = solution.gains if is_unstable else None
    has_states = problem.anchors(u) is not None
    # Kept states are as true as the solve has converged. An unstable open loop would only show
    # how it magnifies that last error.
    if is_exact and gains is None and (result.converged or not has_states):
        manner = KEPT_STATES if is_unstable and has_states else OPEN_LOOP
        miss = None if system.final is None else _norm(problem.final_state(u) - system.final)
        return Replay(manner, is_unstable, _finite(result.objective), miss)

    manner = OPEN_LOOP if gains is None else FEEDBACK
    try:
        blocks = _true_steps(problem, u.values)
        if gains is None:
            running, end, extents = _open_loop(stages, blocks, u.values)
        else:
            planned = solution.trajectory.state
            running, end, extents = _closed_loop(stages, blocks, u.values, gains, planned)
    except _NoStepsError as error:
        return Replay(f"not done: {error}", is_unstable)
    if not np.isfinite(end).all():
        return Replay(f"{manner}, where the state overflows", is_unstable, end=end)
    objective = result.objective
    if problem.arrival is None:
        objective = running + _terminal_cost(stages, end)
        if not math.isfinite(objective):
            manner += ", where the cost is undefined or overflows"
    miss = None if system.final is None else _norm(end - system.final)
    return Replay(manner, is_unstable, _finite(objective), miss, end, extents)


def _true_growth(stages: Condensed) -> Growth:
    # The scheme's transition shows parametric resonance, unless its steps blow up by themselves.
    transition = stages.transition if stages.warning is None else np.eye(stages.system.states)
    return Growth.of(stages, transition, Exact())


def _true_steps(problem: DiscreteProblem, u: Array) -> _Blocks:
    stages = problem.stages
    if isinstance(stages.scheme, Exact):
        own = Steps(stages.A, stages.B, stages.drift, stages.Q, stages.W)
        return [(slice(0, stages.cells), own)] if stages.cells else []
    sizes = np.ones(stages.system.states + stages.system.inputs + 1)
    if stages.system.varying_dynamics or not isinstance(stages.space.weights, float):
        inputs = problem.yardstick.input_sizes(u)
        sizes[:-1] = np.append(problem.yardstick.state_sizes(inputs), inputs)
    return _on_all_ranks(stages.comm, partial(TrueSteps, stages, sizes))


def _open_loop(stages: Condensed, blocks: _Blocks, u: Array) -> tuple[float, Array, Array]:
    """The running cost, the final state and the extents. All ranks sweep at the same time."""
    comm, x, rows = stages.comm, stages.system.initial.copy(), stages.rows(u)
    if comm.size > 1:
        maps = comm.allgather(_on_all_ranks(comm, partial(_affine_map, stages, blocks, rows)))
        for transition, offset in maps[: comm.rank]:
            x = transition @ x + offset
    cost, extents = _on_all_ranks(comm, partial(_follow, stages, blocks, rows, x))
    return comm.sum(cost), comm.broadcast(x, comm.size - 1), comm.max(extents)


def _closed_loop(
    stages: Condensed, blocks: _Blocks, u: Array, gains: Array, planned: Array
) -> tuple[float, Array, Array]:
    """The same with feedback. Clipping is not linear, so the ranks take turns."""
    comm, x, rows = stages.comm, stages.system.initial.copy(), stages.rows(u).copy()
    bounds = (stages.rows(np.full(u.shape, bound)) for bound in (stages.lower, stages.upper))
    feedback = np.ascontiguousarray(gains), planned, *bounds
    cost, extents = 0.0, np.abs(x)
    for rank in range(comm.size):
        turn = partial(_follow, stages, blocks if rank == comm.rank else [], rows, x, feedback)
        own, reached = _on_all_ranks(comm, turn)
        if rank == comm.rank:
            cost, extents = own, reached
        x = comm.broadcast(x, rank)
    return comm.sum(cost), x, comm.max(extents)


def _follow(
    stages: Condensed,
    blocks: _Blocks,
    u: Array,
    x: Array,
    feedback: tuple[Array, ...] | None = None,
) -> tuple[float, Array]:
    """Advance x through these blocks, and return their running cost and the states' extents."""
    cost, extents, R = 0.0, np.abs(x), stages.system.R
    for own, (A, B, drift, _, W) in blocks:
        h = _widths(stages, own)
        law = None if feedback is None else tuple(part[own] for part in feedback)
        cost += replay_sweeps.follow(*stages.sizes, h, A, B, drift, W, u[own], law, x, extents)
        cost += sweeps.quadratic_sum(h, R, u[own])
    return 0.5 * float(cost), extents


def _affine_map(stages: Condensed, blocks: _Blocks, u: Array) -> tuple[Array, Array]:
    """Φ and c with x_end = Φ x_start + c on this rank's cells."""
    system, space = stages.system, stages.space
    transition, offset = np.eye(system.states), np.zeros(system.states)
    if stages.comm.rank == stages.comm.size - 1 or not stages.cells:  # No rank needs the last.
        return transition, offset
    for own, steps in blocks:
        _follow(stages, [(own, steps._replace(W=None))], u, offset)
        if system.A.varies:
            unused = np.empty((system.states, u[own].size))
            data = _widths(stages, own), steps.A, steps.B, steps.drift
            transition = sensitivities.fill(*stages.sizes, *data, unused)[0] @ transition
    if not system.A.varies:
        span = np.diff(space.nodes_at(np.array([space.local_cells.start, space.local_cells.stop])))
        transition += span * mean_flows(system.A.sample(span)[0], None, span)[0][0]
    return transition, offset


def _on_all_ranks(comm: Comm, task: Callable[[], _T]) -> _T:
    """The value of a task that samples the data. If it fails on any rank, it fails on all."""
    values, reason = [], None
    try:
        values.append(task())
    except WorkLimitError:
        reason = 'it would take far longer than the solve. Use scheme = "exact".'
    except Exception as error:  # A user's function may be defined at the nodes alone.
        reason = f"the data fail between the nodes ({type(error).__name__}: {error})"
    for found in filter(None, comm.allgather(reason)):
        raise _NoStepsError(found)
    return values[0]


def _terminal_cost(stages: Condensed, end: Array) -> float:
    try:
        return stages.system.terminal.evaluate(end)[0]
    except Exception:  # The true end may lie outside the domain of a user's function.
        return math.nan


def _widths(stages: Condensed, cells: slice) -> Array:
    return stages.h[cells] if len(stages.h) > 1 else stages.h


def _norm(miss: Array) -> float | None:
    return _finite(math.hypot(*miss))


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None

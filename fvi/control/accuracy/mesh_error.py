"""The objective on a mesh less the continuous optimum, where that is not known exactly.

The cells' own errors give it when the mesh resolves the solution. Otherwise the continuous optimum
is found well enough on a reference mesh, with exact steps, which is refined where it is in doubt.
"""

import numpy as np

from fvi.control.accuracy.local_errors import local_errors
from fvi.control.discrete import DiscreteProblem
from fvi.control.meshes.layout import Layout, discretise
from fvi.control.meshes.splitting import cells_within, parts_for_error, parts_for_rates, split
from fvi.control.meshes.trial import MeshOptimum, attempt
from fvi.control.model.coefficients import is_from_data
from fvi.control.schemes.exact import Exact
from fvi.errors import Status
from fvi.linalg import Vector
from fvi.log import announce, silence

#: An estimate is given if its uncertainty is at most this share of it, or twice that away from 0. A
#: half would be a factor of 2, but the uncertainty is itself an estimate.
_TRUSTED = 1 / 3

#: The most reference meshes that are solved.
_MOST_ROUNDS = 5

#: The reference mesh has at most this multiple of the cells, or the second number if that is more.
#: So it costs a few solves, or a few milliseconds.
_MORE_CELLS, _FEW_CELLS = 8, 4096

#: Nor does it have more cells than this, or need more floats (512 MB).
_MOST_CELLS, _MOST_NUMBERS = 2**16, 2**26

#: From this share of that limit, the few cells that can be added would not repay another solve.
_FULL = 0.9

#: A reference mesh is solved to this share of the objective's relative error, as first estimated.
_SOLVER_SHARE = 1e-4

#: Exact steps start from at most so many of Euler's cells, since their error is of higher order.
_FIRST_CELLS = 2048


def mesh_error(problem: DiscreteProblem, u: Vector, objective: float) -> float | None:
    """The error of the solution u within a factor of 2, or `None`. Collective."""
    if problem.stages.system.is_free_of_cost and problem.arrival is None:
        return None
    if problem.arrival and problem.arrival.is_rough:  # The search's own error hides the mesh's.
        return None
    try:
        errors = local_errors(problem, u)
        if not errors.is_finite or abs(errors.estimate) + errors.uncertainty <= 3 * errors.noise:
            return None
        if errors.uncertainty <= _TRUSTED * abs(errors.estimate):
            return errors.estimate
        return _against_reference(problem, MeshOptimum(objective, errors))
    except Exception as error:
        if not is_from_data(error):  # Memory may be short, or data undefined between the nodes.
            raise
        return None


def _against_reference(problem: DiscreteProblem, own: MeshOptimum) -> float | None:
    system, space, comm = problem.stages.system, problem.controls, problem.controls.comm
    scheme, horizon = Exact(), None if problem.arrival else space.end
    most = min(max(_MORE_CELLS * space.cells, _FEW_CELLS), _MOST_CELLS)
    most = min(most, cells_within(_MOST_NUMBERS, system, scheme))
    size = max(abs(own.objective), own.errors.cost_size, own.errors.uncertainty)
    tol = _SOLVER_SHARE * min(own.errors.uncertainty, abs(own.errors.estimate)) / size

    def solve(layout: Layout) -> tuple[Layout, MeshOptimum | Status]:
        announce(comm, "estimating the mesh's error on %d cells with exact steps", layout.cells)
        with silence():
            return layout, attempt(discretise(system, scheme, layout, horizon, comm), tol)

    reference: MeshOptimum | Status
    if isinstance(problem.stages.scheme, Exact):
        if space.cells >= most:
            return None
        layout, reference = Layout.at(space.nodes), own
    else:
        nodes = space.nodes_at(np.linspace(0, space.cells, min(space.cells, _FIRST_CELLS) + 1))
        with comm.together():
            needed = parts_for_rates(nodes, system, scheme)
        if needed.sum() > most:
            return None
        layout, reference = solve(Layout.at(split(nodes, needed.astype(np.int64))))
    for rounds in range(_MOST_ROUNDS + 1):
        assert layout.nodes is not None
        if reference is Status.UNREACHABLE:
            return None
        if isinstance(reference, Status):  # A coarse mesh may not reach `final`.
            parts = np.full(layout.cells, 4)
        else:
            errors = reference.errors
            error = own.objective - reference.objective + errors.estimate
            less = more = errors.uncertainty
            if not (system.lower.varies or system.upper.varies):
                # The reference's control is then feasible, so the optimum is not above its cost.
                less = min(less, errors.estimate + errors.noise)
            smaller, larger = (less, more) if error > 0 else (more, less)
            if max(smaller, larger / 2) <= _TRUSTED * abs(error):
                return error
            if errors.uncertainty <= 2 * errors.noise:
                return None
            doubts, goal = comm.concatenate(errors.doubts), 0.5 * _TRUSTED * abs(error)
            # One rank decides, since the ranks' arithmetic may differ.
            parts = comm.broadcast(parts_for_error(layout.nodes, 0 * doubts, doubts, goal, most))
        is_full = layout.cells > _FULL * most
        if rounds == _MOST_ROUNDS or is_full or not layout.cells < parts.sum() <= most:
            break
        layout, reference = solve(Layout.at(split(layout.nodes, parts)))
    return None

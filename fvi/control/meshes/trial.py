"""Solves a problem on a trial mesh, for the sake of its objective and its local errors."""

from typing import NamedTuple

from fvi.control.accuracy.local_errors import LocalErrors, local_errors
from fvi.control.discrete import DiscreteProblem
from fvi.driver import Settings
from fvi.driver.loop import run
from fvi.errors import Status
from fvi.log import silence
from fvi.problem import VI, Model, model_of

#: The range of the tolerance. At the default, the solver's error could hide the mesh's.
_TIGHTEST, _LOOSEST = 1e-11, 1e-9

#: A solve that stalls above its tolerance still counts, up to this relative residual. Its
#: `LocalErrors` allow for what is left.
_GOOD_ENOUGH = 1e-7

#: The default methods need a few dozen steps, or else they fail.
_MOST_STEPS = 200

#: A miss of `final` below this share of the state's size is left to the solver.
_REACHED = 1e-8


class MeshOptimum(NamedTuple):
    """The optimum on a mesh, and where that differs from the continuous one."""

    objective: float
    errors: LocalErrors


class _TrialProblem(VI):
    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete = discrete
        super().__init__(discrete.operator, discrete.feasible_set())


@model_of.register(_TrialProblem)
def _model(problem: _TrialProblem) -> Model:
    from fvi.control.plan import ControlModel  # Its results in turn rest on trials.

    return ControlModel(problem.discrete)


def attempt(discrete: DiscreteProblem, tol: float = 0.0) -> MeshOptimum | Status:
    """The solution by the default method, or how that failed. Collective."""
    problem = _TrialProblem(discrete)
    plan = model_of(problem).plan()
    assert plan.method is not None
    settings = Settings(tol=min(max(tol, _TIGHTEST), _LOOSEST), max_iter=_MOST_STEPS)
    with silence():
        result = run(problem, plan.method, settings, plan.obstruction(_REACHED))
    residual = result.relative_residual
    if not (result.converged or (residual is not None and residual <= _GOOD_ENOUGH)):
        return result.status
    discrete.operator.keep(u := discrete.control(result.x), discrete.anchors(result.x))
    discrete.multipliers[u] = discrete.multiplier(result.x)
    errors = local_errors(discrete, u)
    if not errors.is_finite:
        return Status.NON_FINITE
    return MeshOptimum(discrete.horizon if discrete.arrival else discrete.objective(u), errors)

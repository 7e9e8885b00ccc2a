"""The work of a step, counted rather than timed. docs/performance.md builds its model on these."""

import tracemalloc
from itertools import islice

import pytest

import fvi
from fvi import methods
from fvi.linalg import Comm
from tests.problems import general_methods

pytestmark = pytest.mark.parallel


class Counted(fvi.operators.Affine):
    calls = 0

    def apply(self, x, out):
        self.calls += 1
        super().apply(x, out)


def problem(cells):
    H = fvi.L2(0, 1, cells=cells, grading=2)
    return fvi.VI(Counted(H, lambda t: 0.01 + 0.3 * t, lambda t: t - 0.5), fvi.sets.Box(H, -1, 1))


@pytest.mark.parametrize(
    ("method", "evaluations", "reductions"),
    [
        (methods.InertialProjectionContraction(), 2, 1),
        (methods.MultiParameterProjection(step_rule="adaptive"), 2, 1),
        (methods.MultiParameterProjection(), 2, 1),
        (methods.MannSubgradientExtragradient(), 2, 2),
        (methods.MinimumNormSubgradientExtragradient(), 2, 2),
        (methods.RelaxedInertialSubgradientExtragradient(), 2, 1),
        (methods.InertialHyperplane(as_printed=True, safety=0.1), 2, 1),
        (methods.Extragradient(), 2, 1),
        (methods.ProjectedGradient(step=1), 1, 1),
        (methods.PastExtragradient(step=1), 1, 1),
        (methods.ProjectedReflectedGradient(step=1), 1, 1),
        (methods.ForwardReflectedBackward(step=1), 1, 1),
        (methods.AdaptiveGoldenRatio(), 1, 2),
        (methods.ExtraAnchoredGradient(step=0.1), 2, 1),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_evaluations_and_reductions(method, evaluations, reductions, monkeypatch):
    sums, original = [], Comm.sum
    monkeypatch.setattr(Comm, "sum", lambda comm, values: sums.append(1) or original(comm, values))
    vi = problem(40)
    states = fvi.iterate(vi, method, copy=False)
    before = vi.F.calls, len(sums)
    assert len(list(islice(states, 2))) == 2
    assert (vi.F.calls - before[0], len(sums) - before[1]) == (2 * evaluations, 2 * reductions)


def test_result_counts_every_evaluation():
    vi = problem(40)
    assert fvi.solve(vi, "extragradient", tol=1e-4).evaluations == vi.F.calls


FIRST_ORDER = [m for m in general_methods(1) if "newton" not in m.name and "path" not in m.name]


@pytest.mark.parametrize("method", FIRST_ORDER, ids=lambda method: method.name)
def test_no_vector_is_allocated_in_the_loop(method):
    vi = problem(90_000)
    states = fvi.iterate(vi, method, copy=False)
    for _ in range(3):
        next(states)
    tracemalloc.start()
    for _ in range(5):
        next(states)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * vi.space.local_size / 4

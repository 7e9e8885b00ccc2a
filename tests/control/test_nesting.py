"""The interior-point method's start from a coarser mesh changes the steps, and not the answer."""

from itertools import islice

import numpy as np
import pytest

import fvi
from fvi.control import InteriorPoint, LinearControl
from fvi.linalg import Comm
from tests.control.reference import ROCKET_CAR, SINGULAR_ARC, piqp_optimum, random_system
from tests.solving import iterates

COLD = InteriorPoint(nested=False)
FULLER = SINGULAR_ARC | {"state_quadratic": np.diag([1.0, 0.0])}
SWITCH = ROCKET_CAR | {"state_quadratic": 0.01 * np.eye(2)}
MESH = {"cells": 1003, "grading": 1.5}


@pytest.mark.parametrize("grading", [1, 1.5])
@pytest.mark.parametrize("data", [FULLER, SWITCH], ids=["chattering", "one switch"])
def test_steps_do_not_grow_with_the_mesh(data, grading):
    problems = (LinearControl(**data, cells=10**k, grading=grading) for k in (3, 4, 5))
    steps = [fvi.solve(problem).iterations for problem in problems]
    assert max(steps) - min(steps) <= 5
    assert max(steps) <= 20


@pytest.mark.parallel
@pytest.mark.parametrize(
    "data",
    [
        FULLER | MESH,
        SWITCH | MESH | {"upper": np.inf, "control_quadratic": 0.1 * np.eye(1)},
        SWITCH | MESH | {"B": [[0, 1], [1, 0]], "lower": [-1, 0.1], "upper": [1, 0.1]},
        SWITCH | MESH | {"B": lambda t: [[0], [1 + t / 5]]},
        random_system(11, "stable", "control final", cells=1003),
    ],
    ids=["chattering", "one bound", "equal bounds", "varying", "final"],
)
def test_fewer_steps_to_the_same_optimum_on_any_ranks(data):
    split = fvi.solve(LinearControl(**data))
    whole = LinearControl(**data, comm=Comm.alone())
    assert split.objective == pytest.approx(piqp_optimum(data), rel=1e-7)
    assert split.iterations == fvi.solve(whole).iterations < fvi.solve(whole, COLD).iterations


@pytest.mark.parallel
def test_the_start_does_not_depend_on_the_ranks():
    # So steep a grading puts one rank's cells within few cells of the coarse mesh.
    data = FULLER | {"cells": 10_007, "grading": 3}
    split, alone = (LinearControl(**data, comm=comm) for comm in (None, Comm.alone()))
    assert iterates(split)[0] == pytest.approx(iterates(alone)[0], abs=1e-5)


@pytest.mark.parallel
def test_a_misleading_coarse_solution_is_given_up():
    data = SWITCH | MESH | {"upper": np.inf}  # The control is an impulse, one cell wide.
    problem = LinearControl(**data)
    nested, cold = fvi.solve(problem), fvi.solve(problem, COLD)
    assert nested.evaluations > cold.evaluations
    assert np.array_equal(nested.history["step"][-cold.iterations :], cold.history["step"])
    assert nested.objective == pytest.approx(piqp_optimum(data), rel=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"A": [[0, 1], [0, -100]]},
        {"upper": lambda t: np.where(abs(t - 0.025) < 1e-6, np.nan, 1.0)},
    ],
    ids=["too stiff for it", "undefined on it"],
)
def test_a_coarse_mesh_that_does_not_suit_is_left_out(change):
    problem = LinearControl(**SINGULAR_ARC | change, cells=1000)
    assert np.array_equal(iterates(problem), iterates(problem, COLD))


def test_a_given_start_is_kept():
    problem = LinearControl(**FULLER | MESH)
    assert np.array_equal(iterates(problem, x0=0.3), iterates(problem, COLD, x0=0.3))


def test_iterating_past_the_solution_stays_there():
    problem, optimum = LinearControl(**SWITCH | MESH), piqp_optimum(SWITCH | MESH)
    later = [problem.objective(state.x) for state in islice(fvi.iterate(problem), 12, 60)]
    assert later == pytest.approx([optimum] * 48, rel=1e-8)


@pytest.mark.parallel
def test_a_checkpoint_resumes_with_the_same_iterates(shared_path):
    problem, path = LinearControl(**FULLER | MESH), shared_path / "run.fvi"
    fvi.solve(problem, checkpoint=path, callback=lambda state: state.iteration == 3)
    assert np.array_equal(iterates(problem, resume=path), iterates(problem)[3:])


def test_nested_is_true_or_false():
    with pytest.raises(fvi.InputError, match="nested must be"):
        InteriorPoint(nested="no")

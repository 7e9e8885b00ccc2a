"""Solving again with other data."""

import numpy as np
import pytest

import fvi
from fvi.control import LinearControl
from tests.control.reference import PENDULUM, SINGULAR_ARC, TRANSFER, piqp_optimum

MESH = {"cells": 60, "grading": 1.3, "scheme": "exact"}


@pytest.mark.parallel
@pytest.mark.parametrize("data", [SINGULAR_ARC, PENDULUM], ids=["stable", "unstable"])
@pytest.mark.parametrize(
    ("change", "shares_steps"),
    [
        ({"initial": [-0.05, 0.1]}, True),
        ({"final": [0.01, 0], "control_quadratic": 3 * np.eye(1)}, True),
        ({"terminal_quadratic": np.eye(2), "target": np.array([0.1, 0])}, True),
        ({"state_quadratic": np.diag([3.0, 1])}, False),
        ({"B": [[0], [2]], "upper": 0.9, "drift": [0, 0.1]}, False),
        ({"horizon": 4, "cells": 31, "scheme": "euler"}, False),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cells are too few")
def test_the_new_problem_has_its_own_optimum_and_the_old_keeps_its(data, change, shares_steps):
    problem = LinearControl(**data | MESH)
    first = fvi.solve(problem)
    other = problem.replace(**change)
    for start in (None, first) if "horizon" not in change else (None,):
        result = fvi.solve(other, x0=start)
        assert result.objective == pytest.approx(piqp_optimum(data | MESH | change), rel=1e-7)
        assert result.state[0] == pytest.approx((data | change)["initial"])
    assert (other.F.stages.A is problem.F.stages.A) == shares_steps
    assert fvi.solve(problem).objective == first.objective


def test_a_receding_horizon_follows_the_open_loop_optimum():
    problem = LinearControl(**PENDULUM, cells=500, scheme="exact")
    first = fvi.solve(problem)
    assert fvi.solve(problem.replace(initial=first.state[10])).state[5] == pytest.approx(
        first.state[15], rel=1e-6
    )


def test_the_least_time_is_found_again():
    problem = LinearControl(**TRANSFER | {"horizon": "minimize"}, cells=50)
    assert fvi.solve(problem.replace(initial=[-4, 0])).horizon == pytest.approx(4, rel=1e-9)


def test_later_changes_to_the_users_arrays_do_not_reach_it():
    data = SINGULAR_ARC | {"cells": 20}
    A = np.array(data["A"], dtype=float)
    problem = LinearControl(**data | {"A": A})
    A[:] = 7
    optimum = piqp_optimum(data | {"cells": 21})
    assert fvi.solve(problem.replace(cells=21)).objective == pytest.approx(optimum, rel=1e-7)


def test_one_kind_of_mesh_supersedes_the_other():
    on_nodes = LinearControl(**SINGULAR_ARC | MESH).replace(nodes=[0, 1, 5])
    assert on_nodes.controls.nodes.tolist() == [0, 1, 5]
    assert on_nodes.replace(cells=2).controls.nodes.tolist() == [0, 2.5, 5]


def test_a_known_solution_holds_only_for_the_same_problem():
    problem = fvi.catalog.load("rocket-car")
    finer, moved = problem.replace(cells=2000), problem.replace(initial=[1, 1])
    assert finer.exact_objective == pytest.approx(0.779079245710950)
    assert fvi.solve(finer).error < 0.1
    assert (moved.exact_objective, moved.exact_switching_times) == (None, None)
    assert fvi.solve(moved).error is None


@pytest.mark.parallel
def test_mistakes_are_named():
    problem = LinearControl(**SINGULAR_ARC, cells=10)
    with pytest.raises(fvi.InputError, match="initial"):
        problem.replace(inital=[0, 0])
    with pytest.raises(fvi.InputError, match="initial must have 2 entries"):
        problem.replace(initial=[0, 0, 0])


@pytest.mark.parametrize("name", ["initial", "final", "A", "upper", "horizon", "cells"])
def test_an_assignment_that_would_be_ignored_is_refused(name):
    problem = LinearControl(**SINGULAR_ARC, cells=10)
    with pytest.raises(AttributeError, match=rf"replace\({name}="):
        setattr(problem, name, 1)
    with pytest.raises(ValueError, match="read-only"):
        problem.initial[0] = 1
    problem.name, problem.note = "mine", "kept"
    assert problem.initial.tolist() == [0, 1]


def test_a_subclass_keeps_its_attributes_and_its_class():
    class Car(LinearControl):
        def __init__(self, start):
            super().__init__(**SINGULAR_ARC | {"initial": start}, cells=10)
            self.initial, self.colour = start, "red"

    car = Car([0, 1]).replace(initial=[1, 1])
    assert (type(car), car.colour, car.initial.tolist()) == (Car, "red", [1, 1])

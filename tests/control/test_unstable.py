"""Plants that grow: the interior point keeps their states, and other methods fail honestly."""

import dataclasses
import decimal
import pickle

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are

import fvi
from fvi.control import LinearControl
from fvi.errors import Breakdown, Status
from fvi.linalg import Comm
from tests.control.reference import PENDULUM, SINGULAR_ARC, piqp_optimum, rescaled, steps
from tests.solving import fails, iterates

pytestmark = pytest.mark.filterwarnings("ignore:.*cells are too few")
PARALLEL = pytest.mark.parallel
SCHEMES = pytest.mark.parametrize("scheme", ["euler", "exact"])
BOUNDS = {"lower": -3, "upper": 3}
SCALAR = {"A": [[1]], "B": [[1]], "initial": [1], "horizon": 20}
SCALAR |= {"state_quadratic": np.eye(1), "control_quadratic": np.eye(1)}


def pendulum(exponent, cost, cells=200):
    """Its unstable mode grows by about exp(exponent)."""
    data = {"A": [[0, 1], [4, 0]], "B": [[0], [1]], "initial": [0.1, 0], "cells": cells}
    weights = {"state": np.eye(2), "terminal": np.eye(2), "control": np.eye(1)}
    data |= {f"{name}_quadratic": weights[name] for name in weights if name in cost}
    data |= {"final": [0, 0]} if "final" in cost else {}
    data |= {"lower": -0.6, "upper": 0.6} if "bounded" in cost else {}
    return data | {"horizon": exponent / 2, "grading": 1.1}


def assert_follows_the_steps(data, result):
    rows = zip(steps(data), result.state, result.control, strict=False)
    reached = [flow @ [*x, *u, 1] for (flow, _), x, u in rows]
    assert result.state[1:] == pytest.approx(np.array(reached), abs=1e-9)


@PARALLEL
@pytest.mark.parametrize(
    ("data", "optimum"),
    [
        (PENDULUM, 0.8952426313),
        (PENDULUM | {"scheme": "exact"}, 0.8761350259),
        (PENDULUM | BOUNDS, 0.9084397351),
        (PENDULUM | BOUNDS | {"scheme": "exact"}, 0.8890484787),
        (SCALAR, 1.2142128534),
    ],
)
def test_textbook_plants_have_the_optima_of_a_sparse_qp(data, optimum):
    assert fvi.solve(LinearControl(**data), tol=1e-10).objective == pytest.approx(
        optimum, abs=1e-10
    )


@pytest.mark.parametrize(
    ("data", "optimum"), [(PENDULUM, 0.8759925673), (SCALAR, (1 + np.sqrt(2)) / 2)]
)
def test_they_tend_to_the_algebraic_riccati_equations_optimum(data, optimum):
    result = fvi.solve(LinearControl(**data, scheme="exact", cells=15_000, grading=3))
    assert result.objective == pytest.approx(optimum, rel=2e-8)


@PARALLEL
def test_a_pendulum_ends_at_its_final_state():
    data = PENDULUM | {"state_quadratic": None, "final": [0, 0], "lower": -5, "upper": 5}
    problem = LinearControl(**data, cells=9900)
    result = fvi.solve(problem)
    for answer in (result, result.x):
        assert problem.state(answer)[-1] == pytest.approx([0, 0], abs=1e-12)
        assert problem.objective(answer) == result.objective
    assert result.distance < 1e-12


@PARALLEL
@SCHEMES
@pytest.mark.parametrize(
    "cost",
    [
        "state control",
        "state bounded",
        "terminal control bounded",
        "terminal bounded",
        "state control final bounded",
        "state final bounded",
        "control final",
    ],
)
def test_growth_does_not_matter(cost, scheme):
    for exponent, cells in ((5, 200), (20, 7), (90, 200)):
        data = pendulum(exponent, cost, cells) | {"scheme": scheme}
        result = fvi.solve(LinearControl(**data))
        assert result.objective == pytest.approx(piqp_optimum(data), rel=1e-7, abs=1e-12)
        assert_follows_the_steps(data, result)
        if "final" in data:
            assert result.state[-1] == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize("cost", ["state control bounded", "control final"])
def test_nor_does_an_open_loop_that_overflows(cost):
    data = pendulum(2000, cost, cells=4000) | {"scheme": "exact", "grading": 1}
    result = fvi.solve(LinearControl(**data))
    shorter = data | {"horizon": 25, "cells": 100}
    assert result.objective == pytest.approx(piqp_optimum(shorter), rel=1e-7)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("cost", ["state control bounded", "control final", "terminal control"])
def test_nor_do_the_units(cost, seed):
    data, rng = pendulum(70, cost) | {"scheme": "exact"}, np.random.default_rng(seed)
    shapes = {"inputs": 1, "states": 2, "cost": None, "time": None}
    units = {name: 10 ** rng.uniform(-12, 12, shape) for name, shape in shapes.items()}
    result = fvi.solve(LinearControl(**rescaled(data, **units)))
    assert result.objective / units["cost"] == pytest.approx(piqp_optimum(data), rel=1e-7)


@PARALLEL
def test_parametric_resonance_is_growth_too():
    # At each instant A only oscillates, yet the state grows by about 1e13.
    data = PENDULUM | {"A": lambda t: [[0, 1], [-1 - 0.8 * np.cos(2 * t), -0.02]]}
    data |= {"horizon": 150, "cells": 6000, "state_quadratic": np.zeros((2, 2)), "final": [0, 0]}
    assert fvi.solve(LinearControl(**data)).objective == pytest.approx(piqp_optimum(data), rel=1e-7)


@pytest.mark.parametrize("margin", [1e-2, 1e-6])
def test_a_start_at_the_edge_of_what_the_bounds_hold(margin):
    # u = −1 until x = 1/2, and u = −2x from there, which costs (1/2)²; all to O(h²).
    data = SCALAR | {"initial": 1 - margin, "horizon": 70, "state_quadratic": 0, "final": 0}
    result = fvi.solve(LinearControl(**data, lower=-1, upper=1, scheme="exact", cells=3500))
    assert result.objective == pytest.approx(0.5 * np.log(0.5 / margin) + 0.25, rel=1e-5)


@PARALLEL
def test_a_users_terminal_cost_that_is_nearly_linear():
    # Ending at x costs ½(x − eᵀ)²/G for the Gramian G, which is 1 − 2x/eᵀ to rounding.
    def huber(x):
        size = np.abs(x - 3)
        return np.where(size < 0.1, size**2 / 0.2, size - 0.05), np.clip((x - 3) / 0.1, -1, 1)

    data = SCALAR | {"horizon": 70, "state_quadratic": 0, "scheme": "exact", "cells": 700}
    result = fvi.solve(LinearControl(**data, terminal_cost=huber))
    assert result.state[-1] == pytest.approx([3], abs=1e-7)
    assert result.objective == pytest.approx(0.05 / np.tanh(0.05), rel=1e-8)


def test_a_plant_that_the_bounds_cannot_hold_gets_full_thrust():
    data = SCALAR | {"initial": 2, "horizon": 30, "cells": 300, "lower": -1, "upper": 1}
    result = fvi.solve(LinearControl(**data))
    states = 1 + 1.1 ** np.arange(1, 301)
    assert result.objective == pytest.approx(0.05 * states @ states + 15, rel=1e-8)


def test_growth_that_the_answer_shares_is_no_cause_for_doubt():
    data = {"initial": 1, "horizon": 40, "cells": 4000, "lower": -1, "upper": 1}
    result = fvi.solve(LinearControl(1, 1, **data, terminal_linear=-1))
    assert result.objective == pytest.approx(1 - 2 * 1.01**4000, rel=1e-10)


def test_a_stable_state_beside_an_unstable_one_keeps_its_size():
    # Only the drift moves the second state, so the cost is that of the first alone.
    data = SCALAR | {"horizon": 70, "cells": 800}
    both = {"A": np.diag([1, -0.3]), "B": [1, 0], "drift": [0, 1], "initial": [1, 0]}
    result = fvi.solve(LinearControl(**data | both | {"state_quadratic": [1, 0]}))
    assert result.objective == pytest.approx(piqp_optimum(data), rel=1e-8)


@PARALLEL
def test_the_gains_tend_to_the_algebraic_riccati_equations():
    A, B = np.array(PENDULUM["A"]), np.array(PENDULUM["B"])
    limit = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(1))
    assert limit[0] == pytest.approx([39.265468, 8.918012], abs=1e-6)
    for scheme in ("euler", "exact"):
        gains = (
            fvi.solve(LinearControl(**PENDULUM, cells=k, scheme=scheme)).gains
            for k in (1000, 10_000)
        )
        coarse, fine = (np.abs(K[0] / limit - 1).max() for K in gains)
        assert fine < 3e-3
        assert coarse / fine == pytest.approx(10, rel=0.05)


@SCHEMES
def test_on_a_mesh_they_are_the_discrete_equations(scheme):
    data = PENDULUM | {"cells": 100, "scheme": scheme}
    flow, W = next(steps(data))
    P = solve_discrete_are(flow[:, :2], flow[:, 2:3], W[:2, :2], W[2:3, 2:3], s=W[:2, 2:3])
    total = W + flow.T @ P @ flow
    gains = fvi.solve(LinearControl(**data)).gains
    assert gains.shape == (100, 1, 2)
    assert gains[3, 0] == pytest.approx(total[2, :2] / total[2, 2], rel=1e-9)


@PARALLEL
@pytest.mark.parametrize("cost", ["state control bounded", "control final bounded"])
def test_the_feedback_gives_the_optimum_from_a_disturbed_start(cost):
    data = pendulum(40, cost, cells=100) | {"scheme": "exact"}
    problem = LinearControl(**data)
    result = fvi.solve(problem, tol=1e-11)
    is_saturated = np.abs(result.control[:-1, 0]) > 0.6 - 1e-7
    assert 0 < is_saturated.sum() < 20
    assert np.array_equal(~result.gains.any(axis=(1, 2)), is_saturated)
    x, controls = np.array([0.1 - 1e-5, 0]), []
    disturbed = fvi.solve(problem.replace(initial=x), tol=1e-11)
    for (flow, _), K, u, state in zip(
        steps(data), result.gains, result.control, result.state, strict=False
    ):
        controls.append(u - K @ (x - state))
        x = flow @ [*x, *controls[-1], 1]
    assert np.array(controls) == pytest.approx(disturbed.control[:-1], abs=1e-8)
    assert np.abs(disturbed.control - result.control).max() > 1e-5


def test_there_are_no_gains_without_a_cost_for_every_input():
    assert fvi.solve(LinearControl(**SINGULAR_ARC, cells=20)).gains is None
    data = SINGULAR_ARC | {"B": np.eye(2), "control_quadratic": np.ones((2, 2))}
    assert fvi.solve(LinearControl(**data, cells=20)).gains is None


@PARALLEL
def test_a_saved_result_keeps_its_states_for_any_ranks(shared_path):
    data = pendulum(70, "state control final bounded") | {"scheme": "exact"}
    result = fvi.solve(LinearControl(**data))
    result.save(shared_path / "first")
    fvi.load_result(shared_path / "first").save(shared_path / "second")
    for comm in (None, Comm.alone()):
        loaded, problem = (
            fvi.load_result(shared_path / "second", comm=comm),
            LinearControl(**data, comm=comm),
        )
        for name in ("times", "control", "state", "costate", "gains"):
            assert np.array_equal(getattr(loaded, name), getattr(result, name))
        assert problem.state(loaded) == pytest.approx(result.state, abs=1e-10)
        assert problem.costate(loaded) == pytest.approx(result.costate, abs=1e-9)
        assert problem.objective(loaded) == pytest.approx(piqp_optimum(data), rel=1e-7)
        assert fvi.solve(problem, x0=loaded, tol=1e-7).iterations == 0


def test_a_result_survives_pickling_without_its_problem():
    result = fvi.solve(LinearControl(**PENDULUM | {"B": lambda t: [0, 1]}, comm=Comm.alone()))
    fields = pickle.loads(pickle.dumps(dataclasses.asdict(result)))
    assert type(result)(**fields).objective == result.objective
    assert pickle.loads(pickle.dumps(result)).state[-1] == pytest.approx([0, 0], abs=1e-12)


def test_kept_states_are_not_used_for_another_control_or_plant():
    problem = LinearControl(**SCALAR, cells=200)
    result = fvi.solve(problem)
    assert problem.replace(initial=1.001).state(result)[-1] == pytest.approx(
        0.001 * 1.1**200, rel=1e-4
    )
    result.x.values[:] = 0
    assert problem.state(result)[-1] == pytest.approx(1.1**200)


@PARALLEL
@SCHEMES
def test_a_checkpoint_resumes_on_other_ranks(scheme, shared_path):
    data = pendulum(70, "state final bounded", cells=203) | {"scheme": scheme}
    split, alone = (LinearControl(**data, comm=comm) for comm in (None, Comm.alone()))
    whole, path = iterates(split), shared_path / "split"
    fvi.solve(split, checkpoint=path, callback=lambda state: state.iteration == 3)
    assert np.array_equal(iterates(split, resume=path), whole[3:])
    assert iterates(alone, resume=path) == pytest.approx(whole[3:], abs=1e-6)
    own = shared_path / f"alone {Comm.world().rank}"
    fvi.solve(alone, checkpoint=own, callback=lambda state: state.iteration == 3)
    Comm.world().check()
    assert iterates(split, resume=shared_path / "alone 0") == pytest.approx(whole[3:], abs=1e-6)


def test_a_callback_sees_the_iterates_cost():
    problem, costs = LinearControl(**PENDULUM | BOUNDS), []
    fvi.solve(problem, callback=lambda state: costs.append(problem.objective(state.x)))
    assert costs[-1] == pytest.approx(0.9084397351, rel=1e-8)


@PARALLEL
def test_gaps_between_the_states_keep_a_run_from_converging():
    # With no cost every gradient is 0, so only the state equation can be wrong.
    problem = LinearControl(**pendulum(70, "final"), lower=-3, upper=3)
    result = fvi.solve(problem, "interior-point")

    def break_the_path(state):
        borders, states, costates = state.memory["anchors"]
        states = states + 1e-4 * (np.arange(len(states)) == 3)[:, None]
        state.memory["anchors"] = borders, states, costates
        return state.iteration == result.iterations

    stopped = fvi.solve(problem, "interior-point", callback=break_the_path)
    assert stopped.status == "stopped"
    assert stopped.relative_residual > 1e-4


class Stuck(fvi.methods.Method):
    def advance(self, oracle, state):
        raise Breakdown(Status.STAGNATED, "no step was tried.")


@pytest.mark.parametrize("cost", ["state control bounded", "terminal control"])
def test_a_gradient_drowned_in_open_loop_excuses_no_wrong_control(cost):
    # Both controls hold the pendulum, and rounding makes both residuals larger than the control.
    data = pendulum(18, cost, cells=1000)
    problem = LinearControl(**data)
    right = fvi.solve(problem)
    wrong = fvi.solve(problem.replace(state_quadratic=data.get("state_quadratic", 0) + np.eye(2)))
    assert fvi.solve(problem, Stuck(), x0=right).converged
    result = fails(problem, Stuck(), x0=wrong)
    distance = problem.controls.distance(right.x, wrong.x)
    assert result.error_estimate == pytest.approx(distance, rel=0.05)


@PARALLEL
def test_an_equilibrium_that_rounding_would_upset_is_doubted_in_open_loop():
    # The start is on the stable line, so u = 0 is optimal and nothing shows in any residual.
    problem = LinearControl(**pendulum(36, "control", cells=2000) | {"initial": [0.1, -0.2]})
    result = fails(problem, "extragradient")
    assert (result.status, result.residual) == ("undetermined", 0)
    assert 'Use the method "auto"' in result.message


def test_a_method_that_replays_the_input_names_the_instability():
    problem = LinearControl(**pendulum(60, "terminal control bounded"))
    for method in ("terminal-newton", "extragradient"):
        message = fails(problem, method, max_iter=50).message
        assert 'Use the method "auto"' in message or "overflows" in message
    assert "unstable" not in fails(LinearControl(**SINGULAR_ARC), max_iter=1).message


def test_an_overflow_is_blamed_on_the_system():
    problem = LinearControl(300, 1, initial=6, horizon=5, lower=-1, upper=1, terminal_quadratic=1)
    assert "the state overflows" in fails(problem, "terminal-newton").message
    assert "Check that the bounds" in fails(problem).message


@PARALLEL
@pytest.mark.parametrize("mesh", [{"cells": 2}, {"nodes": [*np.linspace(0, 4, 900), 10]}])
def test_cells_that_are_too_long_for_the_growth_are_refused(mesh):
    with pytest.raises(fvi.InputError, match="none longer than about 1,"):
        LinearControl(**PENDULUM | mesh, scheme="exact")


def test_the_longest_cells_that_are_taken_keep_seven_digits():
    # The reference is the Riccati recursion in 60 digits.
    data = SCALAR | {"horizon": 60, "cells": 6, "scheme": "exact"}
    with decimal.localcontext(prec=60):
        h, P = decimal.Decimal(10), 0
        a, twice = h.exp(), ((2 * h).exp() - 1) / 2
        xx, xu, uu = twice, twice - (a - 1), twice - 2 * (a - 1) + 2 * h
        for _ in range(6):
            P = xx + a * a * P - (xu + a * (a - 1) * P) ** 2 / (uu + (a - 1) ** 2 * P)
    assert fvi.solve(LinearControl(**data)).objective == pytest.approx(float(P) / 2, rel=1e-7)


def test_terminal_newton_still_solves_a_mildly_unstable_plant():
    data = PENDULUM | {"state_quadratic": None, "control_quadratic": None, "horizon": 2.5}
    problem = LinearControl(**data, lower=-5, upper=5, cells=500, terminal_quadratic=1)
    assert fvi.solve(problem, "terminal-newton").objective == pytest.approx(0, abs=1e-16)

"""Switching times and singular arcs of the continuous problem."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, fsolve

import fvi
from fvi.control import LinearControl
from tests.control.reference import DOUBLE_INTEGRATOR, ROCKET_CAR, SINGULAR_ARC, random_system
from tests.support import ROOT


@pytest.mark.parallel
@pytest.mark.parametrize("grading", [1, 2])
def test_rocket_car(grading):
    problem = fvi.catalog.load("rocket-car", grading=grading)
    result = fvi.solve(problem)
    assert result.verified
    assert result.singular_arcs == [[]]
    for found in (result.switching_times, problem.exact_switching_times):
        assert found == [[pytest.approx(3.517429200277214, abs=1e-12)]]
    for found in (result.refined_objective, problem.exact_objective):
        assert found == pytest.approx(0.779079245710950, abs=1e-12)
    assert result.discretisation_error == pytest.approx(result.objective - 0.779079245710950)


def test_oscillator():
    result = fvi.solve(fvi.catalog.load("oscillator"))
    assert result.switching_times[0] == pytest.approx(np.pi * np.array([0.5, 1.5, 2.5]), abs=1e-12)
    assert result.refined_objective == pytest.approx(-6, abs=1e-12)


@pytest.mark.parametrize("cells", [256, 1000])
@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_false_switches_are_dropped(m, cells):
    result = fvi.solve(fvi.catalog.load("switching-order", m=m, cells=cells))
    assert np.count_nonzero(np.diff(result.x.gather() > 0)) == m
    assert result.switching_times[0] == pytest.approx([0.5] * (m % 2), abs=1e-9)
    assert result.refined_objective == pytest.approx(-1 / (m + 1), abs=1e-12)


def test_a_long_chain_of_integrators_is_verified():
    result = fvi.solve(fvi.catalog.load("switching-order", m=12))
    assert result.refined_objective == pytest.approx(-1 / 13, abs=1e-11)


def test_ten_cells_lead_to_the_same_switches_as_many():
    data = random_system(504, "unstable", "terminal linear")
    coarse, fine = (fvi.solve(LinearControl(**data | {"cells": n})) for n in (10, 1000))
    assert coarse.verified
    assert coarse.refined_objective == pytest.approx(fine.refined_objective, rel=1e-10)


def test_an_arc_shorter_than_a_cell_is_found():
    pulse = {"A": 0, "B": lambda t: (t - 0.505) ** 2 - 1e-6, "terminal_linear": 1, "initial": 0}
    result = fvi.solve(LinearControl(**pulse, horizon=1, cells=100, lower=-1, upper=1))
    assert (result.x.gather() == -1).all()
    assert result.switching_times[0] == pytest.approx([0.504, 0.506], abs=1e-10)


def test_data_that_vary_in_time_and_jump():
    problem = LinearControl(
        A=lambda t: np.cos(t),
        B=lambda t: np.where(t < 1 / 3, 2.0, np.sin(3 * t) - 0.5),
        drift=lambda t: t,
        initial=1,
        horizon=1,
        lower=lambda t: -1 - t,
        upper=2,
        terminal_linear=1,
    )
    result = fvi.solve(problem)
    switch = 5 * math.pi / 18

    def gain(t):
        B = 2.0 if t < 1 / 3 else math.sin(3 * t) - 0.5
        return math.exp(math.sin(1) - math.sin(t)) * (t + B * (-1 - t if t < switch else 2))

    expected = math.exp(math.sin(1)) + quad(gain, 0, 1, points=[1 / 3, switch], epsabs=1e-13)[0]
    assert result.switching_times[0] == pytest.approx([switch], abs=1e-11)
    assert result.refined_objective == pytest.approx(expected, abs=1e-11)


def test_a_running_cost_with_a_switch():
    def cost(switch):
        t = np.polynomial.Polynomial([0, 1])
        early, late = 6 + t - t**2 / 2, 6 + t - t**2 / 2 + (t - switch) ** 2
        before, after = ((x**2 + x.deriv() ** 2).integ() / 2 for x in (early, late))
        return before(switch) + after(5) - after(switch)

    switch = brentq(lambda s: cost(s + 1e-20j).imag, 2, 4.5, xtol=1e-14)
    result = fvi.solve(LinearControl(**SINGULAR_ARC | {"initial": [6, 1]}))
    assert result.switching_times[0] == pytest.approx([switch], abs=1e-10)
    assert result.refined_objective == pytest.approx(cost(switch), rel=1e-12)


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_refined_objective_is_the_limit_of_the_meshes(seed):
    data = random_system(seed, "unstable", "terminal linear")
    coarse, fine = (fvi.solve(LinearControl(**data | {"cells": n})) for n in (8000, 16000))
    limit = 2 * fine.objective - coarse.objective
    assert coarse.refined_objective == pytest.approx(limit, abs=0.01 * abs(limit - fine.objective))


@pytest.mark.parametrize("cells", [10**3, 10**4, 10**5])
def test_singular_arc(cells):
    problem = fvi.catalog.load("singular-arc", cells=cells)
    result = fvi.solve(problem)
    assert result.singular_arcs == [[[pytest.approx(1.41376409, abs=0.02), 5]]]
    assert result.switching_times == [[]]
    assert (result.verified, result.refined_objective) == (False, None)
    assert "singular" in result.refinement
    assert problem.exact_objective == pytest.approx(0.37699193, abs=1e-8)
    assert result.discretisation_error == pytest.approx(result.objective - 0.37699193, rel=0.02)
    assert result.error < 0.1


def test_chattering_is_one_arc():
    # Fuller's problem from its switching curve: the arcs shrink by a known ratio.
    ratio, constant = 0.2421213735, 0.4446235602
    data = SINGULAR_ARC | {"initial": [-constant, 1], "state_quadratic": [1, 0], "cells": 10**4}
    result = fvi.solve(LinearControl(**data))
    times = np.cumsum((1 + ratio) * ratio ** np.arange(30))
    assert 2 <= len(result.switching_times[0]) <= 5
    assert result.switching_times[0][:2] == pytest.approx(times[:2], abs=0.01)
    assert result.singular_arcs == [[[pytest.approx(times[-1], abs=0.05), 5]]]


def test_chattering_lists_no_ever_shorter_arcs():
    # Fuller's arcs last 1.24, 0.30, 0.073, 0.018, …, and those below T/200 join the singular arc.
    data = SINGULAR_ARC | {"initial": [-0.4446235602, 1], "state_quadratic": [1, 0]}
    assert len(fvi.solve(LinearControl(**data, cells=10**4)).switching_times[0]) == 2


def test_a_cell_or_two_on_a_bound_do_not_split_a_singular_arc():
    problem = LinearControl(0, 1, initial=0, horizon=1, cells=40, lower=-1, upper=1)
    u = np.where(np.arange(40) // 2 == 10, 1.0, 0.0)  # Without a cost, any control is optimal.
    assert fvi.solve(problem, x0=u).singular_arcs == [[[0, 1]]]


def test_a_switch_that_a_loose_tolerance_smears_out_is_refined():
    problem = LinearControl(**ROCKET_CAR | {"horizon": 5.5})
    assert fvi.solve(problem, "interior-point", tol=1e-2).verified


def test_a_large_varying_system_gives_the_meshs_switches_and_does_not_stall():
    B = np.ones(120)
    data = {"initial": 3 * B, "horizon": 1, "lower": -1, "upper": 1, "terminal_quadratic": 1}
    result = fvi.solve(LinearControl(lambda t: -(1 + t) * np.eye(120), B, **data, cells=20))
    assert result.converged
    assert "would take too long" in result.refinement


def test_an_unconverged_solve_is_not_refined():
    with pytest.warns(fvi.ConvergenceWarning):
        result = fvi.solve(LinearControl(**ROCKET_CAR), max_iter=1)
    assert (result.verified, result.refined_objective, result.discretisation_error) == (
        False,
        None,
        None,
    )
    assert result.summary()["refinement"].startswith("not verified")


LAG = {"A": -1, "B": 1, "initial": 0.5, "lower": -1, "upper": 1, "state_quadratic": 1}


@pytest.mark.parametrize("excess", [5e-3, 1e-6])
def test_a_final_state_that_only_the_mesh_reaches_is_not_verified(excess):
    # Full thrust ends at 1 − 0.5/e, but in ten of Euler's steps at 1 − 0.5·0.9¹⁰, 0.0096 further.
    result = fvi.solve(LinearControl(**LAG, horizon=1, cells=10, final=1 - 0.5 / math.e + excess))
    assert result.converged
    assert (result.verified, result.refined_objective) == (False, None)
    assert "reaches the final state" in result.refinement


def test_a_final_state_just_within_reach_is_verified():
    # Braking until t = s first costs 2(eˢ − 1)/e of the final state.
    result = fvi.solve(LinearControl(**LAG, horizon=1, cells=1000, final=1 - 0.5 / math.e - 1e-2))
    assert result.verified
    assert result.switching_times == [[pytest.approx(math.log1p(1e-2 * math.e / 2), abs=1e-11)]]


@pytest.mark.parallel
@pytest.mark.parametrize("grading", [1, 2])
@pytest.mark.parametrize(
    ("data", "optimum"),
    [
        ({"A": 0, "B": lambda t: 1 + t, "terminal_linear": 1}, -7 / 6),
        ({"A": -1, "B": lambda t: np.exp(2 * t), "terminal_linear": math.e}, (1 - math.e**6) / 12),
        ({"A": 0, "B": lambda t: 1 + t, "final": 1}, 3 / 14),
        (
            {
                "A": np.zeros((2, 2)),
                "B": [[1, lambda t: 3 * t], [0, lambda t: t]],
                "terminal_linear": [1, 2],
            },
            -14 / 3,
        ),
    ],
    ids=["alone", "with decay", "final", "two inputs"],
)
def test_the_estimated_error_allows_for_a_varying_input_matrix(data, optimum, grading):
    # The control is −Bᵀp, so the optimum is −½∫|Bᵀp|²; with `final` it is 1/(2∫B²).
    mesh = {"horizon": 1, "cells": 1000, "grading": grading}
    result = fvi.solve(LinearControl(**data, **mesh, initial=0, control_quadratic=1))
    assert not result.verified  # Or the error would be exact, and not the estimate.
    assert result.discretisation_error == pytest.approx(result.objective - optimum, rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", [{"cells": 1000}, {"cells": 101, "grading": 1.5}])
def test_minimum_time(mesh):
    result = fvi.solve(fvi.catalog.load("minimum-time", **mesh))
    assert (result.horizon, result.refined_objective) == pytest.approx((2, 2), abs=1e-11)
    assert result.switching_times == [[pytest.approx(1, abs=1e-11)]]
    assert result.distance < 1e-9


@pytest.mark.parametrize(
    ("data", "time", "switches"),
    [
        ({"A": -1, "B": 1, "initial": 0, "final": 0.5}, math.log(2), []),
        ({"initial": [0.5, -1], "final": 0}, 1, []),
        ({"initial": [0, 1], "final": [1, 1]}, 2 * math.sqrt(2) - 2, [math.sqrt(2) - 1]),
        ({"initial": [-1e8, 0], "final": 0}, 2e4, [1e4]),
        (
            {"A": 0, "B": lambda t: np.exp(1e6 * t), "initial": 0, "final": 1e-6},
            math.log(2) / 1e6,
            [],
        ),
    ],
    ids=["no switch", "on the switching curve", "first of two windows", "far", "overflows by 1"],
)
def test_least_times_in_closed_form(data, time, switches):
    result = fvi.solve(LinearControl(**DOUBLE_INTEGRATOR | data, horizon="minimize"))
    assert result.horizon == pytest.approx(time, rel=1e-11)
    assert result.switching_times[0] == pytest.approx(switches, rel=1e-11)


def test_a_brief_arrival_is_not_passed_over():
    data = {"drift": np.cos, "initial": 0, "final": 0.999, "lower": -1, "upper": 1}
    first = brentq(lambda t: math.sin(t) + 1e-3 * t - 0.999, 0, math.pi / 2, xtol=1e-14)
    result = fvi.solve(LinearControl(0, 1e-3, **data, horizon="minimize"))
    assert result.horizon == pytest.approx(first, rel=1e-10)


def test_the_log_has_a_line_for_each_search_and_none_for_its_trials(caplog):
    with caplog.at_level("INFO", logger="fvi"):
        fvi.solve(fvi.catalog.load("minimum-time"))
        fvi.solve(LinearControl(**LAG, horizon=1, final=0.5))
    for words in ("least horizon is 2", "switches on the mesh: 1", "within reach"):
        assert words in caplog.text
    assert caplog.text.count("horizon") == 1


def test_the_lander_agrees_with_shooting():
    def miss(times):
        switch, end = times
        start = [620 - 10 * switch - 0.81 * switch**2, -10 - 1.62 * switch]
        rate = lambda t, x: [x[1], 5 * math.exp(t / 600) - 1.62]  # noqa: E731
        return solve_ivp(rate, (switch, end), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    result = fvi.solve(fvi.load(ROOT / "controls/lander.toml"))
    found = [*result.switching_times[0], result.horizon]
    assert found == pytest.approx(fsolve(miss, [15, 30], xtol=1e-12), abs=1e-9)

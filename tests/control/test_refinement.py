"""Refinement for stiff, large and unstable plants, and for inputs with time to spare."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import block_diag, expm
from scipy.optimize import brentq, minimize_scalar

import fvi
from fvi.control import LinearControl
from fvi.control.model.system import make_system
from fvi.control.switching.exact_flow import Candidate
from fvi.control.switching.schedule import Arcs, Schedule, UnverifiedError
from fvi.control.switching.spare_inputs import MeshControl, least_time
from fvi.control.switching.switching_times import Refinement
from fvi.linalg import Comm
from tests.control.reference import rescaled

BOX = {"lower": -1, "upper": 1}


def solve(A, B, **data):
    return fvi.solve(LinearControl(A, B, **BOX | {"scheme": "exact", "cells": 200} | data))


def least_time_from(A, B, initial, final, arcs, horizon, costate):
    """The refinement and its guess, for a schedule that no mesh has given."""
    costs = {"terminal": (None,) * 4, "running": (None, None)}
    ends = {"initial": initial, "final": final, "drift": None}
    system = make_system(A, B, Comm.alone(), **ends, bounds=(-1, 1), **costs)
    none = np.zeros((0, system.states))
    guess = Candidate(Schedule(arcs, horizon), np.array(costate, float), np.zeros(0), none, none)
    return Refinement(system, horizon, list(range(system.inputs)), free_horizon=True), guess


def follow(A, B, initial, schedule):
    """The final state, by SciPy's exponential."""
    n, x = len(A), np.zeros(len(A)) + initial
    for start, end in pairwise(np.union1d(schedule.times, [0, schedule.horizon])):
        M = np.zeros((n + 1, n + 1))
        M[:n] = np.column_stack([A, np.reshape(B, (n, -1)) @ schedule.levels(np.array([start]))[0]])
        x = expm((end - start) * M)[:n] @ [*x, 1]
    return x


def lagged(rate):
    return [[0, 1, 0], [0, 0, 1], [0, 0, -rate]], [0, 0, rate]


def plant(kind):
    """A, B and a horizon, with 100 states."""
    if kind == "random":
        rng = np.random.default_rng(0)
        return rng.normal(size=(100, 100)) / 10 - 1.1 * np.eye(100), rng.normal(size=100), 5
    n = 100 if kind == "heat rod" else 50
    K = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    if kind == "heat rod":
        return 101**2 * K, 101**2 * np.eye(100)[0], 0.3
    return np.block([[0 * K, np.eye(n)], [K, 0.02 * K]]), np.eye(100)[n], 60


def sign_changes(function, times):
    values = np.sign([function(t) for t in times])
    crossed = np.flatnonzero(values[1:] != values[:-1])
    return np.array([brentq(function, *times[k : k + 2], xtol=1e-15) for k in crossed])


@pytest.mark.parallel
@pytest.mark.parametrize("rate", [1e4, 1e8, 1e12])
def test_a_switch_in_a_boundary_layer(rate):
    # With s the time to go, Bᵀp = a(exp(−s/10) − exp(−rate s)) − rate exp(−rate s)/100.
    a, A = 0.1 * rate / (rate - 0.1), [[-0.1, 0.1], [0, -rate]]
    s = math.log(1 + rate / (100 * a)) / (rate - 0.1)

    def integral(s):
        return 10 * a * -math.expm1(-s / 10) + (a / rate + 0.01) * math.expm1(-rate * s)

    result = solve(A, [0, rate], initial=[1, 0], horizon=10, terminal_linear=[1, -0.01])
    assert result.switching_times == [[pytest.approx(10 - s, abs=1e-14)]]
    optimum = math.exp(-1) + 2 * integral(s) - integral(10)
    assert result.refined_objective == pytest.approx(optimum, abs=1e-12)


def test_two_switches_in_nested_layers_that_no_mesh_shows():
    rates, prices = np.array([1, 1e4, 1e8]), np.array([1, -1e-2, 1e-4])
    result = solve(-np.diag(rates), rates, initial=0, horizon=2, terminal_linear=prices)
    to_go = sign_changes(lambda s: prices * rates @ np.exp(-rates * s), np.geomspace(1e-10, 2))
    assert to_go.size == 2
    assert result.switching_times[0] == pytest.approx(2 - to_go[::-1], abs=1e-14)


def test_a_pulse_that_outlives_the_eigenvalues():
    # Forty equal lags delay by forty time constants: Bᵀp = rate × a Poisson weight − 1.
    n, rate = 40, 1e4
    A = block_diag(rate * (np.eye(n, k=-1) - np.eye(n)), 0)
    B, prices = np.zeros((2, n + 1))
    B[[0, n]], prices[[n - 1, n]] = (rate, 1), (1, -1)
    result = solve(A, B, initial=0, horizon=10, terminal_linear=prices)

    def switching(s):
        return rate * (rate * s) ** (n - 1) * math.exp(-rate * s) / math.factorial(n - 1) - 1

    to_go = sign_changes(switching, np.linspace(0, 0.02))
    assert result.switching_times[0] == pytest.approx(10 - to_go[::-1], abs=1e-12)


@pytest.mark.parametrize("rate", [1e4, 1e9])
def test_a_stiff_system_with_a_running_and_a_terminal_cost(rate):
    def cost(switch):  # Without the lag, which changes it by about 40/rate.
        t = np.polynomial.Polynomial([0, 1])
        early, late = 6 + t - t**2 / 2, 6 + t - t**2 / 2 + (t - switch) ** 2
        before, after = ((x**2 + x.deriv() ** 2).integ() / 2 for x in (early, late))
        return before(switch) + after(5) - after(switch)

    costs = {"state_quadratic": [1, 1, 0], "terminal_quadratic": [0, 0, 1]}
    result = solve(*lagged(rate), initial=[6, 1, 0], horizon=5, **costs)
    best = minimize_scalar(cost, bounds=(2, 4), options={"xatol": 1e-9}).fun
    assert result.refined_objective == pytest.approx(best, abs=50 / rate)
    assert 5 - result.switching_times[0][1] == pytest.approx(math.log(2) / rate, rel=1e-4)


def test_a_stiff_system_whose_other_data_vary():
    rate = 1e6
    data = {"drift": [np.cos, 0], "upper": lambda t: 1 + t, "terminal_linear": [1, -1e-3]}
    B = [lambda t: np.sin(3 * t) - 0.5, rate]
    result = solve([[-1, 0], [0, -rate]], B, initial=0, horizon=1, **data)

    def switching(t):
        return (math.sin(3 * t) - 0.5) * math.exp(t - 1) - 1e-3 * rate * math.exp(rate * (t - 1))

    switches = sign_changes(switching, np.linspace(0, 1))
    assert result.switching_times[0] == pytest.approx(switches, abs=1e-12)

    def gain(t):
        return math.cos(t) * math.exp(t - 1) + switching(t) * (-1 if switching(t) > 0 else 1 + t)

    points = [*switches, 1 - 50 / rate]
    assert result.refined_objective == pytest.approx(quad(gain, 0, 1, points=points)[0], abs=1e-11)


@pytest.mark.parametrize("kind", ["heat rod", "chain", "random"])
def test_a_hundred_states(kind):
    A, B, horizon = plant(kind)
    prices = np.cos(19 * np.linspace(0, 1, 102)[1:-1])
    modes, vectors = np.linalg.eig(A)
    weights = (prices @ vectors) * np.linalg.solve(vectors, B)

    def switching(t):
        return (weights @ np.exp(modes * (horizon - t))).real

    switches = sign_changes(switching, np.linspace(0, horizon, 2000))
    first = -np.sign(switching(0))
    end = follow(A, B, 0, Schedule([Arcs.bang_bang(first, switches)], horizon))
    # This quadratic cost has those prices as its gradient at that end.
    result = solve(A, B, initial=0, horizon=horizon, terminal_quadratic=1, target=end - prices)
    assert result.switching_times[0] == pytest.approx(switches, abs=1e-9 * horizon)
    assert result.refined_objective == pytest.approx(prices @ prices / 2, rel=1e-11)

    arcs = [Arcs.bang_bang(first, 1.0005 * switches)]
    refinement, guess = least_time_from(A, B, 0, end, arcs, 1.001 * horizon, prices)
    assert refinement.optimum(guess).objective == pytest.approx(horizon, rel=1e-10)


@pytest.mark.parametrize("rate", [100, 1e4, 1e8])
def test_least_time_behind_a_lag(rate):
    # The last arc, c, empties the lag. With ∫u dt = 0 and −∫tu dt = 100, the first is √(100 + c²).
    last = math.log(2) / rate
    first = math.sqrt(100 + last**2)
    result = solve(*lagged(rate), initial=0, final=[100, 0, 0], horizon="minimize")
    assert result.switching_times[0] == pytest.approx([first, 2 * first + last], abs=1e-11)
    assert result.horizon - result.switching_times[0][1] == pytest.approx(last, abs=1e-13)


@pytest.mark.parametrize(
    ("initial", "time"),
    [([60, 3], 94.6863877915), ([20, 3], 32.2374342740), ([13, 0], 20.4560741307)],
)
def test_least_time_of_a_far_oscillator(initial, time):
    result = solve(
        [[0, 1], [-1, 0]], [0, 1], initial=initial, final=0, horizon="minimize", cells=500
    )
    assert result.verified
    assert result.horizon == pytest.approx(time, abs=1e-10)
    assert np.diff(result.switching_times[0]) == pytest.approx(math.pi, abs=1e-10)


def axes(count):
    return np.kron([[0, 1], [0, 0]], np.eye(count)), np.kron([[0], [1]], np.eye(count))


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["euler", "exact"])
@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize(
    "distances", [(-100, 30), (0, 100), (100, 99.999), (100, -100), (30, 100, -70), (100, 5, 100)]
)
def test_an_axis_with_time_to_spare(distances, rotated, scheme):
    n = 2 * len(distances)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0] if rotated else np.eye(n)
    (A, B), final = axes(n // 2), turn @ np.pad(distances, (0, n // 2))
    data = {"initial": 0, "final": final, "horizon": "minimize", "scheme": scheme}
    result = solve(turn @ A @ turn.T, turn @ B, **data)
    assert result.verified
    assert result.horizon == pytest.approx(20, abs=1e-10)
    for distance, times, arcs in zip(
        distances, result.switching_times, result.singular_arcs, strict=True
    ):
        busy = abs(distance) == 100
        assert times == ([pytest.approx(10, abs=1e-9)] if busy else [])
        assert arcs == ([] if busy else [[0, result.horizon]])
    assert ("time to spare" in result.refinement) == any(result.singular_arcs)


@pytest.mark.parametrize("units", [1e-12, 1e12])
def test_a_coupled_spare_axis_in_any_units(units):
    A, B = axes(2)
    A[3, 1:3] = -0.3, 0.05
    data = BOX | {"A": A, "B": B, "initial": np.zeros(4), "final": [-100, 2, 0, 0]}
    scales = {"states": units ** np.array([1, -1, 0, 0.5]), "inputs": [units, 1], "time": units}
    result = fvi.solve(LinearControl(**rescaled(data | {"horizon": "minimize"}, **scales)))
    assert result.verified
    assert result.horizon == pytest.approx(20 * units, rel=1e-11)


def test_the_spare_inputs_control_is_admissible_and_arrives():
    A, B = block_diag([[0, 1], [0, 0]], lagged(1e3)[0]), np.zeros((5, 2))
    B[1, 0], B[4, 1], final = 1, 1e3, [100, 0, 30, 0, 0.5]
    arcs = [Arcs.bang_bang(1, np.array([9.9])), Arcs.bang_bang(1, np.zeros(0))]
    refinement, guess = least_time_from(A, B, 0, final, arcs, 19.9, [-0.1, 1, 0, 0, 0])
    mesh = MeshControl(np.array([0, 19.9]), np.zeros((1, 2)), [np.zeros(0)] * 2, [1])
    optimum = least_time(refinement, guess, mesh)
    assert optimum.objective == pytest.approx(20, abs=1e-11)
    assert np.abs(optimum.schedule.inputs[1].levels).max() <= 1
    assert follow(A, B, 0, optimum.schedule) == pytest.approx(final, abs=1e-8)


@pytest.mark.parametrize("excess", [-1e-4, 1e-4])
def test_an_axis_that_only_the_mesh_finds_quick_enough(excess):
    A, reach = block_diag([[0, 1], [0, 0]], -0.1), 10 * -math.expm1(-2) + excess
    data = {"initial": 0, "final": [100, 0, reach], "horizon": "minimize", "scheme": "euler"}
    result = solve(A, [[0, 0], [1, 0], [0, 1]], **data)
    assert result.refined_objective == pytest.approx(max(20, -10 * math.log1p(-reach / 10)))
    assert [bool(own) for own in result.singular_arcs] == [excess > 0, excess < 0]


@pytest.mark.parallel
@pytest.mark.parametrize("distance", [10, 61])
def test_an_unstable_axis_with_time_to_spare(distance):
    # The pendulum grows by 1e12 and by 1e30, and is held at 0 for most of the time.
    A, B = axes(2)
    A[3, 1] = 19.62
    result = solve(A, B, initial=[distance, 0.02, 0, 0], final=0, horizon="minimize")
    assert result.refined_objective == pytest.approx(2 * math.sqrt(distance), rel=1e-11)
    assert result.singular_arcs == [[], [[0, result.horizon]]]


@pytest.mark.parametrize("horizon", [26, 55, 126])
def test_an_asymptote_has_no_least_time(horizon):
    # x = 1 − exp(−t) misses 1 by less than 1e-11, and Pontryagin's conditions hold.
    arcs = [Arcs.bang_bang(1, np.zeros(0))]
    refinement, guess = least_time_from(-1, 1, 0, 1, arcs, horizon, [-1])
    with pytest.raises(UnverifiedError, match="shorter time"):
        refinement.optimum(guess)


def test_a_miss_that_only_decays_is_not_verified():
    # The second state stays positive, though the mesh's control comes within 1e-13.
    data = {"initial": [-1, 1], "final": 0, "lower": 0, "horizon": "minimize"}
    assert not solve([[-1, 0], [0, -10]], [1, 1], **data).verified


def test_a_target_just_short_of_an_asymptote():
    result = solve(-1, 1, initial=0, final=1 - 2.0**-20, horizon="minimize")
    assert result.refined_objective == pytest.approx(20 * math.log(2), rel=1e-8)


@pytest.mark.parametrize("turns", [1, 3])
def test_a_corner_at_which_the_hamiltonian_is_zero(turns):
    result = solve([[0, 1], [-1, 0]], [0, 1], initial=[2 * turns, 0], final=0, horizon="minimize")
    assert result.refined_objective == pytest.approx(turns * math.pi, rel=1e-6)


@pytest.mark.parallel
def test_a_first_arrival_that_euler_passes_over():
    # Braking from 2 to 1 takes a distance of 1.5, and more on Euler's mesh, which must turn back.
    data = {"initial": [0, 2], "final": [1.505, 1], "horizon": "minimize"}
    result = solve(*axes(1), **data, scheme="euler", cells=50)
    assert result.objective > 4
    assert result.refined_objective == pytest.approx(2 * math.sqrt(4.005) - 3, rel=1e-11)


def test_a_time_that_the_drift_alone_sets():
    data = {"drift": [0, 1], "initial": 0, "final": [1, 5], "horizon": "minimize"}
    assert solve(np.zeros((2, 2)), [1, 0], **data).refined_objective == pytest.approx(5, abs=1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize("horizon", [10, 30, 69])
def test_a_plant_that_is_held_against_its_growth(horizon):
    # x′ = x + u from 0.3 is taken to the edge at −1, where full thrust holds it, while y′ = u runs.
    def cost(x):
        # With u = −1 until s: x(T) + 1 = exp(T) (2 exp(−s) − 0.7).
        s = -math.log((0.7 + (x + 1) * math.exp(-horizon)) / 2)
        return (x**2 + (horizon + 2 * s) ** 2) / 2

    data = {"initial": [0.3, 0], "horizon": horizon, "target": [0, 2 * horizon]}
    result = solve([[1, 0], [0, 0]], [1, 1], **data, terminal_quadratic=1, cells=1000)
    assert result.refined_objective == pytest.approx(minimize_scalar(cost).fun, rel=1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize("horizon", [10, 69])
def test_growth_that_the_answer_shares(horizon):
    data = {"initial": [1, 0], "horizon": horizon, "terminal_linear": [1, 0]}
    result = solve([[1, 2], [-2, 1]], [0, 1], **data, cells=500)
    # Bᵀp = exp(s) sin 2s, with s the time to go.
    to_go = np.arange(math.pi / 2, horizon, math.pi / 2)
    assert result.switching_times[0] == pytest.approx(horizon - to_go[::-1], abs=1e-10)
    s = np.array([0, *to_go, horizon])
    gain = np.abs(np.diff(np.exp(s) * (np.sin(2 * s) - 2 * np.cos(2 * s)) / 5)).sum()
    optimum = math.exp(horizon) * math.cos(2 * horizon) - gain
    assert result.refined_objective == pytest.approx(optimum, rel=1e-11)


def test_a_start_beyond_the_edge_of_what_can_be_held_is_not_verified():
    arcs = [Arcs.bang_bang(-1, np.array([1.0]))]
    refinement, guess = least_time_from(
        [[1, 0], [0, 0]], [1, 1], [1.01, 0], [0, 30], arcs, 32, [0, -1]
    )
    with np.errstate(all="ignore"), pytest.raises(UnverifiedError):
        refinement.optimum(guess)


def test_the_limits_are_named():
    data = {"initial": 0, "horizon": 1, "terminal_linear": [1, 1]}
    assert "fastest time constant" in solve([[-1, 0], [0, -1e15]], [1, 1], **data).refinement
    swinging = block_diag([[0, 1e6], [-1e6, 0]], 0)
    result = solve(swinging, [0, 0, 1], **data | {"terminal_linear": [0, 0, 1]})
    assert "100,000 panels" in result.refinement

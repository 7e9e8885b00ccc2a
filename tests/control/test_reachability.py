"""What is claimed of the continuous system and of its mesh, and the least time."""

import json
import math
from unittest.mock import Mock

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import fvi
from fvi.cli.entry import main
from fvi.control import LinearControl
from fvi.control.solvers import least_time
from tests.control.reference import DOUBLE_INTEGRATOR, TRANSFER, rescaled
from tests.solving import fails

pytestmark = pytest.mark.filterwarnings("ignore:.*cells are too few:RuntimeWarning")

SCHEMES = pytest.mark.parametrize("scheme", ["euler", "exact"])
BOX = {"lower": -1, "upper": 1}
LEAST = {"horizon": "minimize"}
OSCILLATOR = BOX | LEAST | {"A": [[0, 1], [-1, 0]], "B": [0, 1], "final": 0}
LAG = BOX | LEAST | {"A": [[0, 1, 0], [0, 0, 1], [0, 0, -100]], "B": [0, 0, 100]}
LAG |= {"initial": 0, "final": [100, 0, 0]}
PENDULUM = BOX | {"A": [[0, 1], [4, 0]], "B": [[0], [1]], "final": [0, 0], "cells": 300}
CART_POLE = BOX | {
    "A": [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 11, 0]],
    "B": [[0], [1], [0], [-1]],
    "initial": [0, 0, 0, 0],
    "final": [110, 0, 0, 0],
}
ONLY_THE_MESH = "only the mesh reaches"


def largest_step_error(data, result):
    """How far the result's states are from SciPy's exact steps, one cell at a time."""
    A, B = np.array(data["A"]), np.array(data["B"])
    M = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
    flows = expm(np.diff(result.times)[:, None, None] * M)[:, :-1]
    ends = np.einsum("krc,kc->kr", flows, np.hstack([result.state, result.control])[:-1])
    return np.abs(ends - result.state[1:]).max()


@pytest.mark.parallel
@SCHEMES
@pytest.mark.parametrize(
    ("horizon", "status"),
    [(1.999, "unreachable"), (2, "mesh-too-coarse"), (2.01, "mesh-too-coarse")],
)
def test_a_miss_is_blamed_on_the_system_only_below_its_least_time(scheme, horizon, status):
    result = fails(LinearControl(**TRANSFER | {"horizon": horizon}, cells=1, scheme=scheme))
    assert result.status == status
    assert result.objective == 0
    if status == "mesh-too-coarse":
        assert "Use more cells" in result.message
        assert ('scheme = "exact"' in result.message) == (scheme == "euler")


@pytest.mark.parallel
def test_a_state_that_only_the_mesh_reaches():
    # The least time is ln 2 = 0.693147, and Euler's is 0.692907.
    data = BOX | {"A": -1, "B": 1, "initial": -1, "final": 0, "control_quadratic": 1}
    result = fvi.solve(LinearControl(**data, horizon=0.6931))
    assert result.converged
    assert ONLY_THE_MESH in result.message
    assert ONLY_THE_MESH not in fvi.solve(LinearControl(**data, horizon=0.6932)).message
    assert fails(LinearControl(**data, horizon=0.6931, scheme="exact")).status == "unreachable"


@pytest.mark.parametrize(
    ("data", "furthest"),
    [
        ({"B": lambda t: np.sin(512 * np.pi * t), **BOX}, 2 / math.pi),
        ({"B": 1, "lower": 0, "upper": lambda t: t**2}, 1 / 3),
    ],
    ids=["B swings with the cells", "a bound varies"],
)
@pytest.mark.parametrize(("share", "status"), [(0.99, "mesh-too-coarse"), (1.02, "unreachable")])
def test_what_happens_within_a_cell_counts(data, furthest, share, status):
    options = {"initial": 0, "horizon": 1, "cells": 4, "scheme": "exact"}
    assert fails(LinearControl(0, **data, **options, final=share * furthest)).status == status


@pytest.mark.parametrize(("second", "status"), [(-0.2, "mesh-too-coarse"), (-0.9, "unreachable")])
def test_a_manoeuvre_in_the_last_microseconds_counts(second, status):
    # From (1, 1), full reverse passes (2s − 1, 2s² − 1), the edge of all that can be reached.
    rates = np.array([1e6, 2e6])
    data = BOX | {"initial": 0, "final": [0.2, second], "horizon": 1, "scheme": "exact"}
    assert fails(LinearControl(-np.diag(rates), rates, **data)).status == status


@pytest.mark.parallel
@pytest.mark.parametrize(
    "data",
    [{"lower": 0}, {"A": np.zeros((2, 2)), "B": [1, 2], "lower": None}],
    ids=["it cannot brake", "it moves along a line"],
)
def test_a_plane_holds_against_unbounded_inputs(data):
    assert fails(LinearControl(**TRANSFER | {"upper": None} | data)).status == "unreachable"


@pytest.mark.parametrize("size", [1e5, 1e8, 1e9])
def test_a_miss_within_the_tolerance_of_a_large_state_is_no_obstruction(size):
    # Once the first state arrives, the second misses by 7e-5 at least. The first's size is 2.
    data = {"initial": [1, size], "final": [0, size * 0.98**100], "horizon": 2, "cells": 100}
    result = fvi.solve(LinearControl(np.diag([0, -1]), [1, 1e-3], **data, **BOX))
    assert result.converged
    assert (np.abs(result.state[-1] - data["final"]) <= 1e-8 * np.array([2, size])).all()


@pytest.mark.parametrize(
    ("initial", "time"),
    [([60, 3], 94.6863877915), ([20, 3], 32.2374342740), ([13, 0], 20.4560741307)],
)
def test_the_least_time_over_many_swings(initial, time):
    result = fvi.solve(LinearControl(**OSCILLATOR, initial=initial, scheme="exact"))
    assert result.verified
    assert result.horizon == pytest.approx(time, rel=1e-10)


@pytest.mark.parametrize("data", [OSCILLATOR | {"initial": [60, 3]}, LAG], ids=["swings", "stiff"])
def test_eulers_error_is_not_called_unreachable(data):
    result = fails(LinearControl(**data))
    assert (result.status, result.objective) == ("mesh-too-coarse", None)
    assert 'scheme = "exact"' in result.message


def test_the_least_time_is_found_though_euler_adds_swings():
    result = fvi.solve(LinearControl(**OSCILLATOR, initial=[13, 0], cells=750))
    assert result.objective > 24
    assert result.horizon == pytest.approx(20.4560741307, rel=1e-10)


def test_the_least_time_behind_a_lag():
    # The velocity and the lag end at 0 if the middle arc is as long as the other two.
    def arcs(first):
        last = math.log(2) / 100  # The lag has settled at −1 by then.
        return first, first + last, last

    def miss(first):
        x = np.array([0.0, 0, 0, 1])
        for length, u in zip(arcs(first), (1, -1, 1), strict=True):
            M = np.zeros((4, 4))
            M[:3, :3], M[:3, 3] = LAG["A"], u * np.array(LAG["B"])
            x = expm(length * M) @ x
        return x[0] - 100

    result = fvi.solve(LinearControl(**LAG, scheme="exact"))
    assert result.horizon == pytest.approx(sum(arcs(brentq(miss, 9, 11))), rel=1e-9)


@pytest.mark.parallel
@SCHEMES
def test_a_start_at_the_target_takes_no_time(scheme):
    data = DOUBLE_INTEGRATOR | LEAST | {"initial": [3, 1], "final": [3, 1], "lower": 0.5}
    problem = LinearControl(**data, cells=2, scheme=scheme)
    result = fvi.solve(problem)
    assert (result.converged, result.verified, result.distance) == (True, True, 0)
    assert result.horizon == result.objective == problem.horizon == 0
    assert result.times.tolist() == [0, 0, 0]
    assert result.state.tolist() == [[3, 1]] * 3


@pytest.mark.parametrize(("final", "code", "objective"), [(0, 0, 0), (2, 1, None)])
def test_the_command_writes_both_ends_of_the_least_time(tmp_path, final, code, objective):
    dynamics = f"[dynamics]\nA = [[-1]]\nB = [1]\ninitial = [0]\nfinal = [{final}]\n"
    path, bounds = tmp_path / "lag.toml", "[bounds]\nlower = -1\nupper = 1\n"
    path.write_text(f'kind = "linear-control"\nhorizon = "minimize"\n{dynamics}{bounds}')
    assert main(["solve", str(path), "--out", str(tmp_path / "out")]) == code
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["objective"] == objective


def test_a_search_that_ends_while_closing_in_claims_nothing():
    result = fails(LinearControl(**OSCILLATOR, initial=[1e6, 0], cells=50, scheme="exact"))
    assert (result.status, result.objective) == ("undetermined", None)


@pytest.mark.parallel
@pytest.mark.parametrize("units", [[1, 1], [1e12, 1e-12]])
def test_a_pendulum_is_reachable_if_the_bounds_can_hold_it(units):
    # It grows by 1e30, and full force balances it at 1/4.
    def problem(angle):
        data = PENDULUM | {"initial": [angle, 0], "horizon": 35}
        return LinearControl(**rescaled(data, states=units), grading=1.2, scheme="exact")

    result = fvi.solve(problem(0.249))
    assert result.converged
    assert np.abs(result.state[-1] / units).max() < 1e-8
    assert fails(problem(0.251)).status == "unreachable"
    if units == [1, 1]:
        assert largest_step_error(PENDULUM, result) < 1e-8


@pytest.mark.parallel
def test_the_least_time_of_a_cart_pole_that_grows_by_1e32():
    # There are four arcs, in mirror image. The growing mode must start and the decaying one end at
    # rest, so 1 − 2exp(−√11 a) = 0: the first arc tips the pole, and the last catches it.
    result = fvi.solve(LinearControl(**CART_POLE, **LEAST, scheme="exact"))
    tip = math.log(2) / math.sqrt(11)

    def miss(run):  # x + θ/11 is a double integrator with the gain 10/11.
        times = np.array([0, tip, tip + run, tip + 2 * run, 2 * tip + 2 * run])
        return 10 / 11 * np.array([1, -1, 1, -1]) @ np.diff((times[-1] - times) ** 2) / 2 - 110

    time = 2 * tip + 2 * brentq(miss, 5, 20)
    assert result.converged
    assert time <= result.objective <= time * (1 + 1e-4)
    assert largest_step_error(CART_POLE, result) < 1e-7
    assert result.state[-1] == pytest.approx(CART_POLE["final"], abs=1e-7)
    switching = result.costate[1:] @ np.array(CART_POLE["B"])
    assert (switching * result.control[:-1] <= 0).mean() > 0.99
    short = LinearControl(**CART_POLE, horizon=0.99 * time, scheme="exact")
    assert fails(short).status == "unreachable"


@SCHEMES
@pytest.mark.parametrize("bound", [1.9621, 1.9627, 1.963, 1.9642, 1.966])
def test_the_least_time_of_a_pendulum_that_can_barely_be_held(scheme, bound):
    # In units of the bound, the growing mode must start and the decaying one end at rest.
    rate, share = math.sqrt(19.62), 1.962 / bound

    def switched(time):
        return 2 / (1 - share + math.exp(-rate * time)) - (1 - share + math.exp(rate * time)) / 2

    data = {"initial": [0.1, 0], "final": 0, "lower": -bound, "upper": bound, "scheme": scheme}
    result = fvi.solve(LinearControl([[0, 1], [19.62, 0]], [0, 1], **data, **LEAST))
    assert (result.converged, result.verified) == (True, True)
    assert result.horizon == pytest.approx(brentq(switched, 0.1, 5), rel=1e-8)


@pytest.mark.parallel
@SCHEMES
@pytest.mark.parametrize(
    "data",
    [
        {"A": -1, "B": 1, "initial": 0, "final": 1},
        {"A": -1, "B": 1, "initial": 1, "lower": 0},
        {"A": [[-1, 0], [0, -2]], "B": [1, 0], "initial": [1, 1]},
        {"A": -np.eye(2), "B": [1, 1], "initial": [1, 0.5]},
        {"A": [[0, 1, 0], [0, 0, 1], [0, 0, -1]], "B": [0, 1, 0], "initial": [1, 0, 0.1]},
    ],
    ids=["at full power", "with none", "a free mode", "twins", "a disturbance"],
)
def test_a_state_that_is_only_approached_has_no_least_time(scheme, data):
    result = fails(LinearControl(**BOX | LEAST | {"final": 0} | data, scheme=scheme))
    assert (result.status, result.objective) == ("unreachable", None)
    assert "only approached" in result.message


@pytest.mark.parametrize(
    ("data", "time"),
    [
        ({"A": -1, "B": 1, "initial": 0, "final": 1 - 1e-9}, math.log(1e9)),
        ({"A": 0, "B": lambda t: max(1 - t, 0), "initial": 0, "final": 0.5}, 1),
        ({"A": [[0, 1], [0, 0]], "B": [0, 1], "initial": 0, "final": [0.5, 1], "lower": 0}, 1),
        ({"A": [[0, 0], [0, -100]], "B": [1, 0], "initial": [2, 1], "final": 0}, 2),
    ],
    ids=["near the limit", "the input dies out", "on the edge for ever", "a mode has died out"],
)
def test_a_state_that_is_barely_reached_has_a_least_time(data, time):
    result = fvi.solve(LinearControl(**BOX | LEAST | data, scheme="exact"))
    assert result.converged
    assert result.objective == pytest.approx(time, rel=1e-6)


def test_planes_that_gain_little_are_passed_over(monkeypatch):
    n = 40
    A, B = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)), n**2 * np.eye(n)[0]
    data = {"initial": 0, "final": np.linalg.solve(-A, B) / 2, "lower": 0, "upper": 1}
    monkeypatch.setattr(least_time, "approach", approach := Mock(wraps=least_time.approach))
    rod = LinearControl(A, B, **data, **LEAST, cells=200, scheme="exact")
    M = np.block([[A, B[:, None]], [np.zeros((1, n + 1))]])
    flow, x = expm(rod.horizon / 200 * M)[:-1], np.zeros(n)
    result = fvi.solve(rod)
    for u in result.control[:-1]:
        x = flow @ np.append(x, u)
    assert result.converged
    assert approach.call_count < 150
    assert x == pytest.approx(data["final"], abs=1e-8)


def test_a_miss_that_only_decays_on_the_mesh_is_blamed_on_it():
    A = [[0, 1, 0], [980, 0, -2.8], [0, 0, -1e4]]
    data = BOX | LEAST | {"initial": [0.001, 0, 0], "final": 0, "cells": 2, "scheme": "exact"}
    assert fails(LinearControl(A, [0, 0, 1e4], **data)).status == "mesh-too-coarse"

"""The exact scheme's steps, against closed forms and SciPy."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import factorial

import fvi
from fvi.control.model.system import make_system
from fvi.control.schemes.exact import Exact
from fvi.linalg import Comm


def steps(A, B, nodes, drift=None, Q=1):
    """[A, B, drift] and W of each cell."""
    rest = {"bounds": (None, None), "terminal": (None,) * 4, "running": (Q, None)}
    system = make_system(A, B, Comm.alone(), initial=0, final=None, drift=drift, **rest)
    found = Exact().steps(system, np.array(nodes[:-1], dtype=float), np.diff(nodes) * 1.0)
    return np.concatenate([found.A, found.B, found.drift[..., None]], axis=2), found.W


def integrated(M, times, Q=None):
    """The same for one cell by SciPy, which restarts at each of the times."""
    n, size = np.shape(M(times[0]))
    Q = np.eye(n) if Q is None else Q

    def rate(t, y):
        x, data = y[: n * size].reshape(n, size) + np.eye(n, size), np.array(M(t))
        moves = data[:, :n] @ x + data * (np.arange(size) >= n)
        return np.append(moves, x.T @ Q @ x)

    y = np.zeros((n + size) * size)
    for a, b in itertools.pairwise(times):
        span = np.nextafter(a, b), np.nextafter(b, a)
        y = solve_ivp(rate, span, y, "DOP853", rtol=3e-14, atol=1e-17).y[:, -1]
    y /= times[-1] - times[0]
    return y[: n * size].reshape(n, size), y[n * size :].reshape(size, size)


def split(M, varies=True):
    """A, B and the drift of a function that gives [A, B, drift]."""
    n = len(M(0.0))
    A = (lambda t: np.array(M(t))[:, :n]) if varies else np.array(M(0.0))[:, :n]
    return {
        "A": A,
        "B": lambda t: np.array(M(t))[:, n:-1],
        "drift": lambda t: np.array(M(t))[:, -1],
    }


def assert_close(found, expected, tol=2e-12):
    for ours, theirs in zip(found, expected, strict=True):
        assert np.abs(ours - theirs).max() <= tol * np.abs(theirs).max()


def mathieu(t):
    return [[0, 1, 0, np.sin(t)], [-4 - 3 * np.cos(5 * t), -0.1, 1 + t, 0]]


def wiggly(t):
    return [[-1, 2, t * np.cos(60 * t), 1], [0, 0.5, 1, np.sin(45 * t)]]


def stiff(t):
    return [[-0.1, 1 + t, 0, 0], [np.sin(t), -900 * (2 + np.cos(3 * t)), 1000, 500 * t]]


def stiff_and_forced(t):
    return [[-0.1, 1, 0, np.cos(t)], [1, -2000, 1000 * np.exp(t), 500 * np.sin(9 * t)]]


PLANTS = [
    (mathieu, True),
    (wiggly, True),
    (wiggly, False),
    (stiff, True),
    (stiff_and_forced, False),
]


@pytest.mark.parametrize(("M", "varies"), PLANTS)
def test_varying_steps_agree_with_scipy(M, varies):
    nodes = [0, 1e-9, 0.01, 0.3, 1]
    rates, W = steps(nodes=nodes, **split(M, varies))
    for cell in range(4):
        assert_close((rates[cell], W[cell]), integrated(M, nodes[cell : cell + 2]))


@pytest.mark.parametrize(("M", "varies"), PLANTS)
@pytest.mark.parametrize(("scale", "second"), [(1e12, 1e-12), (1e-12, 1e12)])
def test_varying_steps_do_not_depend_on_units(M, varies, scale, second):
    units = np.array([scale, 1 / scale, 1e5, 1])
    ratios = units[:2, None] / units / second
    data = split(lambda t: ratios * M(t / second), varies)
    rates, W = steps(nodes=[0.25 * second, 0.5 * second], Q=units[:2] ** -2, **data)
    assert_close((rates[0] / ratios, W[0] * np.outer(units, units)), integrated(M, [0.25, 0.5]))


@pytest.mark.parametrize("varies", [True, False])
@pytest.mark.parametrize("jump", [0.5, 0.5 + 1e-7, 0.61234, 1 - 1e-7])
@pytest.mark.parametrize("after", [np.greater, np.greater_equal])
def test_jumps_count_from_where_they_are(jump, after, varies):
    def M(t):
        return [[-1 - 30 * varies * after(t, jump), 1 - 3 * after(t, jump), abs(t - jump)]]

    rates, W = steps(nodes=[0, 0.5, 1], **split(M, varies))
    assert_close((rates[0], W[0]), integrated(M, [0, 0.5]))
    assert_close((rates[1], W[1]), integrated(M, sorted({0.5, jump, 1})))


@pytest.mark.parametrize("varies", [True, False])
@pytest.mark.parametrize("rate", [1e4, 1e8, 1e13])
def test_a_very_stiff_lag_follows_its_input(rate, varies):
    A = (lambda t: -rate + 0 * t) if varies else -rate
    rates, W = steps(A, lambda t: rate * np.exp(t), [0, 1])
    gain = rate / (rate + 1)
    assert rates[0, 0] == pytest.approx([-1, gain * np.e, 0], rel=2e-12)
    mean_square = gain**2 * ((np.e**2 - 1) / 2 - 2 / (rate - 1) + 0.5 / rate)
    assert np.diag(W[0]) == pytest.approx([0.5 / rate, mean_square, 0], rel=1e-11, abs=0)


def test_many_varying_states():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(30, 30)), rng.normal(size=30)
    rates, _ = steps(lambda t: A * np.cos(t), B, [0, 0.5], Q=0)
    assert_close([0.5 * rates[0, :, :30] + np.eye(30)], [expm(A * np.sin(0.5))])


def rod(n):
    return (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))


@pytest.mark.parametrize("n", [12, 100])
def test_a_heat_rod_with_a_varying_source(n):
    # The source follows an oscillator, with which the system is constant.
    shapes = np.random.default_rng(0).normal(size=(n, 2))
    M = np.block([[rod(n), shapes], [np.zeros((2, n)), np.array([[0, 7], [-7, 0]])]])
    rates, _ = steps(
        rod(n), np.ones(n), [0, 0.1, 0.3], lambda t: shapes @ [np.sin(7 * t), np.cos(7 * t)]
    )
    assert_close([0.2 * rates[1, :, -1]], [expm(0.2 * M)[:n, n:] @ [np.sin(0.7), np.cos(0.7)]])


def test_a_heat_rod_whose_conductivity_varies():
    rates, _ = steps(lambda t: rod(20) * (1 + t), np.ones(20), [0, 0.1])
    assert_close([0.1 * rates[0, :, :20] + np.eye(20)], [expm(0.105 * rod(20))])


def test_cells_of_very_different_widths_share_a_call():
    nodes = [0, 1e-40, 1e-25, 1e-12, 1]
    rates, W = steps(0, np.exp, nodes)
    widths = np.diff(nodes)
    assert rates[:, 0, 1] == pytest.approx(np.exp(nodes[:-1]) * np.expm1(widths) / widths, 1e-13)
    assert W[:3, 1, 1] == pytest.approx(widths[:3] ** 2 / 3, rel=2e-12, abs=0)


@pytest.mark.parametrize("varies", [True, False])
def test_a_cell_may_span_batches(varies):
    turns = 2000.25
    A = (lambda t: 0 * t) if varies else 0
    rates, W = steps(A, lambda t: np.cos(2 * np.pi * turns * t), [0, 1])
    assert rates[0, 0, 1] == pytest.approx(1 / (2 * np.pi * turns), abs=1e-12)
    assert W[0, 1, 1] == pytest.approx(0.5 / (2 * np.pi * turns) ** 2, rel=1e-7)


def test_noise_is_refused():
    with pytest.raises(fvi.InputError, match=r"limit of .* noisy"):
        steps(rod(30), np.ones(30), [0, 1], lambda t: np.sin(1e15 * t))


def test_a_pole_is_refused():
    with pytest.raises(fvi.InputError, match=r"without bound near t = 0\.3333"):
        steps(-1, lambda t: 1 / (t - 0.33333), [0, 0.5, 1])


def test_an_overflow_is_not_finite():
    assert not np.isfinite(steps(lambda t: 2000 + t, 1, [0, 0.5])[0]).any()


def test_data_must_be_finite_inside_a_cell():
    with pytest.raises(fvi.InputError, match="B must hold finite numbers, got nan at t = 0"):
        steps(0, lambda t: np.sqrt(abs(t - 0.5) - 0.1), [0, 1])


@pytest.mark.parametrize("scale", [1, 1e12])
def test_constant_steps_agree_with_van_loans_exponential(scale):
    rng = np.random.default_rng(1)
    M, root = np.vstack([rng.normal(size=(5, 8)), np.zeros((3, 8))]), rng.normal(size=(5, 5))
    weight, units = np.pad(root @ root.T, (0, 3)), np.append(scale ** rng.uniform(-1, 1, 7), 1)
    scaled, Q = (M * units[:, None] / units)[:5], (weight / np.outer(units, units))[:5, :5]
    nodes = [0, 0.01, 0.5, 2]
    rates, W = steps(scaled[:, :5], scaled[:, 5:7], nodes, scaled[:, 7], Q)
    for cell, h in enumerate(np.diff(nodes)):
        whole = expm(h * np.block([[-M.T, weight], [0 * M, M]]))
        flow = whole[8:, 8:]
        found = rates[cell] * units / units[:5, None], W[cell] * np.outer(units, units)
        assert_close(found, ((flow - np.eye(8))[:5] / h, flow.T @ whole[:8, 8:] / h))


@pytest.mark.parametrize("h", [1e-300, 1e-12, 1, 1e6])
def test_slow_modes_keep_their_digits_beside_stiff_ones(h):
    poles = np.array([-1e-9, -1, -1e12])
    rates, W = steps(np.diag(poles), np.ones(3), [0, h])
    assert np.diag(rates[0]) == pytest.approx(np.expm1(poles * h) / h, rel=1e-13, abs=0)
    means = np.expm1(2 * poles * h) / (2 * poles * h)
    assert np.diag(W[0])[:3] == pytest.approx(means, rel=1e-13, abs=0)


@pytest.mark.parametrize("n", [3, 8, 20, 60])
def test_every_entry_of_a_long_chain_of_integrators(n):
    rates, W = steps(np.eye(n, k=1), np.eye(n)[-1], [0, 30], Q=np.eye(n)[0])
    powers = np.arange(n + 1)
    first_row = 30.0**powers / factorial(powers)
    assert rates[0, 0, 1:-1] == pytest.approx(first_row[1:] / 30, rel=1e-12, abs=0)
    means = np.outer(first_row, first_row) / (powers[:, None] + powers + 1)
    assert W[0, :-1, :-1] == pytest.approx(means, rel=1e-12, abs=0)

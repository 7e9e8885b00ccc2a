"""A control's true cost and miss, and the warning of Euler's error."""

import json
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fvi
from fvi.cli import printing, summary
from fvi.control import LinearControl
from fvi.control.accuracy.true_steps import TrueSteps
from tests.control.reference import ROCKET_CAR, SINGULAR_ARC, TRANSFER, at, simulate

pytestmark = pytest.mark.parallel

OSCILLATOR = {"A": [[0, 1], [-1, 0]], "B": [[0], [1]], "control_quadratic": np.eye(1)}
LEAST_ENERGY = OSCILLATOR | {"initial": [-0.5, 1], "final": [0, 0], "horizon": 20}
REGULATOR = {"state_quadratic": np.eye(2), "control_quadratic": np.eye(1), "initial": [0.1, 0]}
PENDULUM = REGULATOR | {"A": [[0, 1], [19.62, 0]], "B": [[0], [1]], "horizon": 16}
SCALAR = {"A": [[-1]], "B": [[1]], "initial": [1], "horizon": 1, "control_quadratic": np.eye(1)}


def solve(data, *method, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cells are too few")
        return fvi.solve(LinearControl(**data), *method, **options)


def plant(data, result, *, feedback=False, breaks=()):
    """The running cost and the final state by SciPy."""
    Q, R = (data.get(f"{name}_quadratic") for name in ("state", "control"))
    y, times = np.append(data["initial"], 0.0), result.times

    def rate(t, y, u):
        x = y[:-1]
        cost = (0 if Q is None else x @ Q @ x) + (0 if R is None else u @ R @ u)
        return [
            *at(data["A"], t) @ x + at(data["B"], t) @ u + at(data.get("drift", 0), t),
            cost / 2,
        ]

    for k, u in enumerate(result.control[:-1]):
        if feedback:
            wanted = u - result.gains[k] @ (y[:-1] - result.state[k])
            u = np.clip(wanted, data.get("lower", -np.inf), data.get("upper", np.inf))
        start = times[k]
        for stop in [*(t for t in breaks if start < t < times[k + 1]), times[k + 1]]:
            span, start = (np.nextafter(start, stop), np.nextafter(stop, start)), stop
            y = solve_ivp(rate, span, y, "DOP853", args=(u,), rtol=1e-12, atol=1e-15).y[:, -1]
    return y[-1], y[:-1]


def text(data, result):
    record = summary.record(LinearControl(**data), result, 0, 0)
    return " ".join(summary.text(record).split())


@pytest.mark.parametrize(
    "data", [ROCKET_CAR, SINGULAR_ARC, TRANSFER | {"state_quadratic": np.eye(2)}]
)
@pytest.mark.parametrize("mesh", [{"cells": 2}, {"cells": 50}, {"cells": 601, "grading": 1.5}])
@pytest.mark.parametrize("scheme", ["euler", "exact"])
def test_constant_dynamics(data, mesh, scheme):
    result = solve(data | mesh | {"scheme": scheme})
    states, cost = simulate(data | mesh | {"scheme": "exact"}, result.control[:-1])
    assert result.replay == "in open loop"
    assert result.true_objective == pytest.approx(cost, rel=1e-9)
    miss = pytest.approx(np.linalg.norm(states[-1]), abs=1e-9) if "final" in data else None
    assert result.true_distance == miss


@pytest.mark.parametrize("grading", [1, 2])
@pytest.mark.parametrize("pulse", [(0.3, 0.3), (0.3071, 0.3081), (0.25, 0.6101)])
def test_varying_dynamics_with_a_pulse(pulse, grading):
    data = REGULATOR | {
        "A": lambda t: [[-0.3, 1 + t], [np.sin(t) - 2, 0]],
        "B": lambda t: [[0], [np.cos(t)]],
        "drift": lambda t: [t, 5.0 * (pulse[0] < t) * (t < pulse[1])],
        "final": [0, 0],
        "horizon": 1,
        "cells": 400,
        "grading": grading,
    }
    result = solve(data)
    cost, end = plant(data, result, breaks=pulse)
    assert result.true_objective == pytest.approx(cost, rel=1e-9)
    assert result.true_distance == pytest.approx(np.linalg.norm(end), abs=1e-9)


def test_a_long_mesh_samples_the_data_less_than_euler_does():
    counts = []

    def drift(t):
        counts.append(np.size(t))
        return np.cos(t) + 1000.0 * (t > 0.500013) * (t < 0.500113)

    # Nothing but the drift moves the state.
    data = SCALAR | {"A": 0, "B": 0, "drift": drift, "terminal_linear": 1, "cells": 70_000}
    assert solve(data).true_objective == pytest.approx(1 + np.sin(1) + 0.1, rel=1e-9)
    stages = LinearControl(**data)._discrete.stages
    counts.clear()
    list(TrueSteps(stages, np.ones(3)))
    assert sum(counts) < 0.5 * data["cells"]


@pytest.mark.parametrize("scheme", ["euler", "exact"])
@pytest.mark.parametrize("bounds", [{}, {"lower": -3, "upper": 3}])
def test_an_unstable_plant_is_replayed_with_feedback(scheme, bounds):
    data = PENDULUM | bounds | {"scheme": scheme, "cells": 400}
    result = solve(data)
    assert result.replay == "with feedback"
    assert result.true_objective == pytest.approx(plant(data, result, feedback=True)[0], rel=1e-9)


def test_an_unstable_plant_without_gains():
    data = SCALAR | {"A": [[1]], "horizon": 8, "lower": -2, "upper": 2, "cells": 200}
    data |= {"control_quadratic": None, "state_quadratic": np.eye(1)}
    result = solve(data)
    assert result.replay == "in open loop"
    assert result.true_objective == pytest.approx(plant(data, result)[0], rel=1e-8)
    assert "without feedback" in result.mesh_warning
    result = solve(data | {"scheme": "exact"})
    assert (result.replay, result.true_objective) == ("along the kept states", result.objective)


def test_it_is_the_continuous_plant_whose_stability_counts():
    stiff = SCALAR | {"A": [[-300]], "state_quadratic": np.eye(1), "cells": 100}
    result = solve(stiff)
    assert result.replay == "in open loop"
    assert result.true_objective == pytest.approx(plant(stiff, result)[0], rel=1e-9)
    assert 'scheme = "exact"' in result.mesh_warning
    # Euler's steps grow by 36 and the plant by 22,000.
    assert solve(stiff | {"A": [[10]], "cells": 2}).replay == "with feedback"


def test_an_overflow_is_none():
    data = SCALAR | {"A": 1000, "control_quadratic": None, "state_quadratic": 1, "cells": 3}
    data |= {"lower": -1, "upper": 1}
    result = solve(data)
    assert (result.true_objective, result.replay) == (
        None,
        "in open loop, where the state overflows",
    )
    json.dumps([result.true_objective, result.true_distance], allow_nan=False)


def test_the_least_time_is_the_meshs():
    data = TRANSFER | {"horizon": "minimize", "cells": 101}
    result = solve(data)
    assert result.true_objective == result.objective
    assert result.true_distance == pytest.approx(np.linalg.norm(plant(data, result)[1]), abs=1e-10)


def test_a_least_time_of_zero():
    result = solve(TRANSFER | {"horizon": "minimize", "initial": [1, 1], "final": [1, 1]})
    assert (result.true_objective, result.true_distance, result.mesh_warning) == (0, 0, None)


def test_a_terminal_cost_that_is_undefined_at_the_true_end():
    def cost(x):
        if x[0] > 0.36:  # Euler ends at 0.349, and the plant at 0.368.
            raise ValueError("out of range")
        return x[0] ** 2, 2 * x

    result = solve(
        SCALAR | {"B": 1e-3, "lower": -1, "upper": 1, "terminal_cost": cost, "cells": 10}
    )
    assert result.converged
    assert result.true_objective is None
    assert "undefined" in result.replay


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (lambda t: np.sqrt(np.abs(t - 0.95) - 0.01), "finite numbers"),
        (lambda t: {k / 8: 1.0 for k in range(9)}[float(t)], "KeyError"),
        (lambda t: np.sin(1e15 * t), "far longer"),
    ],
)
def test_data_that_cannot_be_integrated_leave_eulers_answer(drift, reason):
    result = solve(SCALAR | {"drift": drift, "terminal_linear": 1, "cells": 8})
    assert result.converged
    assert result.true_objective is None
    assert result.replay.startswith("not done")
    assert reason in result.replay


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_true_miss_is_told_without_a_python_warning(unit):
    data = LEAST_ENERGY | {"A": [[0, unit], [-1 / unit, 0]], "initial": [-0.5 * unit, 1]}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fvi.solve(LinearControl(**data))
    assert "misses final" in result.summary()["mesh_warning"]
    assert 'scheme = "exact"' in text(data, result)
    assert solve(data | {"scheme": "exact"}).mesh_warning is None


def test_the_figures_reach_json_and_text():
    result = solve(LEAST_ENERGY)
    record = json.loads(
        printing.strict_json(summary.record(LinearControl(**LEAST_ENERGY), result, 0, 0))
    )
    assert record["true_distance"] == pytest.approx(0.112, abs=5e-4)
    assert (record["true_objective"], record["replay"]) == (result.true_objective, "in open loop")
    assert "true distance 0.112 from final replay in open loop" in text(LEAST_ENERGY, result)


def test_a_failed_solve_shows_its_miss():
    data = TRANSFER | {"horizon": 1, "cells": 100}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fvi.ConvergenceWarning)
        result = solve(data)
    assert not result.converged
    assert result.true_distance == pytest.approx(np.linalg.norm(plant(data, result)[1]), rel=1e-9)
    assert f"true distance {result.true_distance:.3g}" in text(data, result)


@pytest.mark.parametrize(
    ("data", "is_warned"),
    [
        (ROCKET_CAR | {"cells": 50}, True),
        (ROCKET_CAR | {"cells": 5000}, False),
        (ROCKET_CAR | {"horizon": 10}, False),  # The optimum is 0.
        (ROCKET_CAR | {"initial": [0, 0]}, False),
        (SINGULAR_ARC | {"cells": 2000}, False),
        (SCALAR | {"state_quadratic": 1, "horizon": 300}, True),
    ],
)
def test_only_an_error_over_one_percent_is_warned_of(data, is_warned):
    assert (solve(data).mesh_warning is not None) == is_warned

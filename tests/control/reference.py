"""Both schemes written out plainly, and as a sparse QP for an independent solver."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm

DOUBLE_INTEGRATOR = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "lower": -1, "upper": 1}
ROCKET_CAR = DOUBLE_INTEGRATOR | {"initial": [6, 1], "horizon": 5, "terminal_quadratic": np.eye(2)}
SINGULAR_ARC = DOUBLE_INTEGRATOR | {"initial": [0, 1], "horizon": 5, "state_quadratic": np.eye(2)}
TRANSFER = DOUBLE_INTEGRATOR | {"initial": [-1, 0], "final": [0, 0], "horizon": 2.3}
PENDULUM = {"A": [[0, 1], [19.62, 0]], "B": [[0], [1]], "initial": [0.1, 0], "horizon": 10}
PENDULUM |= {"state_quadratic": np.eye(2), "control_quadratic": np.eye(1)}


def at(value, t):
    return np.asarray(value(t) if callable(value) else value, dtype=float)


def nodes(data):
    return data["horizon"] * np.linspace(0, 1, data["cells"] + 1) ** data.get("grading", 1)


def steps(data):
    """For each cell F and W: it takes z = (x, u, 1) to Fz, at the cost ½zᵀWz.

    The exact scheme needs constant data here.
    """
    times, (n, m) = nodes(data), at(data["B"], 0).shape
    Q, known = np.zeros((n + m + 1, n + m + 1)), {}
    Q[:n, :n] = data.get("state_quadratic", 0)
    for t, h in zip(times[:-1], np.diff(times), strict=True):
        M = np.zeros_like(Q)
        M[:n, :n], M[:n, n:-1] = at(data["A"], t), at(data["B"], t)
        M[:n, -1] = at(data.get("drift", 0), t)
        if data.get("scheme") == "exact":
            flow, W = known.get(h) or known.setdefault(h, van_loan(M, Q, h))
        else:
            flow = np.eye(len(M)) + h * M
            W = h * flow.T @ Q @ flow
        own = np.zeros_like(Q)
        own[n:-1, n:-1] = h * np.asarray(data.get("control_quadratic", 0))
        yield flow[:n], W + own


def van_loan(M, Q, h):
    halvings = max(0, int(np.log2(h * np.linalg.norm(M, 1) + 1e-300)) + 1)
    block = expm(h / 2**halvings * np.block([[-M.T, Q], [0 * M, M]]))
    flow = block[len(M) :, len(M) :]
    W = flow.T @ block[: len(M), len(M) :]
    for _ in range(halvings):
        flow, W = flow @ flow, W + flow.T @ W @ flow
    return flow, 0.5 * (W + W.T)


def simulate(data, u):
    """The states and the cost of a control with shape (cells, inputs)."""
    x, cost = [np.array(data["initial"], dtype=float)], 0.0
    n, m = at(data["B"], 0).shape
    for (flow, W), v in zip(steps(data), u.reshape(-1, m), strict=True):
        z = np.concatenate([x[-1], v, [1]])
        x.append(flow @ z)
        cost += 0.5 * z @ W @ z
    miss = x[-1] - data.get("target", 0)
    cost += 0.5 * miss @ data.get("terminal_quadratic", np.zeros((n, n))) @ miss
    return np.array(x), cost + np.dot(data.get("terminal_linear", np.zeros(n)), x[-1])


def final_state_map(data):
    """S and the uncontrolled final state, for one input: a control u ends at free + S @ u."""
    free = simulate(data, np.zeros(data["cells"]))[0][-1]
    return np.array([simulate(data, unit)[0][-1] - free for unit in np.eye(data["cells"])]).T, free


def piqp_optimum(data):
    """PIQP's optimal cost, over the unknowns (xᵢ, uᵢ) of each cell and then x_K."""
    import piqp

    cells, (n, m) = data["cells"], at(data["B"], 0).shape
    flows, weights = map(np.array, zip(*steps(data), strict=True))
    H, target = data.get("terminal_quadratic", np.zeros((n, n))), data.get("target", np.zeros(n))
    hessian = sp.block_diag([sp.coo_array(W) for W in (*weights[:, :-1, :-1], H)])
    linear = np.append(weights[:, -1, :-1], data.get("terminal_linear", np.zeros(n)) - H @ target)
    states = sp.block_diag([sp.eye(n, n + m)] * cells + [sp.eye(n)], format="csr")
    moved = sp.block_diag([sp.coo_array(flow[:, :-1]) for flow in flows])
    moved = sp.block_array([[None, sp.coo_array((n, n))], [moved, None]])
    rows, values = states - moved, np.append(data["initial"], flows[:, :, -1])
    if "final" in data:
        rows, values = sp.vstack([rows, states[-n:]]), np.append(values, data["final"])
    lower, upper = (
        np.resize([*[far] * n, *np.broadcast_to(data.get(name, far), m)], len(linear))
        for name, far in (("lower", -np.inf), ("upper", np.inf))
    )
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    solver.setup(hessian.tocsc(), linear, rows.tocsc(), values, x_l=lower, x_u=upper)
    assert solver.solve() == piqp.PIQP_SOLVED
    return solver.result.info.primal_obj + 0.5 * (target @ H @ target + weights[:, -1, -1].sum())


def random_system(seed, kind, cost, cells=120):
    """Up to 8 states and 3 inputs, on a graded mesh for odd seeds."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 9), rng.integers(1, 4)
    A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
    if kind == "uncontrollable":
        A[n // 2 :, : n // 2] = B[n // 2 :] = 0
        turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A, B = turn @ A @ turn.T, turn @ B
    A += ((0.8 if kind == "unstable" else -0.2) - np.linalg.eigvals(A).real.max()) * np.eye(n)

    def weight(size):
        root = rng.normal(size=(size, rng.integers(1, size + 1)))
        return root @ root.T / size

    data = {"A": A, "B": B, "initial": 2 * rng.normal(size=n), "drift": 0.3 * rng.normal(size=n)}
    data |= {"horizon": 3.0, "cells": cells, "grading": 1 + 0.5 * (seed % 2)}
    data |= {"lower": -rng.uniform(0.2, 1, m), "upper": rng.uniform(0.2, 1, m)}
    if "terminal" in cost:
        data |= {"terminal_quadratic": weight(n), "target": rng.normal(size=n)}
    if "linear" in cost:
        data["terminal_linear"] = rng.normal(size=n)
    if "state" in cost:
        data["state_quadratic"] = weight(n)
    if "control" in cost:
        data["control_quadratic"] = 0.1 * weight(m)
    if "final" in cost:
        waves = np.sign(np.sin(np.outer(nodes(data)[1:], rng.uniform(1, 3, m))))
        data["final"] = simulate(data, 0.8 * np.where(waves > 0, data["upper"], data["lower"]))[0][
            -1
        ]
    return data


def rescaled(data, inputs=1.0, states=1.0, cost=1.0, time=1.0):
    """The same problem, with the numbers for each input and state, the cost and time multiplied."""
    n, m = np.shape(data["B"])
    x, u = np.ones(n) * states, np.ones(m) * inputs
    factors = {"A": np.outer(x, 1 / x) / time, "B": np.outer(x, 1 / u) / time, "drift": x / time}
    factors |= {"initial": x, "final": x, "target": x, "lower": u, "upper": u}
    factors |= {"terminal_linear": cost / x, "terminal_quadratic": cost / np.outer(x, x)}
    factors["state_quadratic"] = cost / np.outer(x, x) / time
    factors["control_quadratic"] = cost / np.outer(u, u) / time
    changed = {key: factors[key] * np.array(data[key]) for key in factors.keys() & data.keys()}
    if data["horizon"] != "minimize":
        changed["horizon"] = time * data["horizon"]
    return data | changed

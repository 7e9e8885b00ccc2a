"""Linear control against sparse QP solvers, on finer meshes, and on two ranks.

Everyone solves the same Euler discretisation of a double integrator. One NumPy check, which shares
no code with any of them, bounds how far each control's cost is above the optimum.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import fvi
from benchmarks import harness
from benchmarks.harness import QUICK, Timing, heading, measure, on_ranks, show, verdict
from fvi.linalg import Comm

ACCURACY = 1e-8
HORIZON = 5.0

#: The initial state, and the weights of ½‖x‖² at the end and along the way.
PROBLEMS = {"rocket-car": ((6.0, 1.0), 1.0, 0.0), "singular-arc": ((0.0, 1.0), 0.0, 1.0)}


def ours(name: str, cells: int, tol: float = ACCURACY) -> Any:
    """Set-up, solve, switching times and all."""
    initial, terminal, running = PROBLEMS[name]
    problem = fvi.control.LinearControl(
        [[0, 1], [0, 0]],
        [0, 1],
        initial=initial,
        horizon=HORIZON,
        cells=cells,
        lower=-1,
        upper=1,
        terminal_quadratic=terminal,
        state_quadratic=running,
    )
    return fvi.solve(problem, tol=tol)


def check(name: str, u: np.ndarray) -> tuple[float, float]:
    """The cost of a control, and a lower bound on the optimum from its gradient."""
    (position, speed), terminal, running = PROBLEMS[name]
    u, h = np.clip(u, -1, 1).astype(np.longdouble), HORIZON / u.size
    speeds = speed + h * np.cumsum(u)
    positions = position + h * (speed + np.cumsum(speeds) - speeds)
    weights = np.full(u.size, running * h)
    weights[-1] += terminal
    cost = 0.5 * weights @ (positions**2 + speeds**2)

    def from_the_end(values: np.ndarray) -> np.ndarray:
        return np.cumsum(values[::-1])[::-1]

    first = from_the_end(weights * positions)
    gradient = from_the_end(weights * speeds) + h * (from_the_end(first) - first)
    return float(cost), float(cost - h * (gradient @ u + np.abs(gradient).sum()))


def sparse_program(name: str, cells: int) -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """The Hessian, the equations, their right-hand side and the bounds, over (uᵢ, xᵢ₊₁) by cell."""
    (position, speed), terminal, running = PROBLEMS[name]
    h = HORIZON / cells
    own, before = [[0, 1, 0], [-h, 0, 1]], [[0, -1, -h], [0, 0, -1]]
    rows = sp.kron(sp.eye(cells), own, "csc") + sp.kron(sp.eye(cells, k=-1), before, "csc")
    rows.eliminate_zeros()
    values = np.zeros(2 * cells)
    values[:2] = position + h * speed, speed
    weights = np.tile([0, running * h, running * h], cells)
    weights[-2:] += terminal
    hessian = sp.diags(weights, format="csc")
    hessian.eliminate_zeros()
    return hessian, rows, values, np.tile([1, np.inf, np.inf], cells)


def piqp(name: str, cells: int, tol: float) -> np.ndarray:
    import piqp

    hessian, rows, values, bounds = sparse_program(name, cells)
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.setup(hessian, np.zeros(3 * cells), rows, values, x_l=-bounds, x_u=bounds)
    solver.solve()
    return np.array(solver.result.x[::3])


def clarabel(name: str, cells: int, tol: float) -> np.ndarray:
    import clarabel

    hessian, rows, values, _ = sparse_program(name, cells)
    controls = sp.eye(3 * cells, format="csr")[::3]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    solver = clarabel.DefaultSolver(
        hessian,
        np.zeros(3 * cells),
        sp.vstack([rows, controls, -controls], "csc"),
        np.append(values, np.ones(2 * cells)),
        [clarabel.ZeroConeT(2 * cells), clarabel.NonnegativeConeT(2 * cells)],
        settings,
    )
    return np.array(solver.solve().x[::3])


def ipopt(name: str, cells: int, tol: float) -> np.ndarray:
    import casadi

    hessian, rows, values, bounds = sparse_program(name, cells)
    x = casadi.MX.sym("x", 3 * cells)
    # Over h, since IPOPT's tolerance is for each cell and their errors add up.
    cost = 0.5 * cells / HORIZON * casadi.dot(hessian.diagonal() * x, x)
    options = {"tol": tol, "print_level": 0, "sb": "yes", "mu_strategy": "adaptive"}
    options |= {"hessian_constant": "yes", "jac_c_constant": "yes", "bound_relax_factor": 0}
    program = {"x": x, "f": cost, "g": casadi.DM(sp.csc_matrix(rows)) @ x}
    solver = casadi.nlpsol("solver", "ipopt", program, {"ipopt": options, "print_time": False})
    return solver(lbx=-bounds, ubx=bounds, lbg=values, ubg=values)["x"].full()[::3, 0]


def race(name: str, cells: int, peers: list[Callable[..., np.ndarray]], target: float) -> None:
    """Each peer gets the loosest of its tolerances that is accurate enough."""
    heading(f"{name}, {cells:,} cells, objective to {ACCURACY:g}")
    optimum = check(name, ours(name, cells, tol=1e-11).x.gather())[1]
    own = measure(partial(ours, name, cells), runs=9)
    excess = check(name, own.answer.x.gather())[0] - optimum
    show(f"fvi, {own.answer.iterations} steps", own, f"above the optimum by ≤ {excess:.1e}")
    accurate: list[Timing] = []
    for peer in peers:
        peer(name, 100, ACCURACY)
        for tol in (1e-8, 1e-10):
            timing = measure(partial(peer, name, cells, tol), runs=3, budget=4)
            above = check(name, timing.answer)[0] - optimum
            show(f"{peer.__name__}, tolerance {tol:g}", timing, f"by ≤ {above:.1e}")
            if above <= ACCURACY:
                accurate.append(timing)
                break
    if excess > ACCURACY or not accurate:
        print("  → no ratio: fvi or every peer missed the accuracy")
        return
    verdict(
        "fastest peer over fvi", min(t.seconds for t in accurate) / own.seconds, at_least=target
    )


def rocket_car() -> None:
    race("rocket-car", 10**3 if QUICK else 10**5, [piqp, clarabel, ipopt], target=30)
    race("rocket-car", 10**4 if QUICK else 10**6, [piqp], target=30)


def singular_arc() -> None:
    race("singular-arc", 10**3 if QUICK else 10**5, [piqp, clarabel, ipopt], target=3)


def timed(name: str, cells: int, runs: int) -> dict[str, float]:
    """Seconds, steps, and the memory beyond that of a small solve. Run it in a fresh process."""
    ours(name, min(cells, 20_000))
    before = harness.peak_bytes()

    def work() -> tuple[int, float]:
        result = ours(name, cells)
        assert result.converged
        return result.iterations, result.objective

    timing = measure(work, runs=runs, budget=np.inf)
    (steps, objective), peak = timing.answer, harness.peak_bytes()
    figures = {"seconds": timing.seconds, "steps": steps, "objective": objective}
    return figures | {"peak": peak, "bytes": peak - before}


def _run(ranks: int, name: str, cells: int, runs: int = 3) -> dict[str, float]:
    found: dict[str, float] = on_ranks(ranks, timed, name, cells, runs)
    note = f"{found['steps']} steps, {found['bytes'] / cells:.0f} bytes a cell"
    label = f"{cells:,} cells on {ranks} rank{'s' * (ranks > 1)}"
    show(label, Timing(found["seconds"], runs, None), f"{note}, J = {found['objective']:.11f}")
    return found


def copy_rate(size: int) -> float:
    """Bytes a second that all ranks together read and write in a memory copy."""
    comm = Comm.world()
    source, copy = np.ones(size // comm.size), np.ones(size // comm.size)
    comm.check()
    began = time.perf_counter()
    for _ in range(10):
        copy[:] = source
    return 160 * size / comm.max(time.perf_counter() - began)


def scaling() -> None:
    """Ten times the cells, and two ranks."""
    size = 10**5 if QUICK else 5 * 10**7
    one, two = (on_ranks(ranks, copy_rate, size) for ranks in (1, 2))
    for name, cells, target in (("rocket-car", 3 * 10**6, 1.0), ("singular-arc", 10**6, 1.5)):
        heading(f"{name}: ten times the cells, and two ranks")
        cells = 20_000 if QUICK else cells
        small, large = _run(1, name, cells), _run(1, name, 10 * cells)
        split = _run(2, name, cells)
        verdict("time for ten times the cells", large["seconds"] / small["seconds"], at_most=13)
        verdict("memory", large["bytes"] / max(small["bytes"], 1), at_most=11)
        # The rocket car's passes wait for memory; the Riccati sweeps wait for arithmetic.
        verdict("speed on two ranks", small["seconds"] / split["seconds"], at_least=target)
        verdict("speed of a memory copy on two ranks", two / one)


def largest() -> None:
    """10⁸ cells, which take about 7 GB."""
    cells = 10**5 if QUICK else 10**8
    heading(f"rocket-car, {cells:,} cells on two ranks")
    verdict("peak bytes per unknown, all included", _run(2, "rocket-car", cells, 1)["peak"] / cells)


PARTS = (rocket_car, singular_arc, scaling)
EXTRA = (largest,)

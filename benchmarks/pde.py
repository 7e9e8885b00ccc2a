"""Obstacle and control problems against PETSc's own solvers, and against ourselves.

Everyone gets the same finest mesh, made outside the clock. All that follows is timed: spaces,
assembly, coarser meshes, transfers, preconditioners and the solve.
"""

import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import fvi
from benchmarks import pde_peers as peers
from benchmarks.harness import QUICK, Timing, heading, measure, on_ranks, peak_bytes, show, verdict
from fvi.fem import Domain, EllipticControl, Obstacle
from fvi.linalg import Comm

TOL = 1e-8


def in_turns(
    corners: list[list[int]], cells: int, contestants: Mapping[str, Callable[..., Any]]
) -> dict[str, Timing]:
    """Time each `work(domain)` on meshes that nobody has prepared anything on.

    They take turns, so that a drift in the machine's speed meets all alike.
    """
    seconds, answers = {name: [] for name in contestants}, {}
    for _ in range(1 if QUICK else 7):
        for name, work in contestants.items():
            if sum(seconds[name]) < (30 if cells <= 512 else 60):
                run = measure(partial(work, Domain.rectangle(corners, cells)), runs=1)
                seconds[name].append(run.seconds)
                answers[name] = run.answer
    return {
        name: Timing(statistics.median(s), len(s), answers[name]) for name, s in seconds.items()
    }


def our_obstacle(domain: Domain) -> Any:
    problem = Obstacle(domain, lower=peers.ball, dirichlet=peers.membrane)
    return problem.space.function(fvi.solve(problem, tol=TOL).x)


def our_control(domain: Domain, tol: float = TOL) -> Any:
    problem = EllipticControl(
        domain, target=peers.target, control_quadratic=peers.COST, lower=-30, upper=30
    )
    return problem.space.function(fvi.solve(problem, tol=tol).x)


def obstacle() -> None:
    """`obstacle-ball` against `vinewtonrsls` with GAMG."""
    corners = [[-2, -2], [2, 2]]
    sequence, cold = "vinewtonrsls + GAMG over a sequence of meshes", "vinewtonrsls + GAMG, cold"
    contestants = {"fvi": our_obstacle, sequence: peers.obstacle_sequence}
    for warm_up in (*contestants.values(), peers.unconstrained):
        warm_up(Domain.rectangle(corners, 64))
    for cells in (64,) if QUICK else (512, 1024):
        heading(f"obstacle-ball, {cells} cells a side")
        more = {cold: peers.obstacle_cold} if cells <= 512 else {}
        times = in_turns(corners, cells, contestants | more | {"linear": peers.unconstrained})
        linear, ours = times.pop("linear"), times["fvi"].seconds
        for name, timing in times.items():
            show(name, timing, f"residual {peers.obstacle_residual(timing.answer):.1e}")
        show("one unconstrained GAMG solve", linear)
        verdict("the sequence's time over ours", times[sequence].seconds / ours, at_least=2)
        if more:
            verdict("the cold start's time over ours", times[cold].seconds / ours, at_least=2)
        verdict("ours over one unconstrained solve (an aim)", ours / linear.seconds, at_most=1)


def control() -> None:
    """`poisson-control` against TAO's BQNLS, to the residual that it reaches."""
    corners, cells = [[0, 0], [1, 1]], 32 if QUICK else 256
    our_control(Domain.rectangle(corners, 64))
    heading(f"poisson-control, {cells} cells a side")
    reached = peers.control_residual(peers.control_bqnls(Domain.rectangle(corners, cells)))
    # Our tolerance is relative to the size of the gradient, which is small.
    scale = fvi.solve(fvi.catalog.load("poisson-control", cells=32)).scale
    contestants = {
        "TAO BQNLS + MUMPS, mass-scaled": peers.control_bqnls,
        "fvi": partial(our_control, tol=reached / scale),
        "fvi, to its default tolerance": our_control,
    }
    times = in_turns(corners, cells, contestants)
    for name, timing in times.items():
        residual = peers.control_residual(timing.answer)
        show(name, timing, f"residual {residual:.1e}")
        assert residual <= reached or name.startswith("TAO")
    theirs, ours, _ = times.values()
    verdict("TAO's time over ours", theirs.seconds / ours.seconds, at_least=5)


def cube(*, cells: int) -> Obstacle:
    """An obstacle problem on tetrahedra, with a paraboloid in the middle of a cube."""
    return Obstacle(
        Domain.box([[-1, -1, -1], [1, 1, 1]], cells),
        lower=lambda x, y, z: 0.5 - x * x - y * y - z * z,
    )


def whole_run(name: str, parameters: dict[str, int]) -> dict[str, float]:
    """Figures for building and solving one problem, its mesh included."""
    build = cube if name == "cube" else partial(fvi.catalog.load, name)
    small = {"cells": 16 if name == "cube" else 64, "steps": 2}
    fvi.solve(build(**{key: small[key] for key in parameters}))
    base, began = peak_bytes(), time.perf_counter()
    problem = build(**parameters)
    result = fvi.solve(problem)
    seconds = Comm.world().max(time.perf_counter() - began)
    assert result.converged
    figures = {"unknowns": problem.space.size, "seconds": seconds, "steps": result.iterations}
    return figures | {"residual": result.residual, "peak": peak_bytes(), "base": base}


def report(
    ranks: int, name: str, runs: int = 1 if QUICK else 3, **parameters: int
) -> dict[str, float]:
    """The run with the median time, each in a process of its own."""
    found = [on_ranks(ranks, whole_run, name, parameters) for _ in range(runs)]
    run = sorted(found, key=lambda run: run["seconds"])[runs // 2]
    print(
        f"  {name:<16}{run['unknowns']:>11,} unknowns on {ranks}: {run['seconds']:6.2f} s, "
        f"{run['peak'] / 1e9:.2f} GB, {run['steps']} steps, residual {run['residual']:.1e}",
        flush=True,
    )
    return run


def scaling() -> None:
    """Ten times the unknowns."""
    heading("PDE problems, ten times the unknowns (memory beyond a small solve's)")
    for name, cells, more in [
        ("obstacle-ball", 608, {}),
        ("poisson-control", 384, {}),
        ("heat-control", 96, {"steps": 32}),
    ]:
        cells = cells // 8 if QUICK else cells
        small, large = (report(1, name, cells=n, **more) for n in (cells, cells * 19 // 6))
        growth = large["unknowns"] / small["unknowns"] / 10
        memory = [max(run["peak"] - run["base"], 1) for run in (small, large)]
        verdict(f"{name}: time", large["seconds"] / small["seconds"] / growth, at_most=13)
        verdict(f"{name}: memory", memory[1] / memory[0] / growth, at_most=11)


def ranks() -> None:
    """Two ranks against one."""
    heading("PDE problems, two ranks against one")
    for name, cells, more in [
        ("obstacle-ball", 1024, {}),
        ("poisson-control", 512, {}),
        ("heat-control", 192, {"steps": 32}),
    ]:
        one, two = (report(n, name, cells=cells // 8 if QUICK else cells, **more) for n in (1, 2))
        verdict(f"{name}: speed-up", one["seconds"] / two["seconds"], at_least=1.5)


def large() -> None:
    """Millions of unknowns on two ranks."""
    heading("Large PDE problems on two ranks")
    for name, cells in [("obstacle-ball", 2048), ("poisson-control", 1536), ("cube", 100)]:
        run = report(2, name, runs=1, cells=cells // 8 if QUICK else cells)
        verdict(f"{name}: GB in all", run["peak"] / 1e9, at_most=8)


PARTS = [obstacle, control, scaling, ranks]
EXTRA = [large]

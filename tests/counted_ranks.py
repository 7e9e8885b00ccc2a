"""Counts what the busiest rank holds and does, on 2 ranks and on 8 with four times the problem.

`test_many_ranks.py` runs it on 8 ranks. It prints a JSON object with the two counts of each task.
"""

import json
import sys
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np

import fvi
from fvi.driver.checkpoint import Checkpoints
from fvi.fem import Domain
from fvi.fem.meshes import building
from fvi.fem.spaces import transfer
from fvi.fem.spaces.spacetime import SpaceTime
from fvi.linalg import Comm
from fvi.linalg.backend import backend
from fvi.operators.integral import substitute
from fvi.operators.kernels.dense import Dense
from fvi.operators.kernels.storage import RunningIntegral
from fvi.plots import reduction

#: About so many unknowns lie on each rank.
OWN = 4096


def peak_bytes(task):
    """What the task allocates at its peak, once imports and compilation are behind it."""
    task()
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def total(owner, name, size, task):
    """The sum of `size(result)` over the task's calls of a function."""
    original, sizes = getattr(owner, name), []

    def counted(*arguments, **options):
        result = original(*arguments, **options)
        sizes.append(size(result))
        return result

    with mock.patch.object(owner, name, counted):
        task()
    return sum(sizes)


def p1(mesh):
    return fvi.fem.L2(building.dolfinx().fem.functionspace(mesh, ("Lagrange", 1)))


def square(comm, cells, power=1):
    mesh = Domain.rectangle([[0, 0], [1, 1]], cells, comm=comm).mesh
    mesh.geometry.x[:] **= power
    return p1(mesh)


def nested_corners(comm, cells):
    """A graded square, split into L-shaped bands. Each rank's box encloses all before it."""
    i, j = np.divmod(np.arange(cells**2 * (comm.rank == 0)), cells)
    corners = (i * (cells + 1) + j)[:, None] + [0, 1, cells + 1, cells + 2]
    ticks = np.linspace(0, 1, (cells + 1) * (comm.rank == 0)) ** 3
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    ranks = np.maximum(i, j) ** 2 * comm.size // cells**2
    return p1(building.create(comm, "quadrilateral", corners, points, ranks[:, None]))


def problem_in(space):
    """Its solution is a vector that every partition knows."""
    target = space.random(1)
    return fvi.VI(fvi.operators.Pointwise(space, lambda x: x) - target, fvi.sets.Box(space, -1, 1))


def solve(space, **options):
    method = fvi.methods.ProjectedGradient(step=1)
    return fvi.solve(problem_in(space), method, **options)


def files(comm, folder, side):
    """Starting and resuming from what one rank wrote alone."""
    spaces = {
        "a mesh": lambda comm: square(comm, side),
        "a graded mesh": lambda comm: square(comm, side, power=3),
        "space and time": lambda comm: SpaceTime(square(comm, side // 2), 1.0, 4),
        "a product": lambda comm: fvi.spaces.ProductSpace(square(comm, side), fvi.Euclidean(2)),
        "an interval": lambda comm: fvi.L2(0, 1, side**2, grading=2, comm=comm),
        "Euclidean space": lambda comm: fvi.Euclidean(side**2, comm=comm),
    }
    for number, (name, build) in enumerate(spaces.items()):
        path, checkpoint = (folder / f"{kind}-{comm.size}-{number}" for kind in "rc")
        if comm.rank == 0:
            solve(build(Comm.alone()), checkpoint=checkpoint).save(path)
        comm.check()
        space = build(comm)
        problem = problem_in(space)

        def start(problem=problem, path=path, space=space):
            x = problem.point(fvi.load_result(path, comm=comm))
            assert space.distance(x, space.random(1)) < 1e-12

        yield f"bytes to start in {name}", peak_bytes(start)
        if name == "a mesh":
            yield "bytes to resume", resuming(space, checkpoint)
        if name == "a graded mesh":
            loaded, even = fvi.load_result(path, comm=comm), problem_in(square(comm, side))
            yield "bytes to start on another grading", peak_bytes(lambda: even.point(loaded))  # noqa: B023


def resuming(space, checkpoint):
    load, peaks = Checkpoints.load, []

    def measured(self):
        peaks.append(peak_bytes(lambda: load(self)))
        return load(self)

    with mock.patch.object(Checkpoints, "load", measured):
        assert space.distance(solve(space, resume=checkpoint).x, space.random(1)) < 1e-12
    return peaks[0]


def transfers(comm, side):
    source, target = nested_corners(comm, side), square(comm, side + 1, power=3)

    def move():
        matrix = transfer.interpolation(comm, source.function_space, target.coordinates)
        moved = matrix.times(source.vector(lambda x, y: x - 2 * y).values)
        assert np.allclose(moved, target.coordinates @ [1, -2], rtol=0, atol=1e-7)

    yield "numbers built in a transfer", total(transfer, "global_dofs", len, move)
    located = total(transfer.Locator, "stencils", lambda found: len(found[2]), move)
    yield "points located in a transfer", located


def intervals(comm):
    space = fvi.L2(0, 1, OWN * comm.size, comm=comm)
    K, ones = fvi.operators.Volterra(space), np.ones(space.local_size)
    passes = sum(
        total(RunningIntegral, name, lambda _: 1, lambda: substitute(K, 1.0, ones, ones.copy()))
        for name in ("integrate", "substitute_own")
    )
    yield "passes in forward substitution", passes

    small = fvi.L2(0, 1, 4 * comm.size, comm=comm)
    D, few = fvi.operators.Volterra(small, lambda t, s: t * s), np.ones(4)
    products = total(Dense, "integrate", lambda _: 1, lambda: substitute(D, 1.0, few, few.copy()))
    yield "passes in dense forward substitution", 1 + products

    yield "rows gathered for a plot", len(reduction.curves(comm, space.coordinates, ones)[0])

    uneven = OWN + (1 if comm.rank % 2 else -1)
    vec = backend().PETSc.Vec().createMPI((uneven, space.size), comm=comm.mpi)
    vec.array[:] = np.arange(*vec.getOwnershipRange())
    assert space.vector(vec).values.tolist() == list(space.local_cells)
    yield "bytes for a Vec that is split otherwise", peak_bytes(lambda: space.vector(vec))
    vec.destroy()

    with fvi.default_comm(comm):
        chain = peak_bytes(lambda: fvi.catalog.load("skew-chain", cells=space.size))
    yield "bytes to build skew-chain", chain


def controls(comm):
    cells = OWN // 2 * comm.size  # On more, each rank would compile the sweeps anew.

    def double_integrator(**terms):
        return fvi.control.LinearControl(
            B=[[0], [1]], initial=[1, 0], cells=cells, comm=comm, **terms
        )

    def gathered(task):
        return 1000 + total(Comm, "concatenate", np.size, task)

    costs = {"state_quadratic": np.eye(2), "control_quadratic": 1}
    unstable = double_integrator(A=[[0, 1], [100, 0]], horizon=2, **costs)
    result = fvi.solve(unstable)
    yield "numbers gathered to start an unstable plant", gathered(lambda: unstable.point(result))

    least = double_integrator(
        A=[[0, 1], [0, 0]], horizon="minimize", final=[0, 0], lower=-1, upper=1
    )
    yield "numbers gathered for a least time", gathered(lambda: fvi.solve(least))


def main(folder):
    world, counts = Comm.world(), {}
    pair = world.mpi.Split(world.rank // 2)
    for comm in (Comm.of(pair), world):
        if world.rank < comm.size:
            side = round((OWN * comm.size) ** 0.5)
            tasks = (
                files(comm, folder, side),
                transfers(comm, side),
                intervals(comm),
                controls(comm),
            )
            for name, count in (found for task in tasks for found in task):
                counts.setdefault(name, []).append(int(comm.max(float(count))))
        barrier = world.mpi.Ibarrier()
        while not barrier.Test():  # The idle ranks leave the cores to the others.
            time.sleep(0.05)
    if world.rank == 0:
        print(json.dumps(counts))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

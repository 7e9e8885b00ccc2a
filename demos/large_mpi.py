"""A million unknowns under MPI (./run -n 2 demo large-mpi): the work grows with the mesh."""

import sys
import time
from collections.abc import Sequence
from pathlib import Path

import fvi


def main(
    out: str | Path = "out", cells: Sequence[int] = (256, 512, 1024)
) -> list[dict[str, float]]:
    # Nothing here mentions ranks. Each builds its own part of the mesh and of every vector.
    rows = []
    for count in cells:
        began = time.perf_counter()
        problem = fvi.catalog.load("obstacle-ball", cells=count)
        result = fvi.solve(problem)
        seconds = time.perf_counter() - began

        # Newton starts from the next coarser mesh, so it needs as few steps on each, and a step is
        # a few multigrid cycles. `array` is this rank's part; `gather()` would copy the whole.
        space = problem.space
        error = space.comm.max(float(abs((result.x - problem.solution).array).max(initial=0)))
        rows.append({"unknowns": space.size, "steps": result.iterations, "error": error})
        if space.comm.rank == 0:
            print(
                f"{space.size:>9,} unknowns on {space.comm.size} ranks: {result.iterations} Newton "
                f"steps, {seconds:5.2f} s, largest error {error:.3e}"
            )

    # Each rank draws its own cells into the picture, so this too gathers no vector.
    fvi.plots.plot_solution(problem, result, Path(out, "large-mpi.png"))
    return rows


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""What the L² inner product buys on a graded mesh, against the plain dot product."""

import sys
from collections.abc import Sequence
from pathlib import Path

import fvi


def graded(cells: int) -> fvi.VI:
    """A strongly monotone equation over a box, on cells that shrink towards t = 0."""
    problem = fvi.catalog.load("hammerstein", cells=cells, grading=2, box=True)
    return fvi.VI(problem.F, problem.C, start=1, solution=0, name="hammerstein, graded")


def main(
    out: str | Path = "out", cells: Sequence[int] = (8, 16, 32, 64)
) -> dict[str, fvi.studies.Table]:
    # In the dot product, entry i of F is multiplied by the width of cell i. No one step length
    # then suits all cells, so even a method whose step can grow freely slows down.
    methods = ["inertial-projection-contraction", "adaptive-golden-ratio"]
    tables = {}
    for metric in ("l2", "euclidean"):
        table = fvi.studies.refine(graded, cells, methods, metric=metric, max_iter=100_000)
        table.show()
        table.save(Path(out, f"metric-{metric}.png"))
        tables[metric] = table
    return tables


if __name__ == "__main__":
    main(*sys.argv[1:2])

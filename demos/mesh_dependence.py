"""A projection method slows down on the obstacle problem, whose operator is unbounded in L²."""

import sys
from collections.abc import Sequence
from pathlib import Path

import fvi


def main(out: str | Path = "out", cells: Sequence[int] = (8, 16, 32, 64)) -> fvi.studies.Table:
    # The Laplacian's norm in L² grows like 1/h². A stable step shrinks in proportion, so twice
    # the cells a side take four times the iterations. Acceleration only makes that twice.
    methods = ["inertial-projection-contraction", "accelerated-projected-gradient"]
    table = fvi.studies.refine("obstacle-ball", cells, methods, tol=1e-6, max_iter=50_000)
    table.show()
    table.save(Path(out, "mesh-dependence.png"))
    return table


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""Weak against strong convergence under refinement, with the answer at 0 and moved."""

import sys
from collections.abc import Sequence
from pathlib import Path

import fvi


def moved(cells: int) -> fvi.VI:
    """The strong method shrinks towards 0, which flatters it while the answer is 0."""
    problem = fvi.catalog.load("scaled-volterra", cells=cells, shift=lambda t: 1 - t)
    problem.name = "scaled-volterra, moved by 1 − t"
    return problem


def main(
    out: str | Path = "out", cells: Sequence[int] = (32, 64, 128, 256)
) -> dict[str, fvi.studies.Table]:
    # Each start is the answer plus a cosine with eight cells a period. Integration all but
    # cancels it, so F hardly sees it, and a weakly convergent method hardly removes it.
    tables = {}
    for name, family in {"at-zero": "scaled-volterra", "moved": moved}.items():
        tables[name] = table = fvi.studies.weak_strong(family, cells, error=0.1)
        table.show()
        table.save(Path(out, f"weak-strong-{name}.png"))
    return tables


if __name__ == "__main__":
    main(*sys.argv[1:2])

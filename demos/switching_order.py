"""Fractional orders of convergence, where the switching function has a multiple zero."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import fvi
from fvi.plots import figure


def study(m: int, cells: Sequence[int]) -> fvi.studies.Table:
    return fvi.studies.refine(lambda n: fvi.catalog.load("switching-order", m=m, cells=n), cells)


def main(
    out: str | Path = "out", cells: Sequence[int] = (256, 1024, 4096, 16384, 65536)
) -> tuple[dict[int, list[float]], dict[int, float]]:
    # Euler's method changes the switching function (2t − 1)^m by O(h). That splits its zero into
    # m zeros, about √h apart, and the control has the wrong sign between every other pair.
    errors, orders = {}, {}
    for m in (1, 2, 3, 4):
        table = study(m, cells)
        table.show()
        errors[m] = [row["l1_error"] for row in table.rows]
        orders[m] = -np.polyfit(np.log(cells), np.log(errors[m]), 1)[0]

    if fvi.L2(0, 1, 1).comm.rank == 0:
        with figure(Path(out, "switching-order.png")) as (_, ((axes,),)):
            for m, marker in zip(errors, "osD^", strict=True):
                axes.loglog(
                    cells, errors[m], marker=marker, label=f"m = {m}: order {orders[m]:.2f}"
                )
            axes.set(xlabel="cells", ylabel="$L^1$ error of the control", title="switching-order")
            axes.legend()
    return errors, orders


if __name__ == "__main__":
    main(*sys.argv[1:2])

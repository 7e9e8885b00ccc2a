"""Iteration counts that do not depend on the mesh: an integral equation and PDE control."""

import sys
from collections.abc import Sequence
from pathlib import Path

import fvi


def trial_step_is_tiny(state: fvi.methods.State) -> bool:
    """The stopping rule of the method's authors."""
    return state.w.space.distance(state.w, state.y) <= 1e-10


def integral_equation(
    out: str | Path, cells: Sequence[int] = (64, 256, 1024, 4096, 16384)
) -> fvi.studies.Table:
    # F is bounded in L² and the method computes in L², so every mesh gives the same run.
    method = fvi.methods.InertialProjectionContraction()
    table = fvi.studies.refine("hammerstein", cells, method, stop=trial_step_is_tiny)
    table.show()
    table.save(Path(out, "mesh-independence-hammerstein.png"))
    return table


def pde_control(out: str | Path, cells: Sequence[int] = (16, 32, 64, 128)) -> fvi.studies.Table:
    # Here F solves two PDEs, which smooths. So it is bounded in L² too.
    methods = ["auto", "accelerated-projected-gradient"]
    table = fvi.studies.refine("poisson-control", cells, methods)
    table.show()
    table.save(Path(out, "mesh-independence-poisson.png"))
    return table


def main(out: str | Path = "out") -> tuple[fvi.studies.Table, fvi.studies.Table]:
    return integral_equation(out), pde_control(out)


if __name__ == "__main__":
    main(*sys.argv[1:2])

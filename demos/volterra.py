"""An ill-posed Volterra problem, where a small residual is not yet a small error."""

import sys
from pathlib import Path

import numpy as np

import fvi
from fvi.plots import figure


def main(out: str | Path = "out", cells: int = 1024) -> list[fvi.Result]:
    # Find x with ∫ t x(t) dt = 2 whose integral Vx is normal to that hyperplane. So Vx is a
    # multiple of t, and x is the constant 4.
    H = fvi.L2(0, 1, cells=cells)
    C = fvi.sets.Hyperplane(H, normal=lambda t: t, offset=2)
    problem = fvi.VI(fvi.operators.Volterra(H), C, solution=4)

    # Integration hides an error that oscillates, or that sits in a thin layer. The error
    # therefore falls far more slowly than the residual.
    method = fvi.methods.InertialProjectionContraction()
    results = [fvi.solve(problem, method, tol=tol) for tol in (1e-1, 1e-2, 1e-3)]
    results.append(fvi.solve(problem, tol=1e-10))

    curves = [result.x.gather() for result in results]
    if H.comm.rank == 0:
        with figure(Path(out, "volterra.png")) as (_, ((axes,),)):
            for result, x in zip(results, curves, strict=True):
                label = f"residual {result.residual:.0e}, error {result.error:.1e}"
                print(f"{result.method:32} {result.iterations:6} iterations: {label}")
                axes.plot((np.arange(cells) + 0.5) / cells, x, label=label)
            axes.set(xlabel="$t$", ylabel="$x(t)$", title="Iterates on their way to the constant 4")
            axes.legend()
    return results


if __name__ == "__main__":
    main(*sys.argv[1:2])

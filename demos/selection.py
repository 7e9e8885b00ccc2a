"""Which of infinitely many solutions each method ends at."""

import sys
from pathlib import Path

import numpy as np

import fvi
from fvi.plots import figure, method_styles

STARTS = {"cos 3πt": lambda t: np.cos(3 * np.pi * t), "1 − 2t": lambda t: 1 - 2 * t}


def anchor(t: np.ndarray) -> np.ndarray:
    return -0.4 * np.sin(2 * np.pi * t)


# Every x ≤ 0 in the unit ball solves the problem. For each method: what to ask, and what it gives.
METHODS = {
    "inertial-projection-contraction": (None, "depends on the start"),
    "halpern-subgradient-extragradient": (anchor, "nearest to the anchor"),
    "minimum-norm-subgradient-extragradient": ("minimum-norm", "least norm"),
}


def main(out: str | Path = "out") -> dict[tuple[str, str], np.ndarray]:
    # The residual is 0 long before an anchored method arrives. With select, solve goes on until
    # the answer has settled too, which at their rate of 1/n takes about 1/select_tol steps.
    limits = {}
    for start, x0 in STARTS.items():
        for method, (select, _) in METHODS.items():
            problem = fvi.catalog.load("positive-part", cells=200, select=select)
            result = fvi.solve(problem, method, x0=x0, tol=1e-3, select_tol=1e-3)
            limits[start, method] = result.x.gather()

    if problem.space.comm.rank == 0:
        for (start, method), x in limits.items():
            print(f"from {start:8} {method:40} ends at norm {np.sqrt(np.mean(x**2)):.4f}")
        draw(limits, Path(out))
    return limits


def draw(limits: dict[tuple[str, str], np.ndarray], out: Path) -> None:
    t, style = np.linspace(0.0025, 0.9975, 200), method_styles(METHODS)
    with figure(out / "selection.png", 1, 2, size=(7.2, 4.2), sharey=True) as (drawing, (panels,)):
        for axes, (start, x0) in zip(panels, STARTS.items(), strict=True):
            axes.plot(t, x0(t), color="0.6", linewidth=1, label="the start")
            axes.plot(t, anchor(t), ":", color="0.3", linewidth=1, label="the anchor")
            for width, (method, (_, promise)) in zip((2.5, 3.5, 1.6), METHODS.items(), strict=True):
                label = f"{method}: {promise}"
                axes.plot(t, limits[start, method], linewidth=width, label=label, **style[method])
            axes.set(xlabel="$t$", title=f"from {start}")
        panels[0].set_ylabel("$x(t)$")
        drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center")


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""Rerun the experiments of the five papers, with their settings, beside the printed figures."""

import csv
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import fvi
from fvi import methods
from fvi.catalog import load
from fvi.methods.parts import Power

Stop = Callable[[methods.State], bool]

SIZES = (10, 20, 30, 40, 50, 60)

#: Shehu and Iyiola's Table 2: for each number of constraints, the three methods at each size.
POLYHEDRON_COUNTS = {
    30: [(344, 3867, 4123), (747, 14683, 10493), (1777, 31668, 24968),
         (2612, 40224, 36119), (3710, 70321, 51143), (5619, 56670, 50619)],
    50: [(200, 6213, 5518), (835, 14354, 10372), (1978, 25519, 19357),
         (2832, 47661, 26790), (3933, 43773, 53055), (6025, 97772, 65820)],
}  # fmt: skip


class Report:
    """Runs experiments, and prints and keeps a row for each method."""

    def __init__(self, out: str | Path) -> None:
        self.out, self.rows = Path(out, "papers"), []
        self.speaks = fvi.L2(0, 1, 1).comm.rank == 0

    def run(
        self,
        title: str,
        problem: fvi.VI,
        entrants: Any,
        stop: Stop,
        printed: Sequence[int] = (),
        *,
        figure: str | None = None,
        **options: Any,
    ) -> None:
        table = fvi.studies.compare(problem, entrants, stop=stop, **options)
        if figure:
            replace(table, problem=title).save(self.out / f"{figure}.png")
        if self.speaks and not (self.rows and self.rows[-1]["experiment"] == title):
            print(f"\n{title}\n  {'':58}{'printed':>8}{'ours':>8}{'residual':>10}{'error':>10}")
        for row, count in zip(table.rows, printed or [None] * len(entrants), strict=True):
            self.rows.append({"experiment": title, "printed": count, **row})
            if self.speaks:
                sizes = [
                    f"{row[key]:10.1e}" for key in ("residual", "error") if row[key] is not None
                ]
                ending = "" if row["converged"] else f"  {row['status']}"
                counts = f"{count or '-':>8}{row['iterations']:>8}"
                print(f"  {row['method']:58}{counts}{''.join(sizes)}{ending}", flush=True)

    def save(self) -> None:
        if self.speaks:
            self.out.mkdir(parents=True, exist_ok=True)
            with (self.out / "results.csv").open("w", newline="", encoding="utf-8") as file:
                writer = csv.DictWriter(file, list(self.rows[0]))
                writer.writeheader()
                writer.writerows(self.rows)


def trial_step_below(limit: float) -> Stop:
    return lambda state: state.w.space.distance(state.w, state.y) <= limit


def change_below(limit: float) -> Stop:
    return lambda state: state.x.space.distance(state.x, state.previous) <= limit


def error_below(limit: float, problem: fvi.VI) -> Stop:
    return lambda state: problem.space.distance(state.x, problem.solution) <= limit


def after(steps: int) -> Stop:
    return lambda state: state.iteration >= steps


def thong_vuong_anh_muu(report: Report) -> None:
    """Section 5. The paper has only plots."""
    entrants = [
        methods.InertialProjectionContraction(inertia=0.1),
        methods.InertialProjectionContraction(inertia=0.2),
        methods.RelaxedInertialProjectionContraction(inertia=0.9, relaxation=0.4),
    ]
    problems = {
        "cournot-printed": load("cournot", printed=True),
        "cournot": load("cournot"),
        "cournot-random-printed": load("cournot-random", printed=True, smoothing=0),
        "cournot-random": load("cournot-random"),
        "network-flow": load("network-flow"),
    }
    for name, problem in problems.items():
        title = f"Thong, Vuong, Anh, Muu: {name}"
        report.run(title, problem, entrants, trial_step_below(1e-10), figure=name)


def hieu_muu_quy(report: Report) -> None:
    """Section 4. It has no stopping rule, so each method takes the iterations printed for it."""
    random = np.random.default_rng(0)
    traffic, B = load("traffic"), random.normal(size=(5, 5))
    G = fvi.operators.Affine(traffic.space, np.eye(5) + B @ B.T / 5, random.normal(size=5))
    traffic = fvi.VI(traffic.F, traffic.C, G, start=traffic.start, solution=traffic.solution)
    bilevel = load("bilevel-least-squares")
    cases = [
        ("traffic", traffic, 0.9, (81, 94, 159, 254, 341, 390)),
        ("traffic", traffic, 0.5, (82, 95, 181, 263, 348, 387)),
        ("bilevel-least-squares", bilevel, 0.9, (55, 67, 104, 143, 199, 223)),
        ("bilevel-least-squares", bilevel, 0.5, (61, 70, 118, 164, 212, 239)),
    ]
    control_counts = [
        (48, 59, 48, 58, 107, 57),
        (49, 57, 56, 52, 94, 54),
        (55, 58, 56, 56, 108, 55),
        (43, 52, 56, 50, 89, 56),
    ]
    for m, counts in enumerate(control_counts, 1):
        control = load("switching-order", m=m, cells=256)
        u0 = control.space.random()
        G = fvi.operators.Affine(control.space, 0.5, -u0)
        control = fvi.VI(control.F, control.C, G, start=u0, solution=control.solution)
        cases.append((f"switching-order, m = {m}", control, 0.9, counts))

    for name, problem, exponent, counts in cases:
        weight = Power(exponent, shift=1)
        entrants = [
            methods.MultiParameterProjection(weight=weight),
            methods.MultiParameterProjection(
                weight=weight, step_rule="adaptive", growth=Power(1.1, shift=1)
            ),
            methods.HalpernSubgradientExtragradient(weight=weight, step_rule="backtracking"),
            methods.ViscositySubgradientExtragradient(weight=weight),
            methods.ViscosityForwardBackwardForward(weight=weight),
            methods.HybridViscosityExtragradient(weight=weight, step_rule="backtracking"),
        ]
        # Halpern's method knows no outer operator, and is anchored at the start.
        plain = fvi.VI(problem.F, problem.C, start=problem.start, solution=problem.solution)
        title = f"Hieu, Muu, Quy: {name}, weight (n + 1)^−{exponent}, stopped at its counts"
        for method, count in zip(entrants, counts, strict=True):
            taken = problem if method.selects >= problem.selection else plain
            report.run(title, taken, [method], after(count), [count])


def li(report: Report) -> None:
    """Section 4, with the printed sequences. The paper has only plots."""
    sequences = {"weight": Power(1), "damping": Power(2)}
    entrants = [
        methods.MannSubgradientExtragradient(growth=Power(2), **sequences),
        methods.InertialMannSubgradientExtragradient(**sequences),
        methods.InertialMannForwardBackwardForward(**sequences),
    ]
    for name, stop in (("scaled-volterra", change_below(1e-15)), ("hammerstein", after(500))):
        report.run(f"Li: {name}", load(name), entrants, stop, figure=name, max_iter=2000)
        moved = load(name, shift=lambda t: 1 - t)
        report.run(f"Li: {name}, moved by 1 − t", moved, entrants, stop, max_iter=2000)
    x0, x1 = np.random.default_rng(0).uniform(size=(2, 2))
    report.run("Li: disk", load("disk"), entrants, after(500), figure="disk", x0=x0, x1=x1)


def shehu_iyiola(report: Report, sizes: Sequence[int] = SIZES) -> None:
    """Section 5: Tables 1 and 2, and the Volterra example, for which nothing is printed."""
    shrinks = (0.01, 0.1, 0.5, 0.8)
    for size, counts in {10: (223, 38, 10, 9), 20: (228, 36, 9, 8)}.items():
        entrants = {
            f"inertial-hyperplane(γ={shrink}{', as printed' * as_printed})": (
                methods.InertialHyperplane(shrink=shrink, as_printed=as_printed)
            )
            for as_printed in (True, False)
            for shrink in shrinks
        }
        problem = load("electricity-market", size=size)
        title = f"Shehu, Iyiola, Table 1: electricity-market, size {size}"
        report.run(title, problem, entrants, change_below(1e-2), counts * 2)

    for constraints, table in POLYHEDRON_COUNTS.items():
        for size in sizes:
            problem = load("harker-pang-polyhedron", size=size, constraints=constraints)
            entrants = {
                "inertial-hyperplane(as printed)": methods.InertialHyperplane(as_printed=True),
                "subgradient-extragradient": methods.SubgradientExtragradient(
                    step_rule="backtracking", step=0.8, shrink=0.1, safety=0.2
                ),
                "inertial-subgradient-extragradient": methods.InertialSubgradientExtragradient(
                    lipschitz=matrix_norm(problem)
                ),
            }
            title = f"Shehu, Iyiola, Table 2: size {size}, {constraints} constraints"
            stop, counts = error_below(1e-3, problem), table[SIZES.index(size)]
            report.run(title, problem, entrants, stop, counts, max_iter=100_000)

    entrants = {
        "inertial-hyperplane(as printed)": methods.InertialHyperplane(as_printed=True),
        "inertial-hyperplane": methods.InertialHyperplane(),
        "inertial-hyperplane(inertia=0)": methods.InertialHyperplane(inertia=0),
        "subgradient-extragradient": methods.SubgradientExtragradient(lipschitz=2 / np.pi),
        "inertial-subgradient-extragradient": methods.InertialSubgradientExtragradient(
            lipschitz=2 / np.pi
        ),
    }
    title, problem = "Shehu, Iyiola: volterra-hyperplane", load("volterra-hyperplane")
    report.run(title, problem, entrants, after(1000), figure="volterra-hyperplane")


def thong_anh_dung_linh(report: Report) -> None:
    """Section 5: Tables 5.1 to 5.3. They stop on the square of the error."""
    starts = {
        "first start": (lambda t: (t**2 - np.exp(-t)) / 525, 57),
        "second start": (lambda t: (np.sin(-3 * t) + np.cos(-10 * t)) / 600, 64),
    }
    halpern = {
        "adaptive-halpern-subgradient-extragradient": (
            methods.AdaptiveHalpernSubgradientExtragradient()
        ),
        "halpern-subgradient-extragradient": methods.HalpernSubgradientExtragradient(step=0.5),
    }
    for name, (start, count) in starts.items():
        problem = load("positive-part")
        problem = fvi.VI(problem.F, problem.C, start=start, solution=0)
        title, stop = f"Thong, Anh, Dung, Linh, Table 5.1: {name}", error_below(1e-5, problem)
        proposed = [methods.MinimumNormSubgradientExtragradient()]
        report.run(title, problem, proposed, stop, [count], x1=0.5 * problem.start)
        report.run(title, problem, halpern, stop, [2000] * 2, max_iter=2000)

    cases = [
        ("5.2", 0.7, 50, 31),
        ("5.2", 0.7, 100, 43),
        ("5.3", 0.9, 50, 34),
        ("5.3", 0.9, 100, 45),
    ]
    for table, share, size, count in cases:
        for shift in (0, 1):
            problem = load("harker-pang-box", size=size, shift=shift)
            step = share / matrix_norm(problem)
            entrants = {
                method.name: method
                for method in (
                    methods.MinimumNormSubgradientExtragradient(step=step),
                    methods.AdaptiveSubgradientExtragradient(step=step),
                    methods.AdaptiveInertialSubgradientExtragradient(step=step, inertia=0.5),
                    methods.SubgradientExtragradient(step=step),
                )
            }
            title = f"Thong, Anh, Dung, Linh, Table {table}: size {size}{', moved by 1' * shift}"
            counts = () if shift else (count, 2000, 2000, 2000)
            figure = f"harker-pang-box{'-moved' * shift}" if count == 31 else None
            stop, x1 = error_below(1e-3, problem), 0.9 + shift
            report.run(title, problem, entrants, stop, counts, figure=figure, x1=x1, max_iter=2000)


def matrix_norm(problem: fvi.VI) -> float:
    """‖M‖ for F(x) = Mx + q."""
    M = problem.F.derivative(problem.start)
    return np.linalg.norm([M(column).array for column in np.eye(problem.space.size)], 2)


def main(out: str | Path = "out", sizes: Sequence[int] = SIZES) -> list[dict[str, Any]]:
    report = Report(out)
    thong_vuong_anh_muu(report)
    hieu_muu_quy(report)
    li(report)
    shehu_iyiola(report, sizes)
    thong_anh_dung_linh(report)
    report.save()
    return report.rows


if __name__ == "__main__":
    main(*sys.argv[1:2])

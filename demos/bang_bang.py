"""Bang-bang control of a rocket car, with its switching time to fourteen digits."""

import sys
from pathlib import Path

import fvi
from fvi.plots import figure


def main(out: str | Path = "out") -> fvi.Result:
    # The car starts 6 units from the origin, moving away. It can accelerate or brake at a rate of
    # 1, and has 5 seconds to come as near as it can to rest at the origin.
    problem = fvi.control.LinearControl(
        A=[[0, 1], [0, 0]],
        B=[[0], [1]],
        initial=[6, 1],
        horizon=5,
        lower=-1,
        upper=1,
        terminal_quadratic=1,
    )
    result = fvi.solve(problem)

    # The mesh gives the cost to three digits. From it the solver finds the switch of the
    # continuous problem, and checks that the costate's sign calls for exactly that control.
    ((switch,),) = result.switching_times
    times, control = problem.controls.nodes, result.x.gather()
    state, costate = problem.state(result), problem.costate(result)

    if problem.controls.comm.rank == 0:
        print(f"switch at t = {switch:.14f} ({result.refinement})")
        print(f"cost {result.refined_objective:.14f}; on the mesh {result.objective:.14f}")
        with figure(Path(out, "bang_bang.png"), 2, sharex=True) as (_, ((top,), (bottom,))):
            top.stairs(control, times, baseline=None, linewidth=2, label="control $u$")
            top.plot(times, costate[:, 1], "C1", label="switching function $B^T p$")
            top.set_title(f"The control jumps where $B^T p$ changes sign, at $t$ = {switch:.6f}")
            bottom.plot(times, state[:, 0], "C2", label="position")
            bottom.plot(times, state[:, 1], "C3", label="velocity")
            bottom.set_xlabel("time $t$")
            for axes in (top, bottom):
                axes.axvline(switch, color="grey", linestyle=":")
                axes.legend()
    return result


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""A spacecraft rendezvous in SI units: with the least effort, and in the least time."""

import sys
from pathlib import Path

import numpy as np

import fvi
from fvi.plots import figure

RATE = 0.00113  # The station's mean motion in rad/s, in a low orbit.
MASS = 500  # In kg.


def main(out: str | Path = "out") -> dict[str, fvi.Result]:
    # The Clohessy–Wiltshire equations in the orbit's plane. The state is the position above and
    # ahead of the station, then the velocity. Each of two thrusters gives up to 1 N.
    A = np.eye(4, k=2)
    A[2, 0], A[2, 3], A[3, 2] = 3 * RATE**2, 2 * RATE, -2 * RATE
    B = np.eye(4, 2, k=-2) / MASS

    # The craft starts on a circular orbit 1 km below and 10 km behind, and must end at rest.
    # The entries span ten orders of magnitude, and need no rescaling.
    trip = {"initial": [-1000, -10_000, 0, 1.695], "final": 0, "lower": -1, "upper": 1}
    trip["scheme"] = "exact"  # Euler's steps would miss the station by metres.
    problems = {
        "least effort": fvi.control.LinearControl(A, B, **trip, horizon=3600, control_quadratic=1),
        "least time": fvi.control.LinearControl(A, B, **trip, horizon="minimize"),
    }
    results = {name: fvi.solve(problem) for name, problem in problems.items()}
    paths = {name: problems[name].state(result) for name, result in results.items()}
    thrusts = {name: result.x.gather() for name, result in results.items()}

    if results["least time"].x.space.comm.rank == 0:
        for name, result in results.items():
            print(f"{name}: arrives after {result.horizon:.3f} s, {result.distance:.0e} m off")
        print("the fastest trip switches at", results["least time"].switching_times)
        with figure(Path(out, "rendezvous.png"), 3, size=(6.4, 7)) as (_, ((plane,), *rows)):
            for (name, path), (axes,) in zip(paths.items(), rows, strict=True):
                plane.plot(path[:, 1] / 1000, path[:, 0] / 1000, label=name)
                times = problems[name].controls.nodes[:-1]
                axes.plot(times, thrusts[name][:, 0], "C2", label="radial")
                axes.plot(times, thrusts[name][:, 1], "C3--", label="along the track")
                axes.set(xlabel="time (s)", ylabel="thrust (N)", xlim=(0, 3600), title=name)
            plane.plot(0, 0, "k*", label="station")
            plane.set(xlabel="ahead of the station (km)", ylabel="above it (km)")
            plane.legend()
            axes.legend(loc=(0.12, 0.4))
    return results


if __name__ == "__main__":
    main(*sys.argv[1:2])

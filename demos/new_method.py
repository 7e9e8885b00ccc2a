"""Put a new method together from the shared parts, and compare it with published ones."""

import sys
from pathlib import Path

import fvi
from fvi.methods import Composed, parts


def long_contraction(trial: parts.Trial, z: fvi.Vector) -> None:
    """z = w − 1.5ηd: half as far again as the usual projection-contraction step."""
    d = trial.w - trial.y - trial.step * (trial.Fw - trial.Fy)
    z.assign((1, trial.w), (-1.5 * trial.contraction, d))


NEW = Composed(
    inertia=parts.Inertia(0.1),
    step=parts.RatioStep(step=1, safety=0.5, growth=lambda n: n**-1.5),
    corrector=long_contraction,
    label="long-contraction",
)


def main(out: str | Path = "out") -> fvi.studies.Table:
    others = ["inertial-projection-contraction", "projection-contraction", "extragradient"]
    table = fvi.studies.compare("network-flow", [NEW, *others])
    table.show()
    table.save(Path(out, "new-method.png"))
    table.save(Path(out, "new-method.tex"))
    return table


if __name__ == "__main__":
    main(*sys.argv[1:2])

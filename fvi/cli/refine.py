"""`fvi refine`: iterations and errors over a sequence of meshes."""

import argparse

from fvi import studies
from fvi.cli import arguments, study


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    arguments.add_problem(parser)
    study.add_meshes(parser)
    study.add_methods(parser, "auto, or in the Euclidean metric inertial-projection-contraction")
    parser.add_argument(
        "--metric",
        metavar="{l2,euclidean}",
        type=str.lower,
        default="l2",
        help="the inner product to iterate in: the problem's own, or the plain coefficients'",
    )
    arguments.add_stopping(parser)
    arguments.add_output(parser)


def run(args: argparse.Namespace) -> int:
    """Refine. The exit status is 0 if some run converged, whatever the verdict."""
    methods, family = study.methods(args), study.family(args)

    def tables(check: study.Check) -> list[studies.Table]:
        options = {"metric": args.metric, **arguments.stopping(args)}
        return [studies.refine(lambda n: check(family(n)), args.cells, methods, **options)]

    return study.status(study.conduct(args, ["refine"], tables))

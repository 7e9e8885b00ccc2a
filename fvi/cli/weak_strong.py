"""`fvi weak-strong`: norm error against weak error, from starts that oscillate."""

import argparse

from fvi import studies
from fvi.cli import arguments, study


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    arguments.add_problem(parser)
    study.add_meshes(parser)
    study.add_methods(parser, "one weakly and one strongly convergent method")
    parser.add_argument(
        "--error",
        type=arguments.positive,
        default=0.1,
        metavar="E",
        help="the norm error to reach (default 0.1)",
    )
    parser.add_argument(
        "--max-iter", type=arguments.count, metavar="N", help="the most iterations of a run"
    )
    arguments.add_output(parser)


def run(args: argparse.Namespace) -> int:
    """Run the study. An error that is never reached is a finding, so the exit status is 0."""
    methods, folder = study.methods(args), arguments.output_folder(args)
    limit = {} if args.max_iter is None else {"max_iter": args.max_iter}
    table = studies.weak_strong(study.family(args), args.cells, methods, error=args.error, **limit)
    study.report(table, folder, args)
    return 0

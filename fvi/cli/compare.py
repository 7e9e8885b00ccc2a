"""`fvi compare`: several methods on one problem."""

import argparse

from fvi import studies
from fvi.cli import arguments, study


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    arguments.add_problem(parser)
    study.add_methods(parser, "auto and seven others; 'all' runs every one")
    parser.add_argument("--cells", type=arguments.cell_count, metavar="N", help="the mesh")
    parser.add_argument(
        "--lipschitz",
        type=arguments.positive,
        metavar="L",
        help="F's Lipschitz constant, for the methods with a fixed step",
    )
    arguments.add_stopping(parser)
    arguments.add_output(parser)


def run(args: argparse.Namespace) -> int:
    """Compare. The exit status is 0 if some method converged."""
    methods = "all" if args.methods == "all" else study.methods(args)
    folder = arguments.output_folder(args)
    problem = arguments.problem(args, args.cells)
    table = studies.compare(problem, methods, lipschitz=args.lipschitz, **arguments.stopping(args))
    for row in table.rows:
        row["cells"] = row["cells"] or args.cells
    study.report(table, folder, args)
    return 0 if any(row["converged"] for row in table.rows) else 1

"""`fvi weak-strong`: norm error against weak error, from oscillating starts and a fixed one."""

import argparse
from collections.abc import Callable

from fvi import studies
from fvi.cli import arguments, study
from fvi.cli.statuses import INTERRUPTED
from fvi.errors import InputError
from fvi.problem import VI
from fvi.studies.oscillation import size_parameter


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
    methods, family = study.methods(args), _family(args)
    options = {"error": args.error} | ({} if args.max_iter is None else {"max_iter": args.max_iter})

    def tables(check: study.Check) -> list[studies.Table]:
        return [studies.weak_strong(lambda n: check(family(n)), args.cells, methods, **options)]

    return INTERRUPTED if study.conduct(args, ["weak-strong"], tables) is None else 0


def _family(args: argparse.Namespace) -> Callable[[int], VI]:
    """PROBLEM in any size. Where it has no cells, `--cells` sets its dimension."""
    name = arguments.catalogue_name(args.problem)
    if name is None or (key := size_parameter(name)) == "cells":
        return study.family(args)
    if any(item.partition("=")[0].strip() == key for item in args.set):
        raise InputError(f"--cells gives the {key} of {name}: leave out --set {key}")
    return lambda count: arguments.problem(
        argparse.Namespace(problem=name, set=[*args.set, f"{key}={count}"])
    )

"""`fvi compare`: several methods, on one problem or over many cases."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

from fvi import catalog, studies
from fvi.cli import arguments, study, sweeps
from fvi.errors import InputError
from fvi.files.expressions import Expression
from fvi.problem import VI
from fvi.studies.measures import COSTS


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    arguments.add_problem(parser, several=True)
    study.add_methods(parser, "auto and seven others; 'all' runs every one")
    parser.add_argument("--cells", type=arguments.cell_count, metavar="N", help="the mesh")
    parser.add_argument(
        "--lipschitz",
        type=arguments.positive,
        metavar="L",
        help="F's Lipschitz constant, for the methods with a fixed step",
    )
    parser.add_argument(
        "--over",
        action="append",
        default=[],
        metavar="KEY=VALUES",
        help="run for each value, as in random-start=0..9, seed=0..9 or inertia=0,0.1,0.3; may be "
        "repeated. Several cases also give a performance profile",
    )
    parser.add_argument(
        "--measure",
        metavar="FORMULA",
        help="what the curves follow, in error, residual, objective, norm, change, step and n; by "
        "default the error, or else the residual",
    )
    parser.add_argument(
        "--cost",
        choices=COSTS,
        type=str.lower,
        default="evaluations",
        help="what the curves are drawn against, and the profile compares; by default evaluations",
    )
    arguments.add_stopping(parser)
    arguments.add_output(parser)


def run(args: argparse.Namespace) -> int:
    """Compare. The exit status is 0 if some method converged."""
    methods = "all" if args.methods == "all" else study.methods(args)
    over, settings = sweeps.over(args.over), arguments.settings(args, args.cells)

    def tables(check: study.Check) -> list[studies.Table]:
        builders = [_builder(name, settings, check) for name in args.problem]
        table = studies.compare(
            builders if len(builders) > 1 else builders[0],
            methods,
            lipschitz=args.lipschitz,
            measure=args.measure,
            cost=args.cost,
            over=over,
            **arguments.stopping(args),
        )
        for row in table.rows:
            row["cells"] = row["cells"] or args.cells
        return [table, table.profile()] if table.details.get("over") else [table]

    kinds = ["compare", "profile"] if over or len(args.problem) > 1 else ["compare"]
    return study.status(study.conduct(args, kinds, tables))


def _builder(name: str, settings: dict[str, Any], check: study.Check) -> Callable[..., VI]:
    """One PROBLEM as a function of the parameters that `--over` may vary."""

    def build(**varied: Any) -> VI:
        if twice := varied.keys() & {key.replace("-", "_") for key in settings}:
            raise InputError(f"{min(twice)} is both set and varied: give it in --over only")
        texts = {key: v.text if isinstance(v, Expression) else v for key, v in varied.items()}
        return check(arguments.named_problem(name, settings | texts, adapt="cells" not in varied))

    if (known := arguments.catalogue_name(name)) is not None:
        keyword = inspect.Parameter.KEYWORD_ONLY
        defaults = catalog.entry(known).parameters.items()
        parameters = [inspect.Parameter(key, keyword, default=value) for key, value in defaults]
        vars(build)["__signature__"] = inspect.Signature(parameters)
    return build

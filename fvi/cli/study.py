"""What the three studies' commands share."""

import argparse
from collections.abc import Callable, Sequence
from typing import TypeAlias

from fvi.cli import arguments, printing
from fvi.cli.outputs import OutputFolder, output_folder
from fvi.cli.statuses import INTERRUPTED, NOT_CONVERGED
from fvi.driver import interruption
from fvi.linalg import Comm
from fvi.methods import Method
from fvi.problem import VI
from fvi.studies import Table
from fvi.studies.runs import has_nothing_to_show
from fvi.studies.table import shared_by

#: Returns the problem that it is given, or refuses it.
Check: TypeAlias = Callable[[VI], VI]

_SUFFIXES = ("json", "csv", "tex", "png", "pdf")


def add_methods(parser: argparse.ArgumentParser, default: str) -> None:
    """Add `--methods`."""
    parser.add_argument(
        "--methods",
        metavar="A,B",
        help=f"methods, each as name or name(key=value); by default {default}",
    )


def add_meshes(parser: argparse.ArgumentParser) -> None:
    """Add `--cells`, a list."""
    parser.add_argument(
        "--cells",
        type=arguments.cell_counts,
        required=True,
        metavar="N,N",
        help="the meshes, such as 64,128,256",
    )


def methods(args: argparse.Namespace) -> list[Method | str] | None:
    """The methods of `--methods`. Bare names stay names, so that a refusal is only a row."""
    if args.methods is None:
        return None
    if "(" in args.methods:
        return arguments.methods(args.methods)
    return [name for name in args.methods.split(",") if name.strip()]


def family(args: argparse.Namespace) -> Callable[[int], VI]:
    """PROBLEM on any number of cells."""
    return lambda cells: arguments.problem(args, cells, adapt=False)


def conduct(
    args: argparse.Namespace, kinds: Sequence[str], study: Callable[[Check], list[Table]]
) -> Table | None:
    """Run a study, print its tables, and write them and their figures to the folder of `--out`.

    Args:
        args: The command's arguments.
        kinds: The `study` of each table.
        study: Returns the tables. In the JSON, each after the first is under the name of its study.
            It passes each problem that it builds through its argument.

    Returns:
        The first table, or `None` after Ctrl-C.
    """
    with output_folder(args) as folder:
        if folder is None:
            tables = study(lambda problem: problem)
            _print(tables, args)
            return tables[0]
        names = [f"{kind}.{suffix}" for kind in kinds for suffix in _SUFFIXES]

        def check(problem: VI) -> VI:
            folder.require_free(names)  # Only now are the problem's files known.
            return problem

        with folder.postponing_interrupts():
            tables = study(check)
            if has_nothing_to_show(tables[0].rows):
                raise KeyboardInterrupt
            try:
                _save(tables, folder)
            finally:  # Not sooner: mpiexec ends the job if what it prints has no reader.
                _print(tables, args)
            folder.report_changes()
            return None if interruption.is_requested(Comm.world()) else tables[0]


def status(table: Table | None) -> int:
    """The exit status after `conduct`, which is 0 if some run converged."""
    if table is None:
        return INTERRUPTED
    return 0 if any(row["converged"] for row in table.rows) else NOT_CONVERGED


def _save(tables: list[Table], folder: OutputFolder) -> None:
    with folder.replacing(f"{tables[0].study}.json") as staged:
        for table in tables:
            shared_by(table, Comm.world())  # Also where each rank has solved a copy.
            for suffix in _SUFFIXES:
                table.save(staged / f"{table.study}.{suffix}")


def _print(tables: list[Table], args: argparse.Namespace) -> None:
    printing.show("\n\n".join(map(str, tables)))
    if args.json:
        printing.emit_json(tables[0].to_dict() | {one.study: one.to_dict() for one in tables[1:]})

"""`fvi solve`: one problem, one method."""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import fvi
from fvi import log
from fvi.cli import arguments, printing, streams, summary
from fvi.cli.outputs import OutputFolder, output_folder
from fvi.cli.progress import progress
from fvi.cli.statuses import INTERRUPTED, NOT_CONVERGED
from fvi.driver import interruption
from fvi.errors import InputError, Status
from fvi.linalg import Comm
from fvi.methods import Method
from fvi.text import plain_text


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_problem(parser)
    add = parser.add_argument
    add("--cells", type=arguments.cell_count, metavar="N", help="the cells, a side in 2D and 3D")
    add("--method", default="auto", metavar="NAME", help="one from 'fvi list' (default: auto)")
    add(
        "--param",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="set a parameter of the method; may be repeated",
    )
    arguments.add_stopping(parser)
    add(
        "--select-tol",
        type=arguments.positive,
        metavar="T",
        help="how closely a selected solution must settle",
    )
    arguments.add_output(parser)
    add("--progress", action="store_true", help="report progress also where there is no terminal")
    add("--verbose", action="store_true", help="write a line for each step to standard error")
    add = parser.add_argument_group("long runs").add_argument
    add("--start", metavar="FILE", help="start from the result that --out saved, on any mesh")
    add(
        "--checkpoint", metavar="FILE", help="save the state at intervals, and on SIGINT or SIGTERM"
    )
    add(
        "--checkpoint-seconds",
        type=arguments.positive,
        metavar="S",
        help="the interval (default: 60)",
    )
    add("--resume", metavar="FILE", help="go on from a checkpoint of the same problem and method")


def run(args: argparse.Namespace) -> int:
    options = _options(args)
    method = arguments.method(args.method, args.param)
    if args.checkpoint is not None:
        streams.outlive_readers()
    with output_folder(args) as folder:
        saved = None if args.start is None else _saved_result(args.start)
        Comm.of(None)  # Starting MPI and PETSc is no part of the problem's set-up.
        began = time.perf_counter()
        with log.verbosity(args.verbose):  # Setting up may choose solvers too.
            problem = arguments.problem(args, args.cells)
    if saved is not None:
        options["x0"] = _start_from(saved, problem, args.start)
    solving = partial(_solve, problem, method, options, args, time.perf_counter() - began)
    if folder is None:
        result, record = solving()
        printing.show(summary.text(record))
        status = 0 if result.converged else NOT_CONVERGED
    else:
        record, status = _solve_and_save(solving, problem, folder, args)
    if args.json:
        printing.emit_json(record)
    return status


def _solve(
    problem: fvi.VI,
    method: Method | str,
    options: dict[str, Any],
    args: argparse.Namespace,
    setup_seconds: float,
) -> tuple[fvi.Result, dict[str, Any]]:
    """The result and its record."""
    began = time.perf_counter()
    reporting = progress(always=args.progress, in_place=not args.verbose)
    with reporting as callback, warnings.catch_warnings():
        warnings.simplefilter("ignore", fvi.ConvergenceWarning)  # The summary says it.
        watch = interruption.Watch(callback)
        result = fvi.solve(
            problem, method, callback=watch.callback, verbose=args.verbose, **options
        )
    if watch.has_stopped(problem.space.comm) and result.status == Status.STOPPED:
        remedy = f"Resume from {args.checkpoint}" if args.checkpoint else "Go on with --start"
        result.status = Status.INTERRUPTED
        result.message = f"a signal ended the solve after {result.iterations} iterations. {remedy}."
    return result, summary.record(problem, result, setup_seconds, time.perf_counter() - began)


def _solve_and_save(
    solving: Callable[[], tuple[fvi.Result, dict[str, Any]]],
    problem: fvi.VI,
    folder: OutputFolder,
    args: argparse.Namespace,
) -> tuple[dict[str, Any], int]:
    """The record and the exit status."""
    from fvi.cli import saving

    folder.require_free(saving.possible_names(problem))
    with folder.postponing_interrupts():
        result, record = solving()
        try:
            names = saving.save(folder, problem, result, record)
        finally:  # Not sooner: mpiexec ends the job if what it prints has no reader.
            printing.show(summary.text(record))
        printing.show(f"\nWrote {', '.join(names)} to {plain_text(folder.path)}")
        folder.report_changes()
        is_resumable = args.checkpoint is not None and result.status == Status.INTERRUPTED
        if interruption.is_requested(Comm.world()) and not is_resumable:
            return record, INTERRUPTED
    return record, 0 if result.converged else NOT_CONVERGED


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `fvi.solve` that were given."""
    if args.start is not None and args.resume is not None:
        raise InputError("give --start or --resume, not both: a checkpoint holds its own iterate")
    if args.checkpoint_seconds is not None and args.checkpoint is None:
        raise InputError("--checkpoint-seconds needs --checkpoint FILE")
    names = ("select_tol", "checkpoint", "checkpoint_seconds", "resume")
    options = {name: value for name in names if (value := getattr(args, name)) is not None}
    for name in ("start", "checkpoint", "resume"):
        if getattr(args, name) == "":
            raise InputError(f"--{name} needs the name of a file")
    return options | arguments.stopping(args)


def _saved_result(path: str) -> fvi.Result:
    """The result in a file, or in a folder that `--out` wrote."""
    return fvi.load_result(Path(path, arguments.RESULT_FILE) if os.path.isdir(path) else path)  # noqa: PTH112


def _start_from(saved: fvi.Result, problem: fvi.VI, path: str) -> fvi.Vector:
    try:
        return problem.point(saved, "it")
    except InputError:
        raise InputError(
            f"--start {path} lies in {saved.x.space!r}, which does not fit {problem.space!r}. Give "
            "a result of the same problem, on any mesh."
        ) from None

"""Chooses the command, and turns whatever ends it into one message and an exit status."""

import argparse
import importlib
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import fvi
from fvi.cli import printing, streams
from fvi.cli.statuses import BAD_INPUT, BROKEN_PIPE, INTERNAL_ERROR, INTERRUPTED, NOT_CONVERGED
from fvi.errors import Breakdown, InputError
from fvi.linalg.exhaustion import OUT_OF_MEMORY, is_out_of_memory
from fvi.linalg.failure import fail_together
from fvi.text import plain_text
from fvi.validation import unknown_name

#: Each command's module, which has `configure(parser)` and `run(args)`, and its summary.
_COMMANDS = {
    "solve": ("solve", "solve a problem from the catalogue or a file"),
    "compare": ("compare", "run several methods on one problem"),
    "refine": ("refine", "show how iterations and errors depend on the mesh"),
    "weak-strong": ("weak_strong", "set weak against strong convergence as the mesh is refined"),
    "list": ("listing", "list the catalogue's problems and the methods, or describe one"),
    "info": ("info", "show what is installed, and what it can solve"),
}

_USAGE = """\
usage: fvi COMMAND [ARGUMENTS]

Variational inequalities and optimal control in function spaces.

{commands}

'fvi COMMAND --help' describes a command. Start with: fvi solve rocket-car
Exit status: 0 converged, 1 not converged, 2 bad input."""


class _Parser(argparse.ArgumentParser):
    """Speaks once on any number of ranks, and suggests the option that was meant."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")

    def print_help(self, file: Any = None) -> None:
        printing.show(self.format_help().rstrip())

    def parse(self, arguments: Sequence[str]) -> argparse.Namespace:
        options = self._option_string_actions
        for argument in arguments:
            name = argument.partition("=")[0]
            if name.startswith("--") and name != "--" and name not in options:
                raise unknown_name("option", name, options)
        return self.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `fvi` command, and return its exit status."""
    with streams.guarded() as (output, errors):
        try:
            status = _run(sys.argv[1:] if arguments is None else list(arguments))
        except streams.StreamLost:  # The other ranks are still at work.
            streams.outlive_readers()
            return _after_loss(output.failure or errors.failure, _fail)
        streams.outlive_readers()
        output.flush()
        if (failure := output.failure or errors.failure) and status in (0, NOT_CONVERGED):
            return _after_loss(failure, _say)
    return status


def _after_loss(failure: OSError | None, end: Callable[[str, int], int]) -> int:
    if failure is None or isinstance(failure, BrokenPipeError):
        return end("", BROKEN_PIPE)  # The reader has left, as `head` does.
    return end(f"cannot print: {failure.strerror}", BAD_INPUT)


def _run(arguments: list[str]) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = printing.show_warning
            return _dispatch(arguments)
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except Breakdown as error:
        return _fail(str(error), NOT_CONVERGED)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except Exception as error:
        if is_out_of_memory(error):
            traceback.clear_frames(error.__traceback__)  # The message needs a little memory too.
            return _fail(OUT_OF_MEMORY, BAD_INPUT)
        if isinstance(error, OSError) and error.strerror:
            return _fail(f"{error.filename or 'cannot go on'}: {error.strerror}", BAD_INPUT)
        streams.outlive_readers()
        fail_together(traceback.print_exc, INTERNAL_ERROR)
        return INTERNAL_ERROR


def _dispatch(arguments: list[str]) -> int:
    if not arguments:
        raise InputError(f"give a command: {', '.join(_COMMANDS)}; see 'fvi --help'")
    name, *rest = arguments
    if name == "help" and rest:
        name, rest = rest[0], ["--help"]
    if name in ("-h", "--help", "help"):
        rows = [("  " + command, summary) for command, (_, summary) in _COMMANDS.items()]
        printing.show(_USAGE.format(commands=printing.columns(rows)))
        return 0
    if name == "--version":
        printing.show(f"fvi {fvi.__version__}")
        return 0
    if name not in _COMMANDS:
        raise unknown_name("command", name, _COMMANDS)
    module, summary = _COMMANDS[name]
    command = importlib.import_module(f"fvi.cli.{module}")
    parser = _Parser(prog=f"fvi {name}", description=f"{summary.capitalize()}.", allow_abbrev=False)
    command.configure(parser)
    try:
        args = parser.parse(rest)
    except SystemExit:  # After --help.
        return 0
    with printing.standard_output(json_only=args.json):
        status: int = command.run(args)
    return status


def _fail(message: str, status: int) -> int:
    """End all ranks, of which one gives the message."""
    streams.outlive_readers()
    fail_together(lambda: _say(message, status), status)
    return status


def _say(message: str, status: int) -> int:
    if message:
        print(f"fvi: error: {plain_text(message)}", file=sys.stderr, flush=True)
    return status

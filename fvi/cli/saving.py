"""What `fvi solve --out` writes. Each rank writes its own share."""

from pathlib import Path
from typing import Any

from fvi.cli import printing
from fvi.cli.arguments import RESULT_FILE
from fvi.cli.outputs import OutputFolder
from fvi.driver import Result
from fvi.driver.staging import blaming, on_first_rank
from fvi.fem.output import write_fields
from fvi.fem.problems.base import MeshProblem
from fvi.files.columns import numbered, write_csv
from fvi.linalg import Comm, Vector
from fvi.plots.solutions import draw
from fvi.problem import VI, model_of
from fvi.spaces import L2
from fvi.validation import Array

_SUMMARY, _PLOT = "summary.json", "solution.png"


def possible_names(problem: VI) -> list[str]:
    """The files that `save` may write for this problem."""
    data = ["solution.csv"]
    if isinstance(problem, MeshProblem):
        data = ["solution.xdmf", "solution.h5"]
    elif model_of(problem).plan().controls is not None:
        data = ["control.csv", "state.csv", "costate.csv", "gains.csv"]
    return [_SUMMARY, *data, _PLOT, RESULT_FILE]


def save(folder: OutputFolder, problem: VI, result: Result, record: dict[str, Any]) -> list[str]:
    """Write the result, its summary, its data and a figure, and return the names. Collective."""
    world, names = Comm.world(), []
    with folder.replacing(_SUMMARY) as staged:
        if problem.space.comm.size == world.size:
            names = _write(staged, problem, result)
        with on_first_rank(world, staged / _SUMMARY) as is_first:
            if is_first:
                if problem.space.comm.size < world.size:  # Each rank holds a copy.
                    names = _write(staged, problem, result)
                text = printing.strict_json(record) + "\n"
                (staged / _SUMMARY).write_text(text, encoding="utf-8")
    return [_SUMMARY, *names, RESULT_FILE]


def _write(folder: Path, problem: VI, result: Result) -> list[str]:
    """Write all but the summary. Returns the names of the data and the figure."""
    result.save(folder / RESULT_FILE)
    fields, names, is_drawable = model_of(problem).fields(result), [], True
    for name, series in fields.in_time.items():
        names.append(f"{name}.csv")
        header = ["t", *numbered(series.symbol, series.values.shape[1])]
        _write_table(folder / names[-1], problem.space.comm, header, series.times, series.values)
    for name, (header, rows) in fields.tables().items():
        names.append(f"{name}.csv")
        _write_table(folder / names[-1], problem.space.comm, header, rows)
    if fields.on_mesh:
        names += ["solution.xdmf", "solution.h5"]
        write_fields(folder / "solution.xdmf", fields.on_mesh)
        is_drawable = result.x.space.mesh.geometry.dim <= 2
    if not names:
        names.append("solution.csv")
        _write_vector(folder / "solution.csv", result.x)
    if is_drawable:
        names.append(_PLOT)
        draw(folder / _PLOT, problem, result, fields)
    return names


def _write_vector(path: Path, x: Vector) -> None:
    space, header = x.space, numbered("x", x.space.components)
    if isinstance(space, L2):
        _write_table(path, space.comm, ["t", *header], space.coordinates, x.array)
    else:
        _write_table(path, space.comm, header, x.array)


def _write_table(path: Path, comm: Comm, header: list[str], *columns: Array) -> None:
    with blaming(path):
        write_csv(path, comm, header, *columns)

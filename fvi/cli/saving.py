"""What `fvi solve --out` writes. Each rank writes its own share."""

from pathlib import Path
from typing import Any

from fvi.cli import printing
from fvi.cli.arguments import RESULT_FILE
from fvi.driver import Result
from fvi.fem.output import write_fields
from fvi.files.columns import numbered, write_csv
from fvi.linalg import Comm, Vector
from fvi.plots.solutions import draw
from fvi.problem import VI, model_of
from fvi.spaces import L2

_SUMMARY, _PLOT = "summary.json", "solution.png"


def save(folder: Path, problem: VI, result: Result, record: dict[str, Any]) -> list[str]:
    """Write the result, its summary, its data and a figure, and return the names. Collective."""
    # The result goes first, so that a failure further on loses nothing.
    result.save(folder / RESULT_FILE)
    world = Comm.world()
    with world.together():
        if world.rank == 0:
            (folder / _SUMMARY).write_text(printing.strict_json(record) + "\n", encoding="utf-8")
    fields, names, is_drawable = model_of(problem).fields(result), [], True
    for name, series in fields.in_time.items():
        names.append(f"{name}.csv")
        header = ["t", *numbered(series.symbol, series.values.shape[1])]
        write_csv(folder / names[-1], problem.space.comm, header, series.times, series.values)
    for name, (header, rows) in fields.tables().items():
        names.append(f"{name}.csv")
        write_csv(folder / names[-1], problem.space.comm, header, rows)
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
    world.check()  # Keeps the other ranks alive while rank 0 draws, which may fail.
    return [_SUMMARY, *names, RESULT_FILE]


def _write_vector(path: Path, x: Vector) -> None:
    space, header = x.space, numbered("x", x.space.components)
    if isinstance(space, L2):
        write_csv(path, space.comm, ["t", *header], space.coordinates, x.array)
    elif space.comm.size > 1 or Comm.world().rank == 0:  # Otherwise each rank holds a copy.
        write_csv(path, space.comm, header, x.array)

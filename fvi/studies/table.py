"""The outcome of a study, as text, JSON, CSV, LaTeX and a figure."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from fvi.driver.staging import whole_file
from fvi.errors import InputError
from fvi.linalg import Comm
from fvi.linalg.copying import CopiedInFull
from fvi.linalg.types import PathLike
from fvi.text import csv_text, latex_text, plain_text

Row: TypeAlias = dict[str, Any]

_FIGURES = (".pdf", ".png", ".svg")


class Column(NamedTuple):
    """A key of the rows, with its heading and its format. Text has no format."""

    key: str
    heading: str
    format: str = ""


#: The formats of a cost, which may be a count or a time, and of a case, which may be text.
_COST, _CASE = "cost", "case"

_METHOD, _STATUS = Column("method", "method"), Column("status", "status")
_CELLS, _SECONDS = Column("cells", "cells", "d"), Column("seconds", "seconds", ".3f")
_WORK = Column("iterations", "iterations", "d"), Column("evaluations", "evaluations", "d")
_COLUMNS = {
    "profile": (
        _METHOD,
        Column("cases", "cases", "d"),
        Column("solved", "solved", "d"),
        Column("best", "best", "d"),
        Column("within_2", "within 2x", "d"),
        Column("within_10", "within 10x", "d"),
        Column("least", "least", _COST),
        Column("median", "median", _COST),
        Column("most", "most", _COST),
    ),
    "compare": (
        _METHOD,
        *_WORK,
        Column("projections", "projections", "d"),
        _SECONDS,
        Column("residual", "residual", ".1e"),
        Column("error", "error", ".1e"),
        _STATUS,
    ),
    "refine": (
        _METHOD,
        _CELLS,
        *_WORK,
        _SECONDS,
        Column("error", "L2 error", ".2e"),
        Column("order", "order", ".2f"),
        Column("l1_error", "L1 error", ".2e"),
        Column("l1_order", "order", ".2f"),
        Column("objective_error", "objective error", ".2e"),
        Column("objective_order", "order", ".2f"),
        _STATUS,
    ),
    "weak-strong": (
        _METHOD,
        _CELLS,
        *_WORK,
        Column("early_error", "early error", ".1e"),
        Column("early_weak_error", "early weak error", ".1e"),
        Column("fixed_iterations", "from fixed start", "d"),
        Column("other_solution", "other solution at", ".2g"),
    ),
}


@dataclass(frozen=True, repr=False)
class Table(CopiedInFull):
    """The outcome of a study, the same on every rank.

    Attributes:
        study: `"compare"`, `"profile"`, `"refine"` or `"weak-strong"`.
        problem: The problem's name.
        rows: A dictionary for each run, in which `None` stands for what is not known.
        notes: Sentences that go below the table: failures, rules and verdicts.
        details: The study's settings and further findings, which also go into the JSON.
        curves: For each row, lists of what was sampled during that run, if anything was.
    """

    study: str
    problem: str
    rows: list[Row]
    notes: list[str]
    details: dict[str, Any]
    curves: list[dict[str, Any]] = field(default_factory=list)
    _comm: Comm = field(default_factory=Comm.world, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_comm": Comm()}  # Each rank has the whole table.

    def show(self) -> None:
        """Print the table, on rank 0 only."""
        if self._comm.rank == 0:
            print(self, end="\n\n", flush=True)

    def profile(self, cost: str | None = None) -> "Table":
        """The summary of a comparison over its cases, whose figure is Dolan and Moré's profile.

        Args:
            cost: `"iterations"`, `"evaluations"`, `"projections"` or `"seconds"`. By default that
                of the comparison. A run that did not converge costs infinitely much.

        Returns:
            A row for each method. It counts the `cases`, those `solved`, those in which the method
            was the `best`, and those `within_2` and `within_10` times the best cost. It has the
            `least`, `median` and `most` cost. `details["ratios"]` has each method's cost over the
            best one, case by case.
        """
        from fvi.studies.profiles import profile

        return shared_by(profile(self, cost), self._comm)

    def to_dict(self) -> dict[str, Any]:
        """All but the curves, with `None` for NaN and infinity."""
        content = {"study": self.study, "problem": self.problem, **self.details}
        return dict(_finite({**content, "rows": self.rows, "notes": self.notes}))

    def to_json(self) -> str:
        """`to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_csv(self) -> str:
        """Every key of the rows, at full precision."""
        buffer, keys = io.StringIO(), list(self.rows[0])
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(map(csv_text, keys))
        for row in _finite(self.rows):
            writer.writerow(csv_text(v) if isinstance(v := row[key], str) else v for key in keys)
        return buffer.getvalue()

    def to_latex(self) -> str:
        """A `tabular` of the printed columns, which needs no package."""
        columns = self._shown()
        lines = [
            " & ".join(cells) + r" \\" for cells in self._cells(latex_text, _latex_number, "--")
        ]
        layout = "".join("r" if self._is_numeric(column) else "l" for column in columns)
        body = [lines[0], r"\hline", *lines[1:]]
        return "\n".join([rf"\begin{{tabular}}{{{layout}}}", *body, r"\end{tabular}", ""])

    def save(self, path: PathLike) -> None:
        """Write the table or its figure, and make the folder for it. Collective.

        Args:
            path: A file that ends in `.json`, `.csv`, `.tex`, `.png`, `.pdf` or `.svg`.
        """
        path = Path(path)
        texts = {".csv": self.to_csv, ".json": self.to_json, ".tex": self.to_latex}
        if (suffix := path.suffix.lower()) not in (*texts, *_FIGURES):
            allowed = ", ".join((*texts, *_FIGURES))
            raise InputError(f"path must end in one of {allowed}, got {str(path)!r}")
        with self._comm.together():
            if self._comm.rank == 0:
                if suffix in texts:
                    with whole_file(path) as staged:
                        staged.write_text(texts[suffix](), encoding="utf-8")
                else:
                    from fvi.studies.figures import draw

                    draw(self, path)

    def __str__(self) -> str:
        cells, columns = self._cells(plain_text, str, "-"), self._shown()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        sides = (">" if self._is_numeric(column) else "<" for column in columns)
        layouts = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
        lines = ["  ".join(map(format, line, layouts)) for line in cells]
        notes = ["", *map(plain_text, self.notes)] if self.notes else []
        return "\n".join([*map(str.rstrip, lines), *notes])

    def __repr__(self) -> str:
        return f"<{self.study} of {self.problem}: {len(self.rows)} rows>"

    def _shown(self) -> list[Column]:
        """The columns that have something to say. No iterations at all is a finding."""
        columns = list(_COLUMNS[self.study])
        if self.study == "compare":
            if "measure" in self.rows[0]:
                columns.insert(-1, Column("measure", self.details["measure"], ".2e"))
            columns[:0] = (Column(key, key, _CASE) for key in self.details.get("over", ()))
        return [column for column in columns if self._has_entries(column.key)]

    def _has_entries(self, key: str) -> bool:
        if self.study == "refine" and key.endswith("order") and "orders" in self.details:
            return any(fit[key] is not None for fit in self.details["orders"].values())
        return key == "iterations" or any(row[key] is not None for row in self.rows)

    def _is_numeric(self, column: Column) -> bool:
        is_text = any(isinstance(row[column.key], str) for row in self.rows)
        return bool(column.format) and not is_text

    def _cells(
        self, text: Callable[[object], str], number: Callable[[str], str], missing: str
    ) -> list[list[str]]:
        def cell(value: Any, column: Column) -> str:
            if value is None:
                return missing
            if not column.format or isinstance(value, str | bool):
                return text(value)
            if column.format == _CASE:
                return number(repr(value))
            if column.format == _COST:
                return number(format(value, ".3g" if self.details["cost"] == "seconds" else ".12g"))
            return number(format(value, column.format))

        columns = self._shown()
        rows = (row | {"method": label_of(row)} for row in _finite(self.rows))
        body = [[cell(row[column.key], column) for column in columns] for row in rows]
        return [[text(column.heading) for column in columns], *body]


def label_of(row: Row) -> str:
    """What is shown for a row's method."""
    return str(row.get("label", row["method"]))


def labels_of(rows: Iterable[Row]) -> dict[str, str]:
    """One label for all the rows of each method, though `"auto"` may have chosen several ways."""
    found: dict[str, dict[str, str | None]] = {}
    for row in rows:
        found.setdefault(row["method"], {})[label_of(row)] = row.get("chosen")
    return {
        method: next(iter(labels))
        if len(labels) == 1
        else f"{method} ({', '.join(filter(None, labels.values()))})"
        for method, labels in found.items()
    }


def shared_by(table: Table, comm: Comm) -> Table:
    """Name the ranks that hold a table, of which the first prints and saves it."""
    vars(table)["_comm"] = comm
    return table


def _latex_number(digits: str) -> str:
    mantissa, _, exponent = digits.partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

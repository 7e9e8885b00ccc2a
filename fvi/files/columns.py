"""Writes a table whose rows are spread over the ranks as one CSV file."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fvi.linalg import Comm
from fvi.text import csv_text
from fvi.validation import Array

_ROWS_AT_A_TIME = 20_000


def write_csv(path: Path, comm: Comm, header: Sequence[str], *columns: Array) -> None:
    """Write the header, then each rank's rows in turn. Collective.

    An array of `columns` may hold several. Numbers have the digits that read back exactly.
    """
    line = ",".join(["%r"] * len(header)) + "\n"
    for turn in range(comm.size):
        with comm.together():
            if turn != comm.rank:
                continue
            with path.open("a" if turn else "w", encoding="utf-8", newline="") as file:
                if turn == 0:
                    csv.writer(file, lineterminator="\n").writerow(map(csv_text, header))
                for start in range(0, len(columns[0]), _ROWS_AT_A_TIME):
                    rows = np.column_stack([c[start : start + _ROWS_AT_A_TIME] for c in columns])
                    file.write(line * len(rows) % tuple(rows.ravel().tolist()))


def numbered(symbol: str, count: int) -> list[str]:
    """The names of a quantity's components: `u`, or `u1`, `u2`, …"""
    return [symbol] if count == 1 else [f"{symbol}{index + 1}" for index in range(count)]

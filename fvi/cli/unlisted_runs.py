"""Recognises what `--out` wrote in release 0.1.0, which left no list of its files.

That release wrote fixed names in a fixed order, and its JSON says which. So a file is its own if it
begins as that file did, and was last changed between the run's first file and its last.
"""

import contextlib
import json
import os
import re
from pathlib import Path
from typing import Any

#: A JSON file larger than this is not read. fvi's summaries and lists have a few kilobytes.
_MOST_JSON_BYTES = 2**26

#: So many bytes at each end of a file are examined.
_END_BYTES = 1024

_SUMMARY_KEYS = {"problem", "method", "backend", "ranks", "unknowns", "status", "setup_seconds"}
_STUDIES = ("compare", "refine", "weak-strong")

#: For each suffix, a pattern for a file's first bytes followed by its last. Figures are
#: Matplotlib's, and a PNG file has 150 dots an inch, or 5,906 a metre.
_ENDS = {
    ".fvi": rb"\x89FVI.*",
    ".json": rb"\{.*\}\s*",
    ".csv": rb"(method,|t,[uxp]1?[,\n]|x1?[,\n]).*\n",
    ".tex": rb"\\begin\{tabular\}.*\\end\{tabular\}\s*",
    ".h5": rb"\x89HDF.*",
    ".xdmf": rb"<\?xml.*</Xdmf>\s*",
    ".png": rb"\x89PNG.*Matplotlib.*pHYs\x00\x00\x17\x12.*IEND.{4}",
    ".pdf": rb"%PDF.*%%EOF\s*",
}


def files(folder: Path) -> set[str]:
    """The names of that release's files in the folder."""
    found = set()
    if (summary := read_object(folder / "summary.json")).keys() >= _SUMMARY_KEYS:
        kinds = [["solution.h5", "solution.xdmf"], ["solution.csv"]]
        if summary.get("switching_times") is not None:
            kinds = [["control.csv", "state.csv", "costate.csv"]]
        for data in kinds:
            found |= _run(folder, ["result.fvi", "summary.json", *data, "solution.png"])
    for study in _STUDIES:
        names = [f"{study}.{suffix}" for suffix in ("json", "csv", "tex", "png", "pdf")]
        # A program's own calls of `Table.save` seldom make all five.
        is_complete = all((folder / name).is_file() for name in names)
        if is_complete and read_object(folder / names[0]).get("study") == study:
            found |= _run(folder, names)
    return found


def read_object(path: Path) -> dict[str, Any]:
    """The JSON object in a file, or an empty one if it holds none."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        if path.is_file() and path.stat().st_size <= _MOST_JSON_BYTES:
            content = json.loads(path.read_bytes())
            return content if isinstance(content, dict) else {}
    return {}


def _run(folder: Path, names: list[str]) -> set[str]:
    """Those of a run's files, given in the order of writing, that are still as it left them."""
    times = {n: (folder / n).stat().st_mtime_ns for n in names if _looks_right(folder / n)}
    if names[0] not in times:
        return set()
    first = min(times[name] for name in names[:2] if name in times)
    last = [time for time in times.values() if time >= first][-1]
    return {name for name, time in times.items() if first <= time <= last}


def _looks_right(path: Path) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_END_BYTES)
                file.seek(max(len(head), file.seek(0, os.SEEK_END) - _END_BYTES))
                return re.fullmatch(_ENDS[path.suffix], head + file.read(), re.DOTALL) is not None
    return False

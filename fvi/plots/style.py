"""The look that all figures share."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fvi.driver.staging import whole_file
from fvi.errors import InputError
from fvi.linalg.types import PathLike
from fvi.text import plain_text

#: Okabe and Ito's colours, which stay apart under colour blindness; grey replaces their yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

_STYLE: dict[str, Any] = {
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.titlesize": 12,
    "font.size": 10,
    "grid.alpha": 0.25,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "savefig.dpi": 150,
    "text.usetex": False,
}


@contextmanager
def figure(
    path: PathLike,
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float] = (6.4, 4.2),
    **subplots: Any,
) -> Iterator[tuple[Any, Any]]:
    """A figure and its 2D array of axes, saved to `path` when the block ends.

    It needs no screen, and leaves pyplot and the user's settings alone. Under MPI, use it on one
    rank.

    Args:
        path: The file, whose suffix gives the format. Its folder is made if need be.
        rows: Of axes.
        columns: Of axes.
        size: Width and height in inches.
        **subplots: Go to Matplotlib's `Figure.subplots`.
    """
    import matplotlib
    from cycler import cycler
    from matplotlib.figure import Figure

    kind = Path(path).suffix[1:].lower()
    style: Any = {**_STYLE, "savefig.format": kind, "axes.prop_cycle": cycler(color=COLOURS)}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing = Figure(figsize=size, layout="constrained")
        yield drawing, drawing.subplots(rows, columns, squeeze=False, **subplots)
        if kind not in drawing.canvas.get_supported_filetypes():
            raise InputError(f"a figure's path must end in .png, .pdf or .svg, got {str(path)!r}")
        with whole_file(path) as staged:
            if kind == "pgf":  # It writes its images to further files, and needs the name.
                drawing.savefig(staged)
            else:  # The PDF writer would hide a full disk behind an error of its own.
                drawing.savefig(content := io.BytesIO())
                # Not `getbuffer`: Python 3.13 complains when it collects a view in a traceback.
                staged.write_bytes(content.getvalue())


def label(name: object) -> str:
    """Text that Matplotlib draws as it is: not as a formula, and not left out of a legend."""
    text = plain_text(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text

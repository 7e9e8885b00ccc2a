"""The folder of `--out`, which holds the files of one whole run, and the user's own."""

import argparse
import contextlib
import itertools
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fvi.cli import ownership, printing, streams
from fvi.driver import interruption, staging
from fvi.errors import InputError
from fvi.files import usage
from fvi.linalg import Comm
from fvi.text import plain_text

_NOTICE = "fvi: interrupted: writing what there is to --out. Press Ctrl-C again to give that up.\n"


class OutputFolder:
    """A folder that exists and can be written. Making one, and every method, is collective.

    Attributes:
        path: The folder.
        inputs: The files that this run reads, which stay as they are.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.inputs, self._comm = path, set[Path](), Comm.world()
        self._beside = path / "fvi"  # Hidden folders are named for this.
        self._moved, self._removed = "", ""
        with self._comm.together():
            try:
                path.mkdir(parents=True, exist_ok=True)
                with staging.hidden_folder(self._beside):
                    pass
            except OSError as error:
                cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
                raise InputError(
                    f"--out: cannot write to {path}: {cause}. Choose another folder."
                ) from None

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse, before there is anything to lose, names that this run cannot take."""
        with staging.on_first_rank(self._comm, self.path) as is_first:
            for name in sorted(names) if is_first else ():
                with staging.blaming(target := self.path / name):
                    staging.refuse_folder(target)
                if self._is_input(name):
                    raise InputError(
                        f"--out would replace {target}, which this run uses. Choose another "
                        "folder, or rename that file."
                    )

    def postponing_interrupts(self) -> contextlib.AbstractContextManager[None]:
        """A block that Ctrl-C asks to end early, with its files written."""
        return interruption.postponed(_NOTICE if printing.is_speaker() else "")

    @contextmanager
    def replacing(self, summary: str) -> Iterator[Path]:
        """A place to write the run's files. If the block succeeds they replace the last run's.

        The file `summary` leaves first and comes last, so that it stands for a whole run.
        """
        if self._comm.rank == 0:
            staging.remove_abandoned(self._beside)
        with staging.shared_hidden_folder(self._beside, self._comm, self.path) as staged:
            try:
                yield staged
                names = self._comm.broadcast(sorted(p.name for p in staged.glob("*")))
                self.require_free(names)
                with staging.on_first_rank(self._comm, self.path) as is_first:
                    if is_first:
                        self._publish(staged, sorted(names, key=summary.__eq__))
            except InputError as error:
                message = str(error).replace(str(staged), str(self.path)).rstrip(".")
                raise InputError(f"{message}. The folder is as it was.") from None

    def report_changes(self) -> None:
        """Say what has become of files that were in the folder."""
        if self._removed:
            printing.show(f"Removed {plain_text(self._removed)} of the run before")
        if self._moved:
            printing.show_warning(f"moved {self._moved}: not written by fvi, or changed since")

    def _publish(self, staged: Path, names: list[str]) -> None:
        folder = self.path
        ownership.write_manifest(staged, names)
        names = [ownership.MANIFEST, *names]
        for name in names:
            with staging.blaming(folder / name):
                staging.flush(staged / name)
        own = ownership.own_files(folder)
        own = ownership.without_halves(own - (used := set(filter(self._is_input, own))), used)
        for name in own.intersection(names):
            with contextlib.suppress(OSError):  # Not every file system has permissions.
                shutil.copymode(folder / name, staged / name)
        in_the_way = [n for n in names if n not in own and os.path.lexists(folder / n)]
        (earlier := staged / "earlier").mkdir()
        leaving = sorted(own, key=lambda name: not name.endswith(".json"))
        moves = [(folder / name, earlier / name) for name in leaving]
        if in_the_way:
            numbered = (folder / f"kept-{number}" for number in itertools.count(1))
            shelter = next(path for path in numbered if not os.path.lexists(path))
            moves += self._sheltering(in_the_way, staged, shelter)
        staging.rename_all([*moves, *((staged / name, folder / name) for name in names)])
        self._moved = f"{', '.join(in_the_way)} to {shelter}" if in_the_way else ""
        self._removed = ", ".join(sorted(own - set(names)))

    def _sheltering(
        self, names: Sequence[str], staged: Path, shelter: Path
    ) -> list[tuple[Path, Path]]:
        """The moves that make the folder `shelter`, and take these files of the user's there."""
        (empty := staged / "shelter").mkdir()
        moves = [(empty, shelter)]
        for name in names:
            if (path := self.path / name).is_symlink():  # From one level down, it needs a "..".
                (empty / name).symlink_to(Path("..") / path.readlink())
                moves.append((path, staged / "earlier" / name))
            else:
                moves.append((path, shelter / name))
        return moves

    def _is_input(self, name: str) -> bool:
        place = os.path.realpath(self.path / name)
        return any(os.path.realpath(path) == place for path in self.inputs)


@contextmanager
def output_folder(args: argparse.Namespace) -> Iterator[OutputFolder | None]:
    """The folder of `--out`, if there is one, for a command that runs in the block. Collective."""
    if args.out is None:
        yield None
        return
    if not args.out:
        raise InputError("--out needs the name of a folder")
    streams.outlive_readers()
    folder = OutputFolder(Path(args.out))
    with usage.recording(folder.inputs):
        yield folder

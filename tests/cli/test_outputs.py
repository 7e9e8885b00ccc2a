"""The folder of `--out`: one whole run, and all that is the user's."""

import errno
import json
import os
import random
from pathlib import Path

import pytest

import fvi
from fvi.cli import ownership
from fvi.driver import staging
from tests.support import ROOT, file_size_limit, run_python, snapshot

CAR = ("solve", ROOT / "controls/rocket-car.toml", "--cells", 20)
MARKET = ("solve", "cournot")
STUDY = ("compare", "cournot", "--methods", "auto")
COMMON = {".fvi-files.json", "summary.json", "result.fvi", "solution.png"}
OF_CAR, OF_MARKET = {"control.csv", "state.csv", "costate.csv"}, {"solution.csv"}
SUFFIXES = ("json", "csv", "tex", "png", "pdf")


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_each_run_takes_the_place_of_the_last(command, quick, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mine = {"notes.txt": b"a", "gains.csv": b"t,K1_1\n", "profile.svg": b"b", "refine.json": b"{}"}
    for name, content in mine.items():
        Path(name).write_bytes(content)
    study, profile = ({f"{kind}.{s}" for s in SUFFIXES} for kind in ("compare", "profile"))
    for words, expected in [
        (CAR, COMMON | OF_CAR),
        (MARKET, COMMON | OF_MARKET),
        ((*STUDY, "--over", "tol=1e-3,1e-4"), {ownership.MANIFEST} | study | profile),
        (STUDY, {ownership.MANIFEST} | study),
    ]:
        done = command(*words, "--out", ".")
        assert (done.returncode, done.stderr) == (0, "")
        assert names(tmp_path) == expected | set(mine)
    assert "Removed profile.csv, profile.json" in done.stdout
    assert {name: Path(name).read_bytes() for name in mine} == mine


def test_what_the_user_wrote_edited_or_linked_is_kept(command, quick, tmp_path):
    (tmp_path / "real").mkdir()
    (out := tmp_path / "link").symlink_to("real")
    command(*CAR, "--out", out)
    before = (out / "state.csv").stat()
    (out / "state.csv").write_bytes(
        edited := (out / "state.csv").read_bytes().replace(b"x1", b"s1")
    )
    os.utime(out / "state.csv", ns=(before.st_atime_ns, before.st_mtime_ns))
    (out / "costate.csv").chmod(0o444)
    (out / "summary.json").write_text("my summary")
    (out / "result.fvi").chmod(0o600)
    (tmp_path / "thesis.png").write_text("my figure")
    (out / "solution.png").unlink()
    (out / "solution.png").symlink_to("../thesis.png")
    (out / "solution.csv").symlink_to("nowhere")
    (out / "kept-1").write_text("taken")
    done = command(*MARKET, "--out", out)
    assert done.returncode == 0
    assert done.stderr.count("\n") == 1
    assert "kept-2" in done.stderr
    assert names(out) == COMMON | OF_MARKET | {"state.csv", "costate.csv", "kept-1", "kept-2"}
    assert names(out / "kept-2") == {"summary.json", "solution.png", "solution.csv"}
    assert (out / "state.csv").read_bytes() == edited
    assert (out / "kept-2/summary.json").read_text() == "my summary"
    assert (out / "kept-2/solution.png").read_text() == "my figure"
    assert (out / "result.fvi").stat().st_mode & 0o777 == 0o600
    assert not (out / "solution.png").is_symlink()


def test_the_inputs_of_a_run_stay(command, quick, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("two.toml").write_text(CAR[1].read_text())
    # A file of ours that is read, and whose name is not needed.
    Path("solution.csv").write_text("6\n1\n")
    ownership.write_manifest(tmp_path, ["solution.csv"])
    words = ("solve", "two.toml", "--cells", 20, "--out", ".")
    assert command(*words, "--set", "initial=solution.csv").returncode == 0
    assert Path("solution.csv").read_text() == "6\n1\n"
    assert command(*words, "--start", ".", "--checkpoint", "run.fvi").returncode == 0
    assert names(tmp_path) == COMMON | OF_CAR | {"two.toml", "solution.csv", "run.fvi"}
    for name in ("state.csv", "refine.csv"):
        Path(name).write_text("6\n1\n")
    before = snapshot(tmp_path)
    for refused in [
        (*words, "--set", "initial=state.csv"),
        ("refine", *words[1:], "--set", "initial=refine.csv"),
    ]:
        done = command(*refused)
        assert (done.returncode, done.stdout) == (2, "")
        assert "which this run uses" in done.stderr
    assert snapshot(tmp_path) == before


def test_a_checkpoint_under_the_results_name_moves_aside(command, quick, tmp_path):
    words = (*MARKET, "--method", "extragradient", "--out", tmp_path)
    done = command(*words, "--max-iter", 3, "--checkpoint", tmp_path / "result.fvi")
    assert (done.returncode, "kept-1" in done.stderr) == (1, True)
    assert fvi.load_result(tmp_path / "result.fvi").iterations == 3
    (tmp_path / "kept-1/result.fvi").replace(tmp_path / "result.fvi")  # As a killed job leaves it.
    assert command(*words, "--resume", tmp_path / "result.fvi").returncode == 0
    assert fvi.load_result(tmp_path / "result.fvi").converged


def test_a_folder_of_the_first_release(command, tmp_path):
    command(*CAR, "--out", tmp_path)
    command(*STUDY, "--out", tmp_path / "study")
    order = [
        "result.fvi",
        "summary.json",
        "control.csv",
        "state.csv",
        "costate.csv",
        "solution.png",
    ]
    for suffix in SUFFIXES:
        order.append(f"compare.{suffix}")
        (tmp_path / "study" / order[-1]).rename(tmp_path / order[-1])
    (tmp_path / ownership.MANIFEST).unlink()
    for name in ("solution.csv", "refine.json"):
        (tmp_path / name).write_text("x\n1\n")
    for second, name in enumerate([*order, "state.csv", "compare.tex"]):  # The last are edits.
        os.utime(tmp_path / name, (second, second))
    assert ownership.own_files(tmp_path) == set(order) - {"state.csv", "compare.tex"}
    (tmp_path / "summary.json").write_text('{"problem": "mine"}')
    (tmp_path / "compare.pdf").unlink()
    assert ownership.own_files(tmp_path) == set()


def test_a_damaged_list_claims_no_other_file(tmp_path):
    (out := tmp_path / "out").mkdir()
    for name in ("../outside", "ours", "mine", "solution.h5", "solution.xdmf"):
        (out / name).write_text(name)
    ownership.write_manifest(out, ["ours", "../outside", "solution.h5", "solution.xdmf"])
    (out / "solution.xdmf").write_text("edited, and in need of its numbers")
    assert ownership.own_files(out) == {"ours", ownership.MANIFEST}
    text, draw = (out / ownership.MANIFEST).read_bytes(), random.Random(8)
    cases = [b"[" * 10**5, b"[]", b'{"fvi files": ["mine"]}', b'{"fvi files": {"mine": null}}']
    for _ in range(200):
        place = draw.randrange(len(text))
        cases.append(text[:place] + draw.randbytes(1) + text[place + draw.choice([0, 1, 999]) :])
    for case in cases:
        (out / ownership.MANIFEST).write_bytes(case)
        assert ownership.own_files(out) <= {"ours", ownership.MANIFEST}


def test_a_failure_at_any_write_or_rename_changes_nothing(command, quick, tmp_path, monkeypatch):
    command(*CAR, "--out", tmp_path)
    (tmp_path / "solution.csv").write_text("mine")
    before = snapshot(tmp_path)
    for owner, name in [(os, "fsync"), (Path, "rename")]:
        real, failures = getattr(owner, name), 0
        while True:
            calls = iter(range(failures, -99, -1))

            def fail_once(*arguments, calls=calls, real=real):
                if next(calls) == 0:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                return real(*arguments)

            with monkeypatch.context() as patch:
                patch.setattr(owner, name, fail_once)
                done = command(*MARKET, "--out", tmp_path)
            if done.returncode == 0:
                break
            failures += 1
            assert (done.returncode, done.stderr.count("\n")) == (2, 1)
            assert "No space left" in done.stderr
            assert ".partial" not in done.stderr
            assert snapshot(tmp_path) == before
        assert failures >= len(COMMON)
        (tmp_path / "solution.csv").write_text("mine")
        before = snapshot(tmp_path)


def test_only_a_dead_runs_hidden_folder_is_deleted(command, quick, tmp_path):
    for name in (".fvi.0123abcd.partial", ".fvi.mine.partial", ".run.0123abcd.partial"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "state.csv").touch()
    with staging.hidden_folder(tmp_path / "fvi") as live:
        command(*MARKET, "--out", tmp_path, "--checkpoint", tmp_path / "run")
        assert {p.name for p in tmp_path.glob("*.partial")} == {live.name, ".fvi.mine.partial"}


def test_pythons_writers_replace_a_file_whole_or_not_at_all(tmp_path):
    problem = fvi.catalog.load("cournot")
    result, table = fvi.solve(problem), fvi.studies.compare(problem, "auto")
    writers = dict.fromkeys(["a.json", "a.csv", "a.tex", "a.pdf", "a.svg"], table.save)
    writers |= {
        "a.fvi": result.save,
        "a.png": lambda p: fvi.plots.plot_solution(problem, result, p),
    }
    for name in writers:
        (tmp_path / name).write_text("old")
    before = snapshot(tmp_path)
    for name, write in writers.items():
        with pytest.raises(fvi.InputError, match=f"{name}: File too large"), file_size_limit(50):
            write(tmp_path / name)
    assert snapshot(tmp_path) == before
    (tmp_path / "a.json").chmod(0o640)
    (link := tmp_path / f"{'long' * 60}.json").symlink_to("a.json")
    table.save(link)
    assert json.loads((tmp_path / "a.json").read_text())["study"] == "compare"
    assert (tmp_path / "a.json").stat().st_mode & 0o777 == 0o640
    os.mkfifo(tmp_path / "pipe.csv")
    with os.fdopen(os.open(tmp_path / "pipe.csv", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        table.save(tmp_path / "pipe.csv")
        assert pipe.read() == table.to_csv()


@pytest.mark.petsc
def test_a_full_disk_on_two_ranks(tmp_path):
    done = run_python(
        """
        import sys
        from pathlib import Path
        from mpi4py import MPI
        from fvi.cli import main
        from tests.support import file_size_limit, snapshot

        out, world = Path(sys.argv[1]), MPI.COMM_WORLD
        lines = "solve obstacle-ball --cells 32", "solve rocket-car --cells 2000", "solve cournot"
        for line, rank, factor in zip(lines, (0, 1, 0), (1.01, 1.0, 2.0)):
            words = [*line.split(), "--out", str(out)]
            assert main(words) == 0
            before = snapshot(out)
            size = int(factor * len(before["result.fvi"])) - 1
            world.barrier()
            with file_size_limit(size if rank == world.rank else -1):
                assert main(words) == 2
            world.barrier()
            assert snapshot(out) == before
        """,
        tmp_path,
        ranks=2,
    )
    assert done.returncode == 0, done.stderr
    culprits = ("solution.h5", "result.fvi", "solution.png")
    for line, name in zip(done.stderr.splitlines(), culprits, strict=True):
        assert f"{tmp_path / name}: File too large" in line
    assert names(tmp_path) == COMMON | OF_MARKET


@pytest.mark.petsc
def test_xdmf_is_refused_wherever_its_files_would_not_fit(tmp_path, capfd):
    for name, cells in [("obstacle-ball", 2), ("obstacle-ball", 60), ("heat-control", 12)]:
        problem = fvi.catalog.load(name, cells=cells)
        fvi.fem.write_xdmf(problem, 0, tmp_path / "a.xdmf")
        before = snapshot(tmp_path)
        size = sum(map(len, before.values()))
        with pytest.raises(fvi.InputError, match=r"a\.h5: File too large"), file_size_limit(size):
            fvi.fem.write_xdmf(problem, 1, tmp_path / "a.xdmf")
        assert snapshot(tmp_path) == before
    assert capfd.readouterr().err == ""

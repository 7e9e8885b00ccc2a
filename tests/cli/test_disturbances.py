"""Ctrl-C, closed pipes and a lack of memory."""

import contextlib
import errno
import json
import os
import signal
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import fvi
from fvi.cli import main, saving
from fvi.linalg.exhaustion import is_out_of_memory
from tests.support import finish, run_python, snapshot, start

SLOW = "projected-gradient(step=1e-6)"
SOLVE = ("solve", "cournot", "--method", SLOW, "--max-iter", 50)


@pytest.fixture
def press(monkeypatch):
    """Arranges for Ctrl-C at a given call of a function."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def arrange(owner, name, call=1, times=1):
        real, calls = getattr(owner, name), count(1)

        def disturbed(*arguments, **options):
            for _ in range(times * (next(calls) == call)):
                signal.raise_signal(signal.SIGINT)
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, disturbed)

    yield arrange
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def test_ctrl_c_in_a_solve_writes_its_last_iterate(command, quick, press, tmp_path, monkeypatch):
    monkeypatch.setattr("fvi.driver.interruption._ECHO_SECONDS", np.inf)
    command(*SOLVE[:-1], 7, "--out", tmp_path / "seven")
    press(fvi.methods.ProjectedGradient, "advance", call=7, times=2)  # As under `timeout`.
    record = command.json(*SOLVE, "--out", tmp_path, status=130)
    assert (record["status"], record["iterations"]) == ("interrupted", 7)
    assert json.loads((tmp_path / "summary.json").read_text()) == record
    assert fvi.load_result(tmp_path / "result.fvi").status == "interrupted"
    assert (tmp_path / "solution.csv").read_text() == (tmp_path / "seven/solution.csv").read_text()
    press(fvi.methods.ProjectedGradient, "advance", call=3)
    record = command.json(*SOLVE, "--out", tmp_path, "--checkpoint", tmp_path / "run", status=1)
    assert json.loads((tmp_path / "summary.json").read_text())["iterations"] == 3


def test_ctrl_c_while_saving_once_and_twice(command, quick, press, tmp_path, monkeypatch):
    press(saving, "draw")
    assert command.json("solve", "cournot", "--out", tmp_path, status=130)["converged"]
    before = snapshot(tmp_path)
    assert {"solution.png", "summary.json"} < before.keys()
    monkeypatch.setattr("fvi.driver.interruption._ECHO_SECONDS", -1)
    press(saving, "draw", times=2)
    assert command(*SOLVE, "--out", tmp_path).returncode == 130
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("words", "call", "statuses"),
    [
        ("compare hammerstein --cells 8 --over tol=1e-3,1e-4,1e-5", 80, "c m c i"),
        ("refine hammerstein --cells 8,16,32", 80, "c c m i"),
        ("refine hammerstein --cells 8,16,32 --set box=true --metric euclidean", 80, "c c m i"),
        ("weak-strong hammerstein --cells 16,32,64", 130, "c c m i"),
    ],
)
def test_ctrl_c_in_a_study_keeps_its_runs(command, quick, press, tmp_path, words, call, statuses):
    press(fvi.methods.ProjectedGradient, "advance", call)
    options = ("--methods", f"auto,{SLOW}", "--max-iter", 50, "--out", tmp_path)
    printed = command.json(*words.split(), *options, status=130)
    saved = json.loads((tmp_path / f"{printed['study']}.json").read_text())
    assert [row["status"][0] for row in saved["rows"]] == statuses.split()
    assert any("interrupted" in note for note in saved["notes"])
    if printed["study"] == "compare":
        assert [row["cases"] for row in printed["profile"]["rows"]] == [1, 1]
    if printed["study"] == "refine":
        assert saved["rows"][-1]["error"] is None


def test_ctrl_c_before_the_first_run_changes_nothing(command, press, tmp_path):
    for name in ("solve", "compare", "refine", "weak-strong"):
        press(fvi.catalog.registry, "load")
        done = command(name, "scaled-volterra", "--cells", 16, "--out", tmp_path)
        assert (done.returncode, done.stdout, snapshot(tmp_path)) == (130, "", {})


@pytest.mark.petsc
def test_ctrl_c_on_one_of_two_ranks(tmp_path):
    done = run_python(
        f"""
        import itertools, signal, sys
        from mpi4py import MPI
        import fvi
        from fvi.cli import main

        signal.signal(signal.SIGINT, signal.default_int_handler)
        real = fvi.methods.ProjectedGradient.advance

        def advance(*arguments):
            if next(calls) == 9 and MPI.COMM_WORLD.rank == 1:
                signal.raise_signal(signal.SIGINT)
            real(*arguments)

        fvi.methods.ProjectedGradient.advance = advance
        for name, cells, flag in ("solve", "8", "--method"), ("refine", "8,16", "--methods"):
            calls, out = itertools.count(1), f"{{sys.argv[1]}}/{{name}}"
            words = [name, "hammerstein", "--cells", cells, flag, "{SLOW}", "--out", out]
            assert main(words) == 130
        """,
        tmp_path,
        ranks=2,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "solve/summary.json").read_text())["iterations"] == 9
    (row,) = json.loads((tmp_path / "refine/refine.json").read_text())["rows"]
    assert row["status"] == "interrupted"


@contextlib.contextmanager
def closed_pipe(name):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w", buffering=1) as pipe, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, name, pipe)
        yield


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_closed_pipe_ends_only_a_command_that_has_nothing_to_write(quick, tmp_path, stream):
    def status(*words):
        with closed_pipe(stream):
            return main([str(word) for word in words])

    assert status(*SOLVE, "--verbose", "--progress", "--out", tmp_path) == 141
    assert json.loads((tmp_path / "summary.json").read_text())["iterations"] == 50
    assert status(*SOLVE, "--verbose", "--checkpoint", tmp_path / "run") == 141
    assert (tmp_path / "run").exists()
    assert status("solve", "no-such-problem") == 2
    if stream == "stderr":
        assert status(*SOLVE[:-1], 10**12, "--tol", 1e-300, "--verbose") == 141
    else:
        assert status("refine", "hammerstein", "--cells", "4,8", "--out", tmp_path) == 141
        assert (tmp_path / "refine.pdf").exists()


def test_both_pipes_of_a_process_close(tmp_path):
    process = start("-m", "fvi", *SOLVE, "--verbose", "--json", "--out", tmp_path)
    for pipe in (process.stdout, process.stderr):
        pipe.close()
    process.stdout = process.stderr = None
    assert finish(process).returncode == 141
    assert json.loads((tmp_path / "summary.json").read_text())["iterations"] == 50


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_standard_output_on_a_full_disk(command, quick, tmp_path):
    with Path("/dev/full").open("w") as full, contextlib.redirect_stdout(full):
        done = command(*SOLVE, "--out", tmp_path)
    assert done.returncode == 2
    assert done.stderr == "fvi: error: cannot print: No space left on device\n"
    assert (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(
    "error",
    [
        MemoryError("std::bad_alloc"),
        RuntimeError("std::bad_alloc"),
        RuntimeError("Failed to successfully call PETSc function 'MatCreate'. error code is: 55, "),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        ImportError("libblas.so: failed to map segment from shared object"),
        OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)),
    ],
)
def test_a_lack_of_memory_is_one_line(command, monkeypatch, tmp_path, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(saving, "draw", fail)
    done = command("solve", "cournot", "--out", tmp_path)
    assert (done.returncode, done.stderr.count("\n"), snapshot(tmp_path)) == (2, 1, {})
    assert "memory" in done.stderr


@pytest.mark.petsc
def test_petscs_errors_and_mumpss(command):
    from fvi.linalg.backend import petsc

    PETSc = petsc("this test")
    assert is_out_of_memory(PETSc.Error(55))
    assert not is_out_of_memory(PETSc.Error(56))
    options = PETSc.Options("fvi_")
    chosen = {"pc_type": "cholesky", "mat_mumps_icntl_23": 1}  # MUMPS gets one megabyte.
    for name, value in chosen.items():
        options[name] = value
    try:
        record = command.json("solve", "obstacle-ball", "--cells", 150, status=1)
        refusal = command("solve", "poisson-control", "--cells", 100)
    finally:
        for name in chosen:
            del options[name]
    assert "out of memory" in record["message"]
    assert (refusal.returncode, refusal.stderr.count("\n")) == (2, 1)
    assert "out of memory" in refusal.stderr

import json
import os
import signal
import struct
import time
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fvi
from fvi import methods
from tests.problems import general_methods, graded
from tests.solving import recorded
from tests.support import finish, run_python, start

pytestmark = pytest.mark.filterwarnings("ignore::fvi.ConvergenceWarning")

FIXTURES = Path(__file__).parent / "fixtures"
METHOD = "inertial-projection-contraction"


tightly = partial(recorded, tol=1e-13)


@pytest.mark.parallel
@pytest.mark.parametrize("method", general_methods(3), ids=lambda method: method.name)
def test_a_resumed_run_has_the_same_iterates(method, shared_path):
    problem, file = graded(select="minimum-norm" if method.selects else None), shared_path / "c"
    straight, expected = tightly(problem, method, max_iter=12)
    fvi.solve(problem, method, tol=1e-13, max_iter=2, checkpoint=file)
    resumed, seen = tightly(problem, method, max_iter=12, resume=file)
    assert len(seen)
    assert_array_equal(seen, expected[2:])
    assert (resumed.status, resumed.evaluations) == (straight.status, straight.evaluations)
    assert_array_equal(resumed.history["step"], straight.history["step"])


SOLVE = """
    import sys, fvi
    from tests.problems import graded
    fvi.solve(graded(), "inertial-projection-contraction", max_iter=int(sys.argv[2]),
              checkpoint=sys.argv[1], resume=sys.argv[3] if sys.argv[3:] else None)
"""


@pytest.mark.petsc
def test_on_other_numbers_of_ranks_and_other_storage(tmp_path):
    file = tmp_path / "run.fvi"
    assert run_python(SOLVE, file, 4, ranks=3).returncode == 0
    assert run_python(SOLVE, file, 8, file, ranks=2).returncode == 0
    assert run_python(SOLVE, file, 12, file, env={"FVI_BACKEND": "numpy"}).returncode == 0
    _, seen = tightly(graded(), METHOD, max_iter=15, resume=file)
    assert_allclose(seen, tightly(graded(), METHOD, max_iter=15)[1][12:], rtol=0, atol=1e-14)


ENDLESS = """
import sys, fvi
H = fvi.L2(0, 1, cells=int(sys.argv[2]), grading=2)
problem = fvi.VI(fvi.operators.Affine(H, 1, -1), fvi.sets.Box(H))
method = fvi.methods.ProjectedGradient(step=1e-9)
resume = sys.argv[1] if sys.argv[4:] else None
def announce(state):
    if state.iteration == 2 and H.comm.rank == 0:
        print("running", flush=True)
result = fvi.solve(problem, method, checkpoint=sys.argv[1], checkpoint_seconds=float(sys.argv[3]),
                   max_iter=0 if resume else 10**9, callback=announce, resume=resume)
if H.comm.rank == 0:
    print(result.status, result.iterations, H.inner(result.x, 1) if resume else "")
"""


def assert_resumes(file, cells):
    _, steps, mean = run_python(ENDLESS, file, cells, 60, "resume").stdout.split()
    assert float(mean) == pytest.approx(-np.expm1(int(steps) * np.log1p(-1e-9)), rel=1e-9)
    return int(steps)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.petsc)])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves(number, ranks, tmp_path):
    process = start("-c", ENDLESS, tmp_path / "c", 10, 1000, ranks=ranks)
    assert process.stdout.readline() == "running\n"
    process.send_signal(number)
    status, steps = finish(process, 60).stdout.split()[-2:]
    assert status == "interrupted"
    assert assert_resumes(tmp_path / "c", 10) == int(steps)


def test_killed_during_a_write(tmp_path):
    process = start("-c", ENDLESS, tmp_path / "c", 10**6, 0)
    assert process.stdout.readline() == "running\n"
    deadline = time.monotonic() + 60
    while True:  # Freeze it until it is caught with a file half written.
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.02)
        whole = (tmp_path / "c").stat().st_size
        if any(0 < file.stat().st_size < whole - 10**4 for file in tmp_path.glob(".c.*.partial/c")):
            break
        process.send_signal(signal.SIGCONT)
        time.sleep(0.003)
        assert time.monotonic() < deadline
    process.kill()
    finish(process)
    assert assert_resumes(tmp_path / "c", 10**6) >= 1


def test_version_1_files_still_open():
    _, seen = tightly(graded(), METHOD, max_iter=8, resume=FIXTURES / "checkpoint-1.fvi")
    assert_allclose(seen, tightly(graded(), METHOD, max_iter=8)[1][5:], rtol=0, atol=1e-14)
    result = fvi.load_result(FIXTURES / "result-1.fvi")
    assert (result.converged, result.method) == (True, METHOD)
    assert graded().error(result.x) < 1e-7


@pytest.fixture
def saved(shared_path):
    fvi.solve(graded(), METHOD, max_iter=3, checkpoint=shared_path / "c")
    return shared_path / "c"


@pytest.mark.parallel
def test_another_problem_or_method_is_refused(saved):
    same = graded()
    others = [
        graded(31),
        graded(factor=1.001),
        fvi.VI(same.F, fvi.sets.Box(same.space, -1, 2)),
        fvi.VI(same.F + 1e-3, same.C),
    ]
    for other in others:
        with pytest.raises(fvi.InputError, match="another problem"):
            fvi.solve(other, METHOD, resume=saved)
    with pytest.raises(fvi.InputError, match=f"written by {METHOD}\\."):
        fvi.solve(same, "extragradient", resume=saved)
    with pytest.raises(fvi.InputError, match="with another growth"):
        fvi.solve(same, methods.InertialProjectionContraction(growth=lambda n: 0), resume=saved)
    with pytest.raises(fvi.InputError, match="is a checkpoint, not a result"):
        fvi.load_result(saved)


def from_the_future(data):
    length = struct.unpack("<Q", data[8:16])[0]
    text = json.dumps(json.loads(data[24 : 24 + length]) | {"version": 99}).encode()
    return data[:8] + struct.pack("<QQ", len(text), zlib.crc32(text)) + text + data[24 + length :]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: b"", "no file that fvi wrote"),
        (lambda data: data[:100], "damaged"),
        (lambda data: data[:-8], "cut short"),
        (lambda data: data[:-20] + b"\xff" + data[-19:], "numbers have changed"),
        (lambda data: data.replace(b'"iteration": 3', b'"iteration": 4'), "header"),
        (from_the_future, "version 99"),
    ],
)
def test_a_damaged_file_is_refused(saved, change, message):
    saved.write_bytes(change(saved.read_bytes()))
    with pytest.raises(fvi.InputError, match=message):
        fvi.solve(graded(), METHOD, resume=saved)


@pytest.mark.parallel
def test_bad_paths_are_reported_before_the_solve(shared_path):
    paths = {"checkpoint": shared_path / "none" / "c", "resume": shared_path / "none"}
    for options in ({"checkpoint": shared_path}, *({key: paths[key]} for key in paths)):
        with pytest.raises(fvi.InputError, match=r"cannot (write|read) the checkpoint"):
            fvi.solve(graded(), callback=pytest.fail, **options)


@pytest.mark.parallel
def test_a_saved_result_is_whole_and_starts_a_finer_mesh(shared_path):
    result = fvi.solve(graded(200), METHOD)
    result.save(shared_path / "r")
    loaded = fvi.load_result(shared_path / "r")
    assert loaded.summary() == result.summary()
    assert loaded.x.space == result.x.space
    assert_array_equal(loaded.x.gather(), result.x.gather())
    assert_array_equal(loaded.history["evaluations"], result.history["evaluations"])
    started = fvi.solve(graded(400), METHOD, x0=loaded, max_iter=0)
    assert_allclose(started.x.gather(), result.x.gather().repeat(2), rtol=0, atol=1e-12)


@pytest.mark.parallel
def test_results_in_other_spaces(shared_path):
    H = fvi.L2.from_nodes([0, 0.1, 1, 3], components=2)
    box, simplex = fvi.sets.Box(H, np.sin), fvi.sets.Simplex(fvi.Euclidean(3))
    for C in (box, simplex, fvi.sets.Product(box, simplex)):
        result = fvi.solve(fvi.VI(fvi.operators.Affine(C.space, 1, C.space.random()), C))
        result.save(path := shared_path / f"r{C.space.size}")
        assert C.space.distance(fvi.load_result(path, comm=C.space.comm).x, result.x) == 0


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(fvi.InputError, match="no regular file"):
        fvi.solve(graded(), checkpoint=pipe)
    with pytest.raises(fvi.InputError, match="no regular file"):
        fvi.solve(graded()).save(pipe)
    assert pipe.is_fifo()


def test_a_checkpoint_replaces_no_other_kind_of_file(tmp_path):
    (file := tmp_path / "problem.toml").write_text("cells = 10")
    with pytest.raises(fvi.InputError, match="did not write"):
        fvi.solve(graded(), checkpoint=file)
    assert file.read_text() == "cells = 10"
    file.write_text("")
    for _ in range(2):
        assert fvi.solve(graded(), checkpoint=file).converged

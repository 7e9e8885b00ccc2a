import shlex
import sys

import pytest

from tests.conftest import has_full_stack
from tests.support import ROOT, finish, run_fvi, run_python, start

CAR = "solve controls/rocket-car.toml"
PLANE = "solve controls/poisson-control.toml --cells 4"


def assert_one_message(done, cause):
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    assert done.stderr.startswith("fvi: error: ")
    assert done.stderr.count("\n") == 1, done.stderr
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "give a command"),
        ("slove", "did you mean 'solve'"),
        ("solve", "required: PROBLEM"),
        ("solve roket-car --json", "did you mean 'rocket-car'"),
        ("solve gone.toml", "gone.toml: there is no such file"),
        ("solve controls/", "a folder"),
        ("solve meshes/disk.msh", "not valid TOML"),
        ("solve cournot --cells 10", "unknown parameter 'cells'"),
        ("solve cournot --set printed=maybe", "true or false"),
        ("solve hammerstein --set 'shift=1 - s'", "'s' is unknown"),
        ("solve hammerstein --set shift=word", "shift"),
        ("list cournto", "did you mean 'cournot'"),
        (f"{CAR} --maxiter 3", "did you mean '--max-iter'"),
        (f"{CAR} --tol 0,001", "comma is ambiguous"),
        (f"{CAR} --tol=-1", "--tol: it must be a number above 0"),
        (f"{CAR} --max-iter 2.5", "--max-iter: the value must be a whole number"),
        (f"{CAR} --cells 0", "--cells: the value must be a whole number of at least 1"),
        (f"{CAR} --cells 10.000", "write 10 or 10000"),
        ("help slove", "did you mean 'solve'"),
        (f"{CAR} --cells 5 --set cells=6", "given twice"),
        (f"{CAR} --set horizon", "KEY=VALUE"),
        (f"{CAR} --set horizn=2", "did you mean 'horizon'"),
        (f"{CAR} --set initial=[1,2,3]", "initial"),
        (f"{CAR} --set initial=[1,", "initial: this is not valid TOML"),
        (f"{CAR} --set lower=2", "lower"),
        (f"{CAR} --set lower=-1e308", "for no bound write inf"),
        (f"{CAR} --method extragradiant", "did you mean 'extragradient'"),
        (f"{CAR} --method 'forward-backward-forward(step'", "name(key=value)"),
        (f"{CAR} --method forward-backward-forward --param stp=1", "did you mean 'step'"),
        (f"{CAR} --method inertial-hyperplane --param inertia=0.9", "inertia must be"),
        (f"{CAR} --param step=1", "'auto' has no parameters"),
        (f"{CAR} --start README.md", "README.md"),
        (f"{CAR} --resume gone", "gone"),
        (f"{CAR} --start a --resume b", "not both"),
        (f"{CAR} --checkpoint README.md/run", "README.md/run"),
        (f"{CAR} --checkpoint-seconds 1", "needs --checkpoint"),
        pytest.param(f"{PLANE} --set dirichlet={{}}", "singular", marks=pytest.mark.petsc),
    ],
)
def test_a_mistake_is_one_message_and_status_2(command, line, cause):
    assert_one_message(command(*shlex.split(line)), cause)


@pytest.mark.parametrize("folder", ["README.md", "README.md/out", ""])
def test_an_unwritable_out_is_reported_before_the_solve(command, monkeypatch, folder):
    monkeypatch.setattr("fvi.solve", lambda *_, **__: pytest.fail("it solved first"))
    assert_one_message(command(*CAR.split(), "--out", folder), "--out")


def test_a_folder_in_a_files_place_is_reported_before_the_solve(command, monkeypatch, tmp_path):
    monkeypatch.setattr("fvi.solve", lambda *_, **__: pytest.fail("it solved first"))
    (tmp_path / "state.csv").mkdir()
    done = command(*CAR.split(), "--out", tmp_path)
    assert done.returncode == 2
    assert done.stderr.endswith("state.csv: Is a directory\n")


def test_a_fault_of_ours_is_not_passed_off_as_an_answer(command, monkeypatch):
    monkeypatch.setattr("fvi.solve", lambda *_, **__: 1 / 0)
    done = command(*CAR.split())
    assert done.returncode == 3
    assert "ZeroDivisionError" in done.stderr


@pytest.mark.petsc
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{CAR} --maxiter 3", "--max-iter"),
        (f"{CAR} --set 'upper=sqrt(4 - t)'", "undefined at t = 4.0"),
        ("solve controls/disk-torsion.toml --set file=gone.msh", "no such file"),
        (f"{PLANE} --set dirichlet={{lfet=0}}", "did you mean 'left'"),
    ],
)
def test_two_ranks_give_one_message(line, cause):
    assert_one_message(run_fvi(*shlex.split(line), ranks=2, timeout=60), cause)


def test_without_dolfinx_a_pde_file_says_how_to_install_it():
    assert_one_message(run_fvi(*PLANE.split(), env={"FVI_BACKEND": "numpy"}), "fenicsx")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a memory cap")
def test_limits_refuse_before_allocating(tmp_path):
    (tmp_path / "huge.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n100000 100000 1\n1 1 1\n"
    )
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(2**33)
    lines = {
        f"{CAR} --cells 10000000000000": "GB of memory",
        f"{CAR} --cells 200000000": "GB of memory",
        f"{CAR} --set horizon=9**9**9": "exponent",
        f"{CAR} --set A={tmp_path}/huge.mtx": "entries",
        f"solve {tmp_path}/huge.toml": "MiB",
        "solve hammerstein --cells 1e300": "GB of memory",
    }
    if has_full_stack():
        lines["solve obstacle-ball --cells 20000"] = "GB of memory"
        lines["solve controls/fichera-obstacle.toml --set refine=6"] = "GB of memory"
        lines["solve controls/moving-hot-spot.toml --set steps=1e9"] = "GB of memory"
    done = run_python(
        """
        import resource, sys
        resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
        from fvi.cli import main
        print(*(main(line.split()) for line in sys.argv[1:]))
        print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
        """,
        *lines,
    )
    statuses, kilobytes = done.stdout.splitlines()
    assert statuses.split() == ["2"] * len(lines), done.stderr
    for message, cause in zip(done.stderr.splitlines(), lines.values(), strict=True):
        assert cause in message
    assert int(kilobytes) < 1_000_000


def test_a_reader_that_leaves_causes_no_traceback():
    process = start("-m", "fvi", "list", cwd=ROOT)
    process.stdout.close()
    process.stdout = None
    done = finish(process)
    assert (done.returncode, done.stderr) == (141, "")

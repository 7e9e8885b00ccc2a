import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest

import fvi
from tests.support import ROOT, finish, run_fvi, run_python, start

CAR = "controls/rocket-car.toml"
KEYS = """problem method backend ranks unknowns converged status iterations evaluations residual gap
objective error setup_seconds solve_seconds horizon switching_times refined_objective
singular_arcs"""


def read_csv(path):
    header = path.read_text().partition("\n")[0].split(",")
    return header, np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def test_the_rocket_car_as_json(command):
    summary = command.json("solve", CAR)
    assert set(KEYS.split()) <= set(summary)
    assert (summary["problem"], summary["unknowns"], summary["ranks"]) == ("rocket-car", 1000, 1)
    assert summary["objective"] == pytest.approx(0.78264231601, abs=1e-10)
    assert summary["switching_times"] == [[pytest.approx(3.517429200277214, abs=1e-10)]]
    assert summary["singular_arcs"] == [[]]


def test_the_rocket_car_as_text(command):
    done = command("solve", CAR)
    assert (done.returncode, done.stderr) == (0, "")
    for expected in ("converged", "3.5174292002", "0.7790792457"):
        assert expected in done.stdout


def test_what_does_not_apply_is_null(command):
    summary = command.json("solve", "cournot")
    assert set(KEYS.split()) <= set(summary)
    assert summary["horizon"] is summary["switching_times"] is summary["objective"] is None


def test_not_converged_is_status_1_with_a_remedy_in_options(command):
    done = command("solve", "hammerstein", "--method", "forward-backward-forward", "--max-iter", 2)
    assert (done.returncode, done.stderr) == (1, "")
    assert "--max-iter" in done.stdout


def test_a_methods_parameters_reach_it(command):
    method = fvi.methods.InertialProjectionContraction(inertia=0.2, growth=lambda n: 1 / n**2)
    expected = fvi.solve(fvi.catalog.load("cournot"), method).iterations
    name = "inertial-projection-contraction"
    for words in (
        [name, "--param", "inertia=1/5", "--param", "growth=1/n^2"],
        [f"{name}(inertia=0.2, growth=max(1/n^2, 0))"],
    ):
        assert command.json("solve", "cournot", "--method", *words)["iterations"] == expected
    assert command.json("solve", "cournot", "--method", name)["iterations"] != expected


def test_set_takes_words_and_functions(command, tmp_path):
    settings = ["--set", "shift=1 - t", "--set", "select=minimum-norm", "--cells", "2^3"]
    assert command("solve", "hammerstein", *settings, "--out", tmp_path).returncode == 0
    header, rows = read_csv(tmp_path / "solution.csv")
    assert header == ["t", "x"]
    np.testing.assert_allclose(rows[:, 0], (np.arange(8) + 0.5) / 8)
    np.testing.assert_allclose(rows[:, 1], 1 - rows[:, 0], atol=5e-3)


def test_set_reaches_into_a_file(command):
    # From rest at 40 the car accelerates throughout. Euler moves it by h² K(K − 1)/2.
    settings = ["--set", "initial=[40, 0]", "--set", "cost.terminal_quadratic=[1, 0]"]
    summary = command.json("solve", CAR, *settings, "--cells", 10)
    assert summary["objective"] == pytest.approx((40 - 0.25 * 45) ** 2 / 2)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.petsc)])
def test_out_writes_a_consistent_trajectory(tmp_path, ranks):
    done = run_fvi("solve", CAR, "--cells", 50, "--out", tmp_path / "a/b", "--json", ranks=ranks)
    assert done.returncode == 0, done.stderr
    summary, out = json.loads(done.stdout), tmp_path / "a/b"
    assert summary["ranks"] == ranks
    assert json.loads((out / "summary.json").read_text()) == summary
    assert done.stderr.count("converged") == 1
    (_, u), (names, x), (_, p) = (
        read_csv(out / f"{n}.csv") for n in ("control", "state", "costate")
    )
    assert names == ["t", "x1", "x2"]
    np.testing.assert_allclose(x[:, 0], np.linspace(0, 5, 51))
    np.testing.assert_allclose(
        np.diff(x[:, 1:], axis=0), 0.1 * np.c_[x[:-1, 2], u[:-1, 1]], atol=1e-12
    )
    np.testing.assert_allclose(p[-1], x[-1])
    np.testing.assert_allclose(np.diff(p[:, 2]), -0.1 * p[1:, 1])
    np.testing.assert_array_equal(fvi.load_result(out / "result.fvi").x.gather(), u[:-1, 1])
    assert (out / "solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.petsc)])
def test_out_writes_an_unstable_plants_states_and_gains(tmp_path, ranks):
    done = run_fvi("solve", "controls/pendulum.toml", "--out", tmp_path, ranks=ranks)
    assert done.returncode == 0, done.stderr
    (_, x), (names, gains) = (read_csv(tmp_path / f"{name}.csv") for name in ("state", "gains"))
    np.testing.assert_allclose(x[-1], [20, 0, 0], atol=1e-12)
    assert (names, len(gains)) == (["t", "K1_1", "K1_2"], 1000)
    # The algebraic Riccati equation's gain, which an input held for 20 ms lowers a little.
    np.testing.assert_allclose(gains[500], [10, 39.265468, 8.918012], rtol=0.05)


@pytest.mark.parametrize("name", ["traffic", "cournot-random", "minimum-time"])
def test_out_on_other_spaces(command, tmp_path, name):
    done = command("solve", name, "--out", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(path.name in done.stdout and path.stat().st_size for path in tmp_path.glob("[!.]*"))
    assert (tmp_path / "solution.png").exists()


def test_a_diverged_solve_still_gives_strict_json_and_files(command, tmp_path):
    words = ["harker-pang-box", "--method", "projected-gradient(step=1e30)", "--out", tmp_path]
    assert command.json("solve", *words, status=1)["converged"] is False
    assert (tmp_path / "solution.png").exists()


def test_a_saved_result_starts_a_finer_mesh(command, tmp_path):
    words = ["solve", "hammerstein", "--method", "forward-backward-forward", "--tol", 1e-4]
    cold = command.json(*words, "--cells", 64, "--out", tmp_path)
    warm = command.json(*words, "--cells", 128, "--start", tmp_path)
    assert warm["iterations"] < cold["iterations"] / 4
    assert "does not fit Euclidean(5)" in command("solve", "cournot", "--start", tmp_path).stderr


@pytest.mark.parametrize(("saves", "status"), [(True, 1), (False, 130)])
def test_an_interrupt_ends_without_a_traceback(tmp_path, saves, status):
    endless = ["volterra-hyperplane", "--method", "projected-gradient(step=1e-3)", "--max-iter=1e9"]
    options = ["--progress", *["--checkpoint", tmp_path / "run"] * saves]
    process = start("-m", "fvi", "solve", *endless, *options, preexec_fn=_heed_interrupts)
    assert process.stderr.readline().startswith("iteration")
    process.send_signal(signal.SIGINT)
    done = finish(process)
    assert done.returncode == status
    assert "interrupted" in done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    assert (tmp_path / "run").exists() == saves


def _heed_interrupts():
    """A shell starts background jobs with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_a_resumed_run_ends_as_an_unbroken_one(command, tmp_path):
    words = ["solve", "cournot", "--method", "inertial-projection-contraction"]
    whole = command.json(*words)
    command.json(*words, "--max-iter", 20, "--checkpoint", tmp_path / "run", status=1)
    resumed = command.json(*words, "--resume", tmp_path / "run")
    assert (resumed["iterations"], resumed["residual"]) == (whole["iterations"], whole["residual"])
    other = command(*words, "--set", "printed=True", "--resume", tmp_path / "run")
    assert other.returncode == 2
    assert "another problem" in other.stderr


def test_a_name_cannot_drive_the_terminal_or_the_plot(command, tmp_path):
    name = "$\\bad{$ \x1b[2J"
    (tmp_path / f"{name}.toml").write_bytes((ROOT / CAR).read_bytes())
    done = command("solve", tmp_path / f"{name}.toml", "--out", tmp_path)
    assert done.returncode == 0
    assert "\x1b" not in done.stdout
    assert json.loads((tmp_path / "summary.json").read_text())["problem"] == name


def test_progress_shows_on_a_terminal_and_is_erased():
    reader, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "fvi", "solve", "cournot"]
    done = subprocess.run(arguments, stderr=terminal, stdout=subprocess.PIPE, timeout=120, cwd=ROOT)
    os.close(terminal)
    shown = os.read(reader, 10_000)
    os.close(reader)
    assert done.returncode == 0
    assert b"iteration 1," in shown
    assert shown.endswith(b"\r\x1b[K")


def test_verbose_lines_replace_the_progress_line_and_leave_json_clean():
    reader, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "fvi", "solve", "cournot", "--verbose", "--json"]
    done = subprocess.run(arguments, stderr=terminal, stdout=subprocess.PIPE, timeout=120, cwd=ROOT)
    os.close(terminal)
    shown = os.read(reader, 10_000)
    os.close(reader)
    assert shown.count(b"fvi: iteration ") == json.loads(done.stdout)["iterations"]
    assert b"\x1b" not in shown


def test_progress_in_a_log_is_plain_lines(command):
    lines = command("solve", "cournot", "--progress").stderr.split("\n")
    assert lines[0].startswith("iteration 1, ")
    assert lines[0].isprintable()


@pytest.mark.petsc
def test_petscs_monitor_stays_out_of_the_json():
    options = {"PETSC_OPTIONS": "-fvi_ksp_monitor -fvi_ksp_type cg"}
    done = run_fvi("solve", "obstacle-ball", "--cells", 8, "--json", env=options)
    assert json.loads(done.stdout)["converged"]
    assert "KSP Residual norm" in done.stderr


def test_a_plain_solve_loads_nothing_that_it_does_not_need():
    done = run_python(f"""
        import sys
        from fvi.cli import main
        main(["solve", "{CAR}"])
        heavy = ["matplotlib", "dolfinx", "meshio", "h5py", "scipy.optimize", "scipy.integrate"]
        sys.exit(" ".join(name for name in heavy if name in sys.modules) or 0)
    """)
    assert done.returncode == 0, done.stderr

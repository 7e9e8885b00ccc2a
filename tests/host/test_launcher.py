"""Shells and steps of Slurm, as their variables show them."""

import json
import os
import subprocess
import sys
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fvi import launcher
from tests.support import run, run_fvi, run_python

STEP = {"SLURM_STEP_NUM_TASKS": "16", "SLURM_STEP_TASKS_PER_NODE": "16", "SLURM_PROCID": "0"}
SHELL = STEP | {"SLURM_PTY_PORT": "40123"}
WITH_PMI = {"PMI_SIZE": "16", "PMI_RANK": "0", "PMI_FD": "977"}
SOLVE = ("solve", "rocket-car", "--cells", 20, "--json")


@pytest.fixture
def environment(monkeypatch):
    def put(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    for name in list(os.environ):
        if name.startswith(("SLURM_", "PMI", "MPI_LOCAL", "OMPI_", "FVI_ALONE")):
            monkeypatch.delenv(name)
    return put


@pytest.mark.parametrize(
    "variables",
    [SHELL | WITH_PMI, STEP | {"SLURM_PROCID": "3", "FVI_ALONE": "1"}],
    ids=["in a shell", "overridden"],
)
def test_one_process_runs_and_speaks(variables):
    done = run_fvi(*SOLVE, env=variables)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["ranks"] == 1


def test_an_inherited_rank_is_told_the_cause_and_the_override():
    done = run_fvi(*SOLVE, env=STEP | {"SLURM_PROCID": "3"})
    assert done.returncode == 2
    assert "SLURM_STEP_NUM_TASKS=16" in done.stderr
    assert "FVI_ALONE=1" in done.stderr


@pytest.mark.petsc
@pytest.mark.parametrize(
    ("variables", "size"), [(SHELL, 2), ({"FVI_ALONE": "1"}, 1)], ids=["in a shell", "overridden"]
)
def test_mpiexec(variables, size):
    code = "import fvi; print(fvi.L2(0, 1, cells=4).comm.size, end='')"
    done = run_python(code, ranks=2, env=variables)
    assert (done.returncode, done.stdout) == (0, 2 * str(size)), done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_step_that_is_launched_from_the_shell_is_no_shell(environment):
    leader, terminal = os.openpty()
    wait = [sys.executable, "-c", "input()"]
    with (
        subprocess.Popen(wait, stdin=terminal) as shell,
        subprocess.Popen(wait, stdin=subprocess.PIPE) as task,
    ):
        sizes = []
        for process in (shell.pid, task.pid, os.getpid()):
            environment(SHELL | {"SLURM_TASK_PID": process})
            sizes.append((launcher.size()[0], launcher.ranks_on_node()))
        shell.kill()
        task.kill()
    os.close(leader)
    os.close(terminal)
    assert sizes == [(1, 1), (16, 16), (16, 16)]


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "128(x8)", "SLURM_NODEID": 7}, 128),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3,1", "SLURM_NODEID": 1}, 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3,1", "SLURM_NODEID": 2}, 3),
        ({"SLURM_STEP_NUM_TASKS": 32, "SLURM_STEP_NUM_NODES": 2}, 16),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "MPI_LOCALNRANKS": 6}, 6),
        ({"SLURM_TASKS_PER_NODE": "128", "SLURM_NTASKS": 128}, 1),  # A batch script, without srun.
        ({"SLURM_STEP_TASKS_PER_NODE": "many", "SLURM_NODEID": "²"}, 1),
    ],
)
def test_the_ranks_on_a_node(variables, ranks, environment):
    environment(variables)
    assert launcher.ranks_on_node() == ranks


@given(st.lists(st.tuples(st.integers(1, 300), st.integers(1, 5)), min_size=1), st.data())
def test_slurms_list_of_tasks_is_read_as_it_expands(runs, data):
    expanded = [tasks for tasks, repeats in runs for _ in range(repeats)]
    node = data.draw(st.integers(0, len(expanded) - 1))
    text = ",".join(
        f"{tasks}(x{repeats})" if repeats > 1 else str(tasks) for tasks, repeats in runs
    )
    variables = {"SLURM_STEP_TASKS_PER_NODE": text, "SLURM_NODEID": str(node)}
    with mock.patch.dict(os.environ, variables, clear=True):
        assert launcher.ranks_on_node() == expanded[node]


@pytest.mark.petsc
def test_a_ranks_pool_workers_are_no_ranks(tmp_path):
    (script := tmp_path / "pools.py").write_text(
        """
import multiprocessing
import fvi

def ranks_of_a_solve(_):
    result = fvi.solve(fvi.catalog.load("obstacle-ball", cells=8))
    return result.converged and result.x.space.comm.size

if __name__ == "__main__":
    assert ranks_of_a_solve(0) == 2
    for how in ("spawn", "fork"):
        with multiprocessing.get_context(how).Pool(1) as pool:
            assert pool.map(ranks_of_a_solve, [0]) == [1]
    assert ranks_of_a_solve(0) == 2
"""
    )
    done = run(script, ranks=2)
    assert done.returncode == 0, done.stderr

import sys

import pytest

from fvi import limits
from tests.support import run_python


@pytest.mark.skipif(sys.platform == "win32", reason="the memory is not known there")
@pytest.mark.parametrize("variable", ["MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"])
def test_ranks_on_one_machine_share_its_memory(variable, monkeypatch):
    monkeypatch.setenv(variable, "1000")
    share = limits.memory_limit()
    monkeypatch.setenv(variable, "4000")
    assert limits.memory_limit() == share / 4


@pytest.mark.skipif(sys.platform == "win32", reason="the memory is not known there")
@pytest.mark.parametrize(
    ("version", "listed", "folder", "file"),
    [
        (2, "0::/slurm/job_7/step_0/task_3", "", "memory.max"),
        (1, "5:cpu:/other\n4:memory:/slurm/job_7/step_0/task_3", "memory", "memory.limit_in_bytes"),
    ],
    ids=["version 2", "version 1"],
)
def test_sruns_ranks_share_the_memory_of_their_job(
    version, listed, folder, file, monkeypatch, tmp_path
):
    job = tmp_path / folder / "slurm" / "job_7"
    (task := job / "step_0" / "task_3").mkdir(parents=True)
    (job / file).write_text("8000000\n")
    (task / file).write_text("max\n" if version == 2 else f"{2**63 - 4096}\n")
    (tmp_path / "own").write_text(listed + "\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "16")
    assert limits.memory_limit() == 500_000
    (task / file).write_text("400000\n")
    assert limits.memory_limit() == 400_000


@pytest.mark.skipif(sys.platform != "linux", reason="needs a memory cap")
@pytest.mark.parametrize("cells", [10**6, 30_000], ids=["too many entries", "over the cap"])
def test_a_dense_kernel_is_refused_before_it_is_sampled(cells):
    code = """
        import resource, sys
        resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
        import fvi
        try:
            fvi.operators.Fredholm(fvi.L2(0, 1, int(sys.argv[1])), lambda t, s: sys.exit("sampled"))
        except fvi.InputError as error:
            print(error)
    """
    done = run_python(code, cells)
    assert done.returncode == 0, done.stderr
    assert "separable" in done.stdout

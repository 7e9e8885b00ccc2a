import shutil
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from fvi.linalg import Comm
from fvi.linalg.backend import backend

# Seeded, and without timing, so that all ranks draw the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    max_examples=25 if Comm.world().size > 1 else 100,
)
settings.load_profile("seeded")


def has_full_stack():
    return backend().name == "petsc" and find_spec("dolfinx") is not None


def pytest_addoption(parser):
    parser.addoption(
        "--require-petsc", action="store_true", help="fail rather than skip PETSc and MPI tests"
    )


def pytest_configure(config):
    if config.getoption("--require-petsc") and not has_full_stack():
        raise pytest.UsageError(f"the PETSc and MPI tests would be skipped: {backend().reason}")


def pytest_runtest_setup(item):
    if item.get_closest_marker("petsc") and not has_full_stack():
        pytest.skip("needs PETSc, MPI and DOLFINx")


def pytest_runtest_logreport(report):
    """A rank that fails would leave the others waiting in the test's next collective call."""
    world = Comm.world()
    if report.failed and world.size > 1:
        print(f"\nrank {world.rank}: {report.nodeid}\n{report.longreprtext}", flush=True)
        time.sleep(0.5)  # Lets the launcher forward that.
        world.mpi.Abort(1)


@pytest.fixture
def shared_path():
    """An empty folder, the same for all ranks."""
    world = Comm.world()
    folder = Path(world.broadcast(tempfile.mkdtemp() if world.rank == 0 else None))
    yield folder
    world.check()
    if world.rank == 0:
        shutil.rmtree(folder)

"""Runs fvi in other processes, as a user would."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent

_ENVIRONMENT = {
    "PYTHONPATH": str(ROOT),
    "PYTHONDONTWRITEBYTECODE": "",  # Or each process compiles fvi anew.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # A waiting rank frees its core for a third one.
}


def start(*arguments, ranks=1, env=None, cwd=ROOT, **options):
    """Python with these arguments, under mpiexec if there are several ranks."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        beside = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
        command = [shutil.which("mpiexec", path=beside), "-n", str(ranks), *command]
    return subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        env=os.environ | _ENVIRONMENT | (env or {}),
        cwd=cwd,
        start_new_session=True,
        **options,
    )


def finish(process, timeout=120):
    """Wait for a process. One that hangs is killed with all its ranks, and fails the test."""
    try:
        output, errors = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        output, errors = process.communicate()
        raise AssertionError(f"still running after {timeout} s:\n{output}\n{errors}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def run(*arguments, timeout=120, **options):
    return finish(start(*arguments, **options), timeout)


def run_python(code, *arguments, **options):
    return run("-c", textwrap.dedent(code), *arguments, **options)


def run_fvi(*arguments, **options):
    return run("-m", "fvi", *arguments, **options)


def snapshot(folder):
    """All that a folder holds, hidden or not, with each file's content."""
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


@contextmanager
def file_size_limit(size):
    """In the block no file grows beyond this size, as on a full disk."""
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)

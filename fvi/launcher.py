"""How this process was launched, as its environment tells before MPI starts."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

#: How a refusal of the launch ends.
ALONE_ADVICE = "If this process is meant to run on its own, set FVI_ALONE=1."

_SIZE = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")

#: The ranks on this node. Only an `mpiexec` sets these.
_LOCAL_SIZE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")

#: The variables by which an MPI library finds the other ranks start with these.
_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_", "MPI_LOCAL", "HYDI_", "I_MPI_PMI", "SLURM_")


def is_alone() -> bool:
    """Whether the launcher's variables are not about this process."""
    is_told = os.environ.get("FVI_ALONE", "") not in ("", "0")
    return is_told or is_pool_worker() or _is_in_slurm_shell()


def is_pool_worker() -> bool:
    """Whether `multiprocessing` started this process, which then is no rank."""
    multiprocessing = sys.modules.get("multiprocessing")
    return multiprocessing is not None and multiprocessing.parent_process() is not None


def rank() -> int:
    """This process's rank."""
    return 0 if is_alone() else _first(_RANK)[1]


def size() -> tuple[int, str]:
    """The least number of ranks that were launched, and the setting that says so."""
    if is_alone():
        return 1, ""
    variable, value = _first(_SIZE)
    if variable:
        return value, f"{variable}={value}"
    variable, value = _first(_RANK)
    return value + 1, f"{variable}={value}"


def is_surely_a_rank() -> bool:
    """Whether a launcher started this very process. A rank's children inherit its variables."""
    return bool(_first(_LOCAL_SIZE)[0]) or _first(("SLURM_TASK_PID",))[1] == os.getpid()


def ranks_on_node() -> int:
    """The launched processes that share this node's memory."""
    variable, count = _first(_LOCAL_SIZE)
    if variable or _is_in_slurm_shell():
        return max(count, 1)
    # Only srun sets the step's list, in which "4(x2),3" stands for 4, 4 and 3.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    node = _first(("SLURM_NODEID",))[1]
    for tasks, repeats in runs:
        if (node := node - int(repeats or 1)) < 0:
            return max(int(tasks), 1)
    tasks, nodes = _first(("SLURM_STEP_NUM_TASKS",))[1], _first(("SLURM_STEP_NUM_NODES",))[1]
    return max(tasks // max(nodes, 1), 1)


@contextmanager
def hidden_if_alone() -> Iterator[None]:
    """Let MPI start in the block without waiting for ranks that will never come."""
    names = [name for name in os.environ if name.startswith(_PREFIXES)] if is_alone() else []
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _is_in_slurm_shell() -> bool:
    """Whether this is a command in the shell of `srun --pty`, and no rank launched from there."""
    if "SLURM_PTY_PORT" not in os.environ or is_surely_a_rank():
        return False
    if (launched := _first(_SIZE))[0] and launched[1] != _first(("SLURM_STEP_NUM_TASKS",))[1]:
        return False
    # A further srun passes the port on, but gives its tasks no terminal.
    try:
        source = Path(f"/proc/{_first(('SLURM_TASK_PID',))[1]}/fd/0").readlink()
    except OSError:
        return True
    return source.parent == Path("/dev/pts")


def _first(variables: tuple[str, ...]) -> tuple[str, int]:
    """The first of the variables that holds a number, and the number; else "" and 0."""
    for variable in variables:
        if re.fullmatch(r"[0-9]{1,18}", value := os.environ.get(variable, "")):
            return variable, int(value)
    return "", 0

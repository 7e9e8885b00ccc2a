import sys

import pytest

from fvi import limits


@pytest.mark.skipif(sys.platform == "win32", reason="the memory is not known there")
@pytest.mark.parametrize("variable", ["MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"])
def test_ranks_on_one_machine_share_its_memory(variable, monkeypatch):
    monkeypatch.setenv(variable, "1000")
    share = limits.memory_limit()
    monkeypatch.setenv(variable, "4000")
    assert limits.memory_limit() == share / 4

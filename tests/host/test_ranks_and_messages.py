"""Only some ranks use fvi, and the program has messages of its own."""

import textwrap

import pytest

from tests.support import run_python

pytestmark = pytest.mark.petsc

PRELUDE = """
import gc, sys
import numpy as np, scipy.sparse
from mpi4py import MPI
import fvi
from fvi.linalg.comm import spare_communicators
WORLD, SQUARE = MPI.COMM_WORLD, [[0, 0], [1, 1]]

def membrane(comm=None, cells=12):
    'The obstacle is out of reach, so u is the torsion function, with its top at 0.0737.'
    domain = fvi.fem.Domain.rectangle(SQUARE, cells, comm=comm)
    result = fvi.solve(fvi.fem.Obstacle(domain, source=1, upper=1))
    assert abs(result.x.gather().max() - 0.0737) < 2e-3
    return result
"""


def check(code, *arguments, ranks):
    done = run_python(PRELUDE + textwrap.dedent(code), *arguments, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr


def test_some_ranks_use_it_and_then_all(tmp_path):
    code = """
        if WORLD.rank == 2:
            assert fvi.solve(fvi.catalog.load("harker-pang-box")).converged
            with fvi.default_comm(MPI.COMM_SELF):
                problem = fvi.load("controls/rocket-car.toml", cells=20)
                fvi.plots.plot_solution(problem, fvi.solve(problem), sys.argv[1])
        pair = WORLD.Split(0 if WORLD.rank < 2 else MPI.UNDEFINED)
        if pair:
            assert membrane(pair).x.space.comm.size == 2
        else:
            assert "petsc4py.PETSc" not in sys.modules
            try:
                membrane(pair)
                sys.exit("not refused")
            except fvi.InputError as error:
                assert "COMM_NULL" in str(error)
        assert membrane().x.space.comm.size == 3
        from petsc4py import PETSc
        assert PETSc.COMM_WORLD.size == PETSc.Vec().createMPI(6).comm.size == 3
    """
    check(code, tmp_path / "plot.png", ranks=3)
    assert (tmp_path / "plot.png").exists()


def test_the_programs_messages_arrive_whole(tmp_path):
    code = """
        def work():
            membrane()
            fvi.fem.Domain.rectangle(SQUARE, 3).refined()
            fvi.solve(fvi.fem.Obstacle(fvi.fem.Domain.read("meshes/disk.msh").refined(), lower=0))
            fvi.solve(fvi.catalog.load("rocket-car", cells=20)).save(sys.argv[1])

        other, tags = 1 - WORLD.rank, range(1300)  # DOLFINx's own tags are 1200 and a few more.
        sent = [WORLD.isend(tag, other, tag) for tag in tags]
        work()
        assert [WORLD.recv(source=other) for _ in tags] == list(tags)
        MPI.Request.waitall(sent)
        waiting = WORLD.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
        work()
        WORLD.send("last", other)
        assert waiting.wait() == "last"
    """
    check(code, tmp_path / "result.fvi", ranks=2)


def test_a_failing_rank_sends_the_program_nothing():
    code = """
        fvi.L2(0, 1, cells=4)
        if WORLD.rank:
            raise KeyError("trouble")
        print("received", WORLD.recv(), flush=True)
    """
    done = run_python(PRELUDE + textwrap.dedent(code), ranks=2)
    assert done.returncode != 0
    assert "KeyError" in done.stderr
    assert "received" not in done.stdout


def test_ctrl_c_reaches_a_rank_that_waits_for_another():
    code = """
        import os, signal, time
        H, pids = fvi.L2(0, 1, cells=8), WORLD.allgather(os.getpid())

        def slow(t):
            if WORLD.rank == 0:
                time.sleep(1)  # By now the other rank is waiting inside MPI.
                for pid in reversed(signalled):
                    os.kill(pid, signal.SIGINT)
                time.sleep(60)
            return t

        signal.signal(signal.SIGINT, signal.default_int_handler)
        for signalled in (pids, pids[:1]):
            try:
                H.vector(slow)
                sys.exit("not interrupted")
            except KeyboardInterrupt:
                assert H.vector(1).gather().sum() == 8
    """
    check(code, ranks=2)


def test_nothing_leaks_on_parts_of_the_ranks():
    code = """
        from petsc4py import PETSc

        def footprint(solves):
            for _ in range(solves):
                part = WORLD.Split(WORLD.rank // 2)
                result = membrane(part, cells=48)  # With multigrid.
                H = fvi.L2(0, 1, cells=30, grading=2, comm=part)
                F = fvi.operators.Affine(H, scipy.sparse.eye(30), -2)
                x = fvi.solve(fvi.VI(F, fvi.sets.Box(H, 0, 1)), "extragradient").x
                assert x.petsc_vec.max()[1] > 0.99
                part.Free()
                assert result.x.space.norm(result.x) > 0
                del result, H, F, x
                gc.collect()
            return spare_communicators(5000)

        assert footprint(2) == footprint(4)
    """
    check(code, ranks=3)

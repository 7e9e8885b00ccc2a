import pytest

from tests.support import run_python

THOUSAND_SOLVES = """
    import contextlib, gc, resource
    import scipy.sparse
    import fvi
    from mpi4py import MPI

    def solve(n):
        H = fvi.L2(0, 1, cells=3000, grading=2)
        F = fvi.operators.Affine(H, scipy.sparse.eye(3000) if n % 10 < 2 else 1, -2)
        method = ("auto", "inertial-projection-contraction")[n % 2]
        result = fvi.solve(fvi.VI(F, fvi.sets.Box(H, 0, 1)), method)
        assert result.converged and result.x.petsc_vec.max()[1] > 0.99

    def footprint(solves):
        for n in range(solves):
            solve(n)
        gc.collect()
        pages = int(open("/proc/self/statm").read().split()[1])
        return pages * resource.getpagesize() / 1e6, len(gc.get_objects())

    def spare_communicators():
        taken = []
        with contextlib.suppress(MPI.Exception):
            while len(taken) < 5000:  # MPICH has about 2,000.
                taken.append(MPI.COMM_SELF.Dup())
        return len([comm.Free() for comm in taken])

    footprint(50)
    spare, (megabytes, objects) = spare_communicators(), footprint(50)
    later_megabytes, later_objects = footprint(1000)
    assert spare_communicators() == spare
    assert later_megabytes - megabytes < 8, later_megabytes - megabytes
    assert later_objects - objects < 100, later_objects - objects
"""


@pytest.mark.petsc
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_thousand_solves_leak_nothing(ranks):
    done = run_python(THOUSAND_SOLVES, ranks=ranks, timeout=300)
    assert done.returncode == 0, done.stderr

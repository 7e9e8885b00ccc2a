"""An error on one rank ends all of them, with one message."""

import pytest

import fvi
from fvi.linalg import Comm
from tests.support import run_python

PRELUDE = """
import fvi
H = fvi.L2(0, 1, cells=12, grading=2)
def fail(value=0):
    if H.comm.rank == H.comm.size - 1:
        raise KeyError("trouble" + " on one rank")
    return value
C, F = fvi.sets.Box(H), fvi.operators.Volterra(H) - 1
"""

PLACES = {
    "in F": "fvi.solve(fvi.VI(F @ fvi.operators.Pointwise(H, fail), C))",
    "in an operator's own class": """
class Own(fvi.operators.Operator):
    def apply(self, x, out):
        out.assign((fail(1), x))
fvi.solve(fvi.VI(Own(H) - 1, C))
""",
    "where F is only probed": """
class Own(fvi.operators.Operator):
    def apply(self, x, out):
        if H.comm.rank and x.values.min() == -1:
            raise ValueError("trouble" + " on one rank")
        out.assign((1e-3, x))
fvi.solve(fvi.VI(Own(H), C), x0=1)
""",
    "as an exit": """
class Own(fvi.operators.Operator):
    def apply(self, x, out):
        if H.comm.rank:
            raise SystemExit("trouble" + " on one rank")
fvi.solve(fvi.VI(Own(H), C))
""",
    "in a callback, before a gather": """
fvi.solve(fvi.VI(F, C), callback=lambda state: (fail(), state.x.gather()))
""",
    "between solves": "fail(); fvi.solve(fvi.VI(F, C))",
    "on every rank": "raise KeyError('trouble' + ' on one rank')",
}


@pytest.mark.petsc
@pytest.mark.parametrize(
    ("place", "ranks"), [*((place, 2) for place in PLACES), ("in F", 3), ("between solves", 3)]
)
def test_one_message_and_no_hang(place, ranks):
    done = run_python(PRELUDE + PLACES[place], ranks=ranks, timeout=60)
    assert done.returncode != 0
    assert done.stderr.count("trouble on one rank") == 1, done.stderr


@pytest.mark.parallel
def test_all_ranks_can_catch_it_and_go_on():
    H = fvi.L2(0, 1, cells=12, grading=2)

    def fail(value):
        if Comm.world().rank == 0:
            raise KeyError("trouble")
        return value

    problem = fvi.VI(fvi.operators.Affine(H, 1, -1), fvi.sets.Box(H))
    attempts = [
        lambda: H.vector(fail),
        lambda: fvi.solve(fvi.VI(fvi.operators.Pointwise(H, fail), problem.C)),
        lambda: fvi.solve(problem, callback=lambda state: H.norm(fail(state.x))),
    ]
    for attempt in attempts:
        with pytest.raises(KeyError, match="trouble"):
            attempt()
    assert fvi.solve(problem).converged


@pytest.mark.petsc
def test_mpiexec_without_mpi_is_refused():
    done = run_python("import fvi; fvi.L2(0, 1, cells=4)", ranks=2, env={"FVI_BACKEND": "numpy"})
    assert done.returncode != 0
    assert "without MPI support" in done.stderr

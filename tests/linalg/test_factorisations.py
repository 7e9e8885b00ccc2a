"""What takes over from multigrid must fit in memory."""

import numpy as np
import pytest
from scipy import sparse

import fvi
from fvi import limits
from fvi.errors import Breakdown
from fvi.linalg import Comm, factorisations
from fvi.linalg.exhaustion import MemoryShortage
from fvi.linalg.fill import factor_entries
from fvi.linalg.matrix import SparseMatrix
from fvi.linalg.solvers import LinearSolver

pytestmark = pytest.mark.petsc


def test_the_count_of_a_factors_entries_is_that_of_a_dense_factor():
    links = sparse.random_array((80, 80), density=0.02, rng=np.random.default_rng(0))
    matrix = sparse.csr_array(20 * sparse.eye_array(80) - links - links.T)
    entries = np.count_nonzero(np.linalg.cholesky(matrix.toarray()))
    assert factor_entries(matrix.indptr, matrix.indices, np.inf) == entries
    assert 100 < factor_entries(matrix.indptr, matrix.indices, 100.0) < entries


def differences(side, diffusions, advection=0.0):
    """Central differences on a grid, with the advection along its last axis."""
    matrix = sparse.csr_array((1, 1))
    for axis, diffusion in enumerate(diffusions, start=1):
        drift = advection * (axis == len(diffusions))
        bands = [-diffusion - drift, 2.0 * diffusion, -diffusion + drift]
        line = sparse.diags_array(bands, offsets=(-1, 0, 1), shape=(side, side))
        matrix = sparse.kronsum(line, matrix, format="csr")
    return matrix


def solved(whole, dimension, direct=False, **options):
    """The solver, after it has found a known x."""
    comm = Comm.world()
    own = comm.share(whole.shape[0])
    rows, x = whole[own.start : own.stop], np.cos(np.arange(whole.shape[0]))
    matrix = SparseMatrix.from_rows(comm, rows.indptr, rows.indices, rows.data, len(own))
    symmetric = (whole != whole.T).nnz == 0
    solver = LinearSolver(
        matrix, symmetric=symmetric, direct=direct, dimension=dimension, **options
    )
    solver.solve(rows @ x, found := np.empty(len(own)))
    np.testing.assert_allclose(found, x[own.start : own.stop], atol=1e-6)
    return solver


@pytest.fixture
def leave(monkeypatch):
    """Leaves the last rank so many megabytes, shared as if by all, and the others plenty."""
    comm = Comm.world()

    def patch(megabytes):
        free = 1e6 * megabytes if comm.rank == comm.size - 1 else 1e10
        monkeypatch.setattr(factorisations, "free_memory", lambda: free)

    return patch


@pytest.mark.parametrize("mumps", [True, False])
@pytest.mark.parametrize(
    ("side", "dimension", "tight"),
    [pytest.param(150, 2, 21, marks=pytest.mark.parallel), (24, 3, 38)],
)
def test_a_factorisation_takes_over_only_if_it_fits(
    side, dimension, tight, mumps, leave, monkeypatch
):
    if not mumps:
        monkeypatch.setattr(factorisations, "has_mumps", lambda: False)
    matrix = differences(side, [1] * dimension, advection=4)
    leave(1000)
    assert solved(matrix, dimension, affordable=True).direct
    leave(tight / Comm.world().size ** 0.5)
    assert solved(matrix, dimension, affordable=True).description == "an incomplete factorisation"


def test_multigrid_that_is_only_slow_goes_on_if_nothing_else_fits(leave):
    matrix = differences(100, [1e-4, 1])
    assert solved(matrix, 2, affordable=True).direct
    leave(0)
    assert solved(matrix, 2, affordable=True).description == "algebraic multigrid"


@pytest.mark.parallel
def test_a_zero_on_one_ranks_diagonal_stops_multigrid_on_all():
    matrix = differences(2000, [1], advection=0.5).tolil()
    matrix[3, 3] = 0
    assert solved(matrix.tocsr(), 1).direct


@pytest.mark.parallel
def test_pivoting_that_outgrows_mumpss_guess_is_no_lack_of_memory(monkeypatch):
    monkeypatch.setattr(LinearSolver, "_is_for_petsc", lambda *_: False)
    whole = differences(30, [1, 1.3])
    whole.setdiag(0)
    with pytest.raises(Breakdown, match="may be singular") as failure:
        solved(whole, 2, direct=True)
    assert not isinstance(failure.value, MemoryShortage)


@pytest.mark.parallel
def test_an_incomplete_factorisation_takes_over_from_one_that_runs_out(monkeypatch):
    cramped = factorisations.by_mumps(symmetric=False) | {"mat_mumps_icntl_23": 1}
    monkeypatch.setattr(factorisations.FactorBudget, "by_mumps", lambda _: cramped)
    solver = solved(differences(100, [1, 1], advection=4), 2, affordable=True)
    assert solver.description == "an incomplete factorisation"


@pytest.mark.parallel
def test_all_ranks_learn_that_nothing_fits(leave):
    leave(0.1)
    with pytest.raises(Breakdown, match=r"would need at least .* GB on a rank .* more memory"):
        solved(differences(60, [1, 1], advection=4), 2, affordable=True)


@pytest.mark.parallel
def test_a_solve_that_has_no_room_ends_with_a_status(monkeypatch):
    domain = fvi.fem.Domain.rectangle([[0, 0], [1, 1]], 40)
    problem = fvi.fem.Obstacle(domain, source=1, lower=-1, advection=[1e4, 0])
    monkeypatch.setattr(limits, "memory_limit", lambda *_: 1e6)  # The process holds more already.
    with pytest.warns(fvi.ConvergenceWarning):
        result = fvi.solve(problem)
    assert result.status == "linear-solve-failed"
    assert "a factorisation would need" in result.message

"""Problems, results and the rest pickle and copy, also through a pool of processes."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import fvi
from fvi.control import LinearControl
from fvi.errors import Breakdown, EmptySetError, Status
from fvi.linalg import Comm
from fvi.methods.registry import named_methods
from fvi.operators import Affine, Pointwise
from fvi.sets import Box, Polyhedron
from tests.conftest import has_full_stack
from tests.support import ROOT, run

pytestmark = pytest.mark.filterwarnings("ignore:.*cells are too few")

ON_A_MESH = ("obstacle", "poisson", "heat")
NAMES = [name for name in fvi.catalog.names() if not name.startswith(ON_A_MESH)]
FILES = ["abel", "bratu", "crane", "lander", "pendulum", "rendezvous", "rocket-car"]


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def cubic(t, u):
    return u**3 + u - t


def cosh(x):
    return np.cosh(x).sum()


def spring(t):
    return np.array([[0, 1], [-1 - t, 0]])


def check_round_trips(problem):
    """A copy from before a solve, and copies from after it, find what the problem finds."""
    fresh, result = pickled(problem), fvi.solve(problem)
    unread = pickled(result)
    if is_control := isinstance(problem, LinearControl):
        assert_array_equal(unread.state, result.state)
        assert_array_equal(unread.gains, result.gains)
    for twin in fresh, pickled(problem), copy.deepcopy(problem):
        again, size = fvi.solve(twin), abs(result.x.gather()).max()
        assert_allclose(again.x.gather(), result.x.gather(), atol=1e-9 * size + 1e-12)
        if is_control:
            assert_allclose(twin.state(unread), result.state, atol=1e-9 * abs(result.state).max())
    for twin in unread, pickled(result), copy.deepcopy(result), copy.copy(result):
        assert twin.summary() == result.summary()
        assert problem.space.distance(problem.point(twin), problem.point(result)) == 0


@pytest.mark.parametrize("name", NAMES)
def test_the_catalogue(name):
    sizes = {"cells": 32} if "cells" in fvi.catalog.entry(name).parameters else {}
    check_round_trips(fvi.catalog.load(name, **sizes))


@pytest.mark.parametrize("name", FILES)
def test_problem_files(name):
    check_round_trips(fvi.load(ROOT / "controls" / f"{name}.toml", cells=100))


def test_problems_of_ones_own():
    H, many = fvi.L2(0, 1, 400, grading=2), fvi.Euclidean(400)
    rises = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(399, 400))
    noise = np.random.default_rng(0).normal(size=400)
    control = {"initial": [0.1, 0], "lower": -2, "upper": 2, "control_quadratic": 0.1}
    for problem in (
        fvi.VI(Pointwise(H, cubic), Polyhedron(H, [1], [0.1])),
        fvi.VI(Affine(many, 1, noise), Polyhedron(many, sp.vstack([rises] * 7), np.zeros(2793))),
        LinearControl(
            spring, [0, 1], horizon=2, cells=20, terminal_cost=(cosh, np.sinh), **control
        ),
        LinearControl([[0, 1], [9, 0]], [0, 1], horizon=20, cells=400, final=[0, 0], **control),
    ):
        check_round_trips(problem)


def test_a_lambda_gets_pythons_own_error():
    H = fvi.L2(0, 1, 4)
    with pytest.raises((pickle.PicklingError, AttributeError), match=r"Can't .*<lambda>"):
        pickle.dumps(fvi.VI(Pointwise(H, lambda t, u: u - t), Box(H)))


def test_methods_and_their_states():
    problem = fvi.catalog.load("hammerstein", cells=8)
    for kind in named_methods().values():
        for options in {}, {"step": 0.1}:
            try:
                method = kind(**options)
            except (TypeError, fvi.InputError):
                continue
            assert pickled(method) == method
    state = next(fvi.iterate(problem, "extragradient"))
    assert problem.space.distance(pickled(state).x, state.x) == 0


def test_errors_and_warnings():
    problem = fvi.catalog.load("rocket-car", cells=4)
    with pytest.raises(fvi.InputError) as refusal:
        problem.horizon = 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fvi.solve(problem, "extragradient", max_iter=1)
    breakdowns = Breakdown(Status.DIVERGED, "far"), EmptySetError(Status.EMPTY_SET, "none")
    for error in refusal.value, caught[-1].message, *breakdowns:
        twin = pickled(error)
        assert (type(twin), str(twin), vars(twin)) == (type(error), str(error), vars(error))


@pytest.mark.petsc
def test_petsc_objects_stay_behind():
    from petsc4py import PETSc

    plane, rows = fvi.Euclidean(2), sp.csr_array([[2.0, 1], [0, 4]])
    A = PETSc.Mat().createAIJ((2, 2), csr=(rows.indptr, rows.indices, rows.data))
    problem = fvi.VI(Affine(plane, A, [-4, -8]), Box(plane))
    x = fvi.solve(problem).x
    assert x.petsc_vec.sum() == pytest.approx(3)
    for twin in pickled, copy.deepcopy:
        assert_allclose(fvi.solve(twin(problem)).x.gather(), [1, 2])
        assert (twin(x).assign((2, x))).petsc_vec.sum() == pytest.approx(6)


@pytest.mark.petsc
@pytest.mark.parametrize("name", ["obstacle-ball", "poisson-control", "heat-control"])
def test_on_a_mesh_only_results_pickle(name):
    problem = fvi.catalog.load(name, cells=4)
    result = fvi.solve(problem)
    for part in problem, problem.space, problem.domain, problem.F, problem.C, result.x:
        with pytest.raises(TypeError, match="build the problem there"):
            pickle.dumps(part)
    twin, rebuilt = pickled(pickled(result)), fvi.catalog.load(name, cells=4)
    assert rebuilt.objective(twin) == pytest.approx(result.objective)
    assert twin.x.space.norm(twin.x) == pytest.approx(problem.space.norm(result.x))
    assert copy.copy(result).x is result.x


@pytest.mark.parallel
def test_what_is_split_over_ranks_pickles_as_this_ranks_part(shared_path):
    world, problem = Comm.world(), fvi.catalog.load("rocket-car", cells=20)
    result = fvi.solve(problem)
    assert_array_equal(copy.deepcopy(result).state, result.state)
    assert_array_equal(pickled(result).state, result.state)
    assert fvi.solve(pickled(problem)).objective == pytest.approx(result.objective)
    other = world.allgather(result)[world.rank - 1]
    assert other.objective == result.objective
    if world.size > 1:
        with pytest.raises(fvi.InputError, match="that rank's part only"):
            other.x.gather()
    table = fvi.studies.compare(problem, ["auto"])
    world.allgather(table)[world.rank - 1].save(path := shared_path / f"{world.rank}.csv")
    assert "auto" in path.read_text()


@pytest.mark.petsc
@pytest.mark.parallel
def test_a_sub_communicator_copies_and_says_why_it_does_not_pickle():
    world = Comm.world().mpi
    backwards = world.Split(0, -world.rank)
    x = fvi.L2(0, 1, 6, comm=backwards).vector(2)
    assert copy.deepcopy(x).space.norm(x) == pytest.approx(2)
    if world.size > 1:
        with pytest.raises(TypeError, match="sub-communicator"):
            pickle.dumps(x)
    backwards.Free()


POOLS = """
import multiprocessing, sys
import fvi

def on_a_mesh(cells, whole=False):
    problem = fvi.catalog.load("obstacle-ball", cells=cells)
    return problem if whole else fvi.solve(problem)

def refused(call, kind, words):
    try:
        call.get(100)
    except kind as error:
        assert words in str(error), error
    else:
        raise AssertionError(words)

if __name__ == "__main__":
    has_meshes = sys.argv[1] == "True"
    problems = [fvi.catalog.load("rocket-car", cells=20), fvi.catalog.load("network-flow")]
    results = [fvi.solve(problem) for problem in problems]
    meshed = has_meshes and on_a_mesh(4, whole=True)
    for way in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context(way).Pool(1) as pool:
            found = pool.map_async(fvi.solve, problems).get(100)
            assert abs(found[0].state - results[0].state).max() < 1e-9
            assert found[1].error < 1e-7
            refused(pool.apply_async(fvi.solve, (problems[0], "?")), fvi.InputError, "unknown")
            if has_meshes:
                refused(pool.apply_async(fvi.solve, (meshed,)), TypeError, "on a mesh")
                refused(pool.apply_async(on_a_mesh, (4, True)), Exception, "on a mesh")
                assert meshed.residual(pool.apply_async(on_a_mesh, (4,)).get(100)) < 1e-7
        print(way)
"""


def test_pools(tmp_path):
    (script := tmp_path / "pools.py").write_text(POOLS)
    done = run(script, has_full_stack(), timeout=400)
    assert done.returncode == 0, done.stderr
    assert "spawn" in done.stdout

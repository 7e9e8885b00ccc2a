"""Moving rows between ranks, against the same on whole arrays."""

import numpy as np
import pytest

import fvi
from fvi.linalg import Comm
from fvi.linalg.routing import Matching
from fvi.spaces.nearest import nearest_values

pytestmark = pytest.mark.parallel


def dealt(whole, seed):
    """An uneven, scattered share of the rows. The last of several ranks may have none."""
    comm = Comm.world()
    owners = np.random.default_rng(seed).integers(max(comm.size - seed % 2, 1), size=len(whole))
    return whole[owners == comm.rank]


@pytest.mark.parametrize("stride", [1, 6, 2**40])
def test_labels_find_their_values(stride):
    numbers = np.random.default_rng(0).permutation(500)
    held, wanted = dealt(numbers, 1), dealt(np.sort(numbers), 2)
    matching = Matching(Comm.world(), *((stride * n).astype(np.uint64) for n in (held, wanted)))
    assert matching.is_complete
    assert matching.fetch(held / 2).tolist() == (wanted / 2).tolist()


@pytest.mark.parametrize(
    ("held", "wanted"), [([1, 2, 3], [1, 2, 4]), ([1, 2, 3], [1, 2]), ([1, 1, 2], [1, 1, 2])]
)
def test_all_ranks_learn_that_labels_differ_or_repeat(held, wanted):
    held, wanted = (dealt(np.array(own, np.uint64), 2) for own in (held, wanted))
    assert not Matching(Comm.world(), held, wanted).is_complete


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("count", "power", "shift"), [(1, 1, 0), (5, 1, 0), (1500, 1, 0), (1500, 5, 0), (1500, 1, 3)]
)
def test_the_nearest_point_is_found_on_any_rank(dimension, count, power, shift):
    random, units = np.random.default_rng(count), 1e-6 * np.array([1, 30, 0.1])[:dimension]
    points = units * random.random((count, dimension)) ** power
    targets = dealt(units * (shift + random.random((600, dimension)) ** 2), 3)
    values = random.random((count, 2))
    found = nearest_values(Comm.world(), dealt(points, 4), dealt(values, 4), targets)
    distances = np.linalg.norm(targets[:, None] - points, axis=2)
    np.testing.assert_array_equal(found, values[distances.argmin(axis=1)])


def test_ties_across_ranks_are_averaged():
    def grid(count):
        return np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * 2), axis=-1).reshape(-1, 2)

    points, targets = dealt(grid(31), 1), dealt(grid(61), 2)
    found = nearest_values(Comm.world(), points, points @ [1, -3], targets)
    np.testing.assert_allclose(found, targets @ [1, -3], atol=1e-14)


def test_any_number_of_ties_is_averaged():
    """As at a vertex among six triangles' centres, or between the doubled nodes of a slit."""
    angles = np.arange(11) * 2 * np.pi / 11
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    points, values = np.concatenate([ring, 2 * ring]), 2.0 ** np.arange(22)
    found = nearest_values(Comm.world(), dealt(points, 4), dealt(values, 4), np.zeros((1, 2)))
    assert found == pytest.approx([(2**11 - 1) / 11])


@pytest.mark.parametrize("written_split", [False, True])
@pytest.mark.parametrize("used_split", [False, True])
def test_a_saved_vector_of_numbers_starts_a_solve_split_or_whole(
    written_split, used_split, shared_path
):
    def problem(split):
        space = fvi.Euclidean(7, comm=Comm.world() if split else None)
        F = fvi.operators.Pointwise(space, lambda x: x) - space.vector(np.arange(7.0))
        return fvi.VI(F, fvi.sets.Box(space, 2))

    fvi.solve(problem(written_split)).save(shared_path / "result")
    Comm.world().check()
    loaded, answer = fvi.load_result(shared_path / "result"), pytest.approx([2, 2, 2, 3, 4, 5, 6])
    assert problem(used_split).point(loaded).gather() == answer
    assert (loaded.x.space, loaded.x.array) == (fvi.Euclidean(7), answer)
    loaded.x.array[:] = 0
    assert fvi.load_result(shared_path / "result").x.array == answer


@pytest.mark.parametrize("written_split", [False, True])
def test_a_saved_product_starts_a_solve_part_by_part(written_split, shared_path):
    def problem(comm, cells):
        space = fvi.spaces.ProductSpace(fvi.Euclidean(3, comm=comm), fvi.L2(0, 1, cells))
        F = fvi.operators.Pointwise(space, lambda x: x) - space.vector(([1, 2, 3], lambda t: t))
        return fvi.VI(F, fvi.sets.Box(space, 0))

    fvi.solve(problem(Comm.world() if written_split else None, 2)).save(shared_path / "result")
    start = problem(Comm.world(), 4).point(fvi.load_result(shared_path / "result"))
    assert start.gather() == pytest.approx([1, 2, 3, 0.25, 0.25, 0.75, 0.75])


@pytest.mark.petsc
@pytest.mark.parametrize("loaded_alone", [False, True])
def test_a_result_that_was_loaded_on_other_ranks_is_a_start(loaded_alone, shared_path):
    def problem(comm):
        domain = fvi.fem.Domain.rectangle([[0, 0], [1, 1]], 6, comm=comm)
        return fvi.fem.Obstacle(domain, source=-9, lower=-0.2)

    world, alone = Comm.world(), Comm.alone()
    fvi.solve(problem(world)).save(shared_path / "result")
    loaded = fvi.load_result(shared_path / "result", comm=alone if loaded_alone else world)
    other = problem(world if loaded_alone else alone)
    assert other.space.distance(other.point(loaded), fvi.solve(other).x) < 1e-9

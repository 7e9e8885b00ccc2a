"""Obstacle problems against published errors, closed forms and independent solvers."""

import numpy as np
import pytest

import fvi
from fvi.fem import Domain, Obstacle
from fvi.methods import SemismoothNewton

pytestmark = pytest.mark.petsc

SQUARE = [[0, 0], [1, 1]]


def largest_error(problem, result):
    return np.abs((result.x - problem.solution).gather()).max()


@pytest.mark.parametrize(
    ("cells", "published"),
    [
        pytest.param(16, 1.428e-2, marks=pytest.mark.parallel),
        (32, 5.747e-3),
        (256, 9.340e-5),
    ],
)
def test_the_ball_has_the_published_errors(cells, published):
    problem = fvi.catalog.load("obstacle-ball", cells=cells)
    result = fvi.solve(problem)
    assert result.method == "semismooth-newton"
    assert largest_error(problem, result) == pytest.approx(published, rel=4e-4)


def test_steps_do_not_grow_with_the_mesh_and_the_energy_is_of_second_order():
    problems = [fvi.catalog.load("obstacle-ball", cells=cells) for cells in (32, 64, 128, 256)]
    results = [fvi.solve(problem) for problem in problems]
    steps = [result.iterations for result in results]
    assert max(steps) - min(steps) <= 3
    errors = [abs(result.objective - problems[0].exact_objective) for result in results]
    assert np.log2(errors[1] / errors[3]) / 2 == pytest.approx(2, abs=0.2)


@pytest.mark.parallel
def test_multigrid_on_meshes_that_are_not_nested_agrees_with_a_cold_start():
    problem = fvi.catalog.load("obstacle-ball", cells=45)
    nested, cold = fvi.solve(problem), fvi.solve(problem, SemismoothNewton(nested=False))
    assert problem.space.distance(nested.x, cold.x) < 1e-8


def test_a_mesh_with_no_hierarchy_needs_far_fewer_steps_than_cells_a_side():
    ball = fvi.catalog.load("obstacle-ball", cells=192)
    lower = ball.space.function(ball.obstacles.lower)
    alone = Obstacle(ball.domain.mesh, lower=lower, dirichlet=ball.exact)
    assert alone.coarser() is None
    result = fvi.solve(alone)
    assert result.iterations <= 20
    assert alone.space.distance(result.x, fvi.solve(ball).x) < 1e-8


@pytest.mark.parallel
def test_two_obstacles_on_a_graded_interval():
    """A string pushed down on the left and up on the right lies on each obstacle for a while."""
    mesh = Domain.interval(-1, 1, 200).mesh
    mesh.geometry.x[:] *= 0.5 + 0.5 * np.abs(mesh.geometry.x)

    def exact(x):
        free = np.maximum(0.25 - np.minimum(np.abs(x), 1 - np.abs(x)), 0)
        return np.sign(x) * (1 - 16 * free**2)

    problem = Obstacle(mesh, lower=-1, upper=1, source=lambda x: 32 * np.sign(x), exact=exact)
    assert largest_error(problem, fvi.solve(problem)) < 5e-4


@pytest.mark.parametrize(
    ("cell_type", "sizes"),
    [("triangle", (24, 96)), ("quadrilateral", (24, 96)), ("tetrahedron", (6, 24))],
)
def test_second_order_with_advection(cell_type, sizes):
    """u = (r² − 1/4)₊² is pressed onto 0 inside the radius 1/2."""
    axes = 3 if cell_type == "tetrahedron" else 2

    def exact(*x):
        return np.maximum(sum(c**2 for c in x) - 0.25, 0) ** 2

    def source(*x):
        square = sum(c**2 for c in x)
        lift = square - 0.25
        outside = -8 * square - 4 * axes * lift + 3 * 4 * x[0] * lift + lift**2
        return np.where(lift > 0, outside, -2.0)

    errors = []
    for cells in sizes:
        make = Domain.box if axes == 3 else Domain.rectangle
        problem = Obstacle(
            make([[0] * axes, [1] * axes], cells, cell_type=cell_type),
            lower=0,
            advection=[3, 0, 0][:axes],
            reaction=1,
            source=source,
            dirichlet=exact,
        )
        result = fvi.solve(problem)
        assert result.objective is None
        errors.append(problem.space.distance_to(result.x, exact))
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(2, abs=0.15)


@pytest.mark.parallel
def test_advection_too_strong_for_multigrid_is_still_solved():
    problem = Obstacle(
        Domain.rectangle(SQUARE, 48), upper=0.5, diffusion=2e-3, advection=[1, 0], source=1
    )
    result = fvi.solve(problem)
    x, y = problem.space.gather_coordinates().T
    inner = (abs(y - 0.5) < 0.2) & (x < 0.3)
    np.testing.assert_allclose(result.x.gather()[inner], x[inner], atol=0.03)


@pytest.mark.parallel
def test_natural_boundaries_alone_do_if_the_source_presses_on_the_obstacle():
    """With u″ = 1 off the obstacle −x², the string leaves it at |x| = 1/3."""
    problem = Obstacle(
        Domain.interval(-1, 1, 60), lower=lambda x: -(x**2), source=-1, dirichlet=None
    )
    exact = problem.space.vector(
        lambda x: np.where(abs(x) < 1 / 3, -(x**2), (1 - abs(x)) ** 2 / 2 - 1 / 3)
    )
    assert problem.space.distance(fvi.solve(problem).x, exact) < 1e-8


@pytest.mark.parallel
def test_fewer_cells_than_ranks():
    problem = Obstacle(Domain.interval(0, 1, 1), lower=-0.25, source=-1, dirichlet={"left": 0})
    np.testing.assert_allclose(np.sort(fvi.solve(problem).x.gather()), [-0.25, 0], atol=1e-14)


@pytest.mark.parallel
def test_obstacles_and_coefficients_in_ufl_still_give_coarser_problems():
    import ufl

    domain = Domain.rectangle(SQUARE, 20)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    data = {"source": -9, "dirichlet": 0}
    given = Obstacle(domain, lower=-0.1 - x * y / 5, diffusion=(1 + x) * ufl.Identity(2), **data)
    plain = Obstacle(
        domain, lower=lambda x, y: -0.1 - x * y / 5, diffusion=lambda x, y: 1 + x, **data
    )
    assert given.space.distance(fvi.solve(given).x, fvi.solve(plain).x) < 1e-10
    assert given.space.norm(1) == pytest.approx(1)
    coarse = [fvi.solve(problem.coarser()).x for problem in (given, plain)]
    assert coarse[0].space.distance(*coarse) < 1e-3


@pytest.mark.parallel
def test_a_projection_method_runs_on_the_same_problem():
    problem = fvi.catalog.load("obstacle-ball", cells=6)
    slow = fvi.solve(problem, fvi.methods.InertialProjectionContraction())
    assert problem.space.distance(slow.x, fvi.solve(problem).x) < 1e-7


def test_a_fine_interval_converges_at_its_rounding_level():
    problem = Obstacle(
        Domain.interval(0, 1, 100_000),
        lower=-1,
        source=-32,
        exact=lambda x: 16 * np.maximum(0.25 - np.minimum(x, 1 - x), 0) ** 2 - 1,
    )
    result = fvi.solve(problem)
    assert result.iterations <= 5
    assert largest_error(problem, result) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [(2, 3, 1), (2, 1, 12)])
def test_each_side_of_a_box_pins_the_vertices_on_it(cells):
    domain = Domain.box([[0, 0, 0], [1, 1, 1]], cells)
    for index, side in enumerate(["left", "right", "front", "back", "bottom", "top"]):
        problem = Obstacle(domain, dirichlet={side: 2})
        on_side = problem.space.coordinates[:, index // 2] == index % 2
        np.testing.assert_array_equal(problem.C.lower == 2, on_side)

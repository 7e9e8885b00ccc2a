"""A solve takes `Constant`s and `Function`s as they are then, and its result keeps to them."""

import copy
import gc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fvi
from fvi.fem import H1, L2, Domain, EllipticControl, Obstacle, ParabolicControl
from fvi.fem.spaces import assembly
from fvi.operators import Affine, Fredholm, Identity
from fvi.problem import model_of
from fvi.sets import Ball, Box, HalfSpace, Polyhedron, Product

pytestmark = [pytest.mark.petsc, pytest.mark.parallel]

SQUARE = [[0, 0], [1, 1]]


@pytest.fixture
def fem():
    from fvi.fem.meshes.building import dolfinx

    return dolfinx().fem


@pytest.fixture
def line():
    return Domain.interval(0, 1, 8)


@pytest.fixture
def V(fem, line):
    return fem.functionspace(line.mesh, ("Lagrange", 1))


def ends(fem, domain, V):
    return fem.locate_dofs_topological(V, 0, domain.facets())


def assert_is(x, expected, atol=1e-7):
    assert_allclose(x.gather(), x.space.vector(expected).gather(), atol=atol)


def parabola(height):
    """Solves −u″ = 8·height with u = 0 at both ends. P1 elements are exact at the vertices."""
    return lambda x: 4 * height * x * (1 - x)


CONTROL = {"target": 0.05, "control_quadratic": 1e-2, "lower": -1, "upper": 1, "source": 0.2}
KINDS = {
    "obstacle": (Obstacle, {"source": -3, "lower": -0.1, "upper": 0.3}),
    "obstacle-h1": (Obstacle, {"source": -3, "lower": -0.1, "upper": 0.3, "metric": "H1"}),
    "elliptic": (EllipticControl, CONTROL),
    "parabolic": (ParabolicControl, CONTROL | {"horizon": 0.5, "steps": 2}),
}
CHANGES = {
    "source": (-3, -1.5),
    "lower": (-0.1, -0.02),
    "diffusion": (1, 2),
    "reaction": (0, 30),
    "advection": (0, 3),
    "dirichlet": (0, 0.2),
    "exact": (0, 1),
    "target": (0.05, -0.02),
    "initial": (0, 0.3),
}


def observed(problem, result):
    fields = model_of(problem).fields(result).on_mesh
    figures = problem.objective(result), problem.objective(result.x), problem.error(result.x)
    parts = [result.x, problem.state(result.x), *fields.values()]
    figures = [figure or 0 for figure in (*figures, result.objective, result.error)]
    return np.concatenate([figures, [problem.residual(result)], *(x.gather().flat for x in parts)])


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (kind, name)
        for kind, (_, given) in KINDS.items()
        for name in CHANGES
        if (name != "target" or name in given) and (name != "initial" or "steps" in given)
    ],
)
def test_each_datum_counts_as_the_number_would(fem, line, kind, name):
    (make, given), (first, second) = KINDS[kind], CHANGES[name]
    if make is not Obstacle and name == "lower":
        first, second = -1, 0.5
    datum = fem.Constant(line.mesh, float(first))
    problem = make(line, **given | {name: datum})
    before = fvi.solve(problem)
    datum.value = second
    after = fvi.solve(problem)
    seen = [observed(problem, result) for result in (before, after)]
    for value, own in zip((first, second), seen, strict=True):
        plain = make(line, **given | {name: value})
        assert_allclose(own, observed(plain, fvi.solve(plain)), atol=1e-7)
    assert not np.allclose(*seen, atol=1e-4)
    assert datum.value == second


def test_coarser_meshes_follow(fem):
    domain = Domain.rectangle(SQUARE, 48)
    load, stiffness = fem.Constant(domain.mesh, -1.0), fem.Constant(domain.mesh, 1.0)
    problem = Obstacle(domain, source=load, diffusion=stiffness, lower=-0.04)
    fvi.solve(problem)
    load.value, stiffness.value = -6, 3
    plain = Obstacle(domain, source=-6, diffusion=3, lower=-0.04)
    for own, other in (problem, plain), (problem.coarser(), plain.coarser()):
        result, expected = fvi.solve(own), fvi.solve(other)
        assert_allclose(result.x.gather(), expected.x.gather(), atol=1e-9)
        assert result.iterations == expected.iterations


@pytest.mark.parametrize("metric", ["L2", "H1"])
def test_a_change_in_one_ranks_entries(fem, line, V, metric):
    floor = fem.Function(V)
    problem = Obstacle(line, lower=floor, metric=metric)
    before = fvi.solve(problem)
    floor.x.array[: problem.space.local_size][np.isclose(problem.space.coordinates, 0.75)] = 1
    assert_is(fvi.solve(problem).x, lambda x: np.minimum(x / 0.75, 4 * (1 - x)))
    assert problem.residual(before) < 1e-9 < problem.residual(before.x.copy())


def test_forms_and_conditions(fem, line, V):
    import ufl

    k, f, g = fem.Constant(line.mesh, 1.0), fem.Function(V), fem.Function(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    equation = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx == 2 * f * v * ufl.dx
    problem = Obstacle(line, forms=equation, dirichlet=[fem.dirichletbc(g, ends(fem, line, V))])
    k.value, f.x.array[:] = 2, 8
    assert_is(fvi.solve(problem).x, parabola(1))
    g.x.array[:] = 3
    assert_is(fvi.solve(problem).x - 3, parabola(1))


def test_sets_in_h1_follow_its_conditions(fem, line, V):
    wall = fem.dirichletbc(0.0, ends(fem, line, V), V)
    H, top = H1(V, [wall]), fem.Constant(line.mesh, 5.0)
    load = fem.Constant(line.mesh, 0.0)
    F = Identity(H) + H.riesz(Affine(L2(V), 0, -load))
    sets = Box(H, upper=top), Ball(H, 100), HalfSpace(H, H.riesz(1), 100)
    problems = [fvi.VI(F, C) for C in sets]
    fvi.solve(problems[0])
    wall.g.value[...], load.value = 2, 8
    for problem in problems:
        assert_is(fvi.solve(problem).x - 2, parabola(1))
    wall.g.value[...] = top.value = 7  # Either alone would leave the box empty.
    assert_is(fvi.solve(problems[0]).x, 7)


def test_the_parts_of_a_problem_of_ones_own(fem, line, V):
    class Wrapper(fvi.operators.Operator):
        def __init__(self, inner):
            super().__init__(inner.space)
            self.parts = {"inner": [inner]}

        def apply(self, x, out):
            self.parts["inner"][0].apply(x, out)

    L, c = L2(V), fem.Constant(line.mesh, 1.0)
    one, free = Identity(L), Box(L)
    pair = Product(Box(L, c), Ball(L, 1, c))
    problems = [
        (fvi.VI(one - c, free), 3),
        (fvi.VI(Wrapper(Affine(L, c, -6)), free), 2),
        (fvi.VI(one + Fredholm(L, [(c, 1)]) - 8, free), 2),
        (fvi.VI(one, Box(L, c), solution=c), 3),
        (fvi.VI(one, Ball(L, 1, c)), 2),
        (fvi.VI(one, HalfSpace(L, c, -6)), -2),
        (fvi.VI(one, Polyhedron(L, [c], [-6])), -2),
        (fvi.VI(one, Polyhedron(L, [1], [9], lower=c)), 3),
        (fvi.VI(0 * one, free, select=c), 3),
        (fvi.VI(0 * one, free, start=c), 3),
        (fvi.VI(Identity(pair.space), pair), (3, 2)),
    ]
    for problem, _ in problems:
        fvi.solve(problem)
    c.value = 3
    for problem, answer in problems:
        result = fvi.solve(problem)
        assert_is(result.x, answer, atol=1e-4)
        assert (result.error or 0) < 1e-7


def test_parts_that_only_a_call_reveals(fem, line, V):
    L, c = L2(V), fem.Constant(line.mesh, 1.0)
    G, floor = Identity(L) - c, Box(L, 2 * c)

    class Calling(fvi.operators.Operator):
        def apply(self, x, out):
            out.assign((1, G(x)))

    class Projecting(fvi.sets.ConvexSet):
        def project_in_place(self, x):
            x.assign((1, floor.project(x)))

    def meddle(state):
        c.value = 9
        assert problem.residual(old) < 1e-7

    for F, C, answer in (Calling(L), Box(L), 3), (Identity(L), Projecting(L), 6):
        problem, c.value = fvi.VI(F, C), 1
        old, c.value = fvi.solve(problem), 3
        new = fvi.solve(problem, "extragradient", x0=20, callback=meddle)
        assert_is(new.x, answer, atol=1e-6)
        assert problem.residual(new) < 1e-6 < problem.residual(new.x.copy())


def test_a_constant_in_an_array_of_objects(fem, line):
    k = fem.Constant(line.mesh, 1.0)
    problem = Obstacle(line, source=16, diffusion=np.array([[k]], dtype=object))
    k.value = 2
    assert_is(fvi.solve(problem).x, parabola(1))


def test_other_routes_to_the_data(fem, line, shared_path):
    load = fem.Constant(line.mesh, 0.0)
    problem = Obstacle(line, source=load, exact=parabola(1), metric="H1")
    routes = [
        lambda: fvi.solve(problem, "extragradient").x,
        lambda: fvi.solve(fvi.VI(problem.F, problem.C)).x,
        lambda: fvi.solve(copy.copy(problem)).x,
        lambda: -problem.F(0),
    ]
    for height, route in enumerate(routes, 2):
        load.value = 8 * height
        assert_is(route(), parabola(height))
    load.value = 8
    assert fvi.studies.compare(problem, ["extragradient"]).rows[0]["error"] < 1e-6

    options = {"method": "extragradient", "checkpoint": shared_path / "run"}
    fvi.solve(problem, **options, callback=lambda state: True)
    load.value = 16
    with pytest.raises(fvi.InputError, match="other data"):
        fvi.solve(problem, "extragradient", resume=shared_path / "run")
    load.value = 8
    assert fvi.solve(problem, "extragradient", resume=shared_path / "run").error < 1e-6


def test_a_run_holds_the_values_that_it_began_with(fem, line):
    load = fem.Constant(line.mesh, 80.0)
    problem = Obstacle(line, source=load, metric="H1")
    old = fvi.solve(problem)

    def meddle(state):
        load.value = -8
        problem.objective(state.x)
        assert problem.objective(old) == pytest.approx(old.objective)

    load.value = 8
    assert_is(fvi.solve(problem, "extragradient", callback=meddle).x, parabola(1))
    assert load.value == -8
    for state in fvi.iterate(problem, fvi.methods.ProjectedGradient(step=0.5)):
        load.value = 8
        problem.objective(state.x)
        if state.iteration == 30:
            break
    assert_is(state.x, parabola(-1))


def test_bad_new_values_are_refused_until_they_are_mended(fem, line):
    k, floor, load = (fem.Constant(line.mesh, value) for value in (1.0, -1.0, 8.0))
    problem = Obstacle(line, diffusion=k, lower=floor, upper=2, source=load)
    cases = (
        (k, -1, "positive"),
        (floor, 3, "exceed"),
        (floor, 1, "beyond"),
        (load, np.nan, "finite"),
    )
    for datum, value, message in cases:
        good, datum.value = float(datum.value), value
        for _ in range(2):
            with pytest.raises(fvi.InputError, match=message):
                fvi.solve(problem)
        datum.value = good
        assert_is(fvi.solve(problem).x, parabola(1))


def test_only_what_has_changed_is_set_up_again(fem, line, monkeypatch):
    k, target = fem.Constant(line.mesh, 1.0), fem.Constant(line.mesh, 1.0)
    source = np.ones(9)
    problem = EllipticControl(line, target=target, diffusion=k, source=source, control_quadratic=1)
    solver = problem.F._response.solver
    with monkeypatch.context() as patch:
        fvi.solve(problem)
        patch.setattr(assembly, "vector", None)
        patch.setattr(assembly, "matrix", None)
        fvi.solve(problem)
    problem.C.upper, target.value, source[:] = 0.0, 2, 100
    result = fvi.solve(problem)
    assert problem.F._response.solver is solver
    assert_is(result.x, 0)
    assert_is(problem.state(result), parabola(1 / 8))


def test_a_clock_beside_other_data(fem, line):
    time, rate = fem.Constant(line.mesh, 0.0), fem.Constant(line.mesh, 1.0)
    given = {"horizon": 1, "steps": 2, "target": 0, "lower": 0, "upper": 0, "dirichlet": None}
    problem = ParabolicControl(line, source=rate * time, time=time, **given)
    rate.value = 4
    assert_allclose(problem.state(fvi.solve(problem)).gather(), [[1, 3]] * 9)
    assert problem.coarser() is None


@pytest.mark.parametrize("kind", KINDS)
def test_a_deep_copy_follows_the_same_data(fem, line, V, kind):
    make, given = KINDS[kind]
    floor, load = fem.Constant(line.mesh, -1.0), fem.Function(V)
    problem = make(line, **given | {"lower": floor, "source": 2 * load})
    first = fvi.solve(problem)
    other = copy.deepcopy(problem)
    floor.value, load.x.array[:] = -0.1, -2
    expected = fvi.solve(make(line, **given | {"lower": -0.1, "source": -4}))
    for each in other, problem:
        assert_is(fvi.solve(each).x, expected.x)
    assert other.C is not problem.C
    assert copy.deepcopy(first).x.space == problem.space


@pytest.mark.parametrize("kind", KINDS)
def test_following_makes_no_cycle_that_would_keep_a_mesh(fem, line, kind):
    (make, given), c = KINDS[kind], fem.Constant(line.mesh, 1.0)
    gc.disable()
    try:
        problem = make(line, **given | {"diffusion": c, "upper": c, "dirichlet": c - 1})
        c.value = 1.1
        problem.residual(0)
        parts = [weakref.ref(part) for part in (problem, problem.F, problem.C)]
        del problem
        assert [part() for part in parts] == [None] * 3
    finally:
        gc.enable()

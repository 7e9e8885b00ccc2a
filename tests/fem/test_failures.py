"""Bad input, failed solves, extreme scales, checkpoints and leaks in problems on meshes."""

import numpy as np
import pytest

import fvi
from fvi.fem import Domain, EllipticControl, Obstacle, ParabolicControl
from tests.fem.meshes.test_reading import SQUARE as CORNERS
from tests.fem.meshes.test_reading import gmsh_text, write_once
from tests.support import run_python

petsc = pytest.mark.petsc

SQUARE = [[0, 0], [1, 1]]


@pytest.fixture
def options():
    """PETSc's options with our prefix, cleared afterwards."""
    from petsc4py import PETSc

    database = PETSc.Options("fvi_")
    yield database
    for name in database.getAll():
        database.delValue(name)


def only_on_top(x, y):
    """Fails on the last rank alone."""
    return np.where(y > 0.9, np.nan, 1.0)


@petsc
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dirichlet": None}, "singular"),
        ({"dirichlet": {}, "advection": [1, 0]}, "singular"),
        ({"dirichlet": {"lfet": 0}}, "did you mean 'left'"),
        ({"dirichlet": only_on_top}, "dirichlet must be finite"),
        ({"source": only_on_top}, "source must be finite"),
        ({"target": "x"}, "target must be a finite number, a function"),
        ({"diffusion": 0}, "diffusion must be positive"),
        ({"diffusion": lambda x, y: 0.9 - y}, "diffusion must be positive"),
        ({"diffusion": [[1, 2], [2, 1]]}, "positive definite"),
        ({"diffusion": [1, 2]}, "2 × 2 matrix"),
        ({"advection": [1, 2, 3]}, "2 entries"),
        ({"lower": lambda x, y: y, "upper": 0.9}, "lower must not exceed upper"),
        ({"control_quadratic": -1}, "at least 0"),
        ({"control_space": "P2"}, "control_space"),
        ({"forms": (1, 2)}, "UFL form"),
    ],
)
def test_bad_arguments_are_refused_on_all_ranks(arguments, message):
    with pytest.raises(fvi.InputError, match=message):
        EllipticControl(Domain.rectangle(SQUARE, 6), **{"target": 1} | arguments)


@petsc
@pytest.mark.parallel
def test_a_reaction_at_an_eigenvalue_is_singular():
    """On four cells the first eigenvalue is 96(1 − cos θ)/(2 + cos θ) with θ = π/4."""
    eigenvalue = 96 * (1 - 0.5**0.5) / (2 + 0.5**0.5)
    with pytest.raises(fvi.InputError, match="singular"):
        EllipticControl(Domain.interval(0, 1, 4), target=1, reaction=-eigenvalue)
    with pytest.raises(fvi.InputError, match=r"singular.*more steps"):
        ParabolicControl(
            Domain.interval(0, 1, 4), horizon=1, steps=2, target=1, reaction=-eigenvalue - 2
        )


@petsc
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": lambda x, y: y - 0.9}, "beyond an obstacle"),
        ({"lower": 0.5, "upper": 1e20}, "beyond an obstacle"),
        ({"upper": lambda x, y: np.where(y > 0.9, -1, 1e30)}, "beyond an obstacle"),
        ({"lower": 0, "source": 1, "dirichlet": None}, "singular"),
        ({"lower": 0, "upper": 1e20, "source": 1, "dirichlet": None}, "singular"),
    ],
)
def test_obstacle_problems_with_no_solution_are_refused(arguments, message):
    with pytest.raises(fvi.InputError, match=message):
        Obstacle(Domain.rectangle(SQUARE, 6), **arguments)


@petsc
@pytest.mark.parallel
def test_each_separate_part_of_a_mesh_must_be_held(shared_path):
    nodes = [(x + shift, y, z) for shift in (0, 2) for x, y, z in CORNERS]
    cells = [(1, 7, 1, 4), (3, 1, 1, 2, 3, 4), (3, 1, 5, 6, 7, 8)]
    domain = Domain.read(write_once(shared_path / "two.msh", gmsh_text(nodes, cells))).refined(2)
    with pytest.raises(fvi.InputError, match=r"singular.*2 separate parts"):
        EllipticControl(domain, target=1, dirichlet={7: 0})
    with pytest.raises(fvi.InputError, match=r"singular.*2 separate parts"):
        Obstacle(domain, source=lambda x, y: x - 2, lower=-1, dirichlet={7: 0})
    resting = fvi.solve(Obstacle(domain, source=lambda x, y: 1 - x, lower=-1, dirichlet={7: 0})).x
    np.testing.assert_allclose(resting.array[resting.space.coordinates[:, 0] > 1.5], -1)


@petsc
@pytest.mark.parallel
def test_under_advection_the_source_upstream_decides_whether_u_is_held():
    """The weight is exp(−8x), whose centre lies at 0.125: x − 0.3 presses down, with mean 0.2."""
    domain, data = Domain.interval(0, 1, 20), {"advection": 8, "lower": 0, "dirichlet": None}
    result = fvi.solve(Obstacle(domain, source=lambda x: x - 0.3, **data))
    assert result.residual < 1e-8
    with pytest.raises(fvi.InputError, match="singular"):
        Obstacle(domain, source=lambda x: 0.3 - x, **data)


@petsc
def test_newton_gives_up_soon_where_there_is_no_solution():
    """A reaction below −2π² turns the source's push into one without end."""
    problem = Obstacle(Domain.rectangle(SQUARE, 12), reaction=-100, source=1, lower=0)
    with pytest.warns(fvi.ConvergenceWarning, match="no solution"):
        assert fvi.solve(problem, max_iter=200).iterations < 100


@petsc
@pytest.mark.parallel
@pytest.mark.parametrize("name", ["obstacle-ball", "poisson-control", "heat-control"])
def test_a_failed_linear_solve_has_its_status(name, options):
    for option, value in {"pc_type": "none", "ksp_max_it": 1, "ksp_rtol": 1e-14}.items():
        options[option] = value
    with pytest.warns(fvi.ConvergenceWarning, match="-fvi_"):
        result = fvi.solve(fvi.catalog.load(name, cells=12))
    assert result.status == "linear-solve-failed"


@petsc
@pytest.mark.parallel
@pytest.mark.parametrize("preconditioner", ["jacobi", "gamg", "mg", "lu"])
def test_options_choose_the_solver_and_leave_no_trace(preconditioner, options):
    options["pc_type"] = preconditioner
    problem = fvi.catalog.load("poisson-control", cells=40, control_quadratic=1e-3)
    state = problem.state(lambda x, y: 2 * np.pi**2 * np.sin(np.pi * x) * np.sin(np.pi * y))
    assert problem.state_space.norm(state) == pytest.approx(0.5, rel=3e-3)
    assert problem.F._response.solver._ksp.getPC().getType() == preconditioner
    assert options.getAll() == {"pc_type": preconditioner}


@petsc
@pytest.mark.parallel
def test_a_kept_evaluation_serves_only_its_own_point(options):
    domain = Domain.rectangle(SQUARE, 8)
    domain.mesh.geometry.x[:] **= 2
    factored = EllipticControl(domain, target=1, control_quadratic=1e-3)
    options["pc_type"] = "gamg"
    iterative = EllipticControl(domain, target=1, control_quadratic=1e-3)
    u = iterative.space.random()
    for change in (0, 0, 50, 0):
        if u.space.comm.rank == 0:
            u.array[-1] += change
        assert iterative.objective(u) == pytest.approx(factored.objective(u), rel=1e-9)
        gradient = iterative.F(u)
        assert u.space.distance(gradient, factored.F(u)) < 1e-10
        gradient *= 0


def scaled(kind, factor):
    """F times the factor. A control's cost scales with the squares of state and target."""
    domain, root = Domain.rectangle(SQUARE, 44), factor**0.5
    if kind == "obstacle":
        return Obstacle(
            domain, diffusion=factor, source=-9 * factor, lower=lambda x, y: -0.2 - x / 9
        )
    cost = {"control_quadratic": 0 if kind == "bang-bang" else 1e-4 * factor}
    return EllipticControl(
        domain, diffusion=1 / root, target=lambda x, y: root * (x - 0.5), lower=-3, upper=4, **cost
    )


@petsc
@pytest.mark.parametrize("kind", ["obstacle", "control", "bang-bang"])
def test_scaling_the_operator_does_not_change_the_answer(kind):
    expected = fvi.solve(scaled(kind, 1), tol=1e-10).x.gather()
    for factor in (1e-8, 1e8):
        np.testing.assert_allclose(fvi.solve(scaled(kind, factor)).x.gather(), expected, atol=1e-4)


@petsc
@pytest.mark.parametrize("kind", ["bang-bang", "parabolic"])
def test_the_unit_of_length_does_not_change_the_answer(kind):
    def control(width):
        domain, data = Domain.rectangle([[0, 0], [width, width]], 8), {"lower": -3, "upper": 4}
        data["target"] = lambda *at: width * (at[-2] - 0.4 * width)
        if kind == "bang-bang":
            return fvi.solve(EllipticControl(domain, **data))
        data["control_quadratic"] = 1e-4 * width**4
        return fvi.solve(ParabolicControl(domain, horizon=width**2, steps=3, **data))

    np.testing.assert_allclose(control(1e-9).x.gather(), control(1).x.gather(), atol=1e-4)


@petsc
@pytest.mark.parametrize("name", ["obstacle-ball", "poisson-control", "heat-control"])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_multiple_of_the_operator_has_the_same_answer(name, factor):
    problem = fvi.catalog.load(name, cells=10)
    result = fvi.solve(fvi.VI(factor * problem.F, problem.C), "semismooth-newton")
    assert problem.space.distance(result.x, fvi.solve(problem, tol=1e-11).x) < 1e-4


@petsc
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "parameters", "pause"),
    [
        ("obstacle-ball", {"cells": 24}, 2),
        ("heat-control", {"cells": 6}, 1),
        ("poisson-bang-bang", {"cells": 14}, 1),
    ],
)
def test_a_checkpoint_of_one_rank_resumes_on_all(name, parameters, pause, shared_path, monkeypatch):
    comm, path = fvi.linalg.Comm.world(), shared_path / "run.fvi"
    method = fvi.methods.SemismoothNewton(nested=False)
    if comm.rank == 0:
        with monkeypatch.context() as patch:
            patch.setattr(fvi.linalg.Comm, "world", fvi.linalg.Comm.alone)
            with pytest.warns(fvi.ConvergenceWarning):
                fvi.solve(
                    fvi.catalog.load(name, **parameters), method, max_iter=pause, checkpoint=path
                )
    comm.check()
    problem = fvi.catalog.load(name, **parameters)
    resumed, whole = fvi.solve(problem, method, resume=path), fvi.solve(problem, method)
    assert resumed.iterations == whole.iterations > pause
    assert problem.space.distance(resumed.x, whole.x) < 1e-6


@petsc
@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["interval", "square", "time"])
def test_a_saved_result_starts_a_solve_on_a_finer_mesh(kind, shared_path):
    def build(cells):
        if kind == "interval":
            return Obstacle(Domain.interval(0, 1, 4 * cells), lower=-0.5, source=-16)
        if kind == "square":
            return Obstacle(Domain.rectangle(SQUARE, cells), lower=-0.5, source=-16)
        data = {"target": lambda t, x: t * x, "control_quadratic": 0.1, "upper": 0.3}
        return ParabolicControl(Domain.interval(0, 1, cells), horizon=1, steps=cells, **data)

    coarse, fine = fvi.solve(build(8)), build(16)
    coarse.save(shared_path / "coarse.fvi")
    loaded = fvi.load_result(shared_path / "coarse.fvi")
    assert fine.space.distance(fine.point(loaded), fine.point(coarse)) < 0.01
    assert fine.space.distance(fvi.solve(fine, x0=loaded).x, fvi.solve(fine).x) < 1e-6


@petsc
@pytest.mark.parametrize(("ranks", "solves"), [(1, 1000), (2, 160)])
def test_many_solves_leak_nothing(ranks, solves):
    code = """
        import contextlib, gc, sys
        import fvi
        from mpi4py import MPI

        def usage():
            gc.collect()
            spare = []  # MPICH runs out at 2048.
            with contextlib.suppress(MPI.Exception):
                while len(spare) < 2048:
                    spare.append(MPI.COMM_SELF.Dup())
            for comm in spare:
                comm.Free()
            return int(open("/proc/self/statm").read().split()[1]) * 4096, -len(spare)

        solves, kept = int(sys.argv[1]), fvi.catalog.load("obstacle-ball", cells=8)
        for n in range(solves):
            name = ("obstacle-ball", "poisson-control")[n % 8 > 0]
            assert fvi.solve(kept if n % 4 else fvi.catalog.load(name, cells=4)).converged
            if n == 39:
                early = usage()
        growth = [late - first for late, first in zip(usage(), early)]
        for own in MPI.COMM_WORLD.gather(growth) or ():  # The output of two ranks would mingle.
            print(*own)
    """
    done = run_python(code, solves, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) == ranks
    for line in done.stdout.splitlines():
        memory, communicators = map(int, line.split())
        assert memory < 1.5e6
        assert communicators == 0


def test_without_dolfinx_problems_say_how_to_install_it():
    code = """
        import sys
        sys.modules["dolfinx"] = None
        import fvi
        for build in (lambda: fvi.catalog.load("heat-control"), lambda: fvi.fem.L2(None),
                      lambda: fvi.fem.Obstacle(None), lambda: fvi.fem.EllipticControl(0, target=0)):
            try:
                build()
            except fvi.InputError as error:
                print(error)
    """
    assert run_python(code, env={"FVI_BACKEND": "numpy"}).stdout.count("fenicsx extra") == 4

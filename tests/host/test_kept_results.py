"""A sweep may keep more results than MPI has communicators."""

import pytest

from tests.support import run_python

pytestmark = pytest.mark.petsc

#: The program takes all but a hundred communicators, so that a short sweep exhausts the rest.
SWEEP = """
    import sys, weakref
    import numpy as np
    from mpi4py import MPI
    import dolfinx, ufl
    import fvi
    from fvi.fem.meshes import shelving
    from fvi.linalg.comm import spare_communicators

    WORLD, Domain, SQUARE = MPI.COMM_WORLD, fvi.fem.Domain, [[0, 0], [1, 1]]
    if (spare := spare_communicators(5000)) == 5000:
        sys.exit()  # This MPI has plenty.
    taken = [MPI.COMM_SELF.Dup() for _ in range(spare - 100)]
    shelving._RESERVE = 64

    def graded():
        mesh = dolfinx.mesh.create_unit_square(WORLD, 5, 4)
        mesh.geometry.x[:] **= 2
        return mesh

    def integral(x):
        f = x.space.function(x, -1) if x.array.ndim > 1 else x.space.function(x)
        form = f * (1 + ufl.SpatialCoordinate(x.space.mesh)[0]) * ufl.dx
        return WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))

    def in_h1(domain):
        edge = dolfinx.fem.Constant(domain.mesh, 0.01)
        return fvi.fem.Obstacle(domain, source=1, upper=0.05, dirichlet=edge, metric="H1")

    own = graded()
    position = ufl.SpatialCoordinate(partly_held := graded())
    PROBLEMS = [
        lambda: fvi.fem.Obstacle(Domain.rectangle(SQUARE, 48), source=1, upper=0.05),
        lambda: in_h1(Domain.rectangle(SQUARE, 48)),
        lambda: fvi.fem.Obstacle(Domain.interval(0, 1, 1), reaction=1, source=1, dirichlet=None),
        lambda: fvi.fem.EllipticControl(Domain.read("meshes/disk.msh"), target=1, upper=1, lower=0),
        lambda: fvi.fem.ParabolicControl(graded(), horizon=1, steps=2, target=1, upper=1, lower=0),
        lambda: fvi.fem.Obstacle(own, source=1, upper=0.05),
        lambda: fvi.fem.Obstacle(partly_held, source=1, upper=0.05),
    ]
    kept = [fvi.solve(problem()) for problem in PROBLEMS]
    facts = [(integral(r.x), r.x.space.norm(r.x), r.x.space.labels, repr(r.x.space)) for r in kept]
    meshes = [weakref.ref(result.x.space.mesh) for result in kept]
    control = fvi.fem.EllipticControl(graded(), target=1, control_quadratic=1)
    u = fvi.solve(control).x
    y, live = control.state(u), PROBLEMS[1]()
    del control, partly_held, PROBLEMS[-1]

    many = []
    for k in range(30):
        space = fvi.fem.L2(dolfinx.fem.functionspace(own if k % 2 else graded(), ("DG", 0)))
        many += [space.vector(k)] * (WORLD.rank == 0 or k % 3 > 0)  # The ranks may differ.
        many.append(fvi.solve(fvi.fem.Obstacle(Domain.interval(0, 1, 4), source=k, upper=1)).x)
    assert spare_communicators(5000) > 30
    assert [mesh() is None for mesh in meshes] == 5 * [True] + [False, True]

    if WORLD.rank == 0:  # None of this communicates.
        assert len(kept[0].x.space.coordinates) == len(kept[0].x.array)
        assert repr(kept[4].x.space) == facts[4][3]
        assert live.space.mesh is live.domain.mesh
    for result, (value, norm, labels, _) in zip(kept, facts):
        assert np.isclose(integral(result.x), value, rtol=1e-12)
        assert np.isclose(result.x.space.norm(result.x), norm, rtol=1e-12)
        assert (result.x.space.labels == labels).all()
        result.save(sys.argv[1])
    for result, problem in zip(kept, PROBLEMS):
        assert fvi.solve(problem(), x0=result).iterations <= 1
    assert kept[5].x.space.mesh is own
    assert u.space.mesh is y.space.mesh
    assert np.allclose(kept[6].x.space.vector(position[0]).array, kept[6].x.space.coordinates[:, 0])

    problems = []
    try:
        while len(problems) < 100:
            problems.append(PROBLEMS[2]())
        sys.exit("not refused")
    except fvi.InputError as error:
        assert "running out of communicators" in str(error)
    problems.clear()
    assert fvi.solve(PROBLEMS[0]()).converged
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_results_outlive_their_communicators(ranks, tmp_path):
    done = run_python(SWEEP, tmp_path / "result.fvi", ranks=ranks, timeout=400)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr

import pytest
from matplotlib.figure import Figure

import fvi

pytestmark = pytest.mark.parallel


def on_a_mesh():
    from dolfinx import fem

    mesh = fvi.fem.Domain.rectangle([[0, 0], [1, 1]], 4).mesh
    H = fvi.fem.L2(fem.functionspace(mesh, ("DG", 0)))
    return fvi.VI(fvi.operators.Affine(H, 1, lambda x, y: x - y), fvi.sets.Box(H, 0, None))


def hammerstein():
    return fvi.catalog.load("hammerstein", cells=16, grading=2)


@pytest.mark.parametrize(
    ("build", "labels"),
    [
        (hammerstein, ["solution $x$", "estimated residual"]),
        (lambda: fvi.catalog.load("rocket-car"), ["control $u$", "state $x$", "costate $p$"]),
        pytest.param(on_a_mesh, ["$y$"], marks=pytest.mark.petsc),
    ],
)
def test_each_kind_of_problem_has_its_figure(build, labels, monkeypatch, shared_path):
    drawn, problem = [], build()
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: drawn.append(figure))
    result = fvi.solve(problem)
    fvi.plots.plot_solution(problem, result, shared_path / "a.pdf")
    expected = [labels] if result.x.space.comm.rank == 0 else []
    assert [[axes.get_ylabel() for axes in figure.axes] for figure in drawn] == expected


def test_a_bad_path_is_refused_on_every_rank(shared_path):
    problem = hammerstein()
    result = fvi.solve(problem)
    fvi.plots.plot_solution(problem, result, shared_path / "new" / "a.png")
    assert (shared_path / "new" / "a.png").read_bytes().startswith(b"\x89PNG")
    for name, message in [("new/a.png/b.png", "cannot write"), ("a.txt", r"must end in \.png")]:
        with pytest.raises(fvi.InputError, match=message):
            fvi.plots.plot_solution(problem, result, shared_path / name)
    with pytest.raises(fvi.InputError, match="a problem and its result"):
        fvi.plots.plot_solution(result, problem, shared_path / "a.png")

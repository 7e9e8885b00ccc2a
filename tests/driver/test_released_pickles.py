"""Pickles that release 0.1.0 wrote still load and work.

To write the archive again, run this file with commit cc0c5bc's fvi on the path, once with each
`FVI_BACKEND`.
"""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import fvi
from fvi.linalg import Comm
from fvi.linalg.backend import backend
from fvi.operators import Affine, Fredholm, Identity, Volterra
from fvi.sets import Ball, Box, Polyhedron

ARCHIVE = Path(__file__).with_name("fixtures") / "pickles-0.1.0.zip"


def problems():
    plane, H, A = fvi.Euclidean(2), fvi.L2(0, 1, 6, grading=2), np.array([[2.0, 1], [-1, 2]])
    many, one = fvi.Euclidean(400), Identity(H)
    return {
        "dense": fvi.VI(Affine(plane, A, -1), Box(plane, 0, 0.5)),
        "sparse": fvi.VI(Affine(plane, sp.csr_array(A), -1), Ball(plane, 0.5)),
        "nearest": fvi.VI(Affine(plane, [1, 0], [-1, 0]), Box(plane), select=[3, 4]),
        "volterra": fvi.VI(one + Volterra(H) + 0.5 * Volterra(H).adjoint - 1, Box(H)),
        "kernel": fvi.VI(one + Fredholm(H, np.logaddexp).adjoint - 1, Box(H)),
        "pairs": fvi.VI(one + Fredholm(H, [(np.exp, np.cos)]) - 1, Box(H)),
        "polyhedron": fvi.VI(Affine(many, 1, -1), Polyhedron(many, [1], [100], lower=0)),
        "market": fvi.catalog.load("electricity-market"),
        "shifted": fvi.catalog.load("hammerstein", cells=6, shift=1),
    }


def methods():
    kinds = [getattr(fvi.methods, name) for name in fvi.methods.__all__]
    found = []
    for kind in (k for k in kinds if isinstance(k, type) and issubclass(k, fvi.methods.Method)):
        for options in {}, {"step": 0.1}:
            try:
                found.append((kind.__name__, options, kind(**options)))
                break
            except (TypeError, fvi.InputError):
                continue
    return found


def write():
    solved = problems()
    results = {name: fvi.solve(problem) for name, problem in solved.items()}
    results["dense"].save(saved := ARCHIVE.with_suffix(".fvi"))
    content = {
        "problems": solved,
        "results": results,
        "methods": methods(),
        "control": fvi.solve(fvi.catalog.load("rocket-car", cells=10)),
        "loaded": fvi.load_result(saved),
        "table": fvi.studies.compare(solved["dense"], ["extragradient"]),
    }
    with zipfile.ZipFile(ARCHIVE, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(backend().name, pickle.dumps(content, protocol=4))
    saved.unlink()


@pytest.fixture(params=["numpy", pytest.param("petsc", marks=pytest.mark.petsc)])
def released(request):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return pickle.loads(archive.read(request.param))


def test_problems_and_their_results(released):
    for name, problem in released["problems"].items():
        before, result = released["results"][name], fvi.solve(problem)
        assert_allclose(result.x.gather(), before.x.gather(), atol=1e-4, err_msg=name)
        assert fvi.solve(pickle.loads(pickle.dumps(problem)), x0=before).converged


def test_methods(released):
    assert len(released["methods"]) > 30
    for name, options, method in released["methods"]:
        assert method == getattr(fvi.methods, name)(**options)


def test_other_results_and_tables(released, tmp_path):
    for result in released["control"], released["loaded"]:
        result.save(tmp_path / "result")
        loaded = fvi.load_result(tmp_path / "result", comm=Comm.alone())
        assert loaded.residual == result.residual
    with pytest.raises(AttributeError, match=r"pickled by release 0\.1\.0"):
        _ = released["control"].state
    released["table"].save(tmp_path / "table.csv")
    assert "extragradient" in (tmp_path / "table.csv").read_text()


if __name__ == "__main__":
    write()

import numpy as np
import pytest

import fvi
from fvi.linalg import Comm
from fvi.plots import reduction
from tests.support import ROOT

pytestmark = pytest.mark.parallel


def test_long_curves_shrink_and_keep_their_peaks_and_ends():
    comm, count = Comm.world(), 100_000
    t = np.linspace(0, 1, count) ** 2
    values = np.c_[np.sin(5 * t), np.zeros(count)]
    values[[12_345, 77_777], 1] = 9, -9
    own = comm.share(count)
    places, kept = reduction.curves(comm, t[own], values[own])
    assert len(places) <= 6 * (reduction.BINS + comm.size)
    assert (np.diff(places) > 0).all()
    assert places[kept[:, 1] != 0].tolist() == t[[12_345, 77_777]].tolist()
    np.testing.assert_allclose(np.interp(t, places, kept[:, 0]), values[:, 0], atol=1e-4)


def space_on(domain, element):
    from dolfinx.fem import functionspace

    return fvi.fem.L2(functionspace(domain.mesh, element))


@pytest.mark.petsc
@pytest.mark.parametrize("shape", ["l-shape", "quadrilateral"])
def test_an_image_shows_the_function_inside_and_nothing_outside(shape):
    if shape == "l-shape":
        domain = fvi.fem.Domain.read(ROOT / "meshes" / "l-shape.msh")
    else:
        domain = fvi.fem.Domain.rectangle([[-1, 0], [2, 2]], (2, 1), cell_type=shape)
    function = space_on(domain, ("P", 1)).vector(lambda x, y: x + 3 * y)
    pixels, (left, right, bottom, top) = reduction.image(function)
    rows, columns = np.indices(pixels.shape) + 0.5
    x = left + (right - left) * columns / pixels.shape[1]
    y = bottom + (top - bottom) * rows / pixels.shape[0]
    np.testing.assert_allclose(pixels, np.where((x > 0) & (y < 0), np.nan, x + 3 * y), atol=1e-9)


@pytest.mark.petsc
def test_a_piecewise_constant_is_drawn_as_steps():
    space = space_on(fvi.fem.Domain.interval(0, 4, 4), ("DG", 0))
    places, values = reduction.line(space.vector(lambda x: -x))
    np.testing.assert_allclose(places, [0, 1, 1, 2, 2, 3, 3, 4])
    np.testing.assert_allclose(values, -np.repeat([0.5, 1.5, 2.5, 3.5], 2))

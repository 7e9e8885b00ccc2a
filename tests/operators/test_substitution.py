"""Forward substitution across ranks solves its equation."""

import numpy as np
import pytest

import fvi
from fvi.linalg import Vector
from fvi.operators.integral import substitute


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [2, 31])
@pytest.mark.parametrize("kernel", [3, lambda t, s: 1 + t * s])
def test_it_inverts_the_operator_on_the_free_entries(kernel, cells):
    space = fvi.L2(0, 1, cells, components=2, grading=2)
    K, right, diagonal = fvi.operators.Volterra(space, kernel), space.random(1), space.random(2)
    held = diagonal.values > 0.6
    diagonal = np.where(held, np.inf, 1 + diagonal.values)
    d = Vector(space, right.values.copy())
    substitute(K, 0.7, diagonal, d.values)
    image = np.where(held, 0, diagonal) * d.values + 0.7 * K(d).values
    assert not d.values[held].any()
    np.testing.assert_allclose(image[~held], right.values[~held], atol=1e-12)

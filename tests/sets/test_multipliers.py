import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fvi
from fvi.operators import Identity, Pointwise
from tests.sets.polyhedra import SHAPES, planted

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("factor", [1, 1e-6])
def test_they_balance_a_nonlinear_f_in_the_users_scaling(shape, factor):
    cells, count = SHAPES[shape]
    H = fvi.L2(0, 1, cells, grading=1.5)
    known = planted(H, count, spread=9)
    F = Pointwise(H, lambda x: x + x**3, lambda x: 1 + 3 * x**2)
    result = fvi.solve(fvi.VI(factor * (F - F(known.x) - known.normal), known.on(H)), tol=1e-11)
    assert_allclose(result.multipliers.equality, factor * known.equality, rtol=1e-6)
    assert_allclose(result.multipliers.inequality, factor * known.inequality, rtol=1e-6)


def test_zero_and_redundant_rows_have_theirs_and_all_are_saved(shared_path):
    H = fvi.L2(0, 2, 9, grading=2)
    C = fvi.sets.Polyhedron(H, [0, 4, 2, -1], [1, 8, 4, 0])
    result = fvi.solve(fvi.VI(Identity(H) - 4, C), "extragradient")
    zero, first, second, slack = result.multipliers.inequality
    assert zero == slack == 0 <= min(first, second)
    assert 4 * first + 2 * second == pytest.approx(3)
    json.dumps(result.summary())
    result.save(shared_path / "result.fvi")
    loaded = fvi.load_result(shared_path / "result.fvi").multipliers
    assert_array_equal(loaded.inequality, result.multipliers.inequality)
    assert loaded.equality.shape == (0,)


def test_only_a_polyhedron_has_them(shared_path):
    H = fvi.L2(0, 1, 5)
    result = fvi.solve(fvi.VI(Identity(H) - np.sin, fvi.sets.Ball(H)))
    result.save(shared_path / "result.fvi")
    assert result.multipliers is fvi.load_result(shared_path / "result.fvi").multipliers is None
    rowless = fvi.solve(fvi.VI(Identity(H) - 2, fvi.sets.Polyhedron(H, upper=1))).multipliers
    assert rowless.equality.shape == rowless.inequality.shape == (0,)


def test_an_empty_set_has_none():
    H = fvi.L2(0, 1, 5)
    with pytest.warns(fvi.ConvergenceWarning, match="empty"):
        result = fvi.solve(fvi.VI(Identity(H), fvi.sets.Polyhedron(H, [1, -1], [0, -1])))
    assert result.multipliers is None

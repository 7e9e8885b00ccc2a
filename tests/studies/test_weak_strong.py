import numpy as np
import pytest

import fvi
from fvi.catalog import load
from fvi.studies import weak_strong

WEAK, STRONG = "inertial-projection-contraction", "minimum-norm-subgradient-extragradient"


def counts(rows, method):
    return [row["iterations"] for row in rows if row["method"] == method]


def test_the_weak_method_loses_uniformity_and_the_strong_one_does_not():
    table = weak_strong("scaled-volterra", [32, 64, 128])
    assert counts(table.rows, WEAK) == pytest.approx([512, 1082, 3345], rel=0.02)
    assert counts(table.rows, STRONG) == [4, 4, 4]
    assert counts(table.details["fixed_rows"], WEAK) == [19, 19, 19]
    assert table.details["verdicts"] == {WEAK: "growing", STRONG: "bounded"}
    assert all(0.05 < row["error"] < 0.1 for row in table.rows)


def test_with_the_answer_moved_the_strong_method_takes_80():
    table = weak_strong(
        lambda n: load("scaled-volterra", cells=n, shift=lambda t: 1 - t), [32, 64, 128], STRONG
    )
    assert counts(table.rows, STRONG) == pytest.approx([80] * 3, rel=0.02)


def test_on_a_fine_mesh_only_the_weak_error_is_small():
    table = weak_strong("scaled-volterra", [1024], WEAK, max_iter=200)
    (row,) = table.to_dict()["rows"]
    assert (row["iterations"], row["evaluations"], row["reached"]) == (None, None, False)
    assert row["early_error"] == row["error"] == pytest.approx(1, abs=0.005)
    assert row["early_weak_error"] == row["weak_error"] == pytest.approx(0.001, abs=0.0003)


@pytest.mark.parallel
def test_starts_lie_at_distance_one_and_tend_weakly_to_the_solution():
    def graded(cells):
        return load("scaled-volterra", cells=cells, grading=2, shift=2)

    curves = weak_strong(graded, [64, 256], STRONG, max_iter=0).curves
    assert [curve["error"][0] for curve in curves] == pytest.approx([1, 1])
    assert curves[0]["weak_error"][0] / curves[1]["weak_error"][0] == pytest.approx(4, rel=0.05)


@pytest.mark.petsc
@pytest.mark.parallel
def test_a_pde_mesh_gets_a_product_of_cosines_and_the_dual_norm():
    table = weak_strong(
        lambda n: load("poisson-control", cells=n, control_quadratic=0.1),
        [16, 32],
        WEAK,
        max_iter=1,
    )
    assert [curve["error"][0] for curve in table.curves] == pytest.approx([1, 1])
    # The squared H⁻¹ norm of 2 cos kx cos ky is 1/(2k²), less about 2/k³ for the boundary layer.
    k = np.pi * np.array([16, 32]) / 4
    weak = [curve["weak_error"][0] for curve in table.curves]
    assert weak == pytest.approx(np.sqrt(0.5 / k**2 - 2 / k**3), rel=0.15)
    assert counts(table.rows, WEAK) == [None, None]


def test_the_target_is_the_discrete_solution():
    # On this mesh the continuous control is 0.4 away from it.
    table = weak_strong("rocket-car", [25], "accelerated-projected-gradient", error=1e-3)
    assert table.rows[0]["reached"]


def test_bad_input():
    with pytest.raises(fvi.InputError, match="only for functions"):
        weak_strong(lambda n: load("harker-pang-box", size=n), [8])
    with pytest.raises(fvi.InputError, match="error must be"):
        weak_strong("scaled-volterra", [8], error=0)

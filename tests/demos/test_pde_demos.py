"""The numbers of the PDE demos."""

import pytest

from demos import large_mpi, own_forms

pytestmark = pytest.mark.petsc


def test_own_forms_heats_the_outlet_to_the_target(shared_path):
    found = own_forms.main(shared_path, cells=16)
    result = found["result"]
    assert result.converged
    assert result.gap < 1e-8
    # Unheated, the fluid lies between −1 and 0, so ½∫(T − 1)² lies between 1 and 4.
    assert 1 < found["unheated"] < 4
    assert result.objective < found["unheated"] / 10
    assert found["outlet"] == pytest.approx(1, abs=0.03)
    assert (result.x.gather().min(), result.x.gather().max()) == (0, 3)


@pytest.mark.parallel
def test_large_mpi_has_the_published_errors(shared_path):
    rows = large_mpi.main(shared_path, cells=(16, 32))
    assert [row["unknowns"] for row in rows] == [17**2, 33**2]
    assert [row["error"] for row in rows] == pytest.approx([1.428e-2, 5.747e-3], rel=4e-4)

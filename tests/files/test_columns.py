import numpy as np
import pytest

from fvi.files.columns import write_csv
from fvi.linalg import Comm


@pytest.mark.parallel
@pytest.mark.parametrize("count", [1, 45_000])
def test_rows_come_back_exactly_and_in_order(shared_path, count):
    comm, path = Comm.world(), shared_path / "table.csv"
    rows = np.random.default_rng(0).normal(size=(count, 3)) * [1, 1e-200, 1e200]
    own = rows[comm.share(count)]
    write_csv(path, comm, ["t", "a,b", "=c"], own[:, 0], own[:, 1:])
    assert path.read_text().startswith('t,"a,b",\'=c\n')
    np.testing.assert_array_equal(np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2), rows)

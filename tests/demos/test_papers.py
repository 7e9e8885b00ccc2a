import csv

import pytest

from demos import papers
from fvi.studies import Table


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    """Every experiment, with one size of polyhedron, and without the time that figures take."""
    out = tmp_path_factory.mktemp("out")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Table, "save", lambda table, path: None)
        papers.main(out, sizes=[10])
    with (out / "papers" / "results.csv").open(encoding="utf-8") as file:
        found = list(csv.DictReader(file))

    def of(ending, key="iterations"):
        values = [row[key] for row in found if row["experiment"].endswith(ending)]
        assert values
        return values if key == "status" else [float(value) for value in values]

    return of


def test_thong_vuong_anh_muu(rows):
    assert rows("cournot-printed") == pytest.approx([105, 88, 796], abs=2)
    assert rows(": cournot") == pytest.approx([82, 67, 457], abs=2)
    assert rows("network-flow") == pytest.approx([348, 312, 1086], abs=2)


def test_the_multi_parameter_method_leads_on_traffic(rows):
    errors = rows("traffic, weight (n + 1)^−0.9, stopped at its counts", "error")
    assert 10 * max(errors[:2]) < min(errors[2:])


def test_lis_method_owes_its_accuracy_to_an_answer_at_zero(rows):
    assert max(rows("Li: scaled-volterra", "error")) < 1e-8
    assert min(rows("Li: scaled-volterra, moved by 1 − t", "error")) > 1e-3


def test_shehu_iyiola(rows):
    errors = rows("electricity-market, size 10", "error")
    assert min(errors[:4]) > 1 > 0.1 > max(errors[4:])
    proposed, *others = rows("size 10, 30 constraints")
    assert proposed < min(others)
    assert rows("volterra-hyperplane", "status")[0] == "line-search-failed"


def test_thong_anh_dung_linh(rows):
    assert rows("first start") == [10, 2000, 2000]
    assert rows("second start") == [11, 2000, 2000]
    assert 63 <= rows("Table 5.2: size 50")[0] <= 88
    assert 108 <= rows("Table 5.2: size 100")[0] <= 150
    moved, *others = rows("Table 5.2: size 50, moved by 1")
    assert moved == 2000
    assert others == pytest.approx(rows("Table 5.2: size 50")[1:], abs=1)

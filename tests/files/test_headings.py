"""Row numbers and headed columns give the right matrix, or a message."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fvi
from fvi import InputError
from fvi.files import spreadsheets
from fvi.linalg import Comm
from tests.support import ROOT

B = [[0, 5], [7, 3]]


def parse(content, form):
    remarks = []
    return spreadsheets.parse(content, form, remarks.append).tolist(), " ".join(remarks)


@pytest.mark.parametrize("form", ["matrix", "square"])
@pytest.mark.parametrize(
    "content",
    [
        "index,a,b\n0,0,5\n1,7,3",  # pandas, after reset_index.
        "index,0,1\n0,0,5\n1,7,3",
        ",Unnamed: 0,0,1\n0,0,0,5\n1,1,7,3",  # Saved, read and saved again.
        "u1,u2\n0,0,5\n1,7,3",  # With index_label=False.
        '"V1" "V2"\n"1" 0 5\n"2" 7 3',  # R's write.table.
        '"force" "torque"\n"1" 0 5\n"2" 7 3',
        '"1";0;5\n"2";7;3',
        '"","V1","V2"\n"1",0,5\n"2",7,3',  # R's write.csv.
        "...1,a,b\n1,0,5\n2,7,3",  # readr.
        "Input matrix\nNo.;force;torque\n;N;Nm\n1;0;5\n2;7;3",
        "#\tforce\ttorque\n1\t0\t5\n2\t7\t3",
        "ID,force,torque\n1,0,5\n2,7,3",
        "a,b,Row\n0,5,1\n7,3,2",
        "u1,u2,\n0,5,0\n7,3,1",
        ";1;2\n1;0;5\n2;7;3",
        "1,position,0,5\n2,speed,7,3",
        "# row u1 u2\n1.0e+00 0 5\n2.0e+00 7 3",  # numpy.savetxt.
    ],
)
def test_row_numbers_are_dropped(content, form):
    assert parse(content, form) == (B, "")


@pytest.mark.parametrize(
    ("content", "form", "expected"),
    [
        ("0,0,5\n1,7,3", "square", B),
        ("0,1\n0.0,5.0\n7.0,3.0\n", "square", B),  # pandas numbers the columns.
        ("0,6.0\n1,1.0", "vector", [[6], [1]]),
        ("1;6\n2;1", "vector", [[6], [1]]),
        (",x0\n0,6\n1,1", "vector", [[6], [1]]),
        ("state,value\n1,6\n2,1", "vector", [[6], [1]]),
        ("state,u1,u2\n1,0,5\n2,7,3\n3,0,0", "matrix", [*B, [0, 0]]),
    ],
)
def test_the_shape_or_the_other_names_show_what_is_no_data(content, form, expected):
    assert parse(content, form) == (expected, "")


@pytest.mark.parametrize(
    ("content", "form", "expected"),
    [
        ("0;1\n1;0", "matrix", [[0, 1], [1, 0]]),
        ("u1,u2\n1,0\n2,0\n3,1", "matrix", [[1, 0], [2, 0], [3, 1]]),
        ("1 0 0\n2 1 0\n3 0 1", "square", [[1, 0, 0], [2, 1, 0], [3, 0, 1]]),
        ("u1,u2,\n0,5,2\n1,3,4", "matrix", [[0, 5, 2], [1, 3, 4]]),
        ("NO,NO2\n1,0", "vector", [[1, 0]]),
        ("x1,v1,x2,v2\n1,2,3,4", "vector", [[1, 2, 3, 4]]),
        ("x2,x1dot\n1,2", "vector", [[1, 2]]),
        ("# 2 rows\n0 5\n7 3", "matrix", B),
        ("t,u\n0,5\n1,7\n2,3", "vector", [[0, 5], [1, 7], [2, 3]]),  # Its shape is then refused.
        ("Length, m\n0,5\n2,5", "vector", [[0.5], [2.5]]),
    ],
)
def test_data_that_happens_to_count_is_kept(content, form, expected):
    assert parse(content, form) == (expected, "")


@pytest.mark.parametrize(
    ("content", "form", "expected", "remark"),
    [
        ("0,0.0\n1,1.0", "matrix", [[0, 0], [1, 1]], "'0, 1', is read as data"),
        ("Table 1\n1;0\n2;0\n3;1", "matrix", [[1, 0], [2, 0], [3, 1]], "is read as data"),
        ("k,force\n1,0\n2,1", "matrix", [[1, 0], [2, 1]], "is read as data"),
        ("id,iq\n0,1\n1,0", "matrix", [[0, 1], [1, 0]], "is read as data"),
        ("state,force\n0,0\n1,1", "matrix", [[0, 0], [1, 1]], "is read as data"),
        # R's write.csv, after read.csv of its own file.
        ('"","X","V1"\n"1",1,0\n"2",2,1', "matrix", [[1, 0], [2, 1]], "is read as data"),
        ("# x3 x2 x1\n3.0,2,1", "vector", [[1, 2, 3]], "order of their numbers"),
        ("# x3, x2, x1\n# m, m, m\n\n3 2 1", "vector", [[1, 2, 3]], "order of their numbers"),
        ("x3_0,x2_0,x1_0\n3,2,1", "vector", [[1, 2, 3]], "order of their numbers"),
        (",x1,x2\ndx2/dt,7,3\ndx1/dt,0,5", "square", B, "order of their numbers"),
        (",u1,u2\nx2',7,3\nx1',0,5", "matrix", B, "order of their numbers"),
        ("0,6\n1,1", "vector", [[0.6], [1.1]], "read as one number"),
        ("x3,x2,x1\n3,2,1", "vector", [[1, 2, 3]], "order of their numbers"),
        ("# x_2,x_1\n2.0,1", "vector", [[1, 2]], "order of their numbers"),
        ("x₂ [m/s];x₁ [m]\n2;1", "vector", [[1, 2]], "order of their numbers"),
        ("x(2),2\nx(1),1", "vector", [[1], [2]], "order of their numbers"),
        ("u2,u1\nN,N\n5,0\n3,7", "matrix", B, "order of their numbers"),
        (",x2,x1\nx2,3,7\nx1,5,0", "square", B, "order of their numbers"),
        ("q2,q1,v\n2,1,3", "vector", [[2, 1, 3]], "by position"),
        ("y,x\n2,1", "vector", [[2, 1]], "by position"),
        (",a,b\n1,0,5\n0,7,3", "matrix", B, "'1, 0' are read by position"),
    ],
)
def test_a_doubt_is_told(content, form, expected, remark):
    matrix, remarks = parse(content, form)
    assert matrix == expected
    assert remark in remarks


@pytest.mark.parametrize("content", ["x2,x1\n5,0\n3,7", ",1,0\n0,5,0\n1,3,7", "x2,7,3\nx1,0,5"])
def test_a_square_matrix_needs_the_order_of_both_its_sides(content):
    with pytest.raises(InputError, match=r"are headed.*Put them in order"):
        parse(content, "square")


@given(st.data(), st.integers(2, 11), st.sampled_from(",;\t"), st.sampled_from(["", "row"]))
def test_named_rows_and_columns_may_come_in_any_order(data, size, delimiter, corner):
    matrix = np.arange(size * size).reshape(size, size)
    down, across = (data.draw(st.permutations(range(size))) for _ in range(2))
    lines = [[corner, *(f"x{j + 1}" for j in across)]]
    lines += [[f"x{i + 1}", *map(str, matrix[i, across])] for i in down]
    assert parse("\n".join(map(delimiter.join, lines)), "square")[0] == matrix.tolist()


CELLS = ["", "0", "1", "2", "1.0", '"1"', "x1", "x2", "row", "#", "t", "id", "y"]


@settings(max_examples=400)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=4),
    st.sampled_from(",; \t"),
    st.sampled_from(["vector", "square", "matrix"]),
)
def test_any_table_gives_a_matrix_or_a_message(rows, delimiter, form):
    try:
        matrix, _ = parse("\n".join(map(delimiter.join, rows)), form)
    except InputError:
        return
    assert np.ndim(matrix) == 2
    assert np.size(matrix)


@pytest.mark.parallel
def test_the_warning_names_the_key_on_every_rank(shared_path):
    if Comm.world().rank == 0:
        (shared_path / "x0.csv").write_text("x2,x1\n1,6\n")
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem = fvi.load(ROOT / "controls/rocket-car.toml", initial=shared_path / "x0.csv")
    assert [str(warning.message).split(": ")[0] for warning in caught] == ["dynamics.initial"]
    assert problem.objective(0) == pytest.approx(((6 + 5 * 1) ** 2 + 1) / 2)

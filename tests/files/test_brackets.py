import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fvi
from fvi import InputError
from fvi.cli import arguments
from fvi.files import brackets
from tests.support import ROOT


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[0 1; 0 0]", [[0, 1], [0, 0]]),
        (" [0, 1,\n 2, 3;];", [[0, 1], [2, 3]]),
        ("[0 1; 2 3]'", [[0, 2], [1, 3]]),
        ("[0 1 ...\n 2 % a remark; with a semicolon\n 3 4 5]", [[0, 1, 2], [3, 4, 5]]),
        ("[[0. 1.]\n [2. 3.]]", [[0, 1], [2, 3]]),
        ("[[0, 1], [2, 3]]", [[0, 1], [2, 3]]),
        ("[1 -2 +3 −4]", [1, -2, 3, -4]),
        ("[1 - 2 3- 4 5-6 7 *8 2 * -1]", ["1 - 2", "3- 4", "5-6", "7 *8", "2 * -1"]),
        ("[max(t, 1 -2) -(t + 1)]", ["max(t, 1 -2)", "-(t + 1)"]),
    ],
)
def test_entries_are_split_as_in_matlab(text, expected):
    assert brackets.parse(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[;]", "no entries"),
        ("[0 1; 0]", "rows 1 and 2 have different lengths"),
        ("[0,5; 1]", "comma in a number"),
        ("[0,5 1,5]", "both commas and spaces"),
        ("[1 000; 2 000]", "unbroken"),
        ("[1,,2]", "missing"),
        ("[(1 2]", "parentheses"),
        ("[1) (2]", "parentheses"),
        ("[1 2] * 3", "end with"),
        ("[[1; 2] [3; 4]]", "one row each"),
        ("[" * 10**5 + "]" * 10**5, "one row each"),
        ("[" + "1 " * 500_000 + "]", "limited to 1,000,000 characters"),
    ],
    ids=lambda value: value[:16],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        brackets.parse(text)


@given(
    st.data(),
    st.tuples(st.integers(1, 4), st.integers(1, 4)),
    st.sampled_from([" ", "  ", "\t", ",", ", ", " , "]),
    st.sampled_from([";", "; ", " ;\n", "\n", "\r\n"]),
)
def test_any_matrix_reads_back_exactly(data, shape, space, end):
    entry = st.floats(allow_nan=False) | st.integers(-1000, 1000)
    rows = [[data.draw(entry) for _ in range(shape[1])] for _ in range(shape[0])]
    read = brackets.parse(f"[{end.join(space.join(map(repr, row)) for row in rows)}]")
    expected = np.ravel(rows) if 1 in shape else np.array(rows)
    np.testing.assert_array_equal(np.array(read, dtype=float), expected.astype(float), strict=True)


@settings(max_examples=400)
@given(st.text("[]();, \n01.-*t'%\"", max_size=16))
def test_any_text_gives_a_matrix_or_a_message(text):
    with contextlib.suppress(InputError):
        assert np.array(brackets.parse(f"[{text}]"), dtype=object).ndim in (1, 2)
    with contextlib.suppress(InputError):
        arguments.assignments([f"A=[{text}]"], "--set")


@pytest.mark.parametrize("text", ["[0 1; 0 0]", '"[0 1; 0 0]"', "[0,1;0,0]", "[[0 1] [0 0]]"])
def test_on_the_command_line(text):
    assert arguments.assignments([f"A={text}"], "--set") == {"A": [[0, 1], [0, 0]]}


def test_in_python_beside_a_file_whose_name_has_brackets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "[old] x0.csv").write_text("6\n1\n")
    problem = fvi.load(ROOT / "controls/rocket-car.toml", A="[0 2; 0 0]", initial="[old] x0.csv")
    assert problem.objective(0) == pytest.approx(((6 + 2 * 5) ** 2 + 1) / 2)

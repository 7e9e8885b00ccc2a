import contextlib
import math

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import fvi
from tests.support import ROOT

CONTROLS = ROOT / "controls"

CLEAN = """\
# Größe in µm
kind = "linear-control"
horizon = "3*pi"
cells = 20

[dynamics]
A = [[0, 1], [-1, 0]]
B = [[0], [1]]
initial = [0.5, 1]

[bounds]
lower = -1
upper = "1 + t**2"

[cost]
terminal_linear = [0, 1]
"""


def load(folder, content, **overrides):
    path = folder / "problem.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return fvi.load(path, **overrides)


def assert_is_the_clean_problem(problem):
    step = 3 * math.pi / 20
    state = np.array([0.5, 1])
    for _ in range(20):
        state = state + step * np.array([state[1], 1 - state[0]])
    assert problem.objective(1) == pytest.approx(state[1])
    times = step * (np.arange(20) + 0.5)
    np.testing.assert_allclose(problem.C.project(1e9).gather(), 1 + times**2)
    np.testing.assert_allclose(problem.C.project(-1e9).gather(), -1)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding, newline):
    assert_is_the_clean_problem(load(tmp_path, CLEAN.replace("\n", newline).encode(encoding)))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ('kind = "linear-control"', 'KIND = "Linear Control"'),
        ('"linear-control"', "“linear-control”"),
        ('"linear-control"', "linear-control"),
        ('"linear-control"', '"ｌｉｎｅａｒ–control"'),
        ("[dynamics]\nA", "[Dynamics]\na"),
        ("terminal_linear", "Terminal-Linear"),
        ("t**2", "t^2"),
        ("t**2", "t²"),
        ("= -1", "= −1"),
        ("= -1", '= "−1"'),
        ("= -1", "=\xa0[-1]"),
        ("[-1, 0]", "[−1., 0]"),
        ('"3*pi"', '"3π"'),
        ('"3*pi"', "3 * π  # a comment"),
        ("[[0], [1]]", "[0, 1]"),
        ("[[0], [1]]", '"[0; 1]"'),
        ("[[0], [1]]", "[0 1];"),
        ("[[0, 1], [-1, 0]]", '"[0,1;-1,0]"'),
        ("[[0, 1], [-1, 0]]", '"[0*t 1; -1 sin(pi * 0)]"'),
        ("[[0, 1], [-1, 0]]", "[0 1; −1 0]  # a spring"),
        ("[[0, 1], [-1, 0]]", "[ 0 1  # position\n     -1 0]"),
        ('"1 + t**2"', '"[1 + t^2]"'),
        ("[0.5, 1]", "[.5, 1]"),
        ("[0.5, 1]", '[["1/2"], [1]]'),
        ("[0.5, 1]", "[\n  1/2,  # position\n  1,\n]"),
        ("= 20", "= 2e1"),
    ],
)
def test_files_as_people_type_them(tmp_path, clean, typed):
    assert clean in CLEAN
    assert_is_the_clean_problem(load(tmp_path, CLEAN.replace(clean, typed)))


@pytest.mark.parametrize("name", ["B.csv", "B.mat"])
def test_a_file_with_one_row_is_a_flat_B(tmp_path, name):
    (tmp_path / "B.csv").write_text("#input\n0;1\n")
    scipy.io.savemat(tmp_path / "B.mat", {"B": np.array([0, 1])})
    assert_is_the_clean_problem(load(tmp_path, CLEAN.replace("[[0], [1]]", f'"{name}"')))


@pytest.mark.parametrize("name", ["data/B.csv", r"data\B.csv", r"data\b.csv", r"data\\B.csv"])
def test_matrix_files_are_relative_to_the_problem(tmp_path, name):
    (tmp_path / "data").mkdir()
    for file in ("B.csv", "b.csv"):
        (tmp_path / "data" / file).write_text("input\n0\n1\n")
    assert_is_the_clean_problem(load(tmp_path, CLEAN.replace("[[0], [1]]", f'"{name}"')))


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("horizon", "horizen", "did you mean 'horizon'"),
        ("initial", "inital", r"under \[dynamics\].*did you mean 'initial'"),
        ("[bounds]", "[bound]", "unknown table 'bound'; did you mean 'bounds'"),
        ("[bounds]", "", r"lower belongs under \[bounds\]"),
        ("[bounds]", "[[bounds]]", "must be a table"),
        ("[cost]", "[cost]\ncells = 3", "cells belongs before the first table"),
        ("linear-control", "linear-contrl", "did you mean 'linear-control'"),
        ('kind = "linear-control"', "", "kind must be given"),
        ("initial = [0.5, 1]", "", r"dynamics\.initial is missing"),
        ("cells = 20", "cells = 20\nCELLS = 30", "cells is given twice"),
        ("cells = 20", "cells = 20\ncells = 30", "line 5.*given twice"),
        ("cells = 20", "cells: 20", "write key = value"),
        ("= 20", "= 2.5", "cells must be a whole number"),
        ("= 20", "= 20.000", "cells: 20.000 is ambiguous: write 20 or 20000"),
        ('"3*pi"', '"minimum"', 'horizon must be a number or "minimize"'),
        ("cells = 20", 'select = "least norm"', 'select must be .* "minimum-norm"'),
        ("[0.5, 1]", "(0.5, 1)", "commas and brackets"),
        ("[[0], [1]]", '"[0; 1"', r"dynamics\.B: .*end with \]"),
        ("= -1", '= "-np.pi"', "'np' is unknown"),
        ("= 20", "= true", "cells must be a whole number"),
        ("= -1", "= -1,5", "line 12, 'lower = -1,5': a comma in a number is ambiguous"),
        ("= -1", '= "-1,5"', r"bounds\.lower: .*comma is ambiguous"),
        ("[0.5, 1]", "[0,5, 1]", r"initial = \[0,5, 1\].*decimal comma"),
        ("[0.5, 1]", "[0,5; 1]", "initial.*comma in a number"),
        ("[0.5, 1]", "[0.5 -1]", "lists with commas"),
        ("[[0, 1], [-1, 0]]", "[0,1; -1,0]", "comma in a number.*in quotes"),
        ("[[0, 1], [-1, 0]]", "[0 1; -1]", r"dynamics\.A: .*different lengths, 2 and 1"),
        ("[[0, 1], [-1, 0]]", "[0 1\n-1 0]\nA = 1", "line 9.*given twice"),
        ("[[0, 1], [-1, 0]]", "[[0, 1], [-1]]", r"dynamics\.A has rows of different lengths"),
        ("[[0], [1]]", "[[0], [1], [2]]", "B .*shape"),
        ("[[0], [1]]", "[]", r"dynamics\.B is an empty list"),
        ("= -1", "= 2", "lower.*upper"),
        ("= -1", "= nan", r"bounds\.lower must be a finite number"),
        ("= -1", '= "log(1 - t)"', r"bounds\.lower: .* undefined at t ="),
        ('"3*pi"', '"9**9**9"', "horizon: .*exponent"),
        ('"3*pi"', "\"__import__('os').getpid()\"", "horizon: .*unknown function"),
        ("= 20", "= " + "9" * 5000, "cells.*too large"),
        ("= 20", "= " + "[" * 5000, "line 4: .*limit of 16"),
        ("cells", "a." * 50_000 + "b", "line 4: .*limit of 16"),
        ("# Größe", "#" * 2**22, "limit for its kind is 4 MiB"),
        ("# Größe", "\0", "not a text file"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_a_mistake_names_the_file_and_the_cause(tmp_path, clean, typed, message):
    assert clean in CLEAN
    with pytest.raises(fvi.InputError, match=rf"problem\.toml: .*{message}"):
        load(tmp_path, CLEAN.replace(clean, typed))


def test_overrides(tmp_path):
    problem = load(tmp_path, CLEAN, cells=8, upper=None, **{"Bounds.lower": "-t"}, horizon=8)
    np.testing.assert_allclose(problem.C.project(-99).gather(), -0.5 - np.arange(8))
    np.testing.assert_allclose(problem.C.project(99).gather(), 99)
    with pytest.raises(fvi.InputError, match="did you mean 'upper'"):
        load(tmp_path, CLEAN, uper=1)


@pytest.mark.parallel
def test_a_missing_file_is_refused_on_every_rank():
    with pytest.raises(fvi.InputError, match=r"gone\.toml: there is no such file"):
        fvi.load(CONTROLS / "gone.toml")


fuzz = settings(max_examples=250)
SCRAPS = [*"[]{}=,.#\"'\\\n -0t“−", "inf", "nan", "true", "1e308", "2024-01-02", '"""', "a.csv"]
EDITS = st.lists(
    st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 4), st.sampled_from(["", *SCRAPS])),
    min_size=1,
    max_size=3,
)


@fuzz
@given(EDITS)
def test_a_damaged_file_gives_a_problem_or_a_message(tmp_path, edits):
    text = CLEAN
    for start, length, scrap in edits:
        text = text[:start] + scrap + text[start + length :]
    with contextlib.suppress(fvi.InputError):
        assert isinstance(load(tmp_path, text), fvi.VI)


VALUES = st.recursive(
    st.sampled_from(
        [0, 1, -1, 2, 0.5, 1e100, 1e308, math.inf, math.nan, 10**400, True, "t", "x", "", {}]
    ),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=4,
)
KEYS = "horizon cells grading select exact A B drift initial final lower upper target "
KEYS += "terminal_quadratic terminal_linear state_quadratic control_quadratic"


@fuzz
@given(st.sampled_from(KEYS.split()), VALUES)
def test_any_value_gives_a_problem_or_a_message(tmp_path, key, value):
    with contextlib.suppress(fvi.InputError):
        assert isinstance(load(tmp_path, CLEAN, **{key: value}), fvi.VI)

import contextlib
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from fvi import InputError
from fvi.files import spreadsheets
from fvi.files.tables import TomlTable

MATRIX = np.array([[0, 1.5, -2], [0.25, 0, 1000]])


def read(folder, name, content=None, **options):
    if content is not None:
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    table = TomlTable({"dynamics": {"B": name}}, {"dynamics": ("B",)}, Path(folder, "problem.toml"))
    return table.matrix("dynamics.B", **options)


@pytest.mark.parametrize(
    "content",
    [
        "0,1.5,-2\n0.25,0,1000\n",
        "0;1,500;-2\n0,25;0;1.000,0\n",
        '0,1.5,-2\n0.25,0,"1,000.00"\n',
        "```csv\n０,１．５,-2\n0.25,0,1000\n```\n",
        "0;1,5;-2\r\n0,25;0;1000\r\n",
        "0\t1,5\t−2\r0,25\t0\t1 000",
        '0,"1,5",-2\n"0,25",0,1e3\n',
        "sep=;\nu1;u2;u3\n\n0;1,5;-2\n;;\n0,25;0;1,00E+03\n\n",
        "Input matrix, 2024,,\nforce (N),u 2,u 3\n0,1.5,-2,\n.25,0,+1000,\n",
        ",u1,u2,u3\nx1,0,1.5,-2\nx2,0.25,0,1000\n",
        ",0,1,2\n0,0.0,1.5,-2.0\n1,0.25,0.0,1000.0\n",
        ",,,\n,0,1.5,-2\n,0.25,0,1000\n",
        "# from savetxt\n  0   1.5  -2\n0.25 0 1000\n",
        "0, 1.5, -2\n0.25, 0, 1000".encode("utf-16"),
        "0,1.5,-2\n0.25,0,1000".encode("utf-8-sig"),
        "Größe;b;c\n0;1,5;-2\n0,25;0;1000".encode("cp1252"),
    ],
)
def test_csv_as_spreadsheets_save_it(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, "B.CSV", content), MATRIX)


@pytest.mark.parametrize(
    ("content", "form", "expected"),
    [
        ("0,5\n1,5", "vector", [[0.5], [1.5]]),
        ("0,5\n1,5", "square", [[0, 5], [1, 5]]),
        ("#comment\n0,5\n1,5", "square", [[0, 5], [1, 5]]),
        ("6,1", "vector", [[6, 1]]),
        ("0\n1,5", "matrix", [[0], [1.5]]),
        ("sep=,\n0,5\n1,5", "matrix", [[0, 5], [1, 5]]),
        ("sep=;\n0,5\n1,5", "matrix", [[0.5], [1.5]]),
        ("u1,u2\n0,5\n1,5", "matrix", [[0, 5], [1, 5]]),
    ],
)
def test_a_lone_comma_is_settled_by_what_is_needed(content, form, expected):
    np.testing.assert_array_equal(spreadsheets.parse(content, form, print), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,5\n1,5\n", "'0,5' is ambiguous"),
        ("1.234;0,5\n1;2\n", "line 1: '1.234' is ambiguous"),
        ('"1,234",5\n1,2\n', "'1,234' is ambiguous"),
        ("1,2,3\n4,5.0\n", "line 2 has 2 cells"),
        ("1,,3\n4,5,6\n", "line 1: a cell is empty"),
        ("1,2,3\n4,five,6\n", "line 2: 'five' is not a plain number"),
        ("#N/A\n1\n2\n", "line 1: '#N/A' is not a plain number"),
        ("1O\n1\n2\n", "line 1: '1O' is not a plain number"),
        ("a,b\n", "holds no numbers"),
        ('u\n1\n""\n2\n', "line 3: a cell is empty"),
        ("a,b,c\n1.0,2,\n3,4,\n", "column 'c' holds no numbers"),
        ("1,2,ok\n3,4,ok\n", "line 1: 'ok' is not a plain number"),
        (b"PK\3\4....", "workbook"),
    ],
)
def test_csv_that_is_not_guessed(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"dynamics\.B: .*B\.csv: .*{cause}"):
        read(tmp_path, "B.csv", content)


@settings(max_examples=400)
@given(st.text('01,;.-e\t\n "a#', max_size=25), st.sampled_from(["vector", "square", "matrix"]))
def test_any_csv_gives_a_matrix_or_a_message(text, form):
    with contextlib.suppress(InputError):
        assert spreadsheets.parse(text, form, print).ndim == 2


def save_with_object(path, name, **arrays):
    """Put an object of class ss first, laid out as in `save` with -v7: it has no dimensions."""

    def element(kind, content):
        return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("=II", kind, 0)) + b"".join(parts))

    def column(kind, content, rows):
        return array(kind, element(5, struct.pack("=ii", rows, 1)), element(1, b""), content)

    reference = column(13, element(6, struct.pack("=6I", 0xDD000000, 2, 1, 1, 1, 1)), 6)
    opaque = array(17, *(element(1, text) for text in (name.encode(), b"MCOS", b"ss")), reference)
    scipy.io.savemat(path, arrays, do_compression=True)
    data = path.read_bytes()
    path.write_bytes(data[:128] + opaque + data[128:] + column(9, element(2, bytes(8)), 8))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("B.npy", lambda path: np.save(path, np.asfortranarray(MATRIX, dtype=">f4"))),
        ("B.mat", lambda path: scipy.io.savemat(path, {"A": 1, "B": MATRIX})),
        ("B.mat", lambda path: scipy.io.savemat(path, {"only": scipy.sparse.csc_array(MATRIX)})),
        ("B.mat:K", lambda path: scipy.io.savemat(path, {"B": 1, "K": MATRIX})),
        ("B.mat", lambda path: scipy.io.savemat(path, {"B": MATRIX}, format="4")),
        ("B.mat", lambda path: save_with_object(path, "sys", A=1, B=MATRIX)),
        ("B.mtx", lambda path: scipy.io.mmwrite(path, MATRIX)),
        ("B.mtx", lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(MATRIX))),
    ],
)
def test_other_formats(tmp_path, name, write):
    write(tmp_path / name.partition(":")[0])
    np.testing.assert_array_equal(read(tmp_path, name), MATRIX)


def damage_matlab(path):
    """Gives the numbers a type that does not exist, on which SciPy reads out of bounds."""
    scipy.io.savemat(path, {"B": np.eye(2)})
    data = path.read_bytes()
    path.write_bytes(data[:177] + b"9" + data[178:])


def market(body):
    return lambda path: path.write_text(f"%%MatrixMarket matrix coordinate real general\n{body}\n")


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("B.npy", lambda path: None, "no such file"),
        ("B.npy", lambda path: path.mkdir(), "a folder"),
        ("B.npy", lambda path: np.save(path, np.array([{}])), "not a sound .npy"),
        ("B.npy", lambda path: np.save(path, [1j]), "complex"),
        ("B.npy", lambda path: np.save(path, [np.nan]), "NaN"),
        ("B.npy", lambda path: np.save(path, np.ones((2, 2, 2))), "at most two dimensions"),
        ("B.mat", lambda path: scipy.io.savemat(path, {"P": 1, "Q": 2}), "choose from P, Q"),
        ("B.mat", lambda path: scipy.io.savemat(path, {"B": "text"}), "real numbers"),
        ("B.mat", lambda path: path.write_text("MATLAB 7.3 MAT-file"), "-v7"),
        ("B.mat", damage_matlab, "not a sound .mat"),
        ("B.mtx", market("1 1 1\n1 1 1,5"), "decimal point"),
        ("B.mtx", market("2 2 2\n1 1 1"), "not a sound .mtx"),
        ("B.mtx", market("1000000 1000000 1\n1 1 1"), "limit of 10,000,000 entries"),
        ("B.xls", lambda path: path.write_text("x"), r"must be \.csv.*\.xlsx"),
        ("B.mat", lambda path: save_with_object(path, "B", K=MATRIX), "'B' is a MATLAB object"),
        ("B.mat", lambda path: save_with_object(path, "sys", Ts=0.1), "choose from Ts, sys "),
    ],
)
def test_bad_files(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(InputError, match=rf"dynamics\.B.*{cause}"):
        read(tmp_path, name)

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.sparse

from fvi import InputError
from fvi.files import zipped
from tests.files.test_matrices import MATRIX, read

ROWS = MATRIX.tolist()
SHEET = "xl/worksheets/sheet1.xml"


def workbook(sheets, changes=()):
    """A writer of these sheets, which then replaces bytes in the archive's members."""

    def write(path):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(saved := io.BytesIO())
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w") as archive:
            for name in source.namelist():
                content = source.read(name).replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
                for member, old, new in changes:
                    assert member != name or old in content
                    content = content.replace(old, new) if member == name else content
                archive.writestr(name, content)

    return write


def claiming(shape):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive, archive.open("B.npy", "w") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)

    return write


def sparse(**changes):
    parts = {"format": b"csr", "shape": (1, 1), "data": [1.0], "indices": [0], "indptr": [0, 1]}
    return lambda path: np.savez(path, **parts | changes)


FORMULA = {"B": [[0, 1.5, "=-1-1"], ROWS[1]]}
CALCULATED = ("xl/workbook.xml", b'fullCalcOnLoad="1"', b"")
TITLED = [
    [],
    [None, "Inputs"],
    [None, "No.", "a", "b", "c"],
    [None, 1, *ROWS[0]],
    [],
    [None, 2, *ROWS[1]],
]
ENTITY = (SHEET, b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "1">]><worksheet')


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.npz", lambda path: np.savez(path, MATRIX)),
        ("m.npz", lambda path: np.savez_compressed(path, A=1, b=MATRIX, notes=np.array([{}]))),
        ("m.npz:gain 2", lambda path: np.savez(path, B=1, **{"gain 2": MATRIX})),
        ("m.npz", lambda path: scipy.sparse.save_npz(path, scipy.sparse.csc_array(MATRIX))),
        ("m.npz", lambda path: scipy.sparse.save_npz(path, scipy.sparse.coo_matrix(MATRIX))),
        ("m.xlsx", workbook({"Empty": [], "Notes": [["Version 2"]], "Sheet2": TITLED})),
        ("m.xlsx", workbook({"A": [[1]], "B": [[False, "1,5", "−2"], ROWS[1]]})),
        ("m.xlsx", workbook({"B": [["u1", "u2", "u3"], [*ROWS[0], 0], [*ROWS[1], 1]]})),
        ("m.XLSX:Rev. 2.b1", workbook({"B": [[1]], "Rev. 2.b1": ROWS})),
        ("m.xlsx", workbook({"B": ROWS}, [(SHEET, b'ref="A1:C2"', b'ref="A1"')])),
        ("m.xlsx", workbook(FORMULA, [CALCULATED, (SHEET, b"<v/>", b"<v>-2</v>")])),
    ],
)
def test_archives(tmp_path, name, write):
    write(tmp_path / name.partition(":")[0])
    np.testing.assert_array_equal(read(tmp_path, name), MATRIX)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("m.npz", lambda path: path.write_text("1"), "numpy.savez"),
        ("m.npz", lambda path: path.write_bytes(b"PK\3\4 cut"), "not a sound .npz"),
        ("m.npz", lambda path: np.savez(path, P=1, Q=2), "choose from P, Q.*'file.npz:array'"),
        ("m.npz", lambda path: np.savez(path, B=np.array([{}])), "Python objects"),
        ("m.npz", claiming((10**6, 10**6)), "limit of 10,000,000 entries"),
        ("m.npz", claiming((1000,)), "cut short"),
        ("m.npz", sparse(shape=(1, 10**12)), "limit of 10,000,000 entries"),
        ("m.npz", sparse(indices=[10**9]), "not a sound .npz"),
        ("m.xlsx", lambda path: path.write_text("1"), "not a .xlsx"),
        ("m.xlsx", workbook({"P": ROWS, "Q": ROWS}), "choose from P, Q.*'file.xlsx:sheet'"),
        ("m.xlsx", workbook({"A": ROWS, "B": []}), "no numbers"),
        ("m.xlsx", workbook({"P": [], "Q": []}), "no numbers"),
        ("m.xlsx", workbook({"B": [[1, None, 2], [3, 4, 5]]}), "row 1: a cell is empty"),
        ("m.xlsx", workbook({"B": [["#DIV/0!"], [1]]}), "row 1: '#DIV/0!'"),
        ("m.xlsx", workbook({"B": [[1], [datetime.date(2024, 5, 1)]]}), "row 2: '2024-05-01"),
        ("m.xlsx", workbook(FORMULA, [CALCULATED]), "formula in C1 has not been calculated"),
        ("m.xlsx", workbook(FORMULA, [(SHEET, b"<v/>", b"<v>0</v>")]), "formula in C1"),
        ("m.xlsx", workbook({"B": [{"XFD": 1}] * 700}), "limit of 10,000,000 cells"),
        ("m.xlsx", workbook({"B": ROWS}, [ENTITY]), "not a sound .xlsx"),
    ],
)
def test_bad_archives(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(InputError, match=rf"dynamics\.B.*{cause}"):
        read(tmp_path, name)


@pytest.mark.parametrize("name", ["m.npz", "m.xlsx"])
def test_the_unpacked_size_is_limited(tmp_path, monkeypatch, name):
    monkeypatch.setattr(zipped, "MAX_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("B.npy", bytes(2**21))
    with pytest.raises(InputError, match=r"unpacks to 2\.0 MiB, and the limit is 1 MiB"):
        read(tmp_path, name)

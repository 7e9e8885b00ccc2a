import pytest

from fvi.text import csv_text, decode, latex_text, plain_text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_decoding(encoding):
    assert decode("Größe – 5 €\r\nb\r".encode(encoding)) == "Größe – 5 €\nb\n"


def test_escaping():
    assert plain_text("é\x1b[0m\n") == r"é\x1b[0m\n"
    assert [csv_text(name) for name in ("=1+1", " @a", "a-b")] == ["'=1+1", "' @a", "a-b"]
    assert latex_text(r"\input{a_b} & 5%") == r"\textbackslash{}input\{a\_b\} \& 5\%"

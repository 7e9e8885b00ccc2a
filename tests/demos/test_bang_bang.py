import pytest

from demos import bang_bang


def test_bang_bang(tmp_path, capsys):
    result = bang_bang.main(tmp_path)
    assert result.switching_times == [[pytest.approx(3.517429200277214, abs=1e-12)]]
    assert result.objective == pytest.approx(0.78264231601, abs=1e-10)
    assert "0.7790792457109" in capsys.readouterr().out
    assert (tmp_path / "bang_bang.png").stat().st_size > 10_000

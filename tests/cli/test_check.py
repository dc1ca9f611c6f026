import pytest

from jaxopt_lite.cli import check, main


@pytest.mark.random
def test_check_reports_each_back_end_and_one_that_is_wrong(capsys, monkeypatch):
    assert main(["check"]) == 0
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert [lines[name] for name in ("native", "xla", "python")] == ["works"] * 3
    assert "jaxlib" in lines["versions"] and "cuda" in lines
    right = check._fits
    monkeypatch.setattr(check, "_fits", lambda count: (right(count)[0], 2 * right(count)[1]))
    assert main(["check"]) == 1
    assert "native     FAILS: the fits are wrong" in capsys.readouterr().out

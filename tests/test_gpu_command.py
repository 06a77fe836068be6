"""``make gpu`` goes on after an exception."""

import pytest

from benchmarks.gpu import checks, timings


def broken(small):
    raise RuntimeError("no memory")


def test_a_check_that_raises_loses_no_later_one(monkeypatch, capsys):
    assert next(iter(checks.CHECKS)) == "study"
    monkeypatch.setattr(checks, "CHECKS", {"first": broken, "second": lambda small: [1.0]})
    with pytest.raises(SystemExit, match="True"):
        checks.run(["first", "second"], True)
    first, second = capsys.readouterr().out.splitlines()
    assert "RAISED RuntimeError: no memory" in first
    assert second.count("ok") == 2


def test_a_timing_that_raises_loses_no_later_one(monkeypatch, capsys):
    monkeypatch.setattr(timings, "TIMINGS", {"first": broken, "second": lambda small: "1 s"})
    monkeypatch.setattr(timings.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(SystemExit, match="True"):
        timings.run(False)
    printed = capsys.readouterr().out
    assert all(x in printed for x in ("dynamax is not installed", "first: RAISED", "second: 1 s"))

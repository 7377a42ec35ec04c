"""Every benchmark runs at its small size. Its times are not looked at."""

import re

import _timing
import pytest
import run


@pytest.mark.parametrize("case", run.SIMULATED, ids=lambda case: case.__name__)
def test_benchmark(case, monkeypatch, capsys):
    monkeypatch.setattr(_timing, "ROUNDS", 1)
    monkeypatch.setattr(_timing, "PAUSE", 0)
    case(small=True)
    printed = capsys.readouterr().out
    assert re.search(r"\d m?s", printed) and not re.search(r"\b(nan|inf)\b", printed)
    for shortfall in re.findall(r"short of the optimum by (\S+)", printed):
        assert float(shortfall) <= 1e-3

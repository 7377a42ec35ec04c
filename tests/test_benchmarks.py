"""The benchmarks at their small size: a few always, all in the long mode. No time is judged."""

import os
import re

import _timing
import pytest
import run

QUICK = [run.CASES[name] for name in ("heat", "sweep", "products", "volume")]
CASES = run.SIMULATED if os.environ.get("JORIM_EXAMPLES") else QUICK


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_benchmark(case, monkeypatch, capsys):
    monkeypatch.setattr(_timing, "ROUNDS", 1)
    monkeypatch.setattr(_timing, "PAUSE", 0)
    case(small=True)
    printed = capsys.readouterr().out
    assert re.search(r"\d m?s", printed) and not re.search(r"\b(nan|inf)\b", printed)
    for shortfall in re.findall(r"short of the optimum by (\S+)", printed):
        assert float(shortfall) <= 1e-3

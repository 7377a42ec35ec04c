"""The benchmarks at their small size. Their answers are checked, but not their times."""

import os
import re
import subprocess
import sys

import _timing
import pytest
import run

SAMPLE = [run.CASES[name] for name in ("heat", "sweep", "products", "volume")]
CASES = run.SIMULATED if os.environ.get("JORIM_EXAMPLES") else SAMPLE


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_benchmark(case, monkeypatch, capsys):
    monkeypatch.setattr(_timing, "ROUNDS", 1)
    monkeypatch.setattr(_timing, "PAUSE", 0)
    monkeypatch.setattr(_timing, "checked", [])
    case(small=True)
    printed = capsys.readouterr().out
    assert re.search(r"\d m?s", printed) and not re.search(r"\b(nan|inf)\b", printed)
    assert _timing.checked


@pytest.mark.parametrize("error", [2e-4, float("nan")])
def test_a_wrong_answer_stops_a_benchmark(error):
    with pytest.raises(ArithmeticError, match="shortfall"):
        _timing.check("shortfall", error, 1e-4)


def test_memory_is_unknown_on_a_system_without_resource(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    assert _timing.peak_memory() == "unknown"


@pytest.mark.slow
def test_the_script_runs_from_any_folder(tmp_path):
    command = [sys.executable, run.__file__, "crossover", "--small"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "closed form" in done.stdout

"""Compare what some code prints with what the manual or a docstring shows."""

import re

import pytest

DECIMAL = re.compile(r"\d+\.(\d+)")


def assert_same_output(printed, shown):
    """Another processor may round the last decimal the other way."""
    assert DECIMAL.sub("#", printed) == DECIMAL.sub("#", shown)
    for ours, theirs in zip(DECIMAL.finditer(printed), DECIMAL.finditer(shown), strict=True):
        assert float(ours[0]) == pytest.approx(float(theirs[0]), abs=1.5 * 0.1 ** len(theirs[1]))

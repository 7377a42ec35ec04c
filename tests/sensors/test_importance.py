"""`importance` against brute force, for each kind of problem."""

import numpy as np
import pytest
import refits
from numpy.testing import assert_allclose
from refits import blurred, case_of

from jorim.sensors import importance

each_case = pytest.mark.parametrize("name", refits.CASES)


@each_case
@pytest.mark.parametrize("grouped", ["singly", "in_groups"])
@pytest.mark.sample("in_groups-model", slow=["singly-pairs_with_P"])
def test_importance_is_the_rise_in_f(name, grouped):
    case = case_of(name)
    m = len(case.S)
    groups = refits.overlapping(m) if grouped == "in_groups" else np.eye(m, dtype=bool)
    found = importance(case.problem, groups=groups if grouped == "in_groups" else None)
    rises = [case.f(~group) - case.f(case.observed) for group in groups]
    assert_allclose(found, rises, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("single_precision")
@pytest.mark.parametrize(("noise", "unit"), [(1e-2, 1e-12), (3e-3, 1.0), (1e-2, 1e12)])
def test_single_precision(noise, unit):
    case, singly = blurred(100, noise, unit), np.eye(100, dtype=bool)
    rises = np.array([case.f(~e) for e in singly]) - case.f(case.observed)
    assert_allclose(importance(case.problem), rises, rtol=0.02)

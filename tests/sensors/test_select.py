"""`select` against brute force, for each kind of problem."""

import jax
import numpy as np
import pytest
import refits
from numpy.testing import assert_allclose, assert_array_equal
from refits import blurred, case_of

import jorim
from jorim.sensors import importance, select

each_case = pytest.mark.parametrize("name", refits.CASES)


@each_case
@pytest.mark.parametrize("grouped", ["singly", "in_groups"])
@pytest.mark.sample("in_groups-model", slow=["singly-moments", "singly-pairs_with_P"])
def test_select_is_greedy(name, grouped):
    case = case_of(name)
    m = len(case.S)
    labels, costs, required, options = np.arange(m), np.ones(m), np.zeros(m, bool), {}
    if grouped == "in_groups":
        labels, costs = 10 + 3 * (np.arange(m) % 7), np.linspace(1, 2, 7)
        required = (labels == 13) | (np.arange(m) == 4)
        options = {"groups": labels, "costs": costs, "required": required}
    found = select(case.problem, 4, **options)
    order, observed, history = case.greedy(4, refits.rows_of(labels), costs, required)
    assert_array_equal(found.order, np.unique(labels)[order])
    assert_array_equal(found.observed, observed)
    assert_allclose(found.history, history, rtol=1e-8)


@pytest.mark.slow
def test_importance_and_select_with_traced_problems_and_masks():
    case = case_of("model")

    @jax.jit
    @jax.vmap
    def design(observed):
        problem = case.problem.replace(observed=observed)
        return importance(problem), select(problem, 3, required=observed & (np.arange(24) == 1))

    masks, singly = np.arange(24)[None] < np.array([[20], [3]]), np.eye(24, dtype=bool)
    rises, chosen = design(masks)
    assert_allclose(
        rises[0], [case.f(masks[0] & ~e) - case.f(masks[0]) for e in singly], atol=1e-10
    )
    order, observed, history = case.greedy(3, singly & masks[:1], 1.0, singly[1])
    assert_array_equal(chosen.order[0], order)
    assert_array_equal(chosen.observed, [observed, masks[1]])
    assert_allclose(chosen.history[0], history)
    assert chosen.order[1, 2] == -1 and chosen.history[1, 2] == chosen.history[1, 3]


@pytest.mark.slow
@pytest.mark.usefixtures("single_precision")
@pytest.mark.parametrize(("noise", "unit"), [(1e-2, 1e-12), (3e-3, 1.0), (1e-2, 1e12)])
def test_single_precision(noise, unit):
    case, singly = blurred(100, noise, unit), np.eye(100, dtype=bool)
    chosen = select(case.problem, 40)
    kept = np.cumsum(np.vstack([np.zeros(100), singly[np.asarray(chosen.order)]]), axis=0) > 0
    assert_allclose(chosen.history, [*map(case.f, kept)], rtol=0.05)
    assert case.f(kept[-1]) < 1.05 * case.greedy(40, singly, 1.0, kept[0])[2][-1]


@pytest.mark.slow
@pytest.mark.usefixtures("single_precision")
def test_noise_too_weak_for_single_precision_gives_a_warning_and_a_good_selection():
    case, singly = blurred(100, 5e-4), np.eye(100, dtype=bool)
    with pytest.warns(jorim.ConvergenceWarning, match="too far below the signal"):
        chosen = select(case.problem, 40)
    best = case.greedy(40, singly, 1.0, ~case.observed)[2][-1]
    assert case.f(np.array(chosen.observed)) < 1.05 * best
    assert np.isfinite(chosen.history).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: select(p, 24, required=np.arange(24) < 1), ValueError, "at most 23"),
        (lambda p: select(p, 1, groups=refits.overlapping(24)), ValueError, "overlap"),
        (lambda p: select(p.replace(A=1e200 * p.A), 2), ValueError, "Change the units"),
        (lambda p: select(p, 1, costs=np.zeros(24)), ValueError, "costs must be positive"),
        (lambda p: select(p, 1, costs=np.ones(5)), ValueError, r"costs .* \(24,\)"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call(case_of("model").problem)

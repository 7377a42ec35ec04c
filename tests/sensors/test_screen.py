"""`Monitor.screen`, against brute force and on the faults that last."""

import jax
import numpy as np
import pytest
import refits
from gaussian import normal
from numpy.testing import assert_allclose, assert_array_equal

import jorim
from jorim.sensors import Monitor

A = refits.bumps()
PROBLEM = jorim.Problem(A, 0.05)
CASE = refits.Case(PROBLEM, A @ A.T + 0.05**2 * np.eye(40), 0, 0, np.zeros(40), 0)


@pytest.fixture(scope="module")
def monitor():
    return Monitor(PROBLEM)


def pooled_scores(frames, groups):
    everything = np.ones(40, bool)
    shares = np.array(
        [
            [1 - CASE.chi_squared(b, ~group) / CASE.chi_squared(b, everything) for group in groups]
            for b in frames
        ]
    ).mean(axis=0)
    sizes = groups.sum(axis=1)
    return np.sqrt(shares / sizes / ((1 - shares) / (40 - sizes)))


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.sample("1")
def test_scores_are_pooled_over_the_frames_and_their_differences(size, monitor):
    labels, frames = np.arange(40) % (40 // size), CASE.draw(50)
    frames[:, labels == 3] += 0.25
    found = (monitor if size == 1 else Monitor(PROBLEM, groups=labels)).screen(frames)
    both = [pooled_scores(x, refits.rows_of(labels)) for x in (frames, np.diff(frames, axis=0))]
    assert_allclose(found.scores, np.max(both, axis=0), rtol=1e-7)
    assert_array_equal(found.faulty, labels == 3)


@pytest.mark.parametrize("gaps", [0, 0.03])
@pytest.mark.parametrize(
    ("fault", "sensors"),
    [
        (lambda b: b, []),
        (lambda b: 0 * b, [4, 30]),
        (lambda b: b[:, ::-1], [10, 25]),
        (lambda b: b + 0.25 * normal(np.random.default_rng(3), b.shape), [17]),
        (lambda b: b + np.array([[1e9, 0.4]]), [20, 21]),
        (lambda b: 0 * b - 9999, list(range(0, 36, 4))),
    ],
    ids=["healthy", "dead", "swapped", "noisy", "huge_and_small", "nine_fill_values"],
)
def test_lasting_faults_are_found_and_a_spike_is_not(fault, sensors, gaps, monitor):
    frames = CASE.draw(50)
    frames[:, sensors] = fault(frames[:, sensors])
    frames[np.random.default_rng(0).random(frames.shape) < gaps] = np.nan
    frames[7, 13], frames[20], frames[:, 38] = 1e6, np.nan, np.nan
    found = monitor.screen(frames)
    assert np.flatnonzero(found.faulty).tolist() == sensors
    assert found.scores[38] == 0 and np.isfinite(found.scores).all()


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.sample(slow=["1"])
def test_one_or_two_frames_under_jit_and_vmap(count, monitor):
    stacks, expected = CASE.draw(60 * count).reshape(60, count, 40), np.zeros((60, 40), bool)
    stacks[:30, :, 9] += 1
    expected[:30, 9] = True
    assert_array_equal(jax.jit(jax.vmap(monitor.screen))(stacks).faulty, expected)


@pytest.mark.slow
def test_a_given_threshold_decides(monitor):
    frames = CASE.draw(50)
    frames[:, 3] += 0.25
    score = monitor.screen(frames, threshold=100).scores[3]
    counts = [monitor.screen(frames, threshold=x * score).faulty.sum() for x in (0.99, 1.01)]
    assert counts == [1, 0]


@pytest.mark.parametrize(
    ("shape", "threshold", "message"),
    [
        ((2, 3, 40), None, "use jax.vmap"),
        ((0, 40), None, "one or more frames"),
        ((40, 3), None, r"frames must have shape \(\.\.\., 40\)"),
        ((3, 40), -1, "threshold"),
    ],
)
def test_mistakes(shape, threshold, message, monitor):
    with pytest.raises(ValueError, match=message):
        monitor.screen(np.ones(shape), threshold=threshold)

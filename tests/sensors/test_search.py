"""Where `check` differs from Rosner's test: the noise as a floor, and too many or gross faults."""

import jax
import numpy as np
import pytest
from gaussian import normal
from numpy.testing import assert_allclose, assert_array_equal
from refits import recording

import jorim
from jorim.sensors import Monitor


def learned(frames, eta, **options):
    return Monitor(jorim.Problem.from_pairs(frames, frames, eta, affine=True), **options)


@pytest.fixture(scope="module")
def monitor():
    return learned(recording(400), 0.05)  # `max_faults` is 5 by default


def spoilt(count, value):
    frames, dead = recording(100, seed=1), np.isin(np.arange(40), np.linspace(1, 38, count) // 1)
    return np.where(dead[None], value, frames), frames, np.tile(dead, (100, 1))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "value"), [(9, -9999), (16, 1e37), (9, 0), (11, 16)])
def test_more_faults_than_an_eighth_are_all_repaired(count, value, monitor):
    b, frames, dead = spoilt(count, value)
    check = monitor.check(b)
    assert np.mean(np.all(check.faulty == dead, axis=1)) >= 0.95
    assert np.median(np.abs(check.data - frames)[dead]) < 0.1
    assert np.median(check.scores[dead]) > np.median(check.scores[~dead])


def test_neighbours_with_the_same_gross_value_do_not_hide_each_other(monitor):
    dead = (np.arange(100)[:, None] + np.arange(40)[None]) % 40 < 4
    faulty = monitor.check(np.where(dead, -9999, recording(100, seed=1))).faulty
    assert_array_equal(faulty, dead)


@pytest.mark.slow
def test_a_given_max_faults_holds_for_all_but_gross_values():
    monitor = learned(recording(400), 0.05, max_faults=3)
    b, _, dead = spoilt(6, 0)
    faulty = monitor.check(b).faulty
    assert_array_equal(faulty.sum(axis=1), 3)
    assert not (faulty & ~dead).any()
    assert_array_equal(monitor.check(spoilt(6, -9999)[0]).faulty, dead)


def test_values_within_the_stated_noise_are_kept():
    counts = np.random.default_rng(0).poisson(0.03, (500, 40)).astype(float)
    b = counts[400:]
    b[0, 7] = 9
    assert np.argwhere(learned(counts[:400], 1.0).check(b).faulty).tolist() == [[0, 7]]


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{"eta": 0.1}, {"eta": 0, "noise_cov": 0.01 * np.eye(4)}])
def test_few_sensors_raise_few_false_alarms(noise):
    rng = np.random.default_rng(0)
    A = np.array([[1, 0], [1, 0.5], [0.5, 1], [0, 1]])
    b = normal(rng, (4000, 2)) @ A.T + 0.1 * normal(rng, (4000, 4))
    assert Monitor(jorim.Problem(A, **noise)).check(b).faulty.any(axis=1).mean() < 0.002


@pytest.mark.slow
def test_the_fill_values_of_file_formats_in_single_precision():
    values = np.array([9.969e36, 9.9e37, -3.4e38])
    frames = recording(3, seed=1)
    b = frames.copy()
    b[:, 3], b[:, 7] = values, b[:, 7] + 2
    with jax.enable_x64(False):
        check = learned(recording(400), 0.05).check(b)
    assert_array_equal(check.faulty, np.tile(np.isin(np.arange(40), [3, 7]), (3, 1)))
    assert_allclose(check.data, frames, atol=0.2)

"""Inputs on which a random start, or rounding, can lose something without a trace."""

import numpy as np
import pytest

import jorim
from jorim.operators import Convolution, Dense, Diagonal, LowRank


@pytest.mark.slow
@pytest.mark.parametrize("second", [3.0, 2.99])
def test_two_equal_gains_are_both_found_wherever_they_are(second):
    for at in range(100):
        d = np.full(400, 0.01)
        d[at : at + 5] = 3, second, 1, 0.7, 0.5
        solution = jorim.solve(jorim.Problem(Diagonal(d), 1.0), 2)
        np.testing.assert_allclose(solution.gains, (d**2 / (1 + d**2))[at : at + 2], rtol=3e-4)


@pytest.mark.parametrize("first", [1e6, 1e10, 1e14, 1e15])
def test_one_huge_gain_does_not_blur_the_others(first):
    d, var = 0.97 ** np.arange(128), np.r_[first, np.ones(127)]
    problem = jorim.Problem(np.diag(d), 0.5, prior=jorim.Prior(var=var))
    gains = (d * var) ** 2 / (d**2 * var + 0.25)
    np.testing.assert_allclose(jorim.closed_form(problem, 4).gains, gains[:4], rtol=1e-9)


@pytest.mark.slow
def test_rank_zero_has_nothing_to_fail_at():
    profile = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    A = Convolution(np.outer(profile, profile) / profile.sum() ** 2, (24, 24))
    for eta in (0.01, 0.05, 1.0):
        problem = jorim.Problem(A, eta, P=jorim.baselines.tikhonov(A, 0.2))
        assert jorim.solve(problem, 0, matrix_free=True).converged


def test_a_sum_of_two_precisions_maps_frames_in_the_higher():
    X, frames = np.random.default_rng(0).standard_normal((2, 5, 5)).astype(np.float32)
    op, wide = Dense(np.eye(5)) + LowRank(X, X), X.astype(float)
    np.testing.assert_allclose(op(frames), frames @ (np.eye(5) + wide @ wide.T), atol=1e-13)

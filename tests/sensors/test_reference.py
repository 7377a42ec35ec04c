"""Data with an average reference, against the same data with a large variance along it."""

import numpy as np
import pytest
import refits
from numpy.testing import assert_allclose, assert_array_equal

import jorim
from jorim.sensors import Monitor


def projection(m, banks):
    return np.eye(m) - np.kron(np.eye(banks), np.full((m // banks,) * 2, banks / m))


def from_pairs(m, banks, count):
    frames = refits.recording(count, m=m) @ projection(m, banks)
    problem = jorim.Problem.from_pairs(frames, frames, 0.05, affine=True)
    return problem, np.cov(frames.T, bias=True) + 0.05**2 * np.eye(m), frames.mean(axis=0), banks


def from_model(eta, projected):
    A, noise_cov = projection(40, 1) @ refits.bumps(), projected**2 * projection(40, 1)
    problem = jorim.Problem(A, eta, noise_cov=noise_cov if projected else None)
    return problem, A @ A.T + noise_cov + eta**2 * np.eye(40), np.zeros(40), 1


CASES = {
    "pairs": lambda: from_pairs(40, 1, 400),
    "two_banks": lambda: from_pairs(40, 2, 400),
    "low_rank": lambda: from_pairs(260, 1, 30),
    "white_noise": lambda: from_model(0.05, 0),
    "projected_noise": lambda: from_model(0.0, 0.05),
    "nearly_projected_noise": lambda: from_model(1e-5, 0.05),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sample("pairs", slow=["two_banks", "projected_noise"])
def test_one_fault_is_repaired_though_the_reference_spreads_it(name):
    problem, S, mean, banks = CASES[name]()
    m = len(S)
    fault, reference = np.arange(m) == 7, projection(m, banks)
    b = (refits.recording(100, seed=1, m=m) + 20 * fault[None]) @ reference
    check = Monitor(problem).check(b)
    assert_array_equal(check.faulty, np.tile(fault, (100, 1)))
    case = refits.Case(problem, S + 1e6 * (np.eye(m) - reference), None, None, mean, None)
    assert_allclose(check.data[0], case.fill(b[0], fault), atol=1e-5)


@pytest.mark.slow
def test_a_sum_that_is_the_only_redundancy_is_still_used():
    A = np.eye(40) - np.roll(np.eye(40), 1, axis=1)  # differences around a ring
    case = refits.Case(jorim.Problem(A, 0.01), A @ A.T + 1e-4 * np.eye(40), 0, 0, np.zeros(40), 0)
    b, lost = case.draw(1)[0], np.arange(40) == 3
    assert_allclose(Monitor(case.problem).fill(b, ~lost), case.fill(b, lost), atol=1e-8)

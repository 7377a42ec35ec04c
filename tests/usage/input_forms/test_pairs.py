"""Pairs as they are read from files: with blank pixels, or with one number for each example."""

import jax
import numpy as np
import pytest
from estimates import FEW, OBSERVED, M, Q, with_pairs
from numpy.testing import assert_allclose

import jorim
from jorim import Problem

PAIRS = with_pairs()
DATA, BLANK = PAIRS["data"][:, OBSERVED], np.arange(Q) % 3 == 1
MASKED = np.ma.array(PAIRS["images"], mask=np.tile(BLANK, (FEW, 1)))


def ridge(data, images, eta):
    gram = data.T @ data + len(data) * eta**2 * np.eye(data.shape[1])
    return np.linalg.solve(gram, data.T @ images).T


def assert_keeps_P_at_blank_pixels(problem, P):
    P = P[:, OBSERVED]
    expected = P + ~BLANK[:, None] * ridge(DATA, PAIRS["images"] - DATA @ P.T, PAIRS["eta"])
    assert_allclose(jorim.baselines.bayes(problem).to_dense()[:, OBSERVED], expected, atol=1e-10)


def test_P_stays_as_it_is_at_pixels_that_are_missing_in_every_image():
    problem = Problem.from_pairs(**PAIRS | {"images": MASKED})
    assert_keeps_P_at_blank_pixels(problem, PAIRS["P"])
    assert_keeps_P_at_blank_pixels(problem.replace(P=2 * PAIRS["P"]), 2 * PAIRS["P"])
    assert_keeps_P_at_blank_pixels(problem.replace(P=None), np.zeros((Q, M)))


def test_blank_pixels_under_jit():
    state = jax.jit(lambda images: Problem.from_pairs(**PAIRS | {"images": images}))
    assert_keeps_P_at_blank_pixels(state(MASKED.filled(np.nan)), PAIRS["P"])
    assert np.isnan(jorim.objective(state(np.full((FEW, Q), np.nan))))


def test_a_pixel_that_is_missing_in_only_some_images_is_refused():
    images = MASKED.copy()
    images[0, 1] = 1.0
    with pytest.raises(ValueError, match=r"images must be finite.*in every example"):
        Problem.from_pairs(**PAIRS | {"images": images})


@pytest.mark.parametrize("data", [DATA, DATA[:, 0]], ids=["images", "data and images"])
def test_one_number_for_each_example(data):
    numbers = PAIRS["images"][:, 0]
    R = jorim.baselines.bayes(Problem.from_pairs(data, numbers, 0.4))
    assert_allclose(R.to_dense(), ridge(data.reshape(FEW, -1), numbers[:, None], 0.4))

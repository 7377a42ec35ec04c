"""Arguments that are given for each detector or each view, and axes in the wrong order."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jorim
from jorim import Moments, Prior, Problem
from jorim.operators import Dense, Identity

VIEWS, DETECTORS, IMAGE = 3, 4, (2, 5)
rng = np.random.default_rng(0)
A = Dense(rng.normal(size=(12, 10))).reshape(IMAGE, (VIEWS, DETECTORS))
IMAGES = rng.normal(size=(6, *IMAGE))
DATA = rng.normal(size=(6, VIEWS, DETECTORS))
STATEMENTS = {
    "model": lambda eta, **rest: Problem(A, eta, **rest),
    "replace": lambda eta, **rest: Problem(A, 1.0).replace(eta=eta, **rest),
    "pairs": lambda eta, **rest: Problem.from_pairs(DATA, IMAGES, eta, **rest),
    "moments": lambda eta, **rest: Problem.from_moments(Moments(DATA, IMAGES), eta, **rest),
    "traced": jax.jit(lambda eta, **rest: Problem(A, eta, **rest)),
}


@pytest.mark.parametrize("statement", STATEMENTS)
@pytest.mark.parametrize("shape", [(DETECTORS,), (VIEWS, 1)], ids=["detectors", "views"])
def test_eta_and_observed_broadcast_to_the_data(statement, shape):
    eta = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    problem = STATEMENTS[statement](np.where(eta == 2, np.nan, eta), observed=1 * (eta != 2))
    assert_array_equal(problem.observed, np.broadcast_to(eta != 2, A.out_shape).ravel())
    assert_array_equal(problem.eta, np.broadcast_to(eta * (eta != 2), A.out_shape).ravel())


def test_a_value_for_each_measurement_is_not_broadcast():
    eta = np.arange(1.0, 13)
    for shape in ((12,), (12, 1), (1, 12), (VIEWS, DETECTORS)):
        assert_array_equal(Problem(A, eta.reshape(shape)).eta, eta)
    assert Problem(A, [0.5]).eta.shape == ()


def test_what_does_not_broadcast_is_refused():
    with pytest.raises(
        ValueError, match=r"eta .* got \(3,\), which does not broadcast to \(3, 4\)"
    ):
        Problem(A, np.ones(VIEWS))
    with pytest.raises(ValueError, match=r"observed must have shape \(12,\) or \(3, 4\)"):
        Problem(A, 1.0, observed=np.ones((DETECTORS, VIEWS), bool))
    with pytest.raises(TypeError, match="For indices"):
        Problem(A, 1.0, observed=[1])


TRANSPOSED = {
    "P takes": lambda: Problem.from_pairs(DATA.swapaxes(1, 2), IMAGES, 0.1, P=A.T),
    "P gives": lambda: Problem.from_moments(Moments(DATA, IMAGES.swapaxes(1, 2)), 0.1, P=A.T),
    "cov takes": lambda: Problem(A, 0.1, prior=Prior(cov=Identity(IMAGE[::-1]))),
    "factor gives": lambda: Problem(A, 0.1, prior=Prior(factor=Identity(IMAGE[::-1]))),
    "target takes": lambda: Problem(A, 0.1, target=Identity(IMAGE[::-1])),
    "noise_cov takes": lambda: Problem(A, 0.1, noise_cov=Identity((DETECTORS, VIEWS))),
    "R takes": lambda: jorim.assess(Problem(A, 0.1), A.T.reshape((DETECTORS, VIEWS), IMAGE)),
}


@pytest.mark.parametrize("what", TRANSPOSED)
def test_axes_in_another_order_get_a_warning(what):
    with pytest.warns(UserWarning, match=f"^{what} arrays of shape") as caught:
        TRANSPOSED[what]()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("shape", [12, (12, 1), (1, 3, 4), (3, 2, 2)])
def test_axes_that_are_only_merged_or_split_get_none(shape):
    assert Problem(A, 0.1, P=A.T.reshape(shape, IMAGE)).shape == (12, 10)

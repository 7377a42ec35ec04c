"""Masks as they come, and values that are missing where a mask removes the measurement."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Oracle

import jorim

RNG = np.random.default_rng(0)
ALIVE = np.array([True, True, False, True, True, False])
ROOT = RNG.normal(size=(6, 6))
VALID = {
    "A": RNG.normal(size=(6, 4)),
    "eta": RNG.uniform(0.5, 1, 6),
    "P": RNG.normal(size=(4, 6)),
    "noise_cov": ROOT @ ROOT.T,
}
DEAD = {
    "A": ~ALIVE[:, None] & (np.arange(4) > 0)[None],
    "eta": ~ALIVE,
    "P": np.tile(~ALIVE, (4, 1)),
    "noise_cov": ~np.outer(ALIVE, ALIVE),
}


def spoilt(name, value=np.nan):
    return np.where(DEAD[name], value, VALID[name])


def assert_optimal(problem):
    A, P = VALID["A"][ALIVE], VALID["P"][:, ALIVE]
    oracle = Oracle(A, VALID["eta"][ALIVE], P=P, noise_cov=VALID["noise_cov"][ALIVE][:, ALIVE])
    R = jorim.inverse(problem, jorim.closed_form(problem, 2)).to_dense()
    assert_allclose(R[:, ALIVE], oracle.inverse(2), atol=1e-10)
    assert not R[:, ~ALIVE].any()


@pytest.mark.parametrize("name", VALID)
def test_what_is_missing_at_a_removed_measurement_is_ignored(name):
    masked = np.ma.array(spoilt(name, -9999), mask=DEAD[name])
    for value in (spoilt(name), spoilt(name, np.inf), masked):
        assert_optimal(jorim.Problem(**VALID | {name: value}, observed=ALIVE))


@pytest.mark.slow
def test_in_sparse_matrices_too():
    sparse = {name: scipy.sparse.csr_array(spoilt(name)) for name in ("A", "P", "noise_cov")}
    assert_optimal(jorim.Problem(**sparse, eta=spoilt("eta", -9999), observed=ALIVE))


@pytest.mark.parametrize("part", [np.eye(6, dtype=bool), ~np.eye(6, dtype=bool)])
def test_only_the_variances_or_only_the_covariances_are_missing(part):
    noise_cov = np.where(part, spoilt("noise_cov"), VALID["noise_cov"])
    assert_optimal(jorim.Problem(**VALID | {"noise_cov": noise_cov}, observed=ALIVE))


def test_under_jit_and_in_derivatives():
    @jax.jit
    @jax.value_and_grad
    def risk(arguments):
        return jorim.closed_form(jorim.Problem(**arguments, observed=ALIVE), 2).f

    (f, gradient), (expected, right) = risk({name: spoilt(name) for name in VALID}), risk(VALID)
    assert_allclose(f, expected, rtol=1e-12)
    for name in VALID:
        assert_allclose(gradient[name], right[name], atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("name", VALID)
def test_a_measurement_that_is_missing_cannot_be_observed(name):
    arguments, more = VALID | {name: spoilt(name)}, ALIVE | (np.arange(6) == 2)
    problem = jorim.Problem(**arguments, observed=ALIVE)
    for state in (
        lambda: jorim.Problem(**arguments, observed=more),
        lambda: problem.replace(observed=more),
        lambda: problem.replace(prior=jorim.Prior()).replace(observed=None),
    ):
        with pytest.raises(
            ValueError, match=f"^{name} must be finite.*measurement 2, which is obs"
        ):
            state()
    restored = problem.replace(observed=more, **{name: VALID[name]})
    assert_optimal(restored.replace(observed=ALIVE))

    traced = jax.jit(lambda problem, mask: problem.replace(observed=mask))
    assert_optimal(traced(problem, ALIVE))
    with pytest.warns(jorim.ConvergenceWarning):
        assert jorim.closed_form(traced(problem, more), 2).status == jorim.Status.NOT_FINITE


def test_a_batch_of_masks_shares_one_A():
    def state(A, mask):
        return jorim.Problem(A, 1.0, observed=mask).A.matrix

    shared = jax.jit(jax.vmap(state, (None, 0), None))(spoilt("A"), np.stack([ALIVE, ALIVE]))
    assert_array_equal(shared, VALID["A"] * ALIVE[:, None])


@pytest.mark.parametrize(
    "mask",
    [
        ALIVE.astype(">i2"),
        ALIVE.astype(np.float32)[:, None],
        ALIVE.astype(int).tolist(),
        jnp.asarray(ALIVE, int),
        np.ma.array(np.ones(6, bool), mask=~ALIVE),
        pd.Series(ALIVE, dtype="boolean").where(ALIVE),
    ],
)
def test_a_mask_in_any_form(mask):
    assert_array_equal(jorim.Problem(VALID["A"], 1.0, observed=mask).observed, ALIVE, strict=True)


def test_other_numbers_are_not_taken_for_a_mask():
    for values in (255 * ALIVE, ALIVE / 2, np.where(ALIVE, 1, np.nan)):
        with pytest.raises(TypeError, match="weights > 0"):
            jorim.Problem(**VALID, observed=values)
    with pytest.raises(ValueError, match=r"observed must have shape \(6,\), got \(5,\)"):
        jorim.Problem(**VALID, observed=np.ones(5))
    traced = jax.jit(lambda mask: jorim.Problem(**VALID, observed=mask))
    assert_optimal(traced(ALIVE.astype(int)))
    with pytest.warns(jorim.ConvergenceWarning):
        assert not jorim.closed_form(traced(np.arange(6)), 2).converged

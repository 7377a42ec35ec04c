"""The Nyström preconditioner, against dense algebra."""

import jax
import numpy as np
import pytest
from oracle import with_spectrum

import jorim
from jorim._covariance.nystrom import SketchPlan
from jorim._covariance.whitening import whiten
from jorim._model.products import Model

M = 100
SPECTRA = {
    "slow": 100 / (1 + np.arange(M)),
    "flat": np.full(M, 30.0),
    "low rank": 1e3 * (np.arange(M) < 5),
    "two clusters": np.where(np.arange(M) < 70, 100.0, 3.0),
}


@jax.jit
def sketched(A, chunks):
    model, identity = Model(jorim.Problem(A, 1.0)), np.eye(M, dtype=A.dtype)
    plan = SketchPlan(model, whiten(model, may_be_singular=False), 0, growing=True)
    found = plan.preconditioner(plan.grow(plan.empty(), chunks))
    factor = found.core.substitute(identity, forward=False, backward=True)
    return found.operator @ identity, found.condition, factor


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_bound_holds_at_every_width_and_the_full_one_inverts_S(spectrum, complex_):
    A = with_spectrum(np.random.default_rng(0), M, M, SPECTRA[spectrum], complex_)
    S = A @ A.conj().T + np.eye(M)
    for chunks in (1, 2, 4):
        inverse, condition, L = map(np.asarray, sketched(A, chunks))
        np.testing.assert_allclose(L @ L.conj().T, inverse, atol=1e-12)
        assert condition * np.linalg.eigvals(inverse @ S).real.min() >= 1 - 1e-6
    np.testing.assert_allclose(inverse @ S, np.eye(M), atol=1e-6)

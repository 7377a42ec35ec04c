"""Cholesky factors of singular matrices."""

import jax
import numpy as np
import pytest
from gaussian import normal
from jax.test_util import check_grads

from jorim._linalg.cholesky import shifted_cholesky


@pytest.mark.sample("float32", slow=["*"])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_every_singular_matrix_has_a_factor(dtype):
    """For some of these, a shift fails although a smaller one works."""
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    thin = normal(rng, (2000, 9, 8), dtype == "complex64")
    thin *= np.arange(8) < rng.integers(1, 9, (2000, 1, 1))
    stack = (thin @ thin.conj().mT).astype(dtype)
    L = np.asarray(jax.lax.map(lambda C: shifted_cholesky(C).L, stack), complex)
    deviations = np.sqrt(np.einsum("kii->ki", stack).real)
    errors = (L @ L.conj().mT - stack) / (deviations[:, None] * deviations[..., None])
    assert abs(errors).max() < 2 * 9 * eps


@pytest.mark.slow
def test_derivatives_of_the_factor():
    factor = jax.jit(lambda M: shifted_cholesky(M @ M.conj().T).L)
    check_grads(factor, (normal(np.random.default_rng(0), (3, 5), True),), order=2)

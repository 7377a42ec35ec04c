"""The threshold for the null space of S stays below noise that `noise_cov` alone states."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from oracle import Oracle
from routes import as_function, lobpcg

import jorim
from jorim.operators import Convolution, Diagonal

pytestmark = pytest.mark.usefixtures("single_precision")

M, RANK = 30, 12
UNITS = np.r_[[1.0] * 20, [0.04] * 10]  # too close to count as two kinds of sensor


def cases(projected=False):
    """A and N, for correlated noise from a third of the signal down to 0.3 %."""
    rng, C = np.random.default_rng(0), np.eye(M) - projected / M
    correlation = 0.9 ** abs(np.arange(M)[:, None] - np.arange(M))
    for level in 0.3, 0.03, 0.003:
        A = C @ (UNITS[:, None] * rng.normal(size=(M, M)) / np.arange(1, M + 1) ** 1.5)
        yield A, C @ (level**2 * np.outer(UNITS, UNITS) * correlation) @ C


def best_inverse(A, N):
    return A.T @ np.linalg.pinv(A @ A.T + N, rcond=1e-14, hermitian=True)


@pytest.mark.sample("array-False")
@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("wrap", [np.asarray, as_function], ids=["array", "function"])
def test_bayes_uses_every_direction_that_has_noise(wrap, projected):
    for A, N in cases(projected):
        R = jorim.baselines.bayes(jorim.Problem(A, 0.0, noise_cov=wrap(np.float32(N))))
        expected = best_inverse(A, N)
        assert np.linalg.norm(R.to_dense() - expected) <= 1e-3 * np.linalg.norm(expected)


@pytest.mark.sample("closed_form")
@pytest.mark.parametrize(
    ("solver", "accuracy"),
    [
        (jorim.closed_form, 1e-4),
        (lobpcg, 1e-4),
        (functools.partial(jorim.rank_update, tol=0.0), 1e-3),
    ],
    ids=["closed_form", "lobpcg", "rank_update"],
)
def test_every_solver_reaches_the_optimum(solver, accuracy):
    for A, N in cases():
        solution = solver(jorim.Problem(A, 0.0, noise_cov=N), RANK)
        assert solution.converged and Oracle(A, 0.0, noise_cov=N).shortfall(solution) <= accuracy


@pytest.mark.slow
def test_a_blur_whose_best_directions_have_little_variance():
    psf, size = np.array([1, 2, 1]) / 4, 64
    A, N = scipy.ndimage.convolve1d(np.eye(size), psf), np.full(size, 1e-4)
    P = best_inverse(A, 30 * np.diag(N))
    problem = jorim.Problem(Convolution(psf, size), 0.0, noise_cov=Diagonal(N), P=P)
    solution, oracle = lobpcg(problem, 3), Oracle(A, 0.0, noise_cov=np.diag(N), P=P)
    assert solution.converged and oracle.shortfall(solution) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("rank", [None, 26], ids=["bayes", "lobpcg"])
def test_derivatives_see_those_directions_too(rank):
    A, N = list(cases())[1]
    b = np.linalg.cholesky(A @ A.T + N) @ np.random.default_rng(1).normal(size=M)

    def found(scale):
        problem = jorim.Problem(A, 0.0, noise_cov=scale * jnp.asarray(N))
        R = (
            jorim.inverse(problem, lobpcg(problem, rank))
            if rank
            else jorim.baselines.bayes(problem)
        )
        return jnp.sum(R(b) ** 2)

    def expected(scale):
        return np.sum((Oracle(A, 0.0, noise_cov=scale * N).update(rank or M) @ b) ** 2)

    slope = (expected(1 + 1e-4) - expected(1 - 1e-4)) / 2e-4
    assert jax.grad(found)(1.0) == pytest.approx(slope, rel=1e-2)


@pytest.mark.slow
def test_the_iteration_keeps_the_least_norm_for_projected_noise():
    for A, N in cases(projected=True):
        solution = lobpcg(jorim.Problem(A, 0.0, noise_cov=N), RANK)
        R = solution.X @ solution.Y.T
        assert solution.converged
        assert np.linalg.norm(R @ np.full(M, M**-0.5)) <= 1e-2 * np.linalg.norm(R)

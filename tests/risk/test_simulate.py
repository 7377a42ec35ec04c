"""`simulate`, against the covariances that its problems state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from estimates import CASES, OBSERVED, M, N, state
from gaussian import normal
from numpy.testing import assert_allclose

import jorim
from jorim import Moments, Prior, Problem, priors, simulate
from jorim.baselines import bayes
from jorim.operators import Convolution, Diagonal, Identity, LowRank

KEY, COUNT = jax.random.key(0), 4000
rng = np.random.default_rng(0)
THIN, GRID = normal(rng, (N, 3)), (36, 30)


def assert_has_moments(draws, mean, covariance):
    """Each entry is within five of its standard errors."""
    draws = np.asarray(draws).reshape(len(draws), -1) - mean
    deviations = np.sqrt(np.abs(np.diag(covariance))) + 1e-6 * abs(draws).max()
    assert np.all(abs(draws.mean(axis=0)) < 5 * deviations / len(draws) ** 0.5)
    errors = (draws.T @ draws.conj() / len(draws) - covariance) / np.outer(deviations, deviations)
    assert abs(errors).max() < 5 * (2 / len(draws)) ** 0.5


def squared_errors(R, data, images):
    return np.sum(abs(R(data) - images).reshape(len(data), -1) ** 2, axis=1)


def assert_mean_is(samples, expected):
    assert abs(samples.mean() - expected) < 5 * samples.std() / len(samples) ** 0.5


def with_rounding_errors():
    """A projection that leaves nothing of two pixels, but for rounding errors."""
    basis = np.linalg.qr(np.eye(N)[:, 2:] @ normal(rng, (N - 2, 3)))[0]
    errors = 1e-16 * normal(rng, (N, N))
    return basis @ basis.T + errors + errors.T - 2 * np.diag(np.diag(errors)) + 1e-30 * np.eye(N)


UNITS = np.geomspace(1e-14, 1e3, N)
COVARIANCES = {
    "singular": lambda: THIN @ THIN.T,
    "mixed units": lambda: UNITS[:, None] * (THIN @ THIN.T) * UNITS,
    "rounded": with_rounding_errors,
    "diagonal": lambda: 3 * Diagonal(np.arange(N) % 3),
    "spectrum": lambda: priors.from_spectrum([[4, 1, 1], [2, 0, 3], [2, 3, 0]]).cov,
    "complex spectrum": lambda: priors.from_spectrum(np.arange(N)).cov,
    "penalty": lambda: priors.from_penalty(Convolution([-1, 2, -1], N), ridge=0.5).cov,
    "periodic": lambda: Convolution([1, 2, 1], N, boundary="wrap"),
    "matern": lambda: priors.matern((3, 3), 2.0).cov,
}


@pytest.mark.sample("singular", slow=["diagonal", "mixed*", "spectrum", "rounded"])
@pytest.mark.parametrize("kind", COVARIANCES)
def test_covariance(kind):
    C = jorim.as_operator(COVARIANCES[kind]())
    problem = Problem(Identity(N), 0.0, prior=Prior(cov=C), noise_cov=4 * C)
    data, images = simulate(problem, KEY, COUNT)
    assert_has_moments(images, 0, C.to_dense())
    assert_has_moments(data - images, 0, 4 * C.to_dense())
    if kind == "singular":
        assert_allclose(images @ np.linalg.svd(THIN)[0][:, 3:], 0, atol=1e-6)


@pytest.mark.sample(slow=["long*"])
@pytest.mark.parametrize("kind", ["short range", "long range", "singular sum"])
def test_large_covariance_in_float32_under_jit(kind, single_precision, optimized):
    """In the basis of its eigenvectors, the weak directions are tested too."""
    n, count = np.prod(GRID), 300
    C = priors.matern(GRID, 30.0 if kind == "long range" else 3.0, nu=0.5, variance=1e-24).cov
    if kind == "singular sum":
        thin = 1e-11 * normal(np.random.default_rng(0), (n, 5))
        C = LowRank(thin, thin) + Diagonal(1e-24 * (np.arange(n) % 2))
    problem = Problem(Identity(GRID), 0.0, prior=Prior(cov=C))
    _, images = jax.jit(simulate, static_argnums=2)(problem, KEY, count)
    assert (images.shape, images.dtype) == ((count, *GRID), np.float32)
    values, vectors = np.linalg.eigh(np.asarray(C.to_dense(), float))
    found = np.mean((np.reshape(images, (count, n)) @ vectors) ** 2, axis=0)
    null = values < 1e-6 * values[-1]
    assert found[null].sum() < 1e-4 * values.sum()
    ratios = found[~null] / values[~null]
    assert_allclose(ratios, 1, atol=6 * (2 / count) ** 0.5)
    assert_mean_is(ratios, 1)


@pytest.mark.sample(slow=["moments"])
@pytest.mark.parametrize("case", [*CASES, "moments"])
def test_the_mean_squared_error_is_f(case):
    arguments = CASES.get(case, CASES["many complex pairs"])
    problem = state(arguments)
    if case == "moments":
        moments = Moments(arguments["data"], arguments["images"])
        problem = Problem.from_moments(moments, 0.4, P=problem.P, observed=OBSERVED, affine=True)
    solution, (data, images) = jorim.solve(problem, 3), simulate(problem, KEY, COUNT)
    assert not data[:, ~OBSERVED].any()
    for rank in (0, 3):
        R = jorim.inverse(problem, solution, rank=rank)
        assert_mean_is(squared_errors(R, data, images), solution.history[rank])


@pytest.mark.slow
def test_draws_from_the_posterior():
    A, mean, var = normal(rng, (M, N)) / 5, np.arange(N), np.linspace(0, 1, N)
    prior = Prior(mean, var=var, cov=0.3 * np.ones((N, N)), factor=THIN)
    problem, b = Problem(A, 0.7, prior=prior, affine=True), normal(rng, M)
    R, (data, images) = bayes(problem), simulate(problem, KEY, COUNT)
    precision = np.linalg.inv(np.diag(var) + 0.3 + THIN @ THIN.T)
    covariance = np.linalg.inv(precision + A.T @ A / 0.49)
    centre = covariance @ (precision @ mean + A.T @ b / 0.49)
    assert_has_moments(R(b)[None] + images - R(data), centre, covariance)


@pytest.mark.slow
def test_derivatives_are_right_or_nan():
    def energy(variance, length):
        prior = priors.matern(GRID, length, variance=variance)
        return jnp.sum(simulate(Problem(Identity(GRID), 0.0, prior=prior), KEY, 1)[1] ** 2)

    both = jax.jit(jax.value_and_grad(energy))
    assert_allclose(*both(1.0, 3.0))  # it is proportional to the variance
    value, slope = both(1.0, 60.0)
    assert np.isfinite(value) and np.isnan(slope)


def test_mistakes_are_named():
    problem = Problem(Identity(N), 0.0, prior=Prior(cov=-1 * Identity(N)))
    with pytest.raises(ValueError, match="not symmetric positive semidefinite"):
        simulate(problem, KEY, 2)
    with pytest.raises(TypeError, match="key must be one key"):
        simulate(problem, 0, 2)
    with pytest.raises(ValueError, match="count must be an int of at least 1"):
        simulate(problem, KEY, 0)


@pytest.mark.slow
def test_the_key_is_used_once():
    problem = Problem(Identity(N), 0.1, prior=Prior(cov=THIN @ THIN.T), noise_cov=np.eye(N) + 1)
    with jax.debug_key_reuse(True):
        data, _ = jax.jit(simulate, static_argnums=2)(problem, KEY, 3)
    assert data.shape == (3, N)

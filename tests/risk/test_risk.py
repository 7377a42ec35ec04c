"""objective, estimate_objective and error_variance, against the oracle and against simulation."""

import jax
import numpy as np
import pytest
from oracle import Oracle, problem_from, update_of

import jorim
from jorim.operators import Convolution


def sample(m, n, *, complex_=False, with_P=True):
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_ else 0)

    root, noise_root = normal(n, 3), normal(m, 3)
    arguments = {
        "A": normal(m, n) / n**0.5,
        "eta": rng.uniform(0.1, 0.5, m),
        "mean": normal(n),
        "var": rng.uniform(0, 1, n),
        "cov": root @ root.conj().T / 10,
        "factor": normal(n, 2),
        "P": normal(n, m) / m if with_P else None,
        "noise_cov": noise_root @ noise_root.conj().T / 10,
        "observed": np.arange(m) % 4 > 0,
    }
    return arguments, normal(n, 2) / n**0.5, normal(m, 2)


@pytest.mark.sample("*-False", "9-6-True-True")
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize(
    ("m", "n", "with_P"),
    [(9, 6, True), (6, 9, False), (200, 600, True), (30, 600, True), (30, 600, False)],
)
def test_objective_is_exact_for_any_factors(m, n, with_P, complex_):
    arguments, X, Y = sample(m, n, complex_=complex_, with_P=with_P)
    problem, oracle = problem_from(**arguments), Oracle(**arguments)
    np.testing.assert_allclose(jorim.objective(problem), oracle.f0, rtol=1e-11)
    expected = oracle.risk(X @ Y.conj().T)
    np.testing.assert_allclose(jorim.objective(problem, X, Y), expected, rtol=1e-11)


def test_objective_keeps_its_digits_under_a_huge_mean():
    arguments = {"A": np.eye(20, 600), "eta": 1.0, "mean": np.full(600, 1e7), "var": 1.0}
    problem, oracle = problem_from(**arguments), Oracle(**arguments)
    X = np.ones((600, 1))
    Y = oracle.update(1).T @ X / 600
    np.testing.assert_allclose(jorim.objective(problem, X, Y), oracle.risk(X @ Y.T), rtol=1e-7)


def test_the_estimate_is_unbiased_and_its_error_is_a_standard_error():
    arguments, X, Y = sample(40, 60)
    problem, exact = problem_from(**arguments), Oracle(**arguments).risk(X @ Y.T)
    keys = jax.random.split(jax.random.key(0), 1000)
    f, error = jax.vmap(lambda key: jorim.estimate_objective(problem, X, Y, key=key))(keys)
    assert abs(np.mean(f) - exact) < 4 * np.std(f) / len(keys) ** 0.5
    np.testing.assert_allclose(np.mean(error**2) ** 0.5, np.std(f), rtol=0.1)
    assert 0.6 < np.mean(np.abs(f - exact) < error) < 0.75


@pytest.mark.parametrize("function", [jorim.objective, jorim.estimate_objective])
def test_factors_that_do_not_fit_are_refused(function):
    arguments, X, Y = sample(9, 6)
    problem = problem_from(**arguments)
    with pytest.raises(TypeError, match="X and Y must be given together"):
        function(problem, X)
    with pytest.raises(ValueError, match=r"\(6, rank\) and \(9, rank\), got \(9, 2\) and \(6, 2\)"):
        function(problem, Y, X)


def test_one_probe_gives_no_standard_error():
    with pytest.raises(ValueError, match="probes must be an int of at least 2"):
        jorim.estimate_objective(jorim.Problem(np.eye(2), 1.0), probes=1)


def test_f_and_error_variance_are_those_of_simulated_reconstructions():
    arguments, _, _ = sample(9, 6)
    problem, rng, draws = problem_from(**arguments), np.random.default_rng(1), 200_000
    solution = jorim.solve(problem, 2)
    A, eta, mean, var, cov, factor, _, noise_cov, observed = arguments.values()
    images = rng.multivariate_normal(mean, np.diag(var) + cov + factor @ factor.T, draws)
    noise = rng.multivariate_normal(np.zeros(9), np.diag(eta**2) + noise_cov, draws)
    data = np.where(observed, images @ A.T + noise, np.nan)
    squares = (np.asarray(jorim.inverse(problem, solution)(data)) - images) ** 2
    # A mean of squared Gaussians has a relative standard error of at most √(2 / draws).
    rtol = 4 * (2 / draws) ** 0.5
    np.testing.assert_allclose(jorim.error_variance(problem, solution), squares.mean(0), rtol=rtol)
    np.testing.assert_allclose(solution.f, squares.sum(1).mean(), rtol=rtol)


def variances(oracle, solution):
    return np.sum(np.abs(update_of(solution) @ oracle.C - oracle.B) ** 2, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("complex_", [False, True])
def test_error_variance_exact_and_estimated(complex_):
    arguments, _, _ = sample(40, 300, complex_=complex_)
    problem = problem_from(**arguments)
    solution = jorim.solve(problem, 2)
    expected = variances(Oracle(**arguments), solution)
    np.testing.assert_allclose(jorim.error_variance(problem, solution), expected, rtol=1e-10)
    estimate = jorim.error_variance(problem, solution, probes=100)
    assert np.linalg.norm(estimate - expected) < 0.05 * np.linalg.norm(expected)
    np.testing.assert_allclose(estimate.sum(), solution.f, rtol=1e-12)


@pytest.mark.slow
def test_the_estimated_error_variance_of_an_image_has_its_shape_and_pattern():
    shape, offsets = (24, 20), np.arange(-2, 3) ** 2
    psf = np.exp(-(offsets[:, None] + offsets) / 2)
    blur = Convolution(psf / psf.sum(), shape)
    rows, columns = np.indices(shape)
    bump = np.exp(-((rows - 8) ** 2 + (columns - 12) ** 2) / 40)
    A = np.asarray(blur.to_dense())
    arguments = {"eta": 0.05, "mean": 3 * bump, "var": bump + 0.05}
    arguments["P"] = Oracle(A, 0.1).inverse(A.shape[1])
    problem = problem_from(blur, **arguments)
    solution = jorim.closed_form(problem, 2)
    expected = variances(Oracle(A, **arguments), solution).reshape(shape)
    estimate = jorim.error_variance(problem, solution, probes=120, key=jax.random.key(0))
    assert estimate.shape == shape
    assert np.linalg.norm(estimate - expected) < 0.1 * np.linalg.norm(expected)


def test_the_exact_error_variance_does_not_rest_on_the_solutions_f():
    """That may be an estimate, or belong to another noise level."""
    arguments, _, _ = sample(40, 300, complex_=False)
    solution = jorim.solve(problem_from(**arguments), 2)
    noisier = arguments | {"eta": 30 * arguments["eta"]}
    found = jorim.error_variance(problem_from(**noisier), solution)
    np.testing.assert_allclose(found, variances(Oracle(**noisier), solution), rtol=1e-10)

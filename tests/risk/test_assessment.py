"""`assess`, against the diagonals of dense matrices."""

import jax
import numpy as np
import pytest
from estimates import CASES, OBSERVED, RANK, M, N, Q, oracle_of, state, with_target
from gaussian import normal

import jorim
from jorim import Affine, Problem, assess
from jorim.operators import Convolution, LowRank, from_function


def expected(R, offset, A, eta, mean, var, observed=True, target=None, noise_cov=0, **_):
    R, T = R * observed, np.eye(A.shape[1]) if target is None else target
    noise = np.diag(R @ (np.diag(eta**2 * np.ones(len(A))) + noise_cov) @ R.conj().T).real
    E = T - R @ A
    error = abs(E) ** 2 @ var + noise + abs(E @ mean - offset) ** 2
    return error, noise, np.diag(R @ A), np.trace(R @ A)


def assert_all_close(found, wanted):
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(np.ravel(a), np.ravel(b), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("complex_", "offset"), [(False, False), (True, True)])
def test_any_inverse(complex_, offset):
    rng = np.random.default_rng(0)
    spread = normal(rng, (M, 3), complex_=complex_)
    arguments = with_target(complex_=complex_, q=N) | {"noise_cov": spread @ spread.conj().T}
    R, c = normal(rng, (N, M), complex_=complex_), offset * normal(rng, N)
    found = assess(state(arguments | {"target": None}), Affine(R, c) if offset else R)
    assert_all_close(found, expected(R, c, **arguments | {"target": None}))
    error, noise, resolution, trace = assess(state(arguments), Affine(R, c))
    assert resolution is None
    wanted = expected(R, c, **arguments)
    assert_all_close((error, noise, trace), (*wanted[:2], wanted[3]))


@pytest.mark.sample("target", "few*")
@pytest.mark.parametrize("case", ["target", "few affine pairs", "many complex pairs"])
def test_the_error_of_a_solution_sums_to_its_f(case):
    problem, oracle = state(CASES[case]), oracle_of(CASES[case])
    found = assess(problem, jorim.inverse(problem, jorim.solve(problem, RANK)))
    error = np.sum(abs(oracle.update(RANK) @ oracle.C - oracle.B) ** 2, axis=1)
    noise = np.sum(abs(oracle.inverse(RANK) * CASES[case]["eta"]) ** 2, axis=1)
    assert_all_close(found[:2], (error, noise))
    assert found.resolution is found.degrees_of_freedom is None


def test_under_jit_vmap_and_grad():
    arguments, rng = with_target(q=N) | {"target": None}, np.random.default_rng(0)
    problem, stack, weights = state(arguments), normal(rng, (2, N, M)), normal(rng, (3, N))

    def loss(images):
        return sum(w @ image for w, image in zip(weights, images[:3], strict=True))

    both = jax.jit(jax.vmap(jax.value_and_grad(lambda R: loss(assess(problem, R)))))
    for R, value, gradient in zip(stack, *both(stack), strict=True):
        step = normal(rng, (N, M))  # the loss is quadratic, so a difference is exact
        here, ahead, behind = (loss(expected(R + s, 0, **arguments)) for s in (0, step, -step))
        assert value == pytest.approx(here)
        assert np.sum(gradient * step) == pytest.approx((ahead - behind) / 2)
        assert not np.asarray(gradient)[:, ~OBSERVED].any()


def test_few_measurements_of_many_unknowns_are_exact():
    rng, n = np.random.default_rng(0), 600
    A, var, mean = normal(rng, (M, n)), rng.uniform(size=n), normal(rng, n)
    R = np.linalg.pinv(A) + 1e-3 * normal(rng, (n, M))
    found = assess(Problem(A, 0.3, prior=jorim.Prior(mean, var=var)), R, probes=M)
    assert_all_close(found, expected(R, 0, A, 0.3, mean, var))


@pytest.mark.slow
def test_probes_on_a_blurred_image():
    shape, rng = (32, 32), np.random.default_rng(0)
    A, var = Convolution(rng.uniform(size=(3, 3)) / 4.5, shape), rng.uniform(0.5, 1, 32**2)
    R = 0.8 * A.H + LowRank(0.1 * normal(rng, (32**2, 3)), 0.1 * normal(rng, (32**2, 3)))
    found = assess(Problem(A, 0.3, prior=jorim.Prior(var=var)), R, probes=256)
    wanted = expected(np.asarray(R.to_dense()), 0, np.asarray(A.to_dense()), 0.3, 0 * var, var)
    assert all(image.shape == shape for image in found[:3])
    for a, b in zip(found, wanted, strict=True):
        assert 0 < np.linalg.norm(np.ravel(a) - b) < 0.05 * np.linalg.norm(b)


def test_mistakes():
    problem = state(CASES["target"])
    with pytest.raises(ValueError, match=r"R must have shape \(7, 24\).*Is it transposed"):
        assess(problem, np.ones((M, Q)))
    with pytest.raises(ValueError, match="probes must be an int of at least 1"):
        assess(problem, np.ones((Q, M)), probes=0)
    with pytest.raises(ValueError, match="R must be linear and have the right adjoint"):
        assess(problem, from_function(lambda b: b[:Q], M, adjoint=lambda x: jax.numpy.resize(x, M)))
    with pytest.raises(TypeError, match="problem must be"):
        assess(np.ones((Q, M)), problem)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True], ids=["white", "smooth"])
def test_estimated_maps_beat_the_mean_over_as_many_draws(smooth):
    grid, probes, kernel = (40, 40), 32, np.exp(-(np.arange(-9, 10) ** 2) / 18)
    A = Convolution(np.outer(kernel, kernel) / kernel.sum() ** 2, grid, boundary="wrap")
    prior = jorim.priors.matern(grid, 4.0) if smooth else None
    problem = Problem(A, 0.05, prior=prior, noise_cov=1e-2 * A @ A.T if smooth else None)
    R = jorim.baselines.tikhonov(A, 0.05)
    matrix, identity = np.asarray(R.to_dense()), np.eye(1600)
    lost = identity - matrix @ A.to_dense()
    noise = 0.05**2 * identity + (problem.noise_cov.to_dense() if smooth else 0)
    noise = np.sum(matrix @ noise * matrix, axis=1)
    error = noise + np.sum(lost @ (prior.cov.to_dense() if smooth else identity) * lost, axis=1)
    found = assess(problem, R, probes=probes)
    for estimate, exact in zip(found[:2], (error, noise), strict=True):
        assert estimate.min() > 0
        assert np.mean((estimate.ravel() / exact - 1) ** 2) < 2 / probes
    if not smooth:  # the errors of two pixels are nearly uncorrelated, which probing makes use of
        assert np.mean((found.error_variance.ravel() / error - 1) ** 2) < 0.1 / probes

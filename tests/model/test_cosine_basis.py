"""LOBPCG on blurs: the short cuts for a symmetric PSF."""

import jax
import numpy as np
import pytest
import scipy.ndimage
from oracle import Oracle, problem_from

import jorim
from jorim.operators import Convolution

GRID, SIZE, RANK = (10, 13), 130, 4
PSF = np.outer([1, 2, 1], [1, 3, 1]) / 20
MATRIX = scipy.ndimage.convolve(np.eye(SIZE).reshape(SIZE, *GRID), PSF[None]).reshape(SIZE, -1).T
rng = np.random.default_rng(2)
PRIOR = {"mean": rng.uniform(size=SIZE), "var": rng.uniform(size=SIZE)}
TIKHONOV = np.linalg.solve(MATRIX.T @ MATRIX + 0.04 * np.eye(SIZE), MATRIX.T)


def solved(eta, init=None, accuracy=1e-4, **arguments):
    problem = problem_from(Convolution(PSF, GRID), eta, **arguments)
    return jorim.solve(problem, RANK, matrix_free=True, init=init, accuracy=accuracy)


@pytest.mark.core
@pytest.mark.sample("False")
@pytest.mark.parametrize("warm", [False, True])
def test_a_filter_for_P_with_and_without_a_start(warm):
    P = jorim.baselines.tikhonov(Convolution(PSF, GRID), 0.2)
    oracle = Oracle(MATRIX, 0.05, P=TIKHONOV, **PRIOR)
    solution = first = solved(0.05, P=P, **PRIOR)
    if warm:
        solution = solved(0.05, init=first, P=P, **PRIOR)
        assert solution.iterations < first.iterations
    assert solution.converged and oracle.shortfall(solution) <= 1e-4
    assert solution.f == pytest.approx(oracle.risk_of(solution))


@pytest.mark.slow
def test_under_jit_the_symmetry_of_the_psf_is_tested_anew_in_each_call():
    P = jorim.baselines.tikhonov(Convolution(PSF, GRID), 0.2)
    solve = jax.jit(lambda problem: jorim.solve(problem, RANK, matrix_free=True))
    for psf in (PSF, PSF * [0.5, 1, 1.5]):
        matrix = scipy.ndimage.convolve(np.eye(SIZE).reshape(SIZE, *GRID), psf[None])
        solution = solve(problem_from(Convolution(psf, GRID), 0.05, P=P, **PRIOR))
        oracle = Oracle(matrix.reshape(SIZE, -1).T, 0.05, P=TIKHONOV, **PRIOR)
        assert solution.converged and oracle.shortfall(solution) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [{}, {"P": (1 + 0.1j) * TIKHONOV}, {"P": TIKHONOV, "observed": np.arange(SIZE) % 9 > 0}],
    ids=["no P", "complex matrix", "masked"],
)
def test_any_other_P(arguments):
    solution = solved(0.05, **PRIOR, **arguments)
    assert solution.converged
    assert Oracle(MATRIX, 0.05, **PRIOR, **arguments).shortfall(solution) <= 1e-4


@pytest.mark.slow
def test_the_derivative_is_that_of_the_oracle():
    weights = np.random.default_rng(0).standard_normal((SIZE, SIZE))

    def loss(eta):
        solution = solved(eta, accuracy=1e-11, **PRIOR)
        return (weights * (solution.X @ solution.Y.T)).sum()

    up, down = (Oracle(MATRIX, 0.3 + h, **PRIOR).update(RANK) for h in (1e-6, -1e-6))
    assert jax.grad(loss)(0.3) == pytest.approx((weights * (up - down)).sum() / 2e-6, rel=1e-3)


@pytest.mark.slow
def test_uneven_noise_takes_no_more_iterations_than_a_few_times_even_noise():
    eta = 10 ** np.random.default_rng(0).uniform(-0.5, 1.5, SIZE)
    uneven, even = solved(eta, **PRIOR), solved(eta.min() + 0 * eta, **PRIOR)
    assert uneven.converged and Oracle(MATRIX, eta, **PRIOR).shortfall(uneven) <= 1e-4
    assert uneven.iterations <= 2 * even.iterations

"""The rules for eta, on data that are confined to a subspace and on curves with no optimum."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from oracle import with_spectrum

from jorim import ConvergenceWarning
from jorim.parameters import discrepancy, gcv, l_curve
from jorim.testproblems import heat

M = 24
BASES = {  # orthonormal columns that span what is left of the data
    "average reference": scipy.linalg.null_space(np.ones((1, M))),
    "projector": np.linalg.qr(np.random.default_rng(5).normal(size=(M, 17)))[0],
    "flat channels": np.eye(M)[:, 3:],
    "interpolated channel": scipy.linalg.null_space(np.r_[-2, 1, 1, np.zeros(M - 3)][None]),
}


def recording(unknowns):
    rng = np.random.default_rng(1)
    A = with_spectrum(rng, M, unknowns, np.geomspace(1, 1e-3, min(M, unknowns)))
    noise = 0.02 * rng.normal(size=M)
    return A, A @ rng.normal(size=unknowns) + noise, noise


def gcv_by_search(A, b):
    def score(eta):
        leftover = eta**2 * np.linalg.inv(A @ A.T + eta**2 * np.eye(len(b)))
        return np.sum((leftover @ b) ** 2) / np.trace(leftover) ** 2

    return min(np.geomspace(2e-3, 1, 600), key=score)


@pytest.mark.parametrize("precision", ["double", "single", "stored in single"])
@pytest.mark.parametrize("name", BASES)
def test_confined_data_give_the_eta_of_fewer_coordinates(name, precision):
    Q, (A, b, noise) = BASES[name], recording(40)
    A, b, noise = Q.T @ A, Q.T @ b, np.linalg.norm(Q.T @ noise)
    expected = gcv_by_search(A, b), discrepancy(A, b, noise), l_curve(A, b)
    A, b = Q @ A, Q @ b
    if precision != "double":
        A, b = (x.astype("f4").astype("f4" if precision == "single" else "f8") for x in (A, b))
    assert_allclose([gcv(A, b), discrepancy(A, b, noise), l_curve(A, b)], expected, rtol=0.01)


@pytest.mark.parametrize("name", ["average reference", "flat channels"])
def test_a_tall_A(name):
    Q, (A, b, _) = BASES[name], recording(19)
    expected = gcv_by_search(Q.T @ A, Q.T @ b)
    assert_allclose(jax.jit(gcv)(Q @ Q.T @ A, Q @ Q.T @ b), expected, rtol=0.01)


def test_noise_outside_the_range_of_A_still_counts():
    Q, (A, b, noise) = BASES["projector"], recording(40)
    A, b = Q @ Q.T @ A, Q @ Q.T @ (b - noise) + noise
    assert_allclose(gcv(A, b), gcv_by_search(A, b), rtol=0.01)


def test_confined_data_without_a_matrix():
    rng, sigma = np.random.default_rng(0), np.repeat(np.geomspace(1, 0.01, 12), 125)
    b = sigma * rng.normal(size=1500) + 0.1 * rng.normal(size=1500)
    grid = np.geomspace(0.01, 1, 1000)
    damped = [eta**2 / (sigma**2 + eta**2) for eta in grid]
    expected = grid[np.argmin([np.sum((d * b) ** 2) / d.sum() ** 2 for d in damped])]
    A = scipy.sparse.diags_array(np.pad(sigma, (0, 600)))
    assert_allclose(gcv(A, np.pad(b, (0, 600))), expected, rtol=0.01)


@pytest.mark.parametrize("unknowns", [19, 40])
def test_a_well_conditioned_A_has_no_corner(unknowns):
    rng = np.random.default_rng(0)
    A = np.eye(M, unknowns) + 0.05 * rng.normal(size=(M, unknowns))
    b = A @ rng.normal(size=unknowns) + 0.01 * rng.normal(size=M)
    with pytest.warns(ConvergenceWarning, match="no corner, because A is well conditioned"):
        eta = float(l_curve(A, b))
    estimate = np.linalg.solve(A.T @ A + eta**2 * np.eye(unknowns), A.T @ b)
    assert_allclose(estimate, np.linalg.pinv(A) @ b, atol=1e-3)


def noisy_heat(level, seed):
    A, x = heat(64)
    A, noise = np.asarray(A.to_dense()), np.random.default_rng(seed).normal(size=64)
    return A, x, A @ x + level * np.linalg.norm(A @ x) / np.linalg.norm(noise) * noise


def test_a_bend_below_the_singular_values_gives_a_warning():
    A, _, b = noisy_heat(1e-4, 1)
    with pytest.warns(ConvergenceWarning, match="hardly regularizes"):
        assert l_curve(A, b) < np.linalg.svd(A)[1][-4]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("level", "seed"), [(1e-2, 0), (1e-1, 0), (1e-1, 1)])
def test_the_end_of_the_l_curve_is_not_its_corner(level, seed, dtype):
    """heat(64) has three singular values below 10⁻¹⁴, and no others below 10⁻⁵."""
    A, x, b = noisy_heat(level, seed)

    def error(eta):
        return np.linalg.norm(np.linalg.solve(A.T @ A + eta**2 * np.eye(64), A.T @ b) - x)

    found = float(l_curve(A.astype(dtype), b.astype(dtype)))
    assert error(found) < 5 * min(map(error, np.geomspace(1e-4, 1, 50)))


def test_data_that_A_does_not_explain():
    A = recording(19)[0]
    with pytest.warns(ConvergenceWarning, match="noise alone"):
        assert gcv(A, np.linalg.svd(A)[0][:, 10:].sum(axis=1)) > 10


def test_the_host_keeps_double_precision_on_any_thread():
    A, b, _ = recording(40)
    slow = jax.jit(lambda Z: b + 0 * jax.lax.fori_loop(0, 50, lambda _, Z: Z @ Z, Z)[0, :M])
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):  # data that are not ready yet send the call to XLA's thread
            assert_allclose(jax.jit(gcv)(A, slow(np.eye(300))), gcv(A, b), rtol=1e-10)
    finally:
        jax.config.update("jax_enable_x64", True)

"""The sparse factor of S⁻¹: where it is chosen, and that few iterations then give the optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from oracle import Oracle

import jorim
from jorim._covariance import choice, condition
from jorim._covariance.dense import Factorized
from jorim._covariance.sparse_factor import SparseFactor
from jorim._model.locations import local_grid
from jorim.baselines import bayes, tikhonov
from jorim.operators import Convolution, VaryingConvolution

GRID, N, ETA, STEPS = (24, 28), 672, 0.003, 30
RNG = np.random.default_rng(0)
OFFSETS = np.indices((5, 5)) - 2
PSFS = np.exp(-np.sum(OFFSETS**2, 0) / np.array([[1.0, 1.5], [2, 3]])[..., None, None])
PSFS /= PSFS.sum((2, 3), keepdims=True)
OBSERVED = RNG.uniform(size=N) > 0.05


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """So that images that are small enough for an oracle take the route of large ones."""
    monkeypatch.setattr(Factorized, "fits", lambda self, max_bytes: False)
    monkeypatch.setattr(choice, "_SKETCH_SUFFICES", 0)
    monkeypatch.setattr(condition, "FIRST_COLUMNS", 8)


def lens(psfs=PSFS):
    """The matrix of the blur, as a sum of convolutions of the weighted image."""
    y, x = (np.linspace(0, 1, size) for size in GRID)
    images, total = np.eye(N).reshape(N, *GRID), 0
    for i, j in np.ndindex(2, 2):
        weights = np.outer(y if i else 1 - y, x if j else 1 - x)
        total += scipy.ndimage.convolve(images * weights, psfs[i, j][None], mode="constant")
    return total.reshape(N, N).T


def smooth(grid, mean=None):
    """An exponential prior, and its second moment."""
    points = np.indices(grid).reshape(len(grid), -1).T
    G = 0.05 * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 4)
    return jorim.priors.matern(grid, 4.0, nu=0.5, variance=0.05, mean=mean), G + (mean or 0) ** 2


def data(A):
    rng = np.random.default_rng(1)
    return A @ rng.uniform(size=A.shape[1]) + ETA * rng.normal(size=len(A))


def best_image(A, G, b, eta=ETA):
    return G @ A.conj().T @ np.linalg.solve(A @ G @ A.conj().T + eta**2 * np.eye(len(A)), b)


def assert_near(found, expected, tolerance=1e-9):
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.sample("False", slow=["True"])
@pytest.mark.parametrize("double", [True, False])
def test_a_varying_blur_with_dead_pixels_and_a_mean(double, tmp_path):
    with jax.enable_x64(double):
        A, (prior, G) = lens(), smooth(GRID, 0.5)
        problem = jorim.Problem(VaryingConvolution(PSFS, GRID), ETA, prior=prior, observed=OBSERVED)
        R, b = bayes(problem, max_iterations=STEPS), np.where(OBSERVED, data(A), np.nan)
        assert_near(R @ b, best_image(A[OBSERVED], G, b[OBSERVED]), 1e-9 if double else 1e-3)
        jorim.save(tmp_path / "R.npz", R)
        assert_near(jorim.load(tmp_path / "R.npz") @ b, R @ b, 1e-11 if double else 1e-4)


@pytest.mark.sample(slow=["1j"])
@pytest.mark.parametrize("unit", [1e-9, 1j])
def test_a_sparse_matrix_needs_no_shape(unit):
    A = lens() * unit * np.exp(0.1 * unit * np.arange(N))[:, None]
    R, b = tikhonov(scipy.sparse.csr_array(A), ETA * abs(unit), max_iterations=STEPS), data(lens())
    assert_near(R @ b, best_image(A, np.eye(N), b, ETA * abs(unit)))


@pytest.mark.slow
def test_scattered_samples():
    A, (prior, G) = np.eye(N)[RNG.permutation(N)[:400]], smooth(GRID)
    R = bayes(jorim.Problem(scipy.sparse.csr_array(A), ETA, prior=prior), max_iterations=20)
    assert_near(R @ data(A), best_image(A, G, data(A)))


@pytest.mark.slow
def test_a_volume_with_dead_voxels():
    grid, psf = (8, 10, 10), np.einsum("i,j,k", *[np.array([1, 2, 1]) / 4] * 3)
    A = scipy.ndimage.convolve(np.eye(800).reshape(800, *grid), psf[None]).reshape(800, 800).T
    (prior, G), alive = smooth(grid), RNG.uniform(size=800) > 0.05
    problem = jorim.Problem(Convolution(psf, grid), ETA, prior=prior, observed=alive)
    R = bayes(problem, max_iterations=70)  # this PSF has zeros in its response
    assert_near(R @ data(A), best_image(A[alive], G, data(A)[alive]))


@pytest.mark.slow
def test_derivatives_with_a_traced_blur():
    (prior, G), b, change = smooth(GRID), data(lens()), RNG.normal(size=PSFS.shape) * PSFS

    def found(t):
        A = VaryingConvolution(PSFS + t * change, GRID)
        R = bayes(jorim.Problem(A, ETA * (1 + t), prior=prior), max_iterations=STEPS)
        return jnp.sum((R @ b) ** 2)

    def expected(t):
        return np.sum(best_image(lens(PSFS + t * change), G, b, ETA * (1 + t)) ** 2)

    slope = (expected(1e-5) - expected(-1e-5)) / 2e-5
    assert jax.jit(jax.grad(found))(0.0) == pytest.approx(slope, rel=1e-5)


@pytest.mark.sample(slow=["False"])
@pytest.mark.parametrize("traced", [False, True])
def test_solve_repairs_dead_pixels_in_few_iterations(traced):
    A, (prior, G) = lens(), smooth(GRID)
    P = best_image(A, G + 0.25, np.eye(N))
    prior = jorim.Prior(0.5, cov=prior.cov)
    problem = jorim.Problem(
        VaryingConvolution(PSFS, GRID), ETA, prior=prior, P=P, observed=OBSERVED
    )

    def solve(eta):
        return jorim.solve(problem.replace(eta=eta), 4, max_iterations=31)

    solution = (jax.jit(solve) if traced else solve)(ETA)
    oracle = Oracle(A, ETA, cov=G, mean=np.full(N, 0.5), P=P, observed=OBSERVED)
    assert solution.converged and oracle.shortfall(solution) <= 1e-4
    assert solution.iterations >= 8  # it has no bound, unlike a complete sketch


def test_the_grid_of_a_flat_matrix_is_found_and_a_scan_has_none():
    assert local_grid(jorim.Problem(scipy.sparse.csr_array(lens()), ETA)) == GRID
    scan = jorim.operators.XRay((48, 48), np.linspace(0, 180, 20, endpoint=False), 68)
    shuffled = scipy.sparse.csr_array(lens()[:, RNG.permutation(N)])
    for A in scan, scipy.sparse.csr_array(np.asarray(scan.to_dense())), shuffled, lens():
        assert local_grid(jorim.Problem(A, ETA)) is None


@pytest.mark.slow
def test_it_is_not_set_up_where_it_would_not_pay():
    blur = VaryingConvolution(PSFS, GRID)
    assert isinstance(choice.for_products(jorim.Problem(blur, ETA), np.inf), SparseFactor)
    sharp = jorim.Problem(VaryingConvolution(np.ones((2, 2, 1, 1)), GRID), ETA)
    assert not isinstance(choice.for_products(sharp, np.inf), SparseFactor)
    for eta, max_bytes in (0.3, np.inf), (0.0, np.inf), (ETA, 10_000):
        method = choice.for_products(jorim.Problem(blur, eta), max_bytes)
        assert not isinstance(method, SparseFactor)

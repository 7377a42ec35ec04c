"""`tikhonov` and `bayes` for blurs that no transform diagonalises, against SciPy's convolution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage

import jorim
from jorim._covariance import choice
from jorim._covariance.dense import Factorized
from jorim.baselines import bayes, tikhonov
from jorim.operators import Convolution, Dense
from jorim.operators._algebra import operators_in
from jorim.operators._inverse import Inverse
from jorim.operators._structure import cost

RNG = np.random.default_rng(0)
GRID, N = (9, 8), 72
SKEW = RNG.uniform(size=(3, 4)) / 6
SYMMETRIC = np.outer([1, 2, 1], [1, 4, 1]) / 24
OBSERVED = ~np.isin(np.arange(N), [0, 3, 27, 28, 44])  # on the edge, and inside
MEAN, FACTOR, DATA = RNG.uniform(1, 2, N), RNG.normal(size=(N, 2)), RNG.normal(size=N)
MOTION = np.zeros((9, 9))
MOTION[[0, 1, 2, 3, 4, 4, 5, 5, 6], range(9)] = 1 / 9


@pytest.fixture(autouse=True)
def nothing_is_small(monkeypatch):
    """So that images that are small enough for an oracle take the route of large ones."""
    monkeypatch.setattr(Factorized, "fits", lambda self, max_bytes: False)


def blur_matrix(psf, grid, boundary):
    images = np.eye(np.prod(grid)).reshape(-1, *grid)
    if boundary == "reflect":  # SciPy's own reflection goes wrong far outside a short axis
        margins = [(size, size) for size in psf.shape]
        images = np.pad(images, [(0, 0), *margins], "symmetric")
        kept = [slice(size, -size) for size in psf.shape]
        images = scipy.ndimage.convolve(images, np.asarray(psf)[None])[:, *kept]
    else:
        images = scipy.ndimage.convolve(images, np.asarray(psf)[None], mode=boundary)
    return images.reshape(len(images), -1).T


def optimum(A, eta, G=None, observed=None):
    G, keep = np.eye(len(A)) if G is None else G, slice(None) if observed is None else observed
    noise, R = np.broadcast_to(eta, len(A))[keep] ** 2, np.zeros(A.shape, (A @ G).dtype)
    S = A[keep] @ G @ A[keep].conj().T + np.diag(noise)
    R[:, keep] = np.linalg.solve(S, A[keep] @ G).conj().T
    return R


def iterates(R):
    return any(isinstance(op, Inverse) for op in operators_in(R))


def assert_near(found, expected, tolerance=1e-10):
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.sample("reflect")
@pytest.mark.parametrize(
    ("psf", "grid", "boundary"),
    [
        (SKEW, GRID, "reflect"),
        (SKEW, GRID, "constant"),
        (SKEW * np.exp(1j * RNG.normal(size=SKEW.shape)), GRID, "reflect"),
        (RNG.uniform(size=6), (20,), "reflect"),
        (RNG.uniform(size=(2, 3, 2)), (4, 5, 3), "reflect"),
        (RNG.uniform(size=(3, 19)) / 20, GRID, "reflect"),
        (RNG.uniform(size=(12, 3)) / 20, GRID, "constant"),
        (np.array([1.0, 0, 0, 0, 0]), (20,), "constant"),
        (np.zeros(3), (20,), "constant"),
    ],
    ids=["reflect", "constant", "complex", "1-D", "3-D", "wide", "tall", "shift", "zero"],
)
def test_tikhonov_is_exact_without_iterating(psf, grid, boundary):
    R = tikhonov(Convolution(psf, grid, boundary=boundary), 0.05)
    assert not iterates(R) and R.in_shape == R.out_shape == grid
    assert_near(R.to_dense(), optimum(blur_matrix(psf, grid, boundary), 0.05))
    assert jorim.operators.check_adjoint(R) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psf", "boundary", "cov_boundary", "factor"),
    [
        (SKEW, "reflect", "wrap", FACTOR),
        (SKEW, "wrap", "wrap", FACTOR),
        (SYMMETRIC, "reflect", "reflect", FACTOR),
        (SKEW, "reflect", "wrap", FACTOR * [1j, 1 + 1j] + 1),
    ],
    ids=["edges", "periodic", "mirrored", "complex prior"],
)
def test_bayes_is_exact_with_dead_pixels_a_mean_and_a_factor(psf, boundary, cov_boundary, factor):
    cov = Convolution(SYMMETRIC, GRID, boundary=cov_boundary)
    prior = jorim.Prior(MEAN, var=0.3, cov=cov, factor=factor)
    A = Convolution(psf, GRID, boundary=boundary)
    R = bayes(jorim.Problem(A, 0.05, prior=prior, observed=OBSERVED))
    G = 0.3 * np.eye(N) + blur_matrix(SYMMETRIC, GRID, cov_boundary)
    G = G + np.outer(MEAN, MEAN) + factor @ factor.conj().T
    expected = optimum(blur_matrix(psf, GRID, boundary), 0.05, G, OBSERVED)
    assert not iterates(R)
    assert_near(R.to_dense(), expected)
    assert_near(R @ np.where(OBSERVED, DATA, np.nan), expected @ DATA)


@pytest.mark.slow
@pytest.mark.parametrize("uneven", ["prior", "noise"])
def test_elsewhere_it_preconditions_an_inner_solve(uneven):
    grid = (24, 24)
    prior = jorim.priors.matern(grid, 2.0, nu=0.5) if uneven == "prior" else jorim.Prior(var=1.0)
    G = np.eye(576) if prior.cov is None else np.asarray(prior.cov.to_dense())
    eta = np.linspace(0.01, 0.015, 576) if uneven == "noise" else 0.01
    problem = jorim.Problem(Convolution(MOTION, grid), eta, prior=prior)
    b = np.random.default_rng(1).normal(size=576)
    expected = optimum(blur_matrix(MOTION, grid, "reflect"), eta, G) @ b
    assert_near(bayes(problem, max_iterations=60) @ b, expected)
    assert np.isnan(bayes(problem, max_iterations=60, max_bytes=0) @ b).all()


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reflect", "wrap"])
def test_one_dead_pixel(boundary):
    observed = np.arange(N) != 27
    R = bayes(
        jorim.Problem(Convolution(SYMMETRIC, GRID, boundary=boundary), 0.05, observed=observed)
    )
    expected = optimum(blur_matrix(SYMMETRIC, GRID, boundary), 0.05, observed=observed)
    assert_near(R @ DATA, expected @ DATA)


@pytest.mark.slow
def test_a_psf_as_wide_as_the_image_takes_the_dense_inverse(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(choice, "_DENSE_UP_TO", 0)
    grid = (24, 24)
    psf = np.random.default_rng(3).uniform(size=grid) ** 20
    R = tikhonov(Convolution(psf, grid, boundary="constant"), 0.05)
    assert sum(leaf.size for leaf in jax.tree.leaves(R)) == 576**2
    assert_near(R.to_dense(), optimum(blur_matrix(psf, grid, "constant"), 0.05))
    method = choice.for_products(jorim.Problem(Convolution(SKEW, grid), 0.05), np.inf)
    assert not isinstance(method, Factorized)


@pytest.mark.slow
def test_the_corrections_must_fit_in_max_bytes():
    R = tikhonov(Convolution(SKEW, GRID), 0.05, max_bytes=10_000)
    assert iterates(R)
    assert_near(R @ DATA, optimum(blur_matrix(SKEW, GRID, "reflect"), 0.05) @ DATA)


@pytest.mark.slow
@pytest.mark.parametrize(("eta", "direct"), [(0.05, True), (1e-4, False)])
def test_single_precision_iterates_where_rounding_would_show(eta, direct, single_precision):
    psf = np.array([0.0, 0.5, 0.5])  # the periodic blur is singular, and the true one is not
    R = tikhonov(Convolution(psf, 20, boundary="constant"), eta)
    assert R.dtype == np.float32 and iterates(R) != direct
    assert_near(R.to_dense(), optimum(blur_matrix(psf, (20,), "constant"), eta), 1e-4)


@pytest.mark.slow
def test_a_large_mean_costs_single_precision_no_digits(single_precision):
    factor = 100 * np.hstack([FACTOR, -FACTOR])
    prior = jorim.Prior(1e4 * MEAN, var=1.0, factor=factor)
    R = bayes(jorim.Problem(Convolution(SKEW, GRID), 0.05, prior=prior))
    G = np.eye(N) + 1e8 * np.outer(MEAN, MEAN) + factor @ factor.T
    assert_near(R.to_dense(), optimum(blur_matrix(SKEW, GRID, "reflect"), 0.05, G), 1e-4)


@jax.jit
@jax.value_and_grad
def squared_norm_of_the_image(parameters):
    psf, eta, mean = parameters
    problem = jorim.Problem(Convolution(psf, GRID), eta, prior=jorim.Prior(mean))
    return jnp.sum((bayes(problem, max_iterations=4) @ DATA) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("psf", [SKEW[:, :3], SYMMETRIC], ids=["skew", "symmetric"])
def test_a_traced_psf_takes_few_steps_and_has_derivatives(psf):
    def expected(step):
        psf_, eta, mean = (x + step * d for x, d in zip(parameters, direction, strict=True))
        G = np.eye(N) + np.outer(mean, mean)
        return np.sum((optimum(blur_matrix(psf_, GRID, "reflect"), eta, G) @ DATA) ** 2)

    parameters, direction = (psf, 0.05, MEAN), (SKEW[:, 1:], 0.1, FACTOR[:, 0])
    value, gradient = squared_norm_of_the_image(parameters)
    slope = sum(np.sum(g * d) for g, d in zip(gradient, direction, strict=True))
    assert value == pytest.approx(expected(0), rel=1e-10)
    assert slope == pytest.approx((expected(1e-5) - expected(-1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_a_traced_mask_and_a_batch_of_noise_levels():
    A = Convolution(SKEW, GRID, boundary="constant")

    def image(eta, observed):
        return bayes(jorim.Problem(A, eta, observed=observed)) @ DATA

    etas = np.array([0.05, 0.2])
    for eta, found in zip(etas, jax.jit(jax.vmap(image, (0, None)))(etas, OBSERVED), strict=True):
        matrix = blur_matrix(SKEW, GRID, "constant")
        assert_near(found, optimum(matrix, eta, observed=OBSERVED) @ DATA)


@pytest.mark.slow
def test_the_result_can_be_stored(tmp_path):
    problem = jorim.Problem(Convolution(SKEW, GRID), 0.05, prior=jorim.Prior(MEAN))
    R = bayes(problem.replace(observed=OBSERVED))
    jorim.save(tmp_path / "R.npz", R)
    assert_near(jorim.load(tmp_path / "R.npz") @ DATA, R @ DATA, 1e-12)


@pytest.mark.slow
def test_a_motion_blur_of_ordinary_size(monkeypatch):
    monkeypatch.undo()
    A, b = Convolution(MOTION, (96, 96)), np.random.default_rng(2).uniform(size=(96, 96))
    R = tikhonov(A, 0.03)
    assert not isinstance(R, Dense) and cost(R) < 30 * cost(A)
    x = np.asarray(R(b))
    assert_near(A.H(b - scipy.ndimage.convolve(x, MOTION)), 0.03**2 * x, 1e-9)

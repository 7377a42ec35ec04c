"""Priors from samples and from covariance functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import scipy.spatial.distance
import scipy.special
from operator_kinds import assert_close

import jorim
from jorim.operators import Convolution
from jorim.priors import from_samples, matern, squared_exponential

POINTS = np.random.default_rng(0).uniform(0, 4, (9, 2))[[0, *range(9)]]  # the first one twice


def covariance(prior):
    F = np.asarray(prior.factor.matrix)
    return np.diag(np.ravel(prior.var)) + F @ F.conj().T


def shrunk(C, s):
    return (1 - s) * C + s * np.diag(np.diag(C))


def matern_function(distance, nu):
    z = np.sqrt(2 * nu) * np.where(distance == 0, 1, distance)
    values = 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    return np.where(distance == 0, 1, values)


def draw(count, seed=0):
    """Samples of 12 correlated elements, and their true covariance."""
    C = 0.8 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    return np.random.default_rng(seed).multivariate_normal(np.ones(12), C, count), C


@pytest.mark.parametrize(
    "samples",
    [np.uint8(40 * np.abs(draw(6)[0])).reshape(6, 3, 4), draw(6)[0] + 1j * draw(6, 1)[0]],
    ids=["uint8 images", "complex"],
)
@pytest.mark.parametrize("s", [0, 0.3, 1])
def test_mean_and_shrunk_covariance(samples, s):
    prior = from_samples(samples, shrinkage=s)
    assert prior.factor.shape == (12, 6)
    assert_close(prior.mean, samples.mean(axis=0))
    assert_close(covariance(prior), shrunk(np.cov(samples.reshape(6, 12).T), s))


@pytest.mark.parametrize("count", [6, 3000])
def test_truncation_keeps_the_leading_components_and_every_variance(count):
    samples = draw(count)[0] * np.arange(1, 13)[None]
    C = np.cov(samples.T)
    values, vectors = np.linalg.eigh(C)
    kept = 0.7 * (vectors[:, -2:] * values[-2:]) @ vectors[:, -2:].T
    prior = from_samples(samples, shrinkage=0.3, rank=2)
    assert prior.factor.shape == (12, 2)
    assert_close(covariance(prior), kept + np.diag(np.diag(C - kept)))


@pytest.mark.parametrize("count", [2, 6, 3000])
def test_the_default_shrinkage_is_nearly_the_best_fixed_one(count):
    trials = [draw(count, seed) for seed in range(60)]
    default = sum(np.sum((covariance(from_samples(x)) - C) ** 2) for x, C in trials)
    pairs = [(np.cov(x.T), C) for x, C in trials]
    fixed = [sum(np.sum((shrunk(S, s) - C) ** 2) for S, C in pairs) for s in np.linspace(0, 1, 21)]
    assert default < 1.3 * min(fixed)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter_even_in_single_precision(scale):
    samples, _ = draw(6)
    prior = from_samples((scale * samples).astype(np.float32))
    assert prior.var.dtype == prior.factor.dtype == np.float32
    assert_close(covariance(prior) / scale**2, covariance(from_samples(samples)), 1e-5)


def test_the_shrinkage_ignores_the_unit_of_the_largest_element_and_a_faint_background():
    def shrinkage(samples):
        return from_samples(samples).var[0] / np.var(samples[:, 0], ddof=1)

    samples, last = draw(3000)[0], np.arange(12)[None] == 11
    assert_close(*(shrinkage(np.where(last, unit * samples, samples)) for unit in (10, 1e9)))
    noise = np.random.default_rng(0).normal(size=samples.shape)
    faint, empty = (np.where(np.arange(12)[None] < 6, samples, c * noise) for c in (1e-6, 0))
    assert_close(shrinkage(faint), shrinkage(empty), 0.05)


def test_samples_on_a_baseline_keep_their_digits(single_precision):
    samples, _ = draw(6)
    found = covariance(from_samples(1e8 + samples, shrinkage=0.3))
    assert_close(found, shrunk(np.cov(samples.T), 0.3), 1e-5)


@pytest.mark.parametrize("value", [0.1, np.nan])
def test_constant_or_missing_elements_leave_the_others_alone(value):
    samples = draw(6)[0]
    expected = np.pad(covariance(from_samples(samples[:, :9])), (0, 3))
    samples[:, 9:] = value
    for prior in (from_samples(samples), from_samples(jnp.asarray(samples))):
        assert_close(covariance(prior), expected)
        assert_close(prior.mean, np.nan_to_num(samples).mean(axis=0))


def test_samples_that_are_all_alike():
    assert_close(covariance(from_samples(np.ones((6, 12)))), np.zeros((12, 12)))


def test_large_images_need_no_matrix():
    samples = jax.ShapeDtypeStruct((20, 512, 512), float)
    memory = jax.jit(from_samples).lower(samples).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * 8 * samples.size


@pytest.mark.parametrize(("count", "rank"), [(2, None), (6, 2)])
def test_derivative_in_the_samples(count, rank):
    samples, direction = draw(count)[0], draw(count, 1)[0]

    @jax.jit
    @jax.value_and_grad
    def loss(t):
        prior = from_samples(samples + t * direction, rank=rank)
        return jnp.sum(prior.var**2) + jnp.sum((prior.factor.H @ prior.mean) ** 2)

    assert_close(loss(0.0)[1], (loss(1e-5)[0] - loss(-1e-5)[0]) / 2e-5, 1e-7)


@pytest.mark.slow
def test_a_learned_prior_beats_the_papers_on_its_mri_slice(data_folder):
    slices = np.moveaxis(scipy.io.loadmat(data_folder / "mri.mat")["D"][:, :, 0], -1, 0)
    truth, psf = slices[14].astype(float), np.full((11, 11), 1 / 121)
    blurred = scipy.ndimage.convolve(truth, psf)
    noise = np.random.default_rng(0).standard_normal(truth.shape)
    noise *= 0.01 * np.linalg.norm(blurred) / np.linalg.norm(noise)
    A = Convolution(psf, truth.shape)
    prior = from_samples(slices[np.r_[7:14, 15:22]])
    problem = jorim.Problem(A, noise.std(), prior=prior, P=jorim.baselines.tikhonov(A, 0.02831))
    image = jorim.inverse(problem, jorim.solve(problem, 14, accuracy=1e-2))(blurred + noise)
    assert np.linalg.norm(image - truth) / np.linalg.norm(truth) <= 0.155


@pytest.mark.parametrize("nu", [0.05, 0.5, 1, 1.5, 2.5, 3.5, 40])
def test_matern_on_points(nu):
    distance = scipy.spatial.distance.cdist(POINTS, POINTS)
    for length in (0.1, 1.3, 1e4):
        prior = matern(POINTS, length, nu=nu, variance=3.0)
        assert_close(prior.cov.matrix, 3 * matern_function(distance / length, nu))


@pytest.mark.parametrize(
    ("grid", "length", "spacing"),
    [(7, 20.0, 1), ((4, 5), (1, 3), 0.5), ((3, 1, 2), 2e-9, [1e-9] * 3)],
)
def test_a_grid_is_matrix_free_and_does_not_wrap_around(grid, length, spacing):
    cells = np.argwhere(np.ones(grid)) * spacing / np.array(length)
    prior = matern(grid, length, spacing=spacing, mean=np.ones(grid))
    assert isinstance(prior.cov, Convolution)
    assert_close(prior.mean, np.ones(grid))
    expected = matern_function(scipy.spatial.distance.cdist(cells, cells), 1.5)
    assert_close(prior.cov.to_dense(), expected)


@pytest.mark.parametrize("where", [7, np.arange(7)], ids=["grid", "points on a line"])
def test_squared_exponential(where):
    expected = 2 * np.exp(-(np.subtract.outer(np.arange(7), np.arange(7)) ** 2) / 18)
    prior = squared_exponential(where, 1.5, variance=2, spacing=0.5)
    assert_close(prior.cov.to_dense(), expected)


@pytest.mark.parametrize(("where", "nu"), [(POINTS, 0.5), (POINTS, 0.8), ((2, 5), 2.5)])
def test_derivatives_in_the_parameters(where, nu):
    points = np.argwhere(np.ones(where)) if isinstance(where, tuple) else where
    distance = scipy.spatial.distance.cdist(points, points)

    def total(length, variance):
        return jnp.sum(matern(where, length, nu=nu, variance=variance).cov @ np.ones(10))

    below, at, above = (matern_function(distance / (1.3 + h), nu).sum() for h in (-1e-5, 0, 1e-5))
    gradient = jax.jit(jax.grad(total, (0, 1)))(1.3, 2.0)
    assert_close(gradient, [2 * (above - below) / 2e-5, at], 1e-8)


def test_single_precision(single_precision):
    expected = matern_function(scipy.spatial.distance.cdist(POINTS, POINTS) * 100, 0.1)
    assert_close(matern(POINTS, 0.01, nu=0.1).cov.matrix, expected, 1e-5)


@pytest.mark.parametrize("apart", [0, 1e6])
def test_points_far_from_the_origin_or_from_each_other(apart, single_precision):
    points = POINTS + np.array([[5e8, 4e9]]) + apart * (np.arange(10)[:, None] > 4)
    expected = matern_function(scipy.spatial.distance.cdist(points, points), 1.5)
    assert_close(matern(points, 1.0).cov.matrix, expected, 1e-5)


def test_single_precision_is_kept_in_64_bit_mode():
    points = POINTS.astype(np.float32)
    assert jax.eval_shape(lambda: matern(points, 1, nu=1)).cov.dtype == np.float32
    assert jax.eval_shape(lambda: matern((4, 5), np.float32(1))).cov.dtype == np.float32


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: from_samples(np.ones((1, 4))), ValueError, r"at least two.*\(1, 4\)"),
        (lambda: from_samples(np.ones(4)), ValueError, r"samples must stack.*\(4,\)"),
        (lambda: from_samples([[1], [np.nan]]), ValueError, "samples must be finite"),
        (lambda: from_samples(POINTS, shrinkage=1.5), ValueError, "shrinkage must be at most 1"),
        (lambda: from_samples(POINTS, shrinkage=-1), ValueError, "shrinkage must not be negative"),
        (lambda: from_samples(POINTS, rank=0), ValueError, "rank must be an int of at least 1"),
        (lambda: matern(4, 0), ValueError, "length_scale must be positive"),
        (lambda: matern((4, 4), [1, 2, 3]), ValueError, r"length_scale.*2 axes.*\(3,\)"),
        (lambda: matern(4, 1, spacing=-1), ValueError, "spacing must not be negative"),
        (lambda: matern(4, 1, variance=-1), ValueError, "variance must not be negative"),
        (lambda: matern(4, 1, nu=0), ValueError, "nu must be positive"),
        (lambda: matern(4, 1, nu=[1, 2]), ValueError, "nu must be a scalar"),
        (lambda: jax.jit(lambda nu: matern(4, 1, nu=nu))(1.5), TypeError, "nu must be a constant"),
        (lambda: matern((0.5, 1.0), 1), TypeError, "where, as the shape of a grid, must be an int"),
        (lambda: matern((2, 2, 2, 2), 1), ValueError, "1 to 3 axes"),
        (lambda: matern(np.ones((2, 2, 2)), 1), ValueError, r"where must be.*\(2, 2, 2\)"),
        (lambda: matern(np.ones((10**5, 2)), 1), ValueError, "80,000,000,000 bytes.*grid"),
    ],
)
def test_mistakes(build, error, message):
    with pytest.raises(error, match=message):
        build()

"""The rules for Tikhonov's eta: `gcv`, `discrepancy` and `l_curve`."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jorim import ConvergenceWarning
from jorim.operators import Convolution, from_function
from jorim.parameters import discrepancy, gcv, l_curve
from jorim.testproblems import add_noise, heat, shepp_logan

OFFSETS = np.arange(-3.0, 4)
BELL = np.exp(-(OFFSETS[:, None] ** 2 + OFFSETS[None] ** 2) / 3) / 9
SKEW = BELL * np.exp(OFFSETS / 4)[None]
CASES = {
    "tall": lambda: (heat(60)[0].matrix[:, :40], heat(60)[1][:40]),
    "wide complex": lambda: ((1 + 2j) * heat(60)[0].matrix[20:], (1 - 1j) * heat(60)[1]),
    "cosine": lambda: (Convolution(BELL, (12, 12)), shepp_logan(12).ravel()),
    "fourier": lambda: (Convolution(SKEW, (12, 12), boundary="wrap"), shepp_logan(12).ravel()),
    "small blur": lambda: (Convolution(SKEW, (12, 12)), shepp_logan(12).ravel()),
}


@functools.cache
def case(name):
    """A, its matrix, noisy data, and the norm of the noise."""
    A, x = CASES[name]()
    clean = A @ x
    matrix = np.asarray(A.to_dense() if hasattr(A, "to_dense") else A)
    return A, matrix, np.asarray(add_noise(clean, 0.02)), 0.02 * np.linalg.norm(clean)


def tikhonov(matrix, eta):
    gram = matrix.conj().T @ matrix
    return np.linalg.solve(gram + eta**2 * np.eye(len(gram)), matrix.conj().T)


def gcv_score(matrix, b, eta):
    leftover = np.eye(len(b)) - matrix @ tikhonov(matrix, eta)
    return np.linalg.norm(leftover @ b) ** 2 / np.trace(leftover).real ** 2


@pytest.mark.parametrize("name", CASES)
def test_gcv_is_the_minimum_of_its_definition(name):
    A, matrix, b, _ = case(name)
    eta = float(gcv(A, b))
    smallest = max(np.linalg.svd(matrix, compute_uv=False)[-1], 1e-4)
    others = [*np.geomspace(2 * smallest, 10, 60), 0.99 * eta, 1.01 * eta]
    assert gcv_score(matrix, b, eta) <= min(gcv_score(matrix, b, other) for other in others)


def test_gcv_is_not_misled_by_one_small_coefficient():
    sigma = np.geomspace(1, 1e-5, 20)
    b = sigma + 1e-2 * (-1) ** np.arange(20)
    b[-3:] *= [0.1, 0.01, 0.001]
    eta = float(gcv(np.diag(sigma), b))
    assert gcv_score(np.diag(sigma), b, 1e-6) < gcv_score(np.diag(sigma), b, eta)
    assert 1e-3 < eta < 1e-1


def test_gcv_does_not_damp_exact_data():
    sigma = np.geomspace(1, 0.01, 20)
    with pytest.warns(ConvergenceWarning, match="no noise"):
        assert gcv(np.diag(sigma), sigma**2) < 1e-4


@pytest.mark.parametrize(("middle", "deeper"), [(1.7, 1), (2.2, 0)])
def test_gcv_finds_the_deeper_of_two_minima(middle, deeper):
    sigma = np.repeat([1.0, 1e-1, 1e-4, 0], 10)
    matrix, b = np.diag(sigma), np.repeat([30, 0.8, middle, 1], 10)
    etas = np.geomspace(1e-6, 10, 400)
    scores = np.array([gcv_score(matrix, b, eta) for eta in etas])
    dips = 1 + np.flatnonzero((scores[1:-1] < scores[:-2]) & (scores[1:-1] < scores[2:]))
    assert len(dips) == 2 and np.argmin(scores[dips]) == deeper
    assert_allclose(gcv(matrix, b), etas[dips[deeper]], rtol=0.04)


@pytest.mark.parametrize("name", CASES)
def test_discrepancy_leaves_the_noise_as_residual(name):
    A, matrix, b, noise = case(name)
    eta = float(discrepancy(A, b, noise))
    assert_allclose(np.linalg.norm(b - matrix @ tikhonov(matrix, eta) @ b), noise, rtol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_l_curve_is_the_point_of_greatest_curvature(name):
    A, matrix, b, _ = case(name)
    etas = np.geomspace(1e-4, 0.3, 300)
    solutions = np.array([tikhonov(matrix, eta) @ b for eta in etas])
    curve = np.log([np.linalg.norm(v, axis=1) for v in (solutions @ matrix.T - b[None], solutions)])
    (dx, dy) = first = np.gradient(curve, axis=1)
    (ddx, ddy) = np.gradient(first, axis=1)
    curvature = (dx * ddy - dy * ddx) / (dx**2 + dy**2) ** 1.5
    curvature[etas < np.linalg.svd(matrix, compute_uv=False)[-1]] = -np.inf
    assert_allclose(l_curve(A, b), etas[np.argmax(curvature)], rtol=0.03)


def all_rules(A, b, noise):
    return np.array([gcv(A, b), discrepancy(A, b, noise), l_curve(A, b)])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_eta_has_the_units_of_A(unit):
    _, matrix, b, noise = case("tall")
    scaled = all_rules(unit * matrix, b / unit, noise / unit)
    assert_allclose(scaled, unit * all_rules(matrix, b, noise), rtol=1e-4)


@pytest.fixture(scope="module")
def large_blur():
    A = Convolution(BELL, (64, 64))
    clean = A(shepp_logan(64))
    return A, np.asarray(add_noise(clean, 0.02)), 0.02 * np.linalg.norm(clean)


@pytest.mark.slow
def test_matrix_free_path_agrees_with_the_transform(large_blur):
    A, b, noise = large_blur
    opaque = from_function(lambda x: 1e-9 * A(x), A.in_shape)
    ratios = all_rules(opaque, b, noise) / (1e-9 * all_rules(A, b, noise))
    assert np.all(np.abs(ratios - 1) < [0.02, 1e-3, 1e-3])  # GCV's trace is an estimate
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        gcv(opaque, b, max_steps=5)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda b: l_curve(opaque, b))(b)


def test_matrix_free_path_survives_a_breakdown():
    A = from_function(lambda x: jax.numpy.tile(2 * x, 2), 2100)  # every singular value is √8
    b = np.repeat([1.0, 2.0], 2100)
    expected = scipy.optimize.brentq(lambda e: 0.5 + 4.5 * (e**2 / (8 + e**2)) ** 2 - 1, 0.1, 10)
    assert_allclose(discrepancy(A, b, np.sqrt(2100)), expected)


@pytest.mark.slow
def test_single_precision(large_blur):
    A, b, noise = large_blur
    expected = all_rules(A, b, noise)
    with jax.enable_x64(False):
        A = Convolution(BELL, (64, 64))
        assert gcv(A, b).dtype == np.float32
        assert_allclose(all_rules(A, b, noise), expected, rtol=1e-3)
        assert_allclose(all_rules(from_function(A, A.in_shape), b, noise), expected, rtol=0.02)


def test_works_under_jit_and_vmap():
    A, _, b, noise = case("tall")
    levels = np.array([noise, 2 * noise, 1e-9 * noise])
    etas = jax.jit(jax.vmap(lambda level: discrepancy(A, b, level)))(levels)
    assert_allclose(etas, [*(discrepancy(A, b, level) for level in levels[:2]), np.nan])


def test_mistakes_are_named():
    A, _, b, noise = case("tall")
    with pytest.raises(ValueError, match="noise_norm must be below"):
        discrepancy(A, b, 100 * noise)
    with pytest.raises(ValueError, match="noise_norm must be above"):
        discrepancy(A, b, 1e-9 * noise)
    with pytest.raises(ValueError, match=r"b must have shape \(60,\)"):
        gcv(A, b[:40])
    with pytest.raises(ValueError, match="b must not be all zero"):
        l_curve(A, 0 * b)
    with pytest.raises(ValueError, match="A must not be zero"):
        gcv(0 * A, b)
    with pytest.raises(ValueError, match="max_bytes"):
        gcv(A, b, max_bytes=100)


def test_a_large_blur_keeps_its_transform_under_jit(large_blur):
    A, b, _ = large_blur
    assert_allclose(jax.jit(lambda b: gcv(A, b))(b), gcv(A, b), rtol=1e-6)


def test_under_jit_an_infinity_gives_nan_rather_than_a_hang():
    _, matrix, b, _ = case("tall")
    assert np.isnan(jax.jit(gcv)(np.where(np.eye(60, 40), np.inf, matrix), b))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
from numpy.testing import assert_allclose

from jorim.operators import Dense, check_adjoint
from jorim.testproblems import add_noise, blur, heat, shepp_logan, tomography

ANGLES = [0.0, 17.0, 45.0, 90.0, 133.0]


def heat_matrix(n, kappa):
    t = (np.arange(n) + 0.5) / n
    column = t**-1.5 * np.exp(-1 / (4 * kappa**2 * t)) / (2 * kappa * np.sqrt(np.pi) * n)
    return np.tril(scipy.linalg.toeplitz(column))


@pytest.mark.parametrize(("n", "kappa"), [(1, 1), (7, 0.5), (40, 2.0)])
def test_heat_is_the_midpoint_rule(n, kappa):
    A, _ = heat(n, kappa)
    assert isinstance(A, Dense)
    assert_allclose(A.to_dense(), heat_matrix(n, kappa), rtol=1e-12)


def test_heat_pulse_rises_peaks_and_decays():
    x = np.asarray(heat(40)[1])  # entry i is at s = (i + 1) / 2
    assert_allclose(x[[1, 3, 4, 5, 7]], [0.1875, 0.75, 1, 0.75, 0.75 * np.exp(-2)])
    assert x[19] > 0 and not x[20:].any()


@pytest.mark.parametrize("kappa", [0.05, 1.3])  # at 0.05 the start of the kernel underflows
def test_heat_is_differentiable_in_kappa(kappa):
    weights = np.random.default_rng(0).standard_normal((40, 40))
    slope = jax.grad(lambda k: jnp.sum(weights * heat(40, k)[0].matrix))(kappa)
    h = 1e-7 * kappa
    expected = np.sum(weights * (heat_matrix(40, kappa + h) - heat_matrix(40, kappa - h))) / (2 * h)
    assert_allclose(slope, expected, rtol=1e-6)


def test_phantom_has_its_landmarks():
    image = np.asarray(shepp_logan(101))
    assert set(np.unique(image)) == {0, 0.1, 0.2, 0.3, 0.4, 1}
    assert (image[50, 50], image[32, 50], image[68, 50], image[5, 50]) == (0.2, 0.3, 0.2, 1)
    assert (image[35, 34], image[65, 34]) == (0, 0.2)  # the left ventricle leans outwards


@pytest.mark.parametrize("psf", [3, np.arange(6.0).reshape(2, 3)], ids=["box", "given"])
def test_blur_matches_scipy(psf):
    A, x = blur(12, psf, boundary="wrap")
    kernel = np.ones((3, 3)) / 9 if np.isscalar(psf) else psf
    assert_allclose(A(x), scipy.ndimage.convolve(x, kernel, mode="wrap"), atol=1e-13)


def test_blur_takes_an_integer_image():
    A, x = blur(np.full(9, 255, np.uint8), 3)
    assert_allclose(A(x), 255)


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize("detectors", [None, 6])
def test_tomography_rotates_and_sums(matrix_free, detectors):
    A, x = tomography(12, ANGLES, detectors=detectors, matrix_free=matrix_free)
    assert (A.in_shape, A.out_shape) == (x.shape, (5, detectors or 20))
    image = np.random.default_rng(0).random((12, 12))
    rotated = [scipy.ndimage.rotate(np.pad(image, 4), -a, reshape=False, order=1) for a in ANGLES]
    seen = slice(7, 13) if detectors else slice(None)
    assert_allclose(A(image), np.sum(rotated, axis=1)[:, seen], atol=1e-12)
    assert check_adjoint(A) < 1e-13


def test_matrix_free_tomography_is_differentiable_in_its_angles():
    def sinogram(shift):
        A, x = tomography(12, jnp.array([17.0, 133.0]) + shift, matrix_free=True)
        return A(x)

    _, slope = jax.jvp(sinogram, (0.0,), (1.0,))
    assert_allclose(slope, (sinogram(1e-6) - sinogram(-1e-6)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("unit", [1.0, 1e-12j])
def test_noise_has_the_level_asked_for(unit):
    b = unit * np.arange(12.0).reshape(3, 4)
    first, second = (add_noise(b, 0.05, key=jax.random.key(seed)) for seed in (1, 2))
    assert_allclose(np.linalg.norm(first - b), 0.05 * np.linalg.norm(b))
    assert np.all(first != second)
    assert np.array_equal(add_noise(b, 0.05), add_noise(b, 0.05))


def test_single_precision(single_precision):
    for A, x in heat(40), blur(12, 3), tomography(12, ANGLES):
        b = add_noise(A(x), 0.01)
        assert b.dtype == np.float32 and np.isfinite(b).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: heat(0), ValueError, "n must"),
        (lambda: heat(8, 0.0), ValueError, "kappa must be positive"),
        (lambda: blur(8, 2.5), TypeError, "psf must be an int"),
        (lambda: blur(np.ones((2, 2, 2, 2))), ValueError, "image must have one to three axes"),
        (lambda: tomography(8, []), ValueError, "angles must"),
        (lambda: tomography(8, detectors=0), ValueError, "detectors must"),
        (lambda: jax.jit(lambda a: tomography(8, a))(1.0), TypeError, "matrix_free=True"),
        (lambda: add_noise([1.0], -0.1), ValueError, "level must not be negative"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()

"""`VaryingConvolution`, against SciPy's convolution of each pixel and against PyLops."""

import io

import jax
import numpy as np
import pylops
import pytest
from gaussian import normal
from operator_kinds import assert_close
from sparse_problems import varying_matrix

import jorim
from jorim.operators import Convolution, VaryingConvolution, _varying, check_adjoint

CASES = {
    "plane": ((3, 2, 3, 4), (9, 8), None),
    "line": ((4, 5), (20,), [[-3.0, 0.5, 1.0, 12.25]]),
    "one PSF": ((1, 1, 3, 3), (4, 5), None),
    "a PSF for each pixel": ((5, 4, 3, 3), (5, 4), None),
    "volume": ((2, 1, 3, 3, 2, 3), (4, 3, 5), None),
}


@pytest.mark.sample("plane-reflect", "line-constant")
@pytest.mark.parametrize("boundary", ["constant", "reflect", "wrap"])
@pytest.mark.parametrize("case", CASES)
def test_each_pixel_is_spread_by_its_own_psf(case, boundary):
    size, shape, positions = CASES[case]
    psfs = normal(np.random.default_rng(0), size, complex_=case == "line")
    op = VaryingConvolution(psfs, shape, positions=positions, boundary=boundary)
    matrix, identity = varying_matrix(psfs, shape, positions, boundary), np.eye(op.shape[0])
    assert_close(op @ identity, matrix, 1e-13)
    assert_close(op.H @ identity, matrix.conj().T, 1e-13)


def test_it_equals_the_operator_of_pylops(monkeypatch):
    monkeypatch.setattr(_varying, "_HELD", 1)  # so that the images are taken one at a time
    rng, positions = np.random.default_rng(0), [np.array([2, 7, 12]), np.array([3, 9])]
    psfs, images = rng.random((3, 2, 5, 3)), rng.random((2, 16, 13))
    theirs = pylops.signalprocessing.NonStationaryConvolve2D((16, 13), psfs, *positions)
    ours = VaryingConvolution(psfs, (16, 13), positions=positions)
    assert_close(ours(images), np.array([theirs @ image for image in images]), 1e-13)
    assert_close(ours.H(images), np.array([theirs.H @ image for image in images]), 1e-13)


@pytest.mark.sample("reflect")
@pytest.mark.parametrize("boundary", ["constant", "reflect", "wrap"])
def test_equal_psfs_are_a_convolution_even_if_wider_than_the_image(boundary):
    psf = np.random.default_rng(0).random((4, 13))
    op = VaryingConvolution(np.tile(psf, (3, 2, 1, 1)), (7, 5), boundary=boundary)
    assert_close(op.to_dense(), Convolution(psf, (7, 5), boundary=boundary).to_dense(), 1e-13)


def test_the_derivative_in_the_psfs():
    rng = np.random.default_rng(0)
    (psfs, step), (x, y) = rng.random((2, 3, 2, 3, 4)), rng.random((2, 72))
    gradient = jax.grad(lambda psfs: x @ (VaryingConvolution(psfs, (9, 8)).H @ y))(psfs)
    assert np.sum(gradient * step) == pytest.approx(y @ varying_matrix(step, (9, 8)) @ x)


def test_it_is_saved_with_its_positions():
    psfs, file = np.random.default_rng(0).random((2, 5)), io.BytesIO()
    op = VaryingConvolution(psfs, 20, positions=[0.1, 7], boundary="wrap")
    jorim.save(file, op)
    loaded = jorim.load(io.BytesIO(file.getvalue()))
    assert jax.tree.structure(loaded) == jax.tree.structure(op)
    assert_close(loaded.to_dense(), varying_matrix(psfs, (20,), [[0.1, 7]], "wrap"), 1e-13)
    check_adjoint(loaded)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"psfs": np.ones((3, 3))}, r"psfs must have 4 axes .* \(3, 3\)"),
        ({"psfs": np.full((2, 2, 3, 3), np.nan)}, "psfs must be finite"),
        ({"positions": [[0, 1, 2], [0, 1]]}, r"lengths \(2, 2\) .* \(3, 2\)"),
        ({"positions": [0, 5]}, "an array for each axis"),
        ({"positions": [[4, 1], [0, 1]]}, "strictly ascending"),
        ({"boundary": "nearest"}, "boundary must be one of"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        VaryingConvolution(**{"psfs": np.ones((2, 2, 3, 3)), "shape": (6, 6)} | change)

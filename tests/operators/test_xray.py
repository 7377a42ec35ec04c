"""`XRay`, against exact line integrals and scikit-image."""

import io

import jax
import numpy as np
import pytest
from jax import export
from operator_kinds import assert_close
from scanners import (
    DETECTORS,
    FAN,
    SCANNERS,
    SHAPE,
    WHOLE_TURN,
    blobs,
    distance,
    line_integrals,
    scanner,
    scikit_image_scan,
)
from skimage.transform import radon

import jorim
from jorim.operators import XRay, check_adjoint


@pytest.mark.parametrize("name", SCANNERS)
@pytest.mark.sample("uneven and off centre", "a distant fan")
def test_exact_line_integrals(name):
    A = scanner(name)
    assert distance(A(blobs()), line_integrals(**SCANNERS[name])) < 0.01
    assert check_adjoint(A) < 1e-13


@pytest.mark.core
def test_the_sparse_form_is_the_same_map():
    name, image = "a fan, uneven and off centre", np.random.default_rng(0).normal(size=SHAPE)
    assert_close(scanner(name, matrix_free=False)(image), scanner(name)(image))


def test_the_matrix_free_form_is_not_saved():
    with pytest.raises(TypeError, match=r"XRay\(matrix_free\).*cannot be stored"):
        jorim.save(io.BytesIO(), scanner("half a turn"))


def test_radon():
    image, _, sinogram, A = scikit_image_scan()
    assert distance(A(image), sinogram.T) < 0.005


def test_radon_of_an_even_size_turns_about_a_pixel_off_the_centre():
    image, angles = blobs((62, 62)) * (np.hypot(*np.indices((62, 62)) - 31) < 30), [0, 40, 90, 130]
    A = XRay((63, 63), angles, 62, offset=0.5)
    assert distance(A(np.pad(image, (0, 1))), radon(image, angles).T) < 0.005


def test_si_units_in_single_precision(single_precision):
    metre = 2e-8
    lengths = {name: metre * value for name, value in FAN.items()}
    A = XRay(SHAPE, WHOLE_TURN, DETECTORS, pixel_size=metre, **lengths)
    b = A(blobs())
    assert b.dtype == np.float32
    assert distance(b / metre, line_integrals(WHOLE_TURN, **FAN)) < 0.01


@pytest.mark.parametrize("matrix_free", [False, True])
def test_export(matrix_free):
    A, image = XRay((2, 3), [0, 90], 3, matrix_free=matrix_free), np.array([[1.0, 2, 3], [4, 5, 6]])
    program = export.export(jax.jit(lambda A, x: A(x)))(A, image).serialize()
    assert_close(export.deserialize(program).call(A, image), [[5, 7, 9], [7.5, 10.5, 3]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (4, 4, 4)}, "shape must be .* 2-D"),
        ({"angles": []}, "angles must be a vector"),
        ({"angles": np.eye(2)}, "angles must be a vector"),
        ({"angles": [0, np.nan]}, "angles must be finite"),
        ({"detectors": 0}, "detectors must be"),
        ({"pixel_size": 0}, "pixel_size must be positive"),
        ({"detector_size": -1}, "detector_size must not be negative"),
        ({"offset": [1, 2]}, "offset must be a scalar"),
        ({"offset": 30}, "no ray meets the image"),
        ({"source_distance": 50}, "only source_distance"),
        ({"source_distance": 5, "detector_distance": 50}, "source is inside the image"),
        ({"source_distance": 50, "detector_distance": 20}, "measured from the source"),
        ({"shape": (10**5, 10**5), "angles": range(10**4), "detectors": 10**5}, "matrix_free"),
    ],
)
def test_bad_geometry(change, message):
    with pytest.raises(ValueError, match=message):
        XRay(**{"shape": (8, 8), "angles": [0, 45], "detectors": 11} | change)


def test_likely_mistakes():
    with pytest.warns(UserWarning, match="radians") as caught:
        XRay((8, 8), np.linspace(0, 2 * np.pi, 9), 11)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="unit of pixel_size"):
        XRay((8, 8), [0, 45], 11, detector_size=1e-3)
    with pytest.raises(TypeError, match="matrix_free=True"):
        jax.jit(lambda angles: XRay((8, 8), angles, 11))(np.zeros(2))

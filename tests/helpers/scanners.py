"""CT scanners, and an object whose line integrals are known exactly."""

import functools

import numpy as np
from skimage.transform import radon

from jorim.operators import XRay

SHAPE, VIEWS, DETECTORS = (49, 60), 150, 131
"""Shared by most tests, which then share compiled programs."""

BLOBS = [(9, 6, 3.5, 1), (-8, -10, 3, 0.7), (0, 0, 6, 0.5), (-18, 7, 2.5, 1)]
"""Gaussians, by their x, y and width in pixels, and their height."""

WHOLE_TURN = np.linspace(0, 360, VIEWS, endpoint=False)
UNEVEN = np.r_[np.linspace(0, 1 / 2, 100, endpoint=False), np.linspace(1 / 2, 1, 50, False)]
FAN = {"source_distance": 45.0, "detector_distance": 100.0}  # the image fills 120° of it
NARROW_FAN = {"source_distance": 150.0, "detector_distance": 200.0}  # the detector spans 47°
RADII = np.hypot(*(np.indices(SHAPE) - np.array([24, 29.5])[:, None, None]))
SCANNERS = {
    "half a turn": {"angles": WHOLE_TURN / 2},
    "a whole turn, backwards": {"angles": 40 - WHOLE_TURN},
    "uneven and off centre": {"angles": 180 * UNEVEN[::-1], "offset": -7.3},
    "fine detectors": {"angles": WHOLE_TURN / 2, "detector_size": 0.6},
    "coarse detectors": {"angles": WHOLE_TURN / 2, "detector_size": 2.0},
    "a wide fan": {"angles": WHOLE_TURN, **FAN},
    "a fan, uneven and off centre": {"angles": 360 * UNEVEN, "offset": 2.6, **FAN},
    "the axis near an edge": {"angles": WHOLE_TURN, "offset": 58.3},
    "the axis near the other edge of a fan": {"angles": WHOLE_TURN, "offset": -60.6, **NARROW_FAN},
    "a short fan scan": {"angles": 300 - WHOLE_TURN * 227 / 360, **NARROW_FAN},
    "a fan over 345°": {"angles": WHOLE_TURN * 345 / 360, "offset": 5, **NARROW_FAN},
    "a distant fan": {
        "angles": WHOLE_TURN,
        "offset": 3.4,
        "source_distance": 250,
        "detector_distance": 400,
    },
    "golden angles": {"angles": 111.246 * np.arange(VIEWS)},
}


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def blobs(shape=SHAPE):
    rows, columns = np.indices(shape)
    x, y = columns - (shape[1] - 1) / 2, (shape[0] - 1) / 2 - rows
    return sum(h * np.exp(-((x - u) ** 2 + (y - v) ** 2) / (2 * w**2)) for u, v, w, h in BLOBS)


def line_integrals(angles, detector_size=None, offset=0, source_distance=None, detector_distance=1):
    """Exact, from two points of each ray as complex numbers."""
    along = np.exp(1j * np.radians(angles))[:, None]
    index = np.arange(DETECTORS) - (DETECTORS - 1) / 2 - offset
    if source_distance is None:
        start = index * (detector_size or 1) * along
        end = start + 1j * along
    else:
        start = -source_distance * 1j * along
        size = detector_size or detector_distance / source_distance
        end = start + (1j * detector_distance + index * size) * along
    heading = (end - start) / abs(end - start)
    return sum(
        h * w * np.sqrt(2 * np.pi) * np.exp(-((((u + 1j * v - start) / heading).imag / w) ** 2) / 2)
        for u, v, w, h in BLOBS
    )


@functools.cache
def scanner(name, matrix_free=True):
    return XRay(SHAPE, detectors=DETECTORS, **SCANNERS[name], matrix_free=matrix_free)


@functools.cache
def scikit_image_scan():
    """Its axis is at index size // 2, which is the centre for an odd size."""
    image, angles = blobs((61, 61)), np.arange(0.0, 180, 2)
    image[20:30, 35:50] += 1  # edges, which tell the filters apart
    image *= np.hypot(*np.indices(image.shape) - 30) < 30
    return image, angles, radon(image, angles), XRay(image.shape, angles, 61)

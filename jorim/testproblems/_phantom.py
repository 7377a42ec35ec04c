"""The head phantom of Shepp and Logan (1974), with the higher contrast of Toft (1996)."""

from __future__ import annotations

import numpy as np
from jax import Array

from jorim._core.arrays import as_array, as_count

# Intensity in tenths, the two semi-axes, the centre's x and y, and the tilt in degrees.
_ELLIPSES = (
    (10, 0.69, 0.92, 0.0, 0.0, 0),
    (-8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-2, 0.11, 0.31, 0.22, 0.0, -18),
    (-2, 0.16, 0.41, -0.22, 0.0, 18),
    (1, 0.21, 0.25, 0.0, 0.35, 0),
    (1, 0.046, 0.046, 0.0, 0.1, 0),
    (1, 0.046, 0.046, 0.0, -0.1, 0),
    (1, 0.046, 0.023, -0.08, -0.605, 0),
    (1, 0.023, 0.023, 0.0, -0.606, 0),
    (1, 0.023, 0.046, 0.06, -0.605, 0),
)


def shepp_logan(size: int = 128) -> Array:
    """Make the modified (high-contrast) Shepp–Logan phantom, a test image of a head.

    Args:
        size: the number of pixels along each side, an int.

    Returns:
        An array of shape (size, size), with values from 0 to 1.

    Raises:
        ValueError: if `size` is less than 2.

    Example:
        Simulate a CT scan of the phantom with 60 views.

        >>> scanner = jorim.operators.XRay((32, 32), np.arange(0, 180, 3), 47)
        >>> print(scanner(jorim.testproblems.shepp_logan(32)).shape)
        (60, 47)

    See Also:
        `testproblems.blur` and `testproblems.tomography` use this image.
    """
    size = as_count(size, "size", least=2)
    axis = np.linspace(-1, 1, size)
    points = axis[None, :] - 1j * axis[:, None]  # x + iy, with y pointing up
    tenths = np.zeros((size, size), int)
    for intensity, width, height, x, y, tilt in _ELLIPSES:
        local = (points - complex(x, y)) * np.exp(-1j * np.radians(tilt))
        tenths += intensity * ((local.real / width) ** 2 + (local.imag / height) ** 2 <= 1)
    return as_array(tenths / 10, "the phantom")

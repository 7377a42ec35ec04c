"""Image deblurring: Experiment 2 of Chung and Chung (2016)."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jorim._core.arrays import as_array, as_count, is_traced
from jorim._core.typing import ArrayLike
from jorim.operators import Convolution
from jorim.testproblems._phantom import shepp_logan


def blur(
    image: int | ArrayLike = 128, psf: int | ArrayLike = 11, *, boundary: str = "reflect"
) -> tuple[Convolution, Array]:
    """Make a deblurring problem: a blur, and a sharp image to apply it to.

    Args:
        image: an array with one to three axes, or an int, the size of a Shepp–Logan phantom.
        psf: the point spread function, an array with as many axes, or an int, the width of a box
            that averages.
        boundary: "reflect", "wrap" or "constant", as for `Convolution`.

    Returns:
        A `Convolution` A, and the image x as an array.

    Raises:
        ValueError: if `image` has more than three axes, or `psf` or `boundary` does not fit it.

    Example:
        Blur the phantom with a 3 × 3 box, and measure how much it changes.

        >>> A, x = jorim.testproblems.blur(32, psf=3)
        >>> print(f"{np.linalg.norm(A(x) - x) / np.linalg.norm(x):.2f}")
        0.66

    See Also:
        `operators.Convolution` is the operator that it returns.
        `testproblems.add_noise` makes the data noisy.
    """
    x = shepp_logan(as_count(image, "image", least=2)) if _is_size(image) else image
    x = as_array(x, "image")
    if not 1 <= x.ndim <= 3:
        raise ValueError(f"image must have one to three axes, got shape {x.shape}")
    if np.isscalar(psf):
        width = as_count(psf, "psf", least=1)
        psf = np.full((width,) * x.ndim, width**-x.ndim, np.finfo(x.dtype).dtype)
    return Convolution(psf, x.shape, boundary=boundary), x


def _is_size(image: Any) -> bool:
    """A single number, in any of the forms that a count may take."""
    return not is_traced(image) and not isinstance(image, list | tuple) and np.size(image) == 1

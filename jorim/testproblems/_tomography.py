"""Parallel-beam X-ray tomography: Experiment 3 of Chung and Chung (2016)."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jorim._core.arrays import as_array, as_count, is_complex, is_traced
from jorim._core.control import scan
from jorim._core.typing import ArrayLike
from jorim.operators import Operator, Sparse
from jorim.operators._algebra import Builtin
from jorim.testproblems._phantom import shepp_logan


def tomography(
    size: int = 128,
    angles: ArrayLike = range(0, 180, 3),
    *,
    detectors: int | None = None,
    matrix_free: bool = False,
) -> tuple[Operator, Array]:
    """Make the paper's CT problem: a projection operator, and the Shepp–Logan phantom.

    For each angle, the image is padded with zeros, rotated clockwise by bilinear interpolation, and
    summed down its columns. For a scanner of your own, use `operators.XRay`.

    Args:
        size: the number of pixels along each side, an int of at least 2.
        angles: a vector with the angle of each view, in degrees.
        detectors: how many there are in each view, an int. They are one pixel apart and centred
            on the image. By default there are enough to see all of it.
        matrix_free: whether to compute the weights in each product, instead of storing a sparse
            matrix. The angles can then be traced.

    Returns:
        An `Operator` A from images to sinograms of views × detectors, and the phantom x, an array
        of shape (size, size).

    Raises:
        ValueError: if `angles` is not a real vector.
        TypeError: if it is traced without `matrix_free`.

    Example:
        Make a sinogram of 18 views. Each view adds up to about the sum of the image.

        >>> A, x = jorim.testproblems.tomography(32, angles=range(0, 180, 10))
        >>> sinogram = A(x)
        >>> print(sinogram.shape, f"{sinogram[5].sum() / x.sum():.2f}")
        (18, 48) 1.01

    See Also:
        `operators.XRay` models a real scanner.
        `testproblems.shepp_logan` makes the image alone.
    """
    x = shepp_logan(size)
    size = len(x)
    degrees = jnp.atleast_1d(as_array(angles, "angles"))
    if degrees.ndim != 1 or not degrees.size or is_complex(degrees.dtype):
        raise ValueError(
            f"angles must be a list of real degrees, got {degrees.dtype} of shape {degrees.shape}"
        )
    detectors = _padded(size) if detectors is None else as_count(detectors, "detectors", least=1)
    if matrix_free:
        return Radon(size, degrees, detectors), x
    if is_traced(degrees):
        raise TypeError("angles can be traced only with matrix_free=True")
    views = [_view_matrix(angle, size, detectors) for angle in np.asarray(degrees, float)]
    matrix = scipy.sparse.vstack(views).astype(degrees.dtype)
    return Sparse(matrix).reshape(x.shape, (len(degrees), detectors)), x


def _padded(size: int) -> int:
    """The width of a square that holds the image at any angle, with a pixel to spare all round."""
    return size + 2 * (math.ceil(size * (math.sqrt(2) - 1) / 2) + 1)


def _stencil(xp: Any, angle: Any, size: int, detectors: int) -> tuple[Any, Any]:
    """The pixels that each detector's ray interpolates, and their weights; a row for each ray."""
    length = _padded(size)
    across = xp.arange(detectors, dtype=angle.dtype)[:, None] - (detectors - 1) / 2
    along = xp.arange(length, dtype=angle.dtype)[None, :] - (length - 1) / 2
    cos, sin = xp.cos(xp.deg2rad(angle)), xp.sin(xp.deg2rad(angle))

    def neighbours(offset: Any) -> list[tuple[Any, Any]]:
        position = offset + (size - 1) / 2
        below = xp.floor(position)
        pairs = (below, below + 1 - position), (below + 1, position - below)
        return [
            (xp.clip(index, 0, size - 1).astype(np.int32), weight * (index >= 0) * (index < size))
            for index, weight in pairs
        ]

    corners = [
        (row * size + column, row_weight * column_weight)
        for row, row_weight in neighbours(cos * along - sin * across)
        for column, column_weight in neighbours(sin * along + cos * across)
    ]
    pixels, weights = zip(*corners, strict=True)
    return xp.concatenate(pixels, axis=1), xp.concatenate(weights, axis=1)


def _view_matrix(angle: Any, size: int, detectors: int) -> Any:
    pixels, weights = _stencil(np, angle, size, detectors)
    rays, _ = used = np.nonzero(weights)
    return scipy.sparse.csr_array((weights[used], (rays, pixels[used])), (detectors, size**2))


class Radon(Builtin):
    """The matrix-free form. Both products use the same weights, so the adjoint is exact."""

    def __init__(self, size: int, angles: Array, detectors: int) -> None:
        super().__init__((size, size), (len(angles), detectors))
        self.angles = angles

    def _rays(self, angle: Array) -> tuple[Array, Array]:
        pixels, weights = _stencil(jnp, angle, self.in_shape[0], self.out_shape[1])
        return pixels, weights[..., None]

    def forward(self, X: Array) -> Array:
        def project(angle: Array) -> Array:
            pixels, weights = self._rays(angle)
            return jnp.sum(weights * X[pixels], axis=1)

        return lax.map(project, self.angles).reshape(self.shape[0], -1)

    def adjoint(self, Y: Array) -> Array:
        def back_project(image: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
            angle, readings = view
            pixels, weights = self._rays(angle)
            return image.at[pixels].add(weights * readings[:, None]), None

        blank = jnp.zeros((self.shape[1], Y.shape[1]), Y.dtype)
        return scan(back_project, blank, (self.angles, Y.reshape(*self.out_shape, -1)))[0]

"""A factor L with LLᴴ = C, for a covariance C that may be singular. It is the first of these:

1. the square root of a diagonal matrix or of a filter;
2. Cholesky's, if C is small or stored in full;
3. for a stationary covariance on a grid, the square root of the periodic one on a grid twice as
   wide, if that is semidefinite (circulant embedding: Dietrich and Newsam, 1997).
"""

from typing import Any

import jax
import jax.numpy as jnp
import scipy
from jax import Array

from jorim._core.control import compiled
from jorim._linalg.cholesky import shifted_cholesky
from jorim._linalg.columns import root
from jorim.operators import Convolution, Operator
from jorim.operators._convert import convert
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._cosine import to_block, to_images
from jorim.operators._structure import (
    as_convolution,
    nearest_transform,
    square_root,
    stored_matrix,
)

_SMALL = 1024
"""Up to this order, the matrix and its factor cost less than the products that they save."""

_TOLERANCE = 1e-4
"""How far LLᴴ may be from C, beside its variances. Draws without a factor are no more accurate."""


def factor_of(C: Operator) -> tuple[Operator, Any] | None:
    """L, and whether it turned out too inexact to use; None if C has no factor of these kinds."""
    if jax.eval_shape(square_root, C) is not None:
        return _square_root(C), False
    if C.shape[0] <= _SMALL or stored_matrix(C) is not None:
        return _cholesky(C)
    if (kernel := as_convolution(C)) is not None and kernel.boundary == "constant":
        return _embedding(kernel)
    return None


@compiled()
def _square_root(C: Operator) -> Any:
    return square_root(C)


@compiled()
def _cholesky(C: Operator) -> tuple[Operator, Array]:
    """It fails if some variances are rounding errors, as those of a projection may be."""
    factor = shifted_cholesky(C._matrix().astype(C.dtype))
    failed = ~(factor.shift <= _TOLERANCE)
    return convert(jnp.where(failed, 0, factor.L), "L").reshape(C.in_shape, C.out_shape), failed


@compiled()
def _embedding(C: Convolution) -> tuple[Operator, Array]:
    """The negative eigenvalues are dropped. Their mean bounds the change in each entry of C."""
    sizes = list(zip(C.in_shape, C.psf.shape, strict=True))
    grid = tuple(scipy.fft.next_fast_len(n + k // 2, real=True) for n, k in sizes)
    # Lags that no two pixels have are free. A jump to zero there would give negative eigenvalues.
    gaps = [max(wide - k, 0) * (k == 2 * n - 1) for wide, (n, k) in zip(grid, sizes, strict=True)]
    psf = jnp.pad(C.psf, [(gap - gap // 2, gap // 2) for gap in gaps], "edge")
    periodic = Convolution(psf, grid, boundary="wrap")
    gains = spectrum(periodic, nearest_transform(periodic)).real
    L = _Corner(grid, C.in_shape) @ as_filter(root(gains), nearest_transform(periodic))
    return L, jnp.sum(jnp.maximum(-gains, 0)) > _TOLERANCE * jnp.sum(gains)


class _Corner(Operator):
    """The first entries along each axis of an image."""

    def forward(self, X: Array) -> Array:
        return to_block(to_images(X, self.in_shape)[(slice(None), *map(slice, self.out_shape))])

    def adjoint(self, Y: Array) -> Array:
        margins = [(0, wide - n) for wide, n in zip(self.in_shape, self.out_shape, strict=True)]
        return to_block(jnp.pad(to_images(Y, self.out_shape), [(0, 0), *margins]))

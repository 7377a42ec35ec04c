"""Convolution with a point spread function (PSF): (Ax)ᵢ = Σⱼ psfⱼ·xᵢ₋ⱼ, with j from its centre.

A product extends the image as its boundary says, convolves it circularly by FFT on a grid that is
wide enough, and cuts it back. With periodic edges the Fourier transform diagonalises A. With
reflecting edges and a symmetric PSF, the cosine transform does (Ng, Chan and Tang, 1999).
"""

from __future__ import annotations

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jorim._core.arrays import Shape, as_array, as_shape, is_complex
from jorim._core.control import compiled
from jorim._core.typing import ArrayLike, ShapeLike
from jorim.operators._algebra import Builtin
from jorim.operators._cosine import to_block, to_images
from jorim.operators._filter import Filter, fourier_filter
from jorim.operators._plain import as_vector

BOUNDARIES = ("reflect", "wrap", "constant")
MOST_AXES = 3

PADDING = {"reflect": "symmetric", "wrap": "wrap", "constant": "constant"}
"""The mode of `numpy.pad` for each boundary."""


def require_grid(shape: Shape, boundary: str) -> None:
    if boundary not in BOUNDARIES:
        raise ValueError(f"boundary must be one of {BOUNDARIES}, got {boundary!r}")
    if not 1 <= len(shape) <= MOST_AXES:
        raise ValueError(f"shape must have one to three axes, got {shape}")


class Convolution(Builtin):
    """A blur that is the same everywhere in the image, in one to three dimensions.

    It computes `scipy.ndimage.convolve(image, psf, mode=boundary)` by fast transforms.

    Args:
        psf: the point spread function, an array with as many axes as the image. Along an axis of
            length k, its centre is at index k // 2.
        shape: the image's shape, an int or a tuple of one to three ints.
        boundary: how the image continues past its edges. "reflect" mirrors it, "wrap" repeats it,
            and "constant" pads it with zeros.

    Raises:
        ValueError: if `boundary` is none of those, or `psf` is empty, not finite, or has other
            axes than `shape`.

    Example:
        Blur an image with a 3 × 3 box, and undo most of the blur.

        >>> x = jorim.testproblems.shepp_logan(32)
        >>> A = jorim.operators.Convolution(np.full((3, 3), 1 / 9), x.shape)
        >>> for image in (A(x), jorim.baselines.tikhonov(A, 0.03)(A(x))):
        ...     print(f"relative error {np.linalg.norm(image - x) / np.linalg.norm(x):.2f}")
        relative error 0.66
        relative error 0.21

    See Also:
        `operators.VaryingConvolution` is a blur that changes across the image.
        `baselines.tikhonov` inverts a blur by a filter.
    """

    def __init__(self, psf: ArrayLike, shape: ShapeLike, *, boundary: str = "reflect") -> None:
        shape = as_shape(shape, "shape")
        super().__init__(shape, shape)
        psf = as_array(psf, "psf")
        self.psf, self.boundary = as_vector(psf) if len(self.in_shape) == 1 else psf, boundary
        require_grid(shape, boundary)
        if self.psf.ndim != len(self.in_shape) or not self.psf.size:
            raise ValueError(
                f"psf must have the {len(self.in_shape)} axes of shape {self.in_shape}, "
                f"none of them empty, got {self.psf.shape}"
            )

    def forward(self, X: Array) -> Array:
        extended = self._extend(to_images(X, self.in_shape))
        return to_block(self._convolve(extended, self._margins(), self.in_shape, conjugate=False))

    def adjoint(self, Y: Array) -> Array:
        images = to_images(Y, self.in_shape)
        extended = jax.eval_shape(self._extend, images)
        spread = self._convolve(images, self._margins(), extended.shape[1:], conjugate=True)
        return to_block(jax.linear_transpose(self._extend, images)(spread)[0])

    def _margins(self) -> list[tuple[int, int]]:
        reflect = self.boundary == "reflect"
        return [((k - 1) // 2, k // 2) if reflect else (0, 0) for k in self.psf.shape]

    def _extend(self, images: Array) -> Array:
        return jnp.pad(images, [(0, 0), *self._margins()], mode="symmetric")

    def _convolve(
        self, images: Array, margins: list[tuple[int, int]], kept: Shape, conjugate: bool
    ) -> Array:
        """A circular convolution, on a grid wide enough that only "wrap" wraps around."""
        size = self.in_shape
        if self.boundary != "wrap":
            reach = [k - 1 if self.boundary == "reflect" else k // 2 for k in self.psf.shape]
            lengths = zip(self.in_shape, reach, strict=True)
            size = tuple(scipy.fft.next_fast_len(n + k, real=True) for n, k in lengths)
        kernel = self._wrapped(size, [before for before, _ in margins]).astype(images.dtype)
        # Leading axes along which nothing spreads, as for a ramp filter, need no transform.
        idle = len(list(itertools.takewhile(lambda k: k == 1, self.psf.shape[:-1])))
        kernel = kernel[(slice(1),) * idle]
        gains = (jnp.fft.fftn if is_complex(images.dtype) else jnp.fft.rfftn)(kernel)
        result = fourier_filter(
            images, (jnp.conj(gains) if conjugate else gains)[None], size[idle:]
        )
        return result[(slice(None), *map(slice, kept))]

    def _wrapped(self, size: Shape, shifts: Any = (0, 0, 0)) -> Array:
        """The PSF on a periodic grid, with its centre at index −`shifts`."""
        kernel = self.psf
        for axis, (k, n, shift) in enumerate(zip(self.psf.shape, size, shifts, strict=False)):
            kernel = jnp.moveaxis(kernel, axis, 0)
            kernel = jnp.pad(kernel, [(0, -k % n)] + [(0, 0)] * (kernel.ndim - 1))
            kernel = kernel.reshape(-1, n, *kernel.shape[1:]).sum(axis=0)
            kernel = jnp.moveaxis(jnp.roll(kernel, -(k // 2) - shift, axis=0), 0, axis)
        return kernel

    def _diagonal(self) -> Array | None:
        if self.boundary != "constant":
            return None
        return jnp.full(self.shape[0], self.psf[tuple(k // 2 for k in self.psf.shape)])

    def _describe(self) -> str:
        shape = getattr(self.psf, "shape", "?")  # JAX may have put a placeholder in its place
        return f"Convolution({'x'.join(map(str, shape))}, {self.boundary})"


@compiled("transform", "power")
def spectrum(op: Convolution, transform: str, *, power: bool = False) -> Array:
    """The PSF's response, or its squared modulus, at the frequencies of `transform`."""
    grid = op.in_shape
    if transform != "cosine":
        response = jnp.fft.fftn(op._wrapped(grid))
        return jnp.abs(response) ** 2 if power else response
    # A cosine holds the frequencies +k and −k along each axis, so their responses are averaged.
    # For a real PSF, symmetry makes that unnecessary along the last axis.
    response = jnp.fft.rfftn(op._wrapped(tuple(2 * n for n in grid)).real)[..., : grid[-1]]
    response = jnp.abs(response) ** 2 if power else response.real
    signed = itertools.product(*[(np.arange(n), -np.arange(n)) for n in grid[:-1]])
    return jnp.mean(jnp.stack([response[np.ix_(*rows)] for rows in signed]), axis=0)


def as_filter(gains: Array, transform: str) -> Filter:
    """The operator with these gains at the frequencies of `spectrum`."""
    if transform == "real_fourier":
        return Filter(jnp.stack([gains.real, gains.imag], axis=-1), transform)
    return Filter(gains + 0j if transform == "fourier" else gains, transform)


@compiled()
def from_filter(op: Filter) -> Convolution:
    """The convolution that equals a filter: the inverse of `spectrum` and `as_filter`."""
    if op.transform != "cosine":
        psf = jnp.fft.fftshift(jnp.fft.ifftn(op.complex_gains()))
        return Convolution(psf if is_complex(op.dtype) else psf.real, op.in_shape, boundary="wrap")
    # A reflected image has period 2N, so the lags N and −N are the same, and share their weight.
    psf = op.gains
    for axis, size in enumerate(op.in_shape):
        lags = jnp.fft.irfft(jnp.moveaxis(psf, axis, -1), 2 * size)[..., : size + 1]
        psf = jnp.moveaxis(lags.at[..., size].multiply(0.5), -1, axis)
    return Convolution(jnp.pad(psf, [(size, 0) for size in op.in_shape], "reflect"), op.in_shape)


class Mirrored(Convolution):
    """A symmetric convolution with reflecting edges, applied by the cosine transform."""

    def __init__(self, op: Convolution) -> None:
        super().__init__(op.psf, op.in_shape)
        self.filter = as_filter(spectrum(op, "cosine"), "cosine")

    def forward(self, X: Array) -> Array:
        return self.filter.forward(X)

    def adjoint(self, Y: Array) -> Array:
        return self.filter.adjoint(Y)

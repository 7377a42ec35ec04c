"""Operators that a Fourier or a cosine transform C diagonalises: C⁻¹·diag(gains)·C."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import Shape, is_complex
from jorim.operators._algebra import Builtin
from jorim.operators._cosine import dct, idct, to_block, to_images


def fourier_filter(images: Array, gains: Array, size: Shape) -> Array:
    """Pad a stack of images to `size` and scale its spectrum. Real images need only half of it."""
    axes = tuple(range(images.ndim - len(size), images.ndim))
    if is_complex(images.dtype):
        return jnp.fft.ifftn(jnp.fft.fftn(images, size, axes) * gains, size, axes)
    half = gains[..., : size[-1] // 2 + 1]
    return jnp.fft.irfftn(jnp.fft.rfftn(images, size, axes) * half, size, axes)


def at_negated_frequencies(xp: Any, spectrum: Any) -> Any:
    """The value at −k, for each frequency k of an FFT. `xp` is `numpy` or `jax.numpy`."""
    return xp.roll(xp.flip(spectrum), 1, tuple(range(spectrum.ndim)))


class Filter(Builtin):
    """Scales each coefficient of an image's transform by its gain.

    `transform` is "cosine" (the DCT-II, real gains), "fourier", or "real_fourier" for gains with
    the symmetry that keeps real images real. `gains` has the image's shape, and real and
    imaginary parts on a last axis where a real operator has complex gains.

    That symmetry is g(−k) = conj g(k). A product uses only the first half of such gains along the
    image's last axis, so a gradient step changes only that half. Read them by `complex_gains`.
    """

    def __init__(self, gains: Array, transform: str) -> None:
        if not jnp.issubdtype(gains.dtype, jnp.inexact):
            raise TypeError(f"gains must be floating-point numbers, got {gains.dtype}")
        fits = {
            "cosine": not is_complex(gains.dtype),
            "fourier": is_complex(gains.dtype),
            "real_fourier": not is_complex(gains.dtype) and gains.shape[1:][-1:] == (2,),
        }
        if not fits.get(transform) or not gains.ndim:
            raise ValueError(
                f"gains of shape {gains.shape} and type {gains.dtype} do not fit "
                f"the transform {transform!r}"
            )
        grid = gains.shape[:-1] if transform == "real_fourier" else gains.shape
        super().__init__(grid, grid)
        self.gains, self.transform = gains, transform

    def forward(self, X: Array) -> Array:
        return self._filter(X, conjugate=False)

    def adjoint(self, Y: Array) -> Array:
        return self._filter(Y, conjugate=True)

    def complex_gains(self) -> Array:
        """The gains of a Fourier filter, in the shape of the image."""
        gains = self._as_given()
        if self.transform != "real_fourier":
            return gains
        index = np.arange(size := self.in_shape[-1])
        share = (1 + np.sign(-index % size - index)) / 2  # ½ where k and −k are both in that half
        share = np.reshape(share, (1,) * (gains.ndim - 1) + (size,)).astype(self.gains.dtype)
        return share * gains + (1 - share) * jnp.conj(at_negated_frequencies(jnp, gains))

    def _as_given(self) -> Array:
        if self.transform == "real_fourier":
            return self.gains[..., 0] + 1j * self.gains[..., 1]
        return self.gains

    def _filter(self, block: Array, conjugate: bool) -> Array:
        images = to_images(block, self.in_shape)
        if self.transform == "cosine":
            return to_block(idct(self.gains[None] * dct(images)))
        gains = jnp.conj(self._as_given()) if conjugate else self._as_given()
        return to_block(fourier_filter(images, gains[None], self.in_shape))

    def _diagonal(self) -> Array:
        if self.transform != "cosine":
            mean = jnp.mean(self.complex_gains())
            return jnp.full(self.shape[0], mean if self.transform == "fourier" else mean.real)
        # Along each axis, cosine k > 0 has the square (1 + cos(πk(2i + 1)/N)) / N at sample i.
        sums = self.gains
        for axis, size in enumerate(self.in_shape):
            gains = jnp.moveaxis(sums, axis, -1)
            waves = jnp.fft.fft(gains, 2 * size).real[..., 1::2]
            constant = jnp.sum(gains[..., 1:], axis=-1, keepdims=True)
            sums = jnp.moveaxis((constant + waves) / size, -1, axis)
        return sums.ravel()

    def _describe(self) -> str:
        return f"Filter({self.transform})"

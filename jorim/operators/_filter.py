"""Operators that a Fourier or a cosine transform diagonalises."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import Shape, is_complex
from jorim.operators._base import Builtin


def to_images(block: Array, grid: Shape) -> Array:
    return block.T.reshape(-1, *grid)


def to_block(images: Array) -> Array:
    return images.reshape(len(images), -1).T


def fourier_filter(images: Array, gains: Array, size: Shape) -> Array:
    """Pad a stack of images to `size` and scale its spectrum. Real images need only half of it."""
    axes = tuple(range(1, images.ndim))
    if is_complex(images.dtype):
        return jnp.fft.ifftn(jnp.fft.fftn(images, size, axes) * gains, size, axes)
    half = gains[..., : size[-1] // 2 + 1]
    return jnp.fft.irfftn(jnp.fft.rfftn(images, size, axes) * half, size, axes)


def _mirror(array: Array, axis: int) -> Array:
    """Entry k along `axis` becomes entry −k."""
    return _permute(array, axis, -np.arange(array.shape[axis]) % array.shape[axis])


def _permute(array: Array, axis: int, order: np.ndarray) -> Array:
    index = (slice(None),) * (axis % array.ndim) + (order,)
    return array.at[index].get(
        mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def cosine_filter(images: Array, gains: Array) -> Array:
    """idctn(gains · dctn(image)) for a real stack, at the cost of one real FFT and its inverse.

    After Makhoul's reordering (even samples, then odd ones backwards), scaling the cosine
    coefficients by h takes the Fourier coefficient Vₖ along an axis of length N to
    ½(hₖ + h₋ₖ)Vₖ + ½(hₖ − h₋ₖ)exp(iπk/N)V₋ₖ. Over several axes the two terms multiply out.
    """
    grid, axes = gains.shape, tuple(range(-gains.ndim, 0))
    orders = [np.r_[0:size:2, np.arange(1, size, 2)[::-1]] for size in grid]
    for axis in axes:
        images = _permute(images, axis, orders[axis])
    spectrum = jnp.fft.rfftn(images, axes=axes)
    filtered: Any = 0
    for flips in itertools.product((False, True), repeat=len(grid)):
        weight, term = gains, jnp.conj(spectrum) if flips[-1] else spectrum
        for axis in axes:
            if flips[axis]:
                turn = np.exp(1j * np.pi * np.arange(grid[axis]) / grid[axis]) / 2
                turn = turn.astype(spectrum.dtype).reshape(-1, *[1] * (-axis - 1))
                weight = (weight - _mirror(weight, axis)) * jnp.broadcast_to(turn, grid)
            else:
                weight = (weight + _mirror(weight, axis)) / 2
            if flips[axis] != flips[-1]:  # conjugation has mirrored every axis already
                term = _mirror(term, axis)
        filtered = filtered + weight[None, ..., : spectrum.shape[-1]] * term
    images = jnp.fft.irfftn(filtered, grid, axes)
    for axis in axes:
        images = _permute(images, axis, np.argsort(orders[axis]))
    return images


class Filter(Builtin):
    """Scales each coefficient of an image's transform by its gain.

    `transform` is "cosine" (the DCT-II, real gains), "fourier", or "real_fourier" for gains with
    the symmetry that keeps real images real. `gains` has the image's shape, and real and
    imaginary parts on a last axis where a real operator has complex gains.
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

    def _filter(self, block: Array, conjugate: bool) -> Array:
        images, gains = to_images(block, self.in_shape), self.gains
        if self.transform == "cosine":
            return to_block(cosine_filter(images, gains))
        if self.transform == "real_fourier":
            gains = gains[..., 0] + 1j * gains[..., 1]
        gains = jnp.conj(gains) if conjugate else gains
        return to_block(fourier_filter(images, gains[None], self.in_shape))

    def _describe(self) -> str:
        return f"Filter({self.transform})"

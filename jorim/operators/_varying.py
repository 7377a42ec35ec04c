"""A blur whose point spread function (PSF) changes across the image (Nagy and O'Leary, 1998).

    A = Σₖ Convolution(psfₖ)·diag(wₖ)

The weight wₖ is 1 at the position of PSF k, and falls linearly to 0 at its neighbours. A product
cuts out the part of the image where each weight is not zero, convolves these windows by FFT, and
adds them up where they overlap. So its cost hardly depends on the number of PSFs, as long as
they lie farther apart than they are wide.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jorim._core.arrays import Shape, as_array, as_shape, is_complex, is_traced
from jorim._core.batches import map_in_batches
from jorim._core.foreign import to_numpy
from jorim._core.typing import ArrayLike, ShapeLike
from jorim.operators._algebra import Builtin
from jorim.operators._convolution import PADDING, require_grid
from jorim.operators._cosine import to_block, to_images

_HELD = 2**22
"""A product holds the windows of several images at once, up to this many numbers."""


class VaryingConvolution(Builtin):
    """A blur whose point spread function (PSF) changes across the image.

    Each source pixel is spread by the multilinear interpolation of the PSFs around it. Beyond the
    outermost positions it is spread by the nearest. With equal PSFs, this is `Convolution`.

    Args:
        psfs: an array with one axis of positions for each axis of the image, followed by the axes
            of a PSF. Along an axis of length k, a PSF's centre is at index k // 2. Set negligible
            entries to zero: `sparse_update` is quicker for narrow PSFs.
        shape: the image's shape, an int or a tuple of one to three ints.
        positions: for each axis, an ascending array with the pixel coordinates of the PSFs. It
            cannot be traced. By default they are evenly spaced from the first pixel to the last.
        boundary: how the image continues past its edges, as for `Convolution`. A pixel that is
            mirrored or repeated there keeps its PSF.

    Raises:
        ValueError: if `psfs` is empty, not finite, or has other than twice the axes of `shape`; if
            `positions` does not fit it or does not ascend; or if `boundary` is unknown.
        TypeError: if `positions` is traced.

    Example:
        A lens is sharp on the left and blurs on the right. Compare what it makes of two points.

        >>> sharp, wide = [0, 1, 0], [0.25, 0.5, 0.25]
        >>> lens = jorim.operators.VaryingConvolution([sharp, wide], 7, positions=[[1, 5]])
        >>> print(abs(lens([0, 4, 0, 0, 0, 4, 0])).round(3))
        [0. 4. 0. 0. 1. 2. 1.]

    See Also:
        `sparse_update` finds a fast inverse for such a blur.
        `operators.Convolution` is a blur that is the same everywhere.
    """

    def __init__(
        self,
        psfs: ArrayLike,
        shape: ShapeLike,
        *,
        positions: Sequence[ArrayLike] | None = None,
        boundary: str = "constant",
    ) -> None:
        shape = as_shape(shape, "shape")
        super().__init__(shape, shape)
        require_grid(shape, boundary)
        self.psfs, self.boundary = as_array(psfs, "psfs"), boundary
        if self.psfs.ndim != 2 * len(shape) or not self.psfs.size:
            raise ValueError(
                f"psfs must have {2 * len(shape)} axes for images of shape {shape}, none of them "
                f"empty: first those of the positions, then those of a PSF. Got {self.psfs.shape}"
            )
        # As text, since floats in a pytree would be traced.
        found = _as_positions(positions, self.psfs.shape[: len(shape)], shape)
        self._positions = tuple(" ".join(map(float.hex, axis.tolist())) for axis in found)

    @property
    def positions(self) -> tuple[np.ndarray, ...]:
        """For each axis, the pixel coordinates of the PSFs."""
        return tuple(np.array([*map(float.fromhex, text.split())]) for text in self._positions)

    def forward(self, X: Array) -> Array:
        return self._in_batches(self._blur, X)

    def adjoint(self, Y: Array) -> Array:
        def transposed(images: Array) -> Array:
            return jax.linear_transpose(self._blur, images)(images)[0]

        return jnp.conj(self._in_batches(transposed, jnp.conj(Y)))

    def _in_batches(self, function: Callable[[Array], Array], block: Array) -> Array:
        most = _HELD // self._window_entries
        return to_block(map_in_batches(function, to_images(block, self.in_shape), most))

    @property
    def _window_entries(self) -> int:
        """The size of all the windows of one image, with their margins."""
        return math.prod(cut.targets.size for cut in self._windows())

    def _blur(self, parts: Array) -> Array:
        axes, windows, psfs = len(self.in_shape), self._windows(), self.psfs.astype(parts.dtype)
        for axis, cut in reversed(list(enumerate(windows))):
            parts = jnp.take(parts, cut.sources, axis + 1, mode="clip")
            weights = cut.weights.astype(parts.real.dtype)
            parts *= jnp.expand_dims(weights, (*range(axis + 1), *range(axis + 3, parts.ndim)))
            psfs = jnp.take(psfs, cut.psfs, axis, mode="clip")
        # From (image, window₀, pixel₀, window₁, …) to (image, window₀, window₁, …, pixel₀, …).
        order = (0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2))
        parts = _convolved(parts.transpose(order), psfs[None], axes).transpose(np.argsort(order))
        for axis, cut in enumerate(windows):
            shape = (*parts.shape[: axis + 1], self.in_shape[axis], *parts.shape[axis + 3 :])
            place = (*[slice(None)] * (axis + 1), cut.targets)
            parts = jnp.zeros(shape, parts.dtype).at[place].add(parts, mode="drop")
        return parts

    def _windows(self) -> list[_Windows]:
        axes = zip(
            self.positions, self.in_shape, self.psfs.shape[len(self.in_shape) :], strict=True
        )
        return [_cut(*axis, self.boundary) for axis in axes]

    def _describe(self) -> str:
        shape = getattr(self.psfs, "shape", "?")  # JAX may have put a placeholder in its place
        return f"VaryingConvolution({'x'.join(map(str, shape))}, {self.boundary})"


def interpolation(positions: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel along an axis, the two PSFs around it and their weights; each is 2 × size."""
    place = np.interp(np.arange(size), positions, np.arange(len(positions)))
    share = place - np.floor(place)
    return np.array([np.floor(place), np.ceil(place)], np.int32), np.array([1 - share, share])


class _Windows(NamedTuple):
    """Pieces of one axis, of equal length. Each is spread by one PSF."""

    psfs: np.ndarray
    sources: np.ndarray  # windows × length
    weights: np.ndarray  # likewise
    targets: np.ndarray  # windows × (length + k − 1); the axis's size where outside the image


def _cut(positions: np.ndarray, size: int, k: int, boundary: str) -> _Windows:
    before, after = (0, 0) if boundary == "constant" else ((k - 1) // 2, k // 2)
    pixels = np.pad(np.arange(size), (before, after), PADDING[boundary])  # type: ignore[call-overload]
    psfs, weights = (part[:, pixels] for part in interpolation(positions, size))
    length = min(len(pixels), -(-2 * size // max(len(positions) - 1, 1)))
    starts = []
    for psf in np.unique(psfs):
        end = 0
        for place in np.flatnonzero(np.any((psfs == psf) & (weights > 0), axis=0)):
            if place >= end:
                starts.append((psf, place))
                end = int(place) + length
    own, first = np.array(starts).T
    places = first[:, None] + np.arange(length)
    inside = np.minimum(places, len(pixels) - 1)
    mine = (psfs[:, inside] == own[:, None]) & (places < len(pixels))
    targets = first[:, None] + np.arange(length + k - 1) - before - k // 2
    targets = np.where((targets >= 0) & (targets < size), targets, size)
    return _Windows(own, pixels[inside], np.sum(mine * weights[:, inside], axis=0), targets)


def _convolved(windows: Array, psfs: Array, count: int) -> Array:
    """The full convolution along the last `count` axes."""
    axes = tuple(range(-count, 0))
    full = [windows.shape[axis] + psfs.shape[axis] - 1 for axis in axes]
    size = [scipy.fft.next_fast_len(length, real=True) for length in full]
    fft: Any = jnp.fft
    there, back = (fft.fftn, fft.ifftn) if is_complex(windows.dtype) else (fft.rfftn, fft.irfftn)
    result = back(there(windows, size, axes) * there(psfs, size, axes), size, axes)
    return result[(..., *map(slice, full))]


def _as_positions(positions: Any, counts: Shape, shape: Shape) -> list[np.ndarray]:
    if positions is None:
        spans = zip(shape, counts, strict=True)
        return [np.linspace(0, max(size - 1, 1), count) for size, count in spans]
    if is_traced(positions):
        raise TypeError("positions cannot be traced: pass NumPy arrays")
    if not np.iterable(positions) or (len(shape) == 1 and all(np.ndim(x) == 0 for x in positions)):
        positions = [positions]
    found = [np.ravel(to_numpy(axis, "positions")) for axis in positions]
    if tuple(map(len, found)) != counts:
        raise ValueError(
            f"positions must have an array for each axis, of lengths {counts} as psfs has, "
            f"got lengths {tuple(map(len, found))}"
        )
    for axis in found:
        if np.iscomplexobj(axis) or not np.isfinite(axis).all() or np.any(axis[1:] <= axis[:-1]):
            raise ValueError(f"positions must be real, finite and strictly ascending, got {axis}")
    return [axis.astype(float) for axis in found]

"""The entries of a `Convolution` or a `VaryingConvolution`, and where they may not be zero."""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jorim._core.arrays import is_traced
from jorim.operators._convolution import Convolution
from jorim.operators._varying import VaryingConvolution, interpolation


class Stencil:
    """Along each axis, the entry in row i and column j is psfⱼ[i − j + k // 2].

    With periodic edges that index is taken modulo the axis's size N. With reflecting edges it is
    taken modulo 2N, and the entry for the mirror image −1 − j of the source is added.
    """

    def __init__(self, op: Convolution | VaryingConvolution) -> None:
        self.grid, self.boundary = op.in_shape, op.boundary
        axes = len(self.grid)
        if isinstance(op, Convolution):
            self.psfs, self.positions = op.psf, (np.zeros(1),) * axes
        else:
            self.psfs, self.positions = op.psfs, op.positions
        self.counts, self.psf_shape = tuple(map(len, self.positions)), self.psfs.shape[-axes:]
        self.periods = [size * (2 if op.boundary == "reflect" else 1) for size in self.grid]
        table = self.psfs.reshape(*self.counts, *self.psf_shape)
        for axis, (k, period) in enumerate(zip(self.psf_shape, self.periods, strict=True), axes):
            if op.boundary != "constant" and k > period:
                table = _folded(table, axis, period)
        self.strides = [math.prod(table.shape[axis + 1 :]) for axis in range(2 * axes)]
        # The barriers keep XLA from dividing indices into coordinates again for every entry.
        self.table = lax.optimization_barrier(table.ravel())

    def entries(self, rows: Array, columns: Array) -> Array:
        """The submatrix."""
        axes = range(len(self.grid))
        i, j = lax.optimization_barrier([jnp.unravel_index(x, self.grid) for x in (rows, columns)])
        corners: Any = [
            (sum(start for start, _ in corner), math.prod(weight for _, weight in corner))
            for corner in itertools.product(*(self._corners(axis, j[axis]) for axis in axes))
        ]
        corners = lax.optimization_barrier(corners) if len(corners) > 1 else corners
        total: Any = 0
        for image in itertools.product(*(self._offsets(axis, i[axis], j[axis]) for axis in axes)):
            place: Any = sum(image[axis][0] * self.strides[len(axes) + axis] for axis in axes)
            value: Any = sum(weight * self._read(start + place) for start, weight in corners)
            total += jnp.where(functools.reduce(jnp.logical_and, (ok for _, ok in image)), value, 0)
        return total

    def _read(self, places: Array) -> Array:
        """Out of range, XLA reads some other entry, which the caller does not use."""
        return self.table.at[places.astype(np.uint32)].get(mode="clip", wrap_negative_indices=False)

    def _corners(self, axis: int, j: Array) -> list[tuple[Any, Any]]:
        """Where the PSFs around each column start in the table, and their weights."""
        if self.counts[axis] == 1:
            return [(0, 1)]
        psfs, weights = interpolation(self.positions[axis], self.grid[axis])
        parts = jnp.asarray(psfs * self.strides[axis]), jnp.asarray(weights, self.table.real.dtype)
        return list(zip(*(part[:, j][:, None] for part in parts), strict=True))

    def _offsets(self, axis: int, i: Array, j: Array) -> list[tuple[Array, Any]]:
        """For each image of the sources, the indices into a PSF and whether they lie within it."""
        k, period = self.psf_shape[axis], self.periods[axis]
        if self.boundary == "constant":
            index = (i + k // 2)[:, None] - j[None]
            return [(index, k >= 2 * self.grid[axis] - 1 or (index >= 0) & (index < k))]
        sources = [j, period - 1 - j] if self.boundary == "reflect" else [j]
        differences = (((i + k // 2) % period)[:, None] - source[None] for source in sources)
        indices = (jnp.where(x < 0, x + period, x) for x in differences)
        return [(index, k >= period or index < k) for index in indices]

    @functools.cached_property
    def bands(self) -> list[Any]:
        """For each axis, a boolean band matrix. Their product covers the entries that are used."""
        return [self._band(axis) for axis in range(len(self.grid))]

    def _band(self, axis: int) -> Any:
        size, n, radii = self.grid[axis], math.prod(self.grid), self._radii(axis).ravel()
        steps = np.arange(-radii.max(), radii.max() + 1, dtype=np.int32)
        pixels, stride = np.arange(size, dtype=np.int32)[:, None], math.prod(self.grid[axis + 1 :])
        # A reflected source is no farther away than the one it stands for.
        wraps = self.boundary == "wrap"
        moves = (
            (pixels + steps) % size if wraps else np.clip(pixels + steps, 0, size - 1)
        ) - pixels
        flat = np.arange(n, dtype=np.int32)
        columns = flat[:, None] + stride * moves[flat // stride % size]
        columns = columns[np.abs(steps) <= radii[:, None]]
        pointers = np.append(0, np.cumsum(2 * radii + 1))
        return scipy.sparse.csr_array((np.ones(len(columns), bool), columns, pointers), (n, n))

    def _radii(self, axis: int) -> np.ndarray:
        """For each pixel, how far along `axis` the PSFs of the sources around it spread."""
        k, axes = self.psf_shape[axis], len(self.grid)
        if is_traced(self.psfs):
            return np.full(self.grid, min(k // 2, self.grid[axis]))
        used = np.asarray(self.psfs).reshape(*self.counts, *self.psf_shape) != 0
        used = np.moveaxis(used, axes + axis, -1).reshape(*self.counts, -1, k).any(axis=-2)
        radii = np.minimum(np.max(used * np.abs(np.arange(k) - k // 2), axis=-1), self.grid[axis])
        for along, (positions, size) in enumerate(zip(self.positions, self.grid, strict=True)):
            radii = np.maximum(*(radii.take(x, along) for x in interpolation(positions, size)[0]))
        window = [2 * (length // 2) + 1 for length in self.psf_shape]
        mode = "wrap" if self.boundary == "wrap" else "nearest"
        return scipy.ndimage.maximum_filter(radii, window, mode=mode)


def _folded(table: Array, axis: int, period: int) -> Array:
    """The sum of the entries whose indices along `axis` are equal modulo `period`."""
    table = jnp.moveaxis(table, axis, 0)
    table = jnp.pad(table, [(0, -len(table) % period)] + [(0, 0)] * (table.ndim - 1))
    return jnp.moveaxis(table.reshape(-1, period, *table.shape[1:]).sum(axis=0), 0, axis)

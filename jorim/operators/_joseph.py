"""Line integrals through a 2-D image by Joseph's method (IEEE Trans. Med. Imaging 1:192, 1982).

A ray that is steeper than 45° takes one sample in each row of pixels, interpolated linearly between
the two pixels that it passes. Any other ray takes one in each column. The samples are added up and
multiplied by the length of the ray from one to the next.

The weights are written once, for NumPy (`xp = np`) to build a sparse matrix, and for JAX
(`xp = jnp`) to compute them in each product.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jorim._core.arrays import Shape
from jorim._core.control import scan
from jorim._core.export import register_for_export
from jorim.operators._algebra import Builtin


class Geometry(NamedTuple):
    """A scanner. Lengths are relative to a pixel, so only `pixel_size` has a unit."""

    angles: Any  # in degrees
    pixel_size: Any
    spacing: Any  # of the rays where they pass the axis, in pixels
    offset: Any  # of the axis from the middle of the detector, in detectors
    source: Any  # its distance from the axis, in pixels; None for a parallel beam

    def positions(self, xp: Any, detectors: int) -> Any:
        """Where each ray crosses the line through the axis that is parallel to the detector."""
        index = xp.arange(detectors, dtype=self.angles.dtype)
        return (index - (detectors - 1) / 2 - self.offset) * self.spacing

    def fan_slopes(self, xp: Any, detectors: int) -> Any:
        """tan γ, for the angle γ between each ray and the one through the axis."""
        positions = self.positions(xp, detectors)
        return 0 * positions if self.source is None else positions / self.source


register_for_export(Geometry)


class _Rays(NamedTuple):
    """A steep ray crosses row i at column `start` + i·`slope`. Others swap rows and columns."""

    steep: Any
    start: Any
    slope: Any
    step: Any  # the length of the ray between two samples


def scan_rays(xp: Any, geometry: Geometry, grid: Shape, detectors: int) -> _Rays:
    """Each field is views × detectors."""
    radians = xp.deg2rad(geometry.angles)[:, None]
    cos, sin = xp.cos(radians), xp.sin(radians)
    positions = geometry.positions(xp, detectors)[None]
    tilt = geometry.fan_slopes(xp, detectors)[None]
    row, column = (grid[0] - 1) / 2 - positions * sin, (grid[1] - 1) / 2 + positions * cos
    down, right = -cos - tilt * sin, tilt * cos - sin
    steep = abs(down) >= abs(right)
    slope = xp.where(steep, right, down) / xp.where(steep, down, right)
    start = xp.where(steep, column - row * slope, row - column * slope)
    return _Rays(steep, start, slope, geometry.pixel_size * xp.sqrt(1 + slope**2))


def _samples(xp: Any, rays: _Rays, line: Any, grid: Shape) -> list[tuple[Any, Any]]:
    """The two pixels that the rays pass in row or column `line`: flat indices and weights."""
    height, width = grid
    crossing = rays.start + line.astype(rays.start.dtype) * rays.slope
    below = xp.floor(crossing)
    has_line = xp.where(rays.steep, line < height, line < width)
    samples = []
    for passed, share in (below, below + 1 - crossing), (below + 1, crossing - below):
        inside = has_line & (passed >= 0) & xp.where(rays.steep, passed < width, passed < height)
        passed = xp.where(inside, passed, 0).astype(np.int32)
        pixels = xp.where(rays.steep, line * width + passed, passed * width + line)
        samples.append((xp.where(inside, pixels, 0), inside * share * rays.step))
    return samples


def projection_matrix(geometry: Geometry, grid: Shape, detectors: int, dtype: Any) -> Any:
    """The SciPy sparse matrix from a flat image to a flat sinogram. `geometry` holds NumPy's."""
    lines, shape = np.arange(max(grid), dtype=np.int32), (detectors, grid[0] * grid[1])

    def one_view(*fields: np.ndarray) -> Any:
        samples = _samples(np, _Rays(*(field[:, None] for field in fields)), lines, grid)
        pixels, weights = (np.stack(pair, axis=-1) for pair in zip(*samples, strict=True))
        used = weights > 0
        pointers = np.append(0, np.cumsum(used.sum(axis=(1, 2)))).astype(np.int32)
        return scipy.sparse.csr_array((weights[used].astype(dtype), pixels[used], pointers), shape)

    views = list(map(one_view, *scan_rays(np, geometry, grid, detectors)))
    return scipy.sparse.vstack(views, format="csr")


class RayTracer(Builtin):
    """The same matrix, never stored. All rays advance together, one row or column at a time."""

    def __init__(self, geometry: Geometry, grid: Shape, detectors: int) -> None:
        super().__init__(grid, (len(geometry.angles), detectors))
        self.geometry = geometry

    def _accumulate(self, add: Any, total: Array) -> Array:
        """`total = add(total, pixels, weights)`, for every sample of the rays."""
        rays = scan_rays(jnp, self.geometry, self.in_shape, self.out_shape[1])
        rays = jax.tree.map(jnp.ravel, rays)

        @jax.checkpoint  # or reverse mode would store every weight
        def one_line(total: Array, line: Array) -> tuple[Array, None]:
            for pixels, weights in _samples(jnp, rays, line, self.in_shape):
                total = add(total, pixels, weights[:, None].astype(total.dtype))
            return total, None

        return scan(one_line, total, jnp.arange(max(self.in_shape), dtype=np.int32))[0]

    def forward(self, X: Array) -> Array:
        def gather(sinograms: Array, pixels: Array, weights: Array) -> Array:
            return sinograms + weights * X[pixels]

        return self._accumulate(gather, jnp.zeros((self.shape[0], X.shape[1]), X.dtype))

    def adjoint(self, Y: Array) -> Array:
        def scatter(images: Array, pixels: Array, weights: Array) -> Array:
            return images.at[pixels].add(weights * Y)

        return self._accumulate(scatter, jnp.zeros((self.shape[1], Y.shape[1]), Y.dtype))

    def _describe(self) -> str:
        return "XRay(matrix_free)"

"""Pixel-driven back-projection: a pixel adds up the mean of each view over its footprint.

A view is taken to be constant across each detector. The footprint is centred on the ray through
the pixel, and is one detector wide: that is linear interpolation. In a fan beam a view is weighted
by m², where the magnification m = r/d for a source at distance r from the axis and at depth d from
the pixel (Kak and Slaney, Principles of Computerized Tomographic Imaging, section 3.4.2).

Near the source, a pixel's shadow covers many detectors, and moves over many more from one view to
the next. A point sample would alias, and m² would amplify the streaks and the noise. So there the
footprint is as wide as the shadow and its movement. The mean over it is the difference of two
values of the view's running sum, which costs the same for any width.

The adjoint of `_joseph` would not do: its weights for one pixel add up to between 0.8 and 1.4,
depending on where the rays pass, which leaves a moiré pattern and a bright spot on the axis.

As there, the weights are written once, for NumPy (`xp = np`) and for JAX (`xp = jnp`).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jorim._core.arrays import Shape, is_traced, on_device
from jorim._core.control import scan
from jorim._core.memory import device_memory
from jorim.operators._algebra import Builtin, Operator
from jorim.operators._joseph import Geometry
from jorim.operators._sparse import Sparse

_PEAK_BYTES = 4 * 28
"""For each entry in double precision: its size in a `Sparse`, four times over. That allows for the
peak while it is built beside the matrix of the `XRay`."""

_FAR, _NEAR = 1.2, 1.5
"""The footprint grows to its full width as a pixel's shadow grows from the first to the second
multiple of that of a pixel on the axis. So a fan of up to 19° is as sharp as a parallel beam, and
as quick, however fine the pixels are."""

_WIDEST_GAP = 10
"""In degrees. A shadow's movement is extrapolated from its speed, which holds only so far."""

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Detector(NamedTuple):
    """How many values a view has: the measured ones, and those added before and after them."""

    measured: int
    before: int
    after: int
    summed: bool  # each value is the sum of the detectors before it, and a last one holds them all

    @property
    def width(self) -> int:
        return self.measured + self.before + self.after + self.summed


def has_wide_footprints(geometry: Geometry, gaps: Any, grid: Shape) -> bool:
    """Whether any may exceed a detector, with `gaps` in degrees around the views."""
    if geometry.source is None or is_traced(geometry):
        return geometry.source is not None
    # They are widest in the corners, which pass through all these places in a turn.
    corner = math.hypot(*grid) / 2 * np.exp(1j * np.radians(np.arange(360)))
    return bool(_footprint(np, geometry, gaps.max(), corner.real, corner.imag)[1].max() > 1)


def back_projector(
    geometry: Geometry, gaps: Any, grid: Shape, detector: Detector, dtype: Any, stored: bool
) -> Operator:
    """From extended views to images: a sparse matrix if `stored` and if it fits in memory."""
    views = len(geometry.angles)
    entries = (4 if detector.summed else 2) * views * math.prod(grid)
    if stored and _PEAK_BYTES * entries <= device_memory():
        matrix = Sparse(_matrix(geometry, gaps, grid, detector, dtype))
        return matrix.reshape((views, detector.width), grid)
    geometry, gaps = jax.tree.map(lambda x: on_device(x.astype(dtype)), (geometry, gaps))
    return BackProjector(geometry, gaps, grid, detector)


def _centres(grid: Shape, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The x of each column of pixels, and the y of each row."""
    up, right = (np.arange(size, dtype=dtype) - (size - 1) / 2 for size in grid)
    return right, -up


def _views(xp: Any, geometry: Geometry, gaps: Any) -> tuple[Any, Any, Any]:
    """The cosine and sine of each angle, and the gap around it."""
    radians = xp.deg2rad(geometry.angles)
    return xp.cos(radians), xp.sin(radians), gaps


def _footprint(xp: Any, geometry: Geometry, gap: Any, across: Any, along: Any) -> tuple[Any, Any]:
    """In a fan beam, m and the width in detectors, for a pixel placed so about the central ray."""
    depth = 1 + along / geometry.source
    m = 1 / xp.where(depth > 0, depth, np.inf)  # nothing behind the source is seen
    tilt = across * m / geometry.source
    shadow = m * xp.sqrt(1 + tilt**2)
    movement = m * (along + across * tilt) * xp.deg2rad(xp.minimum(gap, _WIDEST_GAP))
    scale = xp.clip((shadow - _FAR) / (_NEAR - _FAR), 0, 1) / geometry.spacing
    return m, xp.sqrt(xp.maximum(scale**2 * (shadow**2 + movement**2), 1))


def _samples(
    xp: Any, geometry: Geometry, view: Any, x: Any, y: Any, detector: Detector
) -> list[tuple[Any, Any]]:
    """The values of a view that the pixel at (x, y) adds up: indices and weights."""
    cos, sin, gap = view
    across, m, width = x * cos + y * sin, 1, 1
    if geometry.source is not None:
        m, width = _footprint(xp, geometry, gap, across, y * cos - x * sin)
    # Detector i reaches from i to i + 1. The view ends as far from the axis on both sides, however
    # many values were added.
    count, longer_side = detector.width - detector.summed, detector.measured / 2
    axis = detector.before + longer_side + geometry.offset
    longer_side += abs(geometry.offset)
    first, last = (xp.clip(axis + side, 0, count) for side in (-longer_side, longer_side))
    centre = axis + across * (m / geometry.spacing)
    if not detector.summed:
        left, right = (xp.clip(centre + side, first, last) for side in (-0.5, 0.5))
        edge = xp.minimum(xp.floor(left) + 1, count)
        middle, above = xp.minimum(edge, right), edge.astype(np.int32)
        shares = (above - 1, middle - left), (xp.minimum(above, count - 1), right - middle)
        return [(place, share * m**2) for place, share in shares]
    samples = []
    for sign in -1, 1:
        end, weight = xp.clip(centre + sign * width / 2, first, last), sign * m**2 / width
        below = xp.minimum(xp.floor(end), count - 1)
        place, upper = below.astype(np.int32), (end - below) * weight
        samples += [(place, weight - upper), (place + 1, upper)]
    return samples


def _matrix(geometry: Geometry, gaps: Any, grid: Shape, detector: Detector, dtype: Any) -> Any:
    """The SciPy sparse matrix from a flat sinogram to a flat image. `geometry` holds NumPy's."""
    views, pixels, each = len(geometry.angles), math.prod(grid), 4 if detector.summed else 2
    index = np.int32 if each * views * pixels < 2**31 else np.int64
    rays, weights = (np.empty((*grid, views, each), kind) for kind in (index, dtype))
    (x, heights), all_views = _centres(grid, float), _views(np, geometry, gaps)
    starts = detector.width * np.arange(views, dtype=index)
    for row, y in enumerate(heights):
        samples = _samples(np, geometry, all_views, x[:, None], y, detector)
        for i, (place, weight) in enumerate(samples):
            rays[row, ..., i], weights[row, ..., i] = place + starts, weight
    arrays = weights.ravel(), rays.ravel(), each * views * np.arange(pixels + 1, dtype=index)
    matrix = scipy.sparse.csr_array(arrays, (pixels, views * detector.width))
    if detector.summed:  # the two ends of a narrow footprint share a value
        matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


class BackProjector(Builtin):
    """The same matrix, never stored. It takes one view at a time."""

    def __init__(self, geometry: Geometry, gaps: Array, grid: Shape, detector: Detector) -> None:
        super().__init__((len(geometry.angles), detector.width), grid)
        self.geometry, self.gaps = geometry, gaps
        self.detector: Any = tuple(detector)  # as `jax.export` restores it

    def _in_view(self, view: Any) -> list[tuple[Array, Array]]:
        (x, y), detector = _centres(self.out_shape, self.gaps.dtype), Detector(*self.detector)
        samples = _samples(jnp, self.geometry, view, x[None], y[:, None], detector)
        return [(place.ravel(), weight.reshape(-1, 1)) for place, weight in samples]

    def forward(self, X: Array) -> Array:
        @jax.checkpoint  # or reverse mode would store every weight
        def add_view(images: Array, inputs: tuple[Any, Array]) -> tuple[Array, None]:
            view, values = inputs
            for place, weight in self._in_view(view):
                images += weight.astype(X.dtype) * values.at[place].get(**_IN_BOUNDS)
            return images, None

        blank = jnp.zeros((self.shape[0], X.shape[1]), X.dtype)
        views = _views(jnp, self.geometry, self.gaps), X.reshape(*self.in_shape, -1)
        return scan(add_view, blank, views)[0]

    def adjoint(self, Y: Array) -> Array:
        @jax.checkpoint
        def one_view(_: None, view: Any) -> tuple[None, Array]:
            values = jnp.zeros((self.in_shape[1], Y.shape[1]), Y.dtype)
            for place, weight in self._in_view(view):
                values = values.at[place].add(weight.astype(Y.dtype) * Y, **_IN_BOUNDS)
            return None, values

        return scan(one_view, None, _views(jnp, self.geometry, self.gaps))[1].reshape(
            self.shape[1], -1
        )

    def _describe(self) -> str:
        return "BackProjection(XRay(matrix_free))"

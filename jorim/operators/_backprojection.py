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
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jorim._core.arrays import Shape, as_count, as_real, as_scalar, is_traced, on_device
from jorim._core.control import nan_unless, scan
from jorim.operators._algebra import Builtin, Operator
from jorim.operators._joseph import Geometry, scan_rays
from jorim.operators._sparse import Sparse

_MOST_ENTRIES = 2**25
"""Of a stored matrix. That is 256² pixels in 256 views, and takes 0.9 GiB and seconds to build.
Storing pays most for single images: a block of them shares the work of computing the weights."""

_SMALL_SHADOW, _LARGE_SHADOW = 1.2, 1.5
"""The footprint grows to its full width as a pixel's shadow grows from the first to the second
multiple of that of a pixel on the axis. So a fan of up to 19° is as sharp as a parallel beam, and
as quick, however fine the pixels are."""

_WIDEST_GAP = 10
"""In degrees. A shadow's movement is extrapolated from its speed, which holds only so far."""

_CACHED_VALUES, _FUSED_TERMS = 2**20, 8
"""A sum that is too large for the cache gets this many terms in each pass over its memory."""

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
    geometry: Geometry, gaps: Any, grid: Shape, detector: Detector, dtype: Any, most_entries: int
) -> Operator:
    """From extended views to images: a sparse matrix if that needs at most `most_entries`."""
    views = len(geometry.angles)
    if most_entries and (4 if detector.summed else 2) * views * math.prod(grid) <= _MOST_ENTRIES:
        matrix = _matrix(geometry, gaps, grid, detector, dtype)
        if matrix.nnz <= most_entries:
            return Sparse(matrix).reshape((views, detector.width), grid)
    parts = geometry._replace(pixel_size=np.ones(())), gaps  # all lengths here are in pixels
    geometry, gaps = jax.tree.map(lambda x: on_device(x.astype(dtype)), parts)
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
    depth = 1 + along * (1 / geometry.source)  # a product is quicker than a quotient
    m = 1 / xp.where(depth > 0, depth, np.inf)  # nothing behind the source is seen
    tilt = across * m / geometry.source
    shadow = m * xp.sqrt(1 + tilt**2)
    movement = m * (along + across * tilt) * xp.deg2rad(xp.minimum(gap, _WIDEST_GAP))
    scale = (
        xp.clip((shadow - _SMALL_SHADOW) / (_LARGE_SHADOW - _SMALL_SHADOW), 0, 1) / geometry.spacing
    )
    return m, xp.sqrt(xp.maximum(scale**2 * (shadow**2 + movement**2), 1))


def _ends(xp: Any, geometry: Geometry, detector: Detector) -> tuple[Any, Any]:
    """Where a view begins and ends, if detector i reaches from i to i + 1.

    That is as far from the axis on both sides, however many values were added.
    """
    axis = detector.before + detector.measured / 2 + geometry.offset
    reach, count = detector.measured / 2 + abs(geometry.offset), detector.width - detector.summed
    return xp.clip(axis - reach, 0, count), xp.clip(axis + reach, 0, count)


def _shares(xp: Any, geometry: Geometry, detector: Detector) -> Any:
    """How much of each value lies between those ends. Running sums are cut off by `_samples`."""
    first, last = _ends(xp, geometry, detector)
    edges = xp.arange(detector.width + 1, dtype=first.dtype)
    return xp.diff(edges if detector.summed else xp.clip(edges, first, last))


def _shadow(
    xp: Any, geometry: Geometry, view: Any, x: Any, y: Any, detector: Detector
) -> tuple[Any, Any, Any]:
    """For the pixel at (x, y): the centre of its footprint, the width of that, and m²."""
    cos, sin, gap = view
    across, m, width = x * cos + y * sin, 1, 1
    if geometry.source is not None:
        m, width = _footprint(xp, geometry, gap, across, y * cos - x * sin)
    axis = detector.before + detector.measured / 2 + geometry.offset
    return axis + across * m * (1 / geometry.spacing), width, m**2


def _samples(
    xp: Any, geometry: Geometry, view: Any, x: Any, y: Any, detector: Detector
) -> list[tuple[Any, Any]]:
    """The values of a view that the pixel at (x, y) adds up: indices and weights.

    The view has one zero before it and two after it, so that no index needs a test.
    """
    centre, width, weight = _shadow(xp, geometry, view, x, y, detector)
    places = [(xp.clip(centre + 0.5, 0, detector.width + 1), weight)]
    if detector.summed:
        first, last = _ends(xp, geometry, detector)
        ends = ((side, xp.clip(centre + side * width / 2, first, last)) for side in (-1, 1))
        places = [(end + 1, side * weight / width) for side, end in ends]
    samples = []
    for place, weight in places:  # by linear interpolation
        below = place.astype(np.int32)
        upper = (place - below.astype(place.dtype)) * weight
        samples += [(below, weight - upper), (below + 1, upper)]
    return samples


def _strip_width(geometry: Geometry, grid: Shape) -> Any:
    """A bound on the length of a row or column of pixels whose narrow footprints meet one detector.

    They are within `spacing`/m of its ray, on either side, and the ray crosses at 45° or more.
    """
    depth = 1 if geometry.source is None else 1 + math.hypot(*grid) / 2 / geometry.source
    return 2 * math.sqrt(2) * abs(geometry.spacing) * depth


def _matrix(geometry: Geometry, gaps: Any, grid: Shape, detector: Detector, dtype: Any) -> Any:
    """The SciPy sparse matrix from a flat sinogram to a flat image. `geometry` holds NumPy's."""
    views, pixels, each = len(geometry.angles), math.prod(grid), 4 if detector.summed else 2
    index = np.int32 if each * views * pixels < 2**31 else np.int64
    rays, weights = (np.empty((*grid, views, each), kind) for kind in (index, dtype))
    (x, heights), all_views = _centres(grid, float), _views(np, geometry, gaps)
    starts = detector.width * np.arange(views, dtype=index) - 1
    shares = np.pad(_shares(np, geometry, detector), (1, 2))
    for row, y in enumerate(heights):
        samples = _samples(np, geometry, all_views, x[:, None], y, detector)
        for i, (place, weight) in enumerate(samples):
            rays[row, ..., i] = place.clip(1, detector.width) + starts
            weights[row, ..., i] = weight * shares[place]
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
        width = math.inf
        if not detector.summed and not is_traced(geometry):
            width = 1.001 * float(_strip_width(jax.device_get(geometry), grid))  # for rounding
        self.strip = math.ceil(width) if width < max(grid) else 0  # in pixels; 0 if there is none

    def to_fields(self) -> dict[str, Any]:
        """What a file keeps: two arrays, and plain numbers."""
        angles, _, *lengths = self.geometry
        spacing, offset, source = jax.tree.map(lambda x: np.asarray(x).tolist(), lengths)
        numbers = {"spacing": spacing, "offset": offset, "source": source}
        return {"angles": angles, "gaps": self.gaps, "detector": self.detector, **numbers}

    @classmethod
    def from_fields(cls, grid: Shape, angles: Array, gaps: Array, **numbers: Any) -> Self:
        """The inverse of `to_fields`, which checks them."""
        angles, gaps = as_real(angles, "angles"), as_real(gaps, "gaps")
        if len(grid) != 2 or angles.ndim != 1 or jax.typeof(gaps) != jax.typeof(angles):
            raise ValueError("the image must be 2-D, and gaps must match the vector of angles")
        measured, before, after, summed = numbers["detector"]
        before, after = as_count(before, "detector"), as_count(after, "detector")
        detector = Detector(as_count(measured, "detector", least=1), before, after, bool(summed))
        offset = as_real(numbers["offset"], "offset")
        if offset.ndim:
            raise ValueError(f"offset must be a scalar, got shape {offset.shape}")
        spacing, source = as_scalar(numbers["spacing"], "spacing", positive=True), numbers["source"]
        source = None if source is None else as_scalar(source, "source", positive=True)
        lengths = jax.tree.map(
            lambda x: on_device(np.asarray(x, gaps.dtype)), (1, spacing, offset, source)
        )
        return cls(Geometry(angles, *lengths), gaps, grid, detector)

    def _in_view(self, view: Any) -> list[tuple[Array, Array]]:
        (x, y), detector = _centres(self.out_shape, self.gaps.dtype), Detector(*self.detector)
        samples = _samples(jnp, self.geometry, view, x[None], y[:, None], detector)
        return [(place, weight[..., None]) for place, weight in samples]

    def _cut_off(self, X: Array) -> Array:
        shares = _shares(jnp, self.geometry, Detector(*self.detector)).astype(X.dtype)
        return jnp.tile(shares, self.in_shape[0])[:, None] * X

    def forward(self, X: Array) -> Array:
        @jax.checkpoint  # or reverse mode would store every weight
        def add_view(images: Array, inputs: tuple[Any, Array]) -> tuple[Array, None]:
            view, values = inputs
            for place, weight in self._in_view(view):
                images += weight.astype(X.dtype) * values.at[place].get(**_IN_BOUNDS)
            return images, None

        blank = jnp.zeros((*self.out_shape, X.shape[1]), X.dtype)  # a flat one is slower
        padded = jnp.pad(self._cut_off(X).reshape(*self.in_shape, -1), ((0, 0), (1, 2), (0, 0)))
        views = _views(jnp, self.geometry, self.gaps), padded
        unroll = _FUSED_TERMS // 2 if blank.size > _CACHED_VALUES else 1
        return scan(add_view, blank, views, unroll=unroll)[0].reshape(self.shape[0], -1)

    def adjoint(self, Y: Array) -> Array:
        along_rays = self.strip and Y.shape[1] > 1
        return self._cut_off(self._along_rays(Y) if along_rays else self._by_views(Y))

    def _by_views(self, Y: Array) -> Array:
        """The adjoint for any geometry: each pixel is added to the values that it samples."""
        images = Y.reshape(*self.out_shape, -1)

        @jax.checkpoint
        def one_view(_: None, view: Any) -> tuple[None, Array]:
            values = jnp.zeros((self.in_shape[1] + 3, Y.shape[1]), Y.dtype)
            for place, weight in self._in_view(view):
                values = values.at[place].add(weight.astype(Y.dtype) * images, **_IN_BOUNDS)
            return None, values[1:-2]

        views = _views(jnp, self.geometry, self.gaps)
        return scan(one_view, None, views)[1].reshape(self.shape[1], -1)

    def _along_rays(self, Y: Array) -> Array:
        """The adjoint as sums over the strip of pixels around each ray, as `_joseph` traces them.

        It computes twice as many weights as `_by_views`, but gathers where that scatters. On a CPU
        that is five times as fast for a block of 56 columns.
        """
        geometry, detector, dtype = self.geometry, Detector(*self.detector), self.gaps.dtype
        height, width = grid = self.out_shape
        offset = geometry.offset + (detector.before - detector.after) / 2
        rays = scan_rays(jnp, geometry._replace(offset=offset), grid, detector.width)
        views = [part[:, None] for part in _views(jnp, geometry, self.gaps)]
        middles = np.arange(detector.width, dtype=dtype)[None] + 0.5

        @jax.checkpoint
        def add_pixels(sums: Array, step: Array) -> tuple[Array, None]:
            line, place = jnp.divmod(step, self.strip)
            crossing = rays.start + line.astype(dtype) * rays.slope
            passed = jnp.floor(crossing - self.strip / 2).astype(np.int32) + 1 + place
            row, column = jnp.where(rays.steep, line, passed), jnp.where(rays.steep, passed, line)
            x, y = column.astype(dtype) - (width - 1) / 2, (height - 1) / 2 - row.astype(dtype)
            centre, _, weight = _shadow(jnp, geometry, views, x, y, detector)
            overlap = 1 - abs(centre - middles)
            used = (overlap > 0) & (row >= 0) & (row < height) & (column >= 0) & (column < width)
            values = Y.at[jnp.where(used, row * width + column, 0)].get(**_IN_BOUNDS)
            weight = jnp.where(used, weight * overlap, 0)[..., None]
            return sums + weight.astype(Y.dtype) * values, None

        blank = jnp.zeros((*self.in_shape, Y.shape[1]), Y.dtype)
        steps = jnp.arange(max(grid) * self.strip, dtype=np.int32)
        unroll = _FUSED_TERMS if blank.size > _CACHED_VALUES else 1
        sums = scan(add_pixels, blank, steps, unroll=unroll)[0].reshape(self.shape[1], -1)
        # An optimiser may have changed the geometry since the strip was chosen.
        return nan_unless(_strip_width(geometry, grid) <= self.strip, sums)

    def _describe(self) -> str:
        return "BackProjection"

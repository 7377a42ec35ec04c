"""The X-ray transform of a 2-D image: a scanner's geometry, checked and made into an operator.

`_joseph` has the discretisation.
"""

from __future__ import annotations

import json
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jorim._core.arrays import Shape, as_count, as_real, as_scalar, as_shape, is_traced, on_device
from jorim._core.memory import device_memory
from jorim._core.typing import ArrayLike, ScalarLike, ShapeLike
from jorim.operators._algebra import Operator, Reshaped
from jorim.operators._base import common_dtype
from jorim.operators._joseph import Geometry, RayTracer, projection_matrix
from jorim.operators._sparse import Sparse

_STORED_INDEX_BYTES = 12
"""What a `Sparse` keeps for each entry, besides two copies of its value."""


class XRay(Reshaped):
    """A CT scanner: it maps a 2-D image to its line integrals, a sinogram of views × detectors.

    The beam is parallel, unless both distances are given. All lengths are in one unit, which is
    also that of the line integrals. The discretisation is Joseph's (1982), and the adjoint is
    exact.

    The axis of rotation is at the centre of the image. x runs to the right and y up, and the first
    row is at the top. At angle t the rays run along (−sin t, cos t), and the detector's index grows
    along (cos t, sin t). For an image of odd size, the result is that of scikit-image's `radon`,
    transposed. For an even size, the axis of `radon` is half a pixel further down and to the right.

    Args:
        shape: the image's rows and columns, a pair of ints.
        angles: a vector with the angle of each view, in degrees, in any order and at any spacing.
        detectors: how many there are in each view, an int.
        pixel_size: the side of a pixel, a positive scalar.
        detector_size: the distance between neighbouring detectors, a positive scalar. By default
            it is one pixel, as seen at the axis.
        offset: a scalar. The axis falls this many detectors past the middle one, at index
            (detectors − 1)/2 + offset.
        source_distance: from the source of a fan beam to the axis, a positive scalar.
        detector_distance: from the source to the flat detector, a positive scalar.
        matrix_free: whether to compute the weights in each product, instead of storing a sparse
            matrix. That is slower and cannot be saved, but takes little memory, and the angles,
            the lengths and the offset can be traced and differentiated.

    Raises:
        ValueError: if a length is not positive, only one distance is given, the source is inside
            the image, the detector is nearer to it than the axis is, no ray meets the image, or
            the matrix would not fit in memory.
        TypeError: if the geometry is traced without `matrix_free`.

    Warns:
        UserWarning: if the angles look like radians, or the sizes like different units.

    Example:
        Scan a square block of 16 mm with pixels of 0.5 mm. The central ray passes through 16 mm of
        it at 0°, and through its diagonal at 45°.

        >>> scanner = jorim.operators.XRay((32, 32), np.arange(0, 180, 3), 47, pixel_size=0.5)
        >>> sinogram = scanner(np.ones((32, 32)))
        >>> print(sinogram.shape, f"{sinogram[0, 23]:.1f} mm, {sinogram[15, 23]:.1f} mm")
        (60, 47) 16.0 mm, 22.6 mm

    See Also:
        `baselines.fbp` gives the filtered back-projection.
        `testproblems.shepp_logan` makes a test image.
    """

    def __init__(
        self,
        shape: ShapeLike,
        angles: ArrayLike,
        detectors: int,
        *,
        pixel_size: ScalarLike = 1.0,
        detector_size: ScalarLike | None = None,
        offset: ScalarLike = 0.0,
        source_distance: ScalarLike | None = None,
        detector_distance: ScalarLike | None = None,
        matrix_free: bool = False,
    ) -> None:
        grid, detectors = as_shape(shape, "shape"), as_count(detectors, "detectors", least=1)
        if len(grid) != 2:
            raise ValueError(f"shape must be (rows, columns) of a 2-D image, got {grid}")
        geometry, dtype = _as_geometry(
            angles, pixel_size, detector_size, offset, source_distance, detector_distance
        )
        if not is_traced(geometry):
            _check(geometry, grid, detectors)
        operator: Operator
        if matrix_free:
            geometry = jax.tree.map(lambda x: on_device(x.astype(dtype)), geometry)
            operator = RayTracer(geometry, grid, detectors)
        elif is_traced(geometry):
            raise TypeError("the geometry of an XRay can be traced only with matrix_free=True")
        else:
            _require_memory(geometry, grid, detectors, dtype)
            operator = Sparse(projection_matrix(geometry, grid, detectors, dtype))
            # Static, as text: the matrix has no derivative in it, and `fbp` can read it in jit.
            self._fixed_geometry = json.dumps(geometry, default=lambda array: array.tolist())
        super().__init__(operator, grid, (len(geometry.angles), detectors))

    def _geometry(self) -> Geometry:
        if isinstance(self.operator, RayTracer):
            return self.operator.geometry
        fields = json.loads(self._fixed_geometry)
        return Geometry(*(None if x is None else np.array(x, self.dtype) for x in fields))

    def _describe(self) -> str:
        return "XRay" if isinstance(self.operator, Sparse) else self.operator._describe()


def _as_geometry(
    angles: Any, pixel_size: Any, detector_size: Any, offset: Any, source: Any, detector: Any
) -> tuple[Geometry, np.dtype]:
    """The geometry, in NumPy's float64 unless it is traced; and the operator's type."""
    if (source is None) != (detector is None):
        raise ValueError(
            "a fan beam needs both source_distance and detector_distance, and a parallel beam "
            f"neither, got only {'detector' if source is None else 'source'}_distance"
        )
    lengths = {
        "pixel_size": pixel_size,
        "detector_size": detector_size,
        "source_distance": source,
        "detector_distance": detector,
    }
    given: list[Any] = [as_real(angles, "angles"), as_real(offset, "offset")]
    given += [
        None if x is None and name != "pixel_size" else as_scalar(x, name, positive=True)
        for name, x in lengths.items()
    ]
    xp: Any = jnp if is_traced(given) else np
    dtype = common_dtype(given)
    given = jax.tree.map(lambda x: xp.asarray(x, float if xp is np else dtype), given)
    angles, offset, pixel_size, detector_size, source, detector = given
    if not angles.size or angles.size != max(angles.shape, default=1):
        raise ValueError(f"angles must be a vector that is not empty, got shape {angles.shape}")
    if offset.size != 1:
        raise ValueError(f"offset must be a scalar, got shape {offset.shape}")
    if source is not None and xp is np and detector < source:
        raise ValueError(
            "detector_distance is measured from the source, so it must be at least "
            f"source_distance = {source:g}, got {detector:g}"
        )
    spacing = xp.ones_like(pixel_size)
    if detector_size is not None:
        spacing = detector_size / pixel_size * (1 if source is None else source / detector)
    source = None if source is None else source / pixel_size
    return Geometry(angles.ravel(), pixel_size, spacing, offset.reshape(()), source), dtype


def _check(geometry: Geometry, grid: Shape, detectors: int) -> None:
    """Refuse a geometry that cannot be meant, and warn of one that is unlikely to be."""
    angles, pixel_size, spacing, offset, source = geometry
    height, width = grid
    if source is not None:
        x, y = source * np.sin(np.radians(angles)), source * np.cos(np.radians(angles))
        if np.any((abs(x) < width / 2) & (abs(y) < height / 2)):
            raise ValueError(
                f"the source is inside the image: source_distance is {source * pixel_size:g}, and "
                f"the image measures {height * pixel_size:g} x {width * pixel_size:g}. "
                "Give it and pixel_size in the same unit."
            )
    diagonal = math.hypot(height, width)
    distances = geometry.positions(np, detectors) / np.hypot(1, geometry.fan_slopes(np, detectors))
    if np.abs(distances).min() > diagonal / 2:
        raise ValueError(
            f"no ray meets the image: detector_size is {spacing:g} pixels at the axis, and "
            f"offset is {offset:g} of the {detectors} detectors"
        )
    if detectors > 1 and not 1 / detectors <= spacing <= diagonal:
        warnings.warn(
            f"detector_size is {spacing:g} pixels at the axis. Is it in the unit of pixel_size?",
            stacklevel=3,
        )
    # The margin lets through 2π in single precision. Whole numbers are surely degrees.
    if np.abs(angles).max() < 2.001 * np.pi and np.ptp(angles) > 0 and np.any(angles % 1):
        warnings.warn(
            f"angles are in degrees, but these run only from {angles.min():.3g} to "
            f"{angles.max():.3g}. If they are radians, pass np.degrees(angles).",
            stacklevel=3,
        )


def _require_memory(geometry: Geometry, grid: Shape, detectors: int, dtype: np.dtype) -> None:
    """In each view, a pixel is in about 2/`spacing` rays, and a ray has two weights in a line."""
    entries = (
        2 * len(geometry.angles) * min(math.prod(grid) / geometry.spacing, detectors * max(grid))
    )
    needed = 2 * entries * (2 * dtype.itemsize + _STORED_INDEX_BYTES)  # twice, while it is built
    if needed > device_memory():
        raise ValueError(
            f"building the sparse matrix of this XRay needs about {needed / 2**30:,.0f} GiB, and "
            f"there are {device_memory() / 2**30:,.0f}. Pass matrix_free=True."
        )

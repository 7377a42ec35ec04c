"""Filtered back-projection (Kak and Slaney, Principles of Computerized Tomographic Imaging, ch. 3).

    x = B(h ∗ (w · cos γ · b)) / Δs.

w is the weight of each ray (`_ray_weights`), γ its angle from the ray through the axis, h the ramp
filter along each view, and Δs the distance between rays at the axis. B samples each view at
the pixels (`operators._backprojection`). A filtered view reaches beyond the ends of the detector.
If the axis is off centre, the shorter side is extended to the length of the other: with the axis
near one end, half of the image needs those values.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jorim._core.arrays import eagerly, is_traced
from jorim._core.control import compiled
from jorim.baselines._ray_weights import ray_weights
from jorim.operators import Convolution, Diagonal, Operator, Sparse
from jorim.operators._backprojection import Detector, back_projector, has_wide_footprints
from jorim.operators._joseph import Geometry
from jorim.operators._structure import scan_geometry, stored_entries


def _ramp(lags: np.ndarray) -> np.ndarray:
    """The inverse Fourier transform of |f| for |f| ≤ ½. Sampling |f| itself would bias the mean."""
    return np.sinc(lags) / 2 - np.sinc(lags / 2) ** 2 / 4


def _windowed(lags: np.ndarray, level: float, shift: float) -> np.ndarray:
    """The same for |f| · (level + (1 − level) · cos(2πf · shift))."""
    return level * _ramp(lags) + (1 - level) * (_ramp(lags - shift) + _ramp(lags + shift)) / 2


_KERNELS = {
    "ramp": _ramp,
    "shepp-logan": lambda lags: 2 / (np.pi**2 * (1 - 4 * lags**2)),
    "cosine": lambda lags: _windowed(lags, 0, 0.5),
    "hamming": lambda lags: _windowed(lags, 0.54, 1),
    "hann": lambda lags: _windowed(lags, 0.5, 1),
}


def fbp(A: Operator, *, filter: str = "ramp") -> Operator:
    """Make the filtered back-projection for an `XRay`, as an operator from sinograms to images.

    The result is the image in its own units wherever every line through it is measured. That takes
    a scan over half a turn, plus the angle of the fan if there is one. If the axis is near an edge
    of the detector, it takes a whole turn. The image from a shorter arc is not scaled up.

    Views may be unevenly spaced or repeated. Where views are missing over at most 22°, the
    neighbouring views get more weight.

    Args:
        A: an `XRay`. If it is matrix-free, derivatives in its geometry pass through.
        filter: "ramp", or the window that damps its high frequencies. From the sharpest to the
            smoothest, those are "shepp-logan", "cosine", "hamming" and "hann".

    Returns:
        An `Operator` from `A.out_shape` to `A.in_shape`. It can be saved. If A is stored and not
        traced, it holds a sparse matrix with at most twice as many entries, and at most 2²⁵.
        Otherwise it computes the weights in each product.

    Raises:
        TypeError: if A is not an `XRay`.
        ValueError: if `filter` is none of those.

    Example:
        Reconstruct a disc of density 1 from 60 views.

        >>> scanner = jorim.operators.XRay((32, 32), np.arange(0, 180, 3), 47)
        >>> disc = np.hypot(*np.mgrid[-15.5:16, -15.5:16]) < 12
        >>> image = jorim.baselines.fbp(scanner)(scanner(disc))
        >>> print(f"inside {image[12:20, 12:20].mean():.2f}")
        inside 1.00

    See Also:
        `operators.XRay` describes the scanner.
        `solve` improves this inverse, for example if the arc is short.
    """
    geometry = scan_geometry(A)
    if geometry is None:
        raise TypeError(
            "A must be an operators.XRay, whose geometry a matrix, a product or a loaded file "
            f"does not keep, got {A if isinstance(A, Operator) else type(A).__name__}"
        )
    if not isinstance(filter, str) or filter not in _KERNELS:
        raise ValueError(f"filter must be one of {tuple(_KERNELS)}, got {filter!r}")
    grid, (views, detectors), dtype = A.in_shape, A.out_shape, A.dtype
    if is_traced(geometry):
        xp: Any = jnp
        margins = detectors, detectors
        weights, gaps = _traced_weights(xp, geometry, detectors)
    else:
        xp, geometry = np, jax.tree.map(lambda x: np.asarray(x, float), geometry)
        mirrored = min(math.ceil(2 * abs(geometry.offset)), detectors)
        margins = (0, mirrored) if geometry.offset > 0 else (mirrored, 0)
        weights, gaps = _weights(xp, geometry, detectors)
    detector = Detector(detectors, *margins, summed=has_wide_footprints(geometry, gaps, grid))
    kernel = _kernel(xp, geometry.spacing, detector, filter)
    most_entries = 0 if is_traced(A) else 2 * stored_entries(A)  # large constants compile slowly
    with eagerly(geometry):
        B = back_projector(geometry, gaps, grid, detector, dtype, most_entries)
        R: Operator = Diagonal(weights.astype(dtype))
        if detector.width > detectors:
            pad = scipy.sparse.eye_array(detector.width, detectors, k=-margins[0], dtype=dtype)
            each_view = scipy.sparse.eye_array(views, dtype=dtype)
            R = Sparse(scipy.sparse.kron(each_view, pad, "csr")) @ R
        ramp = Convolution(kernel.astype(dtype)[None], B.in_shape, boundary="constant")
        return (B @ ramp @ R).reshape(A.out_shape, grid)


def _weights(xp: Any, geometry: Geometry, detectors: int) -> tuple[Any, Any]:
    """w · cos γ / Δs as a sinogram, and the gap around each view."""
    weights, gaps = ray_weights(xp, geometry, detectors)
    secants = xp.hypot(1, geometry.fan_slopes(xp, detectors))[None]
    return weights / (secants * geometry.spacing * geometry.pixel_size), gaps


_traced_weights = compiled("xp", "detectors")(_weights)


def _kernel(xp: Any, spacing: Any, detector: Detector, name: str) -> Any:
    """h, or its running sum if B needs that of each view, at every lag that can occur."""
    measured, dtype = detector.measured, spacing.dtype
    reach = measured + max(detector.before, detector.after + detector.summed)
    kernel = _KERNELS[name](np.arange(2.0 - reach - measured, reach + measured - 1))
    if detector.summed:
        kernel = np.cumsum(kernel) - kernel
    # Rays that are closer than the pixels are averaged over one, or their noise would be aliased.
    footprint = xp.maximum(1 - abs(np.arange(1 - measured, measured, dtype=dtype)) * spacing, 0)
    with jax.default_matmul_precision("highest"):
        return xp.convolve(kernel.astype(dtype), footprint / footprint.sum(), "valid")

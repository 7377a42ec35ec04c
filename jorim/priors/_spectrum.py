"""A stationary prior on a periodic grid, from its power spectrum (Wiener–Khinchin theorem)."""

from __future__ import annotations

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jorim._core.arrays import (
    ROUNDOFF,
    as_array,
    as_nonnegative,
    eagerly,
    epsilon,
    is_complex,
    is_traced,
    violates,
)
from jorim._core.typing import ArrayLike
from jorim._problem.prior import Prior
from jorim.operators._convolution import as_filter
from jorim.operators._filter import at_negated_frequencies
from jorim.operators._plain import as_vector

_ASYMMETRY = epsilon(np.float32) ** 0.5
"""The relative difference between the power at k and at −k that counts as rounding. It allows for
a spectrum that was computed in single precision."""

_NEGATIVE = ROUNDOFF * epsilon(np.float32)
"""A power down to minus this times the largest is an FFT's rounding error, and is taken as zero."""

_ALTERNATING = -0.8
"""A correlation between neighbouring pixels below this, along every axis, suggests `fftshift`. It
turns that of a smooth image from near 1 to near −1, while a power of |k|⁴ stays above −0.8."""


def from_spectrum(power: ArrayLike, *, mean: ArrayLike | None = None) -> Prior:
    """Make a prior from a power spectrum. Its covariance maps x to `ifftn(power * fftn(x))`.

    With a periodic blur, `baselines.bayes` is then Wiener's filter. The variance of each pixel is
    `power.mean()`. From example images x of mean zero, estimate `power` as the mean of
    `abs(fftn(x))**2 / x.size`.

    The covariance is real if the power at frequency −k equals that at k, as for real images, and
    complex otherwise. The Nyquist frequency of an even grid has no sign, so the power there is
    averaged. A traced `power` cannot be inspected, so all of it is averaged over k and −k, unless
    it has a complex type.

    Args:
        power: an array in the shape of the image, not negative beyond rounding, and in the order of
            `fftn`, with frequency zero first. Undo an `fftshift` by `ifftshift`. It can be traced.
        mean: an array, flat or image-shaped; zero if left out.

    Returns:
        A `Prior` whose `cov` is applied by FFT, and can be saved.

    Raises:
        ValueError: if `power` is a scalar, or is empty, negative, not real or not finite.

    Warns:
        UserWarning: if frequency zero seems to be in the middle.

    Example:
        Make Wiener's filter for a signal with little power at high frequencies. It keeps a slow
        wave and damps a fast one.

        >>> power = 1 / (1 + (np.fft.fftfreq(64) / 0.05) ** 4)
        >>> prior = jorim.priors.from_spectrum(power)
        >>> R = jorim.baselines.bayes(jorim.Problem(np.eye(64), eta=0.2, prior=prior))
        >>> for cycles in (1, 16):
        ...     print(f"{R(np.cos(2 * np.pi * cycles * np.arange(64) / 64))[0]:.2f}")
        0.96
        0.04

    See Also:
        `priors.matern` states smoothness by a correlation length.
        `baselines.bayes` gives the filter.
    """
    power = as_array(power, "power")
    if not power.ndim or not power.size:
        raise ValueError(f"power must have the shape of the image, got shape {power.shape}")
    rounding = _ASYMMETRY * abs(np.asarray(power)).max() if not is_traced(power) else 0
    if violates(power, lambda _, x: abs(x.imag) <= rounding):
        raise ValueError("power must be real: pass abs(fftn(x))**2, not fftn(x)")
    with eagerly(power):
        xp: Any = jnp if is_traced(power) else np
        gains = xp.asarray(as_vector(power.real))
        rounded = (gains < 0) & (gains >= -_NEGATIVE * gains.max())
        gains = as_nonnegative(xp.where(rounded, 0, gains), "power")
        if not is_traced(gains) and _seems_centred(np.asarray(gains)):
            warnings.warn(
                "power must have frequency zero first, but seems to have it in the middle. "
                "If it went through fftshift, pass np.fft.ifftshift(power).",
                stacklevel=2,
            )
        if is_complex(power.dtype) if is_traced(power) else not _is_even(np.asarray(gains)):
            return Prior(mean, cov=as_filter(gains, "fourier"))
        even = gains / 2 + at_negated_frequencies(jnp, gains) / 2
        return Prior(mean, cov=as_filter(even, "real_fourier"))


def _is_even(power: np.ndarray) -> bool:
    """Whether the power at −k equals that at k, wherever k has no Nyquist frequency."""
    signed = np.ix_(*(2 * np.arange(size) != size for size in power.shape))
    floor = ROUNDOFF * epsilon(power.dtype) * power.max()
    negated = at_negated_frequencies(np, power)
    return np.allclose(negated[signed], power[signed], rtol=_ASYMMETRY, atol=floor)


def _seems_centred(power: np.ndarray) -> bool:
    """On an odd grid the symmetry tells. On an even one `fftshift` keeps it, but not smoothness."""
    if not _is_even(power):
        return _is_even(np.fft.ifftshift(power))
    cosines = np.ix_(*(np.cos(2 * np.pi * np.fft.fftfreq(size)) for size in power.shape))
    covariances = [np.mean(cosine * power) for cosine in cosines if cosine.size > 2]
    return bool(max(covariances, default=0) < _ALTERNATING * np.mean(power, dtype=float))

"""A first preconditioner, from what is cheap to invert: the noise or, for a blur, a filter.

It is a split preconditioner, LLᴴ ≈ S⁻¹. The Nyström preconditioner then works on LᴴSL.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import epsilon
from jorim._core.control import when
from jorim._linalg.columns import divide, dots, largest, root
from jorim._model.products import Model
from jorim._model.variances import (
    below_noise,
    data_deviations,
    noise_variances,
    null_scale,
    underflows,
)
from jorim.operators import Convolution, Diagonal, Operator
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._structure import as_convolution, nearest_transform

_MOST_OUTLIERS = 256
"""A factor with more columns than this is more like a stationary covariance, and is filtered."""


class Whitening(NamedTuple):
    """L, and what is known about LᴴSL.

    Where η is zero, L is that for S plus a ridge, since rounding errors lead Y into the null space
    by about eps·‖S‖/ridge. The ridge is `null_level`, unless `noise_cov` has made that lower.
    """

    L: Operator
    whitened: Operator  # Lᴴ(S + diag(ridge))L; less I, unless it `has_noise`
    floor: Any  # a lower bound on the eigenvalues of Lᴴ(S + diag(ridge))L
    rank: int  # of `whitened`, at most
    outliers: int | None  # for a filter, how many eigenvalues are far above the others
    noise: Array  # √(η² + ridge)
    null_level: Array | None  # the diagonal below which S counts as zero; zero wherever η is not
    slack: Any  # the largest ratio of the ridge to `null_level`
    underflows: Array  # whether the variances are too small for their floating-point type

    @property
    def has_noise(self) -> bool:
        """Only a diagonal L makes the noise the identity, so that it can be left out."""
        return self.outliers is not None


def whiten(model: Model, may_be_singular: bool = True) -> Whitening:
    """By a filter if A is a convolution, and otherwise by L = diag(η² + ridge)^(−1/2).

    Unless S `may_be_singular`, every η must be positive, and the code for zeros is left out.
    """
    if (blur := as_convolution(model.problem.A)) is not None:
        return _by_filter(model, blur)

    def without_noise() -> tuple[Array, Array]:
        deviations = data_deviations(model)
        return _rcond(model) * null_scale(model, deviations**2), deviations

    noise, null_level, slack, signal = model.eta, None, 1.0, jnp.zeros((), model.real)
    if may_be_singular:
        ridge, deviations = when(model.has_zero_eta, without_noise, (jnp.zeros_like(noise),) * 2)
        noise, signal = jnp.where(noise > 0, noise, jnp.sqrt(ridge)), largest(deviations)
        null_level, slack = _null_level(model, ridge, deviations**2)
    L = model.restrict(Diagonal(1 / noise))
    whitened = L.H @ model.signal @ L
    rank = model.n if model.noise_cov is None else model.m
    too_small = underflows(model, signal)
    return Whitening(L, whitened, 1.0, rank, None, noise, null_level, slack, too_small)


def _rcond(model: Model) -> float:
    """eps^0.6. Rounding errors lead Y into the null space by a few times eps/rcond."""
    return epsilon(model.dtype) ** 0.6


def _null_level(model: Model, ridge: Array, variances: Array) -> tuple[Array, Any]:
    """`null_level` and `slack`."""
    if (noise_cov := model.problem.noise_cov) is None:
        return ridge, 1.0
    rcond, noise = _rcond(model), noise_variances(model, noise_cov)
    level = rcond * below_noise(model, ridge / rcond, variances, noise, rcond)
    return level, jnp.maximum(largest(divide(ridge, level)), 1)


def _by_filter(model: Model, blur: Convolution) -> Whitening:
    """L is what S^(−1/2) would be, were the prior and the noise the same all over the image."""
    transform = nearest_transform(blur)
    power = jnp.asarray(_prior_power(model, blur), model.real)
    signal = spectrum(blur, transform, power=True) * power + _power(model, model.noise_cov, blur)
    mean_signal = jnp.mean(signal)
    ridge = jnp.where(model.eta == 0, _rcond(model) * model.m**0.5 * mean_signal, 0)
    null_level, slack = _null_level(model, ridge, mean_signal)
    variances = model.eta**2 + ridge

    noise, scale = model.problem.eta**2 + ridge[0], None
    if model.problem.eta.ndim or model.problem.observed is not None:
        # A filter has one noise variance. A scaling brings each pixel's variance to that level.
        total = mean_signal + variances
        weights = model.restrict(divide(jnp.min(total), total))
        noise = divide(jnp.sum(weights * variances), jnp.sum(weights))
    if model.problem.eta.ndim:
        scale = jnp.where(total > 0, root(divide(mean_signal + noise, total)), 1)
    top = jnp.max(signal) + noise
    symbol = jnp.where(top > 0, jnp.maximum(signal + noise, epsilon(model.dtype) * top), 1)

    L = model.into_basis(as_filter(symbol**-0.5, transform))
    L = model.restrict(L if scale is None else Diagonal(scale) @ L)
    if scale is not None:
        noise = jnp.min(jnp.where(weights > 0, variances * scale**2, noise))
    prior = model.problem.prior
    columns = 0 if prior.factor is None else prior.factor.shape[1]
    return Whitening(
        L=L,
        whitened=L.H @ (model.signal + Diagonal(variances)) @ L,
        floor=jnp.where(noise > 0, divide(noise, top), 1),
        rank=model.m,
        outliers=(prior.mean is not None) + min(columns, _MOST_OUTLIERS),
        noise=jnp.sqrt(variances),
        null_level=null_level,
        slack=slack,
        underflows=underflows(model, largest(jnp.abs(blur.psf).ravel()) * root(jnp.max(power))),
    )


def _prior_power(model: Model, blur: Convolution) -> Array | float:
    """The power spectrum of the nearest stationary prior, leaving out terms of low rank."""
    prior = model.problem.prior
    if prior.var is None and prior.cov is None and prior.factor is None:
        return 1.0
    power = _power(model, prior.cov, blur)
    if prior.var is not None:  # Σvar²/Σvar: the gains are where the variance is
        power += jnp.sum(prior.var * divide(prior.var, jnp.sum(prior.var)))
    if prior.factor is not None and prior.factor.shape[1] > _MOST_OUTLIERS:
        power += _power(model, prior.factor @ prior.factor.H, blur)
    return power


def _power(model: Model, covariance: Operator | None, blur: Convolution) -> Array | float:
    """The power spectrum of a covariance if it is a convolution, or else its mean variance."""
    if covariance is None:
        return 0.0
    kernel = as_convolution(covariance)
    if kernel is not None and kernel.in_shape == blur.in_shape:
        return jnp.abs(spectrum(kernel, nearest_transform(blur)))
    Z = rng.signs(0, (model.n, 4), model.dtype)
    return jnp.abs(jnp.mean(dots(Z, covariance @ Z))) / model.n

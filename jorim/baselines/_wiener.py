"""Wiener's filter: the best inverse when one transform diagonalises both the blur and the prior.

With a the blur's response and g the prior's power at a frequency, the gain is g·ā / (g|a|² + η²).
Applying G and S⁻¹ in turn would instead amplify rounding errors by the whole range of g, which for
a smoothness penalty exceeds single precision. A mean μ adds one column, by Sherman and Morrison's
formula with v = Aμ:

    R = R₀ + (μ − R₀v)(S₀⁻¹v)ᴴ / (1 + vᴴS₀⁻¹v)
"""

import jax.numpy as jnp
from jax import Array

from jorim._core.control import compiled
from jorim._linalg.columns import divide
from jorim._problem.problem import Problem
from jorim.operators import Convolution, LowRank, Operator
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._structure import as_diagonalised, filter_gains, nearest_transform
from jorim.operators._svd import transform_floor


def wiener_filter(problem: Problem) -> Operator | None:
    """The filter, if the problem is of this kind, with white noise and complete data."""
    prior = problem.prior
    others = prior.var, prior.factor, problem.noise_cov, problem.observed
    if prior.cov is None or problem.eta.ndim or any(term is not None for term in others):
        return None
    if (blur := as_diagonalised(problem.A)) is None:
        return None
    power = filter_gains(prior.cov, nearest_transform(blur), blur.in_shape)
    return None if power is None else _filter(blur, power.real, problem.eta, prior.mean)


@compiled()
def _filter(blur: Convolution, power: Array, eta: Array, mean: Array | None) -> Operator:
    transform = nearest_transform(blur)
    response = spectrum(blur, transform)
    # Without noise, a response that is only rounding error must not be inverted.
    lost = jnp.abs(response) <= transform_floor(blur.dtype) * jnp.max(jnp.abs(response))
    response = jnp.where(lost & (eta == 0), 0, response)
    variance = power * jnp.real(response * jnp.conj(response)) + eta**2
    R: Operator = as_filter(divide(power * jnp.conj(response), variance), transform)
    if mean is None:
        return R
    mean = jnp.broadcast_to(mean.ravel(), blur.shape[1])
    v = blur @ mean
    y = as_filter(divide(1, variance), transform) @ v
    return R + LowRank(mean - R @ v, y / (1 + jnp.vdot(v, y).real))

"""Data from which a few directions have been projected out, as by an average reference.

The projection spreads one sensor's fault over all of them. The spread part lies along a direction z
in which healthy data have no variance, so S⁻¹ takes it for many faults. But the data's component
along z is zero whatever the fault, and says nothing. So the monitor ignores that direction.

A model whose noise is uncorrelated also has directions without signal, and those do reveal faults.
So z is ignored only where the noise is seen to be projected too, or where that costs little.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import ROUNDOFF, epsilon, is_traced
from jorim._core.control import compiled, frozen, while_loop
from jorim._covariance.entrywise import MOST_LEVERAGE, EntrywiseInverse, diagonal_of
from jorim._linalg.columns import divide, dots, eigh, inner, inverse_root, squared
from jorim._model.products import Model
from jorim._model.reduction import data_model
from jorim._problem.problem import Problem

NO_VARIANCE = 1e-5
"""As a share of the mean variance. Rounding to float32 or to 12 bits leaves less."""

LEAST_SENSORS = 8
"""Among fewer, a sum of zero is more likely a law, such as Kirchhoff's, than a reference."""

_PROBES = 16
"""Fewer directions than this can be found. More than a few are no projection, but a tall A."""

_MOST_STEPS, _SETTLED = 100, 1e-2
"""Of the power iteration. They tell a direction without signal from one with a tenth of η²."""


def ignoring_projection(problem: Problem, inverse: EntrywiseInverse) -> EntrywiseInverse:
    """The inverse, changed to ignore the directions that are projected out of the data, if any."""
    m, n = problem.shape
    if m < LEAST_SENSORS:
        return inverse
    shows_noise = problem._origin.has_examples or problem.noise_cov is not None
    others = shows_noise and (n > m - _PROBES or problem.noise_cov is not None)
    Z, found = _directions(*frozen((problem, inverse)), shows_noise, others)
    return ignoring(inverse, Z) if is_traced(found) or found else inverse


@compiled()
def ignoring(inverse: EntrywiseInverse, Z: Any) -> EntrywiseInverse:
    """For directions Z in the units of the data. Columns of zeros have no effect."""
    return inverse.ignoring(inverse.scale[:, None] * Z)


@compiled("shows_noise", "others")
def _directions(
    problem: Problem, inverse: EntrywiseInverse, shows_noise: bool, others: bool
) -> tuple[Array, Array]:
    """The common mode, or `others` if they are looked for and found; and whether there is any."""
    model, scale = Model(data_model(problem)), inverse.scale
    noise = model.eta * scale
    varies = model.restrict(inverse.deviations) > (1 + _SETTLED**2) * noise
    common = jnp.where(varies, 1 / jnp.max(inverse.deviations / scale), 0).astype(model.dtype)
    variances = squared(common / scale) * (inverse.deviations**2 - noise**2)
    Z = common[:, None]
    found = dots(Z, model.signal @ Z)[0] < NO_VARIANCE * jnp.sum(variances)
    found &= jnp.sum(varies) >= LEAST_SENSORS
    found &= ~model.has_zero_eta  # then W is a pseudoinverse, which ignores it already
    if not shows_noise:
        found &= _costs_little(inverse, scale[:, None] * Z, varies)
    Z = jnp.where(found, Z, 0)
    if others:
        V, is_projection = _without_signal(inverse, jnp.where(varies, noise, 0), model.dtype)
        V = divide(V, model.eta[:, None])
        is_projection &= _costs_little(inverse, scale[:, None] * V, varies)
        Z = jnp.where(is_projection, V, jnp.pad(Z, ((0, 0), (0, V.shape[1] - 1))))
        found |= is_projection
    return Z, found


def _without_signal(
    inverse: EntrywiseInverse, noise: Array, dtype: jnp.dtype
) -> tuple[Array, Array]:
    """An orthonormal basis V, padded with zeros, and whether it can be that of a projection.

    The eigenvalues of ηS⁻¹η are 1/(1 + signal/noise). So its powers keep only what has no signal.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        V, _, number = state
        new = noise[:, None] * inverse.times(noise[:, None] * V)
        return new, jnp.max(dots(new - V, new - V)), number + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        V, change, number = state
        is_left = jnp.max(dots(V, V)) > _SETTLED
        return (
            is_left & (change > len(V) * (ROUNDOFF * epsilon(dtype)) ** 2) & (number < _MOST_STEPS)
        )

    V = rng.signs(0, (len(noise), min(_PROBES, len(noise) // 2)), dtype)
    V, change, _ = while_loop(goes_on, step, (V, jnp.ones((), noise.dtype), jnp.int32(0)))
    values, vectors = eigh(inner(V, V))
    V = V @ vectors * inverse_root(values, _SETTLED * len(values))[None]
    leverage = jnp.max(jnp.sum(squared(V), axis=1))
    few = jnp.sum(values > _SETTLED * len(values)) <= len(values) // 2
    return V, (change < _SETTLED**3) & few & (leverage > 0) & (leverage < MOST_LEVERAGE)


def _costs_little(inverse: EntrywiseInverse, Z: Array, among: Array) -> Array:
    """Whether ignoring Z leaves over half of W_jj for most j, so that predictions stay as good."""
    WZ = inverse.times(Z)
    lost = jnp.sum(divide(squared(WZ), dots(Z, WZ)[None]), axis=1)
    return 2 * jnp.sum(among & (2 * lost < diagonal_of(inverse))) > jnp.sum(among)

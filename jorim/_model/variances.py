"""The sizes of single measurements and of single outputs, which may be in different units.

They set the thresholds that must not depend on units: below which S counts as zero, and below which
a column of the update is left out.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jorim._core import rng
from jorim._core.arrays import ROUNDOFF, epsilon
from jorim._linalg.columns import adjoint, block_width, divide, dots, reductions, root
from jorim._model.products import Error, Model
from jorim.operators import Operator
from jorim.operators._structure import known_diagonal

_UNIT_GAP = 1e3
"""Sensors of one kind leave no gap as wide as this factor among their variances."""

_MOST_UNITS = 10
"""Variances from 1 down to `_FLAT` form at most this many groups."""

_FLAT = 1e-28
"""Below this share of the largest variance, a channel holds only double-precision rounding."""

_NOISE_SHARE = 1e-4
"""Measured noise covariances have eigenvalues down to about this share of their variances."""

_PROBES = 4
"""Enough for a variance to within a factor of a few, which is all that a threshold needs."""

_TRACE_PROBES = 32
"""The standard error of a trace is then at most a quarter of it, even for a matrix of rank one."""


def null_scale(model: Model, variances: Array) -> Array:
    """d, such that weights y with yᴴSy < rcond·Σ dᵢ|yᵢ|² count as lying in the null space of S.

    Only measurements with η = 0 can make S singular, so d is zero for the others. For those with
    η = 0, it is √m times the largest of the `variances` diag(S) among sensors of the same kind.
    A gap among the variances parts one kind from the next, as it does volts from teslas.
    """
    noiseless = model.eta == 0
    values = jnp.where(noiseless, variances, 0)
    ascending = lax.sort(values)
    largest = ascending[-1]
    ends_kind = jnp.append(ascending[1:] > _UNIT_GAP * ascending[:-1], True)
    tops = jnp.where(ends_kind & (ascending > _FLAT * largest), ascending, 0)
    tops = lax.top_k(tops, min(_MOST_UNITS, model.m))[0][None]
    above = (tops >= values[:, None]) & (values[:, None] > _FLAT * largest)
    sizes = model.m**0.5 * jnp.where(above, tops, jnp.where(largest > 0, largest, 1))
    return jnp.min(jnp.where(noiseless[:, None], sizes, 0), axis=1)


def below_noise(model: Model, d: Array, variances: Array, noise: Array, rcond: float) -> Array:
    """The `null_scale` d, with rcond·d far below the variances `noise` that `noise_cov` gives.

    It cannot be zero there, since projected noise leaves S singular. One factor lowers all of d, so
    that the inverse of least norm stays the same. The factor brings rcond·dᵢ to a small share of
    every noise variance, unless the rounding errors of another measurement need more. Then a
    measurement for which that would be over ten times this share gets its own, lower dᵢ.
    """
    noisy = (d > 0) & (noise > _FLAT * jnp.max(variances))
    wanted = max(_NOISE_SHARE / rcond, 30) * noise
    needed = 4 * noise + ROUNDOFF * (model.m * epsilon(model.dtype)) ** 0.5 * variances
    least = jnp.min(jnp.where(noisy, divide(wanted, d), 1))
    factor = jnp.maximum(least, jnp.max(jnp.where(noisy, divide(needed, d), 0)))
    return jnp.where(noisy, jnp.minimum(jnp.minimum(factor, 1) * d, 10 * wanted), d)


def noise_variances(model: Model, noise_cov: Operator) -> Array:
    """The diagonal of `noise_cov`, or an estimate if that would take m products."""
    noise = known_diagonal(noise_cov)
    if noise is None:
        noise = jnp.mean(jnp.abs(noise_cov @ rng.uniform(0, (model.m, _PROBES), model.dtype)), 1)
    return jnp.abs(noise)


def data_variances(model: Model) -> Array:
    """diag(AGAᴴ), from the matrix of A."""
    Ah = adjoint(model.mask @ model.problem.A._matrix()).astype(model.dtype)
    return dots(Ah, model.G @ Ah)


def product_rounding(variances: Array, Y: Array, error: Error, gains: Array) -> Array:
    """How much rounding in the products can change yᴴ(Fᴴx − Sy), for each column y of `Y`.

    That is eps·√(gain·Σ Sᵢᵢ(|yᵢ|² + |uᵢ|²)), for the `variances` Sᵢᵢ and the weights u = Pᴴx + y.
    """
    sizes = variances @ (jnp.abs(Y) ** 2 + jnp.abs(error.U) ** 2)
    return epsilon(gains.dtype) * jnp.sqrt(gains) * jnp.sqrt(jnp.abs(sizes))


def data_deviations(model: Model) -> Array:
    """An estimate of √diag(S − η²)."""
    deviations = _deviations(model, lambda Z: model.A @ Z)
    if (noise_cov := model.problem.noise_cov) is None:
        return deviations
    return jnp.hypot(deviations, root(noise_variances(model, noise_cov)))


def output_variances(model: Model) -> Array:
    """diag(TGTᴴ), or an estimate if that would take q products."""
    if model.problem.target is None and (known := known_diagonal(model.G)) is not None:
        return jnp.abs(known)
    # For a smooth prior `_deviations` is far too large. So its squares are scaled to have the sum
    # tr(TGTᴴ) = E[wᴴGw], where w = Tᴴz and z has random signs.
    shares = _deviations(model, model.targeted) ** 2
    count = min(max(block_width(max(model.n, model.q)), _PROBES), _TRACE_PROBES)
    W = model._on_unknowns(rng.signs(0, (model.q, count), model.dtype))
    return divide(shares, shares.sum()) * jnp.abs(dots(W, model.G @ W)).mean()


def _deviations(model: Model, times_M: Callable[[Array], Array]) -> Array:
    """An estimate of √diag(MGMᴴ), from diag(MGMᴴ) = E[(Mz)∘conj(MGz)] for random z."""
    Z = rng.uniform(0, (model.n, _PROBES), model.dtype)
    roots = jnp.sqrt(jnp.abs(times_M(jnp.hstack([Z, model.G @ Z]))))
    total: Any = sum(roots[:, k] * roots[:, k + _PROBES] for k in range(_PROBES))
    return total / _PROBES


def data_size(model: Model) -> Array:
    """√(max|A|·max|GAᴴ|): a rough size of the signal that is in range even if its square is not."""
    Ah = adjoint(model.mask @ model.problem.A._matrix()).astype(model.dtype)
    a, b = reductions(maxima=[jnp.abs(Ah), jnp.abs(model.G @ Ah)])
    return jnp.prod(jnp.sqrt(jnp.stack([a, b])))


def underflows(model: Model, signal: Any) -> Array:
    """Whether the squares of both the least η and this size of `signal` are too small to hold."""
    least = (float(jnp.finfo(model.real).tiny) / epsilon(model.real) ** 0.75) ** 0.5
    size = jnp.maximum(model.least_noise, signal)
    return (size > 0) & (size < least)


def output_weights(model: Model) -> Array | None:
    """For each output, the mean of all their prior variances over its own; None if not known."""
    prior, target = model.problem.prior, model.problem.target
    if target is None and prior.var is None and prior.cov is None and prior.factor is None:
        return None
    diagonal = known_diagonal(model.G)
    if diagonal is None:
        return None
    variances = jnp.abs(diagonal)
    if target is not None:
        Z = root(variances)[:, None] * rng.uniform(0, (model.n, _PROBES), model.dtype)
        variances = jnp.mean(jnp.abs(target @ Z) ** 2, axis=1)
    return jnp.maximum(divide(jnp.mean(variances), variances), 1)

"""T ≈ S⁻¹, which decides the speed of every iterative solver.

It starts from what is cheap to invert: the noise or, for a convolution, a filter. A randomised
Nyström approximation of the rest corrects that (Frangella, Tropp and Udell, 2023).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core import probes
from jorim._core.arrays import epsilon
from jorim._core.linalg import divide, dots, eigh, inner, inverse_cholesky, root, whiten
from jorim._model.products import Model
from jorim._model.status import Status, flag
from jorim.operators import Convolution, Dense, Diagonal, Identity, LowRank, Operator
from jorim.operators._convolution import as_convolution, as_filter, nearest_transform, spectrum

LARGEST_SLACK = 1e4
"""What stands in for a larger or an unknown slack, in the tolerance of an inner solve."""

_CHUNK = 32
_WIDEST = 256
_SKETCH_ENTRIES = 2**22
_RESOLVED = 1.0
"""The sketch stops growing once the signal it has missed is this weak, relative to the noise."""


class Preconditioner(NamedTuple):
    T: Operator
    slack: Array  # slack × T ≥ S⁻¹; infinite if no such bound is known
    status: Array
    factor: Operator | None = None  # L with LLᴴ = T; `jit` drops it where it is not used


def prepare(model: Model, seed: probes.Seed) -> Preconditioner:
    blur = as_convolution(model.problem.A)
    half: Operator
    base: Operator
    if blur is None:
        weights = 1 / model.noise_level
        half, base = Diagonal(weights), Diagonal(weights**2)
        chunk = min(_CHUNK, model.m)
        width = min(_WIDEST, model.m, max(128, model.m // 8), _SKETCH_ENTRIES // model.m)
        bounded, floor = jnp.all(model.eta > 0), model.noisy.astype(model.real)
    else:
        half, base = _filters(model, blur)
        chunk, width = min(8, model.m), _low_rank_terms(model) + 2
        bounded, floor = jnp.array(False), jnp.ones((), model.real)
    B, gram, level, status = _sketch(
        half.H @ model.signal @ half, chunk, max(-(-width // chunk), 1), model, seed
    )
    # Woodbury's formula for (level + BBᴴ)⁻¹. Deflating to the level of what the sketch missed,
    # rather than to the noise, keeps the sketched directions in line with the others.
    level = jnp.maximum(floor, level + 100 * epsilon(model.dtype) * jnp.max(jnp.abs(gram)))
    level = jnp.where(level == 0, 1, level)
    core = inverse_cholesky(gram + level * jnp.eye(len(gram), dtype=model.dtype))
    Z = half @ Dense(B) @ Dense(core) if blur is None else Dense(half @ (B @ core))
    T = model.mask @ ((base - Z @ Z.H) / level) @ model.mask
    factor = model.mask @ half @ _inverse_root(B, gram, level)
    return Preconditioner(T, jnp.where(bounded, level, jnp.inf), status, factor)


def _inverse_root(B: Array, gram: Array, level: Array) -> Operator:
    """(level + BBᴴ)^(−1/2)."""
    values, vectors = eigh(gram)
    roots, U = root(values + level), B @ vectors
    shrink = LowRank(U / (roots * (roots + root(level)))[None], U)
    return (Identity(len(B)) - shrink) / root(level)


def calibrate(model: Model, T: Operator, seed: probes.Seed) -> Preconditioner:
    """A user's preconditioner, scaled so that TS is about 1: the stopping test relies on that."""
    T = model.mask @ T @ model.mask
    R = model.noise_level[:, None] * probes.uniform(seed, (model.m, 4), model.dtype)
    W = T @ R
    size = jnp.max(jnp.abs(W))
    W = divide(W, size)
    scale = divide(divide(jnp.sum(dots(R, W)), jnp.sum(dots(W, model.S @ W))), size)
    # Where T is blind the iteration would be too. N⁻¹ over the norm of N⁻¹S is below S⁻¹, so
    # adding it does a good T no harm.
    weights = Diagonal(1 / model.noise_level**2)

    def power_step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        V = weights @ (model.S @ state[0])
        norm = jnp.max(jnp.abs(V))
        return divide(V, norm), norm

    _, norm = lax.fori_loop(0, 4, power_step, (divide(R, jnp.max(jnp.abs(R))), size))
    T = scale * T + divide(1, norm) * (model.mask @ weights)
    return Preconditioner(T, jnp.array(jnp.inf, model.real), jnp.int32(Status.CONVERGED))


def _low_rank_terms(model: Model) -> int:
    """How many columns of the prior are left to the sketch, since no filter can model them."""
    prior = model.problem.prior
    columns = 0 if prior.factor is None else prior.factor.shape[1]
    return (prior.mean is not None) + min(columns, _WIDEST, 4 * _SKETCH_ENTRIES // model.m)


def _filters(model: Model, blur: Convolution) -> tuple[Operator, Operator]:
    """S^(−1/2) and S⁻¹, were the prior and the noise the same all over the image."""
    prior, transform = model.problem.prior, nearest_transform(blur)

    def power(covariance: Operator | None) -> Array | float:
        if covariance is None:
            return 0.0
        kernel = as_convolution(covariance)
        if kernel is not None and kernel.in_shape == blur.in_shape:
            return jnp.abs(spectrum(kernel, transform))
        Z = probes.signs(0, (model.n, 4), model.dtype)
        return jnp.abs(jnp.mean(dots(Z, covariance @ Z))) / model.n

    signal = power(prior.cov)
    if prior.var is not None:  # the gains are where the variance is, so that is what counts
        signal += jnp.sum(prior.var * divide(prior.var, jnp.sum(prior.var)))
    if prior.factor is not None and prior.factor.shape[1] > _low_rank_terms(model):
        signal += power(prior.factor @ prior.factor.H)
    if prior.var is None and prior.cov is None and prior.factor is None:
        signal = 1.0
    response = spectrum(blur, transform, power=True) * signal
    symbol = response + power(model.noise_cov)
    noise, scale = _even_noise(model, jnp.mean(symbol))
    symbol += noise
    symbol = jnp.maximum(symbol, epsilon(model.dtype) * jnp.max(symbol))
    symbol = jnp.where(symbol == 0, 1, symbol)
    half, whole = (model.into_basis(as_filter(symbol**p, transform)) for p in (-0.5, -1))
    return (half, whole) if scale is None else (scale @ half, scale @ whole @ scale)


def _even_noise(model: Model, signal: Array) -> tuple[Array, Operator | None]:
    """One noise variance for a filter, and the scaling that brings each pixel's S to that level."""
    eta = model.problem.eta
    if not eta.ndim:
        return eta**2, None
    total = signal + model.eta**2
    weights = model.mask @ divide(jnp.min(total), total)
    noise = divide(jnp.sum(weights * model.eta**2), jnp.sum(weights))
    return noise, Diagonal(jnp.where(total > 0, root(divide(signal + noise, total)), 1))


class _Sketch(NamedTuple):
    B: Array
    gram: Array  # BᴴB
    level: Array  # the norm of what BBᴴ misses, roughly
    largest: Array
    indefinite: Array
    chunks: Array


def _sketch(
    signal: Operator, chunk: int, most: int, model: Model, seed: probes.Seed
) -> tuple[Array, Array, Array, Array]:
    """B with BBᴴ ≤ `signal`, grown a chunk of columns at a time by a block Cholesky step."""
    eps = epsilon(model.dtype)

    def grow(sketch: _Sketch) -> _Sketch:
        test = probes.uniform(probes.split(seed, 16 + sketch.chunks), (model.m, chunk), model.dtype)
        missed = signal @ test - sketch.B @ inner(sketch.B, test)
        core = inner(test, missed)
        largest = jnp.maximum(sketch.largest, jnp.max(jnp.abs(core)))
        C, values = whiten(core, floor=100 * eps * largest)
        columns, at = missed @ C, sketch.chunks * chunk
        B = lax.dynamic_update_slice_in_dim(sketch.B, columns, at, axis=1)
        overlap = inner(B, columns)
        gram = lax.dynamic_update_slice_in_dim(sketch.gram, overlap, at, axis=1)
        gram = lax.dynamic_update_slice_in_dim(gram, jnp.conj(overlap.T), at, axis=0)
        first = sketch.chunks == 0  # later cores carry the rounding errors of earlier ones
        indefinite = sketch.indefinite | (first & (values[-1] < -1e-3 * largest))
        level = jnp.min(dots(columns, columns))
        return _Sketch(B, gram, level, largest, indefinite, sketch.chunks + 1)

    def unresolved(sketch: _Sketch) -> Array:
        return (sketch.level > _RESOLVED * model.noisy) & (sketch.chunks < most)

    start = _Sketch(
        jnp.zeros((model.m, most * chunk), model.dtype),
        jnp.zeros((most * chunk, most * chunk), model.dtype),
        jnp.array(jnp.inf, model.real),
        jnp.zeros((), model.real),
        jnp.array(False),
        jnp.int32(0),
    )
    sketch = lax.while_loop(unresolved, grow, start)
    return sketch.B, sketch.gram, sketch.level, flag(sketch.indefinite, Status.INVALID_COVARIANCE)

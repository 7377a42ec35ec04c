"""The optimal weights of each tile. `_model.products` defines the symbols.

f(P + Z) = f(P) − 2 Re tr ZFᴴ + tr ZSZᴴ is a sum over the rows of Z. So the rows I that may use the
measurements J have the optimum Z[I, J] = F[I, J]·S[J, J]⁻¹.

**The mean.** A large mean μ would take most digits of S. So S and F here are those of the
deviations from it, and the mean enters as a term of rank one. It makes the data's mean v = Aμ, and
leaves P with the bias c = (T − PA)μ.

**The low rank.** Scale V so that VᴴSV = I. Let U = SV, H = FV and a = Vᴴv. What Vᴴb predicts is
removed from everything: S′ = S − UUᴴ, F′ = F − HUᴴ, v′ = v − Ua and c′ = c − Ha.

By the Sherman–Morrison formula, each row z of Z and x of X is then, on its own measurements,

    z₀ = F′S′⁻¹,   β = (c′ − z₀v′) / (1 + aᴴa + v′ᴴS′⁻¹v′),
    z = z₀ + β·v′ᴴS′⁻¹,   x = H + β·aᴴ − zU.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jorim._core import rng
from jorim._core.arrays import epsilon
from jorim._core.control import compiled, frozen
from jorim._linalg.cholesky import factor_with_margin
from jorim._linalg.columns import adjoint, diagonal, divide, dots, inner, inverse_root
from jorim._model.products import Model
from jorim._model.reduction import about_mean
from jorim._model.submatrices import Batch, map_tiles
from jorim._model.variances import data_deviations, output_variances
from jorim._problem.problem import Problem, mean_of_unknown
from jorim._solvers.convergence import SAFETY

_PROBES = 4
"""Random vectors for the size of a row or of an inverse. They give it within a factor of two."""


class Weights(NamedTuple):
    """The update, and what is known about it."""

    Z: list[Array]  # for each batch, tiles × pixels × measurements
    X: Array
    Y: Array
    gain: Array
    excess: Array  # an estimate of what rounding errors have added to f
    squares: Array  # Σᵢ|Zᵢⱼ|², for each measurement
    deviation: Array  # the largest √Sⱼⱼ
    shift: Array  # the largest that a factorisation needed


class _Global(NamedTuple):
    """What all tiles share, in the symbols above. v and c stand for v′ and c′."""

    V: Array
    U: Array
    H: Array
    a: Array
    v: Array
    c: Array
    sizes: Array  # for each row of F, the square of the terms that cancel in it, over Sⱼⱼ
    noise: Array  # η²
    probes: Array  # random signs, with a row for each measurement


class _Tile(NamedTuple):
    Z: Array  # pixels × measurements
    X: Array  # what the tile adds to the rows of X that would be best without Z
    gain: Array  # likewise
    excess: Array
    deviation: Array
    shift: Array


@compiled("label", iterative=True, batched=True)
def optimal_weights(problem: Problem, batches: list[Batch], V: Array, label: str | None) -> Weights:
    """The best Z on the tiles of the `batches`, and the best X for the span of V."""
    model = Model(about_mean(problem))
    shared = _global_terms(problem, model, V)
    tiles = map_tiles(functools.partial(_solve_tile, shared), model, batches, label)

    beta = shared.c / (1 + _squared(shared.a).sum())
    X = shared.H + jnp.outer(beta, jnp.conj(shared.a))
    gain = _squared(shared.H).sum() + _gain_of_mean(problem, model, shared)
    excess = deviation = shift = jnp.zeros((), model.real)
    squares = jnp.zeros(model.m, model.real)
    for batch, tile in zip(batches, tiles, strict=True):
        X = X.at[batch.rows.reshape(tile.X.shape[:2])].add(tile.X, mode="drop")
        columns = batch.columns.reshape(len(tile.Z), -1)
        squares = squares.at[columns].add(_squared(tile.Z).sum(1), mode="drop")
        gain, excess = gain + tile.gain.sum(), excess + tile.excess.sum()
        deviation, shift = tile.deviation.max(initial=deviation), tile.shift.max(initial=shift)
    return Weights([t.Z for t in tiles], X, shared.V, gain, excess, squares, deviation, shift)


def _squared(values: Array) -> Array:
    return jnp.real(values * jnp.conj(values))


def _mean_terms(problem: Problem, model: Model) -> tuple[Array, Array]:
    """v and c."""
    if problem.affine or (mean := mean_of_unknown(problem)) is None:
        return jnp.zeros(model.m, model.dtype), jnp.zeros(model.q, model.dtype)
    whole = Model(problem)
    v = whole.A @ mean
    return v, whole.targeted(mean) - (0 if whole.P is None else whole.P @ v)


def _gain_of_mean(problem: Problem, model: Model, shared: _Global) -> Array:
    """‖c‖² − ‖c′‖²/(1 + aᴴa), without cancellation: what XVᴴ alone gains, less ‖H‖²."""
    Ha, size = shared.H @ shared.a, _squared(shared.a).sum()
    cross = 2 * jnp.real(jnp.vdot(shared.c, Ha))
    return _squared(shared.c).sum() * (size / (1 + size)) + cross + _squared(Ha).sum()


def _global_terms(problem: Problem, model: Model, V: Array) -> _Global:
    U, H = V, jnp.zeros((model.q, 0), model.dtype)
    for _ in range(2 if V.shape[1] else 0):  # the second pass corrects the first one's rounding
        U, H = model.S_and_F(V)
        gram = inner(V, U)
        scale = frozen(inverse_root(jnp.abs(diagonal(gram))))
        K = scale[:, None] * gram * scale[None] + jnp.diag(scale == 0)
        L, _ = factor_with_margin(K)
        C = adjoint(solve_triangular(L, jnp.diag(scale).astype(L.dtype), lower=True))
        V, U, H = V @ C, U @ C, H @ C
    v, c = _mean_terms(problem, model)
    a = adjoint(V) @ v
    sizes, probes = _squared(H).sum(1), rng.signs(0, (model.m, _PROBES), model.dtype)
    if model.P is not None:
        # F = TGAᴴ − PS has the rounding errors of both terms, and P times those of S.
        sizes += output_variances(model)
        sizes += _squared(model.P @ (data_deviations(model)[:, None] * probes)).mean(1)
    return _Global(V, U, H, a, v - U @ a, c - H @ a, *frozen((sizes, model.eta**2)), probes)


def _solve_tile(shared: _Global, S: Array, F: Array, rows: Array, J: Array, _: Array) -> _Tile:
    def part(array: Array, indices: Array) -> Array:
        return array.at[indices].get(mode="fill", fill_value=0)

    U, v, H, c = part(shared.U, J), part(shared.v, J), part(shared.H, rows), part(shared.c, rows)
    eps, height = epsilon(S.dtype), len(rows)
    # A constant measurement has only its mean. One that is always zero gets no weight.
    variances = frozen(jnp.abs(diagonal(S)) + eps * _squared(v))
    scale = inverse_root(variances)
    K = scale[:, None] * (S - U @ adjoint(U)) * scale[None] + jnp.diag(scale == 0)
    L, shift = factor_with_margin(K)

    # XLA is slow if it fuses the reading of F with these transpositions.
    F = lax.optimization_barrier(F - H @ adjoint(U))
    sides = scale[:, None] * jnp.hstack([adjoint(F), v[:, None]])
    probes = part(shared.probes, J) * (scale > 0)[:, None]
    halves = solve_triangular(L, jnp.hstack(lax.optimization_barrier([sides, probes])), lower=True)
    half, half_v, half_probes = jnp.split(halves, [height, height + 1], axis=1)

    alone = 1 + _squared(shared.a).sum()
    s, explained = _squared(half_v).sum(), inner(half, half_v)[:, 0]  # v′ᴴS′⁻¹v′ and z₀v′
    beta = (c - explained) / (alone + s)
    of_mean = (
        _squared(c) * (s / alone) + 2 * jnp.real(jnp.conj(c) * explained) - _squared(explained)
    )
    gains = dots(half, half) + of_mean / (alone + s)
    halves = jnp.hstack([half + half_v * jnp.conj(beta)[None], half_probes])
    W, solved_probes = jnp.split(solve_triangular(L, halves, lower=True, trans="C"), [height], 1)

    # An entry of K or F has two errors of size eps: that of the covariance, and that of the
    # products with it. They leave a residual r, which costs rᴴK⁻¹r.
    trace = _squared(half_probes).sum()
    sizes = dots(W, W) + dots(half, half) + part(shared.sizes, rows)
    excess = 2 * eps**2 * sizes * trace / _PROBES
    # The shift δ leaves the residual δw. Its cost is at most 1 + δ/λ times what L makes of it, for
    # the least eigenvalue λ of K. The probes estimate λ, and the noise bounds it where η > 0.
    by_probes = 1 / jnp.maximum(1 - shift * divide(_squared(solved_probes).sum(), trace), eps)
    by_noise = 1 + shift * jnp.max(divide(variances, part(shared.noise, J)))
    half_W = solve_triangular(L, W, lower=True)
    excess = frozen(excess + shift**2 * jnp.minimum(by_probes, by_noise) * dots(half_W, half_W))

    Z = adjoint(scale[:, None] * W)
    X = jnp.outer(beta - c / alone, jnp.conj(shared.a)) - Z @ U
    # A row that is fitted to rounding errors seems to gain their cost, and in truth loses it. So it
    # is left out unless it gains twice that. Its derivatives stay.
    dropped = 2 * SAFETY * excess > gains
    excess = jnp.where(dropped, jnp.maximum(excess, frozen(gains)), excess)
    Z, X = Z - frozen(Z * dropped[:, None]), X - frozen(X * dropped[:, None])
    gains -= frozen(gains * dropped)
    return _Tile(Z, X, gains.sum(), excess.sum(), jnp.sqrt(variances.max()), shift)

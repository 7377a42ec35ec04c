"""The search space of LOBPCG, and its Rayleigh–Ritz step on the pair (FᴴF, S)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import epsilon, is_single
from jorim._linalg.columns import (
    adjoint,
    diagonal,
    eigh,
    inner,
    inverse_root,
    nearly_orthonormalizer,
    orthonormalizer,
    reductions,
    root,
)
from jorim._model.products import Model


class Subspace(NamedTuple):
    """A basis with BᴴSB = I, and its products. Columns that are not in use are zero.

    The Ritz vectors fill the first half, best first. The second half holds LOBPCG's search
    directions: what the previous Ritz vectors add to the span of the present ones.
    """

    B: Array
    SB: Array
    FB: Array

    @classmethod
    def empty(cls, model: Model, block: int) -> "Subspace":
        return cls(*(jnp.zeros((k, 2 * block), model.dtype) for k in (model.m, model.m, model.q)))


def rayleigh_ritz(
    model: Model, space: Subspace, W: Array, null_level: Array | None, wanted: Array
) -> tuple[Subspace, Array]:
    """The best space of the same width within span(B, W), and what the `wanted` columns gain by it.

    A direction is left out if it depends on the others, or if S is below diag(`null_level`) there.
    """
    block, eps = W.shape[1], epsilon(model.dtype)
    along = inner(space.SB, W)
    W -= space.B @ along
    W -= space.B @ inner(space.SB, W)  # for what rounding has left
    # S and F come after the projection. Carrying SW through it would lose cond(S) digits.
    new = Subspace(W, *model.S_and_F(W))
    B, SB, FB = (jnp.hstack(parts) for parts in zip(space, new, strict=True))

    least = eps * jnp.real(diagonal(inner(along, along)))
    if null_level is not None:
        least += null_level @ jnp.abs(W) ** 2
    C = _gram_schmidt(inner(B, SB), least)
    gains, ritz = _eigenpairs(inner(C, inner(FB, FB) @ C), diagonal(inner(C, C)) != 0)
    best, rest = ritz[:, :block], ritz[:, block:]
    kept = C @ jnp.hstack([best, rest @ jnp.linalg.qr(adjoint(rest[:block]))[0]])

    # The progress is Σ θⱼ|ritzᵢⱼ|² over the entries that mix a wanted column with another, signed.
    # A difference of the gains would lose it to rounding.
    inside, shares = jnp.arange(3 * block) < wanted, jnp.abs(ritz) ** 2 * gains[None]
    enters = inside[None] & ~inside[:, None]
    gained, lost = reductions([jnp.where(mixed, shares, 0) for mixed in (enters, enters.T)])
    return Subspace(B @ kept, SB @ kept, FB @ kept), jnp.abs(gained - lost)


def _gram_schmidt(gram: Array, least: Array) -> Array:
    """C with Cᴴ·gram·C = I, but for zero columns. The last `len(least)` columns of B are new.

    Each column is corrected by earlier ones only, so the Ritz vectors stay as they are. A symmetric
    orthonormalisation would pass the rounding errors of the new columns on to them, where they add
    up, and count as progress. Only the upper triangle is read, for the same reason. It holds
    Bᴴ(SW), whose rounding errors come from the same product as those of FW, and cancel them.
    """
    old, sizes = len(gram) - len(least), jnp.real(diagonal(gram))
    first = nearly_orthonormalizer(gram[:old, :old])
    overlap = inner(first, gram[:old, old:])
    sizes = jnp.maximum(sizes[old:], least / epsilon(gram.dtype) ** 0.5)
    second = orthonormalizer(gram[old:, old:] - inner(overlap, overlap), sizes)
    return jnp.block([[first, -first @ overlap @ second], [jnp.zeros_like(overlap.T), second]])


def _eigenpairs(H: Array, used: Array) -> tuple[Array, Array]:
    """Those of a semidefinite H on the `used` coordinates, largest first; then zero vectors.

    `eigh` finds each value to within eps·θ₁, and in float32 the gain θ₁ of a large mean can hide
    all the others. The SVD of a root of H finds θ to within eps·√(θ·θ₁). A shift parts the unused
    coordinates from those that gain nothing.
    """
    eps, sizes, identity = epsilon(H.dtype), jnp.real(diagonal(H)), jnp.eye(len(H), dtype=H.dtype)
    trace, count = reductions([sizes, used.astype(sizes.dtype)])
    if is_single(H.dtype):
        scale, shift = inverse_root(sizes), eps * trace
        values, U = eigh(jnp.outer(scale, scale) * H)
        factor = jnp.outer(root(values), root(sizes)) * adjoint(U)
        factor = jnp.vstack([factor, jnp.where(used, jnp.sqrt(shift), 0)[None] * identity])
        _, sigma, Vh = jnp.linalg.svd(jnp.nan_to_num(factor), full_matrices=False)
        values, vectors = sigma**2 - shift, adjoint(Vh) + 0 * shift  # a NaN must show
    else:
        values, vectors = eigh(H - jnp.where(used, 0, eps**0.5 * trace)[None] * identity)
    return values, jnp.where(used[:, None] & (jnp.arange(len(H)) < count)[None], vectors, 0)

"""The search space of the block solver, and its Rayleigh–Ritz step on the pair (FᴴF, S)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.linalg import adjoint, eigh, hermitian, inner, orthonormalizer
from jorim._model.products import Model


class Subspace(NamedTuple):
    """An S-orthonormal basis with its products. Columns that are not in use are zero.

    The Ritz vectors come first, in order. Then come the directions in which the slowest of them
    last moved, which do for the block what conjugate directions do for one vector.
    """

    B: Array
    SB: Array
    FB: Array

    @classmethod
    def empty(cls, model: Model, block: int) -> "Subspace":
        width = block + min(block, max(16, block // 4))
        return cls(*(jnp.zeros((k, width), model.dtype) for k in (model.m, model.m, model.n)))

    def leading(self, count: int) -> "Subspace":
        return Subspace(*(part[:, :count] for part in self))


def expand(model: Model, space: Subspace, W: Array) -> tuple[Subspace, Array]:
    """The best space of the same width within the span of `space` and W.

    Also returns the squared S-norm of what was new in each column of W.
    """
    block = W.shape[1]
    slowest = slice(2 * block - space.B.shape[1], block)
    for _ in range(2):
        W = W - space.B @ inner(space.SB, W)
    # S and F come after the projection. Carrying SW through it would lose cond(S) digits.
    new = Subspace(W, *model.S_and_F(W))
    B, SB, FB = (jnp.concatenate(parts, axis=1) for parts in zip(space, new, strict=True))

    gram = hermitian(inner(B, SB))
    C, live = _orthonormal_coordinates(gram, block)
    energy = inner(C, inner(FB, FB) @ C)
    apart = jnp.max(jnp.abs(energy))  # sends the unused coordinates to the end
    ritz = eigh(energy - jnp.diag(jnp.where(live, 0, apart)))[1]
    ritz = jnp.where(live[:, None] & (jnp.arange(len(live)) < jnp.sum(live))[None], ritz, 0)

    best, rest = ritz[:, :block], ritz[:, block:]
    moved = adjoint(rest[slowest])  # the previous Ritz vectors, less their part in the new ones
    kept = C @ jnp.concatenate(
        [best, rest @ (moved @ orthonormalizer(inner(moved, moved)))], axis=1
    )
    return Subspace(B @ kept, SB @ kept, FB @ kept), jnp.real(jnp.diag(gram))[-block:]


def _orthonormal_coordinates(gram: Array, new: int) -> tuple[Array, Array]:
    """C with Cᴴ·gram·C = I on its live columns, where only the last `new` are far from that."""
    old = len(gram) - new
    # One Newton–Schulz step removes what rounding has done to the old columns since the last.
    polish = (3 * jnp.eye(old, dtype=gram.dtype) - gram[:old, :old]) / 2
    overlap = polish @ gram[:old, old:]
    sizes = jnp.real(jnp.diag(gram))
    fresh = orthonormalizer(gram[old:, old:] - inner(overlap, overlap), sizes[old:])
    C = jnp.block([[polish, -polish @ overlap @ fresh], [jnp.zeros((new, old), gram.dtype), fresh]])
    live = jnp.concatenate([sizes[:old] > 0.5, jnp.any(fresh != 0, axis=0)])
    return jnp.where(live[None], C, 0), live

"""Golub–Kahan bidiagonalisation, A·Q = W·B, and the inverse that it gives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import as_array, as_count, as_flat, epsilon
from jorim._core.control import compiled
from jorim._core.linalg import adjoint, divide, dots, inner
from jorim.operators import LowRank, Operator, as_operator
from jorim.operators._base import common_dtype


class Recurrence(NamedTuple):
    """The latest vectors, and entries of B, with a column for each starting vector."""

    q: Array
    w: Array
    alpha: Array
    beta: Array
    largest: Array  # of the entries so far: the scale against which a breakdown is judged

    @classmethod
    def start(cls, A: Operator, block: Array) -> "Recurrence":
        w = divide(block, jnp.max(jnp.abs(block), axis=0, keepdims=True))
        w, beta = _normalize(w.astype(common_dtype((A, block))), 0)
        zero = jnp.zeros_like(beta)
        return cls(jnp.zeros((A.shape[1], w.shape[1]), w.dtype), w, zero, zero, zero)

    def advance(self, A: Operator, Q: Array | None = None, W: Array | None = None) -> "Recurrence":
        """One step, reorthogonalised against `Q` and `W` if given. After a breakdown all is 0."""
        floor = 8 * epsilon(self.w.dtype) * self.largest
        q, alpha = _normalize(_without(Q, A.H @ self.w - self.beta[None] * self.q), floor)
        largest = jnp.maximum(self.largest, alpha)
        floor = 8 * epsilon(self.w.dtype) * largest
        w, beta = _normalize(_without(W, A @ q - alpha[None] * self.w), floor)
        return Recurrence(q, w, alpha, beta, jnp.maximum(largest, beta))


def _normalize(block: Array, floor: Any) -> tuple[Array, Array]:
    squares = dots(block, block)
    broken = squares <= floor**2
    lengths = jnp.where(broken, 0, jnp.sqrt(jnp.where(broken, 1, squares)))
    return divide(block, lengths[None]), lengths


def _without(basis: Array | None, block: Array) -> Array:
    if basis is not None:
        for _ in range(2):  # the second pass removes what cancellation left of the first
            block -= basis @ inner(basis, block)
    return block


def golub_kahan(A: Any, b: Any, steps: int, *, reorthogonalize: bool = True) -> Operator:
    """Q·B⁺·Wᴴ from `steps` steps of Golub–Kahan bidiagonalisation that start at `b`.

    It maps `b` to LSQR's iterate of that number, and serves for data that resemble `b`. Only
    products with A are used. If the Krylov space runs out early, the remaining steps add nothing.

    Without `reorthogonalize`, rounding soon makes the columns of W far from orthogonal, and the
    result is then wrong even for `b`. That option is there to reproduce the paper.

    >>> P = golub_kahan(jnp.diag(jnp.array([1.0, 2.0])), jnp.ones(2), steps=2)
    >>> print((P @ jnp.ones(2)).round(3))
    [1.  0.5]
    """
    A = as_operator(A, "A")
    b = as_flat(as_array(b, "b"), "b", A.out_shape)
    steps = min(as_count(steps, "steps", least=1), *A.shape)
    return _krylov_inverse(A, b, steps, bool(reorthogonalize)).reshape(A.out_shape, A.in_shape)


@compiled("steps", "reorthogonalize")
def _krylov_inverse(A: Operator, b: Array, steps: int, reorthogonalize: bool) -> Operator:
    def step(carry: tuple[Recurrence, Array, Array], k: Array) -> tuple[Any, Any]:
        state, Q, W = carry
        state = state.advance(A, Q, W) if reorthogonalize else state.advance(A)
        Q, W = Q.at[:, k].set(state.q[:, 0]), W.at[:, k + 1].set(state.w[:, 0])
        return (state, Q, W), (state.alpha[0], state.beta[0])

    first = Recurrence.start(A, b[:, None])
    Q, W = jnp.tile(first.q, (1, steps)), jnp.pad(first.w, ((0, 0), (0, steps)))
    k = jnp.arange(steps)
    (_, Q, W), (alphas, betas) = lax.scan(step, (first, Q, W), k)
    B = jnp.zeros((steps + 1, steps), alphas.dtype).at[k, k].set(alphas).at[k + 1, k].set(betas)
    return LowRank(Q, W @ adjoint(jnp.linalg.pinv(B, rtol=rank_floor(A.shape, B.dtype))))


def rank_floor(shape: tuple[int, int], dtype: Any) -> float:
    """The share of the largest singular value below which another is mere rounding."""
    return 4 * max(shape) ** 0.5 * epsilon(dtype)

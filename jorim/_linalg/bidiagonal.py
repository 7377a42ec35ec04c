"""Bidiagonalisation, A·Q = W·B (Golub and Kahan, 1965), and LSQR (Paige and Saunders, 1982).

From w₁ ∝ b and q₁ ∝ Aᴴw₁, each step gives the next columns of W and Q:

    βₖ₊₁wₖ₊₁ = Aqₖ − αₖwₖ,    αₖ₊₁qₖ₊₁ = Aᴴwₖ₊₁ − βₖ₊₁qₖ

The α and β make them unit vectors, and are the diagonal of B and the entries below it. With a
preconditioner M, q has the length √(qᴴMq), and A is applied to Mq. That bidiagonalises A·M^½
without a square root of M.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import epsilon
from jorim._core.control import frozen, while_loop
from jorim._linalg.columns import divide, dots, outside, root

_BREAKDOWN = 8
"""An entry of B below this many eps of the largest is rounding error, and counts as zero."""


def _lengths(block: Array) -> Array:
    peaks = frozen(jnp.max(jnp.abs(block), axis=0))  # the squares may be out of range
    scaled = jnp.where(peaks > 0, divide(block, peaks[None]), 1)  # the norm has no derivative at 0
    return jnp.where(peaks > 0, peaks * jnp.linalg.norm(scaled, axis=0), peaks)


class Products(NamedTuple):
    """A linear map. What it gives may be any pytree of blocks, with a norm of its own."""

    forward: Callable[[Array], Any]
    adjoint: Callable[[Any], Array]  # in the inner product of `norm`
    norm: Callable[[Any], Array] = _lengths
    precondition: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, A: Any) -> "Products":
        return cls(A.__matmul__, A.H.__matmul__)


class Recurrence(NamedTuple):
    """The latest vectors and entries of B, with a column for each starting vector."""

    w: Any
    beta: Array
    q: Array
    Mq: Array
    alpha: Array
    largest: Array  # of the entries so far: the scale for the test of a breakdown

    @classmethod
    def start(cls, A: Products, b: Any) -> "Recurrence":
        """The first vectors. β₁ is the length of b, and no entry of B."""
        w, beta = _normalize(b, A.norm(b), 0)
        return _with_q(A, w, beta, A.adjoint(w), jnp.zeros_like(beta))

    def advance(self, A: Products, Q: Array | None = None, W: Array | None = None) -> "Recurrence":
        """One step, reorthogonalised against `Q` and `W` if given. After a breakdown all is 0."""
        w = jax.tree.map(lambda new, old: new - self.alpha[None] * old, A.forward(self.Mq), self.w)
        w = _without(W, w)
        w, beta = _normalize(w, A.norm(w), self.largest)
        q = _without(Q, A.adjoint(w) - beta[None] * self.q)
        return _with_q(A, w, beta, q, jnp.maximum(self.largest, beta))


def _with_q(A: Products, w: Any, beta: Array, q: Array, largest: Array) -> Recurrence:
    Mq = q if A.precondition is None else A.precondition(q)
    length = _lengths(q) if A.precondition is None else root(dots(q, Mq))
    (q, Mq), alpha = _normalize((q, Mq), length, largest)
    return Recurrence(w, beta, q, Mq, alpha, jnp.maximum(largest, alpha))


def _normalize(blocks: Any, lengths: Array, largest: Any) -> tuple[Any, Array]:
    lengths = jnp.where(lengths <= _BREAKDOWN * epsilon(lengths.dtype) * largest, 0, lengths)
    return jax.tree.map(lambda block: divide(block, lengths[None]), blocks), lengths


def _without(basis: Array | None, block: Any) -> Any:
    # The second pass removes what cancellation left of the first.
    return block if basis is None else outside(basis, outside(basis, block))


class _LeastSquares(NamedTuple):
    """LSQR's state. Rotations make B upper bidiagonal, and are applied to β₁e₁ too."""

    vectors: Recurrence
    rho: Array  # the last diagonal entry, which the next rotation completes
    phi: Array  # the length of the residual
    direction: Array
    solution: Array
    steps: Array


def lsqr(A: Products, b: Any, rtol: Any, max_steps: int) -> Array:
    """The x with the least ‖Ax − b‖, for one column b, until Aᴴ(Ax − b) has shrunk by `rtol`."""

    def step(last: _LeastSquares) -> _LeastSquares:
        new = last.vectors.advance(A)
        pivot = jnp.hypot(last.rho, new.beta[0])
        cosine, sine, alpha = last.rho / pivot, new.beta[0] / pivot, new.alpha[0]
        return _LeastSquares(
            vectors=new,
            rho=-cosine * alpha,
            phi=sine * last.phi,
            direction=new.Mq - sine * alpha / pivot * last.direction,
            solution=last.solution + cosine * last.phi / pivot * last.direction,
            steps=last.steps + 1,
        )

    def unfinished(state: _LeastSquares) -> Array:
        return (jnp.abs(state.phi * state.rho) > rtol * alpha * beta) & (state.steps < max_steps)

    first = Recurrence.start(A, b)
    alpha, beta = first.alpha[0], first.beta[0]
    start = _LeastSquares(first, alpha, beta, first.Mq, jnp.zeros_like(first.Mq), jnp.int32(0))
    return while_loop(unfinished, step, start).solution

"""The inverse Q·B⁺·Wᴴ from Golub–Kahan bidiagonalisation, A·Q = W·B.

Q and W have orthonormal columns, B is lower bidiagonal, and B⁺ is its pseudoinverse.

It is the P of Experiment 3 in Chung and Chung (2016). `_linalg.bidiagonal` has the recurrence.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_array, as_count, as_flat
from jorim._core.control import compiled, scan
from jorim._core.memory import MAX_BYTES, require_memory
from jorim._core.typing import ArrayLike
from jorim._linalg.bidiagonal import Products, Recurrence
from jorim._linalg.columns import adjoint
from jorim.operators import LowRank, Operator
from jorim.operators._base import common_dtype
from jorim.operators._checks import as_checked_operator
from jorim.operators._convert import OperatorLike
from jorim.operators._svd import rank_floor


def golub_kahan(
    A: OperatorLike,
    b: ArrayLike,
    steps: int,
    *,
    reorthogonalize: bool = True,
    max_bytes: float = MAX_BYTES,
) -> Operator:
    """Make the inverse Q·B⁺·Wᴴ from a Golub–Kahan bidiagonalisation that starts at the data b.

    It maps b to the result of `steps` iterations of LSQR, and is useful for data that resemble b.
    Only products with A are used. If the Krylov space is exhausted early, the remaining steps add
    nothing.

    Args:
        A: the forward operator, an m × n matrix or operator.
        b: the data to start from, an array of shape (m,) or `A.out_shape`.
        steps: how many steps to take, a positive int. At most min(m, n) are taken.
        reorthogonalize: whether to keep the columns of Q and W orthogonal. Without that, rounding
            soon makes the result wrong even for `b`. The option is there to reproduce the paper.
        max_bytes: the limit on the memory of Q, W and B.

    Returns:
        An n × m `Operator` of rank at most `steps`, kept as two factors.

    Raises:
        ValueError: if the shapes do not fit, a value is not finite, the adjoint of A is wrong, or
            more than `max_bytes` are needed.
        TypeError: if `steps` is traced or is not a whole number.

    Example:
        Regularise by stopping after ten steps.

        >>> A, x = jorim.testproblems.heat(64)
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> R = jorim.baselines.golub_kahan(A, b, steps=10)
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.15

    See Also:
        `baselines.tsvd` is a low-rank inverse that does not depend on b.
        `solve` finds the best inverse of a given rank.
    """
    A = as_checked_operator(A, "A")
    b = as_flat(as_array(b, "b"), "b", A.out_shape)
    steps = min(as_count(steps, "steps", least=1), *A.shape)
    needed = 3 * steps * (sum(A.shape) + 2 * steps) * A.dtype.itemsize  # with the SVD of B
    require_memory(needed, max_bytes, f"A basis of {steps} steps", "Take fewer steps")
    return _krylov_inverse(A, b, steps, bool(reorthogonalize)).reshape(A.out_shape, A.in_shape)


@compiled("steps", "reorthogonalize")
def _krylov_inverse(A: Operator, b: Array, steps: int, reorthogonalize: bool) -> Operator:
    products = Products.of(A)

    def step(carry: tuple[Recurrence, Array, Array], k: Array) -> tuple[Any, Any]:
        last, Q, W = carry
        Q = Q.at[:, k].set(last.q[:, 0])
        new = last.advance(products, Q, W) if reorthogonalize else last.advance(products)
        return (new, Q, W.at[:, k + 1].set(new.w[:, 0])), (last.alpha[0], new.beta[0])

    first = Recurrence.start(products, b[:, None].astype(common_dtype((A, b))))
    Q, W = jnp.zeros((A.shape[1], steps), first.q.dtype), jnp.pad(first.w, ((0, 0), (0, steps)))
    k = jnp.arange(steps)
    (_, Q, W), (alphas, betas) = scan(step, (first, Q, W), k)
    B = jnp.zeros((steps + 1, steps), alphas.dtype).at[k, k].set(alphas).at[k + 1, k].set(betas)
    return LowRank(Q, W @ adjoint(jnp.linalg.pinv(B, rtol=rank_floor(A.shape, B.dtype))))

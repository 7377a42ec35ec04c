"""Gaussian vectors with a given covariance C, which may be singular.

They are Lz, for white noise z, if `factors` has an L with LLᴴ = C. Otherwise they come from
products alone. A Nyström approximation UUᴴ takes the largest eigenvalues, and is shared by all
draws. C − UUᴴ is semidefinite, and Lanczos iteration applies its square root. A draw is the sum of
one from each.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorim._core import rng
from jorim._core.arrays import real_dtype
from jorim._core.batches import even_batches
from jorim._core.control import compiled, frozen, scan, when, without_derivatives
from jorim._linalg.columns import block_width, divide, dots, inner, orthonormalizer, root
from jorim._risk.factors import factor_of
from jorim.operators import Operator

_NYSTROM_COLUMNS, _LANCZOS_STEPS = 256, 64
"""With these, a Matérn field of 256² pixels is within 0.4 to 2 % of an exact draw."""


def normal(key: Array, rows: int, count: int, dtype: Any) -> Array:
    """Independent entries with E|z|² = 1, which are circular if `dtype` is complex."""
    return jax.random.normal(key, (rows, count), dtype)


def gaussian(C: Operator, key: Array, count: int, dtype: Any) -> Array:
    """`count` columns with mean zero and covariance C."""
    if (found := factor_of(C)) is None:
        return _by_products(C, key, count, dtype)
    L, failed = found
    draws = _by_factor(L, key, count, dtype)
    # Only one of the two results is used, so they may share the key.
    return when(failed, lambda: _by_products(C, jax.random.clone(key), count, dtype), draws)


@compiled("count", "dtype")
def _by_factor(L: Operator, key: Array, count: int, dtype: Any) -> Array:
    def draw(key: Array, width: int) -> Array:
        return L @ normal(key, L.shape[1], width, dtype)

    return _in_blocks(draw, key, count, block_width(L.shape[1]))


@compiled("count", "dtype", iterative=True)
def _by_products(C: Operator, key: Array, count: int, dtype: Any) -> Array:
    """Its derivatives with respect to C are NaN."""
    n, fixed, keys = C.shape[0], frozen(C), jax.random.split(key)
    width = min(block_width(8 * n), n)  # the Lanczos vectors of a block then hold 2²⁵ numbers
    probes = rng.uniform(0, (n, -(-min(_NYSTROM_COLUMNS, n) // width) * width), C.dtype)
    sketch = lax.map(fixed.__matmul__, probes.reshape(n, -1, width).swapaxes(0, 1))
    size = jnp.max(jnp.abs(sketch))  # in this unit, no square is out of range
    sketch = divide(sketch.swapaxes(0, 1).reshape(n, -1), size)
    U = sketch @ orthonormalizer(inner(probes, sketch))

    def draw(key: Array, width: int) -> Array:
        Z = normal(key, n, width, dtype)
        return _lanczos_root(lambda V: divide(fixed @ V, size) - U @ inner(U, V), Z)

    draws = U @ normal(keys[0], U.shape[1], count, dtype) + _in_blocks(draw, keys[1], count, width)
    return without_derivatives(jnp.sqrt(size), C) * draws


def _lanczos_root(product: Callable[[Array], Array], Z: Array) -> Array:
    """C^½·z ≈ ‖z‖·V·T^½·e₁ for each column z, with its Lanczos vectors V and tridiagonal T.

    Unlike eigenvalues, a smooth function of a matrix needs no reorthogonalisation.
    """

    def step(state: tuple[Array, Array, Array], _: None) -> Any:
        before, v, beta = state
        w = product(v) - beta[None] * before
        alpha = dots(v, w)
        w -= alpha[None] * v
        beta = jnp.sqrt(dots(w, w))
        return (v, divide(w, beta[None]), beta), (v, alpha, beta)

    lengths = jnp.sqrt(dots(Z, Z))
    start = jnp.zeros_like(Z), Z / lengths[None], jnp.zeros(Z.shape[1], real_dtype(Z.dtype))
    V, alphas, betas = scan(step, start, length=min(_LANCZOS_STEPS, len(Z)))[1]

    def first_column_of_root(alpha: Array, beta: Array) -> Array:
        values, vectors = jnp.linalg.eigh(jnp.diag(alpha) + jnp.diag(beta, 1) + jnp.diag(beta, -1))
        return vectors @ (root(values) * vectors[0])

    weights = lax.map(lambda pair: first_column_of_root(*pair), (alphas.T, betas[:-1].T))
    return lengths[None] * jnp.sum(V * weights.T[:, None], axis=0)


def _in_blocks(draw: Callable[[Array, int], Array], key: Array, count: int, width: int) -> Array:
    """`draw(key, count)`, at most `width` columns at a time."""
    steps, width = even_batches(count, width)
    blocks = lax.map(lambda key: draw(key, width), jax.random.split(key, steps))
    return jnp.moveaxis(blocks, 0, 1).reshape(blocks.shape[1], -1)[:, :count]

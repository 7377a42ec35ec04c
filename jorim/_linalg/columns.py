"""Dense algebra on tall blocks of columns and on their small Gram matrices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorim._core.arrays import epsilon, runs_on_cpu
from jorim._core.batches import even_batches

_THIN = 128
"""Up to this many columns, a block gains nothing from the transposition in `inner`."""


def adjoint(matrix: Array) -> Array:
    return jnp.conj(matrix.T)


def hermitian(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def diagonal(matrix: Array) -> Array:
    """That of a square matrix, by a strided slice. `jnp.diag` would compile a gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def inner(left: Array, right: Array) -> Array:
    """leftᴴ · right.

    XLA's CPU kernel for a transposed left factor takes two to three times as long as the plain
    one. So beside a wide block, the thinner is transposed in memory, behind a barrier that keeps
    it so. Between two thin blocks, that would cost more than the product.
    """
    if max(left.shape[1], right.shape[1]) <= _THIN or not runs_on_cpu((left, right)):
        return adjoint(left) @ right
    if left.shape[1] > right.shape[1]:
        return adjoint(lax.optimization_barrier(inner(right, left)))
    return lax.optimization_barrier(adjoint(left)) @ right


def dots(left: Array, right: Array) -> Array:
    """The real part of the inner product of each pair of columns."""
    return jnp.sum(jnp.real(jnp.conj(left) * right), axis=0)


def squared(values: Array) -> Array:
    """|values|², without the root that `abs` takes."""
    return jnp.real(values) ** 2 + jnp.imag(values) ** 2 if jnp.iscomplexobj(values) else values**2


def outside(X: Array, Z: Array) -> Array:
    """The part of Z that is orthogonal to the orthonormal (or zero) columns of X."""
    return Z - X @ inner(X, Z)


def divide(numerator: Any, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0, with finite derivatives."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def root(value: Array) -> Array:
    """The square root of what only rounding could make negative, with finite derivatives."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def inverse_root(value: Array, floor: Any = 0) -> Array:
    """1/√value, or 0 where the value is not above `floor`. Not for differentiation."""
    small = value <= floor
    return jnp.where(small, 0, lax.rsqrt(jnp.where(small, 1, value)))


def reductions(
    sums: Sequence[Array] = (), maxima: Sequence[Array] = (), axis: int | None = None
) -> list[Array]:
    """The sums, and then the maxima, of real arrays of one shape and type. Not for differentiation.

    On the CPU, XLA compiles three kernels for each reduction of a short array, but only one for
    several that are given together.
    """
    operands = (*sums, *maxima)
    starts = [0] * len(sums) + [-np.inf] * len(maxima)
    rules = [lax.add] * len(sums) + [lax.max] * len(maxima)
    return list(
        lax.reduce(
            operands,
            tuple(np.array(start, operands[0].dtype) for start in starts),
            lambda a, b: tuple(rule(*pair) for rule, *pair in zip(rules, a, b, strict=True)),
            tuple(range(operands[0].ndim)) if axis is None else (axis,),
        )
    )


def largest(vector: Array) -> Array:
    """The maximum of a vector. By its index, XLA finds it in one kernel instead of three."""
    index = lax.argmax(lax.stop_gradient(vector), 0, jnp.int32)
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


def leading_count(condition: Array) -> Array:
    """How many entries of a boolean vector are true before the first that is false."""
    return lax.argmin(jnp.append(condition, False), 0, jnp.int32)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a Hermitian matrix, largest first."""
    values, vectors = jnp.linalg.eigh(-matrix)
    return -values, vectors


def orthonormalizer(gram: Array, sizes: Array | None = None) -> Array:
    """Coefficients that make a block orthonormal, with zero columns for what is dependent in it.

    This is the SVQB method (Stathopoulos and Wu, 2002). A direction counts as dependent if its
    squared length is below √eps times that of its columns, or times `sizes` if they are given.
    """
    scale = inverse_root(jnp.real(diagonal(gram)) if sizes is None else sizes)
    values, vectors = eigh(jnp.outer(scale, scale) * gram)
    return scale[:, None] * vectors * inverse_root(values, epsilon(gram.dtype) ** 0.5)[None]


def nearly_orthonormalizer(gram: Array) -> Array:
    """The same for columns that are zero or nearly orthonormal: Gram–Schmidt, to first order."""
    sizes, (i, j) = jnp.real(diagonal(gram))[None], jnp.indices(gram.shape, sparse=True)
    return jnp.where((i <= j) & (sizes > 0.5), jnp.where(i == j, (3 - sizes) / 2, -gram), 0)


def inverse_cholesky(gram: Array) -> Array:
    """The upper triangular C with Cᴴ·gram·C = I; NaN if `gram` is not positive definite."""
    return invert_factor(jnp.linalg.cholesky(gram))


def invert_factor(factor: Array) -> Array:
    """L⁻ᴴ, for a lower triangular L."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return lax.linalg.triangular_solve(
        factor, identity, left_side=True, lower=True, transpose_a=True, conjugate_a=True
    )


def fit_columns(array: Array, count: int) -> Array:
    """`array` cut, or padded with zeros, to `count` entries along its last axis."""
    missing = max(count - array.shape[-1], 0)
    return jnp.pad(array[..., :count], [(0, 0)] * (array.ndim - 1) + [(0, missing)])


def block_width(length: int) -> int:
    """How many vectors of this length to handle at once: at most 256, or 2²² entries."""
    return max(1, min(256, 2**22 // length))


def map_identity(function: Callable[[Array], Array], size: int, width: int, dtype: Any) -> Array:
    """`function(identity)` for a function of single columns, `width` columns at a time."""
    steps, width = even_batches(size, width)
    if steps == 1:
        return function(jnp.eye(size, dtype=dtype))

    @jax.checkpoint
    def chunk(start: Array) -> Array:
        return function(
            (jnp.arange(size)[:, None] == start + jnp.arange(width)[None]).astype(dtype)
        )

    chunks = jnp.moveaxis(lax.map(chunk, width * jnp.arange(steps)), 0, -2)
    return chunks.reshape(*chunks.shape[:-2], -1)[..., :size]


def to_parts(block: Array) -> Array:
    """A complex block as its real columns followed by its imaginary ones."""
    return jnp.concatenate([block.real, block.imag], axis=-1)


def from_parts(parts: Array) -> Array:
    return lax.complex(*jnp.split(parts, 2, axis=-1))

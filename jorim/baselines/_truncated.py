"""Inverses from the largest singular triplets of A = U·diag(σ)·Vᴴ.

    R = V·diag(σ / (σ² + η²))·Uᴴ

For η = 0 this is the truncated SVD (TSVD), and otherwise truncated Tikhonov. Chung and Chung (2016)
compare their inverses with both.
"""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import as_count, as_scalar, is_traced
from jorim._core.control import compiled, nan_unless
from jorim._core.memory import MAX_BYTES, require_memory
from jorim._core.typing import ScalarLike
from jorim._problem.status import warn
from jorim.baselines._regularized import reciprocals
from jorim.operators import Convolution, Diagonal, LowRank, Operator
from jorim.operators._checks import as_checked_operator
from jorim.operators._convert import OperatorLike
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._structure import (
    as_diagonalised,
    nearest_transform,
    prefers_svd,
    stored_diagonal,
)
from jorim.operators._svd import (
    SPARE_COLUMNS,
    partial_svd,
    rank_floor,
    require_svd_memory,
    svd,
    transform_floor,
)

_MAX_ITERATIONS = 2000
"""Generous, since the iteration has no preconditioner and the user no option to ask for more."""

_NARROW = 6
"""The search space has three blocks. Once it spans half of min(m, n), a full SVD is cheaper."""

_BLOCKS_HELD = 12
"""Of m and of n rows each, at the peak: four copies of the search space, for its QR and SVD."""


def tsvd(A: OperatorLike, rank: int, *, max_bytes: float = MAX_BYTES) -> Operator:
    """Make the pseudoinverse of the truncated singular value decomposition (SVD) of A.

    It is `truncated_tikhonov` with `eta=0`.

    Args:
        A: the forward operator, an m × n matrix or operator.
        rank: how many singular values to keep, an int from 0 to min(m, n).
        max_bytes: the limit on the memory of the SVD.

    Returns:
        An n × m `Operator` of at most that rank.

    Raises:
        ValueError: if `rank` is out of range, A is not finite or has a wrong adjoint, or
            the SVD needs more than `max_bytes`.
        TypeError: if `rank` is traced or is not a whole number.

    Warns:
        ConvergenceWarning: outside `jit`, if the matrix-free iteration fails. The products are then
            NaN.

    Example:
        Regularise by keeping 16 of the 64 singular values.

        >>> A, x = jorim.testproblems.heat(64)
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> R = jorim.baselines.tsvd(A, rank=16)
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.19

    See Also:
        `baselines.truncated_tikhonov` also damps the singular values that it keeps.
        `solve` finds the best inverse of that rank for any prior.
    """
    return truncated_tikhonov(A, 0.0, rank, max_bytes=max_bytes)


def truncated_tikhonov(
    A: OperatorLike, eta: ScalarLike, rank: int, *, max_bytes: float = MAX_BYTES
) -> Operator:
    """Make Tikhonov's inverse V·diag(σ / (σ² + η²))·Uᴴ from the largest singular values σ of A.

    This is the optimal inverse of that rank for the default prior and P = 0. Singular values that
    are only rounding errors count as zero.

    If A is diagonal, or a convolution that a fast transform diagonalises, the result is a filter at
    any rank. If A is dense or small, its SVD is computed. Any other A takes a matrix-free
    iteration, which has no reverse-mode derivative.

    Args:
        A: the forward operator, an m × n matrix or operator.
        eta: Tikhonov's parameter, a scalar that is not negative.
        rank: how many singular values to keep, an int from 0 to min(m, n).
        max_bytes: the limit on the memory of the SVD.

    Returns:
        An n × m `Operator` of at most that rank.

    Raises:
        ValueError: if `eta` or `rank` is out of range, A is not finite or has a wrong adjoint, or
            the SVD needs more than `max_bytes`.
        TypeError: if `rank` is traced or is not a whole number.

    Warns:
        ConvergenceWarning: outside `jit`, if the matrix-free iteration fails. The products are then
            NaN.

    Example:
        Reconstruct a signal from 16 damped singular values.

        >>> A, x = jorim.testproblems.heat(64)
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> R = jorim.baselines.truncated_tikhonov(A, eta=0.005, rank=16)
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.18

    See Also:
        `baselines.tikhonov` keeps all singular values.
        `baselines.tsvd` does not damp them.
    """
    A = as_checked_operator(A, "A")
    eta, rank = as_scalar(eta, "eta"), as_count(rank, "rank")
    if rank > min(A.shape):
        raise ValueError(
            f"rank must be at most {min(A.shape)} for A of shape {A.shape}, got {rank}"
        )
    width = rank + SPARE_COLUMNS
    if (diagonal := stored_diagonal(A)) is not None:
        R = _truncate_diagonal(diagonal, eta, rank)
    elif convolution := as_diagonalised(A):
        R = _truncate_convolution(convolution, eta, rank)
    elif prefers_svd(A) or _NARROW * width > min(A.shape):
        require_svd_memory(A, max_bytes, "Lower the rank, pass A as a sparse matrix or function")
        R = _truncate_matrix(A, eta, rank)
    else:
        needed = _BLOCKS_HELD * width * sum(A.shape) * A.dtype.itemsize
        require_memory(needed, max_bytes, f"A partial SVD of rank {rank}", "Lower the rank")
        R, converged = _truncate_iteratively(A, eta, rank, _MAX_ITERATIONS)
        if not is_traced(converged) and not converged:
            warn(f"the singular vectors of A did not converge in {_MAX_ITERATIONS} iterations")
    return R.reshape(A.out_shape, A.in_shape)


def _largest(sizes: Array, rank: int, ties: Any) -> Array:
    """A mask of the `rank` largest sizes. Among equals, the lower value of `ties` goes first."""
    order = jnp.lexsort((np.ravel(ties), -sizes.ravel()))
    return jnp.zeros(sizes.size, bool).at[order[:rank]].set(True).reshape(sizes.shape)


@compiled("rank")
def _truncate_diagonal(values: Array, eta: Array, rank: int) -> Operator:
    kept = _largest(jnp.abs(values), rank, np.arange(values.size))
    return Diagonal(kept * reciprocals(values, eta, 0))


@compiled("rank")
def _truncate_convolution(A: Convolution, eta: Array, rank: int) -> Operator:
    transform = nearest_transform(A)
    response = spectrum(A, transform)
    factors, sizes = reciprocals(response, eta, transform_floor(A.dtype)), jnp.abs(response)
    index = np.arange(A.shape[0]).reshape(A.in_shape)
    if transform != "real_fourier":
        return as_filter(_largest(sizes, rank, index) * factors, transform)
    # Opposite frequencies share a singular value, and a real filter can only keep both. Where the
    # rank splits such a pair, its cosine is kept beside the filter as a term of rank one.
    opposite = np.roll(np.flip(index), 1, tuple(range(index.ndim)))
    kept = _largest(sizes + sizes.ravel()[opposite], rank, np.minimum(index, opposite))
    paired = kept & kept.ravel()[opposite]
    split = (kept & ~paired).astype(factors.dtype)
    cosine = 2**0.5 * jnp.fft.ifftn(split, norm="ortho").real.ravel()
    beside = LowRank(cosine, as_filter(factors, transform).H @ cosine)
    return as_filter(paired * factors, transform) + beside


def _from_triplets(U: Array, sigma: Array, V: Array, eta: Array, rank: int) -> Operator:
    factors = reciprocals(sigma[:rank], eta, rank_floor((len(U), len(V)), sigma.dtype))
    return LowRank(V[:, :rank], U[:, :rank] * factors[None])


@compiled("rank")
def _truncate_matrix(A: Operator, eta: Array, rank: int) -> Operator:
    return _from_triplets(*svd(A.to_dense(max_bytes=math.inf)), eta, rank)


@compiled("rank")
def _truncate_iteratively(
    A: Operator, eta: Array, rank: int, max_iterations: int
) -> tuple[Operator, Array]:
    U, sigma, V, converged = partial_svd(A, rank, max_iterations)
    return _from_triplets(U, sigma, nan_unless(converged, V), eta, rank), converged

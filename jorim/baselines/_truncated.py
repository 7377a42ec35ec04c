"""Inverses from the largest singular triplets of A = U·diag(σ)·Vᴴ."""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorim._core import probes
from jorim._core.arrays import MAX_BYTES, as_count, as_scalar, epsilon, is_traced, require_memory
from jorim._core.control import compiled
from jorim._core.krylov import tightest_rtol
from jorim._core.linalg import adjoint, divide, dots
from jorim._model.status import ConvergenceWarning
from jorim.baselines._golub_kahan import rank_floor
from jorim.operators import Convolution, Dense, Diagonal, LowRank, Operator, as_operator
from jorim.operators._algebra import unshaped
from jorim.operators._convolution import (
    as_convolution,
    as_filter,
    is_diagonalised,
    nearest_transform,
    spectrum,
)

_SPARE_COLUMNS = 8
_MAX_ITERATIONS = 2000


def tsvd(A: Any, rank: int, *, max_bytes: float = MAX_BYTES) -> Operator:
    """The pseudoinverse of A's truncated SVD: `truncated_tikhonov` with eta = 0.

    >>> print((tsvd(jnp.diag(jnp.array([4.0, 2.0, 1.0])), 2) @ jnp.ones(3)).round(3) + 0)
    [0.25 0.5  0.  ]
    """
    return truncated_tikhonov(A, 0.0, rank, max_bytes=max_bytes)


def truncated_tikhonov(A: Any, eta: Any, rank: int, *, max_bytes: float = MAX_BYTES) -> Operator:
    """V·diag(σ / (σ² + eta²))·Uᴴ over the `rank` largest singular values of A.

    This is the optimal inverse of that rank for the default prior and P = 0. Singular values that
    are mere rounding count as zero.

    A diagonal, or a convolution that a fast transform diagonalises, gives a filter at any rank.
    Dense and small operators take an SVD. The others take a matrix-free iteration, which has no
    reverse-mode derivative; should it fail, it warns and the products are NaN.

    >>> R = truncated_tikhonov(jnp.diag(jnp.array([2.0, 1.0, 0.5])), 1.0, rank=2)
    >>> print((R @ jnp.ones(3)).round(3) + 0)
    [0.4 0.5 0. ]
    """
    A, eta, rank = as_operator(A, "A"), as_scalar(eta, "eta"), as_count(rank, "rank")
    if rank > min(A.shape):
        raise ValueError(
            f"rank must be at most {min(A.shape)} for A of shape {A.shape}, got {rank}"
        )
    width = rank + _SPARE_COLUMNS
    if isinstance(diagonal := unshaped(A), Diagonal):
        R = _truncate_diagonal(diagonal, eta, rank)
    elif (convolution := as_convolution(A)) and is_diagonalised(convolution):
        R = _truncate_convolution(convolution, eta, rank)
    elif prefers_svd(A) or 6 * width > min(A.shape):
        require_svd_memory(A, max_bytes, "Lower the rank, pass A as a sparse matrix or function")
        R = _truncate_matrix(A, eta, rank)
    else:
        needed = 12 * width * sum(A.shape) * A.dtype.itemsize
        require_memory(needed, max_bytes, f"A partial SVD of rank {rank}", "Lower the rank")
        R, converged = _truncate_iteratively(A, eta, rank, _MAX_ITERATIONS)
        if not is_traced(converged) and not converged:
            message = f"the singular vectors of A did not converge in {_MAX_ITERATIONS} iterations"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return R.reshape(A.out_shape, A.in_shape)


def prefers_svd(A: Operator) -> bool:
    """Whether A is stored in full already, or so small that its SVD takes seconds at most."""
    small = min(A.shape) <= 2048 and math.prod(A.shape) <= 2**24
    return small or isinstance(unshaped(A), Dense)


def require_svd_memory(A: Operator, max_bytes: float, advice: str) -> None:
    entries = 3 * math.prod(A.shape) + 5 * min(A.shape) ** 2  # with LAPACK's workspace
    require_memory(entries * A.dtype.itemsize, max_bytes, f"The SVD of a {A.shape} matrix", advice)


def _invert(values: Array, eta: Array, floor: float) -> Array:
    """The regularized reciprocals, or 0 for what is below `floor` times the largest."""
    size = jnp.hypot(jnp.abs(values), eta)
    size = jnp.where(size <= floor * jnp.max(size, initial=0), 0, size)
    return divide(divide(jnp.conj(values), size), size)


def _largest(sizes: Array, rank: int, ties: Any) -> Array:
    """A mask of the `rank` largest sizes. Among equals, the lower value of `ties` goes first."""
    order = jnp.lexsort((np.ravel(ties), -sizes.ravel()))
    return jnp.zeros(sizes.size, bool).at[order[:rank]].set(True).reshape(sizes.shape)


@compiled("rank")
def _truncate_diagonal(A: Diagonal, eta: Array, rank: int) -> Operator:
    kept = _largest(jnp.abs(A.values), rank, np.arange(A.shape[0]))
    return Diagonal(kept * _invert(A.values, eta, 0))


@compiled("rank")
def _truncate_convolution(A: Convolution, eta: Array, rank: int) -> Operator:
    transform = nearest_transform(A)
    response = spectrum(A, transform)
    gains, sizes = _invert(response, eta, 8 * epsilon(A.dtype)), jnp.abs(response)
    index = np.arange(A.shape[0]).reshape(A.in_shape)
    if transform != "real_fourier":
        return as_filter(_largest(sizes, rank, index) * gains, transform)
    # Opposite frequencies share a singular value, and a real filter can only keep both. Where the
    # rank parts such a pair, its cosine is kept beside the filter as a term of rank one.
    opposite = np.roll(np.flip(index), 1, tuple(range(index.ndim)))
    kept = _largest(sizes + sizes.ravel()[opposite], rank, np.minimum(index, opposite))
    paired = kept & kept.ravel()[opposite]
    parted = (kept & ~paired).astype(gains.dtype)
    cosine = 2**0.5 * jnp.fft.ifftn(parted, norm="ortho").real.ravel()
    return as_filter(paired * gains, transform) + LowRank(
        cosine, as_filter(gains, transform).H @ cosine
    )


def _from_triplets(U: Array, sigma: Array, V: Array, eta: Array, rank: int) -> Operator:
    gains = _invert(sigma[:rank], eta, rank_floor((len(U), len(V)), sigma.dtype))
    return LowRank(V[:, :rank], U[:, :rank] * gains[None])


@compiled("rank")
def _truncate_matrix(A: Operator, eta: Array, rank: int) -> Operator:
    U, sigma, Vh = jnp.linalg.svd(A.to_dense(max_bytes=math.inf), full_matrices=False)
    return _from_triplets(U, sigma, adjoint(Vh), eta, rank)


class _Triplets(NamedTuple):
    U: Array
    sigma: Array
    V: Array
    search: Array  # where to look for a better V: its residuals and its predecessor
    error: Array  # the largest residual among the wanted triplets, relative to σ₁
    iterations: Array


@compiled("rank")
def _truncate_iteratively(
    A: Operator, eta: Array, rank: int, max_iterations: int
) -> tuple[Operator, Array]:
    """LOBPCG's search space, but with QR and an SVD, so that no singular value is squared."""
    width, rtol = rank + _SPARE_COLUMNS, 16 * tightest_rtol(A.dtype)

    def improve(state: _Triplets) -> _Triplets:
        basis, _ = jnp.linalg.qr(jnp.hstack([state.V, state.search]))
        U, sigma, rotation = jnp.linalg.svd(A @ basis, full_matrices=False)
        U, sigma, V = U[:, :width], sigma[:width], basis @ adjoint(rotation[:width])
        residuals = divide(A.H @ U - V * sigma[None], sigma[0])
        error = jnp.sqrt(jnp.max(dots(residuals, residuals)[:rank], initial=0))
        search = jnp.hstack([residuals, state.V])
        return _Triplets(U, sigma, V, search, error, state.iterations + 1)

    U, start = (
        jnp.zeros((A.shape[0], width), A.dtype),
        probes.uniform(0, (A.shape[1], 3 * width), A.dtype),
    )
    zeros = jnp.real(U[0])
    state = lax.while_loop(
        lambda state: (state.error > rtol) & (state.iterations < max_iterations),
        improve,
        _Triplets(U, zeros, start[:, :width], start[:, width:], zeros[0] + 1, jnp.int32(0)),
    )
    converged = state.error <= rtol
    V = jnp.where(converged, state.V, jnp.nan)
    return _from_triplets(state.U, state.sigma, V, eta, rank), converged

"""The singular values and vectors of an operator, A = U·diag(σ)·Vᴴ.

The top few come from products alone, in the search space of LOBPCG (Knyazev, 2001). Each step takes
an orthonormal basis Q for V, its residuals AᴴU − V·diag(σ) and the last V, and then the SVD of AQ.

The solvers' eigendecompositions work on σ², and so lose every σ below √eps·σ₁. A truncated inverse
divides by σ and needs those values, so nothing is squared here.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import epsilon
from jorim._core.control import nan_unless, while_loop
from jorim._core.memory import require_memory
from jorim._linalg.columns import adjoint, divide, dots
from jorim._linalg.krylov import tightest_rtol
from jorim.operators._algebra import Operator

SPARE_COLUMNS = 8
"""How many more triplets than are wanted `partial_svd` iterates on, to widen the gap below."""

_RESIDUAL = 16
"""The tolerance is this multiple of `tightest_rtol`, to allow for rounding in a QR and an SVD."""


def rank_floor(shape: tuple[int, int], dtype: Any) -> float:
    """The numerical rank's threshold: a singular value below this times σ₁ counts as zero.

    It is 4·√max(m, n)·eps, since independent rounding errors in a sum grow as the root of its
    length. The 4 is a margin.
    """
    return 4 * max(shape) ** 0.5 * epsilon(dtype)


def transform_floor(dtype: Any) -> float:
    """The same for singular values from a fast transform, whose errors hardly grow with size."""
    return 8 * epsilon(dtype)


def require_svd_memory(A: Operator, max_bytes: float, advice: str) -> None:
    entries = 3 * math.prod(A.shape) + 5 * min(A.shape) ** 2  # with LAPACK's workspace
    require_memory(entries * A.dtype.itemsize, max_bytes, f"The SVD of a {A.shape} matrix", advice)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ and V, all NaN unless `matrix` is finite: LAPACK never returns from an infinity."""
    finite = jnp.all(jnp.isfinite(matrix))
    factors = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    U, sigma, Vh = (nan_unless(finite, factor) for factor in factors)
    return U, sigma, adjoint(Vh)


class _Triplets(NamedTuple):
    U: Array
    sigma: Array
    V: Array
    search: Array  # where to look for a better V: its residuals and its predecessor
    error: Array  # the largest residual among the wanted triplets, relative to σ₁
    iterations: Array


def partial_svd(A: Operator, rank: int, max_iterations: int) -> tuple[Array, Array, Array, Array]:
    """U, σ and V from products alone, and whether their first `rank` columns have converged."""
    width, rtol = rank + SPARE_COLUMNS, _RESIDUAL * tightest_rtol(A.dtype)

    def improve(state: _Triplets) -> _Triplets:
        basis, _ = jnp.linalg.qr(jnp.hstack([state.V, state.search]))
        U, sigma, rotation = svd(A @ basis)
        U, sigma, V = U[:, :width], sigma[:width], basis @ rotation[:, :width]
        residuals = divide(A.H @ U - V * sigma[None], sigma[0])
        error = jnp.sqrt(jnp.max(dots(residuals, residuals)[:rank], initial=0))
        search = jnp.hstack([residuals, state.V])
        return _Triplets(U, sigma, V, search, error, state.iterations + 1)

    U = jnp.zeros((A.shape[0], width), A.dtype)
    start = rng.uniform(0, (A.shape[1], 3 * width), A.dtype)
    zeros = jnp.real(U[0])
    state = while_loop(
        lambda state: (state.error > rtol) & (state.iterations < max_iterations),
        improve,
        _Triplets(U, zeros, start[:, :width], start[:, width:], zeros[0] + 1, jnp.int32(0)),
    )
    return state.U, state.sigma, state.V, state.error <= rtol

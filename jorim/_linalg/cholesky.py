"""Cholesky factors of semidefinite matrices, which rounding may have made indefinite.

Scale the matrix so that its diagonal is near 1, and call that K. The factorisation of K is tried
with larger and larger shifts of its diagonal, until it exists. The shift that this takes also tells
a matrix that is singular from one that is not semidefinite at all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import epsilon
from jorim._core.control import frozen, while_loop
from jorim._core.tangents import with_tangent
from jorim._linalg.columns import adjoint, diagonal, hermitian, inverse_root, invert_factor

_GROWTH = 30
"""From one shift to the next, so that a dozen attempts span double precision."""

_INDEFINITE = 1e-4
"""Rounding explains no shift above this times the order, even of a matrix stored in float32."""

_MARGIN = 1.25
"""Over the least shift that works. Without it a pivot could be nearly zero by chance."""

_NEGLIGIBLE = 1e-15
"""The standard deviation that stands for zero, beside the largest. `null_scale` ignores it."""


def _first_factor(
    K: Array, weights: Any, first: Any, *, least: float, growth: float, limit: float
) -> tuple[Array, Array]:
    """The Cholesky factor of K + shift·diag(weights), and the shift; NaN if none is below `limit`.

    The shift starts at `first`. After each failure it is multiplied by `growth`, and raised to
    `least`. Near the rounding errors, a shift can fail where a smaller one has worked. So only the
    very factor that was tested may be used.
    """

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = state[2]
        factor = jnp.linalg.cholesky(K + shift * weights * jnp.eye(len(K), dtype=K.dtype))
        return factor, shift, jnp.maximum(growth * shift, least)

    def failed(state: tuple[Array, Array, Array]) -> Array:
        return ~(jnp.real(state[0][-1, -1]) > 0) & (state[1] < limit)

    first = jnp.asarray(first, K.real.dtype)
    return while_loop(failed, attempt, (jnp.zeros_like(K), jnp.zeros_like(first), first))[:2]


class InverseFactor(NamedTuple):
    C: Array  # Cᴴ·gram·C = I, but for the shift
    condition: Array  # of K, from above: its order times tr(K⁻¹)
    shift: Array

    @property
    def shifted(self) -> Array:
        """Whether K needed a shift."""
        return self.shift > 0

    @property
    def indefinite(self) -> Array:
        """Whether it needed more than rounding explains."""
        return self.shift > _INDEFINITE * len(self.C)


def inverse_of_shifted_factor(gram: Array) -> InverseFactor:
    """A triangular C that makes the Gram matrix the identity. Not for differentiation.

    The shifts grow quickly, since the caller corrects C by a second pass.
    """
    order, eps = len(gram), epsilon(gram.dtype)
    scale = inverse_root(jnp.abs(diagonal(gram)))
    shifts = {"least": order * eps, "growth": _GROWTH, "limit": order / eps / _GROWTH}
    factor, shift = _first_factor(jnp.outer(scale, scale) * gram, 1, 0, **shifts)
    C = invert_factor(factor)
    return InverseFactor(scale[:, None] * C, order * jnp.sum(jnp.abs(C) ** 2), shift)


class Factor(NamedTuple):
    """L = diag(scale)·J, with a lower triangular J that is invertible."""

    scale: Array
    J: Array
    shift: Array  # LLᴴ = C + shift·diag(C)

    @property
    def L(self) -> Array:
        return self.scale[:, None] * self.J

    def solve_adjoint(self, rows: Array) -> Array:
        """rows·L⁻ᴴ."""
        return adjoint(_solve_lower(self.J, adjoint(rows) / self.scale[:, None]))


def shifted_cholesky(C: Array) -> Factor:
    """The Cholesky factor of C + shift·diag(C), with a shift that just covers rounding errors.

    The shift is zero unless C is singular to working precision. Otherwise it is doubled from
    eps·√order/4, which is below the norm of the rounding errors, until the factor exists. Unlike
    the eigenvectors of a singular matrix, the result has derivatives, and no units matter to it.
    """
    eps, limits = epsilon(C.dtype), jnp.finfo(C.dtype)
    deviations = jnp.sqrt(jnp.abs(frozen(diagonal(C))))
    zero = jnp.maximum(_NEGLIGIBLE * jnp.max(deviations), float(limits.tiny) ** 0.75)
    exponents = jnp.frexp(jnp.where(deviations > 0, deviations, zero))[1]
    scale = jnp.ldexp(jnp.ones_like(deviations), exponents)  # powers of two round nothing
    # The barrier stops XLA from multiplying the two scales, which could underflow.
    K = lax.optimization_barrier(C / scale[:, None]) / scale[None]
    K += jnp.diag(jnp.where(deviations > 0, 0, 0.25))
    fixed, weights = frozen(K), (deviations / scale)[None] ** 2
    shifts = {"least": eps * len(C) ** 0.5 / 4, "growth": 2, "limit": 1}
    least = _first_factor(fixed, weights, -eps, **shifts)[1]
    J, shift = _first_factor(fixed, weights, _MARGIN * jnp.maximum(least, 0), **shifts)
    return Factor(scale, with_tangent(_tangent_of_factor, J, K), shift)


def factor_with_margin(K: Array) -> tuple[Array, Array]:
    """The factor of K + shift·I, and the shift, for a K whose entries are at most 1.

    The shift starts at eps·√order, which is about the norm of the rounding errors in K. A solve
    with the factor then seldom magnifies those errors much, even if K is singular.
    """
    first = epsilon(K.dtype) * len(K) ** 0.5
    J, used = _first_factor(frozen(K), 1, first, least=first, growth=4, limit=len(K))
    return with_tangent(_tangent_of_factor, J, K), used


def _tangent_of_factor(J: Array, K: Array, dK: Array) -> Array:
    """dJ = J·Φ(J⁻¹·dK·J⁻ᴴ), where Φ keeps the lower triangle and half of the diagonal."""
    M = _solve_lower(J, adjoint(_solve_lower(J, hermitian(dK))))
    return J @ ((jnp.tril(M) + jnp.tril(M, -1)) / 2)


def _solve_lower(J: Array, columns: Array) -> Array:
    return lax.linalg.triangular_solve(J, columns, left_side=True, lower=True)

"""Factors L with LLᴴ = C, for a covariance C that may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import epsilon
from jorim._core.control import frozen, while_loop
from jorim._linalg.columns import adjoint, diagonal

_MARGIN = 1.25
"""Over the least shift that works. Without it a pivot could be nearly zero by chance."""

_NEGLIGIBLE = 1e-15
"""The standard deviation that stands for zero, beside the largest. `null_scale` ignores it."""


class Factor(NamedTuple):
    """L = diag(scale)·J, with a lower triangular J that is regular."""

    scale: Array
    J: Array
    shift: Array  # LLᴴ = C + shift·diag(C)

    @property
    def L(self) -> Array:
        return self.scale[:, None] * self.J

    def solve_adjoint(self, rows: Array) -> Array:
        """rows·L⁻ᴴ."""
        return adjoint(
            lax.linalg.triangular_solve(
                self.J, adjoint(rows) / self.scale[:, None], left_side=True, lower=True
            )
        )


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

    def factor(K: Array, shift: Array) -> Array:
        added = jnp.where(deviations > 0, shift * (deviations / scale) ** 2, 0.25)
        return jnp.linalg.cholesky(K + jnp.diag(added))

    def failed(shift: Array) -> Array:
        return ~(jnp.real(factor(frozen(K), shift)[-1, -1]) > 0) & (shift < 1)

    def larger(shift: Array) -> Array:
        return jnp.maximum(2 * shift, eps * len(C) ** 0.5 / 4)

    least = while_loop(failed, larger, jnp.asarray(-eps, scale.dtype))
    shift = _MARGIN * jnp.maximum(least, 0)
    return Factor(scale, factor(K, shift), shift)

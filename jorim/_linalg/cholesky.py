"""The inverse Cholesky factor of a Gram matrix that rounding may have made indefinite.

Scale the matrix to a unit diagonal, and call that K. The Cholesky factorisation of K + shift·I is
tried with larger and larger shifts until it exists. The shift that this takes also tells a matrix
that is singular from one that is not semidefinite at all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import epsilon
from jorim._core.control import while_loop
from jorim._linalg.columns import diagonal, inverse_root, invert_factor

_GROWTH = 30
"""From one shift to the next, so that a dozen attempts span double precision."""

_INDEFINITE = 1e-4
"""Rounding explains no shift above this times the order, even of a matrix stored in float32."""


class InverseFactor(NamedTuple):
    C: Array  # Cᴴ·gram·C = I, but for the shift
    condition: Array  # of K, from above: its order times tr(K⁻¹)
    next_shift: Array  # what would have been tried next

    @property
    def shifted(self) -> Array:
        """Whether K needed a shift."""
        return self.next_shift > 2 * len(self.C) * epsilon(self.C.dtype)

    @property
    def indefinite(self) -> Array:
        """Whether it needed more than rounding explains."""
        return self.next_shift > _GROWTH * _INDEFINITE * len(self.C)


def inverse_of_shifted_factor(gram: Array) -> InverseFactor:
    """A triangular C that makes the Gram matrix the identity."""
    order, eps = len(gram), epsilon(gram.dtype)
    scale = inverse_root(jnp.abs(diagonal(gram)))
    identity = jnp.eye(order, dtype=gram.dtype)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """The factor, which is NaN if it does not exist, and the shift to try next."""
        shift = state[1]
        factor = jnp.linalg.cholesky(jnp.outer(scale, scale) * gram + shift * identity)
        return factor, jnp.maximum(_GROWTH * shift, order * eps)

    def failed(state: tuple[Array, Array]) -> Array:
        return ~(jnp.real(state[0][-1, -1]) > 0) & (state[1] < order / eps)

    factor, shift = while_loop(failed, attempt, (jnp.zeros_like(gram), jnp.zeros((), scale.dtype)))
    C = invert_factor(factor)
    condition = order * jnp.sum(jnp.abs(C) ** 2)
    return InverseFactor(scale[:, None] * C, condition, shift)

"""The dot-product test."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core import probes
from jorim._core.control import compiled
from jorim._core.linalg import divide, inner
from jorim.operators._base import Operator
from jorim.operators._convert import as_operator


def check_adjoint(op: Any, *, key: Array | None = None) -> Array:
    """The relative mismatch between ⟨y, op x⟩ and ⟨op.H y, x⟩ for a few random x and y.

    It is near the machine precision if `op` is linear and its adjoint is right, and infinite
    if a product is not finite.

    >>> bool(check_adjoint(jnp.ones((3, 2))) < 1e-5)
    True
    """
    return _adjoint_mismatch(as_operator(op, "op"), probes.seed_from(key))


@compiled()
def _adjoint_mismatch(op: Operator, seed: probes.Seed) -> Array:
    def draw(rows: int, stream: int) -> Array:
        block = probes.uniform(probes.split(seed, stream), (rows, 8), op.dtype)
        return block[:, :4] + 1j * block[:, 4:] if jnp.iscomplexobj(block) else block[:, :4]

    X, Y = draw(op.shape[1], 0), draw(op.shape[0], 1)
    error = mismatch(inner(Y, op @ X), inner(op.H @ Y, X))
    return jnp.where(jnp.isnan(error), jnp.inf, error)  # NaN would slip through `error > tol`


def mismatch(left: Array, right: Array) -> Array:
    """The largest difference, relative to the largest entry."""
    return divide(jnp.max(jnp.abs(left - right)), jnp.max(jnp.abs(jnp.stack([left, right]))))

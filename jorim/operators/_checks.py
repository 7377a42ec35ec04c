"""The dot-product test of an adjoint: Yᴴ(AX) = (AᴴY)ᴴX, for random blocks X and Y."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import epsilon, is_traced
from jorim._core.control import compiled
from jorim._linalg.columns import divide, inner
from jorim.operators._algebra import Operator
from jorim.operators._convert import OperatorLike, as_operator
from jorim.operators._structure import unproven_parts

_PROBES = 4
"""Columns on each side. One inner product could be small by chance, but hardly all sixteen."""

# An adjoint is wrong if the mismatch exceeds max(1e-5, 1e4·eps). The first term lets through code
# that works in single precision inside, and the second the rounding errors of long sums.
_MISMATCH_TOLERANCE, _MISMATCH_IN_EPS = 1e-5, 1e4


def check_adjoint(op: OperatorLike, *, key: Array | None = None) -> Array:
    """Test whether an operator's adjoint is right (the dot-product test).

    It returns the relative difference between ⟨y, op x⟩ and ⟨op.H y, x⟩ for a few random x and y.

    Args:
        op: a matrix or operator.
        key: a JAX random key. Without one, x and y are always the same.

    Returns:
        A scalar array. It is near the machine precision if `op` is linear and its adjoint is
        right, and infinite if a product is not finite.

    Raises:
        TypeError: if `op` is nothing that `as_operator` takes.

    Example:
        The adjoint of a shift is the opposite shift. The test finds a wrong sign.

        >>> for step in (1, -1):
        ...     shift = jorim.operators.from_function(
        ...         lambda x: jnp.roll(x, 1), 64, adjoint=lambda y: jnp.roll(y, step)
        ...     )
        ...     print(jorim.operators.check_adjoint(shift) < 1e-5)
        False
        True

    See Also:
        `operators.from_function` can derive the adjoint by itself.
        `operators.Operator` is the base class for your own operators.
    """
    return _adjoint_mismatch(as_operator(op, "op"), rng.seed_from(key))


@compiled()
def _adjoint_mismatch(op: Operator, seed: rng.Seed) -> Array:
    def draw(rows: int, stream: int) -> Array:
        block = rng.uniform(rng.split(seed, stream), (rows, 2 * _PROBES), op.dtype)
        real, imaginary = block[:, :_PROBES], block[:, _PROBES:]
        return real + 1j * imaginary if jnp.iscomplexobj(block) else real

    X, Y = draw(op.shape[1], 0), draw(op.shape[0], 1)
    error = mismatch(inner(Y, op @ X), inner(op.H @ Y, X))
    return jnp.where(jnp.isnan(error), jnp.inf, error)  # NaN would slip through `error > tol`


def has_wrong_adjoint(op: Operator) -> Array:
    """Whether `op` fails the test for a reason other than rounding or products that overflow."""
    wrong = check_adjoint(op) > max(_MISMATCH_TOLERANCE, _MISMATCH_IN_EPS * epsilon(op.dtype))
    return wrong & _is_finite(op)


@compiled()
def _is_finite(op: Operator) -> Array:
    return jnp.all(jnp.isfinite(op @ rng.uniform(0, (op.shape[1], 1), op.dtype)))


def as_checked_operator(value: Any, name: str) -> Operator:
    """`as_operator` and the test, for a function whose result has no status to report it in."""
    operator = as_operator(value, name)
    for op in unproven_parts(operator):
        if is_traced(op):
            continue
        if not is_traced(wrong := has_wrong_adjoint(op)) and wrong:
            raise ValueError(
                f"{name} must be linear and have the right adjoint, but check_adjoint finds "
                f"a mismatch of {check_adjoint(op):.2g} in {op!r}"
            )
    return operator


def mismatch(left: Array, right: Array) -> Array:
    """The largest difference, relative to the largest entry."""
    return divide(jnp.max(jnp.abs(left - right)), jnp.max(jnp.abs(jnp.stack([left, right]))))

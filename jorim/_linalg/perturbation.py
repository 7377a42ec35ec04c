"""Perturbation theory for the eigenvectors of a Hermitian H, where eigenvalues may be repeated.

JAX's own derivative of `eigh` is NaN at any repeated eigenvalue (a tie), even among those not used.

To first order, dxⱼ = Σᵢ xᵢ·(xᵢᴴ dH xⱼ)/(λⱼ − λᵢ) over i ≠ j. A tie would divide by zero, so its
term is left out. For the top few eigenvectors X, the sum has two parts:

- the terms within X rotate its columns, and leave their span alone: `rotation`;
- the others move the span: `invariant_subspace`, where all of H's eigenvectors are known.

A solver knows only X. So `_solvers.derivative` takes `rotation` from here, but needs an iterative
solve to move the span. That would be far slower than a division by the gaps, where they are known.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import epsilon
from jorim._core.tangents import implicit_root
from jorim._linalg.columns import divide, inner, outside

_EIGH_ROUNDING = 100
"""`eigh` cannot tell apart eigenvalues that are closer than this many eps of the largest."""


def tie(dtype: Any) -> float:
    """The relative gap at which an iteration's eigenvalues count as equal: √eps."""
    return epsilon(dtype) ** 0.5


def rotation(change: Array, values: Array) -> Array:
    """Ω with Ωᵢⱼ = changeᵢⱼ/(λⱼ − λᵢ), or 0 at a tie: the eigenvectors of diag(λ) move by Ω."""
    gaps = values[None] - values[:, None]
    size = jnp.maximum(jnp.abs(values[None]), jnp.abs(values[:, None]))
    distinct = jnp.abs(gaps) > tie(values.dtype) * size
    return divide(change, jnp.where(distinct, gaps, 0))


def invariant_subspace(U: Array, core: Array, Q: Array, values: Array, width: int) -> Array:
    """X, the first `width` eigenvectors of H = U·core·Uᴴ, with all derivatives for its span.

    Q holds the eigenvectors of H in the span of U, and `values` their eigenvalues, largest first.
    As H changes, the span of X becomes that of X + Z, where Z is orthogonal to X and solves the
    Riccati equation (I − XXᴴ)H(X + Z) = Z·XᴴH(X + Z). Its Jacobian at Z = 0 is diagonal, with the
    gaps between kept and dropped eigenvalues. Where one is a tie, that part of Z stays zero.
    """
    floor = _EIGH_ROUNDING * epsilon(values.dtype) * values[0]
    kept = jnp.where(values[:width] > floor, values[:width], 0)[None]
    gaps = kept - values[width:, None]
    riccati = _Riccati(U, core, Q, kept, jnp.where(gaps > floor, gaps, 0))
    X = Q[:, :width]
    return X + implicit_root(_newton_step, _solve_with_identity, jnp.zeros_like(X), riccati)


class _Riccati(NamedTuple):
    U: Array
    core: Array
    Q: Array
    kept: Array  # the kept eigenvalues, which are their gaps to the null space of H
    gaps: Array  # dropped × kept


def _newton_step(Z: Array, riccati: _Riccati) -> Array:
    """Zero at the solution, where its Jacobian is the identity."""
    U, core, Q, kept, gaps = riccati
    X, dropped = jnp.split(Q, [Z.shape[1]], axis=1)

    def scaled(Z: Array, beyond: Array, within: Array) -> Array:
        beyond, within = beyond.astype(Z.dtype), within.astype(Z.dtype)
        return outside(Q, Z) * beyond + dropped @ (inner(dropped, Z) * within)

    free = scaled(Z, kept > 0, gaps > 0)
    product = U @ (core @ inner(U, X + free))
    residual = product - free @ inner(X, product)
    return Z - free - scaled(residual, divide(1, kept), divide(1, gaps))


def _solve_with_identity(jacobian: Callable[[Array], Array], rhs: Array, _: _Riccati) -> Array:
    """`rhs`, with the derivatives that it has because the Jacobian does not stay the identity."""

    def unchanged(_: Any, Z: Array) -> Array:
        return Z

    return lax.custom_linear_solve(jacobian, rhs, unchanged, unchanged)

"""The top few eigenvectors of a stored positive semidefinite H. JAX has only the full `eigh`.

This is subspace iteration under a Chebyshev filter (Zhou, Saad, Tiago and Chelikowsky, 2006):

    V ← the Ritz vectors of H in the span of T_d(2H/θ − I)·V

where θ is the least Ritz value. The polynomial T_d stays within ±1 from 0 to θ, and grows faster
above θ than any other of its degree.

The package has two more partial eigensolvers, and none can stand in for another. This one takes
products to be cheap, and makes several for each small factorisation. `operators._svd` and
LOBPCG have costly products, and factorise after each to get the most out of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import epsilon, is_single
from jorim._core.control import fori_loop, when, while_loop
from jorim._linalg.columns import adjoint, divide, dots, eigh, inner, root

_SMALLEST = 96
"""Below this size, `eigh` is too quick to be worth compiling anything else."""

_NARROW = 6
"""H must be this many times as wide as the subspace, or a few iterations cost as much as `eigh`."""

_DEGREE = 6
"""The filter's highest degree. θ is poor at first, so a longer filter would waste products."""

_AMPLIFICATION = 1.2
"""The filter raises the first eigenvector by at most 1/eps to this power.

It can be over 1, since the other Ritz vectors hold little of that one.
"""

_LEAST_PROGRESS = 20
"""An iteration that cuts the residual by less would need ten more like it, and lose to `eigh`."""

# A residual is rounding if it is within eps·min(10⁴·λ + 20·λ₁, 10⁷·λ) for its eigenvalue λ.
# Where the second limit cannot be met, `eigh` keeps more digits, and takes over.
_OF_OWN, _OF_LARGEST, _MOST_OF_OWN = 1e4, 20, 1e7


class _Ritz(NamedTuple):
    values: Array
    vectors: Array
    error: Array  # the worst residual, in units of what rounding allows
    previous_error: Array


def leading_eigenvectors(H: Array, count: int) -> Array:
    """To full precision: by filtered subspace iteration while that is quick, else by `eigh`."""
    # Half as many again puts θ well below the values wanted. Products are quickest in eights.
    width, eps = -(-(3 * count // 2) // 8) * 8, epsilon(H.dtype)

    def from_all() -> Array:
        return eigh(H)[1][:, :count]

    def iterate(last: _Ritz) -> _Ritz:
        Q = jnp.linalg.qr(_filtered(H, last.values, last.vectors))[0]
        HQ = H @ Q
        values, C = eigh(inner(Q, HQ))
        R = (HQ @ C - values[None] * (Q @ C))[:, :count]
        digits = jnp.minimum(_OF_OWN * values + _OF_LARGEST * values[0], _MOST_OF_OWN * values)
        rounding = eps * digits[:count]
        error = jnp.max(divide(root(dots(R, R)), jnp.abs(rounding)))
        return _Ritz(values, Q @ C, error, last.error)

    def promising(ritz: _Ritz) -> Array:
        return (ritz.error > 1) & (_LEAST_PROGRESS * ritz.error <= ritz.previous_error)

    if len(H) < max(_SMALLEST, _NARROW * width):
        return from_all()
    unknown = jnp.full_like(H[0, 0].real, jnp.inf)
    bounds = jnp.zeros(width, unknown.dtype).at[0].set(jnp.trace(H).real)
    start = _Ritz(bounds, rng.uniform(0, (len(H), width), H.dtype), unknown, unknown)
    ritz = while_loop(promising, iterate, start)
    return when(~(ritz.error <= 1), from_all, ritz.vectors[:, :count])


def right_singular_vectors(E: Array, count: int) -> Array:
    """The top few, as eigenvectors of the smaller Gram matrix where its digits suffice."""
    if is_single(E.dtype):
        return adjoint(jnp.linalg.svd(jnp.nan_to_num(E), full_matrices=False)[2][:count])
    if E.shape[1] <= E.shape[0]:
        return leading_eigenvectors(inner(E, E), count)
    return jnp.linalg.qr(inner(E, leading_eigenvectors(E @ adjoint(E), count)))[0]


def _filtered(H: Array, values: Array, V: Array) -> Array:
    """V under a Chebyshev polynomial that is at most 1 from zero to the last of `values`.

    Its degree is low enough that the first eigenvector does not swamp the others.
    """
    eps = epsilon(H.dtype)
    half = jnp.maximum(values[-1], eps * values[0]) / 2
    degree = jnp.clip(-_AMPLIFICATION * jnp.log(eps) / jnp.log(2 * values[0] / half), 1, _DEGREE)

    def raise_degree(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        before, now = pair
        return now, jnp.where(k == 0, 1, 2) * (divide(H @ now, half) - now) - before

    return fori_loop(0, degree.astype(jnp.int32), raise_degree, (jnp.zeros_like(V), V))[1]

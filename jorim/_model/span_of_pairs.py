"""A problem of k pairs as one with k measurements, for the closed form.

With one `eta`, every optimal Y lies in the span of the data. Write A = QR, for an orthonormal Q of
k columns, and let T̃ be any matrix with T̃ᴴT̃ = TᴴT. The problem with R and T̃ has the same gains,
and Q takes its Y back. Gram matrices give R and T̃ by one product each, and Q is never formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import ROUNDOFF, epsilon, is_single
from jorim._core.control import when
from jorim._linalg.columns import adjoint, divide, eigh, inner, root
from jorim._model.products import Model
from jorim._model.reduction import observed_rows, of_coefficients
from jorim.operators import Dense, Operator
from jorim.operators._complement import Complement

_INEXACT = 1e-7
"""The rounding that a Gram matrix may have, beside the least eigenvalue of S."""


class Compression(NamedTuple):
    """A smaller model, and the ways back from it."""

    model: Model
    back: Callable[[Array, Array], tuple[Array, Array]]  # for its V and FV
    S_inverse: Callable[[Operator], Operator]  # from its own


def compress(model: Model) -> Compression:
    """Where that would save nothing, it is `model` itself."""
    problem = model.problem
    if not model.costs.compressible:
        return Compression(model, lambda V, FV: (V, FV), lambda own: own)
    assert problem.target is not None
    Q, R = _factors(observed_rows(problem, problem.A._matrix()), jnp.abs(problem.eta))
    small = Model(of_coefficients(problem, R, _gram_root(problem.target._matrix())))

    def back(V: Array, _: Array) -> tuple[Array, Array]:
        V = model.restrict(Q @ V.astype(model.dtype))
        return V, model.S_and_F(V)[1]

    def S_inverse(own: Operator) -> Operator:
        rest = divide(1, problem.eta**2)  # outside the span, S is the noise
        # A Q from the Gram matrix is not orthonormal where the data have no signal, so its
        # complement is inexact there. This serves only for refinement and as a preconditioner.
        return Q @ own @ Q.H + rest * Complement(Q)

    return Compression(small, back, S_inverse)


def _factors(A: Array, eta: Array) -> tuple[Operator, Array]:
    """Q and R, whose rows are orthogonal. Where the Gram matrix has too few digits, by QR."""
    eps = epsilon(A.dtype)
    values, V = eigh(inner(A, A))
    sigma = root(jnp.maximum(values, eps * values[0]))

    def by_reflections() -> tuple[Array, Array, Array]:
        Q, R = jnp.linalg.qr(A)
        U, sigma, Vh = jnp.linalg.svd(jnp.nan_to_num(R))
        sigma = (
            jnp.where(sigma > ROUNDOFF * eps * sigma[0], sigma, 0) + 0 * values
        )  # a NaN must show
        return Q, U, sigma[:, None] * Vh

    inexact = eps * values[0] >= _INEXACT * (values[-1] + eta**2)
    by_gram = A, divide(V, sigma[None]), sigma[:, None] * adjoint(V)
    basis, mixture, R = when(inexact, by_reflections, by_gram)
    return Dense(basis) @ Dense(mixture), R


def _gram_root(T: Array) -> Array:
    """T̃, with no more rows than columns."""
    if len(T) <= T.shape[1]:
        return T
    if is_single(T.dtype):  # too few digits for the smaller gains
        return jnp.linalg.qr(T, mode="r")
    values, V = eigh(inner(T, T))
    return root(values)[:, None] * adjoint(V)

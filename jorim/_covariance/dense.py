"""S⁻¹ by dense factorisation, on the smaller side of A; its pseudoinverse if S is singular.

Let W be I or, for a tall A, a basis for N⁻¹A and Pᴴ. If WᴴSW = LLᴴ, then B = WL⁻ᴴ has BᴴSB = I.
This does the job of the paper's SVD of AM, and needs no factor M of G.

Forming S squares the condition number. Where that matters, a second pass takes BᴴSB from fresh
products and makes B orthonormal again, as in shifted CholeskyQR (Fukaya et al., 2020).
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import ROUNDOFF, epsilon
from jorim._core.control import when
from jorim._core.memory import memory_limit
from jorim._covariance.base import Method, Preconditioner
from jorim._linalg.cholesky import inverse_of_shifted_factor
from jorim._linalg.columns import diagonal, eigh, inner, inverse_root
from jorim._model.costs import Costs
from jorim._model.products import Model
from jorim._model.variances import below_noise, data_size, data_variances, null_scale, underflows
from jorim._problem.problem import Problem
from jorim._problem.status import Status, flag
from jorim.operators import Dense, Diagonal, LowRank, Operator
from jorim.operators._complement import Complement

_INEXACT = 1e-7
"""The error in BᴴSB that needs no second pass, since f feels only its square."""


@dataclasses.dataclass(frozen=True)
class Factorized(Method):
    """Its work includes the eigenvectors of the closed form."""

    costs: Costs
    factorizes = True

    @property
    def work(self) -> float:
        return self.costs.closed_form

    def fits(self, max_bytes: float) -> bool:
        return self.costs.closed_form_bytes <= memory_limit(max_bytes) and not self.costs.sharded

    def inverse(self, problem: Problem) -> Preconditioner:
        model = Model(problem)
        return Preconditioner(factorize(model).S_inverse, jnp.ones((), model.real))


class Factorization(NamedTuple):
    """A basis with BᴴSB = I, whose span holds the optimal Y of every rank."""

    B: Array
    FB: Array
    S_inverse: Operator
    variances: Array  # of the data
    unresolved: Array  # rounding errors hide eigenvalues of S that are not in its null space
    indefinite: Array
    underflows: Any

    @property
    def status(self) -> Array:
        """For a result that has no estimate of its own error."""
        status = flag(self.unresolved | self.underflows, Status.PRECISION)
        status = jnp.where(self.indefinite, Status.INVALID_COVARIANCE.value, status)
        return jnp.where(jnp.all(jnp.isfinite(self.B)), status, Status.NOT_FINITE.value)


def factorize(model: Model, *, square: bool = False) -> Factorization:
    """Where eta is zero, weights y with yᴴSy < 10·eps·yᴴDy are left out; D is `null_scale`.

    Where `noise_cov` gives a variance, D is lowered to stay `below_noise`.
    The first pass factorises S + √eps·D. An eigenvalue λ of the pair (S, D) then shows in the
    second as λ/(λ + √eps). The eigenvectors that are kept are D-orthogonal to the null space, so
    the inverse has the least norm. A `square` B spans all data, even if A is tall.
    """
    eps, tall = epsilon(model.dtype), model.costs.basis_width < model.m and not square
    if tall:
        variances = data_variances(model)
        D = norm = null_scale(model, variances)
        noise = jnp.sqrt(model.eta**2 + ROUNDOFF * eps * D)
        W = model.span(noise)
        SW, FW = model.S_and_F(W)
        gram = inner(W, SW + eps**0.5 * D[:, None] * W)
    else:
        S, FW = model.S_and_F()
        variances = jnp.abs(diagonal(S))
        D = norm = null_scale(model, variances)
        if (noise_cov := model.problem.noise_cov) is not None:
            noise = jnp.abs(diagonal(noise_cov._matrix()))
            D = below_noise(model, D, variances, noise, ROUNDOFF * eps)
        gram = S + eps**0.5 * D[None] * jnp.eye(model.m, dtype=D.dtype)
    C, condition, _ = first_pass = inverse_of_shifted_factor(gram)
    B, has_zero_eta = W @ C if tall else C, model.has_zero_eta

    def second_pass() -> tuple[Array, Array, Array]:
        SB, FB = model.S_and_F(B)
        values, U = eigh(inner(B, SB))
        rcond = ROUNDOFF * eps
        floor = jnp.where(has_zero_eta, rcond / (rcond + eps**0.5), rcond).astype(model.real)
        # Take out what rounding has left of the null vectors, which are orthonormal in √eps·D.
        null, overlaps = values[:, None] <= floor, inner(B @ U, eps**0.5 * norm[:, None] * (B @ U))
        overlaps = jnp.where(null, overlaps, 0)
        if D is not norm:  # they are not in the norm that is to be least
            among = jnp.where(null & null.T, overlaps, jnp.eye(len(U), dtype=U.dtype))
            C = inverse_of_shifted_factor(among).C
            overlaps = C @ inner(C, overlaps)
        U -= U @ overlaps
        U *= inverse_root(values, floor)[None]
        return B @ U, FB @ U, (values[-1] <= floor) & (first_pass.shifted | ~has_zero_eta)

    inexact = has_zero_eta | (eps * condition > _INEXACT)
    B, FB, unresolved = when(inexact, second_pass, (B, FW @ C, jnp.array(False)))
    S_inverse: Operator = LowRank(B, B)
    if tall:
        has_noise = jnp.any(model.restrict(model.eta) > 0).astype(model.real)
        scale = Diagonal(has_noise / noise)  # on the rest of the space, S is N
        S_inverse += scale @ Complement(Dense(noise[:, None] * W)) @ scale
    return Factorization(
        B,
        FB,
        S_inverse,
        variances,
        unresolved,
        first_pass.indefinite,
        underflows(model, data_size(model)),
    )

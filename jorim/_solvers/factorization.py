"""S⁻¹ by dense factorisation, on the smaller side of A."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import epsilon
from jorim._core.control import when
from jorim._core.linalg import adjoint, divide, hermitian, inner, inverse_cholesky, root, whiten
from jorim._model.problem import Problem
from jorim._model.products import Model
from jorim._model.status import Status, flag, worst
from jorim.operators import Diagonal, LowRank, Operator


class Factorization(NamedTuple):
    """An S-orthonormal basis B whose span holds the optimal Y of every rank."""

    B: Array
    FB: Array
    S_inverse: Operator
    condition: Array  # of S with a unit diagonal, roughly
    status: Array


def basis_width(problem: Problem) -> int:
    """With uncorrelated noise, Y lies in the span of N⁻¹A and Pᴴ, which a tall A makes small."""
    m, n = problem.shape
    return m if problem.noise_cov is not None else min(m, n if problem.P is None else 2 * n)


def bytes_needed(problem: Problem) -> int:
    return 4 * sum(problem.shape) * basis_width(problem) * problem.dtype.itemsize


def factorize(model: Model) -> Factorization:
    tall = basis_width(model.problem) < model.m
    start = _thin_basis(model) if tall else jnp.eye(model.m, dtype=model.dtype)
    SB, FB = model.S_and_F(start if tall else None)
    gram = inner(start, SB) if tall else SB
    C, condition, status = _whiten_by_cholesky(gram)
    B = start @ C if tall else C

    def refine() -> tuple[Array, Array, Array]:
        # Forming S squared the condition number. Its products with B, whose columns are close to
        # S-orthonormal, do not, so this is as accurate as a QR factorisation of [AM, ηI].
        SB, FB = model.S_and_F(B)
        C, values = whiten(inner(B, SB), floor=100 * epsilon(model.dtype))
        singular = ~jnp.all(jnp.any(C != 0, axis=0)) & (values[0] > 0)
        return B @ C, FB @ C, flag(singular, Status.PRECISION)

    inexact = epsilon(model.dtype) * condition > 1e-7
    B, FB, singular = when(inexact, refine, (B, FB @ C, jnp.int32(Status.CONVERGED)))
    S_inverse: Operator = LowRank(B, B)
    if tall:  # on the rest of the space S is N
        S_inverse += Diagonal(1 / _positive_eta(model) ** 2) - LowRank(start, start)
    diagonal = jnp.real(jnp.diag(gram))
    if tall:  # rounding tilts the thin basis, the more so the further the signal is above the noise
        condition = jnp.maximum(condition, model.noisy * jnp.max(diagonal))
    else:
        condition = jnp.maximum(condition, jnp.sum(diagonal[:, None] * jnp.abs(B) ** 2))
    return Factorization(B, FB, S_inverse, condition, worst(status, singular))


def _positive_eta(model: Model) -> Array:
    """`eta`, with a level that is negligible beside the others standing in for each zero."""
    least = jnp.min(jnp.where(model.eta > 0, model.eta, jnp.inf))
    stand_in = jnp.where(model.noisy, least * epsilon(model.dtype) ** 0.4, 1)
    return jnp.where(model.eta > 0, model.eta, stand_in)


def _thin_basis(model: Model) -> Array:
    """An N-orthonormal basis for the span of N⁻¹A and Pᴴ."""
    eta = _positive_eta(model)[:, None]
    blocks = [model.A._matrix() / eta]
    if model.P is not None:
        blocks.append(adjoint(model.P._matrix()) * eta)
    return jnp.linalg.qr(jnp.concatenate(blocks, axis=1).astype(model.dtype))[0] / eta


def _whiten_by_cholesky(gram: Array) -> tuple[Array, Array, Array]:
    """C with Cᴴ·gram·C ≈ I, shifting `gram` as little as it takes; its condition; a status."""
    diagonal = jnp.real(jnp.diag(gram))
    scale = divide(1, root(jnp.abs(diagonal)))
    scaled = hermitian(scale[:, None] * gram * scale[None])
    norm = jnp.maximum(jnp.linalg.norm(scaled), 1)
    identity = jnp.eye(len(gram), dtype=gram.dtype)

    def failed(C: Array) -> Array:
        return ~jnp.isfinite(C[-1, -1])

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, shift = state
        C = inverse_cholesky(scaled + shift * norm * identity)
        return C, jnp.maximum(30 * shift, 4 * epsilon(gram.dtype))

    C, shift = lax.while_loop(
        lambda state: failed(state[0]) & jnp.isfinite(norm) & (state[1] < 1e3),
        attempt,
        (jnp.full_like(gram, jnp.nan), jnp.zeros_like(norm)),
    )
    indefinite = shift > max(1e-4, 3e4 * epsilon(gram.dtype))  # more than rounding explains
    condition = norm * jnp.sum(jnp.abs(C) ** 2)
    return scale[:, None] * C, condition, flag(indefinite, Status.INVALID_COVARIANCE)

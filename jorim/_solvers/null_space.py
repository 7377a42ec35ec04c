"""What a singular S adds to the derivative of a solution of least norm, Y = S⁺B.

While the rank of S stays the same (Golub and Pereyra, 1973),

    dY = S⁺(dB − dS·Y) + (I − S⁺S)·dS·Z,    where SZ = Y.

A linear solve gives the first term. The second arises because Y must stay in the range of S, which
moves. How it is found depends on the preconditioner that the solver has left.

- A factorisation gives S⁺. With C = dS·Z, dY = C + S⁺(dB − dS·Y − SC): see `range_tangent`.
- An iteration gives about (S + δI)⁻¹ for a small δ, which magnifies the null space instead of
  removing it. So the derivative is that of (S + δI)⁻¹B, which tends to S⁺B: see `with_ridge`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import ROUNDOFF, epsilon
from jorim._core.control import compiled, frozen, nan_tangent, nan_unless
from jorim._core.tangents import tangent_of, with_tangent
from jorim._linalg.columns import dots, reductions
from jorim._linalg.krylov import DERIVATIVE_STEPS, iterate_cg, tightest_rtol
from jorim._model.products import Model
from jorim._problem.problem import Problem
from jorim.operators import Operator

_PROBES = 8
"""Enough that they cannot all be nearly orthogonal to one eigenvector."""

_MOST_BIAS = 1e-2
"""The largest relative change that a ridge may make in S⁺: √accuracy, at the default accuracy."""


def range_tangent(
    problem: Problem, tangents: Problem, Y: Array, preconditioner: Operator, rtol: Any
) -> Array | None:
    """C = dS·Z. It is zero if S is invertible, and None if these tangents cannot move its range."""
    if not may_move_range(tangents):
        return None
    Z = _preimage(*frozen((problem, Y)), preconditioner, rtol)[0]
    return _change_of_S(problem, tangents, Z)


@compiled()
def with_ridge(
    problem: Problem, X: Array, Y: Array, null_level: Array, preconditioner: Operator, rtol: Any
) -> tuple[Array, Array, Array]:
    """The correction that makes Y solve (S + D)Y = FᴴX; the diagonal of D; and the new `rtol`.

    D is diag(`null_level`) if S has an eigenvalue below that. Otherwise the two are zero.
    The derivative divides any residual by D, so both solves must then be accurate to rounding.

    D is NaN unless it is far below the other eigenvalues of S. It is NaN for data in mixed units
    too: their Y has the least YᴴDY, and the derivative of D is not known.
    """
    model = Model(problem)
    D, tightest = null_level[:, None], tightest_rtol(model.dtype)
    r = jnp.sqrt(D) * rng.uniform(0, (model.m, _PROBES), model.dtype)
    residual = model.residual(model.error_along(X, Y)) - D * Y
    rhs = jnp.where(model.has_zero_eta, jnp.hstack([r, residual]), 0)  # zero takes no steps

    def advance(direction: Array, _: Array) -> tuple[Array, Array]:
        return direction, model.S @ direction + D * direction

    zero = jnp.zeros_like(rhs)
    end = iterate_cg(advance, preconditioner.__matmul__, zero, rhs, tightest, DERIVATIVE_STEPS)
    v, correction = jnp.split(end.solution, [_PROBES], axis=1)

    # For v = (S + D)⁻¹r, each null vector adds about 1 to the mean of vᴴDv. Each eigenvalue λ ≫ 1
    # of the pair (S, D) adds 1/λ to that of vᴴSv, which is its relative change by the ridge.
    vDv, vSv = reductions([jnp.real(jnp.conj(v) * w) / _PROBES for w in (D * v, r - D * v)])
    top, least = reductions(maxima=[null_level, jnp.where(null_level > 0, -null_level, -jnp.inf)])
    is_singular = vDv > jnp.minimum(vSv, 0.25)  # one eigenvalue λ < 1 exceeds both
    valid = ~is_singular | ((vSv <= _MOST_BIAS) & (top == -least) & jnp.all(end.converged))
    ridge = nan_unless(valid, jnp.where(is_singular, null_level, 0))
    return jnp.where(is_singular, correction, 0), ridge, jnp.where(is_singular, tightest, rtol)


def completed(
    dY: Array,
    C: Array | None,
    problem: Problem,
    preconditioner: Operator,
    ridge: Array | None = None,
) -> Array:
    """dY + C. Where the range of a singular S moves, its own derivative lacks terms and is NaN."""
    one = jnp.ones((), dY.real.dtype)
    one = with_tangent(_nan_if_singular, one, (problem, preconditioner, ridge), C is not None)
    return one * (dY if C is None else dY + C)


def _nan_if_singular(moved: bool, one: Array, arguments: Any, tangents: Any) -> Array:
    problem, preconditioner, ridge = frozen(arguments)
    if ridge is not None:
        is_singular = jnp.any(ridge != 0)
    elif moved or may_move_range(tangents[0]):
        no_columns = jnp.zeros((problem.shape[0], 0), problem.dtype)
        is_singular = _preimage(problem, no_columns, preconditioner, 0.0)[1]
    else:
        return jnp.zeros_like(one)
    return nan_tangent(jnp.where(is_singular, one, 0), tangents[0])


def may_move_range(tangents: Problem) -> bool:
    """Only A, the directions of the prior and `noise_cov` can move the range of S.

    The variances do not change it while its rank stays the same, and d(η²) = 0 wherever η = 0.
    """
    prior = tangents.prior._replace(var=None)
    return bool(jax.tree.leaves(tangents._replace(eta=None, P=None, target=None, prior=prior)))


@compiled()
def _change_of_S(problem: Problem, tangents: Problem, Z: Array) -> Array:
    return tangent_of(lambda moved: Model(moved).S @ Z, problem, tangents)


@compiled()
def _preimage(
    problem: Problem, Y: Array, preconditioner: Operator, rtol: Any
) -> tuple[Array, Array]:
    """Z, and whether S is singular.

    For a random r, v = r − S⁺Sr is a null vector if there is one. If there is none, Z is set to
    zero: C would cancel from dY, but could be far larger than dY and so cost digits.
    """
    model = Model(problem)
    S, eps, noisy = model.S, epsilon(model.dtype), jnp.all(model.eta > 0)
    r = jnp.where(noisy, 0, rng.uniform(0, (model.m, 1), model.dtype))  # zero takes no steps
    start = jnp.hstack([r, jnp.zeros_like(Y)])
    rhs = jnp.hstack([jnp.zeros_like(r), jnp.where(noisy, 0, Y)])

    def advance(direction: Array, first: Array) -> tuple[Array, Array]:
        direction = jnp.where(first, start, direction)
        return direction, S @ direction

    rtols = jnp.where(jnp.arange(rhs.shape[1]) == 0, 0, rtol).clip(tightest_rtol(model.dtype))
    zero = jnp.zeros_like(rhs)
    found = iterate_cg(advance, preconditioner.__matmul__, zero, rhs, rtols, DERIVATIVE_STEPS)
    v, Z = jnp.split(found.solution, [1], axis=1)

    # In a null vector the terms of vᴴSv cancel to rounding. Random weights on v prevent that, and
    # show the size of those terms, Σᵢ Sᵢᵢ|vᵢ|², whatever the units. A zero row has no such terms.
    block = jnp.hstack([v, rng.uniform(1, v.shape, model.dtype) * v, Z])
    products = S @ block
    cancelled, terms = dots(block, products)[:2]
    is_singular = (cancelled < ROUNDOFF * eps * terms) | jnp.any((products[:, 1:2] == 0) & (v != 0))
    # Y is outside the range if it is least in a weighted norm, as for data in mixed units.
    misfit = jnp.max(jnp.abs(products[:, 2:] - Y), initial=0)
    in_range = misfit <= jnp.maximum(10 * rtol, eps ** (1 / 3)) * jnp.max(jnp.abs(Y), initial=0)
    return nan_unless(in_range | ~is_singular, jnp.where(is_singular, Z, 0)), is_singular

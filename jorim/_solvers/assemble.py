"""From the directions that a solver found to a `Solution`."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import epsilon
from jorim._core.control import when
from jorim._core.linalg import adjoint, dots
from jorim._core.probes import Seed
from jorim._model.products import Model
from jorim._model.risk import risk
from jorim._model.solution import Solution
from jorim._model.status import Status, flag, input_status, worst


def rounding_floor(f0: Array) -> Array:
    """A change of f that is lost in rounding, where `f0` is the risk of P."""
    return max(10 * epsilon("float64"), (10 * epsilon(f0.dtype)) ** 2) * jnp.abs(f0)


def within_tol(gains: Array, f: Array, tol: Any) -> Array:
    """The paper's rule: keep the columns up to the first whose gain is under tol × the f after it.

    `f` is the risk with all the columns.
    """
    small = gains < tol * (f + lax.cumsum(gains, reverse=True) - gains)
    return jnp.cumsum(small) - small == 0


def assemble(
    model: Model,
    V: Array,
    FV: Array,
    *,
    next_gain: Array,
    next_gain_error: Any,
    tol: Any,
    status: Array,
    iterations: Any,
    probes: int | None,
    seed: Seed,
    estimate: tuple[Array, Array, Array] | None = None,
) -> Solution:
    """The update (FV)Vᴴ for S-orthonormal V, best column first.

    `estimate` offers an f that came for free: whether it is sound, its value and its error.
    """
    X, R = jnp.linalg.qr(FV)
    Y = model.mask @ (V @ adjoint(R))
    gains = lax.cummin(dots(R.T, R.T))
    evaluate = functools.partial(risk, model.problem, X, Y, probes, seed)
    f, f_error = evaluate() if estimate is None else when(~estimate[0], evaluate, estimate[1:])

    eps, total = epsilon(model.dtype), jnp.sum(gains)
    negligible = eps * jnp.minimum(f, total) + (10 * eps) ** 2 * (f + total)
    used = within_tol(gains, f, tol) & ~(gains <= negligible)
    rank = jnp.sum(used, dtype=jnp.int32)
    f = f + jnp.sum(jnp.where(used, 0, gains))

    spectrum = jnp.append(gains, next_gain)
    last, following = spectrum[jnp.maximum(rank - 1, 0)], spectrum[rank]
    doubt = jnp.where(rank == len(gains), next_gain_error, 0) + 100 * eps * spectrum[0]
    return Solution(
        X=jnp.where(used[None], X, 0),
        Y=jnp.where(used[None], Y, 0),
        rank=rank,
        f=f,
        f_error=f_error,
        gains=jnp.where(used, gains, 0),
        next_gain=following,
        unique=(rank == 0) | (following <= negligible) | (last - following > doubt),
        status=worst(status, checked_status(model, f, total)),
        iterations=jnp.int32(iterations),
    )


def checked_status(model: Model, f: Array, total_gain: Array) -> Array:
    """The faults that any solver's result can reveal."""
    negative = f < -(epsilon(f.dtype) ** 0.5) * total_gain
    return worst(
        input_status(model.problem),
        flag(negative, Status.INVALID_COVARIANCE),
        flag(~jnp.isfinite(f + total_gain), Status.NOT_FINITE),
    )

"""From the directions that a solver has found to a `Solution` with its status.

The closed form, LOBPCG and `rank_update` each hand a `Candidate` to `checked`. For a column x of X
and its column y of Y, r = Fᴴx − Sy is the residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import ROUNDOFF, epsilon
from jorim._core.typing import ScalarLike
from jorim._linalg.columns import adjoint, dots, leading_count, reductions
from jorim._model.products import Model
from jorim._model.variances import output_weights
from jorim._risk.solution import Solution
from jorim._solvers.convergence import Findings, Tolerances, count_within_tol, with_status

_AGREEMENT = 0.25
"""Fresh products must confirm a gain to within this share. Below ½, the column still lowers f."""


class Update(NamedTuple):
    """XYᴴ with orthonormal X, best column first, and what each column takes off f."""

    X: Array
    Y: Array
    gains: Array


def as_update(model: Model, V: Array, FV: Array) -> Update:
    """(FV)Vᴴ, for VᴴSV = I. With the QR factorisation FV = XU, that is X(VUᴴ)ᴴ."""
    X, U = jnp.linalg.qr(FV)
    return Update(X, model.restrict(V @ adjoint(U)), dots(U.T, U.T))


class Candidate(NamedTuple):
    """What a solver has found, and what it knows about it."""

    update: Update
    slopes: Array  # a bound on |yᴴr| for each column, from fresh products
    rounding: Array  # the model's `covariance_rounding`, for each column
    f_of_P: Array  # roughly, or a lower bound
    excess: Array  # the solver's own estimate
    next_gain: Array
    next_gain_error: ScalarLike
    iterations: ScalarLike
    findings: Findings
    attained: Array | None = None  # an f that another update of this rank is known to reach


def checked(
    model: Model,
    candidate: Candidate,
    tolerances: Tolerances,
    risk: Callable[[Array, Array], tuple[Array, Array]],
) -> Solution:
    """The columns that pass the a-posteriori check, their f from `risk(X, Y)`, and the status.

    In exact arithmetic yᴴr = 0. Where it comes near the gain, the column was fitted to rounding
    errors, and could make the inverse worse than P. It is dropped with all later ones, and their
    gains count as excess. A column that is too small to do any harm passes.
    """
    (X, Y, gains), doubt = candidate.update, candidate.slopes + candidate.rounding
    harmless = gains + doubt <= (ROUNDOFF * epsilon(model.dtype)) ** 2 * candidate.f_of_P
    reliable = jnp.arange(len(gains)) < leading_count((doubt <= _AGREEMENT * gains) | harmless)
    update = Update(jnp.where(reliable[None], X, 0), Y, jnp.where(reliable, gains, 0))
    doubt, total = reductions([jnp.where(reliable, candidate.rounding, gains), update.gains])
    excess = candidate.excess + doubt
    f, f_error = risk(update.X, Y)
    if candidate.attained is not None:
        excess = jnp.maximum(excess, f - candidate.attained)
    candidate = candidate._replace(update=update, excess=excess)
    solution = _as_solution(model, candidate, f, f_error, total, tolerances.tol)
    return with_status(model, solution, tolerances.accuracy, candidate.findings)


def _as_solution(
    model: Model,
    candidate: Candidate,
    f: Array,
    f_error: Array,
    total: Array,
    tol: ScalarLike | None,
) -> Solution:
    """The update, whose risk is `f`, without the columns that `tol` cuts or that gain nothing.

    A gain counts as nothing if it is below eps·min(f, `total` gain) + (10·eps)²·f(P). For that test
    each output is weighted by its own variance, so that those in small units count too.
    """
    (X, Y, gains), eps = candidate.update, epsilon(model.dtype)
    index = jnp.arange(len(gains))
    negligible = eps * jnp.minimum(f, total) + (ROUNDOFF * eps) ** 2 * (f + total)
    weights = output_weights(model)
    weighted = gains if weights is None else gains * (weights @ jnp.abs(X) ** 2)
    rank = leading_count(~(weighted <= negligible) & (index < count_within_tol(gains, f, tol)))
    used = index < rank
    # Among tied gains, rounding may have changed the order.
    ordered = jnp.min(
        jnp.where(index[None] <= index[:, None], gains[None], jnp.inf), 1, initial=jnp.inf
    )

    spectrum = jnp.append(ordered, candidate.next_gain)
    last, following = spectrum[jnp.maximum(rank - 1, 0)], spectrum[rank]
    doubt = jnp.where(rank == len(gains), candidate.next_gain_error, 0)
    doubt += ROUNDOFF**2 * eps * spectrum[0]
    X, Y = (jnp.where(used[None], part, 0) + 0 * f for part in (X, Y))  # a NaN in f must show
    return Solution(
        X=model.out_of_basis(X),
        Y=model.out_of_basis(Y),
        rank=rank,
        f=f + jnp.sum(jnp.where(used, 0, gains)),
        f_error=f_error,
        gains=jnp.where(used, ordered, 0),
        next_gain=following,
        unique=(rank == 0) | (following <= negligible) | (last - following > doubt),
        status=jnp.int32(0),
        iterations=jnp.int32(candidate.iterations),
        excess=candidate.excess,
    )

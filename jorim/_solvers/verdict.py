"""Whether columns that were found one at a time are the optimal ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import epsilon
from jorim._core.linalg import dots, fit_columns
from jorim._core.probes import Seed
from jorim._model.products import Model
from jorim._model.solution import Solution
from jorim._model.status import Status, worst
from jorim._solvers.assemble import rounding_floor, within_tol
from jorim._solvers.block import search
from jorim._solvers.preconditioner import Preconditioner
from jorim._solvers.stopping import Target


class Verdict(NamedTuple):
    status: Array
    next_gain: Array
    next_gain_error: Array


def verify(
    model: Model,
    Y: Array,
    gains: Array,
    built: Solution,
    preconditioner: Preconditioner,
    target: Target,
    seed: Seed,
    count: Array | None = None,
) -> Verdict:
    """Whether the first `count` gains are the optimal ones.

    One vector at a time cannot tell a plateau from the top. The block solver can, so it is run
    from the result and must find little to add. It judges only: its vectors are not used.
    """
    rank = len(gains)
    strict = Target(target.tol, target.accuracy / 10, 1000)
    found = search(model, rank, preconditioner, strict, Y, seed, audit=True)
    best = fit_columns(dots(found.space.FB, found.space.FB), rank + 1)
    f0, total = built.f + jnp.sum(built.gains), jnp.sum(gains)
    if count is None:
        due = within_tol(best[:rank], jnp.maximum(f0 - total, 0), 2 * target.tol) | (gains > 0)
    else:
        due = jnp.arange(rank) < count
    lacking = jnp.sum(jnp.where(due, best[:rank] - gains, 0))
    rounding = rounding_floor(f0) + 10 * epsilon(model.dtype) * total
    short = lacking > 0.9 * target.accuracy * jnp.clip(f0 - total, 0, total) + rounding
    short &= total + lacking > epsilon(model.dtype) * f0
    cause = jnp.where(built.status > 0, built.status, Status.SUBOPTIMAL.value)
    return Verdict(
        worst(found.status, jnp.where(short, cause, 0)),
        best[rank if count is None else count],
        found.next_gain_error + jnp.abs(lacking) + rounding,
    )

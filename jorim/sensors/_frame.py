"""Filling one frame, and finding its faults. W and J are as in `_covariance.entrywise`.

The frame b has its mean removed, and is multiplied by the inverse's `scale`. With u = Wb, leaving
out the measurements J lowers χ² = bᴴu by q = u_Jᴴ(W_JJ)⁻¹u_J. Their score is the externally
studentised residual, in which ν counts the measurements that are kept before J is left out:

    score² = (q/|J|) / ((χ² − q)/(ν − |J|)).

It does not depend on the size of S or of the frame. Several faults hide each other, since each adds
to the χ² that the others are compared with. So the worst group is removed a fixed number of times,
whatever its score, and all up to the last that passed the threshold are rejected. This is the
generalised extreme studentised deviate test (Rosner, 1983).
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jorim._core import rng
from jorim._core.arrays import epsilon, is_single
from jorim._core.control import cond, frozen, scan, when
from jorim._covariance.entrywise import EntrywiseInverse, take
from jorim._linalg.blocks import gram, quadratic_forms
from jorim._linalg.columns import adjoint, divide, dots, root
from jorim._linalg.krylov import conjugate_gradients
from jorim.sensors._groups import Groups, indices_of, only

_INEXACT = 1e-3
"""Above this eps·‖(W_JJ)⁻¹‖, a prediction may be wrong by as large a share of the frame's size."""

_CG_STEPS = 12
"""About one is needed for each eigenvalue of W_JJ that rounding hides, and there are few."""


def filled(
    inverse: EntrywiseInverse, b: Array, lost: Array, room: int, refine: bool = True
) -> tuple[Array, Array]:
    """b with predictions at its `lost` values, at most `room` of them, as x·size. Returns both.

    The size is that of the largest value that is kept, so that no fault can make x² overflow. In
    single precision a wide gap can make W_JJ ill-conditioned, and `refine` then mends the result.
    """
    b = jnp.where(lost, 0, b)
    size = frozen(jnp.max(jnp.abs(b)))
    size = jnp.where(size > 0, size, 1)
    x = b / size
    if not room:
        return x, size
    J = indices_of(lost, min(room, len(b)))
    columns = -inverse.rows_times(J, x)[:, None]
    if refine := refine and is_single(x.dtype):  # a random column shows the size of (W_JJ)⁻¹
        columns = jnp.hstack([columns, take(rng.signs(0, (len(b), 1), x.dtype), J)])
    solved = inverse.solve(J, columns)
    x = x.at[J].set(solved[:, 0], mode="drop")
    if refine:
        inexact = epsilon(x.dtype) * jnp.linalg.norm(frozen(solved[:, 1])) > _INEXACT
        x -= when(inexact, partial(_rounding_error, *frozen((inverse, x)), J), jnp.zeros_like(x))
    return x, size


def _rounding_error(inverse: EntrywiseInverse, x: Array, J: Array) -> Array:
    """Of the predictions x_J, from (Wx)_J = 0: by conjugate gradients, with accurate products."""

    def spread(column: Array) -> Array:
        return jnp.zeros_like(x).at[J].set(column[:, 0], mode="drop")

    def at_J(frame: Array) -> Array:
        return take(inverse.times(frame), J)[:, None]

    result = conjugate_gradients(
        lambda column: at_J(spread(column)), partial(inverse.solve, J), at_J(x), _INEXACT, _CG_STEPS
    )
    return spread(result.solution)


class Residual(NamedTuple):
    """Of a filled frame x. Where x is predicted, u is zero, so the rest alone give χ²."""

    u: Array
    chi_squared: Array
    reference: Array  # χ² when it was last computed from the data; its error is eps times this


def residual_of(inverse: EntrywiseInverse, x: Array) -> Residual:
    u = inverse.times(x)
    chi_squared = dots(x, u)
    return Residual(u, chi_squared, chi_squared)


class Search(NamedTuple):
    """The state of the search for faults, after some measurements have been left out."""

    lost: Array
    losses: Array  # what the inverse keeps of them
    blocks: tuple[Array, ...]  # W_JJ for the groups `by_size`, from the inverse for the rest
    residual: Residual


class Worst(NamedTuple):
    """The group with the highest score."""

    group: Array
    score: Array
    q: Array


def find_faults(
    inverse: EntrywiseInverse,
    groups: Groups,
    blocks: tuple[Array, ...],
    observed: Array,
    threshold: Array,
    max_faults: int,
    b: Array,
    missing: Array,
    room: int,
) -> tuple[Array, Array]:
    """A mask of the faulty values, and the first scores. At most `room` values are `missing`."""
    total_room = room + max(max_faults - 1, 0) * groups.size

    def afresh(lost: Array, room: int) -> Residual:
        return residual_of(inverse, filled(inverse, b, lost, room, refine=False)[0])

    def leave_out(search: Search, J: Array, position: Array | int) -> Search:
        u, chi_squared, reference = search.residual
        losses, C, z = inverse.without(search.losses, J, position, u)
        changes = (gram(part.split(adjoint(C))) for part in groups.by_size)
        return Search(
            search.lost.at[J].set(True, mode="drop"),
            losses,
            tuple(map(jnp.subtract, search.blocks, changes)),
            Residual(u - z @ jnp.conj(C), chi_squared, reference),
        )

    def step(carry: tuple[Search, Worst], number: Array) -> tuple[tuple[Search, Worst], Worst]:
        search, worst = carry
        J = groups.among(observed & ~search.lost, worst.group)
        search = leave_out(search, J, room + number * groups.size)
        updated = search.residual._replace(chi_squared=search.residual.chi_squared - worst.q)
        # A large fault cancels the digits of χ². Then all frames of a batch start afresh together.
        cancelled = updated.chi_squared < epsilon(b.dtype) ** 0.5 * updated.reference
        residual = cond(
            largest_in_batch(cancelled), lambda: afresh(search.lost, total_room), lambda: updated
        )
        search = search._replace(residual=residual)
        _, worst = _scores(search, groups, observed)
        return (search, worst), worst

    search = Search(missing, inverse.no_losses(total_room), blocks, afresh(missing, room))
    if room:
        left = leave_out(search, indices_of(missing, room), 0)
        search = left._replace(residual=search.residual)  # that of a filled frame does not change
    scores, worst = _scores(search, groups, observed)
    order, highest = worst.group[None], worst.score[None]
    if max_faults > 1:
        _, later = scan(step, (search, worst), jnp.arange(max_faults - 1))
        order, highest = jnp.append(order, later.group), jnp.append(highest, later.score)

    # The last few groups of a frame would be compared with next to nothing, and fail by chance.
    present = observed & ~missing
    most = jnp.minimum(max_faults, jnp.sum(jnp.any(groups.split(present), axis=1)) // 2)
    rank = jnp.arange(1, len(order) + 1)
    count = jnp.max(jnp.where((highest > threshold) & (rank <= most), rank, 0))
    rejected = jnp.where((rank <= count)[:, None], groups.indices[order], groups.m)
    return present & jnp.zeros_like(present).at[rejected].set(True, mode="drop"), scores


def _scores(search: Search, groups: Groups, observed: Array) -> tuple[Array, Worst]:
    """For each group; 0 if it has no measurement left, or has all of them."""
    u, chi_squared, _ = search.residual
    kept = observed & ~search.lost

    def fall_in_chi_squared(part: Groups, blocks: Array) -> Array:
        u_J = part.split(jnp.where(kept, u, 0))
        return quadratic_forms(only(blocks, part.split(kept)), u_J[..., None])

    q = groups.joined(map(fall_in_chi_squared, groups.by_size, search.blocks))
    size = jnp.sum(groups.split(kept), axis=1, dtype=q.dtype)
    rest = jnp.maximum(chi_squared - q, epsilon(q.dtype) * chi_squared)
    scores = root(divide(q * (jnp.sum(kept, dtype=q.dtype) - size), size * rest))
    group = jnp.argmax(scores)
    return scores, Worst(group, scores[group], q[group])


@custom_vmap
def largest_in_batch(value: Array) -> Array:
    """The maximum over every enclosing `vmap`. A branch on it is a real one, and is not batched."""
    return value


@largest_in_batch.def_vmap
def _largest_of_members(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(value, initial=jnp.zeros((), value.dtype))), False

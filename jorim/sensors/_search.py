"""The search for faulty groups, in one frame or throughout a stack. `_fill` defines the frames.

With u = Wb, leaving out the measurements J lowers χ² = bᴴu by q = u_Jᴴ(W_JJ)⁻¹u_J. Their score is
the externally studentised residual, in which ν counts the measurements that are kept before that:

    score² = (q/|J|) / ((χ² − q)/(ν − |J|)).

It does not depend on the size of S or of the frame. For a stack, each of the four terms is summed
over the frames, after q and χ² are divided by χ², so that no single frame can decide.

Several faults hide each other, since each adds to the χ² that the others are compared with. So the
worst group is removed up to `max_faults` times, whatever its score, and all up to the last that
passed the threshold are rejected. This is the generalised extreme studentised deviate test (Rosner,
1983). It differs from that in four ways:

- A group is never removed while its values are within threshold × η of their predictions.
- The search stops early once no later score can pass, unless q should rise again.
- It goes on beyond `max_faults` while the worst group is far off by the model's own variance,
  provided that the model gives the frame about the right size.
- Gross values are removed first, since neighbours that are equally wrong predict each other well.
  If they are too many for `max_faults` groups, they are set aside before the search starts.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import epsilon
from jorim._core.batches import largest_in_batch
from jorim._core.control import cond, fori_loop, while_loop
from jorim._covariance.entrywise import EntrywiseInverse
from jorim._linalg.blocks import gram, solve_each
from jorim._linalg.columns import adjoint, divide, dots, largest, reductions, root, squared
from jorim.sensors._fill import FEW_VALUES, filled_stack
from jorim.sensors._groups import Groups, indices_of, only

GROSS = 100
"""In standard deviations of a measurement. Heavy tails of real signals stay well below it."""

NORMAL_PER_MEDIAN = 1.4826
"""The standard deviation of a normal variable, over its median absolute deviation."""

_FAR = 5
"""In standard deviations of a prediction's error. A healthy value is that far once in 10⁶ times."""

_DEEPER = 4
"""The search goes up to this many times `max_faults` deep: by default, to half of the groups."""

_CLEAR = 2 * _FAR
"""The score that counts beyond `max_faults`. So many removals leave a variance that is too low."""

_FEW_OTHERS = 16
"""Student's t with fewer degrees of freedom exceeds 5 more than once in 10⁴ times. A variance that
is estimated from so few values is not trusted where it is below the model's."""


class Test(NamedTuple):
    """What the search needs of a monitor."""

    inverse: EntrywiseInverse
    groups: Groups
    blocks: tuple[Array, ...]  # W_JJ for the groups `by_size`
    observed: Array
    noise: Array  # its standard deviation
    threshold: Array  # the least that will be applied to the result
    max_faults: int


class Removals(NamedTuple):
    """What the search has done."""

    order: Array  # the groups as they were removed
    highest: Array  # their scores at that time, and zero after the search has stopped
    first_scores: Array
    last_scores: Any  # None if the search is told what to reject

    def rejected(self, groups: Groups, threshold: Array, most: int) -> Array:
        """A mask of the groups' values, up to the last that passed `threshold` or its entry."""
        rank = jnp.arange(1, len(self.order) + 1)
        count = jnp.minimum(largest(jnp.where(self.highest > threshold, rank, 0)), most)
        J = jnp.where((rank <= count)[:, None], groups.indices[self.order], groups.m)
        return jnp.zeros(groups.m, bool).at[J].set(True, mode="drop")


class Outcome(NamedTuple):
    """The result of the search. All but the `removals` have a row for each frame."""

    removals: Removals
    present: Array  # a mask of the values that were tested
    gross: Array  # a mask of those that were set aside before that
    usable: Array  # whether the capacity sufficed
    # The rest are set only if the search is told what to reject.
    rejected: Array
    filled: Array  # with predictions for all that is missing, gross or rejected
    misfit: Array


def depth(groups: Groups, max_faults: int) -> int:
    """The most groups that a search removes."""
    half = min(groups.count // 2, groups.m // 2 // groups.size)
    return max(min(_DEEPER * max_faults, half), max_faults)


def most_set_aside(groups: Groups, max_faults: int, capacity: int) -> int:
    """How many values can be missing or gross, if `capacity` is that for the missing ones."""
    return min(capacity + (depth(groups, max_faults) - max_faults) * groups.size, groups.m)


class _Rest(NamedTuple):
    """The inverse for the measurements that are left, after some are `lost` in every frame."""

    lost: Array
    losses: Array  # what the inverse keeps of them
    position: Array  # how many indices that holds, with their padding
    blocks: tuple[Array, ...]


class _State(NamedTuple):
    rest: _Rest
    removals: Removals
    number: Array  # of the groups that have been removed
    searching: Array
    u: Array  # Wx, with a column for each frame. It is zero where x is predicted.
    chi_squared: Array


class _Filled(NamedTuple):
    """Frames x·size with predictions where they are not `kept`, and their χ²/size²."""

    x: Array
    size: Array
    chi_squared: Array
    kept: Array


def search(
    test: Test,
    frames: Array,
    missing: Array,
    capacity: int,
    reject: Callable[[Removals], Array] | None = None,
) -> Outcome:
    """Remove the same groups from all rows of `frames`. One that lacks too much is left out.

    An outer loop fills the frames, and an inner one removes groups for as long as updates of u and
    χ² stay accurate. If there is a mask to `reject`, a last pass of the outer loop fills that.

    Under `vmap`, the loops run for as long as any member needs them. That keeps their counters
    unbatched, so that the state is updated in place.
    """
    inverse, groups, max_faults = test.inverse, test.groups, test.max_faults
    steps, single = max(depth(groups, max_faults), 1), frames.shape[0] == 1
    aside = most_set_aside(groups, max_faults, capacity)
    usual = max_faults if groups.size == 1 else 0
    sizes = _sizes(test, frames)
    gross = sizes.set_aside
    usable = (_count(missing) <= capacity) & (_count(missing | gross) <= aside)
    present = test.observed[None] & ~missing & ~gross & usable[:, None]
    frames, tested = jnp.where(present, frames, 0), jnp.any(present, axis=0)
    is_empty = _count(present) == 0
    # A frame with no values must neither need capacity, nor keep the others from sharing a solve.
    gaps = test.observed[None] & ~jnp.where(is_empty[:, None], tested[None], present)
    gaps &= ~jnp.all(is_empty)
    # Where only some frames lack a value, no update of u is exact, and q is a lower bound.
    has_own_gaps = False if single else jnp.any(gaps & tested[None])
    # The last few groups would be compared with next to nothing, and fail by chance.
    most = jnp.minimum(steps, _count(jnp.any(groups.split(tested), axis=1)) // 2)

    def step(filled: _Filled, state: _State) -> _State:
        """Find the worst group, record it, and remove it."""
        rest, removals, number, searching, u, chi_squared = state
        scores, worst = _scores(test, rest, u, chi_squared, filled.size, present, sizes)
        left = max_faults - number - 1
        counts = searching & (number < most) & ((left >= 0) | (worst.score > _CLEAR))
        here = jnp.arange(steps) == number
        removals = Removals(
            jnp.where(here, worst.group, removals.order),
            jnp.where(here & counts, worst.score, removals.highest),
            jnp.where(number == 0, scores, removals.first_scores),
            None if reject else jnp.where(searching, scores, removals.last_scores),
        )
        go_on = (left > 0) & worst.can_pass(left * groups.size, test.threshold) | worst.is_far
        searching &= go_on & (number + 1 < most) & (worst.score > 0)
        J = groups.among(test.observed & ~rest.lost, worst.group)
        removed = partial(_leave_out, test, rest, J, u)
        if steps > 1 and groups.size == 1:  # a branch would cost more than it saves
            rest, u = removed()
        elif steps > 1:
            rest, u = cond(largest_in_batch(searching), removed, lambda: (state.rest, state.u))
        return _State(rest, removals, number + 1, searching, u, chi_squared - worst.q)

    def wanted(state: _State) -> Array:
        """The values to predict from, in the next pass."""
        if reject is None:
            return ~state.rest.lost
        return tested & ~jnp.where(state.searching, state.rest.lost, reject(state.removals))

    def one_pass(carry: tuple[_State, _Filled, Array]) -> tuple[_State, _Filled, Array]:
        state, _, kept = carry
        lost, limit = gaps | (tested & ~kept)[None], aside + steps * groups.size
        x, size = filled_stack(inverse, frames, lost, limit, usual, reject is not None)
        u = inverse.times(x[0])[:, None] if single else inverse.times(x.T)
        # Without the barrier, XLA may fuse the product and the sum into a far slower kernel.
        filled = _Filled(x, size, dots(x.T, lax.optimization_barrier(u)), kept)

        def is_accurate(now: _State) -> Array:
            """A large fault cancels the digits of χ²."""
            cancelled = now.chi_squared < epsilon(u.dtype) ** 0.5 * filled.chi_squared
            is_stale = (now.number > state.number) & (jnp.any(cancelled) | has_own_gaps)
            worst = largest_in_batch(now.searching * (1 + is_stale.astype("int32")))
            return worst == 1  # some member is searching, and none of those is stale

        start = state._replace(u=u, chi_squared=filled.chi_squared)
        end = while_loop(is_accurate, partial(step, filled), start)
        return end, filled, wanted(end)

    def is_unfinished(carry: tuple[_State, _Filled, Array]) -> Array:
        state, filled, kept = carry
        needs_fill = False if reject is None else _count(kept != filled.kept) > 0
        return largest_in_batch(state.searching | needs_fill)

    zeros = partial(jnp.zeros, dtype=sizes.scores.dtype)
    scores = zeros(groups.count)
    removals = Removals(
        zeros(steps, dtype="int32"), zeros(steps), scores, None if reject else scores
    )
    rest = _without(test, jnp.all(gaps, axis=0), aside, steps * groups.size)
    nothing = zeros(len(frames))
    state = _State(rest, removals, jnp.int32(0), jnp.array(True), frames.T, nothing)
    start = state, _Filled(frames, nothing, nothing, tested), tested
    state, (x, size, chi_squared, kept), _ = while_loop(is_unfinished, one_pass, start)
    scores = jnp.maximum(state.removals.first_scores, sizes.scores)
    misfit = divide(chi_squared, _count(present & kept[None])) * size * size
    removals, rejected = state.removals._replace(first_scores=scores), present & ~kept[None]
    return Outcome(removals, present, gross, usable, rejected, x * size[:, None], misfit)


def _count(mask: Array) -> Array:
    """Along the last axis. As a product, XLA compiles it into one kernel instead of three."""
    return (mask.astype(jnp.float32) @ jnp.ones(mask.shape[-1], jnp.float32)).astype(jnp.int32)


class _Sizes(NamedTuple):
    """What the values show by their own size, in their standard deviations."""

    first: Array  # a mask of the measurements that are gross in most frames
    set_aside: Array  # a mask of the gross values, in each frame that has too many
    scores: Array  # for the groups of those, which the search never sees
    as_in_model: Array  # for each frame, whether most values have the size that the model expects


def _sizes(test: Test, frames: Array) -> _Sizes:
    """Find the gross values.

    A model's variances may all be too small by a common factor. So a gross value must also be far
    above the geometric mean of its frame, in which a value counts as 1 standard deviation at least.
    """
    groups, sizes = test.groups, jnp.nan_to_num(jnp.abs(frames) / test.inverse.deviations[None])
    terms = jnp.log(jnp.maximum(sizes, 1)), sizes > 0, sizes > _FAR  # what is missing is zero
    logs, values, large = reductions([term.astype(sizes.dtype) for term in terms], axis=1)
    sizes *= jnp.exp(-divide(logs, values))[:, None]
    gross = sizes > GROSS
    in_one_group = 1 if groups.size == 1 else jnp.max(jnp.sum(groups.split(gross.T), 1), axis=0)
    too_many = (_count(gross) > test.max_faults * in_one_group) & (test.max_faults > 0)
    first, set_aside = lasting(gross, sizes > 0), gross & too_many[:, None]
    scores = jnp.max(jnp.where(set_aside & lasting(set_aside, sizes > 0)[None], sizes, 0), axis=0)
    return _Sizes(first, set_aside, jnp.max(groups.split(scores), axis=1), 2 * large < values)


def lasting(mask: Array, among: Array) -> Array:
    """For each measurement, whether `mask` holds in most of the frames where `among` does."""
    return 2 * jnp.sum(mask, axis=0) > jnp.sum(among, axis=0)


def _without(test: Test, lost: Array, capacity: int, later: int) -> _Rest:
    """Leave out up to `capacity` values, a few at a time, with space for `later` ones."""
    m, width = test.groups.m, max(FEW_VALUES, capacity // FEW_VALUES)
    losses = test.inverse.no_losses(capacity + width + later)
    rest = _Rest(jnp.zeros(m, bool), losses, jnp.int32(0), test.blocks)

    def some_more(_: Array, rest: _Rest) -> _Rest:
        J = indices_of(lost & ~rest.lost, min(width, m))
        return _leave_out(test, rest, J, jnp.zeros((m, 1), losses.dtype))[0]

    count = largest_in_batch(_count(lost))
    return fori_loop(jnp.int32(0), -(-count // width), some_more, rest)


def _leave_out(test: Test, rest: _Rest, J: Array, u: Array) -> tuple[_Rest, Array]:
    """The rest without J, and what becomes of u."""
    losses, C, z = test.inverse.without(rest.losses, J, rest.position, u)
    changes = (gram(part.split(adjoint(C))) for part in test.groups.by_size)
    blocks = tuple(map(jnp.subtract, rest.blocks, changes))
    rest = _Rest(rest.lost.at[J].set(True, mode="drop"), losses, rest.position + len(J), blocks)
    return rest, u - (adjoint(C) * z if len(C) == 1 else adjoint(C) @ z)


class _Worst(NamedTuple):
    """The group with the highest score, among those that are beyond the noise."""

    group: Array
    score: Array  # zero if there is none
    q: Array  # for each frame
    share: Array  # q/χ², for each of its values
    rest: Array  # (χ² − q)/χ²
    others: Array  # ν − |J|
    is_far: Array  # whether it is far from its prediction in most frames, by the model's variance

    def can_pass(self, removed: Array, threshold: Array) -> Array:
        """Whether a score can pass after so many more values are removed, each as bad as these."""
        others, rest = self.others - removed, self.rest - removed * self.share
        return (others <= 0) | (self.share * others > threshold**2 * rest)


def _scores(
    test: Test,
    rest: _Rest,
    u: Array,
    chi_squared: Array,
    size: Array,
    present: Array,
    sizes: _Sizes,
) -> tuple[Array, _Worst]:
    """For each group; 0 if it has no measurement left, or has all of them."""
    groups, chi_squared, size = test.groups, chi_squared[None], size[None]
    kept = present.T & ~rest.lost[:, None] & (chi_squared > 0)
    per_noise = 1 / jnp.maximum(test.noise, float(jnp.finfo(size.dtype).tiny) ** 0.5)

    def of_part(part: Groups, blocks: Array) -> tuple[Array, Array]:
        u_J = part.split(jnp.where(kept, u, 0))
        errors = solve_each(only(blocks, part.split(test.observed & ~rest.lost)), u_J)
        in_noise = errors * part.split(per_noise)[:, :, None] * size[None]
        return jnp.sum(jnp.real(jnp.conj(u_J) * errors), axis=1), jnp.sum(squared(in_noise), axis=1)

    # These have a row for each group, and a column for each frame.
    q, distances = map(groups.joined, zip(*map(of_part, groups.by_size, rest.blocks), strict=True))
    values = jnp.sum(groups.split(kept), axis=1, dtype=q.dtype)
    weights, totals = lax.optimization_barrier((divide(1, chi_squared), _count(kept.T)[None]))

    def pooled(q: Array, values: Array) -> list[Array]:
        """The four terms of the score, q in the model's units, and the number of frames."""
        remainder = jnp.maximum((chi_squared - q) * weights, epsilon(q.dtype))
        terms = q * weights, values, remainder, totals - values, q * size * size, jnp.ones_like(q)
        return [jnp.sum(jnp.where(values > 0, term, 0), axis=1) for term in terms]

    share, number, remainder, others, total_q, _ = pooled(q, values)
    least = test.threshold**2 * number
    beyond_noise = jnp.sum(distances, axis=1) > least
    beyond_noise &= (others >= _FEW_OTHERS) | (total_q > least)
    # The sign says which are candidates. Behind the barrier, XLA computes all this only once.
    signed = jnp.where(beyond_noise, 1, -1) * root(divide(share * others, number * remainder))
    signed, q = lax.optimization_barrier((signed, q))
    is_first = sizes.first & (signed > 0) if groups.members is None else False
    group = lax.argmax(jnp.where(is_first, jnp.finfo(signed.dtype).max, signed), 0, jnp.int32)
    score, q, values = (
        lax.dynamic_index_in_dim(x, group, allow_negative_indices=False)
        for x in (signed, q, values)
    )
    share, number, remainder, others, _, count = (x[0] for x in pooled(q, values))
    far = (q * size * size > _FAR**2 * values) & sizes.as_in_model[None]
    means = divide(share, number), divide(remainder, count), divide(others, count)
    return jnp.abs(signed), _Worst(
        group, jnp.maximum(score[0], 0), q[0], *means, 2 * jnp.sum(far) > count
    )

"""Predicting the lost values of frames. W and J are as in `_covariance.entrywise`.

The frames are standardised: their mean is removed, and they are multiplied by the inverse's
`scale`. One program serves for any number of lost values up to its `capacity`, so that a stream
compiles nothing after its first frame. It holds the solve for a few sizes, and takes the smallest
that fits.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorim._core import rng
from jorim._core.arrays import epsilon, is_single
from jorim._core.batches import largest_in_batch, map_in_batches
from jorim._core.control import frozen, switch, when
from jorim._covariance.entrywise import EntrywiseInverse, take
from jorim._linalg.columns import squared
from jorim._linalg.krylov import conjugate_gradients
from jorim.sensors._groups import indices_of

FEW_VALUES = 8
"""Predicting this many values costs little more than predicting one."""

_SIZE_RATIO, _MOST_SIZES = 3, 5
"""Of the sizes of the solve. A smaller ratio wastes less work, but every size is compiled."""

_AT_ONCE = 2**20
"""Frames are handled in batches whose work takes about this many numbers, to stay in the cache."""

_INEXACT = 1e-3
"""Above this eps·‖(W_JJ)⁻¹‖, a prediction may be wrong by as large a share of the frame's size."""

_CG_STEPS = 12
"""About one is needed for each eigenvalue of W_JJ that rounding hides, and there are few."""


def for_each_frame(
    function: Callable[[Array, Array], Any], frames: Array, lost: Array, numbers: int
) -> Any:
    """`function(frame, mask)` for each row, where one frame's work takes so many `numbers`.

    Every frame of a batch costs as much as the one that lacks most. So they are sorted by that.
    """
    count, most = frames.shape[0], _AT_ONCE // numbers
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(frames[0], lost[0]))
    if not isinstance(count, int):  # exported for any number of frames
        return lax.map(lambda rows: function(*rows), (frames, lost))
    if count <= most:
        return jax.vmap(function)(frames, lost)
    order = jnp.argsort(-jnp.sum(lost, axis=1))
    results = map_in_batches(lambda x: jax.vmap(function)(*x), (frames[order], lost[order]), most)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=order.dtype))
    return jax.tree.map(lambda x: x[places], results)


def filled_stack(
    inverse: EntrywiseInverse,
    frames: Array,
    lost: Array,
    capacity: int,
    usual: int = 0,
    refine: bool = True,
) -> tuple[Array, Array]:
    """The frames with predictions at the values that are `lost`, as x·size. Returns both.

    The size is that of the largest value that is kept, so that no fault can make x² overflow. A
    frame may lack up to `capacity` values, and the smallest solve is for the `usual` number. In
    single precision a wide gap can make W_JJ ill-conditioned, and `refine` then mends the result.
    """
    count, m = frames.shape
    frames, capacity = jnp.where(lost, 0, frames), min(capacity, m)
    size = jnp.max(frozen(jnp.abs(frames)), axis=1)
    # XLA multiplies by 1/size, and would flush that to zero if it were subnormal.
    size = jnp.where(size > 0, jnp.minimum(size, 0.25 / float(jnp.finfo(size.dtype).tiny)), 1)
    x = frames / size[:, None]
    if not capacity or count == 0:
        return x, size
    one = partial(_predicted, inverse, _sizes(usual, capacity), refine and is_single(x.dtype))
    separately = partial(for_each_frame, one, x, lost, m + capacity * inverse.width)
    branches: list[Callable[[], Array]] = [lambda: x, separately]
    index = jnp.any(lost).astype("int32")
    if count != 1:  # if all lack the same values, they share one factorisation
        branches.insert(1, lambda: jax.vmap(one, (0, None))(x, lost[0]))
        index += jnp.any(lost != lost[:1])
    return switch(largest_in_batch(index), branches), size


def _predicted(
    inverse: EntrywiseInverse, sizes: list[int], refine: bool, x: Array, lost: Array
) -> Array:
    # The solution for a random column shows the size of (W_JJ)⁻¹.
    probe = rng.signs(0, (len(x), int(refine)), x.dtype)

    def solve(size: int) -> tuple[Array, Array]:
        J = indices_of(lost, size)
        columns = jnp.hstack([-inverse.rows_times(J, x)[:, None], take(probe, J)])
        solved = inverse.solve(J, columns)
        return x.at[J].set(solved[:, 0], mode="drop"), frozen(jnp.sum(squared(solved[:, 1:])))

    count = largest_in_batch(jnp.sum(lost, dtype="int32"))
    too_small = sum(((count > size).astype("int32") for size in sizes[:-1]), jnp.int32(0))
    x, growth = switch(too_small, [partial(solve, size) for size in sizes])
    if not refine:
        return x
    error = partial(_rounding_error, *frozen((inverse, x)), lost, sizes[-1])
    return x - when(epsilon(x.dtype) * jnp.sqrt(growth) > _INEXACT, error, jnp.zeros_like(x))


def _sizes(usual: int, capacity: int) -> list[int]:
    """A geometric sequence from a few values to the capacity, or only that if it is small."""
    first = max(FEW_VALUES, usual if usual <= 2 * FEW_VALUES else 0)
    ratio = capacity / first
    steps = min(int(math.log(max(ratio, 1), _SIZE_RATIO) + 0.25), _MOST_SIZES - 1)
    return [*(round(first * ratio ** (i / steps)) for i in range(steps)), capacity]


def _rounding_error(inverse: EntrywiseInverse, x: Array, lost: Array, capacity: int) -> Array:
    """Of the predictions x_J, from (Wx)_J = 0: by conjugate gradients, with accurate products."""
    J = indices_of(lost, capacity)

    def spread(column: Array) -> Array:
        return jnp.zeros_like(x).at[J].set(column[:, 0], mode="drop")

    def at_J(frame: Array) -> Array:
        return take(inverse.times(frame), J)[:, None]

    result = conjugate_gradients(
        lambda column: at_J(spread(column)), partial(inverse.solve, J), at_J(x), _INEXACT, _CG_STEPS
    )
    return spread(result.solution)

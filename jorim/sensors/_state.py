"""What a monitor stores, and the compiled programs behind its `fill`, `check` and `screen`.

Each program standardises the frames, passes them to `_fill`, `_search` or `_screen`, and restores
their units. `known_capacity` is the most values that a frame lacks, or None inside `jit`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import (
    Shape,
    as_count,
    as_real,
    eagerly,
    is_complex,
    violates,
)
from jorim._core.control import compiled, frozen, nan_unless
from jorim._core.export import register_for_export
from jorim._core.pytree import Pytree
from jorim._core.tangents import tangent_of, with_tangent
from jorim._core.typing import ScalarLike
from jorim._covariance.entrywise import EntrywiseInverse
from jorim._linalg.columns import divide, dots
from jorim.sensors._fill import filled_stack, for_each_frame
from jorim.sensors._groups import Groups
from jorim.sensors._screen import Screening, screen
from jorim.sensors._search import (
    Removals,
    Test,
    depth,
    most_set_aside,
    search,
)

_MOST_FAULTS = 32
"""The default `max_faults` stops here, since a frame may pay for that many steps."""


class Check(NamedTuple):
    """What `Monitor.check` finds. For a stack, each field starts with the stack's axes.

    Example:
        Four thermometers measure one temperature, and the third has a spike.

        >>> problem = jorim.Problem(np.ones((4, 1)), eta=0.1, prior=jorim.Prior(mean=20.0))
        >>> check: jorim.sensors.Check = jorim.sensors.Monitor(problem).check([21, 21.1, 27, 20.9])
        >>> print(check.faulty, f"{check.data[2]:.1f}")
        [False False  True False] 21.0

    See Also:
        `sensors.Monitor.check` returns it.
        `sensors.Screening` is the result for a whole recording.
    """

    data: Array
    """The data, with predictions in place of the values that were missing or faulty."""
    faulty: Array
    """A mask of the rejected values, in the shape of the data. What was missing is not in it."""
    scores: Array
    """For each group, before any is rejected: its studentised residual, near 1 if healthy."""
    misfit: Array
    """χ² over the number of values that are kept: near 1 if the model holds; 0 if none is kept."""


register_for_export(Check)


class State(Pytree):
    """The settings and the arrays of a `Monitor`."""

    def _configure(
        self,
        shape: Shape,
        groups: Groups,
        threshold: ScalarLike = 5.0,
        max_faults: int | None = None,
        max_missing: int | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self._shape, self._groups = shape, groups
        self._names = None if names is None else tuple(names)
        threshold = as_real(threshold, "threshold", finite=False)
        if threshold.ndim or violates(threshold, lambda _, x: x > 0):
            raise ValueError(f"threshold must be a positive number, got {threshold}")
        with eagerly(threshold):  # of a definite type, as after `load`
            self._threshold = threshold.astype(threshold.dtype)
        self._is_capped = max_faults is not None
        if max_faults is None:
            max_faults = min(max(groups.count // 8, 1), _MOST_FAULTS)
        self._max_faults = min(as_count(max_faults, "max_faults"), groups.count // 2)
        max_missing = groups.m // 4 if max_missing is None else max_missing
        self._max_missing = min(as_count(max_missing, "max_missing"), groups.m)

    def _hold(
        self,
        inverse: EntrywiseInverse,
        mean: Array,
        observed: Array,
        noise: Array,
        unchecked: Array | None = None,
    ) -> None:
        """A measurement that is not `observed` becomes its mean, unless it is `unchecked`."""
        self._inverse, self._mean, self._observed = inverse, mean, observed
        self._noise, self._unchecked = noise, unchecked
        self._blocks = _blocks(inverse, self._groups)

    @property
    def _most_rejected(self) -> int:
        return self._max_faults if self._is_capped else depth(self._groups, self._max_faults)

    def _most_lost(self, capacity: int) -> int:
        """How many values of a frame `check` may have to predict."""
        groups, max_faults = self._groups, self._max_faults
        return most_set_aside(groups, max_faults, capacity) + self._most_rejected * groups.size

    def _search_size(self, capacity: int, width: int) -> int:
        """About how many numbers it takes to check one frame."""
        rows = min(self._most_lost(capacity), width)
        return 2 * rows * self._groups.m + 4 * self._groups.block_entries

    def _stack(self, shape: Shape, name: str = "b") -> Shape:
        """The axes of `shape` that come before those of a frame."""
        if shape[max(len(shape) - len(self._shape), 0) :] == self._shape:
            return shape[: len(shape) - len(self._shape)]
        if shape == (*self._shape, 1) and len(shape) == 2:  # MATLAB's vectors
            return ()
        frame = ", ".join(map(str, self._shape))
        raise ValueError(f"{name} must have shape (..., {frame}), got {shape}")


@compiled()
def _blocks(inverse: EntrywiseInverse, groups: Groups) -> tuple[Array, ...]:
    return tuple(inverse.blocks(part.indices) for part in groups.by_size)


def _standardized(monitor: State, b: Array, missing: Array) -> Array:
    """A stack of frames as `_fill` takes it, in the monitor's precision."""
    mean = monitor._mean[None]
    dtype = jnp.result_type(mean, 1j if is_complex(b.dtype) else 1.0)
    centred = jnp.where(missing | ~monitor._observed[None], mean, b) - mean
    return jnp.nan_to_num((centred * monitor._inverse.scale[None]).astype(dtype), nan=jnp.nan)


def _restored(monitor: State, b: Array, lost: Array, x: Array) -> Array:
    """The stack b, with the values of the standardised frames x where it is `lost`."""
    mean, passed = monitor._mean[None], monitor._observed[None]
    data = jnp.where(lost, x / monitor._inverse.scale[None] + mean, b)
    if monitor._unchecked is not None:
        passed |= monitor._unchecked[None] & ~lost
    return jnp.where(passed, data, mean)


def _to_predict(monitor: State, missing: Array, known_capacity: int | None) -> tuple[Array, int]:
    """The values that need a solve, and the capacity. Outside `jit`, an empty frame needs none."""
    missing &= monitor._observed[None]
    if known_capacity is None:
        return missing, monitor._max_missing
    return missing & jnp.any(monitor._observed[None] & ~missing, axis=1)[:, None], known_capacity


def _test(monitor: State) -> Test:
    inverse, noise = monitor._inverse, monitor._noise * monitor._inverse.scale
    arrays = inverse, monitor._groups, monitor._blocks, monitor._observed, noise, monitor._threshold
    return Test(*frozen(arrays), monitor._max_faults)


@compiled("known_capacity")
def fill_frames(monitor: State, b: Array, missing: Array, known_capacity: int | None) -> Array:
    frames = b.reshape(missing.shape)
    lost, capacity = _to_predict(monitor, missing, known_capacity)
    x, size = filled_stack(
        monitor._inverse, _standardized(monitor, frames, missing), lost, capacity
    )
    data = _restored(monitor, frames, missing, x * size[:, None])
    return nan_unless(jnp.sum(lost, axis=1, keepdims=True) <= capacity, data).reshape(b.shape)


@compiled("known_capacity")
def check_frames(monitor: State, b: Array, missing: Array, known_capacity: int | None) -> Check:
    inverse, groups, observed = monitor._inverse, monitor._groups, monitor._observed
    frames = b.reshape(missing.shape)
    lost, capacity = _to_predict(monitor, missing, known_capacity)
    test = _test(monitor)

    def reject(removals: Removals) -> Array:
        return removals.rejected(groups, test.threshold, monitor._most_rejected)

    def one(b: Array, missing: Array) -> tuple[Array, ...]:
        found = search(test, b[None], missing[None], capacity, reject)
        faulty = (found.rejected[0] | found.gross[0]) & found.usable[0]
        scores = found.removals.first_scores
        return found.filled[0], found.misfit[0], faulty, scores, found.usable[0]

    standard = _standardized(monitor, frames, missing)
    numbers = monitor._search_size(capacity, inverse.width)
    x, misfit, faulty, scores, usable = for_each_frame(one, frozen(standard), lost, numbers)
    arguments = inverse, standard, lost | faulty, observed
    x, misfit = with_tangent(_tangent_of_fill, (x, misfit), arguments, monitor._most_lost(capacity))
    data, stack = _restored(monitor, frames, missing | faulty, x), monitor._stack(b.shape)
    return Check(
        nan_unless(usable[:, None], data).reshape(b.shape),
        faulty.reshape(b.shape),
        nan_unless(usable[:, None], scores).reshape(*stack, groups.count),
        nan_unless(usable, misfit).reshape(stack),
    )


def _tangent_of_fill(capacity: int, value: Any, arguments: Any, tangents: Any) -> Any:
    """Of the filled frames and their misfits, if the same values stay rejected."""

    def filled(moved: Any) -> tuple[Array, Array]:
        inverse, frames, lost, observed = moved
        x, size = filled_stack(inverse, frames, lost, capacity)
        kept = jnp.sum(observed[None] & ~lost, axis=1)
        return x * size[:, None], divide(dots(x.T, inverse.times(x.T)), kept) * size * size

    return tangent_of(filled, arguments, tangents)


@compiled("known_capacity")
def screen_frames(
    monitor: State, b: Array, missing: Array, known_capacity: int | None, threshold: Array | None
) -> Screening:
    observed, capacity = monitor._observed, known_capacity or monitor._max_missing
    missing &= observed[None]
    if known_capacity is None:
        missing |= (jnp.sum(missing, axis=1) > capacity)[:, None] & observed[None]
    frames = frozen(_standardized(monitor, b.reshape(missing.shape), missing))
    found = screen(
        _test(monitor), frames, missing, capacity, monitor._most_rejected, frozen(threshold)
    )
    return found._replace(faulty=found.faulty.reshape(monitor._shape))

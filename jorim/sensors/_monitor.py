"""`Monitor`: its arguments, and the way of a stack of frames to the functions in `_frame`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorim._core.arrays import (
    Shape,
    as_array,
    as_count,
    as_real,
    eagerly,
    is_complex,
    is_near_host,
    is_traced,
    violates,
)
from jorim._core.control import compiled, cond, frozen, is_within_jit, nan_unless
from jorim._core.export import register_for_export
from jorim._core.memory import MAX_BYTES
from jorim._core.pytree import Pytree, describe
from jorim._core.typing import ArrayLike, ScalarLike
from jorim._covariance.choice import entrywise_inverse
from jorim._covariance.entrywise import EntrywiseInverse
from jorim._linalg.columns import divide
from jorim._problem.missing import as_mask, nan_unless_all
from jorim._problem.problem import Problem, mean_of_unknown, require_problem
from jorim._risk.risk import require_adjoints
from jorim.sensors._frame import filled, find_faults, largest_in_batch, residual_of
from jorim.sensors._groups import Groups, as_groups, frame_shape

T = TypeVar("T")

_MOST_FAULTS = 32
"""The default `max_faults` stops here, since every frame pays for that many steps."""

_LEAST_ROOM = 8
"""Room for this many missing values costs little more than room for one."""

_AT_ONCE = 2**20
"""Frames are handled in batches whose work takes about this many numbers, to stay in the cache."""


class Check(NamedTuple):
    """What `Monitor.check` finds. For a stack, each field starts with the stack's axes.

    >>> monitor = Monitor(Problem(jnp.ones((4, 1)), 0.1))
    >>> check: Check = monitor.check([1.0, 1.1, 7.0, 0.9])
    >>> print(check.faulty, isinstance(check, Check))
    [False False  True False] True
    """

    data: Array
    """The data, with predictions in place of the values that were missing or faulty."""
    faulty: Array
    """A mask of the rejected values, in the shape of the data. What was missing is not in it."""
    scores: Array
    """For each group, before any is rejected: its studentised residual, near 1 if it is sound."""
    misfit: Array
    """χ² over the number of values that are kept: near 1 if the model holds; 0 if none is kept."""


register_for_export(Check)


class Monitor(Pytree):
    """Fills in the lost measurements of each frame, and finds the faulty ones, from a stored S⁻¹.

    S is the data's second moment, or their covariance if the problem is affine. The result can go
    to any inverse R. For R = `bayes(problem)`, that equals a refit without the lost measurements.
    `save` and `load` take a monitor.

    Args:
        problem: a `Problem`, of a model or of pairs. With recordings alone, pass
            `Problem.from_pairs(frames, frames, eta)`. What it does not observe comes back as zero.
        groups: the measurements that fail together, such as those of one electrode: an integer
            label for each measurement, or a boolean array with a row for each group. Labels
            broadcast to the frame's shape, and rows may overlap. Scores are in the order of the
            rows, or of ascending labels. By default each measurement is a group. It cannot be
            traced.
        threshold: the score above which a group is rejected. Large groups need about 3.
        max_faults: an int, the most groups that are rejected in a frame; by default an eighth of
            them, from 1 to 32. No more than half of the groups that are present are rejected.
        max_missing: an int, the most values that a frame may lack inside `jit`; by default a
            quarter. A frame with more comes back as NaN. Outside `jit` there is no limit.
        max_bytes: the limit on the memory for S⁻¹ and for checking one frame.

    Raises:
        ValueError: if `eta` leaves S singular, if more than `max_bytes` are needed, or if an
            argument is out of range. Under `jit`, a singular S gives NaN instead.
        TypeError: if an argument is of the wrong kind.

    >>> monitor = Monitor(Problem(jnp.ones((4, 1)), 0.01))
    >>> print(monitor.fill([2.0, 2.0, np.nan, 2.0]).round(3))
    [2. 2. 2. 2.]
    """

    def __init__(
        self,
        problem: Problem,
        *,
        groups: ArrayLike | None = None,
        threshold: ScalarLike = 5.0,
        max_faults: int | None = None,
        max_missing: int | None = None,
        max_bytes: float = MAX_BYTES,
    ) -> None:
        require_problem(problem)
        require_adjoints(problem)
        shape = frame_shape(problem)
        self._configure(shape, as_groups(groups, shape)[0], threshold, max_faults, max_missing)
        own_bytes = self._search_size(0, min(problem.shape)) * problem.dtype.itemsize
        inverse = entrywise_inverse(problem, "Monitor", max_bytes, own_bytes)
        self._hold(inverse, *_mean_and_mask(problem))

    def _configure(
        self,
        shape: Shape,
        groups: Groups,
        threshold: ScalarLike,
        max_faults: int | None,
        max_missing: int | None,
    ) -> None:
        self._shape, self._groups = shape, groups
        threshold = as_real(threshold, "threshold", finite=False)
        if threshold.ndim or violates(threshold, lambda _, x: x > 0):
            raise ValueError(f"threshold must be a positive number, got {threshold}")
        with eagerly(threshold):  # of a definite type, as after `load`
            self._threshold = threshold.astype(threshold.dtype)
        if max_faults is None:
            max_faults = min(max(groups.count // 8, 1), _MOST_FAULTS)
        self._max_faults = min(as_count(max_faults, "max_faults"), groups.count // 2)
        max_missing = groups.m // 4 if max_missing is None else max_missing
        self._max_missing = min(as_count(max_missing, "max_missing"), groups.m)

    def _hold(self, inverse: EntrywiseInverse, mean: Array, observed: Array) -> None:
        self._inverse, self._mean, self._observed = inverse, mean, observed
        self._blocks = _blocks(inverse, self._groups)

    def _search_size(self, room: int, width: int) -> int:
        """About how many numbers it takes to check one frame."""
        groups = self._groups
        rows = min(room + self._max_faults * groups.size, width)
        return 2 * rows * groups.m + 4 * groups.block_entries

    def fill(self, b: ArrayLike, observed: ArrayLike | None = None) -> Array:
        """The data, with each missing value replaced by its best linear prediction from the rest.

        Args:
            b: a frame of data, or a stack of frames along the first axes. A value is missing if it
                is NaN, infinite or masked.
            observed: a mask, for one frame or for each. The other values are missing too.

        Returns:
            An array in the shape of `b`.

        Raises:
            ValueError: if a shape does not fit.
            TypeError: if `b` is not numeric, or `observed` is not a mask.
        """
        return _fill(self, *self._prepare(b, observed))

    def check(self, b: ArrayLike, observed: ArrayLike | None = None) -> Check:
        """Find the faulty values of each frame, and fill them along with the missing ones.

        Args:
            b: a frame of data, or a stack of frames, as for `fill`.
            observed: a mask, as for `fill`.

        Returns:
            A `Check`, whose `data` can go to an inverse.

        Raises:
            ValueError: if a shape does not fit.
            TypeError: if `b` is not numeric, or `observed` is not a mask.
        """
        return _check(self, *self._prepare(b, observed))

    def _stack(self, shape: Shape) -> Shape:
        """The axes of `shape` that come before those of a frame."""
        if shape[max(len(shape) - len(self._shape), 0) :] == self._shape:
            return shape[: len(shape) - len(self._shape)]
        if shape == (*self._shape, 1) and len(shape) == 2:  # MATLAB's vectors
            return ()
        frame = ", ".join(map(str, self._shape))
        raise ValueError(f"b must have shape (..., {frame}), got {shape}")

    def _prepare(self, b: ArrayLike, observed: ArrayLike | None) -> tuple[Array, Any, int | None]:
        """The data, a mask of what is missing, and how many to make room for, if that is known."""
        b = as_array(b, "b", finite=False)
        stack = self._stack(b.shape)
        if observed is not None:
            observed, conditions = as_mask(observed, "observed", self._shape, stack)
            b = nan_unless_all(conditions, b)
        arrays, within_jit = (b, observed, self._observed), is_within_jit()
        if not within_jit and not is_traced(arrays) and is_near_host(b):  # NumPy is quicker
            missing, most = _missing(np, *(x if x is None else np.asarray(x) for x in arrays))
            missing = missing[:1] if np.all(missing == missing[:1]) else missing
        else:
            missing, most = _missing_on_device(*arrays)
        if within_jit or is_traced(most):
            return b, missing, None
        return b, missing, min(_rounded_up(int(most)), self._groups.m)

    def __repr__(self) -> str:
        return describe(
            "Monitor",
            data=self._shape,
            groups=self._groups.count,
            threshold=self._threshold,
            max_faults=self._max_faults,
            max_missing=self._max_missing,
        )


@compiled()
def _blocks(inverse: EntrywiseInverse, groups: Groups) -> tuple[Array, ...]:
    return tuple(inverse.blocks(part.indices) for part in groups.by_size)


@compiled()
def _mean_and_mask(problem: Problem) -> tuple[Array, Array]:
    """The mean that is taken off the data, which is zero unless the problem is affine."""
    m, mean = problem.shape[0], mean_of_unknown(problem)
    observed = jnp.ones(m, bool) if problem.observed is None else problem.observed
    if mean is None or not problem.affine:
        return jnp.zeros(m, problem.dtype), observed
    return jnp.where(observed, problem.A @ mean, 0), observed


def _missing(xp: Any, b: Any, given: Any, observed: Any) -> tuple[Any, Any]:
    """A mask with a row for each frame, and the most that has to be predicted in any of them."""
    m = len(observed)
    missing = ~xp.isfinite(b).reshape(-1, m)
    if given is not None:
        missing |= ~given.reshape(-1, m)
    missing &= observed[None]
    counts = missing.sum(axis=1)
    # A frame with nothing in it is filled with the mean, whatever the room.
    return missing, xp.where(counts < observed.sum(), counts, 0).max(initial=0)


@compiled()
def _missing_on_device(b: Array, given: Array | None, observed: Array) -> tuple[Array, Array]:
    missing, most = _missing(jnp, b, given, observed)
    return missing, largest_in_batch(most)


def _rounded_up(count: int) -> int:
    """To one of 0, 8, 16, 32, 64, 96, 128, 192, 256, 384, ..., since each is compiled anew."""
    power = max(1 << (count - 1).bit_length(), _LEAST_ROOM) if count else 0
    return 3 * power // 4 if 64 < count <= 3 * power // 4 else power


def _for_each_frame(
    function: Callable[[Array, Array], Any], b: Array, missing: Array, size: int
) -> Any:
    """`function(frame, mask)` for each row of b, where one frame takes `size` numbers.

    If `missing` has only one row, what depends on it alone is computed once for a whole batch.
    """
    count, shared = len(b), len(missing) == 1
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(b[0], missing[0]))
    on_batch = jax.vmap(function, (0, None if shared else 0))
    batches = -(-count // max(_AT_ONCE // size, 1))
    if batches <= 1:
        return on_batch(b, missing[0] if shared else missing)
    # `lax.map` with a `batch_size` would compile the function again for the remainder.
    width = -(-count // batches)

    def in_batches(rows: Array) -> Array:
        return jnp.pad(rows, ((0, batches * width - count), (0, 0))).reshape(batches, width, -1)

    if shared:
        results = lax.map(lambda rows: on_batch(rows, missing[0]), in_batches(b))
    else:
        results = lax.map(lambda rows: on_batch(*rows), (in_batches(b), in_batches(missing)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


def _standardized(monitor: Monitor, b: Array, missing: Array) -> Array:
    """A frame as `_frame` takes it, in the monitor's precision."""
    dtype = jnp.result_type(monitor._mean, 1j if is_complex(b.dtype) else 1.0)
    centred = jnp.where(missing | ~monitor._observed, monitor._mean, b) - monitor._mean
    return jnp.nan_to_num((centred * monitor._inverse.scale).astype(dtype), nan=jnp.nan)


def _restored(monitor: Monitor, b: Array, lost: Array, x: Array) -> Array:
    """b with the values of the standardized frame x where it is `lost`."""
    predicted = x / monitor._inverse.scale + monitor._mean
    return jnp.where(monitor._observed, jnp.where(lost, predicted, b), 0)


def _with_room(monitor: Monitor, missing: Array, room: int | None, run: Callable[[int], T]) -> T:
    """`run(room)`. Inside `jit` the room is `max_missing`, or less when few values are missing."""
    if room is not None:
        return run(room)
    limit = monitor._max_missing
    few = max(_LEAST_ROOM, limit // _LEAST_ROOM)
    if limit < 2 * few:
        return run(limit)
    most = largest_in_batch(jnp.max(jnp.sum(missing, axis=1), initial=0))
    return cond(most <= few, lambda: run(few), lambda: run(limit))


@compiled("known_room")
def _fill(monitor: Monitor, b: Array, missing: Array, known_room: int | None) -> Array:
    inverse, m = monitor._inverse, monitor._groups.m

    def one(room: int, b: Array, missing: Array) -> Array:
        x, size = filled(inverse, _standardized(monitor, b, missing), missing, room)
        data = _restored(monitor, b, missing, x * size)
        return nan_unless(jnp.sum(missing) <= room, data) if known_room is None else data

    def run(room: int) -> Array:
        size = m if len(missing) == 1 else m + room * inverse.width
        return _for_each_frame(partial(one, room), b.reshape(-1, m), missing, size)

    return _with_room(monitor, missing, known_room, run).reshape(b.shape)


@compiled("known_room")
def _check(monitor: Monitor, b: Array, missing: Array, known_room: int | None) -> Check:
    inverse, groups, observed = monitor._inverse, monitor._groups, monitor._observed
    fixed = frozen((inverse, groups, monitor._blocks, observed, monitor._threshold))

    def one(room: int, b: Array, missing: Array) -> Check:
        standard = _standardized(monitor, b, missing)
        faulty, scores = find_faults(*fixed, monitor._max_faults, frozen(standard), missing, room)
        lost = missing | faulty
        x, size = filled(inverse, standard, lost, room + monitor._max_faults * groups.size)
        data = _restored(monitor, b, lost, x * size)
        misfit = (
            divide(residual_of(inverse, x).chi_squared, jnp.sum(observed & ~lost)) * size * size
        )
        if known_room is None:
            fits = jnp.sum(missing) <= room
            data, scores, misfit = (nan_unless(fits, x) for x in (data, scores, misfit))
            faulty &= fits
        return Check(data, faulty, scores, misfit)

    def run(room: int) -> Check:
        size = monitor._search_size(room, inverse.width)
        return _for_each_frame(partial(one, room), b.reshape(-1, groups.m), missing, size)

    data, faulty, scores, misfit = _with_room(monitor, missing, known_room, run)
    stack = monitor._stack(b.shape)
    scores, misfit = scores.reshape(*stack, groups.count), misfit.reshape(stack)
    return Check(data.reshape(b.shape), faulty.reshape(b.shape), scores, misfit)

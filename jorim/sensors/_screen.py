"""One verdict for each group over a stack: `_search` on the frames, and on their differences.

Differences reveal a noisy sensor however badly the model fits a slow scene. Only the frames
themselves reveal an offset.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.control import nan_unless
from jorim._core.export import register_for_export
from jorim.sensors._search import NORMAL_PER_MEDIAN, Removals, Test, lasting, search

_LEAST_THRESHOLD = 2.0
"""Over a long stack, healthy groups score near 1 if the model fits them all."""

_SPREADS = 3
"""In robust standard deviations. It serves both a tokamak's model and learned EEG."""


class Screening(NamedTuple):
    """What `Monitor.screen` finds. `monitor.fill(frames, ~screening.faulty)` repairs the frames.

    Example:
        Twenty sensors measure one level. The offset of the fourth is too small for `check`.

        >>> problem = jorim.Problem(np.ones((20, 1)), eta=0.1, prior=jorim.Prior(mean=10.0))
        >>> frames = 10 + np.random.default_rng(0).normal(0, 0.1, (50, 20))
        >>> frames[:, 3] += 0.4
        >>> screening: jorim.sensors.Screening = jorim.sensors.Monitor(problem).screen(frames)
        >>> print(np.flatnonzero(screening.faulty))
        [3]

    See Also:
        `sensors.Monitor.screen` returns it.
        `sensors.Check` is the result for each frame by itself.
    """

    faulty: Array
    """A mask in the shape of one frame, of the measurements in the rejected groups."""
    scores: Array
    """For each group, before any is rejected: the higher of its scores in the frames and in their
    differences. It is near 1 if the group is healthy, and 0 if it is always missing."""


register_for_export(Screening)


def screen(
    test: Test, frames: Array, missing: Array, capacity: int, most: int, threshold: Array | None
) -> Screening:
    """For standardised frames that lack up to `capacity` values. Up to `most` groups fail."""
    groups, observed = test.groups, test.observed
    least = jnp.minimum(_LEAST_THRESHOLD, test.threshold) if threshold is None else threshold
    # A difference lacks what either of its frames lacks. Halving keeps it from overflowing.
    no_difference = (jnp.roll(missing, 1, axis=0) | missing).at[0].set(observed)
    halves = jnp.where(no_difference, 0, frames / 2 - jnp.roll(frames, 1, axis=0) / 2)

    def run(arguments: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        frames, missing, noise = arguments
        own_test = test._replace(threshold=least, noise=noise)
        found = search(own_test, frames, missing, min(2 * capacity, groups.m))
        removals, seen = found.removals, jnp.sum(jnp.any(groups.split(found.present.T), 1), axis=1)
        limit = _threshold_of(removals, seen, test.threshold) if threshold is None else threshold
        faulty = removals.rejected(groups, limit, most) | lasting(found.gross, ~missing)
        return faulty & observed, removals.first_scores, jnp.any(seen)

    both = (frames, halves), (missing, no_difference), (test.noise, test.noise * 0.5**0.5)
    faulty, scores, counted = lax.map(run, tuple(map(jnp.stack, both)))
    return Screening(jnp.any(faulty, axis=0), nan_unless(counted[0], jnp.max(scores, axis=0)))


def _threshold_of(found: Removals, seen: Array, for_one_frame: Array) -> Array:
    """For each group that was removed, from the spread of the scores that were left.

    The mean of k squared scores strays less from 1 as k grows. So the least threshold falls from
    that for one frame, by the number of frames in which the group is `seen`.
    """
    left = found.last_scores > 0
    logs = jnp.log(jnp.where(left, found.last_scores, 1))

    def median(values: Array) -> Array:
        ascending = jnp.sort(jnp.where(left, values, 1 / jnp.finfo(logs.dtype).tiny))
        count = jnp.sum(left)
        return jnp.where(count > 0, ascending[(count - 1) // 2] / 2 + ascending[count // 2] / 2, 0)

    spread = jnp.exp(
        median(logs) + _SPREADS * NORMAL_PER_MEDIAN * median(jnp.abs(logs - median(logs)))
    )
    frames = jnp.maximum(seen[found.order], 1)
    least = jnp.maximum(jnp.sqrt(1 + (for_one_frame**2 - 1) / frames), _LEAST_THRESHOLD)
    return jnp.where(frames > 1, jnp.maximum(spread, least), for_one_frame)

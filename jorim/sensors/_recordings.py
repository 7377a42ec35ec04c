"""The mean and covariance of recordings that have gaps and faults of their own.

This is the detection–imputation method (Raymaekers and Rousseeuw, 2021). At first, whatever is far
from its sensor's median is taken as missing. Each round then checks the original frames with the
monitor so far, replaces what is missing or rejected, and learns from the result.

- A replacement is its prediction plus a random error of the right size, since predictions alone
  would look less noisy than data. This is stochastic expectation maximisation, with a fixed seed.
- Each fold of the frames is checked by a monitor that is learned from the other folds. Among few
  frames, a fault would otherwise explain itself. These held-out errors also estimate the noise.

The work is in units of each sensor's spread about its median, so that units do not matter.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jorim._core.arrays import (
    Shape,
    as_per_measurement,
    as_real,
    epsilon,
    float_dtype,
    is_traced,
    real_dtype,
)
from jorim._core.control import compiled, is_within_jit
from jorim._core.foreign import to_numpy
from jorim._covariance.entrywise import MOST_LEVERAGE, EntrywiseInverse, diagonal_of
from jorim._linalg.columns import divide
from jorim.sensors._names import Names, listed
from jorim.sensors._reference import LEAST_SENSORS, NO_VARIANCE
from jorim.sensors._search import GROSS, NORMAL_PER_MEDIAN

_FOLDS = 4

_OUTLYING = 4
"""In robust standard deviations from the median: such values are left out of the first round."""

_SAMPLE, _SAMPLE_PER_SENSOR = 4096, 16
"""The rounds use at most the larger of these numbers of frames. The rest are checked only once."""

_MOST_ROUNDS, _SETTLED = 20, 0.03
"""The rounds end once the held-out errors fall by less than this share."""

_NOISE_SHARE = 0.5
"""The estimate of the noise, over the error of prediction. That error also holds what the other
sensors cannot see, and too high an estimate would let small faults pass."""

_MOST_MISFIT = 10
"""Times the median misfit. A frame with more counts for less, since it may be faulty as a whole."""

_PRIOR = 1e-6
"""The weight, in frames, of the last round's error. It matters only if no value is kept."""

_UNPREDICTABLE = 5
"""Times the median error of prediction. Healthy EEG channels at the edge of the cap reach 3.3."""


class Gaussian(NamedTuple):
    """A model of the frames, whose covariance is factorᵀ·conj(factor) + diag(eta²)."""

    mean: np.ndarray
    factor: np.ndarray
    eta: np.ndarray
    noise: np.ndarray  # the standard deviations below which `check` rejects nothing
    usable: np.ndarray  # a mask of the sensors that vary
    projected: np.ndarray  # columns for the directions that are projected out of the frames


def as_recordings(frames: Any, eta: Any) -> tuple[np.ndarray, Any, Shape]:
    """The frames that have any value, as rows; eta for each sensor, or None; and their shape."""
    if is_traced((frames, eta)) or is_within_jit():
        raise TypeError("from_recordings must be called outside jit, vmap and grad")
    given = to_numpy(frames, "frames")
    shape = given.shape[1:]
    rows = (
        given.reshape(-1, math.prod(shape)) if given.ndim > 1 and given.size else np.zeros((0, 1))
    )
    if not (has_values := np.isfinite(rows).any(axis=1)).all():
        rows = rows[has_values]
    if len(rows) < _FOLDS:
        raise ValueError(
            f"frames must hold at least {_FOLDS} frames with values along the first axis, got "
            f"{len(rows)} in an array of shape {given.shape}"
        )
    if eta is None:
        return rows, None, shape
    eta = as_per_measurement(as_real(eta, "eta", finite=False), "eta", shape, scalar=True)
    eta, seen = np.broadcast_to(np.asarray(eta), rows.shape[1]), np.isfinite(rows).any(axis=0)
    if not np.all(np.isfinite(eta[seen]) & (eta[seen] > 0)):
        raise ValueError("eta must be positive and finite. To have it estimated, leave it out.")
    return rows, np.where(seen, eta, 1), shape


def learn(
    frames: np.ndarray,
    eta: np.ndarray | None,
    monitor_of: Callable[[Gaussian, int], Any],
    bar: bool,
) -> tuple[Gaussian, np.ndarray, np.ndarray]:
    """The model of (frames − centre)/spread, the centre and the spread.

    `monitor_of(model, max_missing)` makes a monitor. The rows of `frames` have a value each.
    """
    from tqdm.auto import tqdm  # slow to import

    (count, m), rng, dtype = frames.shape, np.random.default_rng(0), float_dtype(frames.dtype)
    sampled = np.sort(rng.permutation(count)[: max(_SAMPLE, _SAMPLE_PER_SENSOR * m)])
    centre, spread, resolution, *extremes = map(
        np.array, zip(*map(_describe, frames.T), strict=True)
    )
    usable = spread > 0
    if usable.sum() < 2:
        raise ValueError(f"frames must have at least two sensors that vary, got {usable.sum()}")
    spread = np.where(usable, spread if eta is None else np.maximum(spread, eta), 1)

    def standardized(rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = ((frames[rows] - centre[None]) / spread[None]).astype(dtype)
        # A file's fill value can be in every sensor of a frame, where no test would find it.
        is_extreme = np.any(frames[rows][None] == np.array(extremes)[:, None], axis=0)
        wanted = np.isfinite(values) & ~(is_extreme & (np.abs(values) > GROSS))
        return np.where(usable[None], np.where(wanted, values, np.nan), 0)

    folds = [standardized(sampled[first::_FOLDS]) for first in range(_FOLDS)]
    cleaned = [np.where(np.abs(fold) < _OUTLYING, fold, np.nan) for fold in folds]
    projected = _projected_out(frames[sampled], np.vstack(cleaned), spread, usable)
    summaries = [_summary(np.nan_to_num(fold), np.ones(len(fold))) for fold in cleaned]
    width, height = len(folds[0]), min(count, m)
    capacity = int(np.sum(~np.isfinite(frames) & usable[None], axis=1).max())
    errors = np.ones(m)

    def model_of(summaries: list[np.ndarray]) -> Gaussian:
        R = _triangle(np.vstack(summaries))
        factor = np.pad(R[1:, 1:] / abs(R[0, 0]), ((0, height - len(R) + 1), (0, 0)))
        if eta is None:
            least = epsilon(dtype) ** 0.5 * np.maximum(np.linalg.norm(factor, axis=0), 1)
            least = np.maximum(least, resolution / 2 / spread)
            noise = np.maximum(_NOISE_SHARE * errors, least)
        else:
            noise = least = np.where(usable, eta / spread, 1)
        # The frames hold the errors already. But k frames of m sensors can show as little as
        # (1 − √(m/k))² of a variance (Marchenko and Pastur), and the ridge adds the rest.
        shown = max(1 - m**0.5 / abs(R[0, 0]), 0) ** 2
        ridge = np.maximum((1 - shown) ** 0.5 * errors, least)
        ridge, noise = (x.astype(real_dtype(dtype)) for x in (ridge, noise))
        mean = R[0, 1:] / R[0, 0]
        return Gaussian(mean.astype(dtype), factor.astype(dtype), ridge, noise, usable, projected)

    others = np.setdiff1d(np.arange(count), sampled)
    batches = [others[start : start + width] for start in range(0, len(others), width)]
    total = _FOLDS * _MOST_ROUNDS + len(batches)
    with tqdm(desc="from_recordings", total=total, disable=not bar) as progress:
        for earlier_rounds in range(_MOST_ROUNDS):
            sums = np.zeros((2, m))
            for number, fold in enumerate(folds):
                model = model_of(summaries[:number] + summaries[number + 1 :])
                monitor = monitor_of(model, capacity)
                summaries[number], of_fold = _repaired(monitor, model, fold, width, rng)
                sums += of_fold
                progress.update()
            before, errors = errors, np.sqrt((sums[0] + _PRIOR * errors**2) / (sums[1] + _PRIOR))
            if earlier_rounds and np.mean(np.log(before / errors)[usable]) < _SETTLED:
                break
        progress.total = progress.n + len(batches)
        monitor = monitor_of(model := model_of(summaries), capacity)
        for rows in batches:
            summaries.append(_repaired(monitor, model, standardized(rows), width, rng)[0])
            summaries = [_triangle(np.vstack(summaries))]
            progress.update()
    return model_of(summaries), centre, spread


def _describe(values: np.ndarray) -> tuple[Any, ...]:
    """One sensor's median, robust standard deviation, resolution, and least and greatest value.

    The resolution is the step between values that are whole multiples, such as counts, or else 0.
    """
    values = values[np.isfinite(values)].astype(np.result_type(values, float))
    if not len(values):
        return 0, 0, 0, np.nan, np.nan
    centre = np.median(values.real) + (
        1j * np.median(values.imag) if values.dtype.kind == "c" else 0
    )
    distances, distinct = np.abs(values - centre), np.unique(values)
    if len(distinct) == 1:
        return centre, 0, 0, np.nan, np.nan
    spread = NORMAL_PER_MEDIAN * np.median(distances) or np.median(distances[distances > 0])
    resolution = np.abs(np.diff(distinct)).min() * (2 * len(distinct) < len(values))
    return centre, spread, resolution, distinct[0], distinct[-1]


def _summary(frames: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of √weights·[1, frames]. Those of several parts can be stacked.

    Its first row is a multiple of [1, mean]. The other rows are a factor of the scatter about it.
    """
    rows = np.sqrt(weights, dtype=float)[:, None] * np.hstack([np.ones((len(frames), 1)), frames])
    return _triangle(rows)


def _triangle(rows: np.ndarray) -> Any:
    return np.linalg.qr(rows, mode="r")


def _repaired(
    monitor: Any, model: Gaussian, frames: np.ndarray, width: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The `_summary` of the repaired frames, and for each sensor Σw·error² and Σw of what is kept.

    The frames are padded to `width`, so that all calls share their compiled programs.
    """
    count = len(frames)
    frames = np.pad(frames, ((0, width - count), (0, 0)), "edge")
    data, faulty, _, misfit = map(np.asarray, monitor.check(frames))
    valid = np.isfinite(misfit) & (misfit > 0) & (np.arange(width) < count)
    limit = _MOST_MISFIT * np.median(misfit[valid]) if valid.any() else 1
    weights = np.where(valid, limit / np.maximum(np.where(valid, misfit, 0), limit), 0)
    kept = np.isfinite(frames) & ~faulty | ~valid[:, None]
    data = np.where(valid[:, None], data, model.mean[None])
    errors = np.asarray(_errors_of_prediction(monitor._inverse, data - model.mean[None]))
    if not kept.all():  # what `fill` gets wrong in a draw from the model is a draw of its error
        white = rng.standard_normal((width, len(model.factor)), real_dtype(data.dtype))
        draws = model.mean[None] + white @ model.factor
        data = data + (draws - np.asarray(monitor.fill(draws, kept)))
    squares = np.abs(errors).astype(float) ** 2
    return _summary(data[:count], weights[:count]), weights @ np.stack([kept * squares, kept])


@compiled()
def _errors_of_prediction(inverse: EntrywiseInverse, centred: Array) -> Array:
    """Each value less its prediction from the other values of its frame: u_j/W_jj."""
    scale = inverse.scale[:, None]
    return divide(inverse.times(scale * centred.T), scale * diagonal_of(inverse)[:, None]).T


def _projected_out(
    frames: np.ndarray, cleaned: np.ndarray, spread: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    """The directions that a projection has removed, as `_reference` explains, in units of `spread`.

    Repaired frames no longer show them exactly, so they are looked for in the original ones.
    """
    m, directions = usable.sum(), np.zeros((usable.sum(), 0))
    frames, spread, complete = frames[:, usable], spread[usable], np.isfinite(cleaned).all(axis=1)
    if m >= LEAST_SENSORS:
        present = np.isfinite(frames)
        values = np.where(present, frames, 0) / spread.max()
        with np.errstate(over="ignore", invalid="ignore"):
            sums, squares = np.abs(values.sum(axis=1)) ** 2, np.sum(np.abs(values) ** 2, axis=1)
        balanced = sums < NO_VARIANCE * squares
        # An average is taken either before values are lost, or over those that are there.
        if any(b.sum() >= max(2, len(b) / 4) for b in (balanced, balanced[present.all(axis=1)])):
            directions = np.ones((m, 1))
    if m >= LEAST_SENSORS and complete.sum() > m + LEAST_SENSORS:
        rows = cleaned[complete][:, usable]
        _, sizes, vectors = np.linalg.svd(_summary(rows, np.ones(len(rows)))[1:, 1:])
        gaps = np.flatnonzero(sizes[1:] ** 2 < NO_VARIANCE * sizes[:-1] ** 2)
        null = vectors[gaps[0] + 1 :].T if len(gaps) else vectors[:0].T
        if 0 < 4 * null.shape[1] <= m and np.sum(np.abs(null) ** 2, axis=1).max() < MOST_LEVERAGE:
            directions = np.linalg.qr(null * (spread.min() / spread)[:, None])[0]
    projected = np.zeros((len(usable), directions.shape[1]), cleaned.dtype)
    projected[usable] = directions * (spread.min() / spread)[:, None]
    return projected


def warn_of_sensors(monitor: Any, names: Names | None) -> None:
    """Of those that are not checked, and those that the others predict far worse than is usual."""
    inverse, usable = monitor._inverse, np.asarray(monitor._observed)
    errors = np.maximum(np.asarray(diagonal_of(inverse)), epsilon(inverse.scale.dtype)) ** -0.5
    unexplained = errors / np.asarray(inverse.deviations)

    def stands_out(values: np.ndarray) -> np.ndarray:
        return values > _UNPREDICTABLE * np.median(values[usable])

    # A sensor that sees little signal has a large unexplained share, but an ordinary error.
    is_large = stands_out(errors / np.asarray(inverse.scale)) | (unexplained > 0.5)
    is_far_above_noise = stands_out(errors / np.asarray(inverse.scale * monitor._noise))
    causes = {
        "are constant or always missing, so their values are passed on unchecked": ~usable,
        "are far less predictable than the rest, so small faults in them will be missed. They may "
        "be faulty in much of the recordings, which is then learned as normal": usable
        & (is_far_above_noise | stands_out(unexplained) & is_large),
    }
    for cause, mask in causes.items():
        if mask.any():
            sensors = listed([j if names is None else names[j] for j in np.flatnonzero(mask)])
            warnings.warn(f"from_recordings: these sensors {cause}: {sensors}", stacklevel=3)

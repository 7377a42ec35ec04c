"""`Monitor`: it checks its arguments and its frames, and passes them to `_state`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import (
    as_argument,
    as_array,
    as_scalar,
    is_near_host,
    is_traced,
    on_device,
)
from jorim._core.batches import largest_in_batch
from jorim._core.control import compiled, frozen, is_within_jit
from jorim._core.memory import MAX_BYTES
from jorim._core.pytree import describe
from jorim._core.typing import ArrayLike, ScalarLike
from jorim._covariance.choice import entrywise_inverse
from jorim._covariance.entrywise import EntrywiseInverse
from jorim._linalg.cholesky import inverse_of_shifted_factor
from jorim._linalg.columns import dots, inverse_root
from jorim._model.products import Model
from jorim._model.reduction import data_model
from jorim._problem.missing import as_mask, nan_unless_all
from jorim._problem.problem import Problem, mean_of_unknown, require_problem
from jorim._risk.risk import require_adjoints
from jorim.sensors._groups import Groups, as_groups, frame_shape
from jorim.sensors._names import names_of, require_names
from jorim.sensors._recordings import Gaussian, as_recordings, learn, warn_of_sensors
from jorim.sensors._reference import ignoring, ignoring_projection
from jorim.sensors._screen import Screening
from jorim.sensors._state import Check, State, check_frames, fill_frames, screen_frames


class Monitor(State):
    """Fills in the lost measurements of each frame, and finds the faulty ones, from a stored S⁻¹.

    S is the data's second moment, or their covariance if the problem is affine. The result can go
    to any inverse R. For R = `bayes(problem)`, that equals a refit without the lost measurements.
    `save` and `load` take a monitor.

    Args:
        problem: a `Problem`, of a model or of pairs. With recordings alone, use `from_recordings`.
            Its `eta` must be in the units of the data: no value is rejected that is within
            `threshold` × `eta` of its prediction. Measurements that the problem does not observe
            come back as zero.
        groups: the measurements that fail together, such as those of one electrode: an integer
            label for each measurement, or a boolean array with a row for each group. Labels
            broadcast to the frame's shape, and rows may overlap. Scores are in the order of the
            rows, or of ascending labels. By default each measurement is a group. It cannot be
            traced.
        threshold: the score above which a group is rejected. Large groups need about 3.
        max_faults: an int, the most groups that are rejected in a frame. By default it is an eighth
            of them, from 1 to 32, and up to four times that in a frame that stays far from the
            model. No more than half of the groups that are present are rejected. Values above 100
            standard deviations, such as a file's fill value, are rejected beyond this limit.
        max_missing: an int, the most values that a frame may lack inside `jit`; by default a
            quarter. A frame with more comes back as NaN. Outside `jit` there is no limit, but a
            frame with more has to wait while another program is compiled.
        max_bytes: the limit on the memory for S⁻¹ and for checking one frame.

    Raises:
        ValueError: if `eta` leaves S singular, if more than `max_bytes` are needed, or if an
            argument is out of range. Under `jit`, a singular S gives NaN instead.
        TypeError: if an argument is of the wrong kind.

    Example:
        Sixty sensors see a smooth profile. One of them gives no value, and another has a spike.

        >>> problem = jorim.Problem(np.eye(60), eta=0.01, prior=jorim.priors.matern(60, 20.0))
        >>> monitor, healthy = jorim.sensors.Monitor(problem), np.sin(np.arange(60) / 10)
        >>> b = healthy.copy()
        >>> b[7], b[40] = np.nan, 3.0
        >>> check = monitor.check(b)
        >>> print(np.flatnonzero(check.faulty), np.abs(check.data - healthy).max() < 0.01)
        [40] True

    See Also:
        `sensors.Monitor.from_recordings` learns a monitor without a model.
        `solve` repairs an inverse instead, if the same sensors stay dead.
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
        inverse = entrywise_inverse(problem, "Monitor", max_bytes, own_bytes, projected=True)
        self._hold(ignoring_projection(problem, inverse), *_mean_mask_and_noise(problem))

    @classmethod
    def from_recordings(
        cls,
        frames: ArrayLike,
        eta: ArrayLike | None = None,
        *,
        progress: bool = False,
        **options: Any,
    ) -> Monitor:
        """An affine monitor that is learned from frames alone, which need not be clean.

        A fault that lasts for a large part of the frames is learned as normal. It does not work
        under `jit`.

        Args:
            frames: a stack along the first axis, with NaN for missing values anywhere. A few per
                cent of the values may be faulty. The monitor remembers a DataFrame's column names,
                and refuses a later table whose names or order differ.
            eta: the noise's standard deviation, a positive number or one for each measurement. By
                default it is estimated from the errors of predictions in frames that are held out.
            progress: whether to show a progress bar.
            options: `groups`, `threshold`, `max_faults`, `max_missing` and `max_bytes`, as for
                `Monitor`.

        Returns:
            A `Monitor`.

        Raises:
            ValueError: if there are fewer than four frames with values, if fewer than two sensors
                vary, or if an argument is out of range.
            TypeError: if an argument is traced or of the wrong kind.

        Warns:
            UserWarning: of sensors that are constant or always missing, whose values the monitor
                passes on unchecked. Also of those that are far less predictable than the rest.

        Example:
            Learn from four thermometers, whose recording has a gap and a file's fill value. Then
            find a reading that is possible by itself, but disagrees with the other three.

            >>> rng = np.random.default_rng(0)
            >>> frames = rng.normal(20, 1, (200, 1)) + rng.normal(0, 0.1, (200, 4))
            >>> frames[3, 0], frames[7, 1] = np.nan, -9999
            >>> monitor = jorim.sensors.Monitor.from_recordings(frames)
            >>> print(monitor.check([21.0, 21.0, 19.0, 21.0]).faulty)
            [False False  True False]

        See Also:
            `sensors.Monitor.screen` finds the sensors that are faulty throughout a recording.
            `Problem.from_pairs` learns an inverse from examples.
        """
        names, max_bytes = names_of(frames), options.pop("max_bytes", MAX_BYTES)
        require_names(names, eta=eta, groups=options.get("groups"))
        rows, eta, shape = as_recordings(frames, eta)
        if unknown := options.keys() - {"groups", "threshold", "max_faults", "max_missing"}:
            raise TypeError(f"from_recordings got the unknown option {min(unknown)!r}")
        monitor, groups = object.__new__(cls), as_groups(options.pop("groups", None), shape)[0]
        monitor._configure(shape, groups, names=names, **options)

        def inverse_of(model: Gaussian) -> EntrywiseInverse:
            problem = Problem(model.factor.T, model.eta, observed=model.usable)
            own_bytes = monitor._search_size(0, min(problem.shape)) * problem.dtype.itemsize
            inverse = entrywise_inverse(problem, "from_recordings", max_bytes, own_bytes)
            return ignoring(inverse, model.projected) if model.projected.size else inverse

        def for_learning(model: Gaussian, max_missing: int) -> Monitor:
            """It has the default settings, and no groups."""
            plain, m = object.__new__(cls), len(model.mean)
            plain._configure((m,), Groups(m), max_missing=m // 2 if 4 * max_missing <= m else m)
            plain._hold(inverse_of(model), *map(on_device, (model.mean, model.usable, model.noise)))
            return plain

        model, centre, spread = learn(rows, eta, for_learning, progress)
        inverse, usable = inverse_of(model), model.usable
        mean = as_array(centre + spread * np.where(usable, model.mean, 0), "frames")
        scale, noise = np.asarray(inverse.scale) / spread, model.noise * spread
        scale, noise = (as_array(x, "frames").astype(inverse.scale.dtype) for x in (scale, noise))
        unchecked = None if usable.all() else on_device(~usable)
        inverse, mean = inverse._replace(scale=scale), mean.astype(model.mean.dtype)
        monitor._hold(inverse, mean, on_device(usable), noise, unchecked)
        warn_of_sensors(monitor, names)
        return monitor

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
        return fill_frames(self, *self._prepare(b, observed))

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
        return check_frames(self, *self._prepare(b, observed))

    def screen(
        self,
        frames: ArrayLike,
        observed: ArrayLike | None = None,
        *,
        threshold: ScalarLike | None = None,
    ) -> Screening:
        """Find the groups that are faulty throughout a stack of consecutive frames.

        This is the test of `check`, with the evidence of all frames pooled. It runs on the frames,
        and on the differences of consecutive ones. A group is faulty if either rejects it.

        Args:
            frames: a stack along the first axis. Values may be missing, as for `fill`. Inside
                `jit`, a frame that lacks more than `max_missing` of them is left out.
            observed: a mask, as for `fill`.
            threshold: the score above which a group is rejected. By default it is three robust
                standard deviations above the median of the scores' logarithms, and at least 2.
                For a single frame it is the monitor's own.

        Returns:
            A `Screening`. Its scores are NaN if every frame is left out.

        Raises:
            ValueError: if a shape does not fit, or `threshold` is not positive.
            TypeError: if `frames` is not numeric, or `observed` is not a mask.
        """
        frames, missing, capacity = self._prepare(frames, observed, "frames")
        if len(self._stack(frames.shape, "frames")) > 1 or frames.size == 0:
            raise ValueError(
                f"frames must be one or more frames of shape {self._shape} along the first axis, "
                f"got shape {frames.shape}. For several recordings, use jax.vmap."
            )
        given = None if threshold is None else as_scalar(threshold, "threshold", positive=True)
        return screen_frames(self, frames, missing, capacity, given)

    def _prepare(
        self, b: ArrayLike, observed: ArrayLike | None, name: str = "b"
    ) -> tuple[Array, Any, int | None]:
        """The data, a mask of what is missing, and the capacity for that; None inside `jit`."""
        if self._names is not None:
            require_names(self._names, **{name: b, "observed": observed})
        b = as_argument(b, name)
        stack = self._stack(b.shape, name)
        if observed is not None:
            observed, conditions = as_mask(observed, "observed", self._shape, stack)
            b = nan_unless_all(conditions, b)
        arrays, within_jit = (b, observed, self._observed), is_within_jit()
        if not within_jit and not is_traced(arrays) and is_near_host(b):  # NumPy is quicker
            given = observed if observed is None else np.asarray(observed)
            missing = _missing(np, np.asarray(b), given, self._groups.m)
            if np.count_nonzero(missing) <= self._max_missing:
                return b, missing, self._max_missing
            most = _most_missing(np, missing, np.asarray(self._observed))
        else:
            missing, most = _missing_on_device(*arrays)
        if within_jit or is_traced(most):
            return b, missing, None
        if most <= self._max_missing:
            return b, missing, self._max_missing
        return b, missing, min(1 << (int(most) - 1).bit_length(), self._groups.m)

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
def _mean_mask_and_noise(problem: Problem) -> tuple[Array, Array, Array]:
    """The mean, which is zero unless the problem is affine, and the noise's standard deviations.

    Of correlated noise N, only the part that the other measurements cannot predict counts.
    """
    model, mean = Model(data_model(frozen(problem))), mean_of_unknown(problem)
    observed = jnp.ones(model.m, bool) if problem.observed is None else problem.observed
    noise = model.eta.astype(model.real)
    if problem.noise_cov is not None:
        C = inverse_of_shifted_factor(model.N._matrix()).C
        noise = inverse_root(dots(C.T, C.T))
    if mean is None or not problem.affine:
        return jnp.zeros(model.m, problem.dtype), observed, noise
    return jnp.where(observed, problem.A @ mean, 0), observed, noise


def _missing(xp: Any, b: Any, given: Any, m: int) -> Any:
    """A mask with a row for each frame."""
    present = xp.isfinite(b).reshape(-1, m)
    return ~present if given is None else ~(present & given.reshape(-1, m))


def _most_missing(xp: Any, missing: Any, observed: Any) -> Any:
    """In any frame. One with nothing in it is filled with the mean, whatever the capacity."""
    counts = (missing & observed[None]).sum(axis=1)
    return xp.where(counts < observed.sum(), counts, 0).max(initial=0)


@compiled()
def _missing_on_device(b: Array, given: Array | None, observed: Array) -> tuple[Array, Array]:
    missing = _missing(jnp, b, given, len(observed))
    return missing, largest_in_batch(_most_missing(jnp, missing, observed))

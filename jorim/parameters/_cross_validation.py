"""`cross_validate`: the eta of a problem of pairs, by leave-one-out or leave-group-out error.

The arguments are checked and reduced in JAX. The search runs on the host, in double precision
whatever their type: `_held_out_error` has the formulas, and `_search` the minimisation.
For large groups and for `Moments`, `_folds` finds the same errors from sums over each group.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import ROUNDOFF, epsilon, is_traced, on_device, real_dtype
from jorim._core.callback import scalar_on_host
from jorim._core.control import compiled, frozen
from jorim._core.typing import ArrayLike
from jorim._linalg.columns import divide
from jorim._model.reduction import observed_rows, reduced
from jorim._problem.affine import Affine
from jorim._problem.moments import Moments
from jorim._problem.problem import Problem
from jorim._problem.status import warn
from jorim.operators._convert import OperatorLike
from jorim.parameters._centring import centred_sets, needing_offsets, order_by_null_space
from jorim.parameters._folds import Folds, fold_of_pairs
from jorim.parameters._folds_of_moments import reduce_folds, search_folds
from jorim.parameters._held_out_error import HeldOutError, Offsets
from jorim.parameters._rules import ROUNDING
from jorim.parameters._search import SEARCH_MARGIN, Choice, minimize

_SKETCH_COLUMNS = 32
"""So many random combinations of the pixels estimate the error to 25 % at worst: √(2/32)."""

_GAP = 10
"""With every larger σ this many times η, the fit is within 1 % of an unregularized one."""

_NULL = 1e-4
"""Below this multiple of the largest, a σ may be what centring in single precision left of zero."""

_LARGE_GROUP = 1 / 3
"""From about this many pairs for each measurement, a group is left out more quickly by its sums."""

_AT_AN_END = {
    -1: (
        "cross_validate has no minimum: the error falls as eta goes to 0, so this eta does not "
        "regularize. Either the pairs have next to no noise, or some follow from others, as "
        "copies and filtered frames do. Leave those out together, by passing groups."
    ),
    1: (
        "cross_validate has no minimum: the error falls as eta grows, so this eta leaves P as "
        "it is. The pairs say nothing about each other: check that data and images are in the "
        "same order."
    ),
}


def cross_validate(
    data: ArrayLike | Sequence[Moments],
    images: ArrayLike | None = None,
    *,
    P: OperatorLike | Affine | None = None,
    observed: ArrayLike | None = None,
    affine: bool = False,
    groups: ArrayLike | None = None,
) -> Array:
    """Choose the `eta` of `Problem.from_pairs` that minimises the squared error on held-out pairs.

    Each pair is predicted by the inverse that is learned from the others, with no limit on its
    rank. Pairs that resemble each other must be held out together, or `eta` comes out too small.
    Examples are frames that are close in time, and views of one object. Give such pairs the same
    label in `groups`.

    Pairs from which a mean was subtracted beforehand, all together or recording by recording, are
    recognised by their zero sums. The mean is then recomputed for each fold, without its held-out
    pairs.

    Args:
        data: the measurements of k examples, an array of shape (k, ...) with m entries in each.
            Or a sequence of k `Moments`, the folds, each of which is predicted from the others.
        images: what each should give, an array of shape (k, ...) with q entries in each. It is
            left out for folds.
        P: the inverse in use, a q × m matrix or operator; zero if left out.
        observed: a boolean mask over the m measurements, the same for all examples.
        affine: whether the estimate has an offset, Rb + c.
        groups: k labels, which cannot be traced. Pairs or folds that share one are left out
            together. By default, each is left out alone.

    Returns:
        eta, a real scalar array in the units of the data. It has no derivative.

    Raises:
        ValueError: if `Problem.from_pairs` or `from_moments` refuses the arguments, if `groups`
            does not label every pair or has only one label, or if the data are all zero. Under
            `jit`, a fault in the values gives NaN.
        TypeError: if `groups` is traced, or `images` is given with folds or left out without.

    Warns:
        ConvergenceWarning: outside `jit`, if the error is smallest as eta goes to 0 or to infinity.

    Example:
        Choose `eta` for 200 pairs, and state the problem with it.

        >>> A, _ = jorim.testproblems.heat(64)
        >>> rng = np.random.default_rng(0)
        >>> images = np.cumsum(0.05 * rng.standard_normal((200, 64)), axis=1)
        >>> data = A(images) + 0.001 * rng.standard_normal((200, 64))
        >>> eta = jorim.parameters.cross_validate(data, images)
        >>> problem = jorim.Problem.from_pairs(data, images, eta)
        >>> print(f"{eta:.4f}")
        0.0013

    See Also:
        `Problem.from_pairs` and `Problem.from_moments` take the result.
        `parameters.gcv` chooses Tikhonov's parameter from a model and one measurement.
    """
    given: Any = data
    options: dict[str, Any] = {"P": P, "observed": observed, "affine": affine}
    parts: Sequence[Array]
    if images is None or (isinstance(data, Sequence) and any(isinstance(x, Moments) for x in data)):
        parts, affine = reduce_folds(given, images, options)
        search = functools.partial(search_folds, _as_labels(groups, len(given), "folds"), affine)
    else:
        problem = Problem.from_pairs(given, images, 0.0, **options)
        labels = _as_labels(groups, problem.shape[1], "pairs")
        search = functools.partial(_search, labels, problem.affine)
        parts = _normalized(frozen(problem))
    dtype = real_dtype(parts[0].dtype)
    if is_traced(parts):
        return scalar_on_host(lambda *parts: search(*parts).eta, parts, dtype)
    choice = search(*jax.device_get(parts))
    if math.isnan(choice.eta):
        raise ValueError(
            "data must not be all zero where observed, nor all alike if affine, and the images "
            "that P makes of them must be finite"
        )
    if choice.end:
        warn(_AT_AN_END[choice.end])
    return on_device(np.asarray(choice.eta, dtype))


def _as_labels(groups: Any, count: int, kind: str) -> np.ndarray:
    """The number of each pair's group, counted from 0."""
    if is_traced(groups):
        raise TypeError("groups must be known labels, got a traced value. Close over them.")
    labels = np.arange(count) if groups is None else np.asarray(groups).squeeze()
    if labels.shape != (count,):
        raise ValueError(
            f"groups must have one label for each of {count} {kind}, got {labels.shape}"
        )
    if np.any(labels != labels) or np.ma.is_masked(groups):
        raise ValueError("groups must have a label for every pair, but some are NaN or masked")
    numbers = np.unique(labels, return_inverse=True)[1]
    if not numbers.any():
        raise ValueError("groups must have at least two different labels, got one")
    return numbers


def _groups_by_size(labels: np.ndarray) -> list[np.ndarray]:
    """For each size of group, an array with the members of one group in each row."""
    sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
    return [order[sizes[labels[order]] == size].reshape(-1, size) for size in np.unique(sizes)]


@compiled()
def _normalized(problem: Problem) -> tuple[Array, Array, Array]:
    """The data and the errors of P, each over its largest entry; and the data's largest entry.

    Each has the pairs as its columns.
    """
    problem = reduced(problem)
    assert problem.target is not None
    data = observed_rows(problem, problem.A._matrix())

    def normalize(M: Array) -> Array:
        M = divide(M, jnp.max(jnp.abs(M)))
        # Only MᴴM matters. QR spares the host most rows, where it costs less than it saves.
        return jnp.linalg.qr(M, mode="r") if len(M) > 2 * M.shape[1] else M

    # A fault that could not be raised has made eta NaN.
    scale = jnp.max(jnp.abs(data)) + problem.eta
    return normalize(data), normalize(problem.target._matrix()), scale


def _search(labels: np.ndarray, affine: bool, *parts: np.ndarray) -> Choice:
    """The best eta, from the results of `_normalized`; NaN if they are not usable."""
    data, misfit, scale = parts[0].conj().T, parts[1].conj().T, float(parts[2])
    if not (0 < scale < math.inf and np.isfinite(misfit).all()):
        return Choice(math.nan)
    if not (alive := data.any(axis=0)).all():  # a dead channel would make the Gram matrix singular
        data = data[:, alive]
    data, misfit = (np.asarray(rows, np.result_type(rows, float)) for rows in (data, misfit))
    sets = centred_sets(data, misfit, np.arange(len(data)))
    if (choice := _by_sums(data, misfit, sets, labels, affine)) is not None:
        return Choice(scale * choice.eta, choice.end)
    Q, U, sigma = _factorize(data, misfit, sets, labels, affine)
    if not sigma.size:
        return Choice(math.nan)
    error_of = functools.partial(HeldOutError, Q, U, sigma, groups=_groups_by_size(labels))
    estimate = error_of(_sketch(misfit))
    error = estimate if misfit.shape[1] <= _SKETCH_COLUMNS else error_of(misfit)
    # For k linearly dependent pairs, rounding turns σ = 0 into about eps·‖data‖_F/√k.
    zero_sigma = ROUNDOFF * epsilon(parts[0].dtype) * float(np.linalg.norm(data)) / len(data) ** 0.5

    def interpolates(eta: float) -> bool:
        """Whether eta fits most pairs exactly, and only a linear dependence among them is left."""
        eta = max(eta, zero_sigma)
        fitted = np.count_nonzero(sigma > eta)
        deficient = len(U) / 2 < fitted < min(len(U) - Q.shape[1], data.shape[1])
        return bool(deficient and sigma[fitted - 1] > _GAP * eta)

    low, high = sigma[-1] / SEARCH_MARGIN, sigma[0] * SEARCH_MARGIN
    eta, end = minimize(error, low, high, last_resort=interpolates, estimate=estimate)
    # A minimum that is made of rounding errors is the lower end of the range, too.
    exact = estimate(eta) < ROUNDING**2 * estimate(high)
    return Choice(scale * eta, -1 if exact or interpolates(eta) else end)


def _by_sums(
    data: np.ndarray, misfit: np.ndarray, sets: list[np.ndarray], labels: np.ndarray, affine: bool
) -> Choice | None:
    """The best eta for a few large groups; None for others, or if their sums lose too many digits.

    The sums allow for one offset at most, and cannot tell that some pairs follow from others. That
    matters only if there are fewer than two pairs for each measurement.
    """
    (count, m), groups = data.shape, labels.max() + 1
    if count < max(2, _LARGE_GROUP * groups) * m or groups > m:
        return None
    offsets = needing_offsets(sets, labels, affine)
    if any(len(members) < count for members in offsets):
        return None
    folds = [fold_of_pairs(data, misfit, np.flatnonzero(labels == x)) for x in range(groups)]
    choice, resolved = Folds(folds, 0.0).search(np.arange(groups), bool(offsets))
    return Choice(count**0.5 * choice.eta, choice.end) if resolved else None  # rows are b/√k


def _factorize(
    data: np.ndarray, misfit: np.ndarray, sets: list[np.ndarray], labels: np.ndarray, affine: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q, U and σ, with an offset for each set of pairs that was centred."""

    def factorize(sets: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        offsets = Offsets(needing_offsets(sets, labels, affine), len(data))
        return offsets.Q, *offsets.left_singular(data)

    Q, U, sigma = factorize(sets)
    rank = np.count_nonzero(sigma > _NULL * sigma[:1])
    if sets and rank < min(len(data) - len(sets), data.shape[1] + 1):
        shuffled = centred_sets(data, misfit, order_by_null_space(U[:, :rank]))
        if len(shuffled) > len(sets):
            return factorize(shuffled)
    return Q, U, sigma


def _sketch(misfit: np.ndarray) -> np.ndarray:
    """A few random combinations of the columns, if there are more than a few."""
    if misfit.shape[1] <= _SKETCH_COLUMNS:
        return misfit
    return misfit @ np.random.default_rng(0).choice([-1.0, 1.0], (misfit.shape[1], _SKETCH_COLUMNS))

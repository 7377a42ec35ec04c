"""`Moments` as the folds of cross-validation. They are held in their own precision until used."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import epsilon
from jorim._core.control import compiled, frozen
from jorim._model.reduction import observed_rows, reduced
from jorim._problem.equivalent_pairs import equivalent_pairs
from jorim._problem.moments import Moments, require_alike
from jorim._problem.problem import Problem
from jorim.parameters._folds import Fold, Folds
from jorim.parameters._search import Choice


def reduce_folds(folds: Any, images: Any, options: dict[str, Any]) -> tuple[list[Array], bool]:
    """The arrays of `_reduced` for one fold after another, and whether the problem is affine."""
    if not isinstance(folds, Sequence) or not all(isinstance(fold, Moments) for fold in folds):
        raise TypeError(
            "without images, data must be a list of jorim.Moments, one for each fold, "
            f"got {type(folds).__name__}" + " of other things" * isinstance(folds, Sequence)
        )
    if images is not None:
        raise TypeError("images must be left out if data are Moments, which hold the images too")
    if len(folds) < 2:
        raise ValueError(f"data must hold at least two folds, got {len(folds)}")
    parts: list[Array] = []
    for index, fold in enumerate(folds):
        require_alike(folds[0], fold)
        pairs = equivalent_pairs(fold, f"fold {index}", complete=options["observed"] is None)
        problem = Problem._with_pairs(pairs, 0.0, **options)
        parts += _reduced(*frozen((problem, fold.count, folds[0]._missing, fold._missing)))
    sum(folds)  # raises if they differ in what is missing
    return parts, problem.affine


@compiled()
def _reduced(problem: Problem, count: Array, *missing: Array) -> tuple[Array, Array, Array]:
    """The data and P's errors, as in `equivalent_pairs`; and the count and unexplained error."""
    linear: Any = reduced(problem._replace(affine=False))
    # A fault that could not be raised has made eta NaN, or shows in what is missing.
    m, (expected, found) = problem.shape[0], missing
    count += jnp.where(jnp.all(expected[m:] == found[m:]), problem.eta, jnp.nan)
    scalars = jnp.stack([count, jnp.sum(linear._origin.unexplained)])
    return observed_rows(linear, linear.A._matrix()), linear.target._matrix(), scalars


def search_folds(labels: np.ndarray, affine: bool, *parts: np.ndarray) -> Choice:
    """The best eta, from the arrays of `reduce_folds`; NaN if they are not usable."""
    if not all(np.isfinite(part).all() for part in parts):
        return Choice(math.nan)
    scale, size = (max(float(np.abs(M).max()) for M in parts[first::3]) for first in (0, 1))
    if not scale:
        return Choice(math.nan)
    arrays = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    folds = Folds([_fold(*own, scale, size or 1) for own in arrays], epsilon(parts[0].dtype))
    eta, end = folds.search(labels, affine or folds.were_centred())[0]
    return Choice(scale * eta, end)


def _fold(data: np.ndarray, misfit: np.ndarray, scalars: Any, scale: float, size: float) -> Fold:
    """In double precision, and in units of the largest entries. The last column is the mean."""
    (count, unexplained), m = map(float, scalars), len(data)

    def columns() -> np.ndarray:
        return np.vstack([data / np.float64(scale), misfit / np.float64(size)])

    def scatter() -> np.ndarray:
        factor = columns()[:, :-1]
        return factor @ (count * factor[:m].conj().T)

    joint = columns()
    squares = unexplained / size**2 + float(np.linalg.norm(joint[m:, :-1])) ** 2
    return Fold(count, joint[:, -1].copy(), count * squares, scatter)

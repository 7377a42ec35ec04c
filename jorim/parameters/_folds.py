"""The cross-validation error of ridge regression, from the `Moments` of each fold.

Let S and C be the second moments of the data, and of P's errors with the data, in the other folds.
With S = V·diag(λ)·Vᴴ and gᵢ = 1/(λᵢ + η²), they give the update CV·diag(g)·Vᴴ. If S′ and C′ are the
sums of the same products over the fold that is left out, its squared error is quadratic in g:

    e − 2·gᵀh + gᵀMg,    h = Re diag((CV)ᴴC′V),    M = Re((CV)ᴴCV ∘ conj(VᴴS′V)),

where e is the squared error of P. So each fold takes one eigendecomposition, and each η only O(m²).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import ROUNDOFF, epsilon, is_complex
from jorim._core.control import compiled
from jorim._linalg.columns import divide
from jorim._model.reduction import observed_rows, reduced
from jorim._problem.equivalent_pairs import equivalent_pairs
from jorim._problem.moments import Moments, require_alike
from jorim._problem.problem import Problem
from jorim.parameters._centring import sums_to_zero
from jorim.parameters._search import SEARCH_MARGIN, Choice, minimize


def fold_problems(folds: Any, images: Any, options: dict[str, Any]) -> list[Problem]:
    """The problem of each fold, once the folds are seen to go together."""
    if not isinstance(folds, Sequence) or not all(isinstance(fold, Moments) for fold in folds):
        raise TypeError(
            "without images, data must be a list of jorim.Moments, one for each fold, "
            f"got {type(folds).__name__}" + " of other things" * isinstance(folds, Sequence)
        )
    if images is not None:
        raise TypeError("images must be left out if data are Moments, which hold the images too")
    if len(folds) < 2:
        raise ValueError(f"data must hold at least two folds, got {len(folds)}")
    problems, complete = [], options["observed"] is None
    for index, fold in enumerate(folds):
        require_alike(folds[0], fold)
        pairs = equivalent_pairs(fold, f"fold {index}", complete=complete)
        problems.append(Problem._with_pairs(pairs, 0.0, **options))
    sum(folds)  # raises if they differ in what is missing
    return problems


@compiled()
def normalized_folds(problems: list[Problem], counts: list[Array]) -> tuple[Array, ...]:
    """Stacks of the data and the errors of P, as in `equivalent_pairs`, over their largest entries.

    Then the unexplained errors in the same unit, the counts, and the data's largest entry.
    """
    linear: list[Any] = [reduced(problem._replace(affine=False)) for problem in problems]
    data = jnp.stack([observed_rows(problem, problem.A._matrix()) for problem in linear])
    misfit = jnp.stack([problem.target._matrix() for problem in linear])
    unexplained = jnp.stack([jnp.sum(problem._origin.unexplained) for problem in linear])
    scale, size = jnp.max(jnp.abs(data)), jnp.max(jnp.abs(misfit))
    # A fault that could not be raised has made eta NaN, or shows in what is missing.
    blank = jnp.stack([problem._origin.blank for problem in linear])
    faults = sum(problem.eta for problem in linear) + jnp.where(
        jnp.all(blank == blank[:1]), 0, jnp.nan
    )
    stacks = (divide(data, scale), divide(misfit, size))
    parts = (jnp.stack([M.real, M.imag]) if is_complex(M.dtype) else M[None] for M in stacks)
    return *parts, divide(unexplained, size**2), jnp.stack(counts), scale + faults


class _Quadratic(NamedTuple):
    """The squared error on one fold, in the symbols of this module."""

    values: np.ndarray  # λ
    e: float
    h: np.ndarray
    M: np.ndarray

    def __call__(self, eta: float) -> float:
        g = 1 / (self.values + eta**2)
        return float(self.e - 2 * g @ self.h + g @ self.M @ g)


def search_folds(labels: np.ndarray, affine: bool, *parts: np.ndarray) -> Choice:
    """The best eta, from the results of `normalized_folds`; NaN if they are not usable."""
    if not all(np.isfinite(part).all() for part in parts) or not parts[-1] > 0:
        return Choice(math.nan)
    eps, double = epsilon(parts[0].dtype), [np.asarray(part, np.float64) for part in parts]
    data, misfit = (M[0] if len(M) == 1 else M[0] + 1j * M[1] for M in double[:2])
    unexplained, counts, scale = double[2:]
    folds = _Folds(data, misfit, unexplained, counts)
    affine = affine or folds.were_centred()
    errors = [folds.error(labels == label, affine, eps) for label in np.unique(labels)]
    values = np.concatenate([error.values for error in errors])
    if not values.size:
        return Choice(math.nan)
    low, high = values.min() ** 0.5 / SEARCH_MARGIN, values.max() ** 0.5 * SEARCH_MARGIN
    # Multiplying out the square leaves rounding errors of the size eps·e, where no minimum counts.
    floor = ROUNDOFF * eps * sum(error.e for error in errors)
    eta, end = minimize(lambda eta: max(sum(error(eta) for error in errors), floor), low, high)
    return Choice(float(scale) * eta, end)


class _Folds:
    """The sums over each fold. The last column of `data` and of `misfit` is the fold's mean."""

    def __init__(
        self, data: np.ndarray, misfit: np.ndarray, unexplained: np.ndarray, counts: np.ndarray
    ) -> None:
        self.counts, self.m = counts, data.shape[1]
        joint = np.concatenate([data, misfit], axis=1)
        self.means, factors = joint[..., -1], joint[..., :-1]
        self.scatters = factors @ factors[:, : self.m].conj().swapaxes(1, 2)
        self.squares = unexplained + np.sum(np.abs(factors[:, self.m :]) ** 2, axis=(1, 2))

    def sums(self, members: np.ndarray, centre: Any) -> tuple[np.ndarray, np.ndarray, float]:
        """S, C and e as sums over the pairs of some folds, less `centre`."""
        counts, means = self.counts * members, self.means - centre
        products = np.tensordot(counts, self.scatters, 1)
        products += counts * means.T @ means[:, : self.m].conj()
        e = counts @ (self.squares + np.sum(np.abs(means[:, self.m :]) ** 2, axis=1))
        return products[: self.m], products[self.m :], float(e)

    def were_centred(self) -> bool:
        """Whether all the pairs sum to zero, so that each fold's mean follows from the others'."""
        S, _, e = self.sums(np.ones(len(self.counts)), 0)
        totals, squares = np.split(self.counts @ self.means, [self.m]), (np.trace(S).real, e)
        return all(map(sums_to_zero, totals, np.array(squares) / self.counts.sum()))

    def error(self, held_out: np.ndarray, affine: bool, eps: float) -> _Quadratic:
        """The error on these folds, without the eigenvalues that are rounding errors of `eps`."""
        weights = np.where(held_out, 0, self.counts) / self.counts[~held_out].sum()
        centre, count = affine * weights @ self.means, self.counts[~held_out].sum()
        S, C, _ = (part / count for part in self.sums(~held_out, centre))
        values, V = np.linalg.eigh(S)
        variances = weights @ np.einsum("kii->ki", self.scatters[:, : self.m]).real
        rounding = eps * self.m**0.5 * variances @ np.abs(V) ** 2 + epsilon("float64") * values[-1]
        values, V = (part[..., values > ROUNDOFF * rounding] for part in (values, V))
        (S_out, C_out, e), CV = self.sums(held_out, centre), C @ V
        h = np.sum(CV.conj() * (C_out @ V), axis=0).real
        return _Quadratic(values, e, h, (CV.conj().T @ CV * (V.conj().T @ S_out @ V).conj()).real)

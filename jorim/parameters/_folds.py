"""The cross-validation error of ridge regression, from the sums over each fold. In NumPy.

Let S and C be the second moments of the data, and of P's errors with the data, in the other folds.
With S = V·diag(λ)·Vᴴ and gᵢ = 1/(λᵢ + η²), they give the update CV·diag(g)·Vᴴ. If S′ and C′ are the
sums of the same products over the fold that is left out, its squared error is quadratic in g:

    e − 2·gᵀh + gᵀMg,    h = Re diag((CV)ᴴC′V),    M = Re((CV)ᴴCV ∘ conj(VᴴS′V)),

where e is the squared error of P. So each fold takes one eigendecomposition, and each η only O(m²).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jorim._core.arrays import ROUNDOFF
from jorim.parameters._centring import sums_to_zero
from jorim.parameters._search import SEARCH_MARGIN, Choice, log_grid, minimize_on_grid

_EPS = float(np.finfo(float).eps)

_EIGENVALUE_RANGE = 1e-10
"""Down to this fraction of its largest, S gives its eigenvalues to five digits."""

_DEPENDENT_SHARE = 0.1
"""Up to this share of the eigenvalues may be smaller, as they are after an average reference. If
more are, or a whole channel is that small, they may hold the signal, as beside a huge mean."""

_ERROR_RANGE = 1e-7
"""Down to this fraction of e, the error has the seven digits that the search for η needs."""


class Fold(NamedTuple):
    """Sums over some pairs. Each pair is a vector z: its data b, followed by the errors d of P."""

    weight: float  # the number of pairs, or their total weight
    mean: np.ndarray  # z̄
    squares: float  # Σ‖d − d̄‖²
    scatter: Callable[[], np.ndarray]  # Σ(z − z̄)(b − b̄)ᴴ, which need not be stored


class Folds:
    """The folds together, whose sums have relative rounding errors of `eps`."""

    def __init__(self, folds: list[Fold], eps: float) -> None:
        self.folds, self.eps = folds, eps
        self.counts, self.means, self.squares = map(np.array, list(zip(*folds, strict=True))[:3])
        self.everything = np.ones(len(folds), bool)
        self.total = self.scatter(self.everything)
        self.m = self.total.shape[1]

    def scatter(self, members: np.ndarray) -> np.ndarray:
        return functools.reduce(np.add, (self.folds[i].scatter() for i in np.flatnonzero(members)))

    def sums(self, members: np.ndarray, scatter: np.ndarray, centre: Any) -> Any:
        """S, C and e as sums over the pairs of some folds, less `centre`."""
        counts, means = self.counts[members], self.means[members] - centre
        products = np.dot(counts * means.T, means[:, : self.m].conj())
        products += scatter
        e = self.squares[members].sum() + counts @ np.sum(np.abs(means[:, self.m :]) ** 2, axis=1)
        return products[: self.m], products[self.m :], float(e)

    def were_centred(self) -> bool:
        """Whether all the pairs sum to zero, so that each fold's mean follows from the others'."""
        S, _, e = self.sums(self.everything, self.total, 0)
        totals, squares = np.split(self.counts @ self.means, [self.m]), (np.trace(S).real, e)
        return all(map(sums_to_zero, totals, np.array(squares) / self.counts.sum()))

    def search(self, labels: np.ndarray, affine: bool) -> tuple[Choice, bool]:
        """The best eta, or NaN; and whether sums in double precision are enough to resolve it."""
        centre = affine * self.counts @ self.means / self.counts.sum()
        powers = np.diagonal(self.sums(self.everything, self.total, centre)[0]).real
        if not powers.any():
            return Choice(np.nan), False
        # The grid covers every λ that is kept, so that no fold's M has to be stored.
        least_count = min(self.counts[labels != label].sum() for label in np.unique(labels))
        least, most = _EPS * powers.mean() / self.counts.sum(), powers.sum() / least_count
        grid = log_grid(least**0.5 / SEARCH_MARGIN, most**0.5 * SEARCH_MARGIN)
        found = (self.errors(labels == x, affine, grid, powers.mean()) for x in np.unique(labels))
        spectra, curves = zip(*found, strict=True)
        values, errors = np.concatenate(spectra), np.sum(curves, axis=0)
        if not values.size:
            return Choice(np.nan), False
        e = errors[-1]  # the largest eta leaves P as it is
        ends = values.min() ** 0.5 / SEARCH_MARGIN, values.max() ** 0.5 * SEARCH_MARGIN
        # Multiplying out the square leaves rounding errors of size eps·e, where no minimum counts.
        score = dict(zip(grid, np.maximum(errors, ROUNDOFF * self.eps * e), strict=True))
        first, last = np.searchsorted(grid, ends)
        choice = minimize_on_grid(score.__getitem__, grid[max(first - 1, 0) : last + 1])
        level = _EIGENVALUE_RANGE * values.max()
        unresolved = self.m - min(np.count_nonzero(own > level) for own in spectra)
        only_dependent_channels = (
            unresolved <= _DEPENDENT_SHARE * self.m
            and (choice.end == 0 and choice.eta**2 > level)
            and powers[powers > 0].min() > _EIGENVALUE_RANGE * powers.max()
        )
        resolved = (not unresolved or only_dependent_channels) and errors.min() > _ERROR_RANGE * e
        return choice, bool(resolved)

    def errors(
        self, held_out: np.ndarray, affine: bool, etas: np.ndarray, power: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The λ that are not rounding errors, and the error on these folds for each of `etas`.

        `power` is the mean diagonal entry of the sum S over all folds.
        """
        count, scatter = self.counts[~held_out].sum(), self.scatter(held_out)
        centre = affine * self.counts[~held_out] @ self.means[~held_out] / count
        S_out, C_out, e = self.sums(held_out, scatter, centre)
        scatter = self.total - scatter
        S, C, _ = self.sums(~held_out, scatter, centre)
        values, V = np.linalg.eigh(S)  # of the sums, so these are count·λ
        variances = np.einsum("i,ij,ij->j", np.diagonal(scatter), V, V.conj()).real
        rounding = self.eps * self.m**0.5 * variances
        kept = values > ROUNDOFF * (rounding + _EPS * max(values[-1], power))
        if not kept.all():
            values, V = values[kept], V[:, kept]
        CV, g = C @ V, 1 / (values + count * etas[:, None] ** 2)
        h = np.einsum("ij,ij->j", CV.conj(), C_out @ V).real
        M = V.T @ S_out.T @ V.conj()
        M *= CV.conj().T @ CV
        return values / count, e - 2 * g @ h + np.einsum("ij,ij->i", g @ M.real, g)


def fold_of_pairs(data: np.ndarray, misfit: np.ndarray, members: np.ndarray) -> Fold:
    """From some rows of the data and of the errors of P, in double precision."""
    B, D = (rows.T.take(members, axis=1) for rows in (data, misfit))  # the order in memory
    means = B.mean(axis=1), D.mean(axis=1)
    B -= means[0][:, None]
    D -= means[1][:, None]
    scatter = np.empty((len(B) + len(D), len(B)), np.result_type(B, D))
    for rows, part in zip((B, D), np.split(scatter, [len(B)]), strict=True):
        np.matmul(rows, B.conj().T, out=part)
    return Fold(len(members), np.concatenate(means), np.vdot(D, D).real, lambda: scatter)

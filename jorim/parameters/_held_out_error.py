"""The cross-validation error of ridge regression, for any η, from one factorisation. In NumPy.

The rows of B are the data of the k pairs, and those of D the errors that P makes on them. With
the thin SVD B = U·diag(σ)·Vᴴ, ridge regression fits D by HD, for the hat matrix

    H = QQᴴ + U·diag(σ² / (σ² + η²))·Uᴴ.

Q has an orthonormal column for each offset, which is fitted without a penalty, and B is first
made orthogonal to Q. Had the group g of pairs been left out, its errors would have been

    (I − H)[g, g]⁻¹ · ((I − H)D)[g].

For single pairs, the sum of their squares is Allen's PRESS statistic.
"""

from typing import Any, NamedTuple

import numpy as np

_EPS = float(np.finfo(float).eps)

_GRAM_RANGE = 1e-6
"""Down to this fraction of its largest, a Gram matrix gives its eigenvalues to ten digits."""

_RANK_TOLERANCE = 10 * _EPS
"""A singular value below this multiple of the Frobenius norm is a rounding error of the SVD."""


def left_singular(B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U and σ, largest first, without the singular values that are zero to working precision."""
    tall = B.shape[0] >= B.shape[1]
    U, sigma, V = _tall_svd(B if tall else _adjoint(B), _RANK_TOLERANCE * np.linalg.norm(B))
    order = np.argsort(-sigma)
    return (U if tall else V)[:, order], sigma[order]


def _tall_svd(B: np.ndarray, floor: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, σ and V for the σ above `floor`, from BᴴB, in a fifth of the time of LAPACK's SVD.

    BᴴB resolves only the larger σ. Those are deflated, and the others found in the same way from
    what is left of B, so that data with a large mean or in mixed units lose no accuracy.
    """
    values, V = np.linalg.eigh(_adjoint(B) @ B)
    resolved = values > max(_GRAM_RANGE * values.max(initial=0), floor**2)
    sigma, rotated = np.sqrt(values[resolved]), B @ V
    U, rest = rotated[:, resolved] / sigma, rotated[:, ~resolved]
    if not (U.size and rest.size):
        return U, sigma, V[:, resolved]
    for _ in range(2):  # Gram–Schmidt with reorthogonalisation
        rest -= U @ (_adjoint(U) @ rest)
    U_rest, sigma_rest, V_rest = _tall_svd(rest, floor)
    V = np.hstack([V[:, resolved], V[:, ~resolved] @ V_rest])
    return np.hstack([U, U_rest]), np.append(sigma, sigma_rest), V


class Offsets:
    """An offset for each of some disjoint sets of pairs: the columns of Q are their indicators."""

    def __init__(self, sets: list[np.ndarray], count: int) -> None:
        self.sets = sets
        self.Q = np.zeros((count, len(sets)))
        for column, members in enumerate(sets):
            self.Q[members, column] = len(members) ** -0.5
        self._others = np.delete(np.arange(count), [members[0] for members in sets])

    def left_singular(self, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U and σ of (I − QQᴴ)B. In a basis of Q's complement, centring does not lower the rank."""
        reduced, sigma = left_singular(self._reflect(B)[self._others])
        U = np.zeros((len(B), len(sigma)), reduced.dtype)
        U[self._others] = reduced
        return self._reflect(U), sigma

    def _reflect(self, block: np.ndarray) -> np.ndarray:
        """Householder reflections that exchange each column of Q with its set's first axis."""
        block = block.copy()
        for members in self.sets:
            normal = len(members) ** -0.5 + np.eye(1, len(members))[0]
            block[members] -= np.outer(normal / normal[0], normal @ block[members])
        return block


class _Folds(NamedTuple):
    """The groups of one size, along the first axis. N = I − QQᴴ − UUᴴ is I − H at η = 0."""

    fraction: float  # of all pairs, that are left to learn from
    U: np.ndarray  # U[g]
    N: np.ndarray  # N[g, g]
    residual: np.ndarray  # (ND)[g]
    constant: float  # the squared error that does not depend on η


class HeldOutError:
    """The sum of the squared errors on the groups that are left out, as a function of η.

    Args:
        Q, U, sigma, D: as in the module's formulas.
        groups: for each size of group, an array with the members of one group in each row.
    """

    def __init__(
        self,
        Q: np.ndarray,
        U: np.ndarray,
        sigma: np.ndarray,
        D: np.ndarray,
        groups: list[np.ndarray],
    ) -> None:
        basis = np.hstack([U, Q])
        coefficients = _adjoint(basis) @ D
        # If N is zero, its rounding errors would swamp the terms of order η².
        residual = D - basis @ coefficients if basis.shape[1] < len(basis) else None
        self._sigma, self._coefficients = sigma, coefficients[: len(sigma)]
        self._folds = [_folds(basis, len(sigma), residual, members) for members in groups]

    def __call__(self, eta: float) -> float:
        total = 0.0
        for fraction, U, N, residual, constant in self._folds:
            # f is a mean over the pairs, so with fewer of them η² weighs less against their sum.
            damping = fraction * eta**2 / (self._sigma**2 + fraction * eta**2)
            errors = np.tensordot(U, damping[:, None] * self._coefficients, 1)
            errors += residual
            if U.shape[1] == 1:
                errors /= N + np.einsum("gir,gir,r->gi", U, U.conj(), damping)[..., None]
            else:
                errors = np.linalg.solve(N + (U * damping) @ _adjoint(U), errors)
            total += constant + np.vdot(errors, errors).real
        return total


def _folds(basis: np.ndarray, rank: int, residual: np.ndarray | None, groups: np.ndarray) -> _Folds:
    """`basis` is [U Q], and U has `rank` columns. `residual` is ND, or None if N is zero."""
    fraction, rows, constant = 1 - groups.shape[1] / len(basis), basis[groups], 0.0
    if residual is None:
        N = residual = np.zeros((1, 1, 1))
    else:
        residual = residual[groups]
        if rows.shape[1] > rows.shape[2]:  # outside the span of these rows, (I − H)[g, g] is I
            span, rows = np.linalg.qr(rows)
            within = _adjoint(span) @ residual
            residual, constant = within, float(np.linalg.norm(residual - span @ within)) ** 2
        N = _semidefinite(np.eye(rows.shape[1]) - rows @ _adjoint(rows))
    return _Folds(fraction, np.ascontiguousarray(rows[..., :rank]), N, residual, constant)


def _semidefinite(N: np.ndarray) -> np.ndarray:
    """N[g, g] is singular if g alone determines some direction. Keep rounding from negating it."""
    values, vectors = np.linalg.eigh(N)
    return (vectors * np.maximum(values, _RANK_TOLERANCE)[:, None]) @ _adjoint(vectors)


def _adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().swapaxes(-1, -2)

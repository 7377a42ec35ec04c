"""What a capable SciPy user would write. G is None for the identity, and noise a variance."""

import warnings

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dsyrk, dtrmm
from scipy.sparse.linalg import LinearOperator, eigsh, lobpcg

FAST = {"check_finite": False}


def _factorize(A, noise, G):
    """AG, and the Cholesky factor of S."""
    AG = A if G is None else A @ G
    S = dsyrk(1.0, A.T, trans=1, lower=1) if G is None else (AG @ A.T).T
    S[np.diag_indices_from(S)] += noise
    return AG, scipy.linalg.cholesky(S, lower=True, overwrite_a=True, **FAST)


def _half_solve(L, B, trans=0):
    return scipy.linalg.solve_triangular(L, B, lower=True, trans=trans, **FAST)


def refit(A, noise, G):
    """The best inverse of any rank."""
    AG, L = _factorize(A, noise, G)
    return scipy.linalg.cho_solve((L, True), AG, **FAST).T


def svd_refit(A, noise):
    U, s, Vt = scipy.linalg.svd(A, full_matrices=False, **FAST)
    return Vt.T * (s / (s**2 + noise)) @ U.T


def closed_form(A, noise, G, P, rank):
    """X and Y from a partial eigh of H = EᵀE, where E = L⁻¹Fᵀ."""
    AG, L = _factorize(A, noise, G)
    E = _half_solve(L, AG) - dtrmm(1.0, L, P.T, lower=1, trans_a=1)
    top = [E.shape[1] - rank, E.shape[1] - 1]
    X = scipy.linalg.eigh(dsyrk(1.0, E, trans=1), lower=False, subset_by_index=top, **FAST)[1]
    return X, _half_solve(L, E @ X, trans=1)


def lanczos(A, noise, G, P, rank, tol):
    """X and Y from eigsh on H, which is never formed."""
    AG, L = _factorize(A, noise, G)

    def E(x):
        return _half_solve(L, AG @ x) - L.T @ (P.T @ x)

    def H(x):
        y = E(x)
        return AG.T @ _half_solve(L, y, trans=1) - P @ (L @ y)

    n = A.shape[1]
    X = eigsh(LinearOperator((n, n), H, dtype=float), rank, tol=tol, v0=np.ones(n))[1]
    return X, _half_solve(L, E(X), trans=1)


def by_lobpcg(A, At, G, noise, P, Pt, T, shape, width, iterations):
    """lobpcg on FᵀFv = λSv, for functions of blocks: its vectors, and each iteration's values."""
    m, _ = shape

    def S(V):
        return A(G(At(V))) + noise * V

    def FtF(V):
        GAtV = G(At(V))
        FV = GAtV - P(A(GAtV) + noise * V)
        U = Pt(FV)
        return A(G(FV - At(U))) - noise * U

    start = np.random.default_rng(0).standard_normal((m, width))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it stopped at maxiter, as it was told to
        _, V, history = lobpcg(
            FtF, start, B=S, M=T, tol=1e-300, maxiter=iterations, retLambdaHistory=True
        )
    return V, np.sort(history, axis=1)[:, ::-1]

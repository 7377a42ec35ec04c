"""The optimum in plain NumPy, by a route that shares nothing with the package.

With C = [AM, L] and B = [TM − PAM, −PL], where MMᴴ is the prior's second moment and LLᴴ the noise
covariance, f(Z) = ‖ZC − B‖², and a truncated SVD minimises that (Friedland and Torokhti, 2007).
"""

import numpy as np
import scipy.linalg

import jorim


def square_root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def svd(matrix):
    """NumPy's divide and conquer is quicker, but can fail where many values are nearly equal."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def double(array):
    return np.asarray(array) + np.float64(0)


class Oracle:
    """Takes the arguments of `Problem` and of `Prior` together, as dense arrays."""

    def __init__(
        self,
        A,
        eta,
        *,
        mean=None,
        var=None,
        cov=None,
        factor=None,
        P=None,
        noise_cov=None,
        observed=None,
        target=None,
        affine=False,
    ):
        A = double(A)
        m, n = A.shape
        T = np.eye(n) if target is None else double(target)
        centre = np.zeros(n) if mean is None else double(mean).ravel()
        self.means = A @ centre, T @ centre
        blocks = []
        if var is not None:
            blocks.append(np.diag(np.sqrt(np.broadcast_to(double(var).ravel(), n))))
        if cov is not None:
            blocks.append(square_root(double(cov)))
        if factor is not None:
            blocks.append(double(factor))
        blocks = blocks or [np.eye(n)]
        if mean is not None and not affine:
            blocks.append(double(mean).reshape(n, 1))
        M = np.hstack(blocks)
        L = np.diag(np.broadcast_to(double(eta).ravel(), m))
        if noise_cov is not None:
            L = np.hstack([L, square_root(double(noise_cov))])
        self.keep = np.ones(m, bool) if observed is None else np.ravel(observed)
        self.noiseless = self.keep & (np.ravel(eta) == 0)
        self.P = (np.zeros((len(T), m)) if P is None else double(P)) * self.keep
        self.C = np.hstack([A @ M, L]) * self.keep[:, None]
        self.B = np.hstack([T @ M, np.zeros((len(T), L.shape[1]))]) - self.P @ self.C
        self._minimise()

    def _minimise(self):
        U, s, Vh = svd(self.C)
        nonzero = s > 1e-14 * s[0]
        self._left, values, right = svd(self.B @ Vh[nonzero].conj().T)
        self._right = values[:, None] * (right / s[nonzero]) @ U[:, nonzero].conj().T
        self.gains = np.pad(values**2, (0, min(self.P.shape) + 1 - len(values)))
        self.f0 = self.risk(0 * self.P)

    def f_above(self, rcond, rank):
        """The least f if weights with yᴴSy < rcond·d·‖y₀‖² may not be used.

        y₀ is the part of y on the measurements without noise, and d is √m times their largest
        variance.
        """
        if not self.noiseless.any():
            return self.f(rank)
        d = len(self.C) ** 0.5 * np.sum(abs(self.C[self.noiseless]) ** 2, axis=1).max()
        stacked = np.hstack([self.C, np.diag((rcond * d) ** 0.5 * self.noiseless)])[self.keep]
        basis = np.linalg.qr(stacked.conj().T)[0][: self.C.shape[1]]
        shares, vectors = np.linalg.eigh(basis.conj().T @ basis)  # λ/(λ + rcond·d)
        Vh = (basis @ (vectors[:, shares > 0.5] / shares[shares > 0.5] ** 0.5)).conj().T
        left = svd(self.B @ Vh.conj().T)[0][:, :rank]
        return np.linalg.norm(self.B - left @ (left.conj().T @ self.B @ Vh.conj().T) @ Vh) ** 2

    def risk(self, Z):
        """f for the update Z."""
        return np.linalg.norm(double(Z) @ self.C - self.B) ** 2

    def risk_of(self, solution):
        return self.risk(update_of(solution))

    def update(self, rank):
        """The optimal Z."""
        return self._left[:, :rank] @ self._right[:rank]

    def inverse(self, rank):
        return self.P + self.update(rank)

    def offset(self, R):
        """The best constant term to go with R."""
        return self.means[1] - R @ self.means[0]

    def f(self, rank):
        return self.risk(self.update(rank))

    def shortfall(self, solution, rank=None):
        """How far `solution` is above the optimum, as a share of min(f, total gain)."""
        rank = solution.X.shape[1] if rank is None else rank
        best = self.f(rank)
        scale = min(best, self.gains[:rank].sum())
        above = self.risk_of(solution) - best - 1e-14 * self.f0
        return 0.0 if above <= 0 else above / max(scale, np.finfo(float).tiny)


class PairsOracle(Oracle):
    """Takes the arguments of `Problem.from_pairs`. It is ridge regression of what P gets wrong."""

    def __init__(self, data, images, eta, *, P=None, observed=None, affine=False):
        data, images = (double(stack).reshape(len(stack), -1) for stack in (data, images))
        (k, m), q = data.shape, images.shape[1]
        self.keep = np.ones(m, bool) if observed is None else np.ravel(observed)
        data = np.where(self.keep, data, 0)
        self.P = (np.zeros((q, m)) if P is None else double(P)) * self.keep
        self.means = data.mean(axis=0), images.mean(axis=0)
        if affine:
            data, images = data - self.means[0], images - self.means[1]
        self.C = np.hstack([data.T / np.sqrt(k), np.diag(np.ravel(eta) * self.keep)])
        self.B = np.hstack([(images.T - self.P @ data.T) / np.sqrt(k), np.zeros((q, m))])
        self._minimise()


def update_of(solution):
    return double(solution.X) @ double(solution.Y).conj().T


def problem_from(A, eta, *, mean=None, var=None, cov=None, factor=None, **rest):
    """The `Problem` for the arguments of an `Oracle`."""
    return jorim.Problem(A, eta, prior=jorim.Prior(mean, var=var, cov=cov, factor=factor), **rest)


def with_spectrum(rng, m, n, values, complex_=False):
    """A random m × n matrix with these singular values."""

    def basis(rows):
        block = rng.standard_normal((rows, len(values)))
        return np.linalg.qr(block + 1j * rng.standard_normal(block.shape) if complex_ else block)[0]

    return basis(m) * np.asarray(values) @ basis(n).conj().T

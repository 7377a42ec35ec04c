"""The optimum in plain NumPy, by a route that shares nothing with the package.

With C = [AM, L] and B = [M − PAM, −PL], where MMᴴ is the prior's second moment and LLᴴ the noise
covariance, f(Z) = ‖ZC − B‖², and a truncated SVD minimises that (Friedland and Torokhti, 2007).
"""

import numpy as np

import jorim


def square_root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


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
    ):
        A = double(A)
        m, n = A.shape
        blocks = []
        if var is not None:
            blocks.append(np.diag(np.sqrt(np.broadcast_to(double(var).ravel(), n))))
        if cov is not None:
            blocks.append(square_root(double(cov)))
        if factor is not None:
            blocks.append(double(factor))
        blocks = blocks or [np.eye(n)]
        if mean is not None:
            blocks.append(double(mean).reshape(n, 1))
        M = np.hstack(blocks)
        L = np.diag(np.broadcast_to(double(eta).ravel(), m))
        if noise_cov is not None:
            L = np.hstack([L, square_root(double(noise_cov))])
        self.keep = np.ones(m, bool) if observed is None else np.ravel(observed)
        self.P = (np.zeros((n, m)) if P is None else double(P)) * self.keep
        self.C = np.hstack([A @ M, L]) * self.keep[:, None]
        self.B = np.hstack([M, np.zeros((n, L.shape[1]))]) - self.P @ self.C
        U, s, Vh = np.linalg.svd(self.C, full_matrices=False)
        regular = s > 1e-14 * s[0]
        self._left, values, right = np.linalg.svd(
            self.B @ Vh[regular].conj().T, full_matrices=False
        )
        self._right = values[:, None] * (right / s[regular]) @ U[:, regular].conj().T
        self.gains = np.pad(values**2, (0, min(m, n) + 1 - len(values)))
        self.f0 = self.risk(np.zeros((n, m)))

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

    def f(self, rank):
        return self.risk(self.update(rank))

    def shortfall(self, solution, rank=None):
        """How far `solution` is above the optimum, as a share of min(f, total gain)."""
        rank = solution.X.shape[1] if rank is None else rank
        best = self.f(rank)
        scale = min(best, self.gains[:rank].sum())
        above = self.risk_of(solution) - best - 1e-14 * self.f0
        return 0.0 if above <= 0 else above / max(scale, np.finfo(float).tiny)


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

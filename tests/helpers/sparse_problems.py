"""Problems for `sparse_update`, and their optimum by a least-squares fit of each row in NumPy."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse
from gaussian import normal

import jorim
from jorim.operators import Convolution, Diagonal, LowRank, Sparse, VaryingConvolution


def varying_matrix(psfs, shape, positions=None, boundary="constant"):
    """The matrix of a `VaryingConvolution`: each unit image is blurred by its own PSF."""
    if positions is None:
        positions = [np.linspace(0, n - 1, k) for n, k in zip(shape, psfs.shape, strict=False)]
    columns = []
    for pixel in np.ndindex(*shape):
        psf, unit = psfs, np.zeros(shape, psfs.dtype)
        for x, nodes in zip(pixel, positions, strict=True):
            shares = [np.interp(x, nodes, hat) for hat in np.eye(len(nodes))]
            psf = np.tensordot(shares, psf, 1)
        unit[pixel] = 1
        columns.append(scipy.ndimage.convolve(unit, psf, mode=boundary).ravel())
    return np.array(columns).T


class Regression(NamedTuple):
    """f(D) = ‖D·data − misfit‖² for an update D. The columns are independent causes of error."""

    data: np.ndarray
    misfit: np.ndarray

    def f(self, update):
        return np.sum(np.abs(update @ self.data - self.misfit) ** 2)

    def fit(self, pattern, Y=None):
        """The best Z + XYᴴ."""
        Yh = np.zeros((0, len(self.data))) if Y is None else np.asarray(Y).conj().T
        update = np.zeros(pattern.shape, np.result_type(self.data, self.misfit))
        for i, used in enumerate(pattern):
            weights = np.vstack([np.eye(len(used))[used], Yh])
            features = weights @ self.data
            sizes = np.linalg.norm(features, axis=1, keepdims=True)
            weights = weights / np.where(sizes > 0, sizes, 1)
            update[i] = np.linalg.lstsq((weights @ self.data).T, self.misfit[i])[0] @ weights
        return update


def dense(value):
    value = value.to_dense() if isinstance(value, jorim.operators.Operator) else value
    value = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    return value.astype(np.result_type(value, float))


def root(covariance):
    values, vectors = np.linalg.eigh(dense(covariance))
    return vectors * np.sqrt(values.clip(0))


def of_model(A, eta, prior=None, P=None, noise_cov=None, observed=None, target=None, affine=False):
    A, prior = dense(A), prior or jorim.Prior()
    m, n = A.shape
    causes = [] if prior.cov is None else [root(prior.cov)]
    if prior.var is not None:
        causes.append(np.sqrt(dense(prior.var).ravel()) * np.eye(n))
    if prior.factor is not None:
        causes.append(dense(prior.factor))
    causes = causes or [np.eye(n)]
    if prior.mean is not None and not affine:
        causes.append(dense(prior.mean).reshape(-1, 1) * np.ones((n, 1)))
    noise = [dense(eta).ravel() * np.eye(m), *([] if noise_cov is None else [root(noise_cov)])]
    unknown, noise = np.hstack(causes), np.hstack(noise)
    data = np.hstack([A @ unknown, noise]) * (1 if observed is None else observed.reshape(-1, 1))
    images = np.hstack([unknown, np.zeros((n, noise.shape[1]))])
    images = images if target is None else dense(target) @ images
    return Regression(data, images if P is None else images - dense(P) @ data)


def of_pairs(data, images, eta, P=None, observed=None, affine=False):
    B, X = (dense(x).reshape(len(x), -1).T / len(x) ** 0.5 for x in (data, images))
    kept = np.ones((len(B), 1)) if observed is None else observed.reshape(-1, 1)
    if affine:
        B, X = B - B.mean(1, keepdims=True), X - X.mean(1, keepdims=True)
    X = X if P is None else X - dense(P) @ (kept * B)
    penalty = dense(eta).ravel() * np.eye(len(B))
    return Regression(kept * np.hstack([B, penalty]), np.hstack([X, np.zeros((len(X), len(B)))]))


def update_of(solution):
    return dense(solution.Z.to_scipy()) + dense(solution.X) @ dense(solution.Y).conj().T


GRID = (9, 8)
SIZE = 72


def near(radius, grid=GRID, tile=1):
    """Each pixel, or each square of pixels, uses the measurements within a radius."""
    places = np.indices(grid).reshape(len(grid), -1).T
    centres = places // tile * tile + (tile - 1) / 2
    return np.linalg.norm(centres[:, None] - places[None], axis=2) <= radius


def local_matrix(rng, complex_=False, radius=1.5):
    return scipy.sparse.csr_array(near(radius) * normal(rng, (SIZE, SIZE), complex_))


def local_model(name, seed=0):
    """The arguments of a `Problem` on `GRID` whose operators all have entries."""
    rng = np.random.default_rng(seed)
    smooth = jorim.priors.matern(GRID, 3.0, nu=0.5, mean=2.0)
    alive, eta = rng.random(GRID) > 0.1, rng.uniform(0.05, 0.2, SIZE)
    if name == "varying":
        return {
            "A": VaryingConvolution(rng.random((3, 2, 3, 4)), GRID),
            "eta": 0.1,
            "prior": smooth,
        }
    if name == "repair":
        A = Convolution(rng.random((3, 3)), GRID)
        P = 0.1 * Sparse(local_matrix(rng)) + LowRank(*(0.1 * normal(rng, (2, SIZE, 2))))
        return {"A": A, "eta": eta, "prior": smooth, "P": P, "observed": alive}
    if name == "everything":
        D, L = Diagonal(rng.uniform(1, 2, SIZE)), Sparse(local_matrix(rng, True))
        factor, mean = normal(rng, (SIZE, 2), True), normal(rng, SIZE, True)
        prior = jorim.Prior(mean, var=0.3, cov=D @ smooth.cov @ D, factor=factor)
        A = Sparse(local_matrix(rng, True)) @ Convolution(rng.random((2, 3)), GRID, boundary="wrap")
        target = Sparse(local_matrix(rng, True)).T - LowRank(*normal(rng, (2, SIZE), True))
        noise, P = {"eta": eta, "noise_cov": 0.01 * L @ L.H}, 0.05j * A.H
        return {"A": A, "prior": prior, "P": P, "target": target, "observed": alive, **noise}
    assert name == "affine"
    prior = jorim.Prior(50.0, cov=smooth.cov.to_dense())
    return {"A": local_matrix(rng), "eta": eta, "prior": prior, "affine": True}

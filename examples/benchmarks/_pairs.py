"""Learning from measured pairs, against the k × k eigendecompositions that NumPy users write."""

import functools

import _ct
import _timing
import numpy as np
import scipy.linalg
import scipy.signal

import jorim
from jorim.operators._assembly import sparse_matrix

SIZE, RANK, ETA = 128, 50, 0.3


def by_eigendecompositions(data, misfits, eta, rank):
    """X, Y and the gains, for flat data and the errors of P on them, with a row for each pair."""
    count = len(data)
    values, vectors = scipy.linalg.eigh(data @ data.T)
    values = np.maximum(values, 0)
    half = vectors * np.sqrt(values / (values + count * eta**2))  # of the hat matrix
    top = (count - rank, count - 1)
    gains, mixes = scipy.linalg.eigh(half.T @ (misfits @ misfits.T) @ half, subset_by_index=top)
    X = misfits.T @ (half @ mixes / np.sqrt(gains))
    weights = vectors.T @ (misfits @ X) / (values + count * eta**2)[:, None]
    return X, data.T @ (vectors @ weights), gains / count


def by_grid_search(data, images, etas):
    """The leave-one-out error at each eta, from one eigendecomposition of the Gram matrix."""
    values, vectors = scipy.linalg.eigh(data.T @ data)
    U = data @ (vectors / np.sqrt(values))
    coefficients, squares, errors = U.T @ images, U**2, []
    for eta in etas:
        factors = values / (values + (len(data) - 1) * eta**2)
        residuals = images - U @ (factors[:, None] * coefficients)
        errors.append(np.sum((residuals / (1 - squares @ factors)[:, None]) ** 2))
    return np.array(errors)


def noisy_pairs(count, measurements, pixels):
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(count, measurements // 5))
    return [
        hidden @ rng.normal(size=(hidden.shape[1], size)) + 3 * rng.normal(size=(count, size))
        for size in (measurements, pixels)
    ]


def cross_validation(small):
    """Choosing eta for 2000 pairs of 900 measurements and 1500 pixels, against 15 trial values."""
    count, measurements, pixels = (100, 45, 75) if small else (2000, 900, 1500)
    (data, images), etas = noisy_pairs(count, measurements, pixels), np.geomspace(0.01, 100, 15)
    eta, contenders = _timing.both_ways(jorim.parameters.cross_validate, data, images)
    found, *trials = by_grid_search(data, images, [float(eta), *etas])
    _timing.check("error above the best trial value's by", found / min(trials) - 1, 1e-6)
    contenders["NumPy and SciPy"] = lambda: by_grid_search(data, images, etas)
    _timing.report(_timing.race(contenders))


def by_eigh_for_each_group(data, images, groups, etas):
    """The error on the groups that are left out, at each eta, from the sums over each group."""
    folds = ((data[groups == label], images[groups == label]) for label in np.unique(groups))
    sums = [(len(B), B.T @ B, B.T @ X) for B, X in folds]
    (count, gram, cross), errors = map(sum, zip(*sums, strict=True)), np.sum(images**2)
    for size, own_gram, own_cross in sums:
        values, V = np.linalg.eigh(gram - own_gram)
        C, g = V.T @ (cross - own_cross), 1 / (values + (count - size) * etas[:, None] ** 2)
        h, M = np.sum(C * (V.T @ own_cross), axis=1), (C @ C.T) * (V.T @ own_gram @ V)
        errors += np.sum((g @ M - 2 * h) * g, axis=1)
    return errors


def groups(small):
    """Choosing eta for 8000 pairs of 700 measurements and 200 pixels, in five groups."""
    count, measurements, pixels = (400, 35, 10) if small else (8000, 700, 200)
    data, images = noisy_pairs(count, measurements, pixels)
    labels, etas = np.arange(count) * 5 // count, np.geomspace(0.01, 100, 65)
    choose = functools.partial(jorim.parameters.cross_validate, groups=labels)
    eta, contenders = _timing.both_ways(choose, data, images)
    contenders["jorim in float32"] = functools.partial(choose, *map(np.float32, (data, images)))
    chosen = [float(eta), float(contenders["jorim in float32"]())]
    errors = by_eigh_for_each_group(data, images, labels, np.append(chosen, etas))
    excess = errors[:2].max() / errors[2:].min() - 1
    _timing.check("error above the best trial value's by", excess, 1e-6)
    gram, fair = data.T @ data, "NumPy, with an eigh for each group"
    contenders[fair] = lambda: by_eigh_for_each_group(data, images, labels, etas)
    contenders["its five eigh alone"] = lambda: [np.linalg.eigh(gram) for _ in range(5)]
    _timing.report(_timing.race(contenders), [fair])


def pairs(data):
    """An update of rank 50 to back-projection, from 600 measured pairs of 90° scans."""
    folder = data / "htc2022"
    geometry, _ = _ct.read_sinogram(folder, "01a_limited", SIZE)
    sinograms, images, _ = _ct.pairs(_ct.teaching_scans(folder, SIZE), geometry)
    A, count = _ct.projector(geometry, SIZE), len(images)
    P = jorim.baselines.fbp(A, filter="hann")
    problem = jorim.Problem.from_pairs(sinograms, images, ETA, P=P)
    back_projection = sparse_matrix(P.left.left)  # P weights the rays, filters, and back-projects
    weights = np.asarray(P.right.values).reshape(1, *A.out_shape)
    kernel = np.asarray(P.left.right.psf)[None]

    def with_numpy():
        filtered = scipy.signal.fftconvolve(weights * sinograms, kernel, "same", axes=-1)
        misfits = images.reshape(count, -1) - (back_projection @ filtered.reshape(count, -1).T).T
        return by_eigendecompositions(sinograms.reshape(count, -1), misfits, ETA, RANK)

    solution, contenders = _timing.both_ways(lambda problem: jorim.solve(problem, RANK), problem)
    gain = with_numpy()[2].sum()
    shortfall = (gain - solution.gains.sum()) / min(solution.f, gain)
    _timing.check("short of the optimum by", shortfall, 1e-4)
    _timing.report(_timing.race(contenders | {"NumPy and SciPy": with_numpy}))

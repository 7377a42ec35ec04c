"""Sparse inverses, against LSQR for a blur that varies, and a dense matrix for adaptive optics."""

import functools

import jax
import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import skimage.data
from _timing import check, once, peak_memory, race, report

import jorim

ETA, WEIGHTS, REACH = 0.003, 96, 9


def _psfs(rows, columns, size):
    """Gaussians that are 0.8 pixels wide, and grow along the radius to 2.5 in the corners."""
    y, x = (np.ravel(place)[:, None] / (size - 1) - 0.5 for place in (rows, columns))
    dy, dx = np.indices((2 * REACH + 1,) * 2).reshape(2, -1) - REACH
    angle, width = np.arctan2(y, x), 0.8 + 1.7 * np.hypot(x, y) / 0.5**0.5
    along, across = dx * np.cos(angle) + dy * np.sin(angle), dy * np.cos(angle) - dx * np.sin(angle)
    psfs = np.exp(-((along / width) ** 2 + (across / 0.8) ** 2) / 2)
    psfs[psfs < 1e-3] = 0
    return psfs / psfs.sum(axis=1, keepdims=True), dy, dx


def lens_matrix(size):
    """The blur as a CSR matrix, with each pixel's own PSF."""
    lines, x = [], np.arange(size)
    for y in range(size):
        psfs, dy, dx = _psfs(np.full(size, y), x, size)
        inside = (y + dy >= 0) & (y + dy < size) & (x[:, None] + dx >= 0) & (x[:, None] + dx < size)
        source, tap = np.nonzero(psfs * inside)
        places = np.int32(source), np.int32((y + dy[tap]) * size + source + dx[tap])
        lines.append(scipy.sparse.csr_array((psfs[source, tap], places), (size, size**2)))
    return scipy.sparse.vstack(lines, "csr").T.tocsr()


def lens_operator(size, count=17):
    """The same blur, interpolated between `count` × `count` PSFs."""
    psfs = _psfs(*np.indices((count, count)) * (size - 1) / (count - 1), size)[0]
    psfs = psfs.reshape(count, count, 2 * REACH + 1, -1)
    return jorim.operators.VaryingConvolution(psfs, (size, size))


def lens_problem(A, size):
    prior = jorim.priors.matern((size, size), size / 12, nu=0.5, variance=0.05, mean=0.5)
    return jorim.Problem(A, ETA, prior=prior)


def photograph(size):
    image = skimage.data.camera() / 255
    return scipy.ndimage.zoom(image, size / len(image), order=1)


def _rms(image, truth):
    return np.sqrt(np.mean((np.ravel(image) - truth.ravel()) ** 2))


def best_lsqr(A, b, truth):
    """LSQR from the mean image, stopped at the step with the least error; and that error."""
    mean = np.full(A.shape[1], 0.5, A.dtype)
    blurred = A @ mean

    def lsqr(steps):
        return mean + scipy.sparse.linalg.lsqr(A, b - blurred, atol=0, btol=0, iter_lim=steps)[0]

    error = functools.cache(lambda steps: _rms(lsqr(steps), truth))
    steps = 14
    while (better := min(max(steps - 1, 1), steps + 1, key=error)) and error(better) < error(steps):
        steps = better
    print(f"  LSQR is best after {steps} steps, with an RMS error of {error(steps):.4f}")
    return functools.partial(lsqr, steps), error(steps)


@jax.enable_x64(False)
def lens(small):
    """A blur that varies, on a photograph of 512², with 96 weights for each pixel; float32."""
    size = 72 if small else 512
    A, truth = lens_matrix(size).astype("f4"), photograph(size)
    b = np.float32(A @ truth.ravel() + ETA * np.random.default_rng(0).normal(size=size**2))
    lsqr, least = best_lsqr(A, b, truth)
    image_time = race({"LSQR": lsqr})["LSQR"]
    for name, blur in {"VaryingConvolution": lens_operator(size), "a CSR matrix": A}.items():
        problem = lens_problem(blur, size)
        update = functools.partial(jorim.sparse_update, problem, WEIGHTS)
        (first, _), (warm, solution) = once(update), once(update)
        print(f" from {name}: {solution}")
        print(f"  set-up {warm:.1f} s = {warm / image_time:.0f} LSQR images; first {first:.1f} s")
        R = jorim.inverse(problem, solution)
        frame = b.reshape(R.in_shape)
        first, image = once(functools.partial(R, frame))
        print(f"  first image {first:.2f} s")
        check("error over LSQR's least, less 1", _rms(image, truth) / least - 1, 0.02)
    stack = np.stack([frame] * 32)
    once(lambda: R(stack))
    times = race({"LSQR": lsqr, "jorim": lambda: R(frame), "jorim, in a stack": lambda: R(stack)})
    times["jorim, in a stack"] /= len(stack)
    report(times)


@jax.enable_x64(False)
def lens_memory(small):
    """The same blur as a VaryingConvolution: the process's peak at 512², and then at 1024²."""
    for size in [72] if small else [512, 1024]:
        problem, truth = lens_problem(lens_operator(size), size), photograph(size)
        seconds, solution = once(functools.partial(jorim.sparse_update, problem, WEIGHTS))
        b = problem.A(truth) + ETA * np.random.default_rng(0).normal(size=truth.shape)
        restored = jorim.inverse(problem, solution)(b)
        check("error over the blurred image's", _rms(restored, truth) / _rms(b, truth), 0.9)
        print(f"  {size}²: first call {seconds:.1f} s; process peak {peak_memory()}; {solution}")
        del solution


def wavefront_sensor(across):
    """A round Shack–Hartmann sensor in Fried's geometry, and von Kármán's turbulence."""
    y, x = np.nonzero(np.hypot(*np.indices((across, across)) - (across - 1) / 2) <= across / 2)
    corners = (y[:, None] + [0, 0, 1, 1]) * (across + 1) + x[:, None] + [0, 1, 0, 1]
    used, corners = np.unique(corners, return_inverse=True)
    values = np.tile([-0.5, 0.5, -0.5, 0.5, -0.5, -0.5, 0.5, 0.5], len(y))
    columns = np.tile(corners.reshape(-1, 4), 2).ravel()
    A = scipy.sparse.csr_array((values, columns, 4 * np.arange(2 * len(y) + 1)))
    r0, L0, n = 0.63, 25.0, len(used)
    points = 0.5 * np.stack(np.divmod(used, across + 1), axis=1)
    length, variance = L0 / (2 * np.pi) * (5 / 3) ** 0.5, 0.0863 * (L0 / r0) ** (5 / 3)
    prior = jorim.priors.matern(points, length, nu=5 / 6, variance=variance)
    piston = jorim.operators.LowRank(np.ones(n), np.ones(n) / n)
    return A, jorim.Problem(A, 0.3, prior=prior, target=jorim.operators.Identity(n) - piston)


@jax.enable_x64(False)
def adaptive_optics(small):
    """A wavefront reconstructor for 64 × 64 sub-apertures in a tenth of its weights; float32."""
    A, problem = wavefront_sensor(12 if small else 64)
    (m, n), G = A.shape, np.asarray(problem.prior.cov.to_dense(), float)
    S, F = A @ (A @ G).T + 0.09 * np.eye(m), (A @ G).T - (A @ G).mean(axis=1)
    dense = scipy.linalg.solve(S, F.T, assume_a="pos").T
    least = np.trace(G) - G.sum() / n - np.sum(dense * F)
    rank, count = (30, 64) if small else (130, 265)
    update = functools.partial(jorim.sparse_update, problem, count, rank=rank)
    (first, _), (warm, solution) = once(update), once(update)
    print(f"  {solution}; set-up {warm:.1f} s, first call {first:.1f} s")
    print(f"  {(count * n + rank * (m + n)) / (m * n):.1%} of the weights")
    R = jorim.inverse(problem, solution)
    change = R.to_dense() - dense
    check("f over the dense optimum's, less 1", np.sum(change @ S * change) / least, 0.03)
    matrix, b = (
        np.array(dense, "f4", order="C"),
        np.random.default_rng(0).normal(size=m).astype("f4"),
    )
    print(f"  first frame {once(lambda: R(b))[0]:.2f} s")
    products = {"NumPy's dense product": lambda: matrix @ b, "jorim": lambda: R(b)}
    times = race(
        {name: lambda f=f: [np.asarray(f()) for _ in range(100)] for name, f in products.items()}
    )
    report({name: seconds / 100 for name, seconds in times.items()})

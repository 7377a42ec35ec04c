"""The exact inverse of an instrument whose measurements each see a small region."""

import functools

import jax
import numpy as np
import scipy.sparse
from _sparse import ETA, best_lsqr, lens_matrix, lens_operator, lens_problem, photograph
from _timing import check, once, race, report

import jorim
from jorim._linalg.krylov import conjugate_gradients, tightest_rtol
from jorim.operators._algebra import operators_in
from jorim.operators._inverse import Inverse


@jax.jit
def _steps(inverse, b):
    products = inverse.operator.__matmul__, inverse.preconditioner.__matmul__
    return conjugate_gradients(*products, b[:, None], tightest_rtol(b.dtype), 5000).steps - 1


def _restored(problem, b, **options):
    """A function that gives the image of `bayes`, once its set-up has been timed."""
    seconds, R = once(functools.partial(jorim.baselines.bayes, problem, **options))
    restore = functools.partial(R, b.reshape(R.in_shape))
    first, _ = once(restore)
    inverse = next(op for op in operators_in(R) if isinstance(op, Inverse))
    steps = _steps(inverse, b if problem.observed is None else b * problem.observed)
    print(f"  first set-up {seconds:.1f} s, first image {first:.1f} s; {steps} iterations")
    return restore


def _check_optimal(problem, b, x, allowed):
    """The optimum has x = GAᴴ(b − Ax)/η². That magnifies errors, so it takes float64."""
    y = (b - problem.A @ np.ravel(x)) / problem.eta**2
    back = problem.A.H @ (y if problem.observed is None else y * problem.observed)
    expected, mean = problem.prior.cov @ back, problem.prior.mean
    expected += 0 if mean is None else mean * np.sum(mean * back)
    error = np.linalg.norm(expected - np.ravel(x)) / np.linalg.norm(expected)
    check("residual of the optimality condition", error, allowed)


def exact_lens(small):
    """bayes for a blur that varies, against LSQR stopped at its best step."""
    for size in [56] if small else [128, 512]:
        A, truth = lens_matrix(size), photograph(size)
        b = A @ truth.ravel() + ETA * np.random.default_rng(0).normal(size=size**2)
        for dtype in [np.float64] if small else [np.float64, np.float32]:
            print(f" {size}², {dtype.__name__}")
            with jax.enable_x64(dtype is np.float64):
                matrix, data = A.astype(dtype), b.astype(dtype)
                problem = lens_problem(matrix, size)
                ways = {"LSQR": best_lsqr(matrix, data, truth)[0]}
                ways["jorim, CSR"] = _restored(problem, data)
                if dtype is np.float64:
                    exact = np.asarray(ways["jorim, CSR"]())
                    _check_optimal(problem, b, exact, 1e-3)
                else:
                    error = np.linalg.norm(ways["jorim, CSR"]() - exact) / np.linalg.norm(exact)
                    check("difference from float64", error, 2e-3)
                if not small:
                    varying = lens_problem(lens_operator(size), size)
                    ways["jorim, VaryingConvolution"] = _restored(varying, data)
                    report(race(ways))


def _against_plain(problem, truth, small):
    b = np.asarray(problem.A @ truth.ravel())
    b = b + ETA * np.random.default_rng(0).normal(size=len(b))
    ways = {"jorim": _restored(problem, b)}
    _check_optimal(problem, b, ways["jorim"](), 1e-3)
    if not small:  # with no memory for the sparse factor; it may take minutes, and not converge
        ways["Nyström or filter"] = _restored(problem, b, max_bytes=0)
        report(race(ways))


def scattered(small):
    """bayes for samples at a fifth of the pixels of 256², with and without the sparse factor."""
    size = 104 if small else 256
    chosen = np.random.default_rng(0).permutation(size**2)[: size**2 // 5]
    A = scipy.sparse.eye_array(size**2, format="csr")[chosen]
    _against_plain(lens_problem(A, size), photograph(size), small)


def dead_voxels(small):
    """The same for a blurred volume of 32³, with 2 % of its voxels dead."""
    shape, rng = (20 if small else 32,) * 3, np.random.default_rng(0)
    psf = np.exp(-np.sum((np.indices((5, 5, 5)) - 2) ** 2, axis=0) / 1.5)
    A = jorim.operators.Convolution(psf / psf.sum(), shape, boundary="constant")
    prior = jorim.priors.matern(shape, 4.0, nu=0.5, variance=0.05)
    problem = jorim.Problem(A, ETA, prior=prior, observed=rng.uniform(size=shape) > 0.02)
    _against_plain(problem, np.asarray(A(A(rng.normal(size=shape)))), small)

"""Precondition conjugate gradients on a changed system with an updated inverse.

The system is Tikhonov's, (AᵀA + η²I)x = Aᵀb. For any inverse R, the covariance of its error,

    C = (I − RA)(I − RA)ᵀ + η²RRᵀ,

is positive definite, and is η²(AᵀA + η²I)⁻¹ if R is Tikhonov's inverse. Its trace is f. So C is a
preconditioner, and the optimal update is the one that improves it most in that sense.
"""

import _common
import jax
import numpy as np
import scipy.sparse.linalg
from matplotlib import pyplot

import jorim
from jorim.operators import Diagonal
from jorim.testproblems import add_noise, blur, heat

RTOL = 1e-8


def gaussian(width):
    profile = np.exp(-(np.arange(-5, 6) ** 2) / (2 * width**2))
    return np.outer(profile, profile) / profile.sum() ** 2


def changes(size):
    """For each kind of change: A before, A after, a true signal, and η."""
    before, pulse = heat(size**2 // 4, 1.0)
    yield "heat, κ from 1 to 1.5", before, heat(size**2 // 4, 1.5)[0], pulse, 1e-4

    before, phantom = blur(size, gaussian(1.5))
    alive = np.ones((size, size))
    alive[size // 4 : 3 * size // 8, size // 4 : 3 * size // 8] = 0
    yield "blur, a patch of pixels dies", before, Diagonal(alive) @ before, phantom, 1e-3
    yield "blur, width from 1.5 to 1.7", before, blur(size, gaussian(1.7))[0], phantom, 1e-3


@jax.jit
def normal_product(A, eta, x):
    return A.H @ (A @ x) + eta**2 * x


@jax.jit
def covariance_product(A, eta, R, x):
    """Cx, with one product by each of A, Aᵀ, R and Rᵀ."""
    weights = R.H @ x
    missed = x - A.H @ weights
    return missed - R @ (A @ missed - eta**2 * weights)


def residuals(A, eta, b, R):
    """The relative residual at each iteration of SciPy's CG, preconditioned by R if it is given."""

    def for_scipy(product, *arguments):
        return scipy.sparse.linalg.LinearOperator(
            (A.shape[1],) * 2, lambda x: np.array(product(A, eta, *arguments, x)), dtype=float
        )

    system, rhs, norms = for_scipy(normal_product), np.array(A.H @ b), [1.0]
    _, unfinished = scipy.sparse.linalg.cg(
        system,
        rhs,
        rtol=RTOL,
        M=None if R is None else for_scipy(covariance_product, R),
        callback=lambda x: norms.append(_common.error(system @ x, rhs)),
    )
    if unfinished:
        raise RuntimeError(f"conjugate gradients did not converge in {unfinished} iterations")
    return norms


def compare(before, after, truth, eta, rank):
    b = add_noise(after(truth), 0.01).ravel()
    stale = jorim.baselines.tikhonov(before, eta)
    problem = jorim.Problem(after, eta, P=stale)
    updated = jorim.inverse(problem, jorim.solve(problem, rank, accuracy=1e-2))
    inverses = {"none": None, "stale": stale, "updated": updated}
    return {label: residuals(after, eta, b, R) for label, R in inverses.items()}


def main(argv=None):
    args = _common.command_line(__doc__).parse_args(argv)
    _common.use_double_precision()
    size, rank = (16, 8) if args.small else (64, 32)

    print(f"Iterations to a residual of {RTOL:g}, with an update of rank {rank}")
    _, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
    iterations = {}
    for ax, (name, *change) in zip(axes, changes(size), strict=True):
        curves = compare(*change, rank)
        iterations[name] = {label: len(norms) - 1 for label, norms in curves.items()}
        print(
            f"  {name:<30}", *(f"{label} {count:<5}" for label, count in iterations[name].items())
        )
        for label, norms in curves.items():
            ax.loglog(np.arange(1, len(norms)), norms[1:], label=f"{label}: {len(norms) - 1}")
        ax.set(title=name, xlabel="iteration")
        ax.legend(loc="lower left", edgecolor="none")
    axes[0].set_ylabel("relative residual")
    _common.save(axes, args.output, "precondition")
    return iterations


if __name__ == "__main__":
    main()

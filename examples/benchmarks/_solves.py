"""One solve against SciPy's best."""

import functools

import _reference_methods as references
import numpy as np
import repair_eit
import scipy.fft
import scipy.io
import scipy.spatial
from _timing import both_ways, check, once, product_floor, race, report

import jorim
from jorim._model import cosine_basis
from jorim.operators import Dense
from jorim.operators._cosine import Cosine
from jorim.operators._structure import fastest_form


def _ours(make, operators, rank, accuracy):
    """Time the first call, and return the solution with the contenders for a race."""
    solve = functools.partial(jorim.solve, rank=rank, accuracy=accuracy)
    solution, contenders = both_ways(solve, make(**operators))
    count, columns, redo = product_floor(lambda **counted: solve(make(**counted)), **operators)
    print(f"  {solution}\n  {count} products of {columns} columns in all")
    return solution, contenders | {"its products alone": redo}


def _dense(A, eta, G, P, rank, observed=None):
    def make(A, P, cov=None):
        return jorim.Problem(A, eta, prior=jorim.Prior(cov=cov), P=P, observed=observed)

    operators = {"A": Dense(A), "P": Dense(P)} | ({} if G is None else {"cov": Dense(G)})
    solution, contenders = _ours(make, operators, rank, 1e-4)

    keep = slice(None) if observed is None else observed
    whole, stored = A, P
    A, P, noise = A[keep], P[:, keep], np.broadcast_to(eta, len(A))[keep] ** 2

    def gain(X, Y):
        GAtY = A.T @ Y if G is None else G @ (A.T @ Y)
        SY = A @ GAtY + noise[:, None] * Y
        return 2 * np.sum(X * (GAtY - P @ SY)) - np.sum((X.T @ X) * (Y.T @ SY))

    best = gain(*references.closed_form(A, noise, G, P, rank))

    def shortfall(X, Y):
        return (best - gain(X, Y)) / min(best, float(solution.f))

    tolerances = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
    tol = next(
        t for t in tolerances if shortfall(*references.lanczos(A, noise, G, P, rank, t)) < 1e-4
    )
    X, Y = np.array(solution.X), np.array(solution.Y)[keep]
    check("short of the optimum by", shortfall(X, Y), 1e-4)
    theirs = {  # from the same arrays and mask as ours
        "refit": lambda: references.refit(whole[keep], noise, G),
        "closed form": lambda: references.closed_form(whole[keep], noise, G, stored[:, keep], rank),
        "eigsh": lambda: references.lanczos(whole[keep], noise, G, stored[:, keep], rank, tol),
    }
    report(race(contenders | theirs), fair=theirs)


@functools.cache
def tank_files(data):
    return repair_eit.published(data / "ktc2023")


def tank_arrays(data):
    tank = tank_files(data)
    squares = scipy.spatial.distance.cdist(tank["nodes"], tank["nodes"], "sqeuclidean")
    G = 0.0025 * np.exp(-squares / (2 * 0.0379**2)) + 1e-9 * np.eye(len(squares))
    alive = ~tank["uses_electrode"][:2].any(axis=0)
    return np.asarray(tank["jacobian"], float), tank["noise_std"], G, alive


def eit(data):
    """Measured EIT repair, rank 30."""
    A, eta, G, alive = tank_arrays(data)
    _dense(A, eta, G, references.refit(A, eta**2, G), 30, alive)


def heat_matrix(n, kappa):
    return np.array(jorim.testproblems.heat(n, kappa)[0].matrix)


def heat(small):
    """Heat, n = 4000, dense, κ from 1 to 1.01, rank 8."""
    n = 300 if small else 4000
    _dense(
        heat_matrix(n, 1.01), 0.02, None, references.refit(heat_matrix(n, 1.0), 0.02**2, None), 8
    )


def _experiment1(n):
    rng = np.random.default_rng(0)
    M = rng.standard_normal((n, n + 1))
    return heat_matrix(n, 1.0), M @ M.T, rng.standard_normal((n, n))


def experiment1(small):
    """Experiment 1, n = 1000, rank 50."""
    A, G, P = _experiment1(300 if small else 1000)
    _dense(A, 0.02, G, P, 5 if small else 50)


def rank_update(small):
    """Experiment 1 by the paper's algorithm."""
    (A, G, P), rank = _experiment1(300 if small else 1000), 5 if small else 50
    problem = jorim.Problem(A, 0.02, prior=jorim.Prior(cov=G), P=P)
    solution, contenders = both_ways(lambda problem: jorim.rank_update(problem, rank), problem)
    theirs = {"closed form": lambda: references.closed_form(A, 0.02**2, G, P, rank)}
    best = jorim.objective(problem, *theirs["closed form"]())
    print(f"  {solution}")
    check(
        "f above the optimum by", jorim.objective(problem, solution.X, solution.Y) / best - 1, 1e-3
    )
    report(race(contenders | theirs))


def _matrix_free(make, operators, rank, functions, most):
    solution, contenders = _ours(make, operators, rank, 1e-3)
    problem = make(**operators)
    # A reference that is a little short only makes lobpcg's goal easier.
    best = float(jorim.solve(problem, rank, accuracy=1e-4, max_iterations=5000).gains.sum())
    scale = min(best, float(solution.f))
    check("short of the optimum by", (best - float(solution.gains.sum())) / scale, 1e-3)
    # lobpcg has no test for an accuracy in f, so it is told how many iterations get there.
    options = []
    for width in (rank, rank + 3):
        run = functools.partial(references.by_lobpcg, *functions, problem.shape, width)
        seconds, (_, history) = once(lambda run=run: run(most))
        there = np.flatnonzero(best - history[:, :rank].sum(axis=1) <= 1e-3 * scale)
        count, unfinished = (there[0], "") if len(there) else (most, ", still short")
        label = f"lobpcg, {width} wide, {count} iterations{unfinished}"
        options.append((seconds / len(history) * count, label, functools.partial(run, count)))
    theirs = dict([min(options)[1:]])
    report(race(contenders | theirs), fair=theirs)


def mri(data):
    """MRI, Prior(var=μ), rank 5, accuracy 10⁻³."""
    stack = scipy.io.loadmat(data / "mri.mat")["D"][:, :, 0].astype(float)
    mean, eta = np.delete(stack[..., 7:22], 7, axis=2).mean(axis=2), 0.02831
    A, _ = jorim.testproblems.blur(mean, 11)
    box = np.cos(np.pi * np.outer(np.arange(128), np.arange(-5, 6)) / 128).mean(axis=1)
    response = np.outer(box, box)

    def filtering(gains):
        def apply(V):
            spectra = scipy.fft.dctn(V.T.reshape(-1, 128, 128), axes=(1, 2), workers=-1)
            return scipy.fft.idctn(spectra * gains, axes=(1, 2), workers=-1).reshape(-1, 128**2).T

        return apply

    blur, P = filtering(response), filtering(response / (response**2 + eta**2))
    T = filtering(1 / (mean.mean() * response**2 + eta**2))
    functions = (blur, blur, lambda V: mean.reshape(-1, 1) * V, eta**2, P, P, T)

    def make(A, P, C):
        cosine_basis.Cosine = lambda _: C  # the iteration's products are these: count them
        return jorim.Problem(A, eta, prior=jorim.Prior(var=mean), P=P)

    operators = {"A": fastest_form(A), "P": jorim.baselines.tikhonov(A, eta)}
    _matrix_free(make, operators | {"C": Cosine(mean.shape)}, 5, functions, most=60)


def tomography(small):
    """Experiment 3, rank 4, accuracy 10⁻³."""
    size, angles, steps = (
        (24, np.arange(0, 180, 12), 10) if small else (128, np.arange(0, 180, 3), 46)
    )
    before, x = jorim.testproblems.tomography(size, angles)
    A, _ = jorim.testproblems.tomography(size, angles + 1)
    b = jorim.testproblems.add_noise(before(x), 0.005)
    P = jorim.baselines.golub_kahan(before, b, steps, reorthogonalize=False)
    U, V = np.array(P.operator.X), np.array(P.operator.Y)
    matrix = A.operator._to_scipy().tocsr()
    transpose = matrix.T.tocsr()
    functions = (matrix.dot, transpose.dot, lambda Z: Z, 0.08**2)
    functions += (lambda Z: U @ (V.T @ Z), lambda Z: V @ (U.T @ Z), None)
    _matrix_free(
        lambda A, P: jorim.Problem(A, 0.08, P=P),
        {"A": A, "P": P},
        4,
        functions,
        most=30 if small else 300,
    )

"""Sequences, derivatives, and the use of a stored inverse."""

import functools
import operator

import _reference_methods as references
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse.linalg
from _solves import heat_matrix, tank_arrays, tank_files
from _timing import both_ways, check, once, race, relative_error, report

import jorim
from jorim.operators._assembly import sparse_matrix
from jorim.testproblems import heat


def track(small):
    """track, 100 values of κ, n = 2000, rank 16."""
    n, kappas = (300, np.linspace(1, 1.03, 4)) if small else (2000, np.linspace(1, 2, 100))
    P = jnp.asarray(references.refit(heat_matrix(n, 1.0), 0.02**2, None))

    def build(kappa):
        return jorim.Problem(heat(n, kappa)[0], 0.02)

    loose = functools.partial(jorim.solve, accuracy=1e-2)
    ours = {
        "jorim": lambda: jorim.track(build, kappas, P, 16),
        "jorim, accuracy 1e-2": lambda: jorim.track(build, kappas, P, 16, solver=loose),
    }
    inside = jax.jit(lambda P: jorim.track(build, kappas, P, 16))
    ours["jorim inside jit"] = lambda: inside(P)
    A = heat_matrix(n, kappas[-1])
    best = jorim.objective(jorim.Problem(A, 0.02, P=references.refit(A, 0.02**2, None)))
    for name, function in ours.items():
        first, result = once(function)
        above = jorim.objective(jorim.Problem(A, 0.02, P=result.inverse)) / best - 1
        check(f"{name}, first call {first:.2f} s; the last f is above a refit's by", above, 1e-3)
    # A factorisation takes the same time for any κ, so one stands for them all.
    theirs = {
        "refit": lambda: references.refit(A, 0.02**2, None),
        "SVD": lambda: references.svd_refit(A, 0.02**2),
    }
    times = race(ours | theirs)
    print("  for each step:")
    report(times | {name: times[name] / len(kappas) for name in ours})


def sweep(small):
    """sweep, 256 problems, n = 128, rank 8."""
    kappas = np.linspace(1, 2, 8 if small else 256)
    P = references.refit(heat_matrix(128, 1.0), 0.02**2, None)
    matrices = [heat_matrix(128, kappa) for kappa in kappas]

    def build(kappa):
        return jorim.Problem(heat(128, kappa)[0], 0.02, P=P)

    found, contenders = both_ways(lambda kappas: jorim.sweep(build, kappas, 8), kappas)
    mesh = jax.make_mesh((jax.device_count(),), ("cores",))
    spread = functools.partial(jorim.sweep, build, kappas, 8, mesh=mesh)
    print(f"  with a device for each core {once(spread)[0]:.2f} s")

    def loop():
        return [references.closed_form(A, 0.02**2, None, P, 8) for A in matrices]

    X, Y = loop()[-1]
    check("off SciPy's update by", relative_error(found.X[-1] @ found.Y[-1].T, X @ Y.T), 1e-6)
    report(race(contenders | {"jorim, a device for each core": spread, "loop": loop}))


def electrodes(data):
    """sweep over the failure of each of 16 electrodes of the measured tank, rank 20."""
    A, eta, G, _ = tank_arrays(data)
    failures = tank_files(data)["uses_electrode"][:16]
    GAt = G @ A.T
    S_inverse = np.linalg.inv(A @ GAt + np.diag(eta**2))
    P = GAt @ S_inverse
    problem = jorim.Problem(A, eta, prior=jorim.Prior(cov=G), P=P)

    def correction(lost):
        block = scipy.linalg.cho_factor(S_inverse[np.ix_(lost, lost)], **references.FAST)
        return scipy.linalg.cho_solve(block, S_inverse[lost], **references.FAST)

    def repairs(problem):
        return jorim.sweep(lambda lost: problem.replace(observed=~lost), failures, 20)

    found, ours = both_ways(repairs, problem)
    keep = ~failures[0]
    best = references.closed_form(A[keep], eta[keep] ** 2, G, P[:, keep], 20)
    reduced = jorim.Problem(A[keep], eta[keep], prior=problem.prior, P=P[:, keep])
    least = jorim.objective(reduced, *best)
    excess = jorim.objective(reduced, found.X[0], found.Y[0][keep]) - least
    check("the first is short by", excess / min(least, found.gains[0].sum()), 1e-4)
    theirs = {
        "Schur complement of S⁻¹, times GAᵀ": lambda: [
            GAt @ (S_inverse - S_inverse[:, lost] @ correction(lost)) for lost in failures
        ],
        "the same applied to P": lambda: [P - P[:, lost] @ correction(lost) for lost in failures],
    }
    report(race(ours | theirs))


def gradients(small):
    """value_and_grad on the heat problem, n = 2000, rank 8."""
    n = 300 if small else 2000
    A, x = heat(n)
    P, b = jorim.baselines.tikhonov(A, 0.02), A(x)

    def solved(kappa, P):
        problem = jorim.Problem(heat(n, kappa)[0], 0.02, P=P)
        return problem, jorim.solve(problem, 8)

    def loss(kappa, P):
        return jnp.sum((jorim.inverse(*solved(kappa, P))(b) - x) ** 2)

    functions = {
        "solve": jax.jit(lambda kappa, P: solved(kappa, P)[1]),
        "f": jax.jit(jax.value_and_grad(lambda kappa, P: solved(kappa, P)[1].f)),
        "reconstruction loss": jax.jit(jax.value_and_grad(loss)),
    }
    contenders = {name: lambda f=f: f(1.01, P) for name, f in functions.items()}
    first = {name: once(function)[0] for name, function in contenders.items()}
    # An estimated f and its slope may come from different probes. The loss depends on none.
    above, below = (functions["reconstruction loss"](1.01 + step, P)[0] for step in (1e-4, -1e-4))
    slope = contenders["reconstruction loss"]()[1]
    check("the loss's slope, against a difference", abs((above - below) / 2e-4 / slope - 1), 1e-2)
    times = race(contenders)
    for name, seconds in times.items():
        ratio = seconds / times["solve"]
        print(
            f"  {name:<20}{1e3 * seconds:6.0f} ms = {ratio:.2f} solves; first {first[name]:.1f} s"
        )


def apply(data):
    """The EIT inverse of rank 60 on 1000 frames."""
    A, eta, G, _ = tank_arrays(data)
    problem = jorim.Problem(A, eta, prior=jorim.Prior(cov=G))
    R, full = jorim.inverse(problem, jorim.solve(problem, 60)), references.refit(A, eta**2, G)
    frames = np.random.default_rng(0).standard_normal((1000, len(A)))
    images, contenders = both_ways(lambda R, frames: R(frames), R, jnp.asarray(frames))
    check("off its matrix by", relative_error(images, frames @ np.asarray(R.to_dense()).T), 1e-12)
    contenders["jorim, NumPy frames"] = lambda: R(frames)
    report(race(contenders | {"full matrix": lambda: frames @ full.T}))


def _ten_times(function, *arguments):
    return lambda: [jax.block_until_ready(function(*arguments)) for _ in range(10)]


def products(small):
    """Ten sparse or convolution products."""
    size, rng = 32 if small else 128, np.random.default_rng(0)
    A, _ = jorim.testproblems.tomography(size)
    matrix = sparse_matrix(A)
    cases = {
        f"sparse {name}, {columns} wide": (op, columns, {"CSR": csr.dot})
        for columns in (8, 1)
        for name, op, csr in [("forward", A, matrix), ("adjoint", A.H, matrix.T.tocsr())]
    }
    psf = rng.uniform(size=(11, 11))
    blur, pad = jorim.operators.Convolution(psf, (size, size)), [(0, 0), (5, 5), (5, 5)]

    def convolve(X):
        images = np.pad(X.T.reshape(-1, size, size), pad, "symmetric")
        with scipy.fft.set_workers(-1):
            return scipy.signal.fftconvolve(images, psf[None], "valid", axes=(1, 2))

    def direct(X):
        return scipy.ndimage.convolve(X.T.reshape(-1, size, size), psf[None])

    # SciPy has no adjoint for reflecting edges. Its forward product, which is less work, stands in.
    for name, op in [("forward", blur), ("adjoint", blur.H)]:
        cases[f"convolution {name}, 8 wide"] = op, 8, {"fftconvolve": convolve, "ndimage": direct}
    for name, (op, columns, theirs) in cases.items():
        X = rng.standard_normal((op.shape[1], columns))
        print(f" {name}")
        found, ours = both_ways(operator.matmul, op, jnp.asarray(X))
        if "CSR" in theirs:
            check("off CSR by", relative_error(found, theirs["CSR"](X)), 1e-12)
        elif op is blur:
            check("off ndimage by", relative_error(found.T.ravel(), direct(X).ravel()), 1e-12)
        contenders = {label: _ten_times(function) for label, function in ours.items()}
        report(race(contenders | {label: _ten_times(f, X) for label, f in theirs.items()}))


def break_even(small):
    """How many right-hand sides it takes to beat LSQR: heat, n = 4000, κ from 1 to 1.01."""
    n = 300 if small else 4000
    A, x = heat_matrix(n, 1.01), np.array(heat(n)[1])
    problem = jorim.Problem(A, 0.02, P=references.refit(heat_matrix(n, 1.0), 0.02**2, None))
    b = np.array(jorim.testproblems.add_noise(A @ x, 0.01))
    first, solution = once(lambda: jorim.solve(problem, 8))
    R, exact = jorim.inverse(problem, solution), references.refit(A, 0.02**2, None) @ b
    error = np.linalg.norm(R(b) - exact)
    check("the share of P's error that is left", error / np.linalg.norm(problem.P(b) - exact), 1)

    def lsqr(steps):
        return scipy.sparse.linalg.lsqr(A, b, damp=0.02, atol=0, btol=0, iter_lim=steps)[0]

    steps = next(k for k in range(1, n) if np.linalg.norm(lsqr(k) - exact) <= error)
    times = race(
        {"solve": lambda: jorim.solve(problem, 8), "R": lambda: R(b), "LSQR": lambda: lsqr(steps)}
    )
    saved = times["LSQR"] - times["R"]
    print("  " + "; ".join(f"{name} {1e3 * seconds:.1f} ms" for name, seconds in times.items()))
    print(f"  LSQR takes {steps} steps to come as near Tikhonov's answer")
    print(
        f"  break-even: {times['solve'] / saved:.1f} solves, {first / saved:.0f} with compilation"
    )

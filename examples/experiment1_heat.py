"""Experiment 1 of the paper, on the inverse heat equation.

First the risk against the rank, for the optimum (ORIM) and three other methods. Then a sequence of
problems with κ from 1 to 2, in which one inverse is updated rather than recomputed.
"""

import time

import _common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from matplotlib import pyplot

import jorim
from jorim.baselines import tikhonov, truncated_tikhonov, tsvd
from jorim.testproblems import heat

ETA = 0.02
TOLERANCES = (1e-3, 1e-5)  # the first is the paper's


def random_problem(n):
    """The heat equation with a prior's factor M and an inverse P of standard normal entries."""
    rng = np.random.default_rng(0)
    M, P = rng.standard_normal((n, n + 1)), rng.standard_normal((n, n))
    return jorim.Problem(heat(n)[0], ETA, prior=jorim.Prior(factor=M), P=P)


def risk_by_rank(problem, update):
    """f = ‖(P + XYᵀ)·[AM ηI] − [M 0]‖², as the columns of an update are added one by one."""
    A, M, P = (np.asarray(op.to_dense()) for op in (problem.A, problem.prior.factor, problem.P))
    C = np.hstack([A @ M, ETA * np.eye(len(A))])
    misfit = P @ C - np.hstack([M, np.zeros_like(P)])
    risks = [np.vdot(misfit, misfit)]
    for x, row in zip(np.transpose(update.X), np.transpose(update.Y) @ C, strict=True):
        misfit += np.outer(x, row)
        risks.append(np.vdot(misfit, misfit))
    return np.array(risks)


def compare_ranks(n, rank):
    problem = random_problem(n)
    zero_mean = jorim.Prior(factor=problem.prior.factor.to_dense()[:, :-1])
    updates = {
        "TSVD": tsvd(problem.A, rank),
        "truncated Tikhonov": truncated_tikhonov(problem.A, ETA, rank),
        "ORIM₀": jorim.closed_form(problem.replace(prior=zero_mean, P=None), rank),
        "ORIM": jorim.closed_form(problem, rank),
    }
    risks = {label: risk_by_rank(problem, update) for label, update in updates.items()}
    print(f"f is {risks['ORIM'][0]:,.0f} at rank 0. At rank {rank}:")
    for label, f in risks.items():
        print(f"  {label:<20} {f[-1]:,.0f}")
    excess = risk_by_rank(problem, jorim.rank_update(problem, rank)) / risks["ORIM"] - 1
    print(f"rank_update is within {np.abs(excess).max():.1e} of the optimal f at every rank")
    return risks


def follow_kappa(n, kappas, rank, draws):
    """Errors by κ and by draw of the noise. All draws share one sequence of inverses."""
    x = heat(n)[1]
    clean = np.array([heat(n, kappa)[0] @ x for kappa in kappas])
    data = clean[:, None] + ETA * np.random.default_rng(0).standard_normal((len(kappas), draws, n))
    images = {"Tikhonov": [b @ by_cholesky(n, k).T for k, b in zip(kappas, data, strict=True)]}

    def build(kappa):
        return jorim.Problem(heat(n, kappa)[0], ETA)

    first = tikhonov(build(kappas[0]).A, ETA)
    for tol in TOLERANCES:
        path = jorim.track(build, kappas[1:], first, rank, tol=tol, data=data[1:])
        images[f"updates, tol {tol:.0e}"] = [first(data[0]), *path.reconstructions]
        ranks = path.solutions.rank
        print(f"With tol {tol:.0e}, the updates have ranks from {ranks.min()} to {ranks.max()}")

    errors = {label: _common.error(np.array(stack), x, axis=2) for label, stack in images.items()}
    print(f"Median error over {draws} draws at the last κ, and its largest ratio to Tikhonov's")
    for label, values in errors.items():
        median = np.median(values, axis=1)
        ratio = median / np.median(errors["Tikhonov"], axis=1)
        print(f"  {label:<20} {median[-1]:.4f}  {ratio.max():.3f}")
    return errors


def by_cholesky(n, kappa):
    A = np.asarray(heat(n, kappa)[0].matrix)
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(A.T @ A + ETA**2 * np.eye(n)), A.T)


def by_svd(n, kappa):
    U, sigma, Vt = scipy.linalg.svd(np.asarray(heat(n, kappa)[0].matrix))
    return Vt.T * (sigma / (sigma**2 + ETA**2)) @ U.T


def time_steps(n, kappas, spacing, rank, repeats=5):
    """Seconds to get the inverse at each of `kappas`; an update starts from that at κ − spacing."""

    @jax.jit
    def by_update(P, kappa):
        problem = jorim.Problem(heat(n, kappa)[0], ETA, P=P)
        return jorim.inverse(problem, jorim.solve(problem, rank, tol=TOLERANCES[-1])).to_dense()

    def seconds(function, *arguments):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        return time.perf_counter() - start

    by_update(jnp.zeros((n, n)), kappas[0])  # compiles
    times = {"SVD": [], "Cholesky": [], "update": []}
    for kappa in kappas:
        P = jnp.asarray(by_cholesky(n, kappa - spacing))
        calls = (by_svd, n), (by_cholesky, n), (by_update, P)
        for label, call in zip(times, calls, strict=True):
            times[label].append([seconds(*call, kappa) for _ in range(repeats)])
    print("Milliseconds for one inverse: median (quartiles)")
    for label, values in times.items():
        low, median, high = 1e3 * np.percentile(values, [25, 50, 75])
        print(f"  {label:<20} {median:.1f} ({low:.1f} to {high:.1f})")
    return times


def draw_quartiles(kappas, samples, ylabel):
    _, ax = pyplot.subplots(figsize=(5.5, 3.6), layout="constrained")
    for label, values in samples.items():
        low, median, high = np.percentile(values, [25, 50, 75], axis=1)
        ax.plot(kappas, median, label=label)
        ax.fill_between(kappas, low, high, alpha=0.2)
    ax.set(xlabel="κ", ylabel=f"{ylabel}: median and quartiles")
    ax.legend(frameon=False)
    return ax


def main(argv=None):
    args = _common.command_line(__doc__).parse_args(argv)
    _common.use_double_precision()
    n, rank, steps = (200, 16, 20) if args.small else (1000, 50, 100)

    risks = compare_ranks(n, rank)
    ax = jorim.plot.risk(risks)
    ax.legend(frameon=False, loc=(0.55, 0.13))
    _common.save(ax, args.output, "experiment1_risk")

    kappas, rank = np.linspace(1, 2, steps), min(rank, 16)
    errors = follow_kappa(n, kappas, rank, draws=50)
    _common.save(draw_quartiles(kappas, errors, "error"), args.output, "experiment1_errors")

    timed = np.linspace(kappas[1], 2, 6)
    times = time_steps(n, timed, kappas[1] - kappas[0], rank)
    _common.save(draw_quartiles(timed, times, "seconds"), args.output, "experiment1_times")
    return risks, errors


if __name__ == "__main__":
    main()

"""What a user waits for once: tracing and compiling."""

import jax
import jax.numpy as jnp
import numpy as np
from _ordinary import dead_detector
from _reference_methods import refit
from _solves import heat_matrix
from _timing import check, once

import jorim


def _repair(n):
    P = refit(heat_matrix(n, 1.0), 0.02**2, None)
    return jorim.Problem(heat_matrix(n, 1.0), 0.02, P=P, observed=np.arange(n) % 7 != 3)


def _blur(size):
    phantom = np.array(jorim.testproblems.shepp_logan(size))
    examples = [np.roll(phantom, shift, axis=shift % 2) for shift in range(-7, 7)]
    A, _ = jorim.testproblems.blur(phantom, 11)
    prior = jorim.priors.from_samples(np.stack(examples), shrinkage=0.5)
    return jorim.Problem(A, 0.01, prior=prior, P=jorim.baselines.tikhonov(A, 0.03))


def _gradient(problem, rank):
    def loss(eta):
        solution = jorim.solve(problem.replace(eta=eta), rank)
        return jnp.sum((solution.X @ solution.Y.sum(axis=0)) ** 2), solution

    return jax.grad(loss, has_aux=True)(problem.eta)[::-1]


def first_calls(small):
    """The first call less a warm one, directly and inside jit, and the fused kernels inside jit."""
    cases = {"dense, n = 100": (jorim.solve, _repair(100), 16)}
    if not small:
        large = _repair(1500)
        cases |= {
            "dense, n = 1500": (jorim.solve, large, 16),
            "blur with a learned prior, 128²": (jorim.solve, _blur(128), 14),
            "CT with a dead detector, 48²": (jorim.solve, dead_detector(48, 36), 36),
            "rank_update, n = 1500": (jorim.rank_update, large, 4),
            "gradient of X and Y, n = 1500": (_gradient, large, 16),
        }
    for name, (solver, problem, rank) in cases.items():

        def run(problem, solver=solver, rank=rank):
            return solver(problem, rank)

        inside, waits = jax.jit(run), []
        for way in (run, inside):
            jax.clear_caches()
            (first, _), (warm, result) = (once(lambda f=way, p=problem: f(p)) for _ in range(2))
            waits.append(first - warm)
        kernels = inside.lower(problem).compile().as_text().count(" fusion(")
        print(f"  {name}: {waits[0]:.1f} s; inside jit {waits[1]:.1f} s, {kernels} kernels")
        check("status", (result[0] if solver is _gradient else result).status, 0)

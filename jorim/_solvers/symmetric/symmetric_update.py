"""The symmetric update XXᴴ: its checks, its status and its derivatives. `quartic` has its f."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import as_count, as_scalar, epsilon, is_traced
from jorim._core.control import compiled, frozen, nan_unless, with_derivatives_of
from jorim._core.tangents import implicit_root
from jorim._core.typing import ScalarLike
from jorim._linalg.columns import dots, inner
from jorim._linalg.krylov import implicit_solve, tightest_rtol
from jorim._linalg.perturbation import rotation
from jorim._model.costs import require_memory_for_rank
from jorim._model.products import Model
from jorim._problem.problem import Problem
from jorim._problem.status import warn_unless_converged
from jorim._problem.update import as_rank
from jorim._risk.risk import probes_for, risk
from jorim._risk.solution import Solution, blank
from jorim._solvers.convergence import Findings, with_status
from jorim._solvers.derivative import with_stationary_risk
from jorim._solvers.symmetric.descent import local_minimum
from jorim._solvers.symmetric.quartic import Units, gains_of, gauged, newton_step

_NEGLIGIBLE = 100
"""A gain is a difference of two terms. Below this × eps × the largest gain, it counts as zero."""


def symmetric(
    problem: Problem,
    rank: int,
    *,
    accuracy: ScalarLike = 1e-4,
    max_iterations: int = 5000,
    key: Array | None = None,
    probes: int | None = None,
    progress: bool = False,
) -> Solution:
    """Find a positive semidefinite update XXᴴ, for a problem whose inverse is square.

    Use it where the inverse must stay symmetric, as a preconditioner for conjugate gradients must.
    The expected squared error f is a quartic in X that is not convex, so the result is a local
    minimum. It is found by the L-BFGS method of optax.

    The rows of X for measurements that are not observed are zero, so that the update stays
    symmetric when it is applied.

    Args:
        problem: the `Problem`. Its inverse must be square, m × m.
        rank: the number of columns, an int from 0 to m. It cannot be traced.
        accuracy: how close f must come to a local minimum, measured as for `solve`.
        max_iterations: the limit for each of three runs of L-BFGS.
        key: a `jax.random.key` for the random starts and probes, which are otherwise fixed.
        probes: how many random vectors to estimate f from; m or more gives the exact value. By
            default f is exact where that takes at most 4096 products.
        progress: whether to show a progress bar.

    Returns:
        A `Solution` with Y = X of shape (m, rank), whose columns are orthogonal but not of unit
        length. `unique` is false and `next_gain` is zero, since neither is known.

    Raises:
        TypeError: if an argument is of the wrong kind, or `rank` is traced.
        ValueError: if the inverse is not square, or a number is out of range.

    Warns:
        ConvergenceWarning: outside `jit`, if the solution has not converged.

    Example:
        Improve the simplest symmetric inverse of a blur, which is half the identity.

        >>> A = jorim.operators.Convolution([0.25, 0.5, 0.25], 64)
        >>> problem = jorim.Problem(A, eta=0.05, prior=jorim.priors.matern(64, length_scale=4.0))
        >>> solution = jorim.symmetric(problem.replace(P=0.5 * np.eye(64)), 8)
        >>> print(f"f falls from {solution.history[0]:.1f} to {solution.f:.1f}")
        f falls from 17.3 to 4.7

    See Also:
        `solve` finds the best update without this constraint.
    """
    rank = as_rank(problem, rank)
    require_memory_for_rank(problem, rank)
    if problem._inverse_shape[0] != problem._inverse_shape[1]:
        name, shape = (
            ("A", problem.shape) if problem.target is None else ("P", problem._inverse_shape)
        )
        raise ValueError(f"symmetric needs a square {name}, got shape {shape}")
    count, seed = probes_for(problem, probes, exact=True), rng.seed_from(key)
    accuracy = frozen(as_scalar(accuracy, "accuracy"))
    max_iterations = as_count(max_iterations, "max_iterations")
    solution = _minimize(frozen(problem), accuracy, max_iterations, seed, rank, count, progress)
    warn_unless_converged("symmetric", solution.status, problem.dtype, solution._reason)
    if not is_traced(problem) or rank == 0:
        X, gains = solution.X, solution.gains
    else:
        X, gains = _implicit(problem, solution.X, solution.gains)
    # One buffer for both could not be donated.
    solution = dataclasses.replace(solution, X=X, Y=jnp.copy(X), gains=gains)
    return with_stationary_risk(problem, solution, seed, count)


@compiled("rank", "probes", "progress")
def _minimize(
    problem: Problem,
    accuracy: Array,
    max_iterations: int,
    seed: rng.Seed,
    rank: int,
    probes: int | None,
    progress: bool,
) -> Solution:
    model, eps = Model(problem), epsilon(problem.dtype)
    X, left, exhausted, iterations = local_minimum(model, rank, max_iterations, seed, progress)
    gains = gains_of(model, X)
    used = ~(gains <= _NEGLIGIBLE * eps * jnp.max(gains, initial=0))
    X, gains = jnp.where(used[None], X, 0), jnp.where(used, gains, 0)

    f, f_error = risk(problem, X, X, probes, seed)
    solution = dataclasses.replace(
        blank(problem, rank, f, f_error),
        X=X,
        Y=X,
        rank=jnp.sum(used, dtype=jnp.int32),
        gains=gains,
        unique=jnp.array(False),
        iterations=jnp.int32(iterations),
        excess=jnp.asarray(left, f.dtype),
    )
    return with_status(model, solution, accuracy, Findings(exhausted))


@compiled()
def _implicit(problem: Problem, X: Array, gains: Array) -> tuple[Array, Array]:
    """X and its gains, differentiated through the condition that the gradient vanishes."""
    model = Model(problem)
    units = Units(jnp.linalg.norm(X), jnp.sum(gains))
    z = units.pack(X)
    moved = implicit_root(_gradient, _solve_with_hessian, z, (problem, units, z))
    moved = units.unpack(moved, model)
    moved = moved + moved @ rotation(inner(moved, moved) - inner(X, X), dots(X, X))
    return with_derivatives_of(moved, X), with_derivatives_of(gains_of(model, moved), gains)


def _gradient(z: Array, parameters: tuple[Problem, Units, Array]) -> Array:
    problem, units, minimum = parameters
    return jax.grad(gauged(Model(problem), units, minimum))(z)


def _solve_with_hessian(hessian: Callable[[Array], Array], rhs: Array, parameters: Any) -> Array:
    fixed = frozen(parameters)

    def iterate(rhs: Array) -> Array:
        rtol = tightest_rtol(rhs.dtype) ** 0.75  # the minimum itself is accurate only to √eps
        result = newton_step(jax.linearize(lambda z: _gradient(z, fixed), fixed[2])[1], rhs, rtol)
        return nan_unless(~result.unfinished[None], result.solution)

    return implicit_solve(hessian, iterate, rhs)

"""The optimal update in closed form: Theorem 3.3 of Chung and Chung (2016).

For a basis with BᴴSB = I, H = FS⁻¹Fᴴ is (FB)(FB)ᴴ. So with C the top right singular vectors of FB,
and V = BC, the update is (FV)Vᴴ, and its gains are the squared singular values.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import epsilon
from jorim._core.control import compiled, frozen, while_loop
from jorim._core.memory import MAX_BYTES, require_memory
from jorim._core.rng import Seed
from jorim._core.typing import ScalarLike
from jorim._covariance.dense import factorize
from jorim._linalg.columns import fit_columns, inner, reductions
from jorim._linalg.eigen import right_singular_vectors
from jorim._model.costs import Costs
from jorim._model.products import Model
from jorim._model.span_of_pairs import compress
from jorim._model.variances import data_variances, product_rounding
from jorim._problem.problem import Problem
from jorim._problem.status import warn_unless_converged
from jorim._problem.update import as_rank
from jorim._risk.risk import risk_in
from jorim._risk.solution import Solution
from jorim._solvers.check import Candidate, Update, as_update, checked
from jorim._solvers.convergence import SAFETY, Findings, Tolerances, as_tolerances
from jorim._solvers.derivative import Sensitivity, differentiable
from jorim.operators import Operator

_REFINEMENTS = 2
"""In float32, a mean of 150 standard deviations needs both steps. A third gains no more."""

_ACCURACY = 1e-4
"""The accuracy that the closed form needs to count as converged: the default of `solve`."""


def closed_form(
    problem: Problem, rank: int, *, tol: ScalarLike = 0.0, max_bytes: float = MAX_BYTES
) -> Solution:
    """Find the optimal update XYᴴ of the given rank by dense factorisations.

    This is Theorem 3.3 of Chung and Chung (2016), extended to an A of any shape and to any
    covariance. `solve` uses it by itself wherever it is the cheaper method.

    Args:
        problem: the `Problem`, with m measurements and q values to estimate.
        rank: the number of columns, an int from 0 to min(m, q). It cannot be traced.
        tol: a number. Once a column lowers f by less than `tol` × f, no more are added.
        max_bytes: the most memory that the dense matrices may take.

    Returns:
        A `Solution`, with X of shape (q, rank) and Y of shape (m, rank).

    Raises:
        TypeError: if an argument is of the wrong kind, or `rank` is traced.
        ValueError: if a number is out of range, or the matrices would exceed `max_bytes`.

    Warns:
        ConvergenceWarning: outside `jit`, if the solution has not converged.

    Example:
        Find the best inverse of rank 8, and see how much each column lowers the expected squared
        error.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> print(np.array(jorim.closed_form(problem, 8).gains).round(2))
        [1.72 1.4  1.03 0.71 0.47 0.31 0.2  0.13]

    See Also:
        `solve` chooses between this and an iterative method.
        `baselines.bayes` gives the best inverse with no limit on the rank.
    """
    rank, tolerances = as_rank(problem, rank), frozen(as_tolerances(tol, _ACCURACY, 0))
    require_dense_memory(problem, max_bytes, "closed_form")
    solution, sensitivity = dense_solution(frozen(problem), rank, tolerances, None, 0)
    warn_unless_converged("closed_form", solution.status, problem.dtype, solution._reason)
    return differentiable(problem, solution, sensitivity, None)


def require_dense_memory(problem: Problem, max_bytes: float, name: str) -> None:
    needed, what = Costs(problem).closed_form_bytes, f"{name} for A of shape {problem.shape}"
    require_memory(needed, max_bytes, what, "Use jorim.solve, which is matrix-free")


@compiled("rank", "probes")
def dense_solution(
    problem: Problem, rank: int, tolerances: Tolerances, probes: int | None, seed: Seed
) -> tuple[Solution, Sensitivity]:
    """The closed form. Its only errors are those of rounding, which its residuals measure."""
    model = Model(problem)
    small = compress(model)
    factors = factorize(small.model)
    C = fit_columns(right_singular_vectors(factors.FB, rank + 1), rank + 1)
    V, FV = small.back(factors.B @ C, factors.FB @ C)
    update = as_update(model, V[:, :rank], FV[:, :rank])
    S_inverse = small.S_inverse(factors.S_inverse)
    variances = factors.variances if small.model is model else data_variances(model)
    refined = _refine(model, update, S_inverse, variances)
    candidate = Candidate(
        update._replace(Y=refined.Y),
        refined.slopes,
        refined.rounding,
        f_of_P=jnp.sum(update.gains),
        excess=jnp.where(factors.unresolved, jnp.inf, SAFETY * jnp.sum(refined.lacking)),
        next_gain=jnp.real(inner(FV, FV)[rank, rank]),
        next_gain_error=0,
        iterations=0,
        findings=Findings(indefinite=factors.indefinite, underflows=factors.underflows),
    )
    risk = functools.partial(risk_in, model, probes=probes, seed=seed)
    return checked(model, candidate, tolerances, risk), Sensitivity(S_inverse, 0.0, seed)


class _Refined(NamedTuple):
    """Y, and what fresh products say of each column. `Candidate` explains the last two."""

    Y: Array
    step: Array  # S⁻¹r
    lacking: Array  # rᴴS⁻¹r: what that step would gain
    error: Array  # the expected squared error along x
    slopes: Array
    rounding: Array


def _refine(model: Model, update: Update, S_inverse: Operator, variances: Array) -> _Refined:
    """Iterative refinement, Y ← Y + S⁻¹(FᴴX − SY), for as long as its gain would show in f.

    The first pass only measures. Beyond the precision a step can do harm, so a column keeps one
    only if its residual falls.
    """
    X, Y, gains = update

    def improve(state: tuple[_Refined, Array]) -> tuple[_Refined, Array]:
        last, passes = state
        Y = last.Y + last.step
        error = model.error_along(X, Y)
        R = model.residual(error)
        step = model.restrict(S_inverse @ R)
        slopes, lacking = reductions([jnp.real(jnp.conj(R) * Z) for Z in (Y, step)], axis=0)
        slopes = jnp.abs(slopes) + product_rounding(variances, Y, error, gains)
        rounding = model.covariance_rounding(error)
        new = _Refined(Y, step, jnp.abs(lacking), error.variances, slopes, rounding)
        better = (passes == 0) | (new.lacking < last.lacking)
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(better, a.shape), a, b), new, last
        ), passes + 1

    def worthwhile(state: tuple[_Refined, Array]) -> Array:
        last, passes = state
        shows = last.lacking > epsilon(model.dtype) * jnp.minimum(last.error, gains)
        return (passes == 0) | ((passes <= _REFINEMENTS) & jnp.any(shows))

    start = _Refined(Y, jnp.zeros_like(Y), *[jnp.zeros_like(gains)] * 4)
    return while_loop(worthwhile, improve, (start, jnp.int32(0)))[0]

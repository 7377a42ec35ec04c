"""The default solver: the closed form or LOBPCG, whichever is cheaper."""

from __future__ import annotations

from collections.abc import Callable

import jax
from jax import Array

from jorim._core.arrays import is_traced
from jorim._core.control import frozen, is_within_jit
from jorim._core.rng import seed_from
from jorim._core.typing import ScalarLike
from jorim._covariance.base import Preconditioner
from jorim._covariance.choice import Attempt, Request, for_given_preconditioner, for_update
from jorim._model.costs import require_memory_for_rank
from jorim._model.products import may_be_singular
from jorim._model.reduction import with_fastest_products
from jorim._problem.problem import Problem
from jorim._problem.status import Status, warn_unless_converged
from jorim._problem.update import as_rank
from jorim._risk.risk import probes_for
from jorim._risk.solution import Solution, require_solution
from jorim._solvers.closed_form import dense_solution
from jorim._solvers.convergence import Tolerances, as_tolerances
from jorim._solvers.derivative import Sensitivity, differentiable
from jorim._solvers.iterative import iterative_solution, step_work
from jorim._solvers.lobpcg.state import Options
from jorim.operators import Operator, as_operator
from jorim.operators._convert import OperatorLike

DEFAULT_TOLERANCES = Tolerances(None, 1e-4, 1000)
"""As the defaults of `solve`."""

_TIGHT = 1e-6
"""Whoever asks for this accuracy will not want an estimate of f."""


def solve(
    problem: Problem,
    rank: int,
    *,
    tol: ScalarLike = 0.0,
    accuracy: ScalarLike = 1e-4,
    init: Solution | None = None,
    preconditioner: OperatorLike | None = None,
    max_iterations: int = 1000,
    key: Array | None = None,
    probes: int | None = None,
    matrix_free: bool = False,
    progress: bool = False,
) -> Solution:
    """Find the update XYᴴ of the given rank that minimises the expected squared error.

    That error is f = E‖(P + XYᴴ)b − x‖². If the problem has no P, the result is the best inverse of
    that rank.

    It uses `closed_form` where that costs less than a few iterations. Otherwise it uses the
    eigensolver LOBPCG, which needs only products with the operators, and improves its
    preconditioner while progress is slow. Outside `jit`, if one method does not converge and
    another may do better, it tries that too.

    Args:
        problem: the `Problem`, with m measurements and q values to estimate.
        rank: the number of columns, an int from 0 to min(m, q). It cannot be traced.
        tol: a number. Once a column lowers f by less than `tol` × f, no more are added.
        accuracy: how close f must come to the optimum, as a fraction of f or of its total
            decrease, whichever is smaller.
        init: an earlier `Solution` to start from, of the same rank or less.
        preconditioner: a positive definite m × m matrix or operator near a multiple of S⁻¹, where S
            is the data's second moment. It replaces the automatic one, and implies `matrix_free`.
        max_iterations: the limit for each run of LOBPCG.
        key: a `jax.random.key` for the random start and probes, which are otherwise fixed.
        probes: how many random vectors to estimate f from; q or more gives the exact value. By
            default f is exact where that is cheap, and for q up to 4096 if `accuracy` ≤ 10⁻⁶.
        matrix_free: whether to rule out the closed form, which forms dense matrices.
        progress: whether to show a progress bar.

    Returns:
        A `Solution`, with X of shape (q, rank) and Y of shape (m, rank).

    Raises:
        TypeError: if an argument is of the wrong kind, or `rank` is traced.
        ValueError: if a number is out of range, `init` or `preconditioner` has the wrong shape,
            or the rank is too high for the device's memory.

    Warns:
        ConvergenceWarning: outside `jit`, if the solution has not converged.

    Example:
        Four of 64 sensors fail, which spoils the stored inverse P. An update of rank 4 repairs it.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> working = ~np.isin(np.arange(64), [10, 11, 30, 50])
        >>> broken = problem.replace(P=jorim.baselines.bayes(problem), observed=working)
        >>> solution = jorim.solve(broken, rank=4)
        >>> print(f"f falls from {solution.history[0]:.2f} to {solution.f:.2f}")
        f falls from 7.38 to 0.19
        >>> repaired = jorim.inverse(broken, solution)  # an operator: repaired(b) is the estimate

    See Also:
        `inverse` turns the solution into an operator.
        `sparse_update` finds a sparse update instead.
        `baselines.bayes` gives the best inverse with no limit on the rank.
    """
    rank = as_rank(problem, rank)
    tolerances = as_tolerances(tol, accuracy, max_iterations)
    if init is not None:
        require_solution(problem, init, "init", rank)
    given = None if preconditioner is None else _as_preconditioner(preconditioner, problem)
    start = None if init is None else init.Y
    solution = solve_quietly(
        problem,
        rank,
        tolerances,
        start,
        given,
        key,
        probes,
        matrix_free=matrix_free,
        progress=progress,
    )
    warn_unless_converged("solve", solution.status, problem.dtype, solution._reason)
    return solution


def solve_quietly(
    problem: Problem,
    rank: int,
    tolerances: Tolerances,
    start: Array | None = None,
    given: Operator | None = None,
    key: Array | None = None,
    probes: int | None = None,
    *,
    matrix_free: bool = False,
    progress: bool = False,
) -> Solution:
    """`solve` for arguments that have been checked, with no warning. `start` is an earlier Y."""
    tight = not is_traced(tolerances.accuracy) and jax.device_get(tolerances.accuracy) <= _TIGHT
    count, seed = probes_for(problem, probes, exact=bool(tight)), seed_from(key)
    limit, (fixed, tolerances) = tolerances.max_iterations, frozen((problem, tolerances))
    start, given = frozen((start, given))
    options = Options(rank, count, label="solve" if progress else None)
    options = options._replace(
        reuse_probes=probes is None and count is not None, may_be_singular=may_be_singular(fixed)
    )
    is_direct = not is_traced((fixed, seed, start, given, tolerances)) and not is_within_jit()
    known = fixed if is_direct else problem  # within `jit`, `frozen` has traced every array

    def run(attempt: Attempt) -> tuple[Solution, Sensitivity]:
        if attempt.method.factorizes:
            return dense_solution(fixed, rank, tolerances, None if probes is None else count, seed)
        require_memory_for_rank(problem, rank)
        used = attempt.method.for_lobpcg(known) if given is None else Preconditioner(given, None)
        limited = tolerances._replace(max_iterations=attempt.steps)
        shaping = options._replace(growing=attempt.growing)
        return iterative_solution(with_fastest_products(fixed), seed, start, used, shaping, limited)

    request = Request(step_work(problem, rank), limit, matrix_free, is_direct)
    choose = for_update if given is None else for_given_preconditioner
    attempts = choose(known, request)
    solution, sensitivity = _best_of(attempts, run)
    return differentiable(problem, solution, sensitivity, count)


def _best_of(
    attempts: list[Attempt], run: Callable[[Attempt], tuple[Solution, Sensitivity]]
) -> tuple[Solution, Sensitivity]:
    """The result of the first attempt, or of a later one that its status calls for."""
    best = run(attempts[0])
    for attempt in attempts[1:]:
        if jax.device_get(best[0].status) in attempt.after:
            found = run(attempt)
            if not attempt.must_converge or jax.device_get(found[0].status) == Status.CONVERGED:
                best = found
    return best


def _as_preconditioner(value: OperatorLike, problem: Problem) -> Operator:
    given, m = as_operator(value, "preconditioner"), problem.shape[0]
    if given.shape != (m, m):
        raise ValueError(f"preconditioner must have shape {(m, m)}, like S, got {given.shape}")
    return given

"""The update one rank at a time: Algorithm 1 of Chung and Chung (2016), and one step of it.

Each step appends the x and y of `alternate` to X and Y, until a gain is under tol × f. The result
is the best update in the span of Y. Its excess comes from a comparison with LOBPCG.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorim._core import progress_bar
from jorim._core.arrays import ROUNDOFF, epsilon, is_traced
from jorim._core.control import compiled, frozen, while_loop
from jorim._core.rng import Seed, seed_from
from jorim._core.typing import ScalarLike
from jorim._linalg.columns import dots, eigh, fit_columns, inner, orthonormalizer
from jorim._model.costs import require_memory_for_rank
from jorim._model.products import Model, may_be_singular
from jorim._model.variances import data_deviations, product_rounding
from jorim._problem.problem import Problem
from jorim._problem.status import Reason, Status, warn_unless_converged
from jorim._problem.update import as_rank
from jorim._risk.risk import PROBES, probes_for, risk_in, risk_probes
from jorim._risk.solution import Solution, blank, require_solution
from jorim._solvers.check import Candidate, Update, as_update, checked
from jorim._solvers.convergence import (
    Findings,
    Tolerances,
    allowed_excess,
    as_tolerances,
    count_within_tol,
    with_status,
)
from jorim._solvers.derivative import Sensitivity, differentiable
from jorim._solvers.lobpcg.iteration import Result, lobpcg
from jorim._solvers.lobpcg.state import Options
from jorim._solvers.paper.alternating import (
    PAPER_TOL,
    alternate,
    probe_changes,
    start_column,
    stopping_tol,
    with_column,
)
from jorim._solvers.paper.inner_solvers import LSQR, InnerSolver

_DEFAULT_INNER = LSQR()

_MOST_LEEWAY = 20
"""An early column may stop at a change of (columns to come / 2)² times the usual, up to this²."""

_REFERENCE_STEPS = 1000
"""The limit for LOBPCG, as in `solve`. The user's limit counts alternations, not these."""

_FEW_OUTPUTS = 512
"""Past this many outputs, LOBPCG estimates its f to save time, and only its gains are compared."""


def rank_update(
    problem: Problem,
    rank: int,
    *,
    tol: ScalarLike = 1e-6,
    inner: InnerSolver = _DEFAULT_INNER,
    init: Solution | None = None,
    key: Array | None = None,
    accuracy: ScalarLike = 1e-3,
    max_iterations: int = 2000,
    probes: int | None = None,
    progress: bool = False,
) -> Solution:
    """Find the optimal update one column at a time, by Algorithm 1 of Chung and Chung (2016).

    Use it to reproduce the paper: `solve` finds the same update faster. Each step adds a column by
    the iteration of `alternating_step`. At the end the columns are rotated within their span, so
    that the best comes first.

    Args:
        problem: the `Problem`, with m measurements and q values to estimate.
        rank: the number of columns, an int from 0 to min(m, q). It cannot be traced.
        tol: once a column lowers f by less than `tol` × f, no more are added. 0 keeps them all.
            Other values under 10⁻⁶ also tighten the paper's rule for ending each alternation.
        inner: `LSQR()`, `CG()`, `LBFGS()` or `Cholesky()`.
        init: an earlier solution to continue from, of the same rank or less.
        key: a `jax.random.key`, to start each column from a random y ⟂ Y rather than from ones.
        accuracy: how close f must come to the optimum, as for `solve`.
        max_iterations: the most alternations for one column.
        probes: as for `solve`. By default f is exact for up to 4096 unknowns.
        progress: whether to show a progress bar.

    Returns:
        A `Solution`, with X of shape (q, rank) and Y of shape (m, rank).

    Raises:
        TypeError: if an argument is of the wrong kind, or `rank` is traced.
        ValueError: if a number is out of range, `init` has the wrong shape, or `Cholesky()` would
            exceed its `max_bytes`.

    Warns:
        ConvergenceWarning: outside `jit`, if the solution has not converged.

    Example:
        Check that the paper's algorithm reaches the same expected squared error as `solve`.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> print(f"{jorim.rank_update(problem, 8).f:.2f} and {jorim.solve(problem, 8).f:.2f}")
        0.44 and 0.44

    See Also:
        `solve` is the default solver.
        `alternating_step` adds a single column.
        `LSQR`, `CG`, `LBFGS` and `Cholesky` are the inner solvers.
    """
    rank = as_rank(problem, rank)
    require_memory_for_rank(problem, rank)
    if init is not None:
        require_solution(problem, init, "init", rank)
    plan = _plan(problem, inner, key, probes, progress)
    tolerances, seed = frozen(as_tolerances(tol, accuracy, max_iterations)), seed_from(key)
    fixed, start = frozen((problem, None if init is None else init.Y))
    solution, sensitivity = _rank_update(fixed, start, tolerances, seed, rank, plan)
    warn_unless_converged("rank_update", solution.status, problem.dtype, solution._reason)
    return differentiable(problem, solution, sensitivity, plan.probes)


def alternating_step(
    problem: Problem,
    solution: Solution,
    *,
    inner: InnerSolver = _DEFAULT_INNER,
    key: Array | None = None,
    accuracy: ScalarLike = 1e-3,
    max_iterations: int = 2000,
) -> Solution:
    """Add one column to a solution, by Algorithm 2 of Chung and Chung (2016).

    It alternates between x ∝ (I − XXᴴ)Fy and y = S⁻¹Fᴴx. Here S is the data's second moment, and F
    the cross moment of the error of P with the data. The earlier columns stay as they are. The new
    one stays zero if f cannot be lowered any more.

    Args:
        problem: the `Problem`.
        solution: from `Solution.empty`, or from an earlier step.
        inner: `LSQR()`, `CG()`, `LBFGS()` or `Cholesky()`, for the solves with S.
        key: a `jax.random.key`, to start from a random y ⟂ Y rather than from ones.
        accuracy: how close f must come to the optimum, as for `solve`.
        max_iterations: the most alternations.

    Returns:
        A `Solution` of the same shapes.

    Raises:
        TypeError: if an argument is of the wrong kind.
        ValueError: if `solution` does not fit `problem`, or has no free column.

    Warns:
        ConvergenceWarning: outside `jit`, if the solution has not converged.

    Example:
        Add columns until the expected squared error is below 1.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution = jorim.Solution.empty(problem, 8)
        >>> while solution.f > 1:
        ...     solution = jorim.alternating_step(problem, solution)
        >>> print(f"rank {solution.rank}, f = {solution.f:.2f}")
        rank 6, f = 0.78

    See Also:
        `Solution.empty` makes the solution to start from.
        `rank_update` runs all the steps.
    """
    require_solution(problem, solution, "solution")
    total = len(solution.gains)
    if total == 0 or (not is_traced(solution.rank) and jax.device_get(solution.rank) == total):
        raise ValueError(
            f"solution has no free column: all {total} are used. "
            "Start from Solution.empty with a higher rank."
        )
    plan = _plan(problem, inner, key, None, False)
    tolerances, seed = frozen(as_tolerances(PAPER_TOL, accuracy, max_iterations)), seed_from(key)
    fixed = frozen(problem)
    solution, sensitivity = _alternating_step(fixed, frozen(solution), tolerances, seed, plan)
    warn_unless_converged("alternating_step", solution.status, problem.dtype, solution._reason)
    return differentiable(problem, solution, sensitivity, plan.probes)


class _Plan(NamedTuple):
    """The choices that shape the compiled program."""

    inner: InnerSolver
    random: bool
    probes: int | None
    may_be_singular: bool
    progress: bool


def _plan(
    problem: Problem, inner: InnerSolver, key: Array | None, probes: int | None, progress: bool
) -> _Plan:
    if not isinstance(inner, InnerSolver):
        raise TypeError(f"inner must be LSQR(), CG(), LBFGS() or Cholesky(), got {inner!r}")
    inner._check(problem)
    count = probes_for(problem, probes, exact=True)
    return _Plan(inner, key is not None, count, may_be_singular(frozen(problem)), bool(progress))


class _Growth(NamedTuple):
    """The state of Algorithm 1."""

    solution: Solution
    samples: Array  # of its f, one for each probe; or the exact f alone
    exhausted: Array  # whether any column has reached `max_iterations`
    more: Array


@compiled("rank", "plan", iterative=True)
def _rank_update(
    problem: Problem,
    start: Array | None,
    tolerances: Tolerances,
    seed: Seed,
    rank: int,
    plan: _Plan,
) -> tuple[Solution, Sensitivity]:
    model, tol = Model(problem), 0 if tolerances.tol is None else tolerances.tol
    reference = _reference(model, rank, tolerances, seed, plan)
    preconditioner = plan.inner._prepare(model, reference.preconditioner)
    best, best_f = fit_columns(reference.gains, rank + 2), reference.solution.f
    columns = min(rank + 1, model.m, model.q)  # a spare one repairs a wrong order at the cut
    if start is not None:
        start = fit_columns(model.usable(start), columns)

    # An estimate of f(P) less the gains would drown in its own error, so each probe is updated.
    if plan.probes is None:
        samples = risk_in(model, None, None, None, seed)[0][None]
    else:
        Z = risk_probes(model, plan.probes, seed)
        samples = model.error(Z).variances

    def add_column(state: _Growth) -> _Growth:
        solution = state.solution
        given = None if start is None else lax.dynamic_slice_in_dim(start, solution.rank, 1, 1)
        halfway = (best[solution.rank] + best[solution.rank + 1]) / 2
        first = start_column(model, solution, plan.random, seed, given, halfway)
        # The error of a column lies mostly along the next few eigenvectors. Later columns take
        # those up, and the Rayleigh–Ritz step sorts them out. So only the last need be exact.
        leeway = jnp.clip((columns - solution.rank) / 2, 1, _MOST_LEEWAY).astype(model.real) ** 2
        column = alternate(model, solution, first, plan.inner, preconditioner, tolerances, leeway)
        change = -column.gain if plan.probes is None else probe_changes(solution, column, Z)
        grown = dataclasses.replace(
            with_column(solution, column), f=jnp.mean(state.samples + change)
        )
        if plan.progress:
            progress_bar.advance("rank_update", rank, jnp.minimum(grown.rank, rank))
        # The Rayleigh–Ritz step changes the gains, so `tol` gets a factor of 2 to spare until then.
        more = (grown.rank > solution.rank) & (grown.rank < columns)
        more &= column.gain >= tol / 2 * grown.f
        return _Growth(grown, state.samples + change, state.exhausted | ~column.finished, more)

    f_of_P = jnp.mean(samples)
    empty = blank(problem, columns, f_of_P, jnp.zeros((), model.real))
    first = _Growth(empty, samples, jnp.array(False), jnp.isfinite(best_f) & (rank > 0))
    built, _, exhausted, _ = while_loop(lambda state: state.more, add_column, first)
    if plan.progress:
        progress_bar.close("rank_update", built.rank)

    update = _best_in_span(model, built.Y, rank)
    due = count_within_tol(best[:rank], best_f, None if tolerances.tol is None else 2 * tol)
    due = (jnp.arange(rank) < due) | (update.gains > 0)
    excess, next_gain_error, findings = _compare(reference, update.gains, due, best_f, tolerances)
    candidate = Candidate(
        update,
        *_slopes_and_rounding(model, update, plan.may_be_singular),
        f_of_P,
        excess,
        next_gain=best[rank],
        next_gain_error=next_gain_error,
        iterations=built.iterations,
        findings=findings._replace(exhausted=findings.exhausted | exhausted),
        attained=_attained(reference, due) if _reference_probes(model, plan) is None else None,
    )
    risk = functools.partial(risk_in, model, probes=plan.probes, seed=seed)
    rtol = preconditioner.rtol(stopping_tol(tolerances.tol))
    sensitivity = Sensitivity(preconditioner.operator, rtol, seed, preconditioner.null_level)
    return checked(model, candidate, tolerances, risk), sensitivity


@compiled("plan", iterative=True)
def _alternating_step(
    problem: Problem, solution: Solution, tolerances: Tolerances, seed: Seed, plan: _Plan
) -> tuple[Solution, Sensitivity]:
    model, rank = Model(problem), len(solution.gains)
    reference = _reference(model, rank, tolerances._replace(tol=None), seed, plan)
    preconditioner = plan.inner._prepare(model, reference.preconditioner)
    first = start_column(model, solution, plan.random, seed, None)
    column = alternate(model, solution, first, plan.inner, preconditioner, tolerances)
    grown = with_column(solution, column)
    f, f_error = risk_in(model, grown.X, grown.Y, plan.probes, seed)
    filled, gains = jnp.minimum(solution.rank + 1, rank), grown.gains
    excess, doubt, findings = _compare(reference, gains, jnp.arange(rank) < filled, f, tolerances)
    next_gain = fit_columns(reference.gains, rank + 1)[filled]
    grown = dataclasses.replace(
        grown,
        f=f,
        f_error=f_error,
        next_gain=next_gain,
        unique=(grown.rank < filled) | (gains[jnp.maximum(grown.rank - 1, 0)] - next_gain > doubt),
        excess=excess,
    )
    findings = findings._replace(exhausted=findings.exhausted | ~column.finished)
    rtol = preconditioner.rtol(tolerances.tol)
    sensitivity = Sensitivity(preconditioner.operator, rtol, seed, preconditioner.null_level)
    return with_status(model, grown, tolerances.accuracy, findings), sensitivity


def _reference(model: Model, rank: int, tolerances: Tolerances, seed: Seed, plan: _Plan) -> Result:
    """The optimal gains by LOBPCG, to a tenth of the accuracy, and its preconditioner.

    A method that takes one vector at a time cannot tell a plateau from the optimum, so its gains
    are compared with these. The vectors of LOBPCG are not used.
    """
    options = Options(rank, _reference_probes(model, plan), may_be_singular=plan.may_be_singular)
    strict = Tolerances(tolerances.tol, tolerances.accuracy / 10, _REFERENCE_STEPS)
    return lobpcg(model, options, strict, seed)


def _reference_probes(model: Model, plan: _Plan) -> int | None:
    """How many probes estimate the f of LOBPCG. None if that is exact, as ours then is too."""
    return plan.probes if model.q <= _FEW_OUTPUTS else PROBES


def _best_in_span(model: Model, Y: Array, rank: int) -> Update:
    """The Rayleigh–Ritz step: the best update of this rank whose columns lie in the span of Y."""
    SY, FY = model.S_and_F(Y)
    C = orthonormalizer(inner(Y, SY))
    C = C @ eigh(inner(FY @ C, FY @ C))[1][:, :rank]
    return as_update(model, Y @ C, FY @ C)


def _slopes_and_rounding(
    model: Model, update: Update, may_be_singular: bool
) -> tuple[Array, Array]:
    """What the check needs to know of each column, from fresh products: see `Candidate`."""
    X, Y, gains = update
    error = model.error_along(X, Y)
    slopes = jnp.abs(dots(Y, model.residual(error)))
    if may_be_singular:  # if y is mostly a null vector of S, rounding errors dominate its products
        slopes += product_rounding(data_deviations(model) ** 2, Y, error, gains)
    return slopes, model.covariance_rounding(error)


def _attained(reference: Result, due: Array) -> Array:
    """The f of LOBPCG with the columns that are `due`; infinite unless it is below their gain.

    There a difference of f shows an excess that rounding errors of eps·Σ gains would hide.
    """
    gains, kept = reference.gains[: len(due)], jnp.arange(len(due)) < reference.solution.rank
    f = reference.solution.f + jnp.sum(jnp.where(kept, gains, 0) - jnp.where(due, gains, 0))
    return jnp.where(f < jnp.sum(gains), f, jnp.inf)


def _compare(
    reference: Result, gains: Array, due: Array, f: Array, tolerances: Tolerances
) -> tuple[Array, Array, Findings]:
    """The excess of the columns that are `due`, the error of the next gain, and the findings."""
    # The whole lacks at least what its last k columns lack (Ky Fan), and there a large first gain
    # cannot hide it in its rounding. A result that beats the reference shows the latter's error.
    tail_sums = jnp.triu(jnp.ones((len(gains),) * 2, gains.dtype))
    tails = tail_sums @ jnp.where(due, reference.gains[: len(gains)] - gains, 0)
    rounding = ROUNDOFF * epsilon(gains.dtype) * (tail_sums @ gains)
    gap = jnp.max(jnp.append(tails - rounding, -tails[:1] - rounding[:1]), initial=0)
    found = reference.solution
    findings = Findings(
        exhausted=found.iterations >= _REFERENCE_STEPS,
        settled=found.excess <= allowed_excess(tolerances.accuracy, f, jnp.sum(gains)),
        indefinite=found.status == Status.INVALID_COVARIANCE.value,
        underflows=found._reason == Reason.UNDERFLOW.value,
    )
    return gap + found.excess, reference.next_gain_error + gap + jnp.sum(rounding[:1]), findings

"""The default solver: the closed form or the block iteration, whichever is cheaper."""

from typing import Any

from jax import Array
from jax.tree_util import Partial

from jorim._core.arrays import is_traced
from jorim._core.control import compiled, frozen
from jorim._core.linalg import fit_columns
from jorim._core.probes import Seed, seed_from
from jorim._model.basis import cheapest_model
from jorim._model.problem import Problem
from jorim._model.products import Model
from jorim._model.risk import probes_for
from jorim._model.solution import Solution, as_rank, require_solution
from jorim._model.status import warn_unless_converged
from jorim._solvers.assemble import assemble
from jorim._solvers.block import free_estimate, search, usable_start
from jorim._solvers.closed_form import dense_solution, exact_inverse
from jorim._solvers.confirm import confirmed
from jorim._solvers.derivative import Sensitivity, differentiable, reuse
from jorim._solvers.fallback import fall_back
from jorim._solvers.preconditioner import calibrate, prepare
from jorim._solvers.route import choose_route
from jorim._solvers.stopping import Target, as_target
from jorim.operators import Operator, as_operator
from jorim.operators._convolution import fastest_form

_TIGHT = 1e-6
"""Whoever asks for this accuracy will not want an estimate of f."""


def solve(
    problem: Problem,
    rank: int,
    *,
    tol: Any = 0.0,
    accuracy: Any = 1e-4,
    init: Solution | None = None,
    preconditioner: Any = None,
    max_iterations: int = 1000,
    key: Array | None = None,
    probes: int | None = None,
    matrix_free: bool = False,
    progress: bool = False,
) -> Solution:
    """The update XYᴴ of the given rank that makes E‖(P + XYᴴ)b − ξ‖² least.

    Small problems take `closed_form`. The others take a preconditioned block iteration that needs
    only products; where that is slow and S is small enough to form, it hands over to the closed
    form.

    Args:
        problem: what to solve.
        rank: the number of columns.
        tol: no column is added after the first whose gain is under `tol` × f.
        accuracy: f comes within `accuracy` × min(f, total gain) of the optimum.
        init: an earlier solution to start from, of the same rank or less.
        preconditioner: a positive definite m × m operator near a multiple of S⁻¹, to use in place
            of the automatic one. It implies `matrix_free`.
        max_iterations: the limit for the block iteration.
        key: draws the random start and probes. Without it they are always the same.
        probes: how many to spend on estimating f; n or more gives the exact value. By default f is
            exact where that is cheap, and for up to 4096 unknowns if `accuracy` ≤ 10⁻⁶.
        matrix_free: never use the closed form.
        progress: show a progress bar.

    >>> solve(Problem(jnp.eye(10), 1.0), 3)
    Solution(rank=3 of 3, f=10 → 8.5, status=CONVERGED, iterations=0)
    """
    rank = as_rank(problem, rank)
    target = frozen(as_target(tol, accuracy, max_iterations))
    if init is not None:
        require_solution(problem, init, "init", rank)
    if preconditioner is not None:
        preconditioner = _as_preconditioner(preconditioner, problem)
    tight = not is_traced(accuracy) and accuracy <= _TIGHT
    count = probes_for(problem, probes, exact=bool(tight))
    fixed, start, preconditioner = frozen(
        (problem, None if init is None else init.Y, preconditioner)
    )
    seed = seed_from(key)

    route = choose_route(problem, rank, max_iterations, matrix_free or preconditioner is not None)
    if not route.iterate:
        count = None if probes is None else count
        solution = dense_solution(fixed, rank, target.tol, count, seed, target.accuracy)
        sensitivity = Sensitivity(Partial(exact_inverse), 0.0, seed)
    else:
        audit = route.audit or init is not None
        limited = target._replace(max_iterations=route.patience or target.max_iterations)
        thrifty = probes is None and count is not None
        fixed = fixed._replace(A=fastest_form(fixed.A))
        solution, sensitivity = _block_solution(
            fixed, rank, limited, start, preconditioner, seed, count, thrifty, audit, progress
        )
        if route.patience:
            solution, sensitivity = fall_back(fixed, solution, sensitivity, target, count)
        else:
            solution = confirmed(fixed, solution, target.accuracy, count, seed)
    warn_unless_converged("solve", solution.status, problem.dtype)
    return differentiable(problem, solution, sensitivity, count)


def _as_preconditioner(value: Any, problem: Problem) -> Operator:
    T, m = as_operator(value, "preconditioner"), problem.shape[0]
    if T.shape != (m, m):
        raise ValueError(f"preconditioner must have shape {(m, m)}, like S, got {T.shape}")
    return T


@compiled("rank", "probes", "thrifty", "audit", "progress", iterative=True)
def _block_solution(
    problem: Problem,
    rank: int,
    target: Target,
    start: Array | None,
    T: Operator | None,
    seed: Seed,
    probes: int | None,
    thrifty: bool,
    audit: bool,
    progress: bool,
) -> tuple[Solution, Sensitivity]:
    model = cheapest_model(problem) if T is None else Model(problem)
    preconditioner = prepare(model, seed) if T is None else calibrate(model, T, seed)
    if start is not None:
        start = model.into_basis(usable_start(model, start))
    label = "solve" if progress else None
    found = search(model, rank, preconditioner, target, start, seed, audit=audit, label=label)
    V, _, FV = found.space.leading(rank)
    solution = assemble(
        Model(problem),
        model.out_of_basis(V),
        model.out_of_basis(FV),
        next_gain=fit_columns(found.gains, rank + 1)[rank],
        next_gain_error=found.next_gain_error,
        tol=target.tol,
        status=found.status,
        iterations=found.iterations,
        probes=probes,
        seed=seed,
        estimate=free_estimate(model, found, rank, seed) if thrifty else None,
    )
    preconditioner = preconditioner._replace(T=model.out_of_basis(preconditioner.T))
    return solution, reuse(preconditioner, target.accuracy, seed)

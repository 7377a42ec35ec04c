"""The iterative path of `solve`: LOBPCG, with the cheapest preconditioner that will do.

A direct call can look at a result, so it tries a cheap preconditioner first. A traced one cannot.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jorim._core.arrays import is_traced, on_device
from jorim._core.control import compiled, is_within_jit
from jorim._core.rng import Seed
from jorim._covariance.base import Preconditioner
from jorim._covariance.choice import for_slow_update
from jorim._model.cosine_basis import cheapest_model, with_fastest_products
from jorim._model.costs import Costs, require_room_for_rank
from jorim._model.products import Model
from jorim._problem.problem import Problem
from jorim._problem.status import Status
from jorim._risk.solution import Solution
from jorim._solvers.convergence import Tolerances
from jorim._solvers.derivative import Sensitivity
from jorim._solvers.lobpcg.iteration import block_size, lobpcg
from jorim._solvers.lobpcg.state import Options
from jorim.operators import Operator

_PLAIN_STEPS = 30
"""Easy blurs converge in fewer. Others are then worth the set-up of a corrected filter."""

_CORRECTED_STEPS = 120
"""A corrected filter needs about 20. If it takes this many, the precision is too low for it."""

_NARROW_FIRST_FROM = 512
"""Past this m, filling the widest sketch of a dense A with zeros takes a fifth of an easy solve."""

Found = tuple[Solution, Sensitivity]
Run = Callable[[Array | None, Operator | None, Options, Tolerances], Found]


def iterative_solution(
    problem: Problem,
    seed: Seed,
    start: Array | None,
    preconditioner: Operator | None,
    options: Options,
    tolerances: Tolerances,
) -> Found:
    """For arguments without derivatives. By default the preconditioner is Nyström's."""
    require_room_for_rank(problem, options.rank)
    problem, found = with_fastest_products(problem), None
    run, costs = functools.partial(_by_lobpcg, problem, seed), Costs(problem)
    is_direct = not is_traced((problem, seed, start, tolerances)) and not is_within_jit()
    if is_direct and preconditioner is None:
        if (corrected := for_slow_update(problem, step_work(problem, options.rank))) is not None:
            inverse = functools.partial(corrected.inverse, problem)
            found = _with_corrected_filter(run, start, options, tolerances, inverse)
        elif costs.is_dense and costs.m > _NARROW_FIRST_FROM:
            found = _with_narrow_sketch(run, start, options, tolerances, costs)
    return found or run(start, preconditioner, options, tolerances)


def step_work(problem: Problem, rank: int) -> float:
    """Of one iteration, in the units of `Costs`."""
    costs = Costs(problem)
    return costs.step(block_size(costs, rank))


def _with_narrow_sketch(
    run: Run, start: Array | None, options: Options, tolerances: Tolerances, costs: Costs
) -> Found | None:
    """A first try for a large dense A, or None if it falls short.

    Its sketch cannot grow, and it may do half the work of the closed form.
    """
    steps = int(costs.closed_form / costs.step(block_size(costs, options.rank))) // 2
    found = run(start, None, options._replace(growing=False), _at_most(steps, tolerances))
    return None if _ran_out(found) else found


def _with_corrected_filter(
    run: Run,
    start: Array | None,
    options: Options,
    tolerances: Tolerances,
    inverse: Callable[[], Preconditioner],
) -> Found | None:
    """A few steps with the plain filter, and then more with the `inverse`; None if they fail."""
    first = run(start, None, options, _at_most(_PLAIN_STEPS, tolerances))
    if not _ran_out(first) or tolerances.max_iterations <= _PLAIN_STEPS:
        return first
    steps = min(tolerances.max_iterations - _PLAIN_STEPS, _CORRECTED_STEPS)
    limited = _at_most(steps, tolerances)
    solution, sensitivity = run(first[0].Y, inverse().operator, options, limited)
    if jax.device_get(solution.status) != Status.CONVERGED:
        return None
    total = on_device(jax.device_get(solution.iterations) + np.int32(_PLAIN_STEPS))
    return dataclasses.replace(solution, iterations=total), sensitivity


def _at_most(steps: int, tolerances: Tolerances) -> Tolerances:
    return tolerances._replace(max_iterations=min(tolerances.max_iterations, steps))


def _ran_out(found: Found) -> bool:
    return jax.device_get(found[0].status) == Status.MAX_ITERATIONS


@compiled("options", iterative=True)
def _by_lobpcg(
    problem: Problem,
    seed: Seed,
    start: Array | None,
    preconditioner: Operator | None,
    options: Options,
    tolerances: Tolerances,
) -> Found:
    model = cheapest_model(problem) if preconditioner is None else Model(problem)
    start = None if start is None else model.usable(start)
    solution, *_, used = lobpcg(model, options, tolerances, seed, start, preconditioner)
    sensitivity = Sensitivity(
        model.out_of_basis(used.operator), used.rtol(tolerances.accuracy), seed, used.null_level
    )
    return solution, sensitivity

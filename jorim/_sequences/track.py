"""`track`: one inverse, updated as its problem changes from step to step: Pₖ₊₁ = Pₖ + XₖYₖᴴ.

This is the scheme of Experiment 1 in Chung and Chung (2016), as one compiled loop.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core import progress_bar
from jorim._core.arrays import as_array, as_count, as_scalar, is_traced
from jorim._core.closure import Closure
from jorim._core.control import compiled, scan
from jorim._core.export import register_for_export
from jorim._core.typing import ArrayLike, PyTree, ScalarLike
from jorim._problem.affine import Affine, linear_part
from jorim._problem.inverse import as_inverse
from jorim._problem.problem import Problem, require_inverse_shape
from jorim._problem.status import warn_unless_converged
from jorim._problem.update import as_rank
from jorim._risk.solution import Solution
from jorim._sequences.family import as_family
from jorim._sequences.running_inverse import running_inverse
from jorim._sequences.solver_options import BoundSolver
from jorim._solvers.solve import solve
from jorim.operators import Operator, as_operator
from jorim.operators._convert import OperatorLike

_KEPT_UPDATES, _LEAST_KEPT_RANK = 8, 128
"""The default `max_rank` holds several updates, yet costs little beside a solve."""


class Track(NamedTuple):
    """The result of `track`."""

    inverse: Any
    """The inverse after the last step: an operator, or an `Affine` if the problems are affine."""
    solutions: Solution
    """Each step's update, as a `Solution` whose fields have a leading axis over the steps."""
    reconstructions: Array | None
    """Each step's inverse applied to its `data`, of shape `(steps, ..., *image shape)`; or None."""


register_for_export(Track)


def track(
    build: Callable[[PyTree], Problem],
    params: PyTree,
    P: OperatorLike,
    rank: int,
    *,
    tol: ScalarLike = 0.0,
    solver: Callable[..., Solution] = solve,
    data: ArrayLike | None = None,
    max_rank: int | None = None,
    progress: bool = False,
) -> Track:
    """Update the inverse P along a sequence of problems, using each result as the next P.

    The cost of a step does not grow along the sequence. If P is a stored matrix, each update is
    added to its entries. Any other P keeps one low-rank correction, which is truncated to its best
    `max_rank` columns after each step.

    Args:
        build: a function that makes a `Problem` from one parameter; that problem's own P is
            ignored. It is traced once in each call, so it must be written as for `jax.jit`.
        params: an array of shape `(steps, ...)`, or a pytree of such arrays.
        P: the inverse before the first step, of shape (q, m) for m measurements and q values to
            estimate: anything that `as_operator` takes, or None for zero. An `Affine` makes every
            step affine.
        rank: the number of columns of each update, an int from 0 to min(m, q).
        tol: a scalar ≥ 0 that is passed on to the solver, unless it is zero.
        solver: `solve`, or another function from a problem and a rank to a `Solution`. Give it
            options with `functools.partial`.
        data: measurements of shape `(steps, ..., *A.out_shape)`, to reconstruct on the way.
        max_rank: the most columns that the correction may have, a positive int. By default it is
            8 × `rank`, and at least 128.
        progress: whether to show a progress bar.

    Returns:
        A named tuple of `inverse`, the operator or `Affine` after the last step; `solutions`, a
        `Solution` whose fields have a leading axis of length `steps`; and `reconstructions`, each
        step's inverse applied to its `data`, or None without `data`.

    Raises:
        TypeError: if `build` or `solver` is not a function, `build` returns no `Problem`, `P` is
            not an operator, or `rank` or `max_rank` is not an int.
        ValueError: if the arrays of `params` are empty or differ in length, `P` or `data` has the
            wrong shape, or `rank`, `tol` or `max_rank` is out of range.

    Warns:
        ConvergenceWarning: outside JAX's transformations, if any solve has not converged.

    Example:
        The conductivity κ of a material drifts. Follow it with updates of rank 8, and print f
        before and after each update.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> def build(kappa):
        ...     return problem.replace(A=jorim.testproblems.heat(64, kappa)[0])
        >>> P = jorim.baselines.bayes(problem)
        >>> path = jorim.track(build, np.array([1.2, 1.4, 1.6]), P, rank=8)
        >>> for history in path.solutions.history:
        ...     print(f"{history[0]:.1f} -> {history[-1]:.1f}")
        2.6 -> 0.4
        2.7 -> 0.7
        2.6 -> 0.4

    See Also:
        `sweep` solves problems that do not depend on each other.
        `inverse` makes the next P by hand, for a few steps.
    """
    family, params, steps = as_family(build, params)
    problem = family.result
    rank = as_rank(problem, rank)
    affine = problem.affine or isinstance(P, Affine)
    if P is not None:
        P = require_inverse_shape(as_operator(linear_part(P), "P"), "P", problem)
    tol = as_scalar(tol, "tol")
    options = {"tol": tol} if is_traced(tol) or float(tol) else {}
    if max_rank is None:
        max_rank = max(_KEPT_UPDATES * rank, _LEAST_KEPT_RANK)
    max_rank = as_count(max_rank, "max_rank", least=1)
    if data is not None:
        data = as_array(data, "data", finite=False)
        shape = problem.A.out_shape
        if data.ndim < 2 or len(data) != steps:
            raise ValueError(f"data must have shape {(steps, *shape)}, got {data.shape}")
    settings = steps, rank, affine, max_rank, progress
    result = _track(family, params, P, BoundSolver(solver), options, data, *settings)
    solutions = result.solutions
    warn_unless_converged("track", solutions.status, problem.dtype, solutions._reason)
    return result


@compiled("steps", "rank", "affine", "max_rank", "progress", iterative=True, batched=True)
def _track(
    family: Closure,
    params: Any,
    P: Operator | None,
    solver: BoundSolver,
    options: dict[str, Array],
    data: Array | None,
    steps: int,
    rank: int,
    affine: bool,
    max_rank: int,
    progress: bool,
) -> Track:
    last = family(jax.tree.map(lambda leaf: leaf[-1], params)).replace(P=P, affine=affine)
    running: Any = running_inverse(last, steps * rank, max_rank)

    def step(state: Any, inputs: Any) -> tuple[Any, Any]:
        index, param, measured = inputs
        problem = family(param).replace(P=running.operator(state), affine=affine)
        solution = solver(problem, rank, **options)
        state = running.updated(state, problem, solution)
        if progress:
            progress_bar.advance("track", steps, index + 1, after=solution.status)
        if measured is None:
            return state, (solution, None)
        R = as_inverse(problem, running.operator(state))
        if measured.shape[-len(R.in_shape) :] != R.in_shape and measured.shape[-1] == R.shape[1]:
            measured = measured.reshape(*measured.shape[:-1], *R.in_shape)
        return state, (solution, R(measured))

    inputs: Any = (jnp.arange(steps), params, data)
    state, (solutions, images) = scan(step, running.start, inputs)
    if progress:
        progress_bar.close("track", solutions.status)
    return Track(as_inverse(last, running.operator(state)), solutions, images)

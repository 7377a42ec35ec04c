"""From a solution to the inverse that a user applies: P + XYᴴ, with its mask and its offset."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core.control import compiled
from jorim._problem.affine import Affine
from jorim._problem.problem import Problem, mean_of_unknown, require_problem
from jorim._problem.update import Update, require_fit
from jorim.operators import Operator
from jorim.operators._plain import Mask


def inverse(problem: Problem, solution: Update, *, rank: int | Array | None = None) -> Any:
    """Return the updated inverse, as an operator that maps data to images.

    For a `Solution` this is P + XYᴴ, and for a `SparseSolution` it is P + Z + XYᴴ. The terms are
    kept apart, so no dense matrix is formed. The result ignores the measurements that are not
    observed, and can be the `P` of the next problem.

    Args:
        problem: the `Problem` that was solved, which holds P.
        solution: its `Solution` or `SparseSolution`.
        rank: how many of the first columns to keep; all by default. They are the best update of
            that rank, except from `symmetric` and `sparse_update`. If `rank` is traced, the other
            columns are set to zero.

    Returns:
        A q × m `Operator`. For an affine problem, an `Affine` with the best offset.

    Raises:
        TypeError: if an argument is of the wrong kind.
        ValueError: if the shapes of `solution` do not fit `problem`, or it has fewer columns than
            `rank`.

    Example:
        Reconstruct a signal from noisy data, with an inverse of rank 16.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> R = jorim.inverse(problem, jorim.solve(problem, 16))
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.18

    See Also:
        `solve` finds a low-rank update.
        `sparse_update` finds a sparse update.
        `save` stores the inverse in a file.
    """
    require_problem(problem)
    if not isinstance(solution, Update):
        raise TypeError(f"solution must be a jorim.Solution, got {type(solution).__name__}")
    require_fit(problem, solution, "solution")
    update = solution._operator(rank)
    return as_inverse(problem, update if problem.P is None else problem.P + update)


def as_inverse(problem: Problem, op: Operator) -> Any:
    """`op` as an inverse for `problem`: an operator, or an `Affine` with its best offset."""
    R = as_linear_inverse(problem, op)
    if not problem.affine:
        return R
    # Not by the constructor: a solver's failure is in its status, and is no reason to raise.
    offset = best_offset(problem, R).reshape(R.out_shape)
    return object.__new__(Affine)._replace(linear=R, offset=offset)


def as_linear_inverse(problem: Problem, op: Operator) -> Operator:
    """`op` with the mask and the image shapes of `problem`."""
    in_shape = max(problem.A.out_shape, op.in_shape, key=len)
    out_shape = max(problem._image_shape, op.out_shape, key=len)
    if problem.observed is not None:
        op = op @ Mask(problem.observed)
    return op.reshape(in_shape, out_shape)


@compiled()
def best_offset(problem: Problem, R: Operator) -> Array:
    """(T − RA)μ for the target T and the prior's mean μ, flat: the mean error of R."""
    if (mean := mean_of_unknown(problem)) is None:
        return jnp.zeros(R.shape[0], problem.dtype)
    return (mean if problem.target is None else problem.target @ mean) - R @ (problem.A @ mean)

"""What the results of all solvers have in common."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_count, is_traced
from jorim._problem.problem import Problem, in_words, require_problem
from jorim._problem.status import Status, explain
from jorim.operators import LowRank, Operator


class Update:
    """What a solver adds to P, and whether it succeeded. A subclass holds the fields."""

    X: Array
    Y: Array
    f: Array
    status: Array
    _reason: Any

    @property
    def converged(self) -> Array:
        """Whether f is close enough to the optimum, and no fault was found."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The status in words, with advice. For a stack of solutions it is the worst status."""
        return explain(self.status, self.f.dtype, self._reason)

    def _operator(self, rank: Any) -> Operator:
        """The update, with the first `rank` columns of X and Y; with all if that is None."""
        return LowRank(*_first_columns(self, rank))


def _first_columns(solution: Update, rank: Any) -> tuple[Array, Array]:
    X, Y = solution.X, solution.Y
    if rank is None:
        return X, Y
    if is_traced(rank):
        if jnp.ndim(rank) or not jnp.issubdtype(rank.dtype, jnp.integer):
            raise TypeError(f"rank must be an int, got {rank.dtype} of shape {rank.shape}")
        return X, jnp.where(jnp.arange(Y.shape[1])[None] < rank, Y, 0)
    count = as_count(rank, "rank")
    if count > X.shape[1]:
        raise ValueError(f"rank must be at most the solution's {X.shape[1]} columns, got {count}")
    return X[:, :count], Y[:, :count]


def as_rank(problem: Problem, rank: Any) -> int:
    require_problem(problem)
    count, most = as_count(rank, "rank"), min(problem._inverse_shape)
    if count > most:
        bound = "min(m, n)" if problem.target is None else "min(m, q)"
        raise ValueError(
            f"rank must be at most {bound} = {most} for {in_words(problem)}, got {count}"
        )
    return count


def require_fit(problem: Problem, solution: Update, name: str) -> None:
    """Check that X and Y have the shapes that `problem` asks for."""
    (q, m), columns = problem._inverse_shape, solution.X.shape[-1]
    if (solution.X.shape, solution.Y.shape) != ((q, columns), (m, columns)):
        hint = ". For a stack of solutions, use jax.vmap." if solution.X.ndim > 2 else ""
        raise ValueError(
            f"{name} must have X and Y of shapes {(q, columns)} and {(m, columns)}, "
            f"got {solution.X.shape} and {solution.Y.shape}{hint}"
        )

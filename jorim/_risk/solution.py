"""The result of a low-rank solver. It is in this layer because `Solution.empty` computes f."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import is_traced
from jorim._core.export import register_for_export
from jorim._core.pytree import describe
from jorim._problem.problem import Problem, require_problem
from jorim._problem.status import Reason, Status, flag
from jorim._problem.update import Update, as_rank, require_fit
from jorim._risk.risk import probes_for, risk


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(Update):
    """The update XYᴴ, best column first, and what it achieves. Unused columns are zero.

    >>> problem = Problem(jnp.diag(jnp.array([3.0, 1.0])), 1.0)
    >>> solution = jorim.solve(problem, 2)
    >>> print(solution.gains.round(6), solution.history.round(6), solution.converged)
    [0.9 0.5] [2.  1.1 0.6] True
    >>> print(Solution.empty(problem, 2).history)
    [2. 2. 2.]
    """

    X: Array
    """q × rank, with orthonormal columns (except from `symmetric`)."""
    Y: Array
    """m × rank."""
    rank: Array
    """How many columns are used."""
    f: Array
    """The expected squared error of P + XYᴴ. It is an estimate if `f_error` is not zero."""
    f_error: Array
    """The standard error of `f`: zero where it is exact."""
    gains: Array
    """What each column takes off f, for these very columns."""
    next_gain: Array
    """What one more column would take off. Iterative solvers estimate it from below."""
    unique: Array
    """Whether the last gain is clearly above the next, so that no other update does as well."""
    status: Array
    """Why the solver stopped: a `Status`."""
    iterations: Array
    """How many iterations the solver took: 0 for the closed form."""
    excess: Array | float = math.inf
    """The solver's estimate of how far f is above the optimum."""
    _reason: Any = 0
    """`status` in more detail, for `message`."""

    @property
    def history(self) -> Array:
        """f at each rank, from 0."""
        gains = jnp.concatenate([self.gains, jnp.zeros_like(self.f)[..., None]], axis=-1)
        return self.f[..., None] + jax.lax.cumsum(gains, gains.ndim - 1, reverse=True)

    @classmethod
    def empty(cls, problem: Problem, rank: int) -> "Solution":
        """No update yet, and `rank` free columns: the start for `alternating_step`.

        Args:
            problem: what is to be solved. Its inverse is q × m.
            rank: the number of columns, an int from 0 to min(m, q).

        Returns:
            A `Solution` whose X and Y are zero, and whose f is that of P.

        Raises:
            TypeError: if `problem` is no `Problem`, or `rank` no int.
            ValueError: if `rank` is out of range.
        """
        rank = as_rank(problem, rank)
        f, f_error = risk(problem, None, None, probes_for(problem, None), 0)
        with jax.transfer_guard_host_to_device("allow"):  # for its constants
            return blank(problem, rank, f, f_error)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.f, Array | np.ndarray):
            return describe("Solution", X=self.X, Y=self.Y)
        if self.f.ndim:
            converged = f"{np.sum(self.converged)} of {self.f.size}"
            return describe("Solution", stack=self.f, rank=self.X.shape[-1], converged=converged)
        f = f"{self.history[0]:.6g} -> {self.f:.6g}"
        return describe(
            "Solution",
            rank=f"{self.rank} of {self.X.shape[1]}",
            f=f + (f" +/- {self.f_error:.2g}" if self.f_error else ""),
            status=Status(int(self.status)).name,
            iterations=self.iterations,
        )


register_for_export(Solution)


def blank(problem: Problem, rank: int, f: Array, f_error: Array) -> Solution:
    q, m = problem._inverse_shape
    return Solution(
        X=jnp.zeros((q, rank), problem.dtype),
        Y=jnp.zeros((m, rank), problem.dtype),
        rank=jnp.int32(0),
        f=f,
        f_error=f_error,
        gains=jnp.zeros(rank, f.dtype),
        next_gain=jnp.zeros_like(f),
        unique=jnp.array(True),
        status=flag(~jnp.isfinite(f), Status.NOT_FINITE),
        iterations=jnp.int32(0),
        excess=jnp.zeros_like(f),
        _reason=flag(~jnp.isfinite(f), Reason.NOT_FINITE),
    )


def require_solution(problem: Problem, solution: Any, name: str, rank: int | None = None) -> None:
    """Check that `solution` fits `problem`, and has at most `rank` columns."""
    require_problem(problem)
    if not isinstance(solution, Solution):
        raise TypeError(f"{name} must be a jorim.Solution, got {type(solution).__name__}")
    require_fit(problem, solution, name)
    if rank is not None and (columns := solution.X.shape[1]) > rank:
        raise ValueError(f"{name} must have at most rank = {rank} columns, got {columns}")

"""The result of a low-rank solver. It is in this layer because `Solution.empty` computes f."""

from __future__ import annotations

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
    """A low-rank update XYᴴ, and the expected squared error f that it achieves.

    The solvers return it. It is a frozen dataclass and a pytree. The gain of a column is the
    decrease of f that it brings. The columns are sorted by gain, largest first, and those that are
    not used are zero.

    Example:
        Choose a rank by looking at how f falls.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> solution: jorim.Solution = jorim.solve(problem, 8)
        >>> print(solution.converged, np.array(solution.history).round(1))
        True [6.4 4.7 3.3 2.3 1.6 1.1 0.8 0.6 0.4]

    See Also:
        `inverse` turns a solution into an operator.
        `plot.risk` draws f against the rank.
        `SparseSolution` is the result of `sparse_update`.
    """

    X: Array
    """The left factor, of shape (q, rank). Its columns are orthonormal, except from `symmetric`."""
    Y: Array
    """The right factor, of shape (m, rank)."""
    rank: Array
    """The number of columns that are used."""
    f: Array
    """The expected squared error of P + XYᴴ. It is an estimate if `f_error` is not zero."""
    f_error: Array
    """The standard error of `f`: zero where it is exact."""
    gains: Array
    """The decrease of f from each column. `accuracy` applies to their sum, not to each one."""
    next_gain: Array
    """The decrease of f from one more column. Iterative solvers estimate it from below."""
    unique: Array
    """Whether the last gain is clearly above the next, so that no other update does as well."""
    status: Array
    """Why the solver stopped, as a value of `Status`."""
    iterations: Array
    """The number of iterations that the solver took, which is 0 for the closed form."""
    excess: Array | float = math.inf
    """The solver's estimate of how far f is above the optimum."""
    _reason: Any = 0
    """`status` in more detail, for `message`."""

    @property
    def history(self) -> Array:
        """The expected squared error at each rank. The first value is that of P alone."""
        gains = jnp.concatenate([self.gains, jnp.zeros_like(self.f)[..., None]], axis=-1)
        return self.f[..., None] + jax.lax.cumsum(gains, gains.ndim - 1, reverse=True)

    @classmethod
    def empty(cls, problem: Problem, rank: int) -> Solution:
        """Return a solution with `rank` unused columns, for `alternating_step` to fill.

        Args:
            problem: the `Problem`, with m measurements and q values to estimate.
            rank: the number of columns, an int from 0 to min(m, q).

        Returns:
            A `Solution` whose X and Y are zero, and whose f is that of P.

        Raises:
            TypeError: if `problem` is not a `Problem`, or `rank` is not an int.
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

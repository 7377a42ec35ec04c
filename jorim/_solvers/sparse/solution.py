"""The result of `sparse_update`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jorim._core.arrays import is_traced
from jorim._core.export import register_for_export
from jorim._core.pytree import describe
from jorim._problem.status import Status
from jorim._problem.update import Update
from jorim.operators import LowRank, Operator, Sparse


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SparseSolution(Update):
    """The update Z + XYᴴ that `sparse_update` finds, and what it achieves.

    >>> problem = Problem(jnp.diag(jnp.array([3.0, 1.0])), 1.0)
    >>> solution = jorim.sparse_update(problem, np.eye(2, dtype=bool))
    >>> print(solution.Z.to_scipy().diagonal().round(6), solution.gain.round(6))
    [0.3 0.5] 1.4
    """

    Z: Sparse
    """q × m, and zero outside the pattern."""
    X: Array
    """q × rank."""
    Y: Array
    """m × rank."""
    f: Array
    """The expected squared error of P + Z + XYᴴ. It is an estimate if `f_error` is not zero."""
    f_error: Array
    """The standard error of `f`: zero where it is exact."""
    gain: Array
    """The decrease of f from that of P. It is not an estimate."""
    status: Array
    """Whether the update is the optimum, and if not, why: a `Status`."""
    _reason: Any = 0
    """`status` in more detail, for `message`."""

    def _operator(self, rank: Any) -> Operator:
        if rank is not None:
            raise ValueError(
                "rank cannot be given for a SparseSolution, since Z is optimal only with all the "
                "columns of X and Y. Call sparse_update with the lower rank."
            )
        return self.Z + LowRank(self.X, self.Y) if self.X.shape[1] else self.Z

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.f, Array | np.ndarray):
            return describe("SparseSolution", X=self.X, Y=self.Y)
        if self.f.ndim:
            converged = f"{np.sum(self.converged)} of {self.f.size}"
            return describe("SparseSolution", stack=self.f, converged=converged)
        f = f"{self.f + self.gain:.6g} -> {self.f:.6g}"
        return describe(
            "SparseSolution",
            shape=self.Z.shape,
            rank=self.X.shape[1],
            f=f + (f" +/- {self.f_error:.2g}" if self.f_error else ""),
            status=Status(int(self.status)).name,
        )


register_for_export(SparseSolution)

"""The result of `sparse_update`."""

from __future__ import annotations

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
    """The update Z + XYᴴ that `sparse_update` finds, and the expected squared error f it achieves.

    It is a frozen dataclass and a pytree.

    Example:
        Export a sparse deblurring matrix, to use it without JAX.

        >>> A = jorim.operators.Convolution([0.25, 0.5, 0.25], 64)
        >>> problem = jorim.Problem(A, eta=0.05, prior=jorim.priors.matern(64, length_scale=4.0))
        >>> solution: jorim.SparseSolution = jorim.sparse_update(problem, 7)
        >>> matrix = solution.Z.to_scipy()
        >>> print(solution.converged, matrix.shape, matrix.nnz)
        True (64, 64) 448

    See Also:
        `sparse_update` returns it.
        `inverse` turns it into an operator.
        `Solution` is the result of the low-rank solvers.
    """

    Z: Sparse
    """The sparse part, a q × m `operators.Sparse` that is zero outside the pattern."""
    X: Array
    """The left factor of the low-rank part, of shape (q, rank)."""
    Y: Array
    """The right factor of the low-rank part, of shape (m, rank)."""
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

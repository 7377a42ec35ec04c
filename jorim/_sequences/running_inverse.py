"""The inverse that `track` carries from step to step, in a state of fixed size.

A stored matrix adds each update to its entries. Any other P keeps one correction UVᴴ, which is
truncated to XXᴴUVᴴ when it has too many columns. X holds the top eigenvectors of UVᴴSVUᴴ, where S
is the second moment of the data b. Of all matrices M of that rank, it minimises E‖(UVᴴ − M)b‖²
(the Eckart–Young theorem).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.control import frozen, with_derivatives_of
from jorim._linalg.columns import adjoint, eigh, inner
from jorim._linalg.perturbation import invariant_subspace
from jorim._model.products import Model
from jorim._problem.problem import Problem
from jorim._risk.solution import Solution
from jorim.operators import Dense, LowRank, Operator
from jorim.operators._plain import Mask
from jorim.operators._structure import stored_matrix


def running_inverse(problem: Problem, total_rank: int, max_rank: int) -> "_Absorbing | _Corrected":
    """The form that suits `problem.P`, for updates of `total_rank` columns in all."""
    q, stored = problem._inverse_shape[0], problem.A if problem.P is None else problem.P
    # The matrix must be no larger than one that is held already.
    if stored_matrix(stored) is not None and q * problem.shape[0] <= math.prod(stored.shape):
        return _Absorbing(problem)
    return _Corrected(problem, min(total_rank, max_rank, q), total_rank)


def _observed(problem: Problem) -> Array:
    return jnp.ones(problem.shape[0], bool) if problem.observed is None else problem.observed


class _Absorbing:
    """The state is the matrix itself."""

    def __init__(self, problem: Problem) -> None:
        self.P = P = problem.P
        matrix = jnp.zeros(problem._inverse_shape) if P is None else P._matrix()
        self.start = matrix.astype(problem.dtype)

    def operator(self, matrix: Array) -> Operator:
        op = Dense(matrix)
        return op if self.P is None else op.reshape(self.P.in_shape, self.P.out_shape)

    def updated(self, matrix: Array, problem: Problem, solution: Solution) -> Array:
        return jnp.where(_observed(problem)[None], matrix + solution.X @ adjoint(solution.Y), 0)


class _Correction(NamedTuple):
    U: Array
    V: Array
    kept: Array  # the measurements that have been observed at every step


class _Corrected:
    """The state is a correction UVᴴ to the first P."""

    def __init__(self, problem: Problem, width: int, total_rank: int) -> None:
        q, m = problem._inverse_shape
        self.P, self.overflows = problem.P, total_rank > width
        self.masked = problem.observed is not None
        U, V = jnp.zeros((q, width), problem.dtype), jnp.zeros((m, width), problem.dtype)
        self.start = _Correction(U, V, jnp.ones(m, bool))

    def operator(self, state: _Correction) -> Operator:
        correction = LowRank(state.U, state.V)
        if self.P is None:
            return correction
        P = self.P @ Mask(state.kept.reshape(self.P.in_shape)) if self.masked else self.P
        return P + correction

    def updated(self, state: _Correction, problem: Problem, solution: Solution) -> _Correction:
        width, observed = state.U.shape[1], _observed(problem)
        U = jnp.concatenate([solution.X, state.U], axis=1)
        V = jnp.where(observed[:, None], jnp.concatenate([solution.Y, state.V], axis=1), 0)
        if self.overflows:
            U, V = _recompress(Model(problem).S, U, V, width)
        return _Correction(U[:, :width], V[:, :width], state.kept & observed)


def _recompress(S: Operator, U: Array, V: Array, width: int) -> tuple[Array, Array]:
    """UVᴴ truncated to `width` columns, for data of second moment S."""
    core = inner(V, S @ V)
    Q, triangle = jnp.linalg.qr(frozen(U))
    values, vectors = eigh(triangle @ frozen(core) @ adjoint(triangle))
    Q = Q @ vectors
    moved = invariant_subspace(U, core, Q, values, width)
    # Only the span of `moved` is right, not its lengths. moved·dualᴴ projects onto that span.
    dual = adjoint(jnp.linalg.solve(inner(moved, moved), adjoint(moved)))
    X = Q[:, :width]
    return with_derivatives_of(moved, X), V @ inner(U, with_derivatives_of(dual, X))

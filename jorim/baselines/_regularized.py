"""Regularized inverses with no limit on the rank."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import MAX_BYTES, as_count, is_sharded
from jorim._core.control import compiled, frozen, with_derivatives_of
from jorim._core.krylov import implicit_solve
from jorim._core.linalg import adjoint, divide
from jorim._model.problem import Problem, require_problem
from jorim._model.products import Model
from jorim._model.solution import as_inverse
from jorim._model.status import warn_unless_converged
from jorim._solvers.factorization import basis_width, bytes_needed, factorize
from jorim._solvers.preconditioner import prepare
from jorim.operators import Convolution, Dense, Operator
from jorim.operators._convolution import (
    as_convolution,
    as_filter,
    is_diagonalised,
    nearest_transform,
    spectrum,
)
from jorim.operators._inverse import Inverse

_DENSE_UP_TO = 2048


def tikhonov(
    A: Any, eta: Any, *, max_bytes: float = MAX_BYTES, max_iterations: int = 10_000
) -> Operator:
    """(AᴴA + η²I)⁻¹Aᴴ, which is `bayes` for the default prior.

    For a convolution that a transform diagonalises (periodic edges, or reflecting ones and a
    symmetric PSF that is not traced), it is a filter. Otherwise see `bayes`.

    >>> print(tikhonov(jnp.array([[2.0]]), 1.0).to_dense().round(6))
    [[0.4]]
    """
    problem = Problem(A, eta)
    blur = as_convolution(problem.A)
    if blur is not None and problem.eta.ndim == 0 and is_diagonalised(blur):
        return as_inverse(problem, _tikhonov_filter(blur, problem.eta))
    limits: Any = {"max_bytes": max_bytes, "max_iterations": max_iterations}
    tall = problem.shape[0] > problem.shape[1]
    if tall and problem.eta.ndim == 0 and not _is_dense(problem, max_bytes):
        return bayes(Problem(problem.A.H, eta), **limits).H  # iterate on AᴴA, the smaller
    return bayes(problem, **limits)


def bayes(
    problem: Problem, *, max_bytes: float = MAX_BYTES, max_iterations: int = 10_000
) -> Operator:
    """GAᴴS⁻¹, the best linear inverse with no limit on its rank. `problem.P` plays no part.

    It is a stored matrix if A is dense or small and the factorisation fits in `max_bytes`.
    Otherwise every product runs conjugate gradients, and returns NaN if `max_iterations` of them
    do not suffice.

    >>> print(bayes(Problem(jnp.eye(1), 1.0, prior=jorim.Prior(var=3.0))).to_dense().round(6))
    [[0.75]]
    """
    require_problem(problem)
    max_iterations = as_count(max_iterations, "max_iterations")
    problem = problem._replace(P=None)
    if not _is_dense(problem, max_bytes):
        model = Model(problem)
        S_inverse = Inverse(model.S, _preconditioner(frozen(problem)), max_iterations)
        return as_inverse(problem, model.G @ model.A.H @ S_inverse)
    matrix, status = _bayes_matrix(problem)
    warn_unless_converged("bayes", status, problem.dtype)
    return as_inverse(problem, Dense(matrix))


def _is_dense(problem: Problem, max_bytes: float) -> bool:
    small = isinstance(problem.A, Dense) or basis_width(problem) <= _DENSE_UP_TO
    return small and bytes_needed(problem) <= max_bytes and not is_sharded(problem)


@compiled()
def _tikhonov_filter(blur: Convolution, eta: Array) -> Operator:
    transform = nearest_transform(blur)
    response = spectrum(blur, transform)
    power = jnp.real(response * jnp.conj(response))
    return as_filter(divide(jnp.conj(response), power + eta**2), transform)


@compiled()
def _preconditioner(problem: Problem) -> Operator:
    return prepare(Model(problem), 0).T


@compiled()
def _bayes_matrix(problem: Problem) -> tuple[Array, Array]:
    model = Model(problem)
    B, FB, S_inverse, _, status = factorize(Model(frozen(problem)))
    estimate = B @ adjoint(FB)
    # The factors give the matrix at full accuracy. The equation S·Kᴴ = AG gives its derivatives.
    rhs = adjoint(model.G @ adjoint(model.A._matrix()).astype(model.dtype))
    implicit = implicit_solve(model.S.__matmul__, S_inverse.__matmul__, rhs)
    return adjoint(with_derivatives_of(implicit, estimate)), status

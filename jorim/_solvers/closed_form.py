"""The paper's Theorem 3.3."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jorim._core.arrays import MAX_BYTES, as_scalar, epsilon, require_memory
from jorim._core.control import compiled, frozen
from jorim._core.eigen import leading_eigenvectors
from jorim._core.linalg import adjoint, divide, dots, fit_columns, inner
from jorim._model.problem import Problem
from jorim._model.products import Model
from jorim._model.solution import Solution, as_rank
from jorim._model.status import Status, flag, warn_unless_converged, worst
from jorim._solvers.assemble import assemble, rounding_floor
from jorim._solvers.confirm import confirmed
from jorim._solvers.derivative import Sensitivity, differentiable
from jorim._solvers.factorization import bytes_needed, factorize
from jorim.operators import Operator

_ACCURACY = 1e-4
"""What rounding may cost before the closed form owns up to it: the default of `solve`."""


def closed_form(
    problem: Problem, rank: int, *, tol: Any = 0.0, max_bytes: float = MAX_BYTES
) -> Solution:
    """The optimal update UUᴴFS⁻¹, with U the top eigenvectors of FS⁻¹Fᴴ, by dense factorisation.

    This is Theorem 3.3 of Chung and Chung (2016), for A of any shape and any covariance.

    Args:
        problem: what to solve.
        rank: the number of columns.
        tol: no column is added after the first whose gain is under `tol` × f.
        max_bytes: refuse a problem whose dense matrices would take more memory.

    >>> print(closed_form(Problem(jnp.diag(jnp.array([3.0, 1.0])), 1.0), 2).gains.round(6))
    [0.9 0.5]
    """
    rank, tol = as_rank(problem, rank), as_scalar(tol, "tol")
    require_dense_memory(problem, max_bytes, "closed_form")
    solution = dense_solution(frozen(problem), rank, frozen(tol), None, 0)
    warn_unless_converged("closed_form", solution.status, problem.dtype)
    return differentiable(problem, solution, Sensitivity(Partial(exact_inverse), 0.0, 0), None)


def require_dense_memory(problem: Problem, max_bytes: float, name: str) -> None:
    what = f"{name} for A of shape {problem.shape}"
    require_memory(bytes_needed(problem), max_bytes, what, "Use jorim.solve, which is matrix-free")


def exact_inverse(model: Model) -> Operator:
    return factorize(model).S_inverse


def dense_solution(
    problem: Problem,
    rank: int,
    tol: Array,
    probes: int | None,
    seed: Any,
    accuracy: Any = _ACCURACY,
) -> Solution:
    solution = _factorized_solution(problem, rank, tol, probes, seed, accuracy)
    return confirmed(problem, solution, accuracy, probes, seed)


@compiled("rank", "probes")
def _factorized_solution(
    problem: Problem, rank: int, tol: Array, probes: int | None, seed: Any, accuracy: Any
) -> Solution:
    model = Model(problem)
    B, FB, _, condition, status = factorize(model)
    C = fit_columns(_right_singular_vectors(FB, rank + 1), rank + 1)
    FV = FB @ C
    solution = assemble(
        model,
        B @ C[:, :rank],
        FV[:, :rank],
        next_gain=dots(FV, FV)[rank],
        next_gain_error=0,
        tol=tol,
        status=status,
        iterations=0,
        probes=probes,
        seed=seed,
    )
    # Products with S lose the square root of its condition, and f feels their square.
    gain, f0 = jnp.sum(solution.gains), solution.history[0]
    lost = epsilon(model.dtype) ** 2 * condition * gain
    allowed = accuracy * jnp.minimum(solution.f, gain) + rounding_floor(f0)
    unresolved = flag((lost > allowed) & (lost > epsilon(model.dtype) * f0), Status.PRECISION)
    return dataclasses.replace(solution, status=worst(solution.status, unresolved))


def _right_singular_vectors(E: Array, count: int) -> Array:
    E = divide(E, jnp.max(jnp.abs(E)))
    if epsilon(E.dtype) > 1e-10:  # float32 has too few digits for the Gram matrix
        return adjoint(jnp.linalg.svd(jnp.nan_to_num(E), full_matrices=False)[2][:count])
    if E.shape[1] <= E.shape[0]:
        return leading_eigenvectors(inner(E, E), count)
    return jnp.linalg.qr(inner(E, leading_eigenvectors(E @ adjoint(E), count)))[0]

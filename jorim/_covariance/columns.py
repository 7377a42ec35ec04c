"""The prior's mean and factor, added to an inverse that was found without them.

Write the prior's second moment as G = G₀ + UUᴴ, where U holds the mean and the factor, and let
S₀ = AG₀Aᴴ + N for the noise covariance N. With V = AU and Y = S₀⁻¹V, Woodbury's formula gives

    S⁻¹ = S₀⁻¹ − Y(I + VᴴY)⁻¹Yᴴ
"""

import jax.numpy as jnp
from jax import Array

from jorim._core.control import compiled, frozen
from jorim._linalg.columns import adjoint, inner, inverse_cholesky
from jorim._model.products import Model
from jorim._model.reduction import count_columns
from jorim._problem.prior import Prior
from jorim._problem.problem import Problem
from jorim.operators import LowRank, Operator
from jorim.operators._svd import svd

_WIDEST_FACTOR = 256
"""Each column of U takes a product with S₀⁻¹, and is then stored twice."""


def has_few_columns(problem: Problem) -> bool:
    """Whether U is narrow, and G₀ is not zero."""
    prior = problem.prior
    only_columns = prior.factor is not None and prior.var is None and prior.cov is None
    return not only_columns and count_columns(problem) <= min(_WIDEST_FACTOR, problem.shape[0])


def column_bytes(problem: Problem) -> int:
    """The memory of U, V and their images."""
    return 4 * count_columns(problem) * max(problem.shape) * problem.dtype.itemsize


def with_columns(problem: Problem, S_inverse: Operator) -> Operator:
    """S⁻¹, given S₀⁻¹."""
    if not count_columns(problem):
        return S_inverse
    _, Y, core = column_terms(problem.prior, Model(problem).A, S_inverse)
    return S_inverse - LowRank(Y @ core, Y)


@compiled()
def column_terms(prior: Prior, A: Operator, S_inverse: Operator) -> tuple[Array, Array, Array]:
    """U, Y and (I + VᴴY)⁻¹, given S₀⁻¹."""
    blocks = [] if prior.factor is None else [prior.factor._matrix()]
    if prior.mean is not None:
        blocks.append(jnp.broadcast_to(prior.mean, A.shape[1])[:, None])
    U = jnp.hstack(blocks)
    # A rotation leaves UUᴴ as it is. This one makes V's columns orthogonal, so that Cholesky's
    # accuracy depends neither on their sizes nor on how nearly parallel they were.
    U = U @ svd(frozen(A @ U))[2]
    V = A @ U
    Y = S_inverse @ V
    core = inverse_cholesky(jnp.eye(U.shape[1], dtype=Y.dtype) + inner(V, Y))
    return U, Y, core @ adjoint(core)

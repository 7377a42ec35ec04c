"""What each group of measurements is worth to the best inverse K of `_best_inverse`."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jorim._core.control import compiled
from jorim._core.memory import MAX_BYTES
from jorim._core.typing import ArrayLike
from jorim._covariance.choice import entrywise_inverse
from jorim._covariance.entrywise import EntrywiseInverse
from jorim._linalg.blocks import quadratic_forms
from jorim._linalg.columns import adjoint, inner
from jorim._model.products import Model
from jorim._problem.problem import Problem, require_problem
from jorim._risk.risk import require_adjoints
from jorim.sensors._best_inverse import count_outputs, penalties_of, simplified
from jorim.sensors._groups import Groups, as_groups, frame_shape


def importance(
    problem: Problem, *, groups: ArrayLike | None = None, max_bytes: float = MAX_BYTES
) -> Array:
    """For each group of measurements, by how much its loss alone would raise the f of `bayes`.

    That is tr (W_JJ)⁻¹K_JᴴK_J, for W = S⁻¹, the best inverse K and the group's measurements J. Two
    sensors that see the same are both of little importance, though one of them is needed.

    Args:
        problem: a `Problem`, of a model or of pairs.
        groups: as for `Monitor`. By default each measurement is a group.
        max_bytes: the limit on the memory for S⁻¹ and K.

    Returns:
        A real vector, in the order of the rows of `groups` or of its ascending labels.

    Raises:
        ValueError: if `eta` leaves S singular, if more than `max_bytes` are needed, or if `groups`
            does not fit the data.
        TypeError: if an argument is of the wrong kind.

    Example:
        Three sensors lie on a line. The first two are neighbours, so each can replace the other.

        >>> A = np.eye(41)[[10, 11, 30]]
        >>> problem = jorim.Problem(A, eta=0.3, prior=jorim.priors.matern(41, length_scale=10.0))
        >>> print(np.asarray(jorim.sensors.importance(problem)).round(1))
        [ 0.9  0.9 11.4]

    See Also:
        `sensors.select` chooses the most useful sensors.
        `sensors.Monitor` fills in the values of those that are lost.
    """
    require_problem(problem)
    require_adjoints(problem)
    sets, _ = as_groups(groups, frame_shape(problem))
    numbers = (2 * sets.m + 2 * sets.count * sets.size) * count_outputs(problem)
    numbers += 2 * sets.block_entries
    inverse = entrywise_inverse(problem, "importance", max_bytes, numbers * problem.dtype.itemsize)
    return _importance(problem, inverse, sets)


@compiled()
def _importance(problem: Problem, inverse: EntrywiseInverse, groups: Groups) -> Array:
    problem = simplified(problem)
    weights = _best_weights(problem, inverse)
    rise = groups.joined(
        quadratic_forms(inverse.blocks(part.indices), part.split(weights))
        for part in groups.by_size
    )
    return rise - jnp.sum(groups.split(penalties_of(problem)), axis=1)


def _best_weights(problem: Problem, inverse: EntrywiseInverse) -> Array:
    """Kᴴ, divided by the inverse's `scale`. It is Pᴴ + YTᴴ, with Y = S⁻¹AG."""
    model, scale = Model(problem), inverse.scale[:, None]
    A = (model.mask @ model.problem.A._matrix()).astype(model.dtype)
    B = scale * inverse.basis
    AhB = inner(A, B)
    GAhB = model.G @ AhB
    # A Newton step for the inverse of BᴴSB, which is the identity but for rounding errors.
    gram = inner(AhB, GAhB) + inner(B, model.N @ B)
    Y = (2 * B - B @ gram) @ adjoint(GAhB)
    if model.n < model.m:
        # Outside the range of a tall A, S⁻¹ amplifies the rounding errors by 1/η².
        # Iterative refinement removes them, if the small difference I − AᴴY is taken first.
        residual = A @ (model.G @ (jnp.eye(model.n, dtype=Y.dtype) - inner(A, Y))) - model.N @ Y
        Y += scale * inverse.times(scale * residual)
    K = model.targeted(adjoint(Y)) + (0 if problem.P is None else problem.P._matrix())
    return model.restrict(adjoint(K)) / scale

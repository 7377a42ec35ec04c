"""The negative-curvature check, for an eigenvector that the iteration has missed.

From a random start, LOBPCG finds the largest eigenvalues first. A start or a preconditioner from
the user can hide one of them, and that leaves no trace in the residuals. But the operator

    S − Fᴴ(I − XXᴴ)F/λ

is positive definite exactly if no direction outside X would gain λ. If it is not, conjugate
gradients on a random right-hand side meet a direction of negative curvature before they converge.
"""

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._covariance.whitening import Whitening
from jorim._linalg.krylov import conjugate_gradients
from jorim._model.products import Model
from jorim.operators import Operator

_STEPS = 30
"""Conjugate gradients reach an isolated eigenvalue in about as many steps."""


def missed_direction(
    model: Model,
    X: Array,
    gain: Array,
    preconditioner: Operator,
    whitening: Whitening,
    iterations: Array,
    seed: rng.Seed,
) -> Array:
    """Weights v, as one column, that would add more than `gain` to X; zero if none are found."""
    ridge = 0 if whitening.null_level is None else whitening.null_level[:, None]
    noise = rng.uniform(rng.split(seed, 3), (model.m, 1), model.dtype)
    result = conjugate_gradients(
        lambda V: model.deflated(V, X, gain[None]) + ridge * V,
        preconditioner.__matmul__,
        model.restrict(whitening.noise[:, None] * noise),
        0.01 / model.m**0.5,  # a hundredth of any one direction's share
        _STEPS + iterations,  # what has stayed hidden for k steps takes about k more to show
    )
    return jnp.where(result.indefinite[None], result.direction, 0)

"""The block solver's last check, where its preconditioner cannot be trusted."""

import jax.numpy as jnp
from jax import Array

from jorim._core import probes
from jorim._core.arrays import epsilon
from jorim._core.krylov import conjugate_gradients
from jorim._core.linalg import divide, dots, root
from jorim._model.products import Model
from jorim._solvers.subspace import Subspace
from jorim.operators import Operator

_STEPS = 30


def look_for_hidden_gain(
    model: Model,
    T: Operator,
    space: Subspace,
    X: Array,
    wanted: Array,
    level: Array,
    iterations: Array,
    seed: probes.Seed,
) -> tuple[Array, Array, Array]:
    """What small residuals can hide where T is far below S⁻¹, by conjugate gradients.

    A direction outside the wanted columns that would gain more than `level` leaves no trace in
    them. But it makes the deflated operator indefinite, and a solve with a random right-hand side
    cannot converge without running into it. A second solve, with S and the sum of the residuals,
    shows by what factor T understates them.

    Returns whether there is such a direction, that factor, and where to search next.
    """
    X = jnp.where(wanted[None], X, 0)
    _, SV, FV = space.leading(len(wanted))
    lengths = jnp.where(wanted, root(dots(FV, FV)), 0)
    residual = model.Fh(jnp.sum(X, axis=1, keepdims=True)) - SV @ lengths[:, None]
    noise = probes.uniform(probes.split(seed, 3), (model.m, 1), model.dtype)
    levels = jnp.stack([level * (1 + 100 * epsilon(model.dtype)), jnp.zeros_like(level)])
    result = conjugate_gradients(
        lambda V: model.deflated(V, X, levels),
        T.__matmul__,
        model.mask @ jnp.concatenate([model.noise_level[:, None] * noise, residual], axis=1),
        0.01 / model.m**0.5,
        _STEPS + iterations // 4,
    )
    found, correction = result.indefinite[0], result.solution[:, 1:]
    factor = divide(dots(residual, correction), dots(residual, T @ residual))[0]
    direction = jnp.where(found, result.direction[:, 0], correction[:, 0])
    # A short solve sees only part of the error. The margin for that shrinks as the record grows.
    margin = jnp.clip(300 / iterations.astype(model.real), 1.25, 4)
    return found, margin * factor, direction

"""The block solver's last check, where its preconditioner cannot be trusted."""

import jax.numpy as jnp
from jax import Array

from jorim._core import probes
from jorim._core.arrays import epsilon
from jorim._core.krylov import conjugate_gradients
from jorim._core.linalg import divide, dots, root
from jorim._model.products import Model
from jorim._solvers.stopping import Goal
from jorim._solvers.subspace import Subspace
from jorim.operators import Operator

_STEPS = 30


def look_for_hidden_gain(
    model: Model,
    T: Operator,
    space: Subspace,
    X: Array,
    goal: Goal,
    iterations: Array,
    seed: probes.Seed,
) -> tuple[Array, Array, Array]:
    """What small residuals can hide where T is far below S⁻¹, by two solves with one operator.

    A direction outside the wanted columns that would gain more than the last leaves no trace in
    them. But it makes the deflated operator indefinite, and a solve with a random right-hand side
    cannot converge without running into it. The solve with the sum of the residuals is a Newton
    step, whose gain shows by what factor T understates what is left.

    Returns whether there is such a direction, that factor, and where to search next.
    """
    wanted = goal.wanted
    level = goal.last + goal.allowed / jnp.maximum(jnp.sum(wanted), 1)
    X = jnp.where(wanted[None], X, 0)
    _, SV, FV = space.leading(len(wanted))
    lengths = jnp.where(wanted, root(dots(FV, FV)), 0)
    residual = model.Fh(jnp.sum(X, axis=1, keepdims=True)) - SV @ lengths[:, None]
    noise = probes.uniform(probes.split(seed, 3), (model.m, 1), model.dtype)
    rhs = model.mask @ jnp.concatenate([residual, model.noise_level[:, None] * noise], axis=1)
    levels = jnp.full(2, level * (1 + 100 * epsilon(model.dtype)))
    result = conjugate_gradients(
        lambda V: model.deflated(V, X, levels),
        T.__matmul__,
        rhs,
        0.01 / model.m**0.5,
        _STEPS + iterations,  # what has outlasted k iterations takes about k steps to show
    )
    ends = jnp.concatenate([rhs, result.residual], axis=1)
    before, after = jnp.split(jnp.abs(dots(ends, T @ ends)), 2)
    factor = divide(dots(rhs, result.solution), before)[0]

    # A solve sees the less of the error, the more of its right-hand side it leaves.
    left = divide(after, before)
    margin = 3 + 10 * left[0] + left[1]
    # Without noise, nothing bounds how little S can be along what an unfinished solve has missed.
    margin *= jnp.where(jnp.any(result.unfinished) & jnp.any(model.eta == 0), 4, 1)
    found = jnp.any(result.indefinite)
    curved = result.direction[:, jnp.argmax(result.indefinite)]
    return found, jnp.maximum(margin * factor, 1), jnp.where(found, curved, result.solution[:, 0])

"""A local minimum of the quartic in `quartic`, by optax's L-BFGS (Liu and Nocedal, 1989).

How far the result is above that minimum is estimated by the squared Newton decrement gᵀK⁻¹g, for
the gradient g and the Hessian K.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core import progress_bar, rng
from jorim._core.arrays import ROUNDOFF, epsilon
from jorim._core.control import scan, while_loop
from jorim._linalg.columns import divide, dots, root
from jorim._model.products import Model
from jorim._solvers.solve import solve
from jorim._solvers.symmetric.quartic import Units, best_first, gauged, newton_step

_WINDOW = 10
"""L-BFGS stops once this many steps, the length of its memory, lower f only by rounding."""

_ROUGH_ACCURACY = 1e-2
"""For the start and for the Newton decrement, in which two digits are enough."""

_START_ITERATIONS = 100
"""The limit for the `solve` that gives the start, which need not converge."""

_START_NOISE = 0.1
"""The relative size of the noise in the start: enough to leave a saddle point."""

_RANDOM_WEIGHT = 0.01
"""A random column x is scaled by √w, for the small weight w = this × max|Fx| / xᴴSx."""


class Minimum(NamedTuple):
    X: Array
    left: Any  # the squared Newton decrement, in the units of f
    exhausted: Any  # whether the descent reached `max_iterations`
    iterations: Any


def local_minimum(
    model: Model, rank: int, max_iterations: int, seed: rng.Seed, progress: bool
) -> Minimum:
    """The better of two local minima, from three descents that share their compiled code.

    With no limit on the rank the problem is convex, so extra columns remove poor minima. The first
    descent has 2·rank + 2. The second starts from the best `rank` of those, the third at random.
    Columns that start at zero stay there.
    """
    if rank == 0:
        return Minimum(jnp.zeros((model.q, 0), model.dtype), 0, False, 0)
    informed, random, units = _starts(model, min(2 * rank + 2, model.q), seed)
    kept = (jnp.arange(informed.shape[1]) < rank)[None]

    def descent(state: tuple[Array, Array], restart: Array) -> Any:
        X, before = state
        z = units.pack(jnp.where(restart & kept, random, jnp.where(restart, 0, X)))
        z, after = _descend(units.quartic(model), z, before, before + max_iterations, progress)
        X, gains = best_first(model, units.unpack(z, model))
        result = X[:, :rank], jnp.sum(gains[:rank]), after - before == max_iterations
        return (jnp.where(kept, X, 0), after), result

    (_, iterations), results = scan(descent, (informed, jnp.int32(0)), jnp.arange(3) == 2)
    if progress:
        progress_bar.close("symmetric", iterations)
    best = 1 + jnp.argmax(results[1][1:])
    X, _, exhausted = (result[best] for result in results)

    z = units.pack(X)
    gradient, hessian = jax.linearize(jax.grad(gauged(model, units, z)), z)
    newton = newton_step(hessian, gradient, _ROUGH_ACCURACY)
    left = jnp.abs(dots(gradient, newton.solution)[0]) * units.f
    # An unfinished solve has a lower bound only, so it is raised by a factor of 1/√eps.
    left = jnp.where(newton.unfinished[0], left / epsilon(z.dtype) ** 0.5, left)
    return Minimum(X, left, exhausted, iterations)


def _starts(model: Model, width: int, seed: rng.Seed) -> tuple[Array, Array, Units]:
    """A start near the optimum without symmetry, a small random start, and their `Units`.

    Each column of the first is scaled to minimise the quartic along it. A column that would need
    a negative weight is replaced by a random one.
    """
    start = solve(
        model.problem, width, accuracy=_ROUGH_ACCURACY, max_iterations=_START_ITERATIONS, probes=2
    )
    free = model.restrict(start.X)
    noise = model.restrict(rng.uniform(rng.split(seed, 2), free.shape, model.dtype))
    noise /= model.q**0.5

    def measure(X: Array) -> tuple[Array, Array]:
        SX, FX = model.S_and_F(X)
        return dots(X, SX), FX

    (free_size, F_free), (noise_size, F_noise) = measure(free), measure(noise)
    X = free + _START_NOISE * root(jnp.minimum(divide(free_size, noise_size), 1))[None] * noise
    size, FX = measure(X)
    useful = (dots(free, F_free) > 0) & (dots(X, FX) > 0)
    noise_slope = _RANDOM_WEIGHT * jnp.max(jnp.abs(F_noise), axis=0)
    random = noise * root(divide(noise_slope, noise_size))[None]
    # Along x, the quartic is least at the weight xᴴFx / (xᴴx·xᴴSx).
    slope = jnp.where(useful, dots(X, FX), noise_slope)
    weights = divide(slope, jnp.where(useful, dots(X, X) * size, noise_size))
    informed = jnp.where(useful[None], X * root(weights)[None], random)
    return informed, random, Units(root(jnp.max(weights)), jnp.max(weights * slope))


class _Descent(NamedTuple):
    z: Array
    state: Any
    values: Array  # the latest few, newest last
    iterations: Array


def _descend(
    quartic: Callable[[Array], Array], z: Array, done: Array, limit: Array, progress: bool
) -> tuple[Array, Array]:
    """Where L-BFGS stops making progress, and `done` plus its iterations."""
    import optax

    optimizer, eps = optax.lbfgs(), epsilon(z.dtype)
    value_and_gradient = optax.value_and_grad_from_state(quartic)

    def step(last: _Descent) -> _Descent:
        value, gradient = value_and_gradient(last.z, state=last.state)
        update, state = optimizer.update(
            gradient, last.state, last.z, value=value, grad=gradient, value_fn=quartic
        )
        if progress:
            progress_bar.advance("symmetric", None, last.iterations + 1)
        values = jnp.append(last.values[1:], value.astype(z.dtype))
        return _Descent(last.z + update, state, values, last.iterations + 1)

    def falling(descent: _Descent) -> Array:
        oldest, newest = descent.values[0], descent.values[-1]
        gaining = oldest - newest > ROUNDOFF * eps * jnp.abs(newest) + eps**2
        return ((descent.iterations == done) | gaining) & (descent.iterations < limit)

    begin = _Descent(z, optimizer.init(z), jnp.full(_WINDOW, jnp.inf, z.dtype), done)
    end = while_loop(falling, step, begin)
    return end.z, end.iterations

"""The paper's symmetric variant: Z = XXᴴ, for which f is a quartic in X."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jorim._core import probes as random
from jorim._core import progress as bar
from jorim._core.arrays import epsilon, is_complex, is_traced
from jorim._core.control import compiled, frozen, with_derivatives_of
from jorim._core.krylov import (
    Iterate,
    conjugate_gradients,
    from_parts,
    implicit_solve,
    tightest_rtol,
    to_parts,
)
from jorim._core.linalg import adjoint, divide, dots, eigh, inner, root
from jorim._model.problem import Problem
from jorim._model.products import Model
from jorim._model.risk import probes_for, risk, risk_change
from jorim._model.solution import Solution, as_rank, blank
from jorim._model.status import Status, flag, warn_unless_converged, worst
from jorim._solvers.assemble import checked_status, rounding_floor
from jorim._solvers.derivative import rotation, stationary_risk
from jorim._solvers.solve import solve
from jorim._solvers.stopping import Target, as_target

_WINDOW = 10
_NEWTON_STEPS = 20_000


def symmetric(
    problem: Problem,
    rank: int,
    *,
    accuracy: Any = 1e-4,
    max_iterations: int = 5000,
    key: Array | None = None,
    probes: int | None = None,
    progress: bool = False,
) -> Solution:
    """A positive semidefinite update XXᴴ for a square A, by optax's L-BFGS.

    The result has Y = X, with orthogonal columns that are not of unit length. The quartic is not
    convex, so converged means within `accuracy` × min(f, total gain) of a local minimum. `unique`
    is false, and `next_gain` zero, since neither is known.

    The rows of X for measurements that are not observed are zero, so that the update stays
    symmetric as it is applied. `max_iterations` limits each of three descents, and `key` chooses
    the start of the last. The other arguments are as for `solve`.

    >>> print(symmetric(Problem(jnp.diag(jnp.array([3.0, 1.0])), 1.0), 1).gains.round(6))
    [0.9]
    """
    rank = as_rank(problem, rank)
    if problem.shape[0] != problem.shape[1]:
        raise ValueError(f"symmetric needs a square A, got shape {problem.shape}")
    count, seed = probes_for(problem, probes, exact=True), random.seed_from(key)
    target = frozen(as_target(0.0, accuracy, max_iterations))
    solution = _minimize(frozen(problem), target, seed, rank, count, progress)
    warn_unless_converged("symmetric", solution.status, problem.dtype)
    if not is_traced(problem) or rank == 0:
        X, gains = solution.X, solution.gains
    else:
        X, gains = _implicit(problem, solution.X, solution.gains)
    f = stationary_risk(count, problem, X, X, solution.f, seed)
    return dataclasses.replace(solution, X=X, Y=X, gains=gains, f=f)


class _Units(NamedTuple):
    """Scales that make the unknowns and the quartic real numbers of about 1."""

    X: Array
    f: Array

    def pack(self, X: Array) -> Array:
        return divide(to_parts(X) if is_complex(X.dtype) else X, self.X).reshape(-1, 1)

    def unpack(self, z: Array, model: Model) -> Array:
        X = self.X * z.reshape(model.n, -1)
        return model.mask @ (from_parts(X) if is_complex(model.dtype) else X)

    def quartic(self, model: Model) -> Callable[[Array], Array]:
        def value(z: Array) -> Array:
            X = self.unpack(z, model)
            return divide(risk_change(model, X, X), self.f)

        return value


def _gains(model: Model, X: Array) -> Array:
    """What each of the orthogonal columns of X takes off f."""
    SX, FX = model.S_and_F(X)
    return 2 * dots(X, FX) - dots(X, X) * dots(X, SX)


def _best_first(model: Model, X: Array) -> tuple[Array, Array]:
    """The same XXᴴ from orthogonal columns, and their gains."""
    X = X @ eigh(inner(X, X))[1]
    gains = _gains(model, X)
    order = jnp.argsort(-gains)
    return X[:, order], gains[order]


@compiled("rank", "probes", "progress")
def _minimize(
    problem: Problem,
    target: Target,
    seed: random.Seed,
    rank: int,
    probes: int | None,
    progress: bool,
) -> Solution:
    model, eps = Model(problem), epsilon(problem.dtype)
    if rank:
        X, left, exhausted, iterations = _search(model, rank, target.max_iterations, seed, progress)
    else:
        X, left, exhausted, iterations = _Found(jnp.zeros((model.n, 0), model.dtype), 0, False, 0)
    gains = _gains(model, X)
    used = ~(gains <= 100 * eps * jnp.max(gains, initial=0))
    X, gains = jnp.where(used[None], X, 0), jnp.where(used, gains, 0)

    f, f_error = risk(problem, X, X, probes, seed)
    total = jnp.sum(gains)
    short = ~(left <= target.accuracy * jnp.minimum(f, total) + rounding_floor(f + total))
    short &= ~(left + total <= eps * f)
    cause = jnp.where(exhausted, Status.MAX_ITERATIONS, Status.PRECISION)
    status = worst(flag(short, cause), checked_status(model, f, total))
    return dataclasses.replace(
        blank(problem, rank, f, f_error),
        X=X,
        Y=X,
        rank=jnp.sum(used, dtype=jnp.int32),
        gains=gains,
        unique=jnp.array(False),
        status=status,
        iterations=jnp.int32(iterations),
    )


class _Found(NamedTuple):
    X: Array
    left: Any  # what Newton's method would still gain
    exhausted: Any
    iterations: Any


def _search(
    model: Model, rank: int, max_iterations: Array, seed: random.Seed, progress: bool
) -> _Found:
    """The better of two local minima, from three descents that share their compiled code.

    With no limit on the rank the problem is convex, so spare columns remove poor minima. The first
    descent has them. The second goes on from its best columns, and the third starts at random.
    Columns that start at zero stay there.
    """
    informed, blind, units = _starts(model, min(2 * rank + 2, model.n), seed)
    kept = (jnp.arange(informed.shape[1]) < rank)[None]

    def descent(state: tuple[Array, Array], afresh: Array) -> Any:
        X, before = state
        z = units.pack(jnp.where(afresh & kept, blind, jnp.where(afresh, 0, X)))
        z, after = _descend(units.quartic(model), z, before, before + max_iterations, progress)
        X, gains = _best_first(model, units.unpack(z, model))
        result = X[:, :rank], jnp.sum(gains[:rank]), after - before == max_iterations
        return (jnp.where(kept, X, 0), after), result

    (_, iterations), results = lax.scan(descent, (informed, jnp.int32(0)), jnp.arange(3) == 2)
    if progress:
        bar.close("symmetric", iterations)
    best = 1 + jnp.argmax(results[1][1:])
    X, _, exhausted = (result[best] for result in results)

    z = units.pack(X)
    gradient, hessian = jax.linearize(jax.grad(_gauged(model, units, z)), z)
    newton = _solve(hessian, gradient, 1e-2)
    left = jnp.abs(dots(gradient, newton.solution)[0]) * units.f
    return _Found(X, jnp.where(newton.unfinished[0], jnp.inf, left), exhausted, iterations)


def _starts(model: Model, width: int, seed: random.Seed) -> tuple[Array, Array, _Units]:
    """The optimum without symmetry, with each direction at its best length; and a short random X.

    A direction that would need a negative weight gives way to a random one.
    """
    free = model.mask @ solve(model.problem, width, accuracy=1e-2, max_iterations=100, probes=2).X
    noise = model.mask @ random.uniform(random.split(seed, 2), free.shape, model.dtype)
    noise /= model.n**0.5

    def measure(X: Array) -> tuple[Array, Array]:
        SX, FX = model.S_and_F(X)
        return dots(X, SX), FX

    (free_size, F_free), (noise_size, F_noise) = measure(free), measure(noise)
    # Enough noise to leave a saddle point, but not to drown a direction in which S is small.
    X = free + 0.1 * root(jnp.minimum(divide(free_size, noise_size), 1))[None] * noise
    size, FX = measure(X)
    useful = (dots(free, F_free) > 0) & (dots(X, FX) > 0)
    noise_pull = 0.01 * jnp.max(jnp.abs(F_noise), axis=0)
    blind = noise * root(divide(noise_pull, noise_size))[None]
    pull = jnp.where(useful, dots(X, FX), noise_pull)
    weights = divide(pull, jnp.where(useful, dots(X, X) * size, noise_size))
    informed = jnp.where(useful[None], X * root(weights)[None], blind)
    return informed, blind, _Units(root(jnp.max(weights)), jnp.max(weights * pull))


class _Descent(NamedTuple):
    z: Array
    state: Any
    values: Array  # the latest few, newest last
    iterations: Array


def _descend(
    quartic: Callable[[Array], Array], z: Array, done: Array, limit: Array, progress: bool
) -> tuple[Array, Array]:
    """Where L-BFGS stops making progress, and `done` plus its iterations."""
    optimizer, eps = optax.lbfgs(), epsilon(z.dtype)
    value_and_gradient = optax.value_and_grad_from_state(quartic)

    def step(last: _Descent) -> _Descent:
        value, gradient = value_and_gradient(last.z, state=last.state)
        update, state = optimizer.update(
            gradient, last.state, last.z, value=value, grad=gradient, value_fn=quartic
        )
        if progress:
            bar.advance("symmetric", None, last.iterations + 1)
        values = jnp.append(last.values[1:], value.astype(z.dtype))
        return _Descent(last.z + update, state, values, last.iterations + 1)

    def falling(descent: _Descent) -> Array:
        oldest, newest = descent.values[0], descent.values[-1]
        going = (descent.iterations == done) | (
            oldest - newest > 10 * eps * jnp.abs(newest) + eps**2
        )
        return going & (descent.iterations < limit)

    begin = _Descent(z, optimizer.init(z), jnp.full(_WINDOW, jnp.inf, z.dtype), done)
    end = lax.while_loop(falling, step, begin)
    return end.z, end.iterations


def _gauged(model: Model, units: _Units, z0: Array) -> Callable[[Array], Array]:
    """The quartic, plus a penalty on turning X away from `z0`, to which XXᴴ is blind."""
    quartic, plain = units.quartic(model), _Units(jnp.ones_like(units.X), units.f)

    def value(z: Array) -> Array:
        overlap = divide(inner(plain.unpack(z0, model), plain.unpack(z, model)), jnp.sum(z0**2))
        turn = overlap - adjoint(overlap)
        return quartic(z) + jnp.sum(dots(turn, turn))

    return value


def _solve(hessian: Callable[[Array], Array], rhs: Array, rtol: float) -> Iterate:
    return conjugate_gradients(hessian, lambda r: r, rhs, rtol, _NEWTON_STEPS)


@compiled()
def _implicit(problem: Problem, X: Array, gains: Array) -> tuple[Array, Array]:
    """X and its gains, differentiated through the condition that the gradient vanishes."""
    model = Model(problem)
    units = _Units(jnp.linalg.norm(X), jnp.sum(gains))
    z = units.pack(X)

    def tangent_solve(hessian: Callable[[Array], Array], rhs: Array) -> Array:
        def iterate(rhs: Array) -> Array:
            fixed = jax.grad(_gauged(Model(frozen(problem)), units, z))
            result = _solve(jax.linearize(fixed, z)[1], rhs, tightest_rtol(rhs.dtype) ** 0.75)
            return jnp.where(result.unfinished[None], jnp.nan, result.solution)

        return implicit_solve(hessian, iterate, rhs)

    moved = lax.custom_root(jax.grad(_gauged(model, units, z)), z, lambda _, z: z, tangent_solve)
    moved = units.unpack(moved, model)
    moved = moved + moved @ rotation(inner(moved, moved) - inner(X, X), dots(X, X))
    return with_derivatives_of(moved, X), with_derivatives_of(_gains(model, moved), gains)

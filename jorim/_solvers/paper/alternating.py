"""Algorithm 2 of Chung and Chung (2016): the next column, by alternating between x and y.

For a unit x ⟂ X, adding xyᴴ takes 2 Re xᴴFy − yᴴSy off f. Each half-step makes that greatest:

    x ∝ (I − XXᴴ)Fy,    y = S⁻¹Fᴴx

Together they are the power method on H = FS⁻¹Fᴴ, outside the span of X.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core import rng
from jorim._core.arrays import ROUNDOFF, epsilon
from jorim._core.control import while_loop
from jorim._covariance.base import Preconditioner
from jorim._linalg.columns import divide, dots, inner, outside, root
from jorim._model.products import Model
from jorim._risk.solution import Solution
from jorim._solvers.convergence import Tolerances, allowed_excess
from jorim._solvers.paper.inner_solvers import InnerSolver

PAPER_TOL = 1e-6
"""The default tolerance of the paper's stopping rules."""

_MARGIN = 10
"""The iteration aims at `accuracy` divided by this, since it can only estimate its error."""

_FIRST_STREAM = 1024
"""Each column has a random stream of its own, well past those of the sketch and the probes."""


class Column(NamedTuple):
    x: Array
    y: Array
    Sy: Array
    Fy: Array
    gain: Array
    change: Array  # of xyᴴ in the last iteration, squared, in the units of f
    finished: Array
    iterations: Array


def stopping_tol(tol: Array | None) -> Array:
    """The tolerance for ending an alternation: min(tol, 10⁻⁶), or 10⁻⁶ if `tol` is 0 or None."""
    if tol is None:
        return jnp.asarray(PAPER_TOL)
    return jnp.where(tol > 0, jnp.minimum(tol, PAPER_TOL), PAPER_TOL)


def _unit(x: Array) -> Array:
    x = divide(x, jnp.max(jnp.abs(x)))
    return divide(x, jnp.linalg.norm(x))


def start_column(
    model: Model,
    solution: Solution,
    random: bool,
    seed: rng.Seed,
    given: Array | None,
    enough: Any = 0,
) -> tuple[Array, Array]:
    """The first x and y: from `given` unless that is zero, else from one of the paper's starts.

    A given column could be the eigenvector of a smaller eigenvalue, which is a fixed point. So it
    is perturbed like any other start, unless it gains more than `enough`.
    """
    seed = rng.split(seed, _FIRST_STREAM + solution.rank)
    y = jnp.ones((model.m, 1), model.dtype)
    if random:
        used = jnp.arange(len(solution.gains)) < solution.rank
        basis = jnp.linalg.qr(solution.Y)[0] * used[None]
        y = outside(basis, rng.uniform(seed, (model.m, 1), y.dtype))
    y = model.restrict(y)
    Sy, Fy = model.S_and_F(y if given is None else jnp.where(jnp.any(given != 0), given, y))
    Fy = outside(solution.X, Fy)
    x = _unit(Fy)
    # Either start can be orthogonal to the best direction, or nearly so, and stay there.
    noise = _unit(rng.uniform(rng.split(seed, 0), (model.q, 1), x.dtype))
    if given is None:
        return x + 0.5 * noise, jnp.zeros_like(y)
    is_good = divide(dots(x, Fy), root(dots(given, Sy)))[0] > root(enough)
    return jnp.where(is_good, x, x + 0.5 * noise), given


def alternate(
    model: Model,
    solution: Solution,
    start: tuple[Array, Array],
    inner_solver: InnerSolver,
    preconditioner: Preconditioner,
    tolerances: Tolerances,
    leeway: Any = 1,
) -> Column:
    """The best unit x ⟂ X, and its y. `leeway` multiplies the change at which it stops."""
    X, eps = solution.X, epsilon(model.dtype)
    rtol = jnp.maximum(preconditioner.rtol(), ROUNDOFF * eps)  # the next iteration corrects y again
    before = jnp.sum(solution.gains)
    floor = allowed_excess(0, 0 * before, solution.f + before)
    tol = stopping_tol(tolerances.tol).clip((ROUNDOFF * eps) ** 2)

    def orthonormal(x: Array) -> Array:
        # In this order: the formula for y needs ‖x‖ = 1 after the projection.
        once = _unit(outside(X, x))
        twice = outside(X, once)  # if this halves the norm, x was in the span of X
        return jnp.where(jnp.linalg.norm(twice) > 0.5, _unit(twice), 0)

    def iterate(last: Column) -> Column:
        x = orthonormal(last.Fy)
        y = last.y + inner_solver._correct(model, preconditioner, model.error(x, x, last.y), rtol)
        Sy, Fy = model.S_and_F(y)
        gain = (2 * dots(x, Fy) - dots(y, Sy))[0]  # the paper's cheap update of f
        dx, dy = x - last.x, y - last.y
        change = jnp.abs(gain * dots(dx, dx)[0]) + jnp.abs(dots(dy, Sy - last.Sy)[0])

        # The paper's rule tests the changes of f and of xyᴴ. A slow iteration passes it early, so
        # the sum of all later changes, about change / (1 − rate), must be small too.
        after = solution.f - gain, before + gain
        small = allowed_excess(tol, *after)
        budget = allowed_excess(tolerances.accuracy, *after) / (_MARGIN * len(solution.gains))
        rate = divide(change, last.change)
        converging = jnp.abs(gain - last.gain) <= leeway * small + 8 * eps * gain  # or rounding
        converging &= change <= leeway * jnp.minimum(small, budget * (1 - rate))
        rounding = (rate >= 1) & (change <= jnp.maximum(floor, eps * gain))
        finished = (converging | rounding | (change == 0)) & (last.iterations > 0)
        return Column(x, y, Sy, Fy, gain, change, finished, last.iterations + 1)

    def unfinished(column: Column) -> Array:
        going = ~column.finished & jnp.isfinite(column.gain)
        return going & (column.iterations < tolerances.max_iterations)

    x, y = start
    zero = jnp.zeros((), model.real)
    first = Column(0 * x, y, 0 * y, x, zero, zero, jnp.array(False), jnp.int32(0))
    return while_loop(unfinished, iterate, first)


def with_column(solution: Solution, column: Column) -> Solution:
    """`solution` with `column` as its first unused column, unless that gains nothing."""
    f0, columns = solution.f + jnp.sum(solution.gains), len(solution.gains)
    useful = column.gain > (ROUNDOFF * epsilon(f0.dtype)) ** 2 * jnp.abs(f0)
    here = useful & (jnp.arange(columns) == solution.rank)
    return dataclasses.replace(
        solution,
        X=jnp.where(here[None], column.x, solution.X),
        Y=jnp.where(here[None], column.y, solution.Y),
        gains=jnp.where(here, column.gain, solution.gains),
        f=solution.f - jnp.where(jnp.any(here), column.gain, 0),
        rank=solution.rank + jnp.any(here),
        iterations=solution.iterations + column.iterations,
    )


def probe_changes(solution: Solution, column: Column, Z: Array) -> Array:
    """What the new column adds to each probe's sample of f, without a product with A."""
    along = inner(column.x, Z)
    remaining = column.Fy - solution.X @ inner(solution.Y, column.Sy)
    return dots(column.y, column.Sy)[0] * dots(along, along) - 2 * dots(along, inner(remaining, Z))

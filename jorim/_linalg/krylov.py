"""Conjugate gradients (Hestenes and Stiefel, 1952) on each column, and a differentiable solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import epsilon, is_complex
from jorim._core.control import cond, while_loop
from jorim._linalg.columns import divide, dots, from_parts, to_parts

Product = Callable[[Array], Array]

DERIVATIVE_STEPS = 5000
"""Five times the default limit of `solve`, since a derivative has no option to ask for more."""


class Iterate(NamedTuple):
    """The state of conjugate gradients. The last axis runs over the right-hand sides."""

    solution: Array
    residual: Array
    direction: Array  # zero once converged
    norm: Array  # rᴴMr for the residual r and preconditioner M; 0 if converged, −1 if `indefinite`
    threshold: Array  # for `norm`
    steps: Array

    @property
    def converged(self) -> Array:
        return self.norm == 0

    @property
    def indefinite(self) -> Array:
        """Whether it has stopped at a `direction` without positive curvature."""
        return self.norm < 0

    @property
    def unfinished(self) -> Array:
        """Whether it would take another step."""
        return self.norm > 0


def conjugate_gradients(
    product: Product, precondition: Product, rhs: Array, rtol: Any, max_steps: Any
) -> Iterate:
    """Solve a Hermitian system from zero, until each preconditioned residual shrinks by `rtol`."""
    scale = jnp.max(jnp.abs(rhs), axis=0)[None]  # the squares of a tiny cotangent would underflow

    def advance(direction: Array, first: Array) -> tuple[Array, Array]:
        return direction, cond(first, lambda: direction, lambda: product(direction))

    end = iterate_cg(
        advance, precondition, jnp.zeros_like(rhs), divide(rhs, scale), rtol, max_steps
    )
    solution = end.solution * scale + 0 * end.norm[None]  # a NaN must show
    return end._replace(solution=solution, residual=end.residual * scale)


def iterate_cg(
    advance: Callable[[Array, Array], tuple[Array, Array]],
    precondition: Product,
    solution: Array,
    residual: Array,
    rtol: Any,
    max_steps: Any,
) -> Iterate:
    """The loop of conjugate gradients, from a start that may take a product to find.

    `advance(direction, first)` returns what a unit step along `direction` adds to `solution`, and
    what it takes off `residual`. If `first`, the direction is zero, and it returns the step to the
    start instead. So the operator is called, and compiled, in one place only. From the start, the
    residual must shrink by `rtol` in the preconditioner's norm, within `max_steps` further steps.
    """

    def step(last: Iterate) -> Iterate:
        first = last.steps == 0
        increment, product = advance(last.direction, first)
        curvature = dots(last.direction, product)
        length = divide(jnp.maximum(last.norm, 0), jnp.maximum(curvature, 0))
        length = jnp.where(first, 1, length)[None]
        residual = last.residual - length * product
        preconditioned = precondition(residual)
        norm = dots(residual, preconditioned)
        threshold = jnp.where(first, rtol**2 * jnp.abs(norm), last.threshold)
        indefinite = last.indefinite | (last.unfinished & (curvature <= 0))
        norm = jnp.where(indefinite, -1, jnp.where(norm <= threshold, 0, norm))
        weight = jnp.where(norm < 0, 1, divide(norm, last.norm))[None]
        direction = jnp.where(norm[None] > 0, preconditioned, 0) + weight * last.direction
        solution = last.solution + length * increment
        return Iterate(solution, residual, direction, norm, threshold, last.steps + 1)

    def proceed(state: Iterate) -> Array:
        return (state.steps == 0) | (jnp.any(state.unfinished) & (state.steps <= max_steps))

    zero = jnp.zeros(residual.shape[1], residual.real.dtype)
    start = Iterate(solution, residual, jnp.zeros_like(residual), zero, zero, jnp.int32(0))
    return while_loop(proceed, step, start)


def tightest_rtol(dtype: Any) -> float:
    """The residual reduction that stands for an exact solve."""
    return max(1e-12, 4 * epsilon(dtype))


def implicit_solve(product: Product, solve: Product, rhs: Array) -> Array:
    """`solve(rhs)`, differentiated as the solution of the Hermitian system `product(x) = rhs`."""
    if not is_complex(rhs.dtype):
        return lax.custom_linear_solve(product, rhs, lambda _, b: solve(b), symmetric=True)

    # On real and imaginary parts the system is symmetric, so JAX need not transpose `product`.
    def on_parts(function: Product) -> Product:
        return lambda parts: to_parts(function(from_parts(parts)))

    return from_parts(implicit_solve(on_parts(product), on_parts(solve), to_parts(rhs)))

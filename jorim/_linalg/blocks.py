"""Solves with stacks of small Hermitian blocks, whose entries are at most 1 in size.

A block may have rows and columns of zeros as padding. A shift of the size of its rounding errors
keeps it positive definite.

On the CPU, LAPACK gets one block at a time, under `vmap` too. jaxlib waits for a batch on one of
the threads that are to work on it. So a program with as many independent batches as there are cores
never ends.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import cho_solve, solve_triangular

from jorim._core.arrays import epsilon
from jorim._linalg.columns import squared

Solver = Callable[[Array, Array], Array]

_SMALL = 16
"""Up to this order, calling LAPACK takes longer than its work."""


def gram(rows: Array, others: Array | None = None) -> Array:
    """rows·othersᴴ, for one matrix or a stack. By default the others are the rows themselves."""
    others = jnp.conj(rows if others is None else others)
    if rows.shape[-2] == 1:  # XLA is slow at a stack of 1 × 1 products
        return jnp.sum(rows * others, axis=-1, keepdims=True)
    return rows @ others.mT


def _shift(block: Array) -> float:
    """The norm of a matrix of this order whose entries are random errors of size eps."""
    return 2 * block.shape[-1] ** 0.5 * epsilon(block.dtype)


def _shifted(block: Array) -> Array:
    if block.shape[-1] == 1:
        return jnp.maximum(block.real, 0) + _shift(block)
    return block + _shift(block) * jnp.eye(len(block), dtype=block.dtype)


def _cholesky(block: Array) -> Array:
    return lax.linalg.cholesky(_shifted(block), symmetrize_input=False)


def _one_at_a_time(solver: Solver) -> Solver:
    """`solver(block, columns)`, which `vmap` maps by a loop on the CPU. It has no derivatives."""
    looped = custom_vmap(solver)

    @looped.def_vmap
    def in_batch(size: int, batched: Any, block: Array, columns: Array) -> tuple[Array, bool]:
        if not batched[0]:  # one factorisation serves the whole batch
            side_by_side = jnp.moveaxis(columns, 0, 1)
            solved = looped(block, side_by_side.reshape(len(block), -1))
            return jnp.moveaxis(solved.reshape(side_by_side.shape), 1, 0), True
        columns = jnp.broadcast_to(columns, (size, *columns.shape[-2:]))

        def by_loop(*stacks: Array) -> Array:
            return lax.map(lambda pair: looped(*pair), stacks)

        return lax.platform_dependent(block, columns, cpu=by_loop, default=jax.vmap(solver)), True

    return looped


@_one_at_a_time
def _forward_substitution(block: Array, columns: Array) -> Array:
    return solve_triangular(_cholesky(block).astype(columns.dtype), columns, lower=True)


@_one_at_a_time
def _by_cholesky(block: Array, columns: Array) -> Array:
    factor = _cholesky(block).astype(columns.dtype), True
    first = cho_solve(factor, columns)
    return first + _shift(block) * cho_solve(factor, first)  # refinement, which undoes the shift


@_one_at_a_time
def _inverse_of_factor(block: Array, identity: Array) -> Array:
    return solve_triangular(
        lax.linalg.cholesky(block, symmetrize_input=False), identity, lower=True
    )


def _by_inverse_factor(block: Array, columns: Array) -> Array:
    """`_by_cholesky` in two calls of LAPACK instead of five, which is quicker for a small block."""
    C = _inverse_of_factor(_shifted(block), jnp.eye(len(block), dtype=block.dtype))
    first = jnp.conj(C.T) @ (C @ columns)
    return first + _shift(block) * (jnp.conj(C.T) @ (C @ first))


@_one_at_a_time
def _by_elimination(block: Array, columns: Array) -> Array:
    return jnp.linalg.solve(_shifted(block), columns)


def solve_with_factor(block: Array, columns: Array) -> Array:
    """L⁻¹·columns, where LLᴴ = block. Not for differentiation."""
    if len(block) == 1:
        return columns * lax.rsqrt(_shifted(block))
    return _forward_substitution(block, columns)


def inverse_factor(block: Array) -> Array:
    """L⁻¹ itself, for a block that is not one of a stack. It has derivatives."""
    if len(block) == 1:
        return lax.rsqrt(_shifted(block))
    return solve_triangular(_cholesky(block), jnp.eye(len(block), dtype=block.dtype), lower=True)


def solve(block: Array, columns: Array, *, hermitian: bool = True) -> Array:
    """block⁻¹·columns."""
    if len(block) == 1:
        return columns / _shifted(block)
    solver = _by_inverse_factor if len(block) <= _SMALL else _by_cholesky
    solver, fixed = solver if hermitian else _by_elimination, lax.stop_gradient(block)
    return lax.custom_linear_solve(
        functools.partial(jnp.matmul, block),
        columns,
        solve=lambda _, rhs: solver(fixed, rhs),
        transpose_solve=lambda _, rhs: solver(fixed.T, rhs),
    )


def solve_each(blocks: Array, columns: Array) -> Array:
    """block⁻¹·columns, for each of a stack of blocks and its own columns."""
    return columns / _shifted(blocks) if blocks.shape[-1] == 1 else jax.vmap(solve)(blocks, columns)


def quadratic_forms(blocks: Array, columns: Array) -> Array:
    """tr(columnsᴴ·block⁻¹·columns), likewise."""
    if blocks.shape[-1] == 1:  # one division for each block, and not one for each column
        return jnp.sum(squared(columns), axis=(1, 2)) / _shifted(blocks)[:, 0, 0]
    return jnp.sum(jnp.real(jnp.conj(columns) * solve_each(blocks, columns)), axis=(1, 2))

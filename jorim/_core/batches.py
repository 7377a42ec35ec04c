"""Cutting work into batches of equal size, and reducing over the members of a `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def even_batches(count: int, most: int) -> tuple[int, int]:
    """The fewest batches of up to `most` items that hold `count`, and their least common size."""
    batches = max(-(-count // max(most, 1)), 1)
    return batches, -(-count // batches)


def map_in_batches(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`function(rows)`, for arrays whose rows it treats separately, up to `most` rows at a time.

    Copies of the last row fill the last batch. `lax.map` with a `batch_size` would compile the
    function a second time for the remainder.
    """
    count = len(jax.tree.leaves(rows)[0])
    batches, size = even_batches(count, most)
    if batches == 1:
        return function(rows)

    def split(array: Array) -> Array:
        padding = [(0, batches * size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, "edge").reshape(batches, size, *array.shape[1:])

    results = lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:count], results)


@custom_vmap
def largest_in_batch(value: Array) -> Array:
    """The maximum of a boolean or a count over every enclosing `vmap`.

    It is not batched, so a branch on it stays a branch. `vmap` would otherwise run both sides.
    """
    return value


@largest_in_batch.def_vmap
def _largest_of_members(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(value, initial=jnp.zeros((), value.dtype))), False

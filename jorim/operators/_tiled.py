"""A sparse matrix whose rows come in tiles. The rows of a tile have the same columns.

So a tile is a small dense matrix, and a product reads each of its columns once for all its rows.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorim._core.arrays import Shape, is_traced, on_device
from jorim._core.batches import even_batches
from jorim._core.control import fori_loop
from jorim.operators._algebra import Builtin
from jorim.operators._sliced import Slices
from jorim.operators._sparse import Sparse

_CACHED = 2**19
"""A product gathers this many numbers at a time, so that they are still in the cache when used."""


class Tiled(Sparse):
    """`weights[k, i, j]` is the entry in row `rows[k, i]` and column `columns[k, j]`.

    Padding points one past the last row or column. No row is in two tiles.
    """

    def __init__(self, weights: Array, rows: Any, columns: Any, shape: Shape) -> None:
        Builtin.__init__(self, shape[1], shape[0])
        rows, columns = _checked(weights, np.asarray(rows), np.asarray(columns), shape)
        slots = np.full(shape[0] + 1, rows.size, np.int32)
        slots[rows.ravel()] = np.arange(rows.size)
        self.weights = weights
        self.rows, self.columns = on_device(rows), on_device(columns)
        self._slots = on_device(slots[:-1])  # where each row is in `rows.ravel()`

    def forward(self, X: Array) -> Array:
        by_tile = _products("kij,kjc->kic", self.weights, self.columns, X)
        return by_tile.reshape(-1, X.shape[1]).at[self._slots].get(mode="fill", fill_value=0)

    def adjoint(self, Y: Array) -> Array:
        by_tile = _products("kij,kic->kjc", self.weights, self.rows, jnp.conj(Y))
        zeros = jnp.zeros((self.shape[1], Y.shape[1]), by_tile.dtype)
        return jnp.conj(zeros.at[self.columns].add(by_tile, mode="drop"))

    @property
    def _is_stack(self) -> bool:
        return self.weights.ndim > 3

    @property
    def _size(self) -> int:
        return self.weights.size

    @property
    def _by_row(self) -> Slices:
        """The same matrix with one slice for each row, for whatever reads single entries."""
        (m, n), (count, height, width) = self.shape, self.weights.shape
        xp: Any = jnp if is_traced(self._slots) else np
        slots = xp.asarray(self._slots)
        tiles = xp.minimum(slots // height, count - 1)
        columns = xp.where((slots < count * height)[:, None], xp.asarray(self.columns)[tiles], n)
        xp = jnp if is_traced(self) else np
        values = xp.where(columns < n, xp.asarray(self.weights)[tiles, slots % height], 0)
        return Slices._make((values, columns, np.arange(m), width * np.arange(m + 1)))

    def _with_values(self, values: Array) -> Self:
        by_tile = jnp.asarray(values).at[self.rows].get(mode="fill", fill_value=0)
        return self._replace(weights=by_tile)

    def _readable(self) -> Slices:
        return self._by_row

    def _copies_differ(self) -> Array:
        return jnp.zeros((), bool)

    def _describe(self) -> str:
        return "Sparse"


def _products(formula: str, weights: Array, indices: Array, X: Array) -> Array:
    """For each tile, the product of its weights with the rows `indices` of X."""
    # One column is read faster with a zero row for the padding. Many would take too long to copy.
    single = X.shape[1] == 1
    mode = "promise_in_bounds" if single else "fill"
    X = lax.optimization_barrier(jnp.pad(X, ((0, int(single)), (0, 0))))  # computed only once

    def of_tiles(weights: Array, indices: Array) -> Array:
        gathered = X.at[indices].get(mode=mode, fill_value=0, wrap_negative_indices=False)
        return jnp.einsum(formula, weights, gathered)

    batches, size = even_batches(len(indices), _CACHED // (indices.shape[1] * X.shape[1]))
    if batches == 1 or single:  # beside one column, the weights are what takes the time
        return of_tiles(weights, indices)

    def step(batch: Array, result: Array) -> Array:
        """The last batch overlaps the one before, since padding would copy all the weights."""
        parts = (lax.dynamic_slice_in_dim(part, batch * size, size) for part in (weights, indices))
        return lax.dynamic_update_slice_in_dim(result, of_tiles(*parts), batch * size, 0)

    shape = len(weights), weights[0].size // indices.shape[1], X.shape[1]
    return fori_loop(0, batches, step, jnp.zeros(shape, jnp.result_type(weights, X)))


def _checked(weights: Array, rows: Any, columns: Any, shape: Shape) -> tuple[Any, Any]:
    """The indices, which may come from a file."""
    if any(part.dtype.kind not in "iu" or part.ndim != 2 for part in (rows, columns)):
        raise TypeError("rows and columns must be matrices of integers")
    if not weights.size or not len(rows) == len(columns):
        raise ValueError("rows and columns must have equally many tiles, and none may be empty")
    if weights.shape != (*rows.shape, columns.shape[1]):
        raise ValueError(
            f"weights of shape {weights.shape} do not fit rows of shape {rows.shape} and columns "
            f"of shape {columns.shape}"
        )
    for name, part, size in zip(("rows", "columns"), (rows, columns), shape, strict=True):
        if part.min() < 0 or part.max() > size or size >= 2**31:
            raise ValueError(f"{name} must be from 0 to {size}, and below 2**31")
    rows, columns = rows.astype(np.int32), columns.astype(np.int32)
    if np.bincount(rows.ravel())[: shape[0]].max(initial=0) > 1:
        raise ValueError("rows must not be in two tiles")
    return rows, columns

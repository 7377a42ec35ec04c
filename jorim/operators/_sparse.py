"""Sparse matrices, laid out so that a product is one fused pass over the entries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse as jax_sparse

from jorim._core.arrays import as_array, is_traced
from jorim.operators._base import Builtin


class Strips(NamedTuple):
    """A matrix whose rows are cut into strips of equal width, padded with zeros.

    XLA fuses a fixed number of gathers into one loop, which beats both its BCOO and its BCSR
    product. Unlike padding every row to the longest, one full row costs only its own entries.
    """

    values: Array  # strips × width
    columns: Array  # strips × width; padding points past the last column
    rows: Array  # the row of each strip, ascending

    def multiply(self, X: Array, height: int) -> Array:
        # A row of zeros for the padding, never a NaN. Fused, it would be tested for at each entry.
        X = jax.lax.optimization_barrier(jnp.pad(X, ((0, 1), (0, 0))))
        terms = [
            self.values[:, j, None]
            * X.at[self.columns[:, j]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for j in range(self.values.shape[1])
        ]
        sums = sum(sum(terms[chain::4]) for chain in range(4))  # short chains overlap in the CPU
        sums = jax.lax.optimization_barrier(sums)  # fused with the scatter, it would use one core
        return jax.ops.segment_sum(sums, self.rows, height, indices_are_sorted=True)


def _strips(values: Array, rows: Any, columns: Any, shape: tuple[int, int]) -> Strips:
    if is_traced((rows, columns)):  # the lengths of the rows are unknown: one entry a strip
        order: Any = jnp.argsort(rows)
        return Strips(values[order, None], columns[order, None], rows[order])
    order = np.argsort(rows, kind="stable")
    lengths = np.bincount(rows, minlength=shape[0])
    width = next(w for w in (32, 16, 8, 4, 2, 1) if (-lengths % w).sum() <= len(rows) / 4)
    counts = -(-lengths // width)
    padding = counts * width - lengths
    slots = np.arange(len(rows)) + np.repeat(np.cumsum(padding) - padding, lengths)
    entry = np.full(counts.sum() * width, len(rows))
    entry[slots] = order
    entry = entry.reshape(-1, width)
    xp: Any = jnp if is_traced(values) else np
    padded = xp.append(xp.asarray(values), xp.zeros(1, values.dtype))[entry]
    index = np.uint16 if shape[1] < 2**16 - 1 else np.uint32  # short and unsigned is the quickest
    return Strips(
        jnp.asarray(padded),
        jnp.asarray(np.append(columns, shape[1])[entry].astype(index)),
        jnp.asarray(np.repeat(np.arange(shape[0], dtype=np.int32), counts)),
    )


def is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or isinstance(value, jax_sparse.BCOO | jax_sparse.BCSR)


def _entries(matrix: Any) -> tuple[Any, Any, Any]:
    if scipy.sparse.issparse(matrix):
        if matrix.dtype.kind == "b":  # True twice is True
            matrix = matrix.astype(float).sign()
        if matrix.dtype.kind in "iu":  # duplicates add up, and must not overflow
            matrix = matrix.astype(float)
        entries = matrix.tocoo()
        return entries.data, entries.row, entries.col
    if matrix.n_batch or matrix.n_dense:
        raise ValueError("a JAX sparse matrix must have n_batch = n_dense = 0")
    if isinstance(matrix, jax_sparse.BCSR):
        with jax.ensure_compile_time_eval():
            matrix = matrix.to_bcoo()
    xp: Any = jnp if is_traced(matrix.indices) else np
    rows, columns = xp.asarray(matrix.indices).T
    real = (rows < matrix.shape[0]) & (columns < matrix.shape[1])  # JAX pads out of bounds
    return jnp.where(real, matrix.data, 0), xp.where(real, rows, 0), xp.where(real, columns, 0)


class Sparse(Builtin):
    """A SciPy sparse matrix of any format, or a JAX `BCOO` or `BCSR` matrix.

    The entries are held twice, by rows and by columns. For derivatives, build the operator from
    a `BCOO` matrix whose `data` is traced.
    """

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise TypeError(f"matrix must be a sparse matrix, got {type(matrix).__name__}")
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(f"matrix must have two axes, neither empty, got shape {matrix.shape}")
        m, n = matrix.shape
        super().__init__(n, m)
        values, rows, columns = _entries(matrix)
        values = as_array(values, "matrix")
        self._by_row = _strips(values, rows, columns, (m, n))
        self._by_column = _strips(values, columns, rows, (n, m))

    def forward(self, X: Array) -> Array:
        return self._by_row.multiply(X, self.shape[0])

    def adjoint(self, Y: Array) -> Array:
        return jnp.conj(self._by_column.multiply(jnp.conj(Y), self.shape[1]))

    def _diagonal(self) -> Array:
        values, columns, rows = self._by_row
        sums = jnp.sum(jnp.where(columns == rows[:, None], values, 0), axis=1)
        sums = jax.lax.optimization_barrier(sums)  # fused with the scatter, it would use one core
        return jax.ops.segment_sum(sums, rows, self.shape[0], indices_are_sorted=True)

    def _to_scipy(self) -> Any:
        values, columns, rows = (np.asarray(part) for part in self._by_row)
        real = columns < self.shape[1]
        rows = np.broadcast_to(rows[:, None], columns.shape)
        return scipy.sparse.coo_array((values[real], (rows[real], columns[real])), self.shape)

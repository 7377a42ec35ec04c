"""Sparse storage in which each row is cut into slices of one width, and its two product kernels.

This is a sliced ELLPACK format: the last slice of a row is padded with zeros, so a long row costs
only its own entries. The same arrays are also a valid compressed sparse row (CSR) matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jorim._core.arrays import is_traced
from jorim._core.export import register_for_export

_WIDTHS = (32, 16, 8, 4, 2, 1)
"""Slice widths, fastest first. The product is unrolled across a slice, so wider compiles slowly."""

_MOST_PADDING = 1 / 4
"""The widest slice is chosen that adds at most this many zeros for each entry."""

_PARTIAL_SUMS = 4
"""A slice is added up in this many independent sums, which the CPU can overlap."""


class Slices(NamedTuple):
    """A sparse matrix, with its rows cut into slices."""

    values: Array  # slices × width
    columns: Array  # slices × width; padding points one past the last column
    rows: Array  # the row of each slice, ascending
    pointers: Array  # where each row starts in `values.ravel()`, and where the last one ends

    def unrolled_product(self, X: Array) -> Array:
        """The product as one gather for each position in a slice, which XLA fuses into a loop."""
        # Without the barrier, the loop would test every entry for being padding. And it would take
        # each position's indices from an array of their own, which needs a kernel of its own.
        X, columns = jax.lax.optimization_barrier((_with_zero_row(X), self.columns))
        terms = [
            self.values[:, j, None]
            * X.at[columns[:, j]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for j in range(self.values.shape[1])
        ]
        return self.row_sums(sum(sum(terms[i::_PARTIAL_SUMS]) for i in range(_PARTIAL_SUMS)))

    def native_product(self, X: Array) -> Array:
        """The product by JAX's precompiled CSR kernel for the CPU."""
        from jax.experimental.sparse import BCSR

        values, columns = self.values.astype(X.dtype), self.columns.astype(self.pointers.dtype)
        shape = len(self.pointers) - 1, len(X) + 1
        matrix = BCSR((values.ravel(), columns.ravel(), self.pointers), shape=shape)
        return matrix @ _with_zero_row(X)

    def row_sums(self, of_slices: Any) -> Array:
        """For each row, the sum of what `of_slices` holds for its slices."""
        # Fused with the scatter, the computation of `of_slices` would use only one core.
        of_slices = jax.lax.optimization_barrier(of_slices)
        height = len(self.pointers) - 1
        return jax.ops.segment_sum(of_slices, self.rows, height, indices_are_sorted=True)


register_for_export(Slices)


def _with_zero_row(X: Array) -> Array:
    """Padding reads the extra row, so that a NaN in X reaches only the rows that use it."""
    return jnp.pad(X, ((0, 1), (0, 0)))


def from_coordinates(rows: Any, columns: Any, shape: tuple[int, int]) -> Slices:
    """The slices of a sparsity pattern, with the index of each entry in place of its value.

    Padding has the count of the entries.
    """
    if is_traced((rows, columns)):  # the lengths of the rows are unknown: one entry a slice
        return _single_entries(rows, columns, shape[0])
    order = np.argsort(rows, kind="stable").astype(_index_type(len(rows), shape))
    pointers = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0])))
    return from_csr(order, columns[order], pointers, shape[1], padding=len(rows))


def transposed_layout(slices: Slices, column_count: int) -> Slices:
    """The slices of the transpose, with indices into `slices.values.ravel()`. Padding has 0."""
    if is_traced(slices.columns):
        return _single_entries(slices.columns[:, 0], slices.rows, column_count)
    height, index = len(slices.pointers) - 1, slices.pointers.dtype
    places, columns = np.arange(slices.columns.size, dtype=index), slices.columns.astype(index)
    arrays = places, columns.ravel(), slices.pointers
    matrix = scipy.sparse.csr_array(arrays, (height, column_count + 1)).tocsc()
    del places, columns, arrays  # to lower the peak of memory
    pointers = matrix.indptr[:-1]  # the last column is the padding
    return from_csr(matrix.data[: pointers[-1]], matrix.indices[: pointers[-1]], pointers, height)


def _index_type(entries: int, shape: tuple[int, int]) -> Any:
    return np.int32 if 2 * entries + max(shape) < 2**31 else np.int64


def _single_entries(rows: Array, columns: Array, height: int) -> Slices:
    order = jnp.argsort(rows)
    pointers = jnp.searchsorted(rows[order], jnp.arange(height + 1)).astype(np.int32)
    return Slices(order[:, None], columns[order, None], rows[order], pointers)


def from_csr(
    values: Any, columns: Any, pointers: Any, column_count: int, padding: int = 0
) -> Slices:
    """From the three arrays of a CSR matrix. `padding` is the value that fills up a slice."""
    lengths = np.diff(pointers)
    width = next(w for w in _WIDTHS if (-lengths % w).sum() <= _MOST_PADDING * len(values))
    counts = -(-lengths // width)
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    starts = width * np.append(0, np.cumsum(counts))
    filled = np.ones((len(rows), width), bool)
    ragged = lengths % width > 0
    filled[starts[1:][ragged] // width - 1] = np.arange(width) < (lengths % width)[ragged, None]

    def padded(entries: Any, fill: int, dtype: Any) -> Any:
        result = np.full(filled.shape, fill, dtype)
        result[filled] = entries
        return result

    short = np.uint16 if column_count < 2**16 - 1 else np.uint32  # the fastest to gather with
    parts: Any = padded(values, padding, values.dtype), padded(columns, column_count, short), rows
    index = _index_type(len(values), (len(lengths), column_count))
    return Slices._make((*parts, starts.astype(index)))

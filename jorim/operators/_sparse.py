"""Sparse matrices from SciPy and JAX, as operators.

The matrix and its transpose are both stored, in the format of `_sliced`. The product is a JAX
primitive, so that its kernel is chosen last, once the platform and the width of the block are
known. Under `vmap` a batch becomes one wider block, and reverse mode uses the stored transpose.
"""

from __future__ import annotations

import sys
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jorim._core.arrays import as_array, epsilon, is_traced, on_device
from jorim._core.control import with_derivatives_of
from jorim.operators._algebra import Builtin, SparseOrMatrixFree
from jorim.operators._sliced import Slices, from_coordinates, from_csr, transposed_layout

# The native kernel compiles in 0.02 s, and the unrolled one in 0.25 s. On CT matrices, the native
# one takes 5 times as long for one column, 1.3 times for 8 to 24, and half as long for 128.
_WIDE_BLOCK = 32
_FEW_ENTRIES = 2**14  # a product then takes under 0.1 ms with either kernel


def is_sparse(value: Any) -> bool:
    """Whether it is SciPy's or JAX's sparse matrix. Neither exists before its module is loaded."""
    of_jax = sys.modules.get("jax.experimental.sparse")
    return _is_scipy(value) or (of_jax is not None and isinstance(value, of_jax.BCOO | of_jax.BCSR))


def _is_scipy(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _entries(matrix: Any) -> tuple[Any, Any, Any]:
    """The values, rows and columns, in coordinate format."""
    if _is_scipy(matrix):
        if matrix.dtype.kind == "b":  # duplicates of True count once
            matrix = matrix.tocoo().astype(float).sign()
        if matrix.dtype.kind in "iu":  # duplicates add up, and must not overflow
            matrix = matrix.astype(float)
        entries = matrix.tocoo(copy=False)
        return entries.data, entries.row, entries.col
    if matrix.n_batch or matrix.n_dense:
        raise ValueError("a JAX sparse matrix must have n_batch = n_dense = 0")
    if hasattr(matrix, "to_bcoo"):
        with jax.ensure_compile_time_eval():
            matrix = matrix.to_bcoo()
    xp: Any = jnp if is_traced(matrix.indices) else np
    # As in JAX's product, a negative index counts from the end, and one out of range is padding.
    (m, n), (rows, columns) = matrix.shape, xp.asarray(matrix.indices).astype(int).T
    rows, columns = xp.where(rows < 0, rows + m, rows), xp.where(columns < 0, columns + n, columns)
    used = (rows >= 0) & (rows < m) & (columns >= 0) & (columns < n)
    return jnp.where(used, matrix.data, 0), xp.where(used, rows, 0), xp.where(used, columns, 0)


def _by_row(matrix: Any, finite: bool) -> Slices:
    """The matrix in slices, with its entries checked and in the order given within each row."""
    if _is_scipy(matrix) and matrix.format == "csr" and matrix.dtype.kind in "fc":
        values: Any = np.asarray(as_array(matrix.data[: matrix.nnz], "matrix", finite=finite))
        return from_csr(values, matrix.indices[: matrix.nnz], matrix.indptr, matrix.shape[1])
    values, rows, columns = _entries(matrix)
    return _in_slices(as_array(values, "matrix", finite=finite), rows, columns, matrix.shape)


def _in_slices(values: Array, rows: Any, columns: Any, shape: tuple[int, int]) -> Slices:
    layout = from_coordinates(rows, columns, shape)
    xp: Any = jnp if is_traced((values, layout)) else np
    padded = xp.append(xp.asarray(values), xp.zeros(1, values.dtype))
    return layout._replace(values=padded[layout.values])


def _reordered(values: Any, places: Any, columns: Any, height: int) -> Any:
    """The values by row in the order by column, with zeros for padding."""
    if is_traced(values) or not isinstance(places, np.ndarray):
        return jnp.where(columns < height, values.ravel()[places], 0)
    reordered = np.asarray(values).ravel()[places]
    reordered[columns >= height] = 0
    return reordered


class Sparse(Builtin):
    """An operator that stores only the non-zero entries of its matrix.

    The values are held twice, by rows and by columns, since reordering them takes as long as five
    products. Each copy gets half of every derivative, so an optimiser keeps them equal. To get
    derivatives in the order of your own entries, build it from a JAX `BCOO` matrix whose `data` is
    traced.

    Args:
        matrix: an m × n SciPy sparse matrix of any format, or a JAX `BCOO` or `BCSR` matrix.
            Duplicate entries add up.

    Raises:
        TypeError: if `matrix` is not sparse.
        ValueError: if it is empty, not finite, or has other than two axes.

    Example:
        Take the differences between neighbouring samples.

        >>> import scipy.sparse
        >>> matrix = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(4, 5))
        >>> print(jorim.operators.Sparse(matrix)([0.0, 1.0, 4.0, 9.0, 16.0]))
        [1. 3. 5. 7.]

    See Also:
        `sparse_update` finds the best sparse inverse.
        `operators.Dense` stores all entries.
    """

    def __init__(self, matrix: SparseOrMatrixFree) -> None:
        self._hold(matrix, finite=True)

    def _hold(self, matrix: Any, *, finite: bool) -> Self:
        if not is_sparse(matrix):
            raise TypeError(f"matrix must be a sparse matrix, got {type(matrix).__name__}")
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(f"matrix must have two axes, neither empty, got shape {matrix.shape}")
        return self._hold_slices(_by_row(matrix, finite), matrix.shape)

    @classmethod
    def _from_entries(cls, values: Array, rows: Any, columns: Any, shape: Any) -> Self:
        """From coordinate format, unchecked. The values may be traced."""
        return object.__new__(cls)._hold_slices(_in_slices(values, rows, columns, shape), shape)

    def _hold_slices(self, by_row: Slices, shape: tuple[int, int]) -> Self:
        m, n = shape
        super().__init__(n, m)
        by_column = transposed_layout(by_row, n)
        # Each part goes to the device once it is ready, so that few are held twice at any time.
        self._by_row = jax.tree.map(on_device, by_row)
        del by_row
        values = _reordered(self._by_row.values, by_column.values, by_column.columns, m)
        self._places = on_device(by_column.values)
        self._by_column = jax.tree.map(on_device, by_column._replace(values=values))
        return self

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix in SciPy's compressed sparse row (CSR) format.

        Returns:
            An m × n `scipy.sparse.csr_array`, with sorted columns and no duplicate entries.

        Raises:
            TypeError: if the matrix is traced, or is a stack of matrices.
        """
        if is_traced(self) or self._is_stack:
            raise TypeError("to_scipy takes one matrix, outside jit, vmap and grad")
        return self._to_scipy().tocsr()

    @property
    def _is_stack(self) -> bool:
        return any(leaf.ndim > 2 for leaf in jax.tree.leaves(self))

    @property
    def _size(self) -> int:
        """How many numbers a product reads, with the padding."""
        return self._by_row.values.size

    def _readable(self) -> Slices:
        """The slices by row, with values whose derivatives go half to each copy."""
        values = self._by_row.values
        if is_traced(values):
            mean = (values + self._by_rows(self._by_column.values)) / 2
            values = with_derivatives_of(mean, values)
        return self._by_row._replace(values=values)

    def _by_columns(self, values: Array) -> Array:
        return _reordered(values, self._places, self._by_column.columns, self.shape[0])

    def _by_rows(self, values: Array) -> Array:
        """The inverse of `_by_columns`."""
        values = jnp.where(self._by_column.columns < self.shape[0], values, 0)
        blank = jnp.zeros_like(self._by_row.values, values.dtype)
        return blank.ravel().at[self._places].add(values).reshape(blank.shape)

    def _with_values(self, values: Array) -> Self:
        by_column = self._by_column._replace(values=self._by_columns(values))
        return self._replace(_by_row=self._by_row._replace(values=values), _by_column=by_column)

    def _copies_differ(self) -> Array:
        """Whether the two copies of the values differ by more than rounding."""
        copy = self._by_column.values
        difference = jnp.max(jnp.abs(self._by_columns(self._by_row.values) - copy), initial=0)
        return difference > epsilon(copy.dtype) ** 0.5 * jnp.max(jnp.abs(copy), initial=0)

    def _slices(self, transposed: bool) -> Slices:
        return self._by_column if transposed else self._by_row

    def forward(self, X: Array) -> Array:
        return _multiply(self, X, transposed=False)

    def adjoint(self, Y: Array) -> Array:
        return jnp.conj(_multiply(self, jnp.conj(Y), transposed=True))

    def _diagonal(self) -> Array:
        values, columns, rows, _ = slices = self._by_row
        return slices.row_sums(jnp.sum(jnp.where(columns == rows[:, None], values, 0), 1))

    def _to_scipy(self) -> Any:
        values, columns, rows, _ = (np.asarray(part) for part in self._by_row)
        used = columns < self.shape[1]
        rows = np.broadcast_to(rows[:, None], columns.shape)
        return scipy.sparse.coo_array((values[used], (rows[used], columns[used])), self.shape)


# The primitive. Its operands are the block X and the leaves of the operator.


def _multiply(op: Sparse, X: Array, transposed: bool) -> Array:
    leaves, tree = jax.tree.flatten(op)
    X = jnp.asarray(X, jnp.result_type(X, op._by_row.values))
    return _product.bind(X, *leaves, tree=tree, transposed=transposed)


def _result(X: Any, *leaves: Any, tree: Any, transposed: bool) -> Any:
    return X.update(shape=(tree.unflatten(leaves).shape[transposed], X.shape[1]))


def _unrolled(X: Array, *leaves: Array, tree: Any, transposed: bool) -> Array:
    return tree.unflatten(leaves)._slices(transposed).unrolled_product(X)


def _native(X: Array, *leaves: Array, tree: Any, transposed: bool) -> Array:
    return tree.unflatten(leaves)._slices(transposed).native_product(X)


def _lower_for_cpu(context: Any, *operands: Any, tree: Any, transposed: bool) -> Any:
    """The native kernel can be neither exported nor split over devices."""
    X, *leaves = context.avals_in
    module, entries = context.module_context, tree.unflatten(leaves)._by_row.values.size
    native = (
        not module.lowering_parameters.for_export
        and getattr(module.axis_context, "num_devices", None) == 1
        and (X.shape[1] >= _WIDE_BLOCK or entries <= _FEW_ENTRIES)
    )
    lower = mlir.lower_fun(_native if native else _unrolled, multiple_results=False)
    return lower(context, *operands, tree=tree, transposed=transposed)


def _jvp(primals: Any, tangents: Any, *, tree: Any, transposed: bool) -> tuple[Array, Array]:
    """d(AX) = A·dX + dA·X, where dA is the mean of the tangents of the two copies."""
    X, op = primals[0], tree.unflatten(primals[1:])
    dX, change = tangents[0], tree.unflatten(tangents[1:])
    terms = [] if isinstance(dX, ad.Zero) else [_multiply(op, dX, transposed)]
    copies = [] if isinstance(change._by_row.values, ad.Zero) else [change._by_row.values]
    if not isinstance(change._by_column.values, ad.Zero):
        copies.append(op._by_rows(change._by_column.values))
    if copies:
        terms.append(_multiply(op._with_values(sum(copies[1:], copies[0]) / 2), X, transposed))
    return _multiply(op, X, transposed), sum(terms[1:], terms[0])


def _transpose(cotangent: Any, X: Any, *leaves: Any, tree: Any, transposed: bool) -> list[Any]:
    op = tree.unflatten(leaves)
    if isinstance(cotangent, ad.Zero):
        return [None] * (1 + len(leaves))
    if ad.is_undefined_primal(X):
        return [_multiply(op, cotangent, not transposed), *[None] * len(leaves)]
    slices = op._slices(transposed)
    unknown: Any = slices.values

    def product(values: Array) -> Array:
        return slices._replace(values=values).unrolled_product(X)

    like = jnp.zeros_like(slices.columns, unknown.aval.dtype)
    (gradient,) = jax.linear_transpose(product, like)(cotangent)
    return [None, *(gradient if leaf is unknown else None for leaf in leaves)]


def _batch(_: Any, operands: Any, axes: Any, **params: Any) -> tuple[Array, int | None]:
    batched = {i: jnp.moveaxis(operands[i], a, 0) for i, a in enumerate(axes) if a is not None}
    if not batched:
        return _product.bind(*operands, **params), None
    if batched.keys() == {0}:  # one matrix for all: the batch becomes further columns
        size, rows, columns = batched[0].shape
        block = jnp.moveaxis(batched[0], 0, 1).reshape(rows, size * columns)
        result = _product.bind(block, *operands[1:], **params)
        return result.reshape(len(result), size, columns), 1

    def one_product(own: dict[int, Array]) -> Array:
        return _product.bind(*(dict(enumerate(operands)) | own).values(), **params)

    return jax.lax.map(one_product, batched), 0


_product = Primitive("jorim_sparse_product")
_product.def_impl(_unrolled)
_product.def_abstract_eval(_result)
mlir.register_lowering(_product, mlir.lower_fun(_unrolled, multiple_results=False))
mlir.register_lowering(_product, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
batching.fancy_primitive_batchers[_product] = _batch

"""The base of every operator: its shapes, and how its products are checked and compiled.

An operator is an m × n matrix. A block is a 2-D array whose k columns are flattened images.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.export import is_symbolic_dim

from jorim._core.arrays import as_argument, as_shape, float_dtype, is_complex, real_dtype
from jorim._core.control import compiled
from jorim._core.memory import MAX_BYTES, require_memory
from jorim._core.pytree import Pytree
from jorim._core.sharding import layout_of
from jorim._core.typing import ArrayLike, DTypeLike, ShapeLike
from jorim._linalg.columns import adjoint, block_width, from_parts, map_identity, to_parts

_SHOWN = 50
"""Characters at each end of a long `repr`: an inverse gains a term with every update."""


class LinearMap(Pytree):
    """An `Operator` without the algebra, which is built from these products."""

    def __init__(
        self, in_shape: ShapeLike, out_shape: ShapeLike, dtype: DTypeLike | None = None
    ) -> None:
        self.in_shape = as_shape(in_shape, "in_shape")
        self.out_shape = as_shape(out_shape, "out_shape")
        self._dtype = None if dtype is None else float_dtype(dtype)

    def forward(self, X: Array) -> Array:
        """The product with a block, which a subclass supplies. To use it, write `op @ X`.

        Args:
            X: a JAX array of shape (n, k), with a flattened image in each column.

        Returns:
            An array of shape (m, k).
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(X)")

    def adjoint(self, Y: Array) -> Array:
        """The conjugate transpose times a block, which a subclass supplies. Use `op.H @ Y`.

        Args:
            Y: a JAX array of shape (m, k).

        Returns:
            An array of shape (n, k).
        """
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(Y)")

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), the numbers of rows and columns of the matrix."""
        return math.prod(self.out_shape), math.prod(self.in_shape)

    @property
    def dtype(self) -> np.dtype:
        """The type of its entries."""
        return common_dtype(self)

    def to_dense(self, *, max_bytes: float = MAX_BYTES) -> Array:
        """The operator as a matrix.

        Args:
            max_bytes: the limit on the memory of the result.

        Returns:
            An array of shape (m, n).

        Raises:
            ValueError: if it would take more than `max_bytes`.
        """
        require_memory(
            math.prod(self.shape) * self.dtype.itemsize,
            max_bytes,
            f"to_dense of an operator of shape {self.shape}",
            "Keep it as an operator, which jorim.solve accepts",
        )
        return _dense(self)

    def _matrix(self) -> Array:
        m, n = self.shape
        width = block_width(max(m, n))
        if n <= m:
            return map_identity(lambda E: multiply(self, E), n, width, self.dtype)
        return adjoint(map_identity(lambda E: multiply(self, E, True), m, width, self.dtype))

    def _map_rows(self, rows: Array) -> Array:
        """The product with each row of `rows`. A subclass may override it to avoid transposing."""
        return multiply(self, rows.T).T

    def _diagonal(self) -> Array | None:
        """The diagonal of a square operator, if it can be had without products."""
        return None

    def __call__(self, x: ArrayLike) -> Array:
        """Apply the operator to an image, or to each of a stack.

        Args:
            x: an array of shape `(..., *in_shape)`.

        Returns:
            An array of shape `(..., *out_shape)`.

        Raises:
            ValueError: if the shape of `x` does not end in `in_shape`.
        """
        return _map_images(self, self._as_images(x))

    def _as_images(self, value: ArrayLike) -> Any:
        """An image or a stack of them, as an argument for a `compiled` function."""
        x = as_argument(value, "x")
        if x.shape == self.in_shape:
            return x
        if x.shape == (*self.in_shape, 1) and x.ndim == 2 and len(x) > 1:  # MATLAB's vectors
            x = x[:, 0]
        if x.shape[max(x.ndim - len(self.in_shape), 0) :] != self.in_shape:
            raise ValueError(
                f"x must have shape (..., {', '.join(map(str, self.in_shape))}), got {x.shape}. "
                "Use op @ x for a flat vector or a block of columns."
            )
        return x

    def _describe(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        source, target = ("x".join(map(str, shape)) for shape in (self.in_shape, self.out_shape))
        description = self._describe()
        if len(description) > 2 * _SHOWN:
            description = f"{description[:_SHOWN]} ... {description[-_SHOWN:]}"
        return f"<{description}: {source} -> {target}, {self.dtype}>"


def common_dtype(tree: Any) -> np.dtype:
    """The type of results computed from the arrays and operators in `tree`."""
    # A declared type overrules the arrays inside: a real filter may hold complex gains.
    parts = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, LinearMap) and bool(x._dtype))
    typed = [x._dtype if isinstance(x, LinearMap) else x for x in parts]
    typed = [x for x in typed if hasattr(x, "dtype") or isinstance(x, np.dtype | complex)]
    inexact = [x for x in typed if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    with jax.numpy_dtype_promotion("standard"):
        return float_dtype(jnp.result_type(0.0, *inexact))


def _like_columns(op: LinearMap, x: Array, transposed: bool = False) -> tuple[Any, ...]:
    return None, *layout_of(x)[1:]


def like_stack(op: Any, x: Array) -> tuple[Any, ...]:
    return layout_of(x)[: x.ndim - len(op.in_shape)]


@compiled("transposed", layout=_like_columns)
def multiply(op: LinearMap, x: Array, transposed: bool = False) -> Array:
    """`forward` or `adjoint`, given a block of the common type, and with its result checked."""
    if x.ndim == 2 and is_symbolic_dim(x.shape[1]):  # subclasses need a concrete number of columns
        return jax.vmap(lambda column: multiply(op, column, transposed), 1, 1)(x)
    block = x.reshape(len(x), -1)
    rows = op.shape[1 if transposed else 0]
    dtype = common_dtype((op, x))
    if block.size == 0:
        return jnp.zeros((rows, 0), dtype)
    if is_complex(x.dtype) and not is_complex(op.dtype):  # rather than promote the operator
        result = from_parts(multiply(op, to_parts(block), transposed))
    else:
        result = (op.adjoint if transposed else op.forward)(block.astype(dtype))
    if result.shape != (rows, block.shape[1]):
        raise ValueError(
            f"{type(op).__name__}.{'adjoint' if transposed else 'forward'} must return shape "
            f"{(rows, block.shape[1])} for a block of shape {block.shape}, got {result.shape}"
        )
    if is_complex(result.dtype) and not is_complex(dtype):
        raise TypeError(f"{type(op).__name__} returns complex values: give it a complex dtype")
    return result.astype(dtype).reshape(rows, *x.shape[1:])


@compiled(layout=like_stack)
def _map_images(op: LinearMap, x: Array) -> Array:
    stack = x.shape[: x.ndim - len(op.in_shape)]
    dtype = common_dtype((op, x))
    x = x.astype(dtype if is_complex(x.dtype) else real_dtype(dtype))
    return op._map_rows(x.reshape(-1, op.shape[1])).astype(dtype).reshape(stack + op.out_shape)


@compiled()
def _dense(op: LinearMap) -> Array:
    return op._matrix().astype(op.dtype)

"""Operators that are stored as plain arrays: dense, diagonal, identity, low-rank, and a mask."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_array, as_shape
from jorim._core.typing import ArrayLike, DTypeLike, ShapeLike
from jorim._linalg.columns import adjoint, inner
from jorim.operators._algebra import Builtin


def as_matrix(value: Any, name: str, *, finite: bool = True) -> Array:
    matrix = as_array(value, name, finite=finite)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {matrix.shape}")
    return matrix


def as_vector(array: Array) -> Array:
    """A single row or column, as MATLAB stores vectors, made flat. Images stay as they are."""
    return array.ravel() if array.ndim == 0 or (array.ndim == 2 and 1 in array.shape) else array


class Dense(Builtin):
    """A stored matrix.

    Args:
        matrix: a real or complex array of shape (m, n).

    Raises:
        ValueError: if `matrix` is empty, not finite, or has other than two axes.

    >>> print(Dense([[1, 2], [3, 4]]) @ jnp.ones(2))
    [3. 7.]
    """

    def __init__(self, matrix: ArrayLike) -> None:
        self._hold(as_matrix(matrix, "matrix"))

    def _hold(self, matrix: Array) -> Self:
        super().__init__(matrix.shape[1], matrix.shape[0])
        self.matrix = matrix
        return self

    def forward(self, X: Array) -> Array:
        return self.matrix @ X

    def adjoint(self, Y: Array) -> Array:
        return inner(self.matrix, Y)

    def _matrix(self) -> Array:
        return self.matrix

    def _diagonal(self) -> Array:
        return jnp.diag(self.matrix)


class Diagonal(Builtin):
    """Multiplication of an image by `values`, element by element.

    Args:
        values: an array in the shape of the image. A single row or column counts as a vector.

    Raises:
        ValueError: if `values` is empty or not finite.

    >>> print(Diagonal([2, 3])(jnp.ones(2)))
    [2. 3.]
    """

    def __init__(self, values: ArrayLike) -> None:
        self.values = as_vector(as_array(values, "values"))
        if not self.values.size:
            raise ValueError(f"values must not be empty, got shape {self.values.shape}")
        super().__init__(self.values.shape, self.values.shape)

    def forward(self, X: Array) -> Array:
        return self.values.reshape(-1, 1) * X

    def adjoint(self, Y: Array) -> Array:
        return jnp.conj(self.values.reshape(-1, 1)) * Y

    def _diagonal(self) -> Array:
        return self.values.ravel()


class Identity(Builtin):
    """The identity on vectors of a length, or on images of a shape.

    Args:
        shape: an int or a tuple of ints.
        dtype: the type of its entries. By default it takes that of whatever it is combined with.

    Raises:
        ValueError: if a size in `shape` is less than 1.

    >>> Identity((2, 3)).shape
    (6, 6)
    """

    def __init__(self, shape: ShapeLike, dtype: DTypeLike | None = None) -> None:
        shape = as_shape(shape, "shape")
        super().__init__(shape, shape, dtype)

    def forward(self, X: Array) -> Array:
        return X

    def adjoint(self, Y: Array) -> Array:
        return Y

    def _diagonal(self) -> Array:
        return jnp.broadcast_to(jnp.asarray(1.0), self.shape[:1])


class LowRank(Builtin):
    """XYᴴ, kept as its two factors. A vector counts as one column.

    Args:
        X: an array of shape (m, r) or (m,).
        Y: an array of shape (n, r) or (n,).

    Raises:
        ValueError: if the two have different numbers of columns, or are not finite.

    >>> print(LowRank([1, 2], [3, 4]).to_dense())
    [[3. 4.]
     [6. 8.]]
    """

    def __init__(self, X: ArrayLike, Y: ArrayLike) -> None:
        self.X, self.Y = as_columns(X, "X"), as_columns(Y, "Y")
        if self.X.shape[1] != self.Y.shape[1]:
            raise ValueError(
                f"X and Y must have as many columns as each other, "
                f"got shapes {self.X.shape} and {self.Y.shape}"
            )
        super().__init__(len(self.Y), len(self.X))

    def forward(self, X: Array) -> Array:
        return self.X @ inner(self.Y, X)

    def adjoint(self, Y: Array) -> Array:
        return self.Y @ inner(self.X, Y)

    def _map_rows(self, rows: Array) -> Array:
        return (rows @ jnp.conj(self.Y)) @ self.X.T

    def _matrix(self) -> Array:
        return self.X @ adjoint(self.Y)

    def _diagonal(self) -> Array:
        return jnp.sum(self.X * jnp.conj(self.Y), axis=1)

    def _describe(self) -> str:
        shape = getattr(self.X, "shape", ())  # JAX may have put a placeholder in its place
        return f"LowRank({shape[-1]})" if shape else "LowRank"


def as_columns(value: Any, name: str) -> Array:
    """A block that may have no columns at all, as a factor of rank 0 has."""
    array = as_array(value, name)
    if array.ndim not in (1, 2) or not len(array):
        raise ValueError(f"{name} must be a vector or a matrix with rows, got shape {array.shape}")
    return array[:, None] if array.ndim == 1 else array


class Mask(Builtin):
    """Zeroes the entries that are not kept, even where they hold NaN."""

    def __init__(self, keep: Array) -> None:
        super().__init__(keep.shape, keep.shape)
        if keep.dtype != bool:
            raise TypeError(f"keep must be boolean, got {keep.dtype}")
        self.keep = jnp.asarray(keep)

    def forward(self, X: Array) -> Array:
        return jnp.where(self.keep.reshape(-1, 1), X, 0)

    def adjoint(self, Y: Array) -> Array:
        return self.forward(Y)

"""Operators that are no more than their arrays."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import Shape, as_array
from jorim._core.linalg import adjoint, inner
from jorim.operators._base import Builtin


def as_matrix(value: Any, name: str) -> Array:
    matrix = as_array(value, name)
    if matrix.ndim != 2 or not len(matrix):
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {matrix.shape}")
    return matrix


class Dense(Builtin):
    """A stored matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = as_matrix(matrix, "matrix")
        super().__init__(self.matrix.shape[1], self.matrix.shape[0])

    def forward(self, X: Array) -> Array:
        return self.matrix @ X

    def adjoint(self, Y: Array) -> Array:
        return inner(self.matrix, Y)

    def _matrix(self) -> Array:
        return self.matrix

    def _diagonal(self) -> Array:
        return jnp.diag(self.matrix)


class Diagonal(Builtin):
    """Multiplication of an image by `values`, element by element."""

    def __init__(self, values: Any) -> None:
        self.values = jnp.atleast_1d(as_array(values, "values"))
        super().__init__(self.values.shape, self.values.shape)

    def forward(self, X: Array) -> Array:
        return self.values.reshape(-1, 1) * X

    def adjoint(self, Y: Array) -> Array:
        return jnp.conj(self.values.reshape(-1, 1)) * Y

    def _diagonal(self) -> Array:
        return self.values.ravel()


class Identity(Builtin):
    """The identity on vectors of a length, or on images of a shape."""

    def __init__(self, shape: int | Shape, dtype: Any = None) -> None:
        super().__init__(shape, shape, dtype)

    def forward(self, X: Array) -> Array:
        return X

    def adjoint(self, Y: Array) -> Array:
        return Y

    def _diagonal(self) -> Array:
        return jnp.broadcast_to(jnp.asarray(1.0), self.shape[:1])


class LowRank(Builtin):
    """XYᴴ, kept as its two factors. A vector counts as one column."""

    def __init__(self, X: Any, Y: Any) -> None:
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

    def _matrix(self) -> Array:
        return self.X @ adjoint(self.Y)

    def _diagonal(self) -> Array:
        return jnp.sum(self.X * jnp.conj(self.Y), axis=1)

    def _describe(self) -> str:
        return f"LowRank({self.X.shape[-1]})"


def as_columns(value: Any, name: str) -> Array:
    array = as_array(value, name, finite=False)
    return as_matrix(array[:, None] if array.ndim == 1 else array, name)


class Mask(Builtin):
    """Zeroes the entries that are not kept, even where they hold NaN."""

    def __init__(self, keep: Array) -> None:
        super().__init__(keep.shape, keep.shape)
        self.keep = keep

    def forward(self, X: Array) -> Array:
        return jnp.where(self.keep.reshape(-1, 1), X, 0)

    def adjoint(self, Y: Array) -> Array:
        return self.forward(Y)

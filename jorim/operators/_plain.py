"""Operators that are stored as plain arrays: dense, diagonal, identity, low-rank, and a mask."""

from __future__ import annotations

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
    """An operator that stores all the entries of its matrix.

    Args:
        matrix: a real or complex array of shape (m, n).

    Raises:
        ValueError: if `matrix` is empty, not finite, or has other than two axes.

    Example:
        Three sensors each see a mixture of two sources. Recover the sources.

        >>> A = jorim.operators.Dense([[1.0, 0.2], [0.5, 0.5], [0.1, 1.0]])
        >>> print(jorim.baselines.tikhonov(A, 0.01)(A([3.0, 5.0])).round(2))
        [3. 5.]

    See Also:
        `operators.Sparse` stores only the entries that are not zero.
        `operators.as_operator` converts any matrix.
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
    """An operator that multiplies an image by `values`, element by element.

    Args:
        values: an array in the shape of the image. A single row or column counts as a vector.

    Raises:
        ValueError: if `values` is empty or not finite.

    Example:
        Model a camera whose lens blurs, and whose pixels get less sensitive from left to right.

        >>> lens, x = jorim.testproblems.blur(32, psf=3)
        >>> sensitivity = np.tile(np.linspace(1.0, 0.5, 32), (32, 1))
        >>> camera = jorim.operators.Diagonal(sensitivity) @ lens
        >>> print(camera(np.ones((32, 32)))[0, ::31].round(2))
        [1.  0.5]

    See Also:
        `operators.Identity` has ones on its diagonal.
        `Problem` has the argument `observed`, which removes dead pixels.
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
    """The operator that returns its input, a vector or an image of the given shape.

    Args:
        shape: an int or a tuple of ints.
        dtype: the type of its entries. By default it takes that of whatever it is combined with.

    Raises:
        ValueError: if a size in `shape` is less than 1.

    Example:
        Sharpen an image by unsharp masking: twice the image, minus its blurred version.

        >>> A, x = jorim.testproblems.blur(32, psf=np.outer([1, 2, 1], [1, 2, 1]) / 16)
        >>> sharpen = 2 * jorim.operators.Identity((32, 32)) - A
        >>> for image in (A(x), sharpen(A(x))):
        ...     print(f"relative error {np.linalg.norm(image - x) / np.linalg.norm(x):.2f}")
        relative error 0.54
        relative error 0.48

    See Also:
        `operators.Diagonal` multiplies each element by its own value.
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
    """The matrix XYᴴ, stored as its two factors. A vector counts as one column.

    Args:
        X: an array of shape (m, r) or (m,).
        Y: an array of shape (n, r) or (n,).

    Raises:
        ValueError: if the two have different numbers of columns, or are not finite.

    Example:
        Subtract the mean of all channels from each one, as the average reference of an EEG does.

        >>> mean = jorim.operators.LowRank(np.ones(4), np.ones(4) / 4)
        >>> print((jorim.operators.Identity(4) - mean)([1.0, 2.0, 3.0, 6.0]))
        [-2. -1.  0.  3.]

    See Also:
        `solve` finds the best factors X and Y of an update.
        `inverse` adds them to P.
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

"""Operators given as linear JAX functions.

The function is traced once, when the operator is made. Unless an adjoint is given too, it comes
from reverse-mode differentiation: Aᴴy = conj(vjp(conj(y))).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import Shape, as_shape, float_dtype, is_complex
from jorim._core.closure import Closure
from jorim._core.sharding import alike
from jorim._core.typing import DTypeLike, ShapeLike
from jorim.operators._algebra import Operator
from jorim.operators._filter import to_block, to_images


class Function(Operator):
    """A traced function of one image, and perhaps its adjoint, applied to each column."""

    def __init__(self, function: Closure, transpose: Closure | None, in_shape: Shape) -> None:
        super().__init__(in_shape, function.result.shape or 1, function.result.dtype)
        self._function, self._transpose = function, transpose

    def forward(self, X: Array) -> Array:
        return to_block(jax.vmap(self._function)(to_images(X, self.in_shape))).astype(X.dtype)

    def adjoint(self, Y: Array) -> Array:
        images = to_images(Y, self._function.result.shape)
        return to_block(jax.vmap(self._transpose or self._derived_adjoint)(images)).astype(Y.dtype)

    def _derived_adjoint(self, y: Array) -> Array:
        # Unlike linear_transpose, vjp passes through scans and custom derivative rules.
        try:
            origin, y, _ = alike((jnp.zeros(self.in_shape, self._dtype), y, self._function))
            _, pull_back = jax.vjp(self._function, origin)
            return jnp.conj(pull_back(jnp.conj(y).astype(self._dtype))[0])
        except (ValueError, NotImplementedError) as error:  # a while_loop or a callback
            raise TypeError(
                f"JAX cannot derive the adjoint of fn, so pass adjoint to from_function: {error}"
            ) from error


def from_function(
    fn: Callable[[Array], Array],
    in_shape: ShapeLike,
    *,
    adjoint: Callable[[Array], Array] | None = None,
    dtype: DTypeLike | None = None,
) -> Operator:
    """Convert a linear JAX function on images of `in_shape` to an `Operator`.

    Arrays that the function uses from its enclosing scope become leaves of the operator's pytree,
    so they can be traced, batched and differentiated.

    Args:
        fn: a linear function that JAX can trace, from one array of `in_shape` to one array.
        in_shape: the shape of an image, an int or a tuple of ints.
        adjoint: the conjugate transpose of `fn`, from an array shaped like its result to one of
            `in_shape`. By default it is derived from `fn`.
        dtype: the type of the images. By default it is JAX's default float, or complex if `fn`
            returns complex values.

    Returns:
        An `Operator` whose `out_shape` is the shape of the result of `fn`.

    Raises:
        TypeError: if `fn` or `adjoint` is not a function that JAX can trace, or their real and
            complex types do not fit together. If JAX cannot derive the adjoint, as for a
            `while_loop`, this is raised when the adjoint is first applied.
        ValueError: if `in_shape` has a size below 1, or `adjoint` returns another shape.

    Example:
        A camera averages blocks of 2 × 2 pixels. JAX derives the adjoint, which spreads each value
        over its block.

        >>> def bin_pixels(image):
        ...     return image.reshape(16, 2, 16, 2).mean(axis=(1, 3))
        >>> A = jorim.operators.from_function(bin_pixels, (32, 32))
        >>> print(A.out_shape, A.H(np.ones((16, 16)))[0, :4])
        (16, 16) [0.25 0.25 0.25 0.25]

    See Also:
        `operators.check_adjoint` tests an adjoint that you supply.
        `operators.as_operator` converts matrices, and operators of other libraries.
    """
    in_shape = as_shape(in_shape, "in_shape")
    argument = jax.ShapeDtypeStruct(in_shape, float_dtype(dtype or float))
    function = _trace(fn, argument, "fn")
    if is_complex(argument.dtype) and not is_complex(function.result.dtype):
        raise TypeError("fn must be linear, but it returns real values for complex input")
    if function.result.dtype != argument.dtype:
        argument = jax.ShapeDtypeStruct(in_shape, float_dtype(function.result.dtype))
        try:
            function = _trace(fn, argument, "fn")
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"fn returns {argument.dtype}, so it must take {argument.dtype} too. To keep the "
                "images real, stack the real and imaginary parts of a complex result."
            ) from error
    if adjoint is None:
        return Function(function, None, in_shape)
    result = jax.ShapeDtypeStruct(function.result.shape, argument.dtype)
    transpose = _trace(adjoint, result, "adjoint")
    if transpose.result.shape != in_shape:
        raise ValueError(f"adjoint must return shape {in_shape}, got {transpose.result.shape}")
    if is_complex(transpose.result.dtype) and not is_complex(argument.dtype):
        raise TypeError(
            f"adjoint must return real values, as fn does, got {transpose.result.dtype}. "
            "Take the real part, or pass a complex dtype."
        )
    return Function(function, transpose, in_shape)


def _as_one_array(function: Callable[[Array], Any], x: Array) -> Array:
    return jnp.asarray(function(x))


def _trace(function: Any, argument: jax.ShapeDtypeStruct, name: str) -> Closure:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    try:
        return Closure(functools.partial(_as_one_array, function), argument, keep=True)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must be a linear function that JAX can trace. Wrap NumPy code in a "
            "scipy.sparse.linalg.LinearOperator instead."
        ) from error

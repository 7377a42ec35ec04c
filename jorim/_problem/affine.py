"""`Affine`, an inverse with a constant term: b ↦ Rb + c."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import Shape, as_array, as_flat, eagerly
from jorim._core.control import compiled
from jorim._core.pytree import Pytree, describe
from jorim._core.sharding import layout_of
from jorim._core.typing import ArrayLike
from jorim.operators import Operator, as_operator
from jorim.operators._base import common_dtype, like_stack
from jorim.operators._convert import OperatorLike


class Affine(Pytree):
    """An inverse with an offset: the map b ↦ linear(b) + offset.

    It is called like an operator, and can be saved. `inverse`, `baselines.bayes` and `track` return
    one for an affine problem. If you pass one as the `P` of a `Problem`, that problem becomes
    affine.

    Args:
        linear: a q × m matrix or operator.
        offset: an array of shape `linear.out_shape` or (q,).

    Raises:
        ValueError: if `offset` has another shape, or a value is not finite.
        TypeError: if `linear` is not a matrix or an operator.

    Example:
        Two thermometers give volts. Each has a scale and a zero point, which convert volts to °C.

        >>> to_celsius = jorim.Affine(np.diag([100.0, 50.0]), offset=[-50.0, -10.0])
        >>> print(to_celsius([0.75, 1.0]))
        [25. 40.]

    See Also:
        `Problem` has the argument `affine`, which asks for the best offset.
        `inverse` returns an `Affine` for such a problem.
    """

    __array_ufunc__ = None  # so that NumPy does not take it for a scalar

    def __init__(self, linear: OperatorLike, offset: ArrayLike) -> None:
        self.linear = as_operator(linear, "linear")
        offset, shape = as_array(offset, "offset"), self.linear.out_shape
        with eagerly(offset):
            self.offset = as_flat(offset, "offset", shape).reshape(shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the matrix."""
        return self.linear.shape

    @property
    def in_shape(self) -> Shape:
        """The shape of the data that it takes."""
        return self.linear.in_shape

    @property
    def out_shape(self) -> Shape:
        """The shape of the images that it gives."""
        return self.linear.out_shape

    @property
    def dtype(self) -> np.dtype:
        """The type of its entries."""
        return common_dtype(self)

    def __call__(self, x: ArrayLike) -> Array:
        """Apply the map to data, or to a stack of them.

        Args:
            x: an array of shape `(..., *in_shape)`.

        Returns:
            An array of shape `(..., *out_shape)`.

        Raises:
            ValueError: if `x` has another shape.
        """
        return _map_images(self, self.linear._as_images(x))

    def __matmul__(self, other: OperatorLike) -> Any:
        """Apply the map to a vector or to a matrix's columns, or compose it with an operator."""
        product = self.linear @ other
        if isinstance(product, Operator):
            return Affine(product, self.offset)
        return _add_to_columns(product, self.offset)

    def __repr__(self) -> str:
        return describe("Affine", linear=self.linear, offset=self.offset)


def linear_part(inverse: Any) -> Any:
    """`inverse` without its offset, if it has one."""
    return inverse.linear if isinstance(inverse, Affine) else inverse


@compiled(layout=like_stack)
def _map_images(affine: Affine, x: Array) -> Array:
    images = affine.linear(x)
    return images + jnp.broadcast_to(affine.offset, images.shape)


@compiled(layout=lambda columns, offset: layout_of(columns))
def _add_to_columns(columns: Array, offset: Array) -> Array:
    return columns + offset.reshape(-1, *[1] * (columns.ndim - 1))

"""Converting arrays, sparse matrices and other libraries' operators to an `Operator`."""

from __future__ import annotations

import functools
from typing import Any

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from jorim.operators._algebra import Conversions, Operator
from jorim.operators._algebra import OperatorLike as OperatorLike
from jorim.operators._base import common_dtype
from jorim.operators._function import from_function
from jorim.operators._host import Host, is_host_operator
from jorim.operators._plain import Dense, as_matrix
from jorim.operators._sparse import Sparse, is_sparse


def _is_lineax(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("mv", "in_structure", "out_structure"))


def _from_lineax(operator: Any) -> Operator:
    structure = operator.in_structure()
    if isinstance(structure, jax.ShapeDtypeStruct):
        shape = structure.shape
    else:
        shape = (sum(leaf.size for leaf in jax.tree.leaves(structure)),)
    product = functools.partial(_lineax_product, operator)  # unlike a closure, it can be pickled
    return from_function(product, shape, dtype=common_dtype(structure))


def _lineax_product(operator: Any, x: Array) -> Array:
    structure = operator.in_structure()
    if not isinstance(structure, jax.ShapeDtypeStruct):
        x = ravel_pytree(jax.tree.map(jax.numpy.zeros_like, structure))[1](x)
    result = operator.mv(x)
    return result if isinstance(result, jax.Array) else ravel_pytree(result)[0]


def is_operator_like(value: Any) -> bool:
    """Whether `value` can only be an operator, where an array might be a block of columns."""
    kinds = (is_sparse, is_host_operator, _is_lineax)
    return isinstance(value, Operator) or any(is_kind(value) for is_kind in kinds)


def as_operator(x: OperatorLike, name: str = "the operator") -> Operator:
    """Convert a matrix, or an operator of another library, to an `Operator`.

    Every function of jorim does this to its arguments. Call it yourself to combine operators, or to
    give them the shapes of images.

    Args:
        x: an m × n array, a SciPy or JAX sparse matrix, or a SciPy, PyLops, lineax or jorim
            operator. SciPy's and PyLops' run on the host through a callback, and must not call JAX.
        name: the string that error messages call it.

    Returns:
        An m × n `Operator`, which is `x` itself if that is one already.

    Raises:
        TypeError: if `x` is a function, an `Affine`, an operator with no adjoint, or not numeric.
        ValueError: if it is a matrix that is empty, not finite, or has other than two axes.

    Example:
        Let a NumPy matrix map 64 measurements to 8 × 8 images, for a stack of 100 frames.

        >>> matrix = np.random.default_rng(0).standard_normal((64, 64))
        >>> R = jorim.as_operator(matrix).reshape(64, (8, 8))
        >>> print(R(np.ones((100, 64))).shape)
        (100, 8, 8)

    See Also:
        `operators.from_function` converts a JAX function.
        `operators.Operator` says what every operator can do.
    """
    return convert(x, name)


def convert(x: Any, name: str, *, finite: bool = True) -> Operator:
    """`as_operator`. With `finite=False`, a matrix may contain NaN or infinity."""
    if isinstance(x, Operator):
        return x
    if is_sparse(x):
        try:
            return object.__new__(Sparse)._hold(x, finite=finite)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    if is_host_operator(x):
        return Host(x)
    if _is_lineax(x):
        return _from_lineax(x)
    if isinstance(getattr(x, "linear", None), Operator):
        raise TypeError(f"{name} is an Affine, but must be linear here: pass its .linear")
    if callable(x):
        raise TypeError(f"{name} is a function: wrap it in jorim.operators.from_function")
    return object.__new__(Dense)._hold(as_matrix(x, name, finite=finite))


Operator._conversions = Conversions(is_operator_like, as_operator)

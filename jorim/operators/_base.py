"""`Operator`, and the nodes that its algebra builds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import (
    MAX_BYTES,
    Shape,
    as_array,
    as_shape,
    float_dtype,
    is_complex,
    require_memory,
)
from jorim._core.control import compiled
from jorim._core.krylov import from_parts, to_parts
from jorim._core.linalg import adjoint, block_width, dots, map_identity
from jorim._core.pytree import Pytree


class Operator(Pytree):
    """A linear map from images of `in_shape` to images of `out_shape`.

    `op @ x` multiplies a vector or a block of columns, and `op(x)` maps an image or a stack of
    them. `+`, `-`, `@` and scalar factors build new operators without computing anything.

    A subclass calls `super().__init__` and supplies `forward` and `adjoint`. Attributes that hold
    arrays or floats can be traced; the others are static. Pass `dtype` if those arrays do not
    imply it.

    >>> class Cumulative(Operator):
    ...     def forward(self, X):
    ...         return jnp.cumsum(X, axis=0)
    ...     def adjoint(self, Y):
    ...         return jnp.cumsum(Y[::-1], axis=0)[::-1]
    >>> print(Cumulative(3, 3) @ jnp.ones(3))
    [1. 2. 3.]
    """

    __array_ufunc__ = None  # so that NumPy leaves `array @ op` to `__rmatmul__`

    def __init__(self, in_shape: int | Shape, out_shape: int | Shape, dtype: Any = None) -> None:
        self.in_shape = as_shape(in_shape, "in_shape")
        self.out_shape = as_shape(out_shape, "out_shape")
        self._dtype = None if dtype is None else float_dtype(dtype)

    def forward(self, X: Array) -> Array:
        """The product with a block of `shape[1]` rows."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(X)")

    def adjoint(self, Y: Array) -> Array:
        """The product of the conjugate transpose with a block of `shape[0]` rows."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(Y)")

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.out_shape), math.prod(self.in_shape)

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(self)

    @property
    def H(self) -> Operator:
        """The conjugate transpose."""
        return Adjoint(self)

    @property
    def T(self) -> Operator:
        """The transpose."""
        return Conjugate(self.H) if is_complex(self.dtype) else self.H

    def reshape(self, in_shape: int | Shape, out_shape: int | Shape) -> Operator:
        """The same matrix, taking and returning images of other shapes."""
        reshaped = Reshaped(self, in_shape, out_shape)
        same = (reshaped.in_shape, reshaped.out_shape) == (self.in_shape, self.out_shape)
        return self if same else reshaped

    def to_dense(self, *, max_bytes: float = MAX_BYTES) -> Array:
        """The matrix, unless it would take more than `max_bytes`."""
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
            return map_identity(lambda E: self @ E, n, width, self.dtype)
        return adjoint(map_identity(lambda E: self.H @ E, m, width, self.dtype))

    def _diagonal(self) -> Array | None:
        """The diagonal of a square operator, if it can be had without products."""
        return None

    def __call__(self, x: Any) -> Array:
        """Map `(..., *in_shape)` to `(..., *out_shape)`."""
        x = as_array(x, "x", finite=False)
        if x.shape[max(x.ndim - len(self.in_shape), 0) :] != self.in_shape:
            raise ValueError(
                f"x must have shape (..., {', '.join(map(str, self.in_shape))}), got {x.shape}. "
                "Use op @ x for a flat vector or a block of columns."
            )
        return _map_images(self, x)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, jax.Array | np.ndarray) and _is_operator_like(other):
            return Product(self, _as_operator(other))
        x = as_array(other, "x", finite=False)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            n = self.shape[1]
            raise ValueError(
                f"x must have shape ({n},) or ({n}, k) for an operator of shape {self.shape}, "
                f"got {x.shape}. Use op(x) for images."
            )
        return _multiply(self, x)

    def __rmatmul__(self, other: Any) -> Any:
        if _is_operator_like(other):
            return Product(_as_operator(other), self)
        return (self.T @ as_array(other, "x", finite=False).T).T

    def __add__(self, other: Any) -> Operator:
        return Sum(self, _as_operator(other))

    def __radd__(self, other: Any) -> Operator:
        return Sum(_as_operator(other), self)

    def __sub__(self, other: Any) -> Operator:
        return self + -_as_operator(other)

    def __rsub__(self, other: Any) -> Operator:
        return _as_operator(other) - self

    def __mul__(self, scalar: Any) -> Operator:
        return Scaled(scalar, self)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> Operator:
        return Scaled(1 / scalar, self)

    def __neg__(self) -> Operator:
        return Scaled(-1.0, self)

    def matvec(self, x: Any) -> np.ndarray:
        """`op @ x` as a NumPy array. With `rmatvec`, it lets SciPy's solvers take the operator."""
        return np.array(self @ x)

    def rmatvec(self, y: Any) -> np.ndarray:
        """`op.H @ y` as a NumPy array."""
        return np.array(self.H @ y)

    def _describe(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        source, target = ("×".join(map(str, shape)) for shape in (self.in_shape, self.out_shape))
        return f"<{self._describe()}: {source} → {target}, {self.dtype}>"


def _as_operator(value: Any) -> Operator:
    from jorim.operators._convert import as_operator  # it imports every kind, and they this file

    return as_operator(value)


def _is_operator_like(value: Any) -> bool:
    from jorim.operators._convert import is_operator_like

    return is_operator_like(value)


def operators_in(tree: Any) -> Iterator[Operator]:
    """Every operator in a pytree, nested ones included."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Operator)):
        if isinstance(node, Operator):
            yield node
            yield from operators_in(list(vars(node).values()))


def common_dtype(tree: Any) -> np.dtype:
    """The type of results computed from the arrays and operators in `tree`."""
    arrays = [x for x in jax.tree.leaves(tree) if hasattr(x, "dtype") or isinstance(x, complex)]
    declared = [op._dtype for op in operators_in(tree) if op._dtype is not None]
    inexact = [x for x in arrays if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    return float_dtype(jnp.result_type(0.0, *inexact, *declared))


@compiled("transposed")
def _multiply(op: Operator, x: Array, transposed: bool = False) -> Array:
    block = x.reshape(len(x), -1)
    rows = op.shape[1 if transposed else 0]
    dtype = common_dtype((op, x))
    if block.size == 0:
        return jnp.zeros((rows, 0), dtype)
    if is_complex(x.dtype) and not is_complex(op.dtype):  # rather than promote the operator
        result = from_parts(_multiply(op, to_parts(block), transposed))
    else:
        result = (op.adjoint if transposed else op.forward)(block.astype(dtype))
    if result.shape != (rows, block.shape[1]):
        raise ValueError(
            f"{type(op).__name__}.{'adjoint' if transposed else 'forward'} must return shape "
            f"{(rows, block.shape[1])} for a block of shape {block.shape}, got {result.shape}"
        )
    return result.reshape(rows, *x.shape[1:])


@compiled()
def _map_images(op: Operator, x: Array) -> Array:
    stack = x.shape[: x.ndim - len(op.in_shape)]
    return (op @ x.reshape(-1, op.shape[1]).T).T.reshape(stack + op.out_shape)


@compiled()
def _dense(op: Operator) -> Array:
    return op._matrix()


def diagonal_of(op: Operator) -> Array:
    """The real diagonal of a Hermitian operator, from its products if there is no better way."""
    known, size = op._diagonal(), op.shape[0]
    if known is not None:
        return jnp.real(known)
    return map_identity(lambda E: dots(E, op @ E), size, block_width(size), op.dtype)


class Builtin(Operator):
    """An operator whose products are this library's own, so that its adjoint needs no check."""


class Adjoint(Builtin):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator

    def forward(self, X: Array) -> Array:
        return _multiply(self.operator, X, transposed=True)

    def adjoint(self, Y: Array) -> Array:
        return self.operator @ Y

    @property
    def H(self) -> Operator:
        return self.operator

    def _matrix(self) -> Array:
        return adjoint(self.operator._matrix())

    def _describe(self) -> str:
        return f"{self.operator._describe()}.H"


class Conjugate(Builtin):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator = operator

    def forward(self, X: Array) -> Array:
        return jnp.conj(self.operator @ jnp.conj(X))

    def adjoint(self, Y: Array) -> Array:
        return jnp.conj(self.operator.H @ jnp.conj(Y))

    def _describe(self) -> str:
        return f"conj({self.operator._describe()})"


class Reshaped(Builtin):
    def __init__(self, operator: Operator, in_shape: int | Shape, out_shape: int | Shape) -> None:
        super().__init__(in_shape, out_shape)
        if self.shape != operator.shape:
            raise ValueError(
                f"in_shape {self.in_shape} and out_shape {self.out_shape} do not fit "
                f"an operator of shape {operator.shape}"
            )
        self.operator = operator

    def forward(self, X: Array) -> Array:
        return self.operator @ X

    def adjoint(self, Y: Array) -> Array:
        return self.operator.H @ Y

    def reshape(self, in_shape: int | Shape, out_shape: int | Shape) -> Operator:
        return self.operator.reshape(in_shape, out_shape)

    def _matrix(self) -> Array:
        return self.operator._matrix()

    def _diagonal(self) -> Array | None:
        return self.operator._diagonal()

    def _describe(self) -> str:
        return self.operator._describe()


def unshaped(op: Operator) -> Operator:
    """The operator under any change of image shapes."""
    return op.operator if isinstance(op, Reshaped) else op


class Scaled(Builtin):
    def __init__(self, scalar: Any, operator: Operator) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        if isinstance(scalar, Operator) or np.size(scalar) != 1:
            raise TypeError("* multiplies an operator by a scalar; use @ for a matrix product")
        self.scalar = as_array(scalar, "the scalar factor").reshape(())
        self.operator = operator

    def forward(self, X: Array) -> Array:
        return self.scalar * (self.operator @ X)

    def adjoint(self, Y: Array) -> Array:
        return jnp.conj(self.scalar) * (self.operator.H @ Y)

    def _diagonal(self) -> Array | None:
        diagonal = self.operator._diagonal()
        return None if diagonal is None else self.scalar * diagonal

    def _describe(self) -> str:
        return f"scalar * {self.operator._describe()}"


class Sum(Builtin):
    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape != right.shape:
            raise ValueError(f"cannot add operators of shapes {left.shape} and {right.shape}")
        super().__init__(
            max(left.in_shape, right.in_shape, key=len),
            max(left.out_shape, right.out_shape, key=len),
        )
        self.left, self.right = left, right

    def forward(self, X: Array) -> Array:
        return self.left @ X + self.right @ X

    def adjoint(self, Y: Array) -> Array:
        return self.left.H @ Y + self.right.H @ Y

    def _matrix(self) -> Array:
        return self.left._matrix() + self.right._matrix()

    def _diagonal(self) -> Array | None:
        left, right = self.left._diagonal(), self.right._diagonal()
        return None if left is None or right is None else left + right

    def _describe(self) -> str:
        return f"({self.left._describe()} + {self.right._describe()})"


class Product(Builtin):
    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"cannot multiply operators of shapes {left.shape} and {right.shape}")
        super().__init__(right.in_shape, left.out_shape)
        self.left, self.right = left, right

    def forward(self, X: Array) -> Array:
        return self.left @ (self.right @ X)

    def adjoint(self, Y: Array) -> Array:
        return self.right.H @ (self.left.H @ Y)

    def _describe(self) -> str:
        return f"{self.left._describe()} @ {self.right._describe()}"

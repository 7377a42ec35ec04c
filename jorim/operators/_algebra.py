"""`Operator`, and its lazy algebra.

`+`, `@`, scalar factors and transposes build an expression tree. A product walks the tree, and
nothing is multiplied out.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import reduce, wraps
from operator import add
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import as_argument, as_array, is_complex
from jorim._core.control import Function
from jorim._core.typing import ArrayLike, DTypeLike, ScalarLike, ShapeLike
from jorim._linalg.columns import adjoint
from jorim.operators._base import LinearMap, multiply


class SparseOrMatrixFree(Protocol):
    """A SciPy or JAX sparse matrix, or an operator from SciPy or PyLops."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class LineaxOperator(Protocol):
    """An operator from lineax."""

    def mv(self, vector: Any) -> Any: ...


_NOT_AN_ARRAY = (
    "a jorim operator is not an array. To put a DataFrame on the left of @, write "
    "np.asarray(left) @ op; for another library's operator, jorim.as_operator(left) @ op. "
    "The matrix is op.to_dense()."
)


def _with_both_shapes(reshape: Function) -> Function:
    """Explains a call with one shape, which takes the operator for an array."""

    @wraps(reshape)
    def checked(self: Any, *args: Any, **kwargs: Any) -> Any:
        if len(args) + len(kwargs) == 1:
            raise TypeError(f"reshape takes in_shape and out_shape: {_NOT_AN_ARRAY}")
        return reshape(self, *args, **kwargs)

    return cast(Function, checked)


class Conversions(NamedTuple):
    """How an operand becomes an operator. `_convert` supplies it, once every kind exists."""

    is_operator_like: Callable[[Any], bool]
    as_operator: Callable[[Any], Operator]


class Operator(LinearMap):
    """The base class of all operators: a linear map from images of `in_shape` to `out_shape`.

    `op @ x` multiplies a flat vector, or each column of a matrix. `op(x)` maps an image, or each of
    a stack of images. `+`, `-`, `@` and scalar factors build new operators without computing
    anything.

    To write your own, derive a class that supplies `forward` and `adjoint`. If it has an
    `__init__`, that must call `super().__init__`. Attributes that hold arrays or floats can be
    traced by JAX. All others are static.

    Args:
        in_shape: the shape of the images that it takes, an int or a tuple of ints. They have n
            entries.
        out_shape: the shape of those that it returns, with m entries.
        dtype: the type of its entries; by default that of the arrays that it holds.

    Raises:
        ValueError: if a size in either shape is less than 1.

    Example:
        Define integration as an operator. Its inverse then differentiates noisy data.

        >>> class Integral(jorim.operators.Operator):
        ...     def forward(self, X):
        ...         return jnp.cumsum(X, axis=0)
        ...     def adjoint(self, Y):
        ...         return jnp.cumsum(Y[::-1], axis=0)[::-1]
        >>> R = jorim.baselines.tikhonov(Integral(64, 64), eta=1.0)
        >>> positions = 2.0 * np.arange(1, 65)
        >>> print(f"speed {R(positions)[32]:.2f}")
        speed 2.00

    See Also:
        `operators.from_function` makes an operator without a class.
        `operators.check_adjoint` tests that `adjoint` matches `forward`.
    """

    __array_ufunc__ = None  # so that NumPy leaves `array @ op` to `__rmatmul__`

    _conversions: ClassVar[Conversions]

    @property
    def H(self) -> Operator:
        """The conjugate transpose, as an n × m operator."""
        return Adjoint(self)

    @property
    def T(self) -> Operator:
        """The transpose, as an n × m operator."""
        return Conjugate(self.H) if is_complex(self.dtype) else self.H

    @_with_both_shapes
    def reshape(self, in_shape: ShapeLike, out_shape: ShapeLike) -> Operator:
        """The same matrix, taking and returning images of other shapes.

        Args:
            in_shape: an int or a tuple of ints, with n entries in all.
            out_shape: an int or a tuple of ints, with m entries in all.

        Returns:
            An m × n `Operator` that shares this one's arrays.

        Raises:
            ValueError: if the shapes do not have n and m entries.
        """
        reshaped = Reshaped(unshaped(self), in_shape, out_shape)
        plain = reshaped.operator
        same = (reshaped.in_shape, reshaped.out_shape) == (plain.in_shape, plain.out_shape)
        return plain if same else reshaped

    def __matmul__(self, other: OperatorLike) -> Any:
        if not isinstance(other, jax.Array | np.ndarray) and self._conversions.is_operator_like(
            other
        ):
            return Product(self, self._conversions.as_operator(other))
        x = as_argument(other, "x")
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            n = self.shape[1]
            raise ValueError(
                f"x must have shape ({n},) or ({n}, k) for an operator of shape {self.shape}, "
                f"got {x.shape}. Use op(x) for images."
            )
        return multiply(self, x)

    def __rmatmul__(self, other: OperatorLike) -> Any:
        if self._conversions.is_operator_like(other):
            return Product(self._conversions.as_operator(other), self)
        x, m = as_array(other, "x", finite=False), self.shape[0]
        if x.ndim not in (1, 2) or x.shape[-1] != m:
            raise ValueError(
                f"x must have shape ({m},) or (k, {m}) on the left of an operator of shape "
                f"{self.shape}, got {x.shape}"
            )
        return (self.T @ x.T).T

    def __add__(self, other: OperatorLike) -> Operator:
        return Sum(self, self._conversions.as_operator(other))

    def __radd__(self, other: OperatorLike) -> Operator:
        return Sum(self._conversions.as_operator(other), self)

    def __sub__(self, other: OperatorLike) -> Operator:
        return self + -self._conversions.as_operator(other)

    def __rsub__(self, other: OperatorLike) -> Operator:
        return self._conversions.as_operator(other) - self

    def __mul__(self, scalar: complex | ScalarLike) -> Operator:
        return Scaled(scalar, self)

    __rmul__ = __mul__

    def __truediv__(self, scalar: complex | ScalarLike) -> Operator:
        return Scaled(jnp.reciprocal(as_factor(scalar)), self)

    def __neg__(self) -> Operator:
        return Scaled(-1.0, self)

    # pandas, SciPy and PyLops never leave `left @ op` to `__rmatmul__`. They take what is on the
    # right for an array, and find out that it is not here, or in `reshape`.
    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        # SciPy's sparse matrices do defer, but only to what NumPy wraps as a single object.
        if sys._getframe(1).f_globals.get("__package__") == "scipy.sparse":
            return np.array(None)
        raise TypeError(_NOT_AN_ARRAY)

    if not TYPE_CHECKING:  # which would then accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name in ("ndim", "ravel"):
                raise AttributeError(_NOT_AN_ARRAY)
            return object.__getattribute__(self, name)

    def matvec(self, x: ArrayLike) -> np.ndarray:
        """`op @ x` as a NumPy array. With `rmatvec`, it lets SciPy's solvers take the operator.

        Args:
            x: an array of shape (n,) or (n, k).

        Returns:
            A NumPy array of shape (m,) or (m, k).

        Raises:
            ValueError: if `x` has another shape.
        """
        return np.array(self @ x)

    def rmatvec(self, y: ArrayLike) -> np.ndarray:
        """`op.H @ y` as a NumPy array.

        Args:
            y: an array of shape (m,) or (m, k).

        Returns:
            A NumPy array of shape (n,) or (n, k).

        Raises:
            ValueError: if `y` has another shape.
        """
        return np.array(self.H @ y)


OperatorLike: TypeAlias = Operator | ArrayLike | SparseOrMatrixFree | LineaxOperator
"""Whatever `as_operator` converts."""


def as_factor(value: Any) -> Array:
    if Operator._conversions.is_operator_like(value) or np.size(value) != 1:
        raise TypeError("* and / take an operator and a scalar; use @ for a matrix product")
    return as_array(value, "the scalar factor").reshape(())


def operators_in(tree: Any) -> Iterator[Operator]:
    """Every operator in a pytree, nested ones included."""
    pending = [tree]
    while pending:
        for node in jax.tree.leaves(pending.pop(), is_leaf=lambda node: isinstance(node, Operator)):
            if isinstance(node, Operator):
                yield node
                pending.append(list(vars(node).values()))


class Builtin(Operator):
    """An operator whose products are this library's own, so that its adjoint needs no check."""


class Composite(Builtin):
    """An inner node of the expression tree, whose products are those of its operands."""


def _forward(op: Operator, X: Array) -> Array:
    # Only the leaves get a `jit` of their own: nested ones soon exhaust Python's stack.
    return op.forward(X) if isinstance(op, Composite) else multiply(op, X)


def _adjoint(op: Operator, Y: Array) -> Array:
    return op.adjoint(Y) if isinstance(op, Composite) else multiply(op, Y, transposed=True)


class Adjoint(Composite):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator

    def forward(self, X: Array) -> Array:
        return _adjoint(self.operator, X)

    def adjoint(self, Y: Array) -> Array:
        return _forward(self.operator, Y)

    @property
    def H(self) -> Operator:
        return self.operator

    def _matrix(self) -> Array:
        return adjoint(self.operator._matrix())

    def _diagonal(self) -> Array | None:
        diagonal = self.operator._diagonal()
        return None if diagonal is None else jnp.conj(diagonal)

    def _describe(self) -> str:
        operand = self.operator._describe()
        loose = isinstance(unshaped(self.operator), Product | Scaled)
        return f"({operand}).H" if loose else f"{operand}.H"


class Conjugate(Composite):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.operator = operator

    def forward(self, X: Array) -> Array:
        return jnp.conj(_forward(self.operator, jnp.conj(X)))

    def adjoint(self, Y: Array) -> Array:
        return jnp.conj(_adjoint(self.operator, jnp.conj(Y)))

    def _describe(self) -> str:
        return f"conj({self.operator._describe()})"


class Reshaped(Composite):
    def __init__(self, operator: Operator, in_shape: ShapeLike, out_shape: ShapeLike) -> None:
        super().__init__(in_shape, out_shape)
        if self.shape != operator.shape:
            raise ValueError(
                f"in_shape {self.in_shape} and out_shape {self.out_shape} do not fit "
                f"an operator of shape {operator.shape}"
            )
        self.operator = operator

    def forward(self, X: Array) -> Array:
        return _forward(self.operator, X)

    def adjoint(self, Y: Array) -> Array:
        return _adjoint(self.operator, Y)

    def _map_rows(self, rows: Array) -> Array:
        return self.operator._map_rows(rows)

    def _matrix(self) -> Array:
        return self.operator._matrix()

    def _diagonal(self) -> Array | None:
        return self.operator._diagonal()

    def _describe(self) -> str:
        return self.operator._describe()


def unshaped(op: Operator) -> Operator:
    """`op` without the `Reshaped` around it, if there is one."""
    return op.operator if isinstance(op, Reshaped) else op


class Scaled(Composite):
    def __init__(self, scalar: Any, operator: Operator) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.scalar, self.operator = as_factor(scalar), operator

    def forward(self, X: Array) -> Array:
        return self.scalar * _forward(self.operator, X)

    def adjoint(self, Y: Array) -> Array:
        return jnp.conj(self.scalar) * _adjoint(self.operator, Y)

    def _matrix(self) -> Array:
        return self.scalar * self.operator._matrix()

    def _diagonal(self) -> Array | None:
        diagonal = self.operator._diagonal()
        return None if diagonal is None else self.scalar * diagonal

    def _describe(self) -> str:
        return f"scalar * {self.operator._describe()}"


class Sum(Composite):
    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape != right.shape:
            raise ValueError(f"cannot add operators of shapes {left.shape} and {right.shape}")
        super().__init__(
            max(left.in_shape, right.in_shape, key=len),
            max(left.out_shape, right.out_shape, key=len),
        )
        self.left, self.right = left, right

    def _terms(self) -> list[Operator]:
        """The summands, found without recursion, since every update lengthens the chain."""
        terms: list[Operator] = []
        pending: list[Operator] = [self]
        while pending:
            term = pending.pop()
            if isinstance(plain := unshaped(term), Sum):
                pending += [plain.right, plain.left]
            else:
                terms.append(term)
        return terms

    def forward(self, X: Array) -> Array:
        return reduce(add, (_forward(term, X) for term in self._terms()))

    def adjoint(self, Y: Array) -> Array:
        return reduce(add, (_adjoint(term, Y) for term in self._terms()))

    def _map_rows(self, rows: Array) -> Array:
        return reduce(add, (term._map_rows(rows) for term in self._terms()))

    def _matrix(self) -> Array:
        return reduce(add, (term._matrix() for term in self._terms()))

    def _diagonal(self) -> Array | None:
        diagonals = [term._diagonal() for term in self._terms()]
        return None if any(d is None for d in diagonals) else reduce(add, diagonals)

    def _describe(self) -> str:
        return f"({' + '.join(term._describe() for term in self._terms())})"


class Product(Composite):
    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"cannot multiply operators of shapes {left.shape} and {right.shape}")
        super().__init__(right.in_shape, left.out_shape)
        self.left, self.right = left, right

    def forward(self, X: Array) -> Array:
        return _forward(self.left, _forward(self.right, X))

    def adjoint(self, Y: Array) -> Array:
        return _adjoint(self.right, _adjoint(self.left, Y))

    def _map_rows(self, rows: Array) -> Array:
        return self.left._map_rows(self.right._map_rows(rows))

    def _describe(self) -> str:
        return f"{self.left._describe()} @ {self.right._describe()}"

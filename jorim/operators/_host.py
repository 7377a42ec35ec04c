"""SciPy and PyLops operators, called on the host from compiled code."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jorim.operators._base import Operator


class _Handle:
    """Refers to the foreign operator, and equals any other handle on the same object."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Handle) and self.operator is other.operator

    def __hash__(self) -> int:
        return id(self.operator)


def _result(X: Any, *, handle: _Handle, adjoint: bool) -> Any:
    return X.update(shape=(int(handle.operator.shape[adjoint]), X.shape[1]))


def _call(X: Array, *, handle: _Handle, adjoint: bool) -> Array:
    product = handle.operator.rmatmat if adjoint else handle.operator.matmat
    result = jax.ShapeDtypeStruct((handle.operator.shape[adjoint], X.shape[1]), X.dtype)

    def on_host(block: Any) -> np.ndarray:
        return np.asarray(product(np.array(block)), result.dtype).reshape(result.shape)

    return jax.pure_callback(on_host, result, X)


def _transpose(cotangent: Array, _: Any, *, handle: _Handle, adjoint: bool) -> list[Array]:
    return [jnp.conj(_product.bind(jnp.conj(cotangent), handle=handle, adjoint=not adjoint))]


def _batch(arguments: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    blocks = jnp.moveaxis(arguments[0], axes[0], -1)
    result = _product.bind(blocks.reshape(len(blocks), -1), **params)
    return result.reshape(-1, *blocks.shape[1:]), 2


# A bare callback has no derivative. As a primitive, the product is linear in both modes, and a
# batch of blocks reaches the host as one wider block.
_product = Primitive("jorim_host_product")
_product.def_impl(jax.jit(_call, static_argnames=("handle", "adjoint")))
_product.def_abstract_eval(_result)
mlir.register_lowering(_product, mlir.lower_fun(_call, multiple_results=False))
ad.deflinear2(_product, _transpose)
batching.primitive_batchers[_product] = _batch


def is_host_operator(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("matmat", "rmatmat", "shape", "dtype"))


class Host(Operator):
    def __init__(self, operator: Any) -> None:
        m, n = operator.shape
        in_shape, out_shape = getattr(operator, "dims", (n,)), getattr(operator, "dimsd", (m,))
        if (math.prod(out_shape), math.prod(in_shape)) != (m, n):
            in_shape, out_shape = n, m
        super().__init__(in_shape, out_shape, operator.dtype or float)
        if not getattr(operator, "clinear", True):
            raise TypeError(f"{operator!r} is linear only over the reals (clinear=False)")
        try:
            operator.rmatmat(np.zeros((m, 1), self.dtype))
        except (NotImplementedError, TypeError) as error:
            raise TypeError(f"{operator!r} needs an adjoint: give it rmatvec") from error
        self._handle = _Handle(operator)

    def forward(self, X: Array) -> Array:
        return _product.bind(X, handle=self._handle, adjoint=False)

    def adjoint(self, Y: Array) -> Array:
        return _product.bind(Y, handle=self._handle, adjoint=True)

    def _describe(self) -> str:
        return f"Host({type(self._handle.operator).__name__})"

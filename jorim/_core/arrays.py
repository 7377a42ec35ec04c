"""Turning what users pass into JAX arrays, and saying what is wrong with it."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding

Shape = tuple[int, ...]

MAX_BYTES = 16 * 2**30
"""The default limit on the memory of a dense computation."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def float_dtype(dtype: Any) -> np.dtype:
    """The type in which values of `dtype` are computed with."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        return jnp.result_type(float)
    double = jnp.finfo(dtype).bits > 32
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return jnp.result_type(complex if double else np.complex64)
    return jnp.result_type(float if double else np.float32)


def real_dtype(dtype: Any) -> np.dtype:
    return jnp.finfo(dtype).dtype


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def is_complex(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))


def as_array(value: Any, name: str, *, finite: bool = True) -> Array:
    """`value` as a floating-point array. Python scalars stay weakly typed."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        array = _with_automatic_sharding(value)
        if array.dtype != float_dtype(array.dtype):
            array = array.astype(float_dtype(array.dtype))
    else:
        array = _from_host(value, name)
    if finite and violates(array, lambda xp, x: xp.isfinite(x)):
        raise ValueError(f"{name} must be finite, but it contains NaN or infinity")
    return array


def _from_host(value: Any, name: str) -> Array:
    try:
        host = np.asarray(value)
        if host.dtype == object and hasattr(value, "to_numpy"):  # pandas' nullable types
            host = value.to_numpy(dtype=float, na_value=np.nan)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if host.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got {type(value).__name__}")
    with np.errstate(over="ignore"):  # a copy, since JAX may share the memory it is given
        cast = np.array(host, dtype=float_dtype(host.dtype), order="C")
    if host.dtype.kind in "fc" and cast.itemsize < host.itemsize and host.size:
        largest, limits = float(np.abs(host).max()), np.finfo(cast.dtype)
        if 0 < largest < float(limits.tiny) or float(limits.max) < largest < math.inf:
            raise ValueError(
                f"{name} has values of size {largest:.1e}, outside the range of {cast.dtype}. "
                'Rescale it, or call jax.config.update("jax_enable_x64", True).'
            )
    with jax.ensure_compile_time_eval():
        weak = type(value) in (bool, int, float, complex)
        return jax.device_put(cast.item() if weak else cast)


def _with_automatic_sharding(array: Array) -> Array:
    """The solvers leave the layout of intermediates to the compiler, which needs Auto axes."""
    if not is_traced(array) and isinstance(array.sharding, NamedSharding):
        mesh = array.sharding.mesh
        if isinstance(mesh, Mesh) and AxisType.Explicit in mesh.axis_types:
            return jax.device_put(array, NamedSharding(automatic(mesh), array.sharding.spec))
    return array


def automatic(mesh: Mesh) -> Mesh:
    """The same devices and names, with every axis of type Auto."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def is_sharded(tree: Any) -> bool:
    """Whether any array is laid out over several devices."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return any(mesh.size > 1 and not mesh.manual_axes for mesh in meshes)


def violates(array: Array, condition: Callable[[Any, Any], Any]) -> bool:
    """Whether `condition(xp, array)` is known to fail somewhere. Traced values pass."""
    if is_traced(array):
        return False
    if len(array.devices()) == 1:  # NumPy has nothing to compile
        return not np.all(condition(np, np.asarray(array)))
    with jax.ensure_compile_time_eval():
        return not jnp.all(condition(jnp, array))


def as_nonnegative(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if is_complex(array.dtype):
        raise TypeError(f"{name} must be real, got {array.dtype}")
    if violates(array, lambda _, x: x >= 0):
        raise ValueError(f"{name} must not be negative, got {float(np.min(array)):g}")
    return array


def as_scalar(value: Any, name: str, *, positive: bool = False) -> Array:
    """One real number that is not negative. It may be traced."""
    array = as_nonnegative(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}")
    if positive and violates(array, lambda _, x: x > 0):
        raise ValueError(f"{name} must be positive, got 0")
    return array.reshape(())


def as_count(value: Any, name: str, *, least: int = 0) -> int:
    """A whole number that fixes the shape of an array or the structure of a program."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be a Python int, got a traced value. "
            f"Close over it, or mark it static with jax.jit(..., static_argnames={name!r})."
        )
    if isinstance(value, np.ndarray) and value.shape == (1, 1):
        value = value.item()  # how scipy.io.loadmat returns a scalar
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an int, got {value!r}")
    count = operator.index(value)
    if count < least:
        raise ValueError(f"{name} must be an int of at least {least}, got {count}")
    return count


def as_shape(value: Any, name: str) -> Shape:
    return tuple(as_count(size, name, least=1) for size in (value if np.ndim(value) else [value]))


def as_flat(array: Array, name: str, shape: Shape, *, scalar: bool = False) -> Array:
    """One value for each element of an image of `shape`, as a vector; or a scalar if allowed."""
    if scalar and array.shape in ((), (1, 1)):
        return array.reshape(())
    size = math.prod(shape)
    given, wanted = ([s for s in sizes if s != 1] for sizes in (array.shape, shape))
    if array.size == size and (given == wanted or len(given) < 2 or len(wanted) < 2):
        return array.reshape(size)
    shapes = " or ".join(map(str, dict.fromkeys([(size,), shape])))
    also = "be a scalar or " if scalar else ""
    raise ValueError(f"{name} must {also}have shape {shapes}, got {array.shape}")


def require_memory(needed: int, max_bytes: float, what: str, advice: str) -> None:
    if not isinstance(max_bytes, numbers.Real) or not float(max_bytes) >= 0:
        raise ValueError(f"max_bytes must be a number of bytes, or math.inf, got {max_bytes!r}")
    if needed > max_bytes:
        raise ValueError(
            f"{what} needs about {needed:,} bytes ({needed / 2**30:,.1f} GiB), above the limit of "
            f"{max_bytes:,.0f} bytes. {advice}, or raise max_bytes."
        )

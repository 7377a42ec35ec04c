"""Turning what users pass into JAX arrays, and saying what is wrong with it."""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.foreign import to_numpy
from jorim._core.sharding import for_eager_grad

Shape = tuple[int, ...]

_config: Any = jax.config  # its options have no annotations

NOT_FINITE = "must be finite, but it contains NaN, infinity or a masked entry"

ROUNDOFF = 10
"""A few products and sums err by at most about this many eps, relative to their largest term."""

_CHEAP_TO_FETCH = 2**12
"""Copying this many entries from an accelerator is quicker than compiling a reduction there."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def eagerly(tree: Any) -> Any:
    """A context in which, even under `jit`, what is computed from a concrete `tree` is concrete."""
    return contextlib.nullcontext() if is_traced(tree) else jax.ensure_compile_time_eval()


def float_dtype(dtype: Any) -> np.dtype:
    """The type in which values of `dtype` are computed with."""
    return _float_dtype(dtype, _config.jax_enable_x64)


@functools.cache
def _float_dtype(dtype: Any, x64: bool) -> np.dtype:
    if not jnp.issubdtype(dtype, jnp.inexact):
        return jnp.result_type(float)
    double = not is_single(dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return jnp.result_type(complex if double else np.complex64)
    return jnp.result_type(float if double else np.float32)


def real_dtype(dtype: Any) -> np.dtype:
    return jnp.finfo(dtype).dtype


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def is_single(dtype: Any) -> bool:
    """Whether it is single precision or less, real or complex."""
    return jnp.finfo(dtype).bits <= 32


def is_complex(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))


def as_array(value: Any, name: str, *, finite: bool = True) -> Array:
    """`value` as a floating-point array, with NaN where it is masked. Python scalars stay weak."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    array: Any = value if isinstance(value, jax.Array) else _as_floats(value, name)
    if finite and violates(array, lambda xp, x: xp.isfinite(x)):
        raise ValueError(f"{name} {NOT_FINITE}")
    weak = type(value) in (bool, int, float, complex)
    array = on_device(array.item() if weak else array)
    dtype = float_dtype(array.dtype)
    return array if array.dtype == dtype else array.astype(dtype)


def as_argument(value: Any, name: str) -> Any:
    """`as_array` without the test for NaN, for a value that only goes to a `compiled` function.

    A NumPy array stays one. `jit` moves it to the device in a fraction of the time of `device_put`.
    """
    if isinstance(value, np.ndarray):
        return _as_floats(value, name)
    return as_array(value, name, finite=False)


def _as_floats(value: Any, name: str) -> np.ndarray:
    host = to_numpy(value, name)
    dtype = float_dtype(host.dtype)
    if host.dtype.kind in "fc" and dtype.itemsize < host.itemsize:
        largest = float(np.fmax.reduce(np.abs(host), axis=None, initial=0))  # it skips NaN
        if largest == math.inf:
            largest = float(np.abs(host).max(initial=0, where=np.isfinite(host)))
        limits = np.finfo(dtype)
        if 0 < largest < float(limits.tiny) or float(limits.max) < largest:
            raise ValueError(
                f"{name} has values of size {largest:.1e}, outside the range of {dtype}. "
                'Rescale it, or call jax.config.update("jax_enable_x64", True).'
            )
    return np.array(host, dtype, order="C")  # a copy, since JAX may share the memory it is given


def on_device(value: Any) -> Array:
    """`value` as a JAX array of its own type. What is concrete stays so under `jit`."""
    if isinstance(value, jax.Array):
        return for_eager_grad(value)
    with jax.ensure_compile_time_eval():
        return jax.device_put(value)


def is_sharded(tree: Any) -> bool:
    """Whether any array is laid out over several devices."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return any(mesh.size > 1 and not mesh.manual_axes for mesh in meshes)


def is_near_host(array: Any) -> bool:
    """Whether NumPy can read a concrete array for next to nothing. It has nothing to compile."""
    if not isinstance(array, jax.Array):
        return True
    device, *others = array.sharding.device_set
    return not others and (_is_host(device) or array.size <= _CHEAP_TO_FETCH)


def _is_host(device: Any) -> bool:
    return device.platform == "cpu"


def runs_on_cpu(arguments: Any) -> bool:
    """Whether a program runs on the CPU, as it may on a machine that has an accelerator.

    It runs where one of its arguments was put, or else on the default device. A traced argument
    does not tell where it was put.
    """
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return _is_host(next(iter(leaf.devices())))
    device = _config.jax_default_device or jax.devices()[0]
    return device == "cpu" if isinstance(device, str) else _is_host(device)


def violates(array: Any, condition: Callable[[Any, Any], Any]) -> bool:
    """Whether `condition(xp, array)` is known to fail somewhere. Traced values pass."""
    if is_traced(array):
        return False
    if is_near_host(array):
        return not np.all(condition(np, jax.device_get(array)))
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):  # scalars in, one bit out
        return not jnp.all(condition(jnp, array))


def as_real(value: Any, name: str, *, finite: bool = True) -> Array:
    array = as_array(value, name, finite=finite)
    if is_complex(array.dtype):
        raise TypeError(f"{name} must be real, got {array.dtype}")
    return array


def as_nonnegative(value: Any, name: str) -> Array:
    array = as_real(value, name)
    if violates(array, lambda _, x: x >= 0):
        raise ValueError(f"{name} must not be negative, got {np.min(jax.device_get(array)):g}")
    return array


def as_scalar(value: Any, name: str, *, positive: bool = False) -> Array:
    """One real number that is not negative. It may be traced."""
    array = as_nonnegative(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}")
    if positive and violates(array, lambda _, x: x > 0):
        raise ValueError(f"{name} must be positive, got 0")
    with eagerly(array):
        return array.reshape(()) if array.ndim else array  # even an idle reshape is compiled


def as_count(value: Any, name: str, *, least: int = 0) -> int:
    """A whole number that fixes the shape of an array or the structure of a program."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be a Python int, got a traced value. "
            f"Close over it, or mark it static with jax.jit(..., static_argnames={name!r})."
        )
    count = value if type(value) is int else _whole_number(value, name)
    if count < least:
        raise ValueError(f"{name} must be an int of at least {least}, got {count}")
    return count


def _whole_number(value: Any, name: str) -> int:
    """MATLAB has no plain integers: `loadmat` returns a rank of 2 as [[2.0]]."""
    try:
        host = to_numpy(value, name)
        if host.dtype.kind in "iuf" and host.size == 1 and float(host.item()).is_integer():
            return int(host.item())
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be an int, got {value!r}")


def as_shape(value: Any, name: str) -> Shape:
    if not isinstance(value, tuple | list):
        value = np.ravel(value) if np.ndim(value) and not is_traced(value) else [value]
    return tuple(as_count(size, name, least=1) for size in value)


def as_flat(array: Array, name: str, shape: Shape, *, scalar: bool = False) -> Array:
    """One value for each element of an image of `shape`, as a vector; or a scalar if allowed."""
    if scalar and array.shape in ((), (1, 1)):
        return array.reshape(()) if array.ndim else array
    size = math.prod(shape)
    given, wanted = ([s for s in sizes if s != 1] for sizes in (array.shape, shape))
    if array.size == size and (given == wanted or len(given) < 2 or len(wanted) < 2):
        return array if array.ndim == 1 else array.reshape(size)
    shapes = " or ".join(map(str, dict.fromkeys([(size,), shape])))
    also = "be a scalar or " if scalar else ""
    raise ValueError(f"{name} must {also}have shape {shapes}, got {array.shape}")


def as_per_measurement(array: Array, name: str, shape: Shape, *, scalar: bool = False) -> Array:
    """`as_flat`, except that fewer values than the data of `shape` have are broadcast to it."""
    if scalar and array.size == 1 < math.prod(shape):
        return array.reshape(()) if array.ndim else array
    if array.size >= math.prod(shape):
        return as_flat(array, name, shape, scalar=scalar)
    if not broadcasts(array.shape, shape):
        shapes = " or ".join(map(str, dict.fromkeys([(math.prod(shape),), shape])))
        also = "be a scalar or " if scalar else ""
        raise ValueError(
            f"{name} must {also}have shape {shapes}, got {array.shape}"
            + f", which does not broadcast to {shape}" * (len(shape) > 1)
        )
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    return xp.broadcast_to(array, shape).ravel()


def broadcasts(given: Shape, shape: Shape) -> bool:
    """Whether NumPy would broadcast an array of the `given` shape to `shape`."""
    trailing = zip(given[::-1], shape[::-1], strict=False)
    return len(given) <= len(shape) and all(size in (1, wanted) for size, wanted in trailing)


def is_rearranged(first: Shape, second: Shape) -> bool:
    """Whether two shapes of one size differ by more than the merging of neighbouring axes."""
    cuts = [{1, *itertools.accumulate(shape, operator.mul)} for shape in (first, second)]
    return not (cuts[0] <= cuts[1] or cuts[1] <= cuts[0])

"""Reading other libraries' arrays. Every array that is not JAX's enters the package here."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"))
"""The names under which MATLAB 7.3, and h5py and netCDF, store the parts of a complex number."""


def to_numpy(value: Any, name: str, *, missing: Any = np.nan) -> np.ndarray:
    """`value` as a plain array of numbers in native byte order, which may share its memory.

    Entries that are masked, or that pandas marks as absent, become `missing`.
    """
    if type(value) is np.ndarray and value.dtype.kind in "biufc" and value.dtype.isnative:
        return value
    if isinstance(value, list | tuple) and _hides_masks(value):
        value = [to_numpy(part, name, missing=missing) for part in value]
    try:
        array: Any = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    except TypeError as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype == object and hasattr(value, "to_numpy"):  # pandas' nullable types
        array = value.to_numpy(dtype=object, na_value=missing)
    if array.dtype.names in _COMPLEX_FIELDS:
        real, imaginary = (to_numpy(array[f], name, missing=missing) for f in array.dtype.names)
        array = real.astype(np.result_type(real, imaginary, np.complex64))
        array.imag = imaginary
    masked = getattr(array, "mask", False)
    array = np.asarray(array)
    if array.dtype == object and all(isinstance(x, numbers.Number | np.bool_) for x in array.flat):
        array = np.array(array.tolist())
    if array.dtype.kind == "V" and jnp.issubdtype(array.dtype, jnp.floating):  # such as bfloat16
        array = array.astype(np.float32)
    if array.dtype.kind not in "biufc":
        fields = f" with the fields {array.dtype.names}" if array.dtype.names else ""
        raise TypeError(f"{name} must be an array of numbers, got {type(value).__name__}{fields}")
    if np.any(masked):
        array = np.where(masked, missing, array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _hides_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether a nested list holds more than plain numbers: NumPy would drop the parts' masks."""
    return any(
        _hides_masks(item) if isinstance(item, list | tuple) else _is_special(item)
        for item in items
    )


def _is_special(item: Any) -> bool:
    return hasattr(item, "__array__") and not isinstance(item, np.generic)

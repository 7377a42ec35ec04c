"""A `Monitor` or `Moments` as a few settings and named arrays, and back."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import Shape, as_array, as_shape, is_single, on_device, real_dtype, violates
from jorim._core.control import compiled
from jorim._covariance.entrywise import DenseInverse, LowRankInverse
from jorim._linalg.columns import adjoint, dots
from jorim._problem.moments import Moments
from jorim._storage.archive import LATEST, STATISTICS, Contents
from jorim._storage.budget import Budget, growth
from jorim._storage.records import look_up
from jorim.sensors import Monitor
from jorim.sensors._groups import Groups

_OF_MOMENTS = {
    "count": "count",
    "mean": "_mean",
    "remainder": "_remainder",
    "scatter": "_scatter",
    "squares": "_squares",
    "missing": "_missing",
}
"""The attribute that each array of a file holds."""

_SUMS = ("count", "scatter", "squares")
"""From version 4 on, each of these arrays has a second one, `count_remainder` and so on."""


def to_contents(value: Monitor | Moments) -> Contents:
    """The version, the fields of the manifest, and the arrays."""
    fields: dict[str, Any]
    if isinstance(value, Moments):
        shapes = {"data_shape": value._data_shape, "image_shape": value._image_shape}
        arrays = {name: getattr(value, attribute) for name, attribute in _OF_MOMENTS.items()}
        fields, remainders = {"kind": "Moments", **shapes}, value._sum_remainders
        if not any(np.asarray(remainder).any() for remainder in remainders):
            return Contents(STATISTICS, fields, arrays)
        keys = (f"{name}_remainder" for name in _SUMS)
        return Contents(LATEST, fields, arrays | dict(zip(keys, remainders, strict=True)))
    inverse, members, names = value._inverse, value._groups.members, value._names
    arrays = {"mean": value._mean, "observed": value._observed, "threshold": value._threshold}
    arrays |= {"scale": inverse.scale, "B": inverse.B}
    arrays |= {"noise": value._noise, "deviations": inverse.deviations}
    if isinstance(inverse, DenseInverse):
        arrays |= {"W": inverse.W}
    else:
        arrays |= {"Q": inverse.Q, "M": inverse.M}
    limits = {"max_faults": value._max_faults, "max_missing": value._max_missing}
    fields = {"kind": "Monitor", "data_shape": value._shape, **limits}
    fields |= {"capped": value._is_capped} | ({} if names is None else {"names": list(names)})
    optional = {"members": members, "unchecked": value._unchecked}
    arrays |= {name: array for name, array in optional.items() if array is not None}
    # A reader of version 3 would pass over these two, and then silently give wrong data.
    is_new = "names" in fields or "unchecked" in arrays
    return Contents(LATEST if is_new else STATISTICS, fields, arrays)


def from_fields(fields: dict[str, Any], arrays: dict[str, Any], budget: Budget) -> Any:
    """The inverse of `to_contents`. Nothing in `fields` or `arrays` is trusted."""
    build = look_up({"Monitor": _monitor, "Moments": _moments}, fields.get("kind"), "kind")
    return build(fields, _Arrays(arrays, budget))


class _Arrays:
    """The arrays of a file, handed out once their shapes and types are seen to be right."""

    def __init__(self, arrays: dict[str, Any], budget: Budget) -> None:
        self.given, self.budget = arrays, budget
        self.dtype = as_array(look_up(arrays, "mean", "array"), "mean").dtype

    def exact(self, name: str, shape: Shape, kinds: str) -> Any:
        array = look_up(self.given, name, "array")
        if array.shape != shape or array.dtype.kind not in kinds:
            raise ValueError(f"{name} is {array.dtype} of shape {array.shape}; expected {shape}")
        return array

    def floats(self, name: str, *shape: int, real: bool = False) -> Array:
        is_real = real or self.dtype.kind == "f"
        array = self.exact(name, shape, "f" if is_real else "fc")
        self.budget.reserve(growth(array))
        return jnp.asarray(as_array(array, name), real_dtype(self.dtype) if real else self.dtype)

    def columns(self, name: str) -> int:
        return math.prod(look_up(self.given, name, "array").shape[-1:])


def _shape(fields: dict[str, Any], name: str) -> Shape:
    return as_shape(look_up(fields, name, "field"), name)


def _moments(fields: dict[str, Any], arrays: _Arrays) -> Moments:
    shapes = _shape(fields, "data_shape"), _shape(fields, "image_shape")
    m, q = map(math.prod, shapes)
    parts = {
        "count": arrays.floats("count", real=True),
        "mean": arrays.floats("mean", m + q),
        "remainder": arrays.floats("remainder", m + q),
        "scatter": arrays.floats("scatter", m + q, m),
        "squares": arrays.floats("squares", q, real=True),
        "missing": arrays.floats("missing", m + q, real=True),
    }
    if violates(parts["count"], lambda _, count: count >= 0):
        raise ValueError("count must not be negative")
    attributes = {_OF_MOMENTS[name]: part for name, part in parts.items()}

    def remainder(name: str) -> Array:
        part = parts[name]
        if fields.get("version") == LATEST:
            return arrays.floats(f"{name}_remainder", *part.shape, real=name != "scatter")
        arrays.budget.reserve(part.nbytes)
        return on_device(np.zeros(part.shape, part.dtype))

    remainders = tuple(map(remainder, _SUMS)) if is_single(arrays.dtype) else ()
    return object.__new__(Moments)._hold(
        shapes[0], shapes[1], _sum_remainders=remainders, **attributes
    )


def _monitor(fields: dict[str, Any], arrays: _Arrays) -> Monitor:
    m, k = math.prod(shape := _shape(fields, "data_shape")), arrays.columns("B")
    scale, B = arrays.floats("scale", m, real=True), arrays.floats("B", k, k)
    inverse: DenseInverse | LowRankInverse
    if "Q" in arrays.given:
        inverse = LowRankInverse(
            scale, scale, arrays.floats("Q", m, k), arrays.floats("M", k, k), B
        )
    else:
        inverse = DenseInverse(scale, scale, arrays.floats("W", m, m), B)
    if k != inverse.width or violates(scale, lambda _, x: x > 0):
        raise ValueError(f"scale must be positive, and B of order {inverse.width}")
    if "noise" in arrays.given:
        noise, deviations = (arrays.floats(x, m, real=True) for x in ("noise", "deviations"))
    else:
        arrays.budget.reserve(2 * m * k * arrays.dtype.itemsize)
        noise, deviations = _noise_and_deviations(inverse)
    if violates(noise, lambda _, x: x >= 0) or violates(deviations, lambda _, x: x > 0):
        raise ValueError("noise must not be negative, and deviations must be positive")
    groups = Groups(m)
    if "members" in arrays.given:
        groups = Groups(m, _as_members(arrays.given["members"], m))
        arrays.budget.reserve(groups.block_entries * arrays.dtype.itemsize)
    limits = {name: look_up(fields, name, "field") for name in ("max_faults", "max_missing")}
    names, capped = fields.get("names"), fields.get("capped", True)
    if names is not None and (type(names) is not list or [*map(type, names)] != [str] * m):
        raise ValueError(f"names must be a list of {m} strings")
    if type(capped) is not bool:
        raise ValueError(f"capped must be true or false, got {capped!r}")
    monitor = object.__new__(Monitor)
    monitor._configure(shape, groups, arrays.exact("threshold", (), "f"), names=names, **limits)
    masks = {
        name: on_device(arrays.exact(name, (m,), "b"))
        for name in ["observed", *{"unchecked"} & arrays.given.keys()]
    }
    inverse = inverse._replace(deviations=deviations)
    monitor._hold(inverse, arrays.floats("mean", m), noise=noise, **masks)
    return monitor._replace(_is_capped=capped)


@compiled()
def _noise_and_deviations(inverse: DenseInverse | LowRankInverse) -> tuple[Array, Array]:
    """For a file that has neither. The dense form does not tell the noise, which counts as zero."""
    root = jnp.linalg.inv(inverse.B)  # of the standardised S, within the span of Q if there is one
    if isinstance(inverse, DenseInverse):
        return jnp.zeros_like(inverse.scale), jnp.sqrt(dots(root, root))
    Qh = adjoint(inverse.Q)
    return 1 / inverse.scale, jnp.sqrt(1 - dots(Qh, Qh) + dots(root @ Qh, root @ Qh))


def _as_members(members: np.ndarray, m: int) -> np.ndarray:
    if members.ndim == 2 and members.size and members.dtype.kind in "iu":
        earlier, later = members[:, :-1], members[:, 1:]
        if members.min() >= 0 and members.max() <= m and np.all((earlier < later) | (later == m)):
            return members
    raise ValueError(f"members must be a matrix with ascending rows of integers from 0 to {m}")

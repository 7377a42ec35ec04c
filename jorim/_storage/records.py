"""An operator as a flat list of JSON records and named arrays, and back.

Each kind's fields are spelled out here and go back in through its constructor, so a file stays
valid however the classes come to hold their data.
"""

import functools
import hashlib
import math
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from jorim._core.arrays import ROUNDOFF, as_array, as_shape, epsilon, is_traced
from jorim._storage.archive import LATEST, LINEAR
from jorim._storage.budget import Budget, growth
from jorim.operators import Convolution, Dense, Diagonal, Identity, LowRank, Operator, Sparse
from jorim.operators._algebra import Adjoint, Conjugate, Product, Reshaped, Scaled, Sum
from jorim.operators._backprojection import BackProjector
from jorim.operators._filter import Filter, at_negated_frequencies
from jorim.operators._inverse import Inverse
from jorim.operators._plain import Mask
from jorim.operators._tiled import Tiled
from jorim.operators._varying import VaryingConvolution
from jorim.operators._xray import XRay

Record = dict[str, Any]


class Kind(NamedTuple):
    """The fields of a kind, by what they hold. Unless `_fields` says otherwise, its attributes."""

    cls: type[Operator]
    operands: tuple[str, ...] = ()
    arrays: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()
    version: int = LINEAR  # the first format that has it


KINDS = {
    "Dense": Kind(Dense, arrays=("matrix",)),
    "Sparse": Kind(Sparse, arrays=("values", "rows", "columns")),
    "Diagonal": Kind(Diagonal, arrays=("values",)),
    "Identity": Kind(Identity, settings=("dtype",)),
    "LowRank": Kind(LowRank, arrays=("X", "Y")),
    "Mask": Kind(Mask, arrays=("keep",)),
    "Convolution": Kind(Convolution, arrays=("psf",), settings=("boundary",)),
    "Filter": Kind(Filter, arrays=("gains",), settings=("transform",)),
    "Inverse": Kind(Inverse, ("operator", "preconditioner"), settings=("max_iterations",)),
    "Adjoint": Kind(Adjoint, ("operator",)),
    "Conjugate": Kind(Conjugate, ("operator",)),
    "Reshaped": Kind(Reshaped, ("operator",)),
    "Scaled": Kind(Scaled, ("operator",), settings=("scalar", "dtype")),
    "Sum": Kind(Sum, ("left", "right")),
    "Product": Kind(Product, ("left", "right")),
    "TiledSparse": Kind(Tiled, arrays=("weights", "rows", "columns"), version=LATEST),
    "VaryingConvolution": Kind(
        VaryingConvolution, arrays=("psfs",), settings=("positions", "boundary"), version=LATEST
    ),
    "BackProjector": Kind(
        BackProjector, (), ("angles", "gaps"), ("spacing", "offset", "source", "detector"), LATEST
    ),
}
_NAMES = {kind.cls: name for name, kind in KINDS.items()}
_NAMES[XRay] = "Reshaped"  # its sparse matrix and its shapes, without the geometry

_TYPED_FIELDS = ("rows", "columns", "keep", "gains")
"""Arrays whose type their operator checks. All others are converted to floating point."""

_SPARSE_BYTES = 96
"""The peak memory of building a `Sparse`, for each entry, row and column."""

_TILED_BYTES = 16
"""The peak memory of finding each row's tile."""


def to_records(root: Operator) -> tuple[list[Record], dict[str, np.ndarray]]:
    """The records and arrays of `root`. Operands come first, and equal arrays are kept once."""
    records: list[Record] = []
    unused: list[int] = []
    arrays: dict[str, np.ndarray] = {}
    names: dict[Any, str] = {}
    counts: Counter[str] = Counter()

    def name_array(field: str, value: Any) -> str:
        array = np.ascontiguousarray(value)
        content = array.shape, array.dtype, hashlib.sha256(array.ravel().data).digest()
        if content not in names:
            counts[field] += 1
            names[content] = field if counts[field] == 1 else f"{field}_{counts[field]}"
            arrays[names[content]] = array
        return names[content]

    for op in _operands_first(root):
        name = _NAMES[type(op)]
        kind, fields = KINDS[name], _fields(op)
        record: Record = {"kind": name, "in_shape": op.in_shape, "out_shape": op.out_shape}
        record |= {field: unused.pop() for field in reversed(kind.operands)}
        record |= {field: name_array(field, fields[field]) for field in kind.arrays}
        record |= {field: fields[field] for field in kind.settings}
        unused.append(len(records))
        records.append(record)
    return records, arrays


def _operands_first(root: Operator) -> list[Operator]:
    """A post-order traversal, by a loop: a chain of sums may be deeper than Python's stack."""
    order, pending = [], [root]
    while pending:
        order.append(op := pending.pop())
        if type(op) not in _NAMES:
            raise TypeError(
                f"operator contains {op!r}, which runs Python code and cannot be stored. Replace "
                "that part by its to_dense() or by a Sparse matrix; or save only "
                "LowRank(solution.X, solution.Y), and add it to P after loading."
            )
        pending += [getattr(op, field) for field in KINDS[_NAMES[type(op)]].operands]
    return order[::-1]


def _fields(op: Operator) -> dict[str, Any]:
    if isinstance(op, VaryingConvolution):
        return vars(op) | {"positions": [axis.tolist() for axis in op.positions]}
    if type(op) is Sparse:
        entries = op._to_scipy()
        return {"values": entries.data, "rows": entries.row, "columns": entries.col}
    if isinstance(op, Filter) and op.transform == "real_fourier":
        gains, half = np.array(op.gains), op.in_shape[-1] // 2 + 1
        for part, sign in ((gains[..., 0], 1), (gains[..., 1], -1)):  # the half that is not used
            part[..., half:] = sign * at_negated_frequencies(np, part)[..., half:]
        rounding = ROUNDOFF * epsilon(gains.dtype) * np.max(np.abs(gains))
        if np.allclose(gains, op.gains, rtol=0, atol=rounding):
            return vars(op)
        return {"gains": gains, "transform": op.transform}
    if isinstance(op, BackProjector):
        return op.to_fields()
    if isinstance(op, Identity):
        return {"dtype": None if op._dtype is None else op._dtype.name}
    if isinstance(op, Scaled):
        scalar = np.asarray(op.scalar)
        parts = [scalar.real, scalar.imag] if np.iscomplexobj(scalar) else [scalar]
        dtype = None if jax.typeof(op.scalar).weak_type else scalar.dtype.name
        return {"scalar": [part.tolist() for part in parts], "dtype": dtype}
    return vars(op)


def from_records(records: Any, arrays: dict[str, np.ndarray], budget: Budget) -> Operator:
    """The last operator of the list. Nothing in `records` or `arrays` is trusted."""
    if not isinstance(records, list) or not records:
        raise ValueError("its manifest lists no operators")
    unused: dict[int, Operator] = {}

    @functools.cache
    def as_floats(name: str) -> Array:
        """One copy on the device, for all the parts that use this array."""
        budget.reserve(growth(arrays[name]))
        return as_array(arrays[name], name)

    def array_for(field: str, name: Any) -> Any:
        array = look_up(arrays, name, "array")
        return array if field in _TYPED_FIELDS and array.dtype.kind not in "fc" else as_floats(name)

    for index, record in enumerate(records):
        try:
            kind = look_up(KINDS, look_up(record, "kind", "field"), "kind")
            shapes = [as_shape(look_up(record, f, "field"), f) for f in ("in_shape", "out_shape")]
            names = kind.operands + kind.arrays + kind.settings
            fields = {f: look_up(record, f, "field") for f in names}
            fields |= {f: array_for(f, fields[f]) for f in kind.arrays}
            # Were operands shared, a short file could describe exponentially many products.
            for field in kind.operands:
                fields[field] = look_up(unused, record[field], "unused earlier part")
                del unused[record[field]]
            op = unused[index] = _construct(kind.cls, fields, shapes, budget)
            if kind.arrays and kind.cls is not Sparse:
                budget.reserve(_copied_bytes(op, fields))
            if [op.in_shape, op.out_shape] != shapes:
                raise ValueError(f"the shapes are {[op.in_shape, op.out_shape]}, not {shapes}")
        except (TypeError, ValueError) as error:
            raise ValueError(f"in part {index}, {error}") from error
    if len(unused) > 1:
        raise ValueError(f"part {min(unused)} belongs to no other")
    return op


def _copied_bytes(op: Operator, fields: dict[str, Any]) -> int:
    """The size of the arrays that `op` holds as copies, as it does of a column that it flattens."""
    given = {id(value) for value in fields.values()}
    return sum(leaf.nbytes for leaf in jax.tree.leaves(op) if id(leaf) not in given)


def look_up(table: Any, key: Any, what: str) -> Any:
    if not isinstance(table, dict) or key not in table:
        raise ValueError(f"there is no {what} {key!r}")
    return table[key]


def _construct(cls: Any, fields: dict[str, Any], shapes: list[Any], budget: Budget) -> Operator:
    in_shape, out_shape = shapes
    if cls is Sparse:
        indices = fields["rows"], fields["columns"]
        if any(index.dtype.kind not in "iu" for index in indices):
            raise TypeError("rows and columns must be integers")
        shape = (*out_shape, *in_shape)
        if is_traced(fields["values"]):  # `save` asks only whether the parts fit together
            return Sparse(scipy.sparse.coo_array(shape, dtype=fields["values"].dtype))
        budget.reserve(_SPARSE_BYTES * (fields["values"].size + sum(shape)))
        return Sparse(scipy.sparse.coo_array((np.asarray(fields["values"]), indices), shape))
    if cls is Tiled:
        shape = math.prod(out_shape), math.prod(in_shape)
        budget.reserve(_TILED_BYTES * shape[0])
        return Tiled(shape=shape, **fields)
    if fields.get("dtype") not in (None, "float32", "float64", "complex64", "complex128"):
        raise ValueError(f"dtype must name a floating-point type, got {fields['dtype']!r}")
    if cls is Scaled:
        real, *imaginary = fields["scalar"]
        scalar = complex(real, *imaginary) if imaginary else float(real)
        typed = scalar if fields["dtype"] is None else np.array(scalar, fields["dtype"])
        return Scaled(typed, fields["operator"])
    if cls is BackProjector:
        return BackProjector.from_fields(out_shape, **fields)
    if cls is Reshaped:
        return Reshaped(fields["operator"], in_shape, out_shape)
    if cls in (Identity, Convolution, VaryingConvolution):
        return cls(shape=in_shape, **fields)
    return cls(**fields)

"""Keeping an inverse, a `Monitor` or `Moments` in a file. docs/file-format.md has the format."""

from __future__ import annotations

import contextlib
import io
import math
import os
import warnings
from typing import Any, BinaryIO

import jax
import numpy as np

from jorim._core.arrays import NOT_FINITE, float_dtype
from jorim._core.memory import MAX_BYTES, require_memory
from jorim._problem.affine import Affine, linear_part
from jorim._problem.moments import Moments
from jorim._problem.problem import Problem
from jorim._problem.update import Update
from jorim._storage.archive import (
    AFFINE,
    LINEAR,
    STATISTICS,
    Contents,
    read_archive,
    replacing,
    write_archive,
    write_to_stream,
)
from jorim._storage.budget import Budget, growth
from jorim._storage.records import KINDS, from_records, look_up, to_records
from jorim._storage.statistics import from_fields, to_contents
from jorim.operators import as_operator
from jorim.operators._convert import OperatorLike
from jorim.sensors import Monitor

__all__ = ["load", "save"]


Place = str | os.PathLike[str] | BinaryIO

_CHECKED_AT_ONCE = 2**20
"""So many entries of an array are tested for NaN at a time, which takes 1 MiB."""


def save(path: Place, operator: OperatorLike | Affine | Monitor | Moments) -> None:
    """Store an inverse, a monitor or moments in one `.npz` file.

    Operators that run Python code cannot be stored. These are functions, SciPy and PyLops
    operators, and your own subclasses of `Operator`. No suffix is added to `path`.

    Args:
        path: a `str` or path-like. The write is then atomic: if it fails, an earlier file at `path`
            is left whole. Or any file that is open for writing bytes, such as a pipe or one from
            `gzip.open`, which is left open.
        operator: a matrix, an `Operator`, an `Affine`, a `sensors.Monitor` or `Moments`.

    Raises:
        TypeError: if `operator` runs Python code or is traced, or `path` is neither a path nor a
            file that is open for writing bytes.
        ValueError: if `operator` is not finite or is a stack, if `path` names a folder, or if an
            open file has old bytes that would be left after the new ones.
        OSError: if the file cannot be written, or does not block and becomes full.

    Example:
        Store an inverse of rank 8, read it back, and apply it.

        >>> import tempfile
        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> R = jorim.inverse(problem, jorim.solve(problem, 8))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jorim.save(f"{folder}/inverse.npz", R)
        ...     stored = jorim.load(f"{folder}/inverse.npz")
        >>> print(np.allclose(stored(A(x)), R(A(x))))
        True

    See Also:
        `load` reads the file.
        `inverse` makes the operator to store.
    """
    place = _as_place(path, "write")
    try:
        contents = _to_contents(operator)
    except jax.errors.JAXTypeError:
        raise TypeError(
            "operator holds traced values: call save outside jit, vmap and grad"
        ) from None
    try:  # a file that cannot be loaded must never replace one that can
        _require_loadable(contents)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"operator must be a single operator with finite entries, but {error}"
        ) from error
    if isinstance(place, str):
        with replacing(place) as file:
            write_archive(file, contents)
    else:
        write_to_stream(place, contents)


def load(path: Place, *, max_bytes: float = MAX_BYTES) -> Any:
    """Read what `save` stored, from a path or an open file.

    No code from the file is run. A file that a release of jorim has saved opens in every later
    release.

    Args:
        path: a `str` or path-like, or a file that is open for reading bytes, which is left open.
        max_bytes: the limit on the memory of the file's arrays, and of the operator made of them.

    Returns:
        The `Operator`, `Affine`, `Monitor` or `Moments`, with its structure and its image shapes.

    Raises:
        ValueError: if the file is damaged, foreign or of a newer format, or needs more than
            `max_bytes`. The arrays' size is checked before they are read.
        TypeError: if `path` is neither a path nor a file that is open for reading bytes.
        OSError: if the file cannot be opened.

    Warns:
        UserWarning: if double precision is rounded, because JAX's 64-bit mode is off.

    Example:
        Pass an inverse on as bytes, as you would to a database, and apply it.

        >>> import io
        >>> A, x = jorim.testproblems.heat(64)
        >>> file = io.BytesIO()
        >>> jorim.save(file, jorim.baselines.tikhonov(A, 0.001))
        >>> R = jorim.load(io.BytesIO(file.getvalue()))
        >>> print(R(A(x)).shape)
        (64,)

    See Also:
        `save` writes the file.
    """
    place = _as_place(path, "read")
    name = place if isinstance(place, str) else getattr(place, "name", "the open file")
    with open(place, "rb") if isinstance(place, str) else contextlib.nullcontext(place) as file:
        try:
            contents = read_archive(_seekable(file, max_bytes), max_bytes)
            operator = _from_contents(contents, max_bytes)
        except MemoryError:
            raise
        except Exception as error:  # the ZIP, NPY and JSON parsers fail in a dozen ways
            raise ValueError(f"cannot load {name}: {str(error) or repr(error)}") from error
    inexact = (array for array in contents.arrays.values() if array.dtype.kind in "fc")
    if any(float_dtype(array.dtype).itemsize < array.itemsize for array in inexact):
        warnings.warn(
            f"{name} is in double precision, and was rounded to single. To keep every digit, "
            'call jax.config.update("jax_enable_x64", True) first.',
            stacklevel=2,
        )
    return operator


def _to_contents(value: Any) -> Contents:
    if isinstance(value, Monitor | Moments):
        version, fields, arrays = to_contents(value)
        return Contents(version, fields, {name: np.asarray(x) for name, x in arrays.items()})
    if isinstance(value, Problem | Update):
        raise TypeError(
            f"a {type(value).__name__} cannot be saved. Save jorim.inverse(problem, solution), a "
            "sensors.Monitor, or the Moments of some pairs."
        )
    records, arrays = to_records(as_operator(linear_part(value), "operator"))
    version = max(KINDS[record["kind"]].version for record in records)
    if not isinstance(value, Affine):
        return Contents(version, {"operators": records}, arrays)
    arrays["offset"] = np.ascontiguousarray(value.offset)
    return Contents(max(version, AFFINE), {"operators": records, "offset": "offset"}, arrays)


def _require_loadable(contents: Contents) -> None:
    """Raise what `load` would. Floating-point arrays go in as shapes, so that none is copied."""
    inexact = {name: x for name, x in contents.arrays.items() if x.dtype.kind in "fc" and x.ndim}
    for name, array in inexact.items():
        parts = np.array_split(array.ravel(), array.size // _CHECKED_AT_ONCE + 1)
        if not all(np.isfinite(part).all() for part in parts):
            raise ValueError(f"{name} {NOT_FINITE}")

    def rebuild(abstract: dict[str, Any]) -> None:
        _from_contents(contents._replace(arrays=contents.arrays | abstract), math.inf)

    jax.eval_shape(rebuild, {k: jax.ShapeDtypeStruct(x.shape, x.dtype) for k, x in inexact.items()})


def _from_contents(contents: Contents, max_bytes: float) -> Any:
    version, fields, arrays = contents
    budget = Budget(arrays, max_bytes)
    if version == STATISTICS or (version > STATISTICS and "operators" not in fields):
        return from_fields(fields | {"version": version}, arrays, budget)
    linear = from_records(fields.get("operators"), arrays, budget)
    if version == LINEAR or "offset" not in fields:
        return linear
    offset = look_up(arrays, fields["offset"], "array")
    if offset.shape != linear.out_shape:
        raise ValueError(f"the offset has shape {offset.shape}, not {linear.out_shape}")
    budget.reserve(growth(offset))
    return Affine(linear, offset)


def _as_place(path: Any, action: str) -> str | BinaryIO:
    if isinstance(path, str | bytes | os.PathLike):
        return os.fsdecode(path)
    is_file = hasattr(path, action) and not isinstance(path, io.TextIOBase)
    if not is_file or not getattr(path, "readable" if action == "read" else "writable", _yes)():
        raise TypeError(
            f"path must be a path, or a file opened with mode '{action[0]}b', got {path!r}"
        )
    return path


def _yes() -> bool:
    return True


def _seekable(file: BinaryIO, max_bytes: float) -> BinaryIO:
    """A ZIP file is read from its end, so what comes through a pipe is gathered first."""
    if getattr(file, "seekable", _yes)():
        return file
    gathered = io.BytesIO()
    while chunk := file.read(io.DEFAULT_BUFFER_SIZE):
        gathered.write(chunk)
        require_memory(gathered.tell(), max_bytes, "it", "Store an inverse of lower rank")
    if chunk is None:
        raise ValueError("it does not block, and its end has not arrived. Make it block.")
    return gathered

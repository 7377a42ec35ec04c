"""Keeping an operator in a file. docs/file-format.md specifies the format."""

import os
import warnings
from typing import Any

import jax

from jorim._core.arrays import MAX_BYTES, float_dtype
from jorim._storage.archive import read_archive, write_archive
from jorim._storage.records import from_records, to_records
from jorim.operators import Operator, as_operator

__all__ = ["load", "save"]


def save(path: str | os.PathLike[str], operator: Any) -> None:
    """Store `operator` with its structure in one `.npz` file, at exactly `path`.

    The write is atomic: if it fails, an earlier file at `path` is left whole. Operators that run
    Python code (functions, SciPy or PyLops operators, your own subclasses) cannot be stored.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/inverse.npz", jorim.operators.LowRank([1, 2], [3, 4, 5]))
    ...     load(f"{folder}/inverse.npz").shape
    (2, 3)
    """
    path = os.fspath(path)
    try:
        records, arrays = to_records(as_operator(operator, "operator"))
    except jax.errors.JAXTypeError:
        raise TypeError(
            "operator holds traced values: call save outside jit, vmap and grad"
        ) from None
    try:  # a file that cannot be loaded must never replace one that can
        from_records(records, arrays, float("inf"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"operator must be a single operator with finite entries, but {error}"
        ) from error
    write_archive(path, records, arrays)


def load(path: str | os.PathLike[str], *, max_bytes: float = MAX_BYTES) -> Operator:
    """The operator that `save` stored. No code from the file is run.

    A file that is damaged, foreign or of a newer format raises `ValueError`. So does one whose
    arrays take more than `max_bytes`, before they are read.
    """
    path = os.fspath(path)
    with open(path, "rb") as file:
        try:
            records, arrays = read_archive(file, max_bytes)
            operator = from_records(records, arrays, max_bytes)
        except MemoryError:
            raise
        except Exception as error:  # the ZIP, NPY and JSON parsers fail in a dozen ways
            raise ValueError(f"cannot load {path}: {str(error) or repr(error)}") from error
    inexact = (array for array in arrays.values() if array.dtype.kind in "fc")
    if any(float_dtype(array.dtype).itemsize < array.itemsize for array in inexact):
        warnings.warn(
            f"{path} is in double precision, and was rounded to single. To keep every digit, "
            'call jax.config.update("jax_enable_x64", True) first.',
            stacklevel=2,
        )
    return operator

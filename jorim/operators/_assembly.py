"""An operator as a SciPy sparse matrix, assembled from its parts without any products."""

import math
from typing import Any

import numpy as np
import scipy

from jorim._core.arrays import is_traced
from jorim.operators._algebra import Adjoint, Conjugate, Operator, Product, Scaled, Sum, unshaped
from jorim.operators._convolution import PADDING, Convolution
from jorim.operators._plain import Diagonal, Identity
from jorim.operators._sparse import Sparse

_LARGEST_STENCIL = 64
"""A convolution counts as sparse if its PSF has at most this many non-zeros, as 7 × 7 has."""


class _NotSparse(Exception):
    pass


def sparse_matrix(op: Operator) -> Any:
    """The matrix in CSR format, or None if some part of `op` is traced or is not sparse."""
    try:
        return None if is_traced(op) else _assembled(op).tocsr()
    except _NotSparse:
        return None


def _assembled(op: Operator) -> Any:
    match op := unshaped(op):
        case Sparse():
            return op._to_scipy()
        case Identity():
            return scipy.sparse.eye_array(op.shape[0])
        case Diagonal():
            return scipy.sparse.diags_array(np.asarray(op.values).ravel())
        case Convolution() if np.count_nonzero(op.psf) <= _LARGEST_STENCIL:
            return _stencil_matrix(op)
        case Adjoint():
            return _assembled(op.operator).conj().T
        case Conjugate():
            return _assembled(op.operator).conj()
        case Scaled():
            return op.scalar.item() * _assembled(op.operator)
        case Sum():
            return _assembled(op.left) + _assembled(op.right)
        case Product():
            return _assembled(op.left) @ _assembled(op.right)
    raise _NotSparse


def _stencil_matrix(op: Convolution) -> Any:
    psf, grid = np.asarray(op.psf), op.in_shape
    n = math.prod(grid)
    # The pixels, numbered from 1 and extended as an image is, so that 0 marks what lies outside.
    margins = [((k - 1) // 2, k // 2) for k in psf.shape]
    numbers = np.pad(1 + np.arange(n).reshape(grid), margins, PADDING[op.boundary])  # type: ignore[call-overload]
    flipped = np.flip(psf)
    windows = np.lib.stride_tricks.sliding_window_view(numbers, psf.shape)
    columns = windows[..., flipped != 0].reshape(n, -1) - 1
    rows, taps = np.nonzero(columns >= 0)
    return scipy.sparse.coo_array(
        (flipped[flipped != 0][taps], (rows, columns[rows, taps])), (n, n)
    )

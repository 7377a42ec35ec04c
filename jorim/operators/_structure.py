"""Questions about an operator's structure, and about the cost of its products.

Outside this package and the file format, nothing looks at an operator's class: it asks here. The
answers follow from classes and shapes, so they hold under `jit` and after any change of the arrays.
Only `is_diagonalised`, and what rests on it, reads values; it does so again at each call.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import Shape, eagerly, is_complex, is_traced
from jorim._linalg.columns import block_width, dots, map_identity, root
from jorim.operators._algebra import Builtin, Composite, Operator, Scaled, operators_in, unshaped
from jorim.operators._backprojection import BackProjector
from jorim.operators._convolution import (
    MOST_AXES,
    Convolution,
    Mirrored,
    as_filter,
    from_filter,
    spectrum,
)
from jorim.operators._cosine import Cosine
from jorim.operators._filter import Filter
from jorim.operators._inverse import Inverse
from jorim.operators._joseph import Geometry, RayTracer
from jorim.operators._plain import Dense, Diagonal
from jorim.operators._sparse import Sparse
from jorim.operators._varying import VaryingConvolution
from jorim.operators._xray import XRay

# In multiply-adds of a dense product, as timed on a CPU with blocks of 8 to 64 columns.
_SPARSE_ENTRY = 16
_TRACED_ENTRY = 64  # of a matrix-free XRay
_BUTTERFLY = 50  # a transform and its inverse, for each N·log₂N

# Up to these sizes, an SVD takes a few seconds on a CPU.
_QUICK_SVD_ORDER = 2048
_QUICK_SVD_ENTRIES = 2**24

_INNER_STEPS = 100
"""A guess at the steps of an inner solve, which are not known before it runs."""

_ASYMMETRY = 4
"""A PSF counts as symmetric if it is within this times eps·max|psf| of its mirror image."""


def stored_matrix(op: Operator | None) -> Array | None:
    """The matrix of `op`, if it is held in full."""
    op = None if op is None else unshaped(op)
    return op.matrix if isinstance(op, Dense) else None


def stored_diagonal(op: Operator) -> Array | None:
    """The entries of `op` as an image, if it is held as a diagonal matrix."""
    op = unshaped(op)
    return op.values if isinstance(op, Diagonal) else None


def known_diagonal(op: Operator) -> Array | None:
    """The diagonal of a square operator, if it can be had without products."""
    return op._diagonal()


def has_known_diagonal(op: Operator) -> bool:
    """Whether `known_diagonal` gives a result, found without computing it."""
    return jax.eval_shape(known_diagonal, op) is not None


def diagonal_of(op: Operator) -> Array:
    """The real diagonal of a Hermitian operator, from its products if there is no better way."""
    known, size = op._diagonal(), op.shape[0]
    if known is not None:
        return jnp.real(known)
    return map_identity(lambda E: dots(E, op @ E), size, block_width(size), op.dtype)


def unproven_parts(tree: Any) -> list[Operator]:
    """The operators in a pytree that run the user's code, and so may have a wrong adjoint."""
    return [op for op in operators_in(tree) if not isinstance(op, Builtin)]


def parted_copies(tree: Any) -> list[Array]:
    """For each operator in a pytree that holds its values twice, whether the copies differ."""
    return [op._copies_differ() for op in operators_in(tree) if isinstance(op, Sparse)]


def scan_geometry(op: Any) -> Geometry | None:
    """The geometry of `op`, if it is an `XRay`."""
    return op._geometry() if isinstance(op, XRay) else None


def stored_entries(op: Operator) -> int:
    """How many entries `op` holds if it is one sparse matrix, and otherwise 0."""
    op = unshaped(op)
    return op._by_row.values.size if isinstance(op, Sparse) else 0


def has_convolution(tree: Any) -> bool:
    """Whether a blur or a filter is among the parts of the operators in a pytree."""
    return any(
        isinstance(op, Convolution | VaryingConvolution | Filter) for op in operators_in(tree)
    )


def split_factor(op: Operator) -> tuple[Array | None, Operator]:
    """A scalar that multiplies the whole of `op`, if there is one, and the rest."""
    plain = unshaped(op)
    return (plain.scalar, plain.operator) if isinstance(plain, Scaled) else (None, op)


def as_convolution(op: Operator | None) -> Convolution | None:
    """`op` as one convolution, if it is one, a filter, or a multiple of either."""
    op = None if op is None else unshaped(op)
    if isinstance(op, Scaled) and (inner := as_convolution(op.operator)):
        return inner._replace(psf=op.scalar * inner.psf)
    if isinstance(op, Filter) and len(op.in_shape) <= MOST_AXES:
        with eagerly(op):
            return from_filter(op)
    return op if isinstance(op, Convolution) else None


def blur_shapes(op: Operator) -> tuple[Shape, Shape] | None:
    """The shapes of the image and of a PSF, if `op` is a blur, varying or not, or a multiple."""
    op = unshaped(split_factor(op)[1])
    if isinstance(op, VaryingConvolution):
        return op.in_shape, op.psfs.shape[len(op.in_shape) :]
    return (op.in_shape, op.psf.shape) if isinstance(op, Convolution) else None


def nearest_transform(op: Convolution) -> str:
    """The transform that comes nearest to diagonalising `op`."""
    if is_complex(op.dtype):
        return "fourier"
    return "cosine" if op.boundary == "reflect" else "real_fourier"


def is_diagonalised(op: Convolution) -> bool:
    """Whether `nearest_transform` is known to diagonalise `op` exactly."""
    if op.boundary != "reflect" or is_complex(op.dtype) or is_traced(op):
        return op.boundary == "wrap"
    return bool(is_mirrored(np, np.asarray(op.psf)))


def is_mirrored(xp: Any, psf: Any) -> Any:
    """Whether a PSF is symmetric along each axis, by NumPy or, for a test at run time, by JAX."""
    psf = xp.pad(psf, [(0, 1 - k % 2) for k in psf.shape])
    flipped = xp.stack([xp.flip(psf, axis) for axis in range(psf.ndim)])
    rounding = _ASYMMETRY * np.finfo(psf.dtype).eps * xp.abs(psf).max()
    return xp.abs(flipped - psf[None]).max() <= rounding


def as_diagonalised(A: Operator) -> Convolution | None:
    """A as a convolution, if a fast transform is known to give its singular values."""
    convolution = as_convolution(A)
    return convolution if convolution is not None and is_diagonalised(convolution) else None


def cosine_gains(op: Operator) -> Array | None:
    """What `op` multiplies each cosine coefficient by, if it is built that way."""
    op = unshaped(op)
    op = op.filter if isinstance(op, Mirrored) else op
    return op.gains if isinstance(op, Filter) and op.transform == "cosine" else None


def filter_gains(op: Operator, transform: str, grid: Shape) -> Array | None:
    """What `op` multiplies each coefficient by, if it is a filter in that transform and grid."""
    op = unshaped(op)
    if not isinstance(op, Filter) or op.in_shape != grid:
        return None
    fits = op.transform == transform or (op.transform, transform) == ("real_fourier", "fourier")
    return op.complex_gains() if fits else None


def square_root(op: Operator) -> Operator | None:
    """The square root of a semidefinite `op`, if it is diagonal, a filter or a multiple of one."""
    op = unshaped(op)
    if isinstance(op, Scaled) and (rest := square_root(op.operator)):
        return root(jnp.abs(op.scalar)) * rest
    if isinstance(op, Convolution) and op.boundary == "wrap":
        op = as_filter(spectrum(op, nearest_transform(op)), nearest_transform(op))
    if isinstance(op, Filter):
        return as_filter(root(jnp.abs(op.complex_gains().real)), op.transform)
    return Diagonal(root(jnp.abs(op.values))) if isinstance(op, Diagonal) else None


def fastest_form(op: Operator) -> Operator:
    """The same matrix, for work that is not differentiated.

    With a symmetric PSF, reflecting edges need no padding, which halves the cost of a product.
    `Convolution` cannot assume that itself: a derivative or a later update may break the symmetry.
    """
    blur = as_convolution(op)
    if blur is None or isinstance(op, Mirrored) or blur.boundary != "reflect":
        return op
    return Mirrored(blur) if is_diagonalised(blur) else op


def prefers_svd(A: Operator) -> bool:
    """Whether A is stored in full already, or so small that its SVD takes seconds at most."""
    small = min(A.shape) <= _QUICK_SVD_ORDER and math.prod(A.shape) <= _QUICK_SVD_ENTRIES
    return small or stored_matrix(A) is not None


def cost(op: Operator) -> float:
    """The time of a product with one column of a block, in multiply-adds of a dense product.

    It follows from shapes alone, so it is the same under `jit`.
    """
    if isinstance(op, Inverse):
        return _INNER_STEPS * (cost(op.operator) + cost(op.preconditioner))
    if isinstance(op, Composite):
        return sum(cost(part) for part in vars(op).values() if isinstance(part, Operator))
    if isinstance(op, Sparse):
        return _SPARSE_ENTRY * op._size
    if isinstance(op, RayTracer):
        return _TRACED_ENTRY * 2 * op.shape[0] * max(op.in_shape)
    if isinstance(op, BackProjector):
        return _TRACED_ENTRY * 2 * op.shape[0] * op.in_shape[0]
    size = max(op.shape)
    if isinstance(op, Convolution) and op.boundary != "wrap":
        size = math.prod(n + k // 2 for n, k in zip(op.in_shape, op.psf.shape, strict=True))
    if isinstance(op, VaryingConvolution):
        size = op._window_entries
    transform = _BUTTERFLY * size * math.log2(size + 1)
    if isinstance(op, Convolution | VaryingConvolution | Filter | Cosine):
        return transform
    stored = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(op))
    # A user's own code is taken to read its arrays once, and to be a fast transform besides.
    return stored if isinstance(op, Builtin) else stored + transform

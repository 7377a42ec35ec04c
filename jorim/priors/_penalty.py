"""The prior behind general-form Tikhonov regularisation: covariance (LᴴL + ridge²I)⁻¹.

The penalty ‖Lx‖² is the negative log-density of a Gaussian whose precision matrix is LᴴL (Kaipio
and Somersalo, Statistical and Computational Inverse Problems, ch. 3). The first of these that
applies inverts it:

1. a Fourier or cosine transform that diagonalises L;
2. a QR factorisation, if L is small or stored in full;
3. a sparse LU factorisation (`_sparse_precision`), if it fits in memory;
4. conjugate gradients in every product.
"""

from __future__ import annotations

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_scalar, eagerly, epsilon, is_single, is_traced
from jorim._core.control import compiled, frozen, nan_unless
from jorim._core.memory import MAX_BYTES, memory_limit
from jorim._core.tangents import tangent_of, with_tangent
from jorim._core.typing import ArrayLike, ScalarLike
from jorim._linalg.columns import adjoint, divide, root
from jorim._problem.prior import Prior
from jorim.operators import Convolution, Dense, Identity, Operator
from jorim.operators._assembly import sparse_matrix
from jorim.operators._checks import as_checked_operator
from jorim.operators._convert import OperatorLike
from jorim.operators._convolution import as_filter, spectrum
from jorim.operators._inverse import Inverse
from jorim.operators._structure import (
    as_diagonalised,
    nearest_transform,
    split_factor,
    stored_matrix,
)
from jorim.operators._svd import rank_floor, transform_floor
from jorim.priors._sparse_lu import SparseInverse, factors_fit
from jorim.priors._sparse_precision import SparsePrecision

_RIDGE_SHARE = 0.1
"""The default ridge over the least non-zero singular value. It changes no penalty by over 1 %."""

_SMALL_COLUMNS, _SMALL_ENTRIES = 2048, 2**24
"""Up to these sizes, the dense factorisations take a few seconds on a CPU."""

_SMALL_FACTORS = 2**25
"""A sparse factorisation of so many bytes is always allowed: compiling a solver takes more."""

_MATRIX_SPAN, _FILTER_SPAN = 4, 40
"""The largest variance over the least, in units of 1/eps, at which smoothing a signal errs by about
1 %. A filter bears more, since it holds each variance to full precision."""

_MAX_ITERATIONS = 10_000
"""Of conjugate gradients, as in `baselines.bayes`."""


def from_penalty(
    L: OperatorLike,
    *,
    ridge: ScalarLike | None = None,
    mean: ArrayLike | None = None,
    max_bytes: float = MAX_BYTES,
) -> Prior:
    """Make the prior that belongs to a penalty ‖Lx‖², such as differences on a grid or a mesh.

    Its covariance is (LᴴL + ridge²I)⁻¹. If it has no mean, `baselines.bayes` then minimises ‖Ax −
    b‖²/η² + ‖Lx‖² + ridge²‖x‖², which is Tikhonov regularisation in general form. To give the
    penalty a weight λ, pass λ·L.

    How the covariance is applied depends on L:

    - It is a filter if L is a `Convolution` with periodic edges, or with reflecting edges and a
      symmetric point spread function.
    - Otherwise it is a matrix, if L is small or dense.
    - It is a sparse factorisation if L is large and sparse. That runs in SciPy, and cannot be
      saved.
    - For any other L, or above `max_bytes`, each product runs conjugate gradients, and `ridge` must
      be given.

    Args:
        L: a p × n matrix or operator. It can be traced; a large sparse L keeps its factorisation
            if only a scalar factor is, and `ridge` is left out.
        ridge: a scalar that is not negative. By default it is zero, or a tenth of the least
            non-zero singular value if L has a null space.
        mean: an array of n values, flat or image-shaped; zero if left out.
        max_bytes: the limit on the memory of a factorisation. That of a sparse one is estimated.

    Returns:
        A `Prior` whose `cov` maps images of L's `in_shape`.

    Raises:
        ValueError: if L has a null space and `ridge` is zero to rounding, if L is zero, or if the
            default `ridge` is too costly to find. Under `jit`, the first two give NaN.

    Warns:
        UserWarning: if the variances span more powers of ten than the precision holds, as those
            of a smoothness prior often do in float32. Use float64, or a larger `ridge`.

    Example:
        Reconstruct a signal whose neighbouring samples differ by about 0.1.

        >>> A, x = jorim.testproblems.heat(64)
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> differences = np.diff(np.eye(64), axis=0)
        >>> prior = jorim.priors.from_penalty(differences / 0.1, ridge=1.0)
        >>> R = jorim.baselines.bayes(jorim.Problem(A, eta=0.001, prior=prior))
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.16

    See Also:
        `priors.matern` states smoothness by a correlation length.
        `baselines.bayes` gives the regularised inverse.
    """
    L, limit = as_checked_operator(L, "L"), memory_limit(max_bytes)
    ridge = None if ridge is None else as_scalar(ridge, "ridge")
    factor, rest = split_factor(L)
    if ridge is None and factor is not None and is_traced(factor):  # `rest` may be concrete
        cov = _covariance(rest, None, limit) / jnp.abs(factor) ** 2
    else:
        cov = _covariance(L, ridge, limit)
    return Prior(mean, cov=cov.reshape(L.in_shape, L.in_shape))


def _covariance(L: Operator, ridge: Array | None, limit: float) -> Operator:
    p, n = L.shape
    small = (n <= _SMALL_COLUMNS and p * n <= _SMALL_ENTRIES) or stored_matrix(L) is not None
    needed = 4 * (p + n) * n * L.dtype.itemsize  # the stacked matrix, its factors, and the result
    with eagerly((L, ridge)):
        if (convolution := as_diagonalised(L)) is not None:
            gains, span = _filter_gains(convolution, ridge)
            _check(span, _FILTER_SPAN, ridge, L.dtype)
            return as_filter(gains, nearest_transform(convolution))
        if small and needed <= limit:
            matrix, span = _dense_inverse(L, ridge)
            _check(span, _MATRIX_SPAN, ridge, L.dtype)
            return Dense(matrix)
        if not is_traced(ridge) and (matrix := sparse_matrix(L)) is not None:
            precision = SparsePrecision(matrix, L.dtype)
            _require_invertible(precision.norm > 0 or bool(ridge), ridge)
            if factors_fit(precision.gram, precision.norm**2 or 1, max(limit, _SMALL_FACTORS)):
                inverse, span = _sparse_inverse(precision, ridge)
                _check(span, _MATRIX_SPAN, ridge, L.dtype)
                return inverse
    if ridge is None:
        raise ValueError(
            f"the least singular value of L, of shape {L.shape}, is too costly to find unless L "
            "is small, or is sparse, not traced and can be factorised within max_bytes. "
            "Pass ridge, which may be 0 if L has no null space."
        )
    return Inverse(L.H @ L + ridge**2 * Identity(n), Identity(n), _MAX_ITERATIONS)


def _check(span: Any, allowed: float, ridge: Array | None, dtype: Any) -> None:
    """`span` is the largest variance over the least, or 0 if the largest is infinite."""
    if is_traced(span):
        return
    _require_invertible(span > 0, ridge)
    if float(span) * epsilon(dtype) > allowed:
        advice = "Pass a larger ridge" + ", or use float64" * is_single(dtype)
        warnings.warn(
            f"the variances of this prior differ by a factor of {float(span):.0e}, which is more "
            f"than {dtype} holds, so an inverse made from it may be inaccurate. {advice}.",
            stacklevel=4,
        )


def _require_invertible(invertible: Any, ridge: Array | None) -> None:
    if invertible:
        return
    if ridge is None:
        raise ValueError("L must not be zero, unless ridge is positive")
    raise ValueError(
        f"L has a null space, and ridge = {float(ridge):g} is too small to give it a finite "
        "variance. Leave ridge out, or raise it."
    )


def _squared_ridge(squares: Array, ridge: Array | None, floor: float) -> tuple[Array, Array]:
    """ridge², and the condition number of LᴴL + ridge²I, or 0 if that is singular.

    `squares` are the eigenvalues of LᴴL. Singular values up to `floor` times the largest are zero.
    """
    zero = floor**2 * jnp.max(squares)
    if ridge is not None:
        shift, invertible = ridge**2, jnp.min(squares) + ridge**2 > zero
    else:
        least = jnp.min(jnp.where(squares > zero, squares, jnp.max(squares)))
        shift, invertible = (
            jnp.where(jnp.min(squares) > zero, 0, _RIDGE_SHARE**2 * least),
            least > 0,
        )
    shifted = frozen(squares + shift)
    return shift, jnp.where(invertible, divide(jnp.max(shifted), jnp.min(shifted)), 0)


@compiled()
def _filter_gains(L: Convolution, ridge: Array | None) -> tuple[Array, Array]:
    squares = spectrum(L, nearest_transform(L), power=True)
    shift, span = _squared_ridge(squares, ridge, transform_floor(L.dtype))
    return nan_unless(span > 0, 1 / (squares + shift)), span


@compiled()
def _dense_inverse(L: Operator, ridge: Array | None) -> tuple[Array, Array]:
    arguments = L._matrix(), ridge
    covariance, span = _by_qr(frozen(arguments))
    return with_tangent(_tangent_by_qr, covariance, arguments), span


def _tangent_by_qr(_: Array, arguments: Any, tangents: Any) -> Array:
    """JAX's own derivative. As a rule of `with_tangent`, its products have full precision."""
    return tangent_of(_by_qr, arguments, tangents)[0]


def _by_qr(arguments: tuple[Array, Array | None]) -> tuple[Array, Array]:
    """R⁻¹R⁻ᴴ, where QR is L stacked on ridge·I. Forming LᴴL would square the condition number."""
    matrix, ridge = arguments
    identity = jnp.eye(matrix.shape[1], dtype=matrix.dtype)
    finite = jnp.all(jnp.isfinite(matrix))  # LAPACK's SVD never returns from an infinity
    singular = jnp.linalg.svd(jnp.where(finite, matrix, 0), compute_uv=False)
    squares = jnp.pad(singular**2, (0, len(identity) - len(singular)))
    floor = rank_floor((len(matrix), len(identity)), matrix.dtype)
    shift, span = _squared_ridge(squares, ridge, floor)
    stacked = jnp.vstack([matrix, (root(shift) if ridge is None else ridge) * identity])
    R_inverse = jax.scipy.linalg.solve_triangular(jnp.linalg.qr(stacked)[1], identity)
    return nan_unless(span > 0, R_inverse @ adjoint(R_inverse)), span


def _sparse_inverse(precision: SparsePrecision, ridge: Array | None) -> tuple[Operator, Any]:
    """The covariance, and its condition number."""
    chosen = 0.0 if ridge is None else float(ridge)
    if chosen <= precision.floor and precision.has_null_space():
        _require_invertible(ridge is None, ridge)
        chosen = _RIDGE_SHARE * precision.least_nonzero_singular_value()
    factorization = precision.factorization(chosen)
    solve = factorization.solver()
    return SparseInverse(factorization), precision.condition_number(solve)

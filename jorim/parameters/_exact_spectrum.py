"""The singular values of A and the coefficients of b, exactly, from an SVD or a fast transform."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import epsilon
from jorim._core.control import compiled
from jorim._linalg.columns import adjoint, divide
from jorim.operators import Convolution, Operator
from jorim.operators._convolution import spectrum
from jorim.operators._cosine import dct
from jorim.operators._structure import nearest_transform
from jorim.operators._svd import rank_floor, svd, transform_floor
from jorim.parameters._null_space import empty_null_space
from jorim.parameters._rules import ROUNDING, Measure, Rule, Spectrum
from jorim.parameters._search import Choice


def require_nonzero(entries: Any) -> None:
    """Refuse singular values, or entries of a bidiagonal matrix, that are all zero."""
    if not np.any(entries):
        raise ValueError("A must not be zero, nor its adjoint map b to zero")


@compiled()
def by_transform(A: Convolution, b: Array) -> tuple[Array, Array, Array]:
    """The singular values, b's squared coefficient for each, and their multiplicities."""
    transform = nearest_transform(A)
    image = divide(b, jnp.max(jnp.abs(b))).reshape(A.out_shape)
    if transform == "cosine":
        squares = jnp.sum(dct(jnp.stack([image.real, image.imag])) ** 2, axis=0)
    else:
        squares = jnp.abs(jnp.fft.fftn(image)) ** 2
    sigma = jnp.abs(spectrum(A, transform)).ravel()
    sigma = jnp.where(sigma <= transform_floor(sigma.dtype) * sigma.max(), 0, sigma)
    return sigma, jnp.ravel(squares), jnp.ones_like(sigma)


@compiled()
def by_svd(A: Operator, b: Array) -> tuple[Array, Array, Array]:
    """As `by_transform`, with one more singular value of 0 for all that is outside A's range."""
    matrix = A.to_dense(max_bytes=math.inf)
    U, sigma, _ = svd(matrix)
    sigma = jnp.where(sigma <= rank_floor(A.shape, sigma.dtype) * sigma[0], 0, sigma)
    b = divide(b, jnp.max(jnp.abs(b)))
    coefficients, extra = adjoint(U) @ b, len(b) - len(sigma)
    outside = jnp.sum(jnp.abs(b - U @ coefficients) ** 2) if extra else 0
    counted = jnp.maximum(extra - _empty_directions(matrix, b), 0)
    return (
        jnp.append(sigma, 0),
        jnp.append(jnp.abs(coefficients) ** 2, outside),
        jnp.append(jnp.ones_like(sigma), counted.astype(sigma.dtype)),
    )


def _empty_directions(matrix: Array, b: Array) -> Array:
    """The number of flat channels, plus 1 if A and b have an average reference.

    These directions hold neither signal nor noise. Outside the range of a tall A, one b cannot show
    that of a direction in general, but these two kinds can be seen in A itself.
    """
    flat = jnp.all(matrix == 0, axis=1) & (b == 0)

    def sums_to_zero(array: Array) -> Array:
        array = divide(array, jnp.max(jnp.abs(array)))
        return jnp.sum(jnp.abs(array.sum(axis=0)) ** 2) <= ROUNDING**2 * jnp.sum(
            jnp.abs(array) ** 2
        )

    return jnp.count_nonzero(jnp.append(flat, sums_to_zero(matrix) & sums_to_zero(b)))


def exactly(rule: Rule, unknowns: int, dtype: Any, *parts: np.ndarray) -> Choice:
    """`rule` on the result of `by_svd` or `by_transform`, followed by the rule's own arguments."""
    sigma, squares, counts, *arguments = (part.astype(float) for part in parts)
    scale = sigma.max()
    if not (scale > 0 and squares.sum() > 0):  # only under jit, which skips the checks
        return Choice(math.nan)
    data, trace = (Measure(sigma / scale, part / part.sum()) for part in (squares, counts))
    whole = Spectrum(data, trace, counts.sum(), transform_floor(dtype))
    empty = empty_null_space(whole, unknowns, epsilon(dtype))
    eta, end = rule(whole if empty is None else empty.removed_from(whole), *arguments)
    return Choice(scale * eta, end)

"""`Moments` as m + 1 columns that can stand for the pairs.

Write Cbb and Cxb for the covariances of the data and of the images with the data, and b̄ and x̄ for
the means. With a factor LLᴴ = Cbb, take

    A = [L, b̄],    T = [Cxb·L⁻ᴴ, x̄].

Then AAᴴ and TAᴴ are those of the pairs, and so is every optimal inverse. The unknown's mean is the
last unit vector. TTᴴ lacks the part of the images that is uncorrelated with the data. No inverse
can change that part, so it adds a constant to the error of each pixel: the `unexplained` variance.

Where Cbb is singular to working precision, L exists only once a little is `added` to its diagonal.
That acts like a larger η, and counts against a solver's accuracy.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import NOT_FINITE, eagerly, epsilon, is_traced
from jorim._core.control import compiled, frozen, nan_unless
from jorim._linalg.cholesky import shifted_cholesky
from jorim._linalg.columns import dots
from jorim._problem.moments import Moments, is_finite, require_finite, require_moments
from jorim._problem.origin import FromMoments
from jorim._problem.pairs import Pairs
from jorim.operators._convert import convert


def equivalent_pairs(moments: Moments, name: str, *, complete: bool) -> Pairs:
    """A has rows of NaN for the measurements that are missing, which pass unless `complete`."""
    require_moments(moments, name)
    with eagerly(moments):
        require_finite(moments, name)
        if not is_traced(moments):
            _require_usable(moments, name, complete)
        with jax.debug_nans(False):  # those rows are no fault
            A, T, *rest = _columns(moments)
    data, images = (
        convert(matrix, name, finite=False).reshape(A.shape[1], shape)
        for matrix, shape in ((A, moments._data_shape), (T, moments._image_shape))
    )
    return Pairs(data, images, FromMoments(*rest))


def _require_usable(moments: Moments, name: str, complete: bool) -> None:
    count, missing, underflows = jax.device_get(
        (moments.count, moments._missing, _underflows(moments))
    )
    if count == 0:
        raise ValueError(f"{name} must hold some pairs, but its count is 0")
    if complete and len(lost := np.flatnonzero(missing[: moments._scatter.shape[1]])):
        raise ValueError(
            f"data {NOT_FINITE} at measurement {lost[0]}, in every pair. Leave it out by observed."
        )
    if underflows:
        raise ValueError(f"the squares of the data underflow {count.dtype}. Use larger numbers.")


@compiled()
def _underflows(moments: Moments) -> Array:
    """Whether the data are so small that the squares of their differences have lost digits."""
    m, real = moments._scatter.shape[1], moments.count.dtype
    deviations = jnp.sqrt(jnp.abs(jnp.diag(moments._scatter)) / moments.count)
    size = jnp.max(deviations + jnp.abs(moments._mean[:m]))
    return (size > 0) & (size < (float(jnp.finfo(real).tiny) / epsilon(real)) ** 0.5)


@compiled()
def _columns(moments: Moments) -> tuple[Array, ...]:
    """A, T, the mask of blank pixels, and the unexplained and the added variances."""
    m, missing = moments._scatter.shape[1], moments._missing != 0
    mean, covariance = moments._mean + moments._remainder, moments._scatter / moments.count
    factor = shifted_cholesky(covariance[:m])
    T = factor.solve_adjoint(covariance[m:])
    unexplained = moments._squares / moments.count - dots(T.T, T.T)
    unexplained -= frozen(jnp.minimum(unexplained, 0))  # rounding, which changes no derivative
    A = jnp.where(missing[:m, None], jnp.nan, jnp.hstack([factor.L, mean[:m, None]]))
    valid = frozen(is_finite(moments) & ~_underflows(moments))
    T = nan_unless(valid, jnp.hstack([T, mean[m:, None]]))
    return A, T, missing[m:], unexplained, frozen(factor.shift * jnp.diag(covariance).real)

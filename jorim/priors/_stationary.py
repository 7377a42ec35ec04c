"""Stationary priors of smoothness: Matérn's covariance, and the squared exponential (ν = ∞).

On a grid, such a covariance is a convolution. JAX has no Bessel function Kᵥ, so for a general ν the
correlation at a distance of d length scales is computed as a mixture of Gaussians:

    the mean of exp(−d² / 2u) over u ~ Gamma(ν, 1/ν)

The trapezoidal rule in log u converges geometrically, and its positive weights keep the covariance
semidefinite.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import (
    Shape,
    as_array,
    as_nonnegative,
    as_scalar,
    as_shape,
    is_complex,
    is_traced,
    on_device,
    violates,
)
from jorim._core.control import compiled, scan
from jorim._core.memory import MAX_BYTES, require_memory
from jorim._core.typing import ArrayLike, ScalarLike, ShapeLike
from jorim._linalg.columns import root
from jorim._problem.prior import Prior
from jorim.operators import Convolution
from jorim.priors._differences import minus_first

_LONGEST_STEP, _STEP_PER_WIDTH = 0.2, 0.4
"""In log u, fine enough for double precision. For a large ν the density's width is 1/√ν."""

_NODES = range(-300, 100)
"""In steps from u = 1. The density falls only as uᵛ to the left, but as exp(−νu) to the right."""

_LEAST_WEIGHT = 1e-18
"""A node with a smaller weight is below the rounding error of the sum, and is dropped."""


def matern(
    where: ShapeLike | ArrayLike,
    length_scale: ArrayLike,
    *,
    nu: float = 1.5,
    variance: ScalarLike = 1.0,
    spacing: ArrayLike = 1.0,
    mean: ArrayLike | None = None,
    max_bytes: float = MAX_BYTES,
) -> Prior:
    """Make a prior for a smooth unknown, with a Matérn covariance.

    The covariance of two points is variance · 2¹⁻ᵛ/Γ(ν) · zᵛ·Kᵥ(z), where z = √(2ν) · distance /
    length_scale. Every argument except `nu` and the shape of a grid can be traced and
    differentiated.

    Args:
        where: the shape of a grid, as an int or a tuple of up to three; the covariance is then
            applied by FFT. Or n points, as an array or list of shape (n, d) or (n,); it is then a
            matrix. Points that lie far from the origin, such as dates, keep their digits if they
            are passed as a NumPy array or a list.
        length_scale: a positive length, or one for each axis.
        nu: the smoothness ν, a positive float. 0.5, 1.5 and 2.5 are the cheapest.
        variance: the variance of each element, a scalar.
        spacing: the length of one step of the grid, or of one unit of the points' coordinates;
            one for all axes or one for each.
        mean: a scalar, or an array with one entry for each cell or point; zero if left out.
        max_bytes: the limit on the memory of the matrix for points.

    Returns:
        A `Prior` whose `cov` is a `Convolution` on the grid, or an n × n `Dense` for points.

    Raises:
        ValueError: if an argument has the wrong shape, is not finite or is out of range, or if the
            matrix needs more than `max_bytes`.
        TypeError: if `nu` or a grid's shape is traced, or the shape is not of whole numbers.

    Example:
        Reconstruct a signal that is smooth over about eight samples.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> b = A(x) + 0.001 * np.random.default_rng(0).standard_normal(64)
        >>> R = jorim.baselines.bayes(problem)
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.17

    See Also:
        `priors.squared_exponential` is the limit of infinite smoothness.
        `Prior` combines a covariance with other terms.
    """
    if is_traced(nu):
        raise TypeError("nu must be a constant, got a traced value")
    with jax.ensure_compile_time_eval():
        nu = float(as_scalar(nu, "nu", positive=True))
    return _stationary(where, length_scale, nu, variance, spacing, mean, max_bytes)


def squared_exponential(
    where: ShapeLike | ArrayLike,
    length_scale: ArrayLike,
    *,
    variance: ScalarLike = 1.0,
    spacing: ArrayLike = 1.0,
    mean: ArrayLike | None = None,
    max_bytes: float = MAX_BYTES,
) -> Prior:
    """Make a prior for a very smooth unknown, with a Gaussian covariance.

    The covariance of two points is variance · exp(−distance² / (2·length_scale²)). Every argument
    except the shape of a grid can be traced and differentiated.

    Args:
        where: the shape of a grid, as an int or a tuple of up to three; the covariance is then
            applied by FFT. Or n points, as an array or list of shape (n, d) or (n,); it is then a
            matrix. Points that lie far from the origin, such as dates, keep their digits if they
            are passed as a NumPy array or a list.
        length_scale: a positive length, or one for each axis.
        variance: the variance of each element, a scalar.
        spacing: the length of one step of the grid, or of one unit of the points' coordinates;
            one for all axes or one for each.
        mean: a scalar, or an array with one entry for each cell or point; zero if left out.
        max_bytes: the limit on the memory of the matrix for points.

    Returns:
        A `Prior` whose `cov` is a `Convolution` on the grid, or an n × n `Dense` for points.

    Raises:
        ValueError: if an argument has the wrong shape, is not finite or is out of range, or if the
            matrix needs more than `max_bytes`.
        TypeError: if a grid's shape is traced, or the shape is not of whole numbers.

    Example:
        Interpolate a sine wave from every eighth of its samples.

        >>> times = np.linspace(0, 6.3, 64)
        >>> prior = jorim.priors.squared_exponential(times, length_scale=1.5)
        >>> problem = jorim.Problem(np.eye(64)[::8], eta=0.01, prior=prior)
        >>> estimate = jorim.baselines.bayes(problem)(np.sin(times[::8]))
        >>> print(f"{estimate[20]:.2f}, and the truth is {np.sin(times[20]):.2f}")
        0.91, and the truth is 0.91

    See Also:
        `priors.matern` allows rougher images.
        `Prior` combines a covariance with other terms.
    """
    return _stationary(where, length_scale, math.inf, variance, spacing, mean, max_bytes)


def _stationary(
    where: Any,
    length_scale: Any,
    nu: float,
    variance: Any,
    spacing: Any,
    mean: Any,
    max_bytes: float,
) -> Prior:
    variance = as_scalar(variance, "variance")

    def steps(axes: int) -> Array:
        return _as_lengths(spacing, "spacing", axes) / _as_lengths(
            length_scale, "length_scale", axes
        )

    if isinstance(where, tuple) or np.ndim(where) == 0:
        grid = as_shape(where, "where, as the shape of a grid,")
        if not 1 <= len(grid) <= 3:
            raise ValueError(f"where, as the shape of a grid, must have 1 to 3 axes, got {grid}")
        kernel = _on_grid(grid, steps(len(grid)), variance, nu)
        return Prior(mean, cov=Convolution(kernel, grid, boundary="constant"))
    points = as_array(where, "where")
    if points.ndim > 2 or not points.size or is_complex(points.dtype):
        raise ValueError(
            f"where must be a tuple, the shape of a grid, or real points of shape (n, d), "
            f"got {points.dtype} of shape {points.shape}"
        )
    require_memory(
        len(points) ** 2 * points.dtype.itemsize,
        max_bytes,
        f"The covariance of {len(points):,} points",
        "Use a grid, which needs no matrix",
    )
    parts = _coordinates(where, points)
    return Prior(mean, cov=_on_points(parts, steps(parts.shape[2]), variance, nu))


def _coordinates(where: Any, points: Array) -> Array:
    """A stack of n × d arrays of the type of `points`, whose sum is `where` up to a translation.

    The second holds the rounding error of the first. With it, neighbours keep their distance even
    among points that span many thousands of length scales.
    """
    exact = minus_first(where, "where")
    if exact is None:
        return points.reshape(1, len(points), -1)
    rounded = exact.astype(points.dtype)
    return on_device(np.array([rounded, exact - rounded], points.dtype).reshape(2, len(exact), -1))


def _as_lengths(value: Any, name: str, axes: int) -> Array:
    lengths = as_nonnegative(value, name)
    if lengths.size not in (1, axes):
        raise ValueError(
            f"{name} must be a scalar or have one value for each of the {axes} axes, "
            f"got shape {lengths.shape}"
        )
    if violates(lengths, lambda _, x: x > 0):
        raise ValueError(f"{name} must be positive, got 0")
    return jnp.broadcast_to(lengths.ravel(), (axes,))


@compiled("grid", "nu")
def _on_grid(grid: Shape, steps: Array, variance: Array, nu: float) -> Array:
    """The covariance at every offset that two cells can have, so that no tail is cut off."""
    offsets = jnp.ix_(*[jnp.arange(size) for size in grid])
    squared: Any = sum((offset * step) ** 2 for offset, step in zip(offsets, steps, strict=True))
    corner = variance * _correlation(squared, nu)
    return jnp.pad(corner, [(size - 1, 0) for size in grid], mode="reflect")


@compiled("nu")
def _on_points(parts: Array, steps: Array, variance: Array, nu: float) -> Array:
    """The covariance of each pair of points, from their `_coordinates`."""
    squared: Any = 0
    for axis, step in enumerate(steps):
        squared += (sum(x[:, None] - x[None, :] for x in parts[..., axis]) * step) ** 2
    return variance * _correlation(squared, nu)


def _correlation(squared: Array, nu: float) -> Array:
    """The Matérn correlation at the squared distance, measured in length scales."""
    if nu == math.inf:
        return jnp.exp(-squared / 2)
    if nu in (0.5, 1.5, 2.5):
        z = root(2 * nu * squared)
        polynomial = 1 if nu == 0.5 else 1 + z if nu == 1.5 else 1 + z + z**2 / 3
        return polynomial * jnp.exp(-z)
    step = min(_LONGEST_STEP, _STEP_PER_WIDTH / math.sqrt(nu))
    log_u = step * np.array(_NODES)
    log_density = nu * (log_u - np.exp(log_u) + math.log(nu)) - math.lgamma(nu)
    terms = np.stack([step * np.exp(log_density), np.exp(-log_u) / 2], axis=1)
    terms = terms[terms[:, 0] > _LEAST_WEIGHT].astype(squared.dtype)

    @jax.checkpoint
    def add(total: Array, term: Array) -> tuple[Array, None]:
        weight, rate = term
        return total + weight * jnp.exp(-rate * squared), None

    return jnp.where(squared == 0, 1, scan(add, jnp.zeros_like(squared), terms)[0])

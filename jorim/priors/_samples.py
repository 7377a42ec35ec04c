"""A prior learned from examples: their mean, and their covariance shrunk towards its diagonal.

With the centred samples over √(k − 1) as the columns of F, the covariance is C = FFᴴ. For few
samples its entries off the diagonal are mostly noise, so the prior takes (1 − s)·C + s·diag(C)
(Schäfer and Strimmer, 2005).

The estimate of s weights each element by its standard deviation, so that an empty background counts
for little. The weights are capped, so that a few elements in a small unit do not decide s for all.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from jorim._core.arrays import as_array, as_count, as_scalar, on_device, violates
from jorim._core.control import compiled
from jorim._core.typing import ArrayLike, ScalarLike
from jorim._linalg.columns import adjoint, divide, eigh, inner, root
from jorim._problem.missing import without_blank_pixels
from jorim._problem.prior import Prior
from jorim.priors._differences import minus_first

_CAPPED_SHARE = 0.1
"""The share of the varying elements whose weight in the estimate of s is capped. Up to this many
may be in any smaller unit, while an object of this size still outweighs a faint background."""


def from_samples(
    samples: ArrayLike, *, shrinkage: ScalarLike | None = None, rank: int | None = None
) -> Prior:
    """Make a prior from examples of the unknown.

    It has their mean. Their covariance C is shrunk towards its diagonal, to (1 − s)·C + s·diag(C),
    since a few examples overstate the correlations. It is kept as `var` and `factor`, in no more
    memory than the examples take.

    An element that is the same in every example gets no variance, and so is taken as known. An
    element that is NaN or masked in every example, as land is in maps of the sea, is taken as zero.

    Args:
        samples: k ≥ 2 examples of the unknown, an array of shape (k, ...) with n entries in each.
        shrinkage: s, a scalar from 0 to 1. By default, an estimate of the s that brings the
            covariance nearest to the true one: 1 for two samples, and falling to 0 as they grow
            in number.
        rank: an int. Keep only this many principal components of C in the factor, and put the
            variance of the others on the diagonal. It makes products cheaper when samples are
            many. The components follow the largest variances, so use comparable units.

    Returns:
        A `Prior` whose `mean` and `var` have the shape of one sample, and whose `factor` has n rows
        and at most k columns.

    Raises:
        ValueError: if there are fewer than two samples, if an element is missing in only some of
            them, or if `shrinkage` or `rank` is out of range.
        TypeError: if `rank` is traced or is not a whole number.

    Example:
        Learn from 50 pulses at random times what a signal looks like, and reconstruct another
        pulse.

        >>> rng = np.random.default_rng(0)
        >>> pulses = np.exp(-(((np.arange(64) - rng.uniform(15, 45, (51, 1))) / 5) ** 2))
        >>> prior, x = jorim.priors.from_samples(pulses[:50]), pulses[50]
        >>> A, _ = jorim.testproblems.heat(64)
        >>> b = A(x) + 0.001 * rng.standard_normal(64)
        >>> R = jorim.baselines.bayes(jorim.Problem(A, eta=0.001, prior=prior))
        >>> print(f"relative error {np.linalg.norm(R(b) - x) / np.linalg.norm(x):.2f}")
        relative error 0.06

    See Also:
        `Problem.from_pairs` learns from examples without a forward model.
        `priors.matern` needs no examples.
    """
    given, samples = samples, as_array(samples, "samples", finite=False)
    if samples.ndim < 2 or len(samples) < 2 or not samples.size:
        raise ValueError(
            f"samples must stack at least two examples along its first axis, got {samples.shape}"
        )
    if shrinkage is not None:
        shrinkage = as_scalar(shrinkage, "shrinkage")
        if violates(shrinkage, lambda _, s: s <= 1):
            raise ValueError(f"shrinkage must be at most 1, got {float(shrinkage):g}")
    rank = None if rank is None else as_count(rank, "rank", least=1)
    samples, blank = without_blank_pixels(samples, "samples")
    exact = minus_first(given, "samples")
    differences = None if exact is None else on_device(exact.astype(samples.dtype))
    mean, var, factor = _moments(samples, differences, blank, shrinkage, rank)
    return Prior(mean, var=var, factor=factor)


@compiled("rank")
def _moments(
    samples: Array,
    differences: Array | None,
    blank: Array,
    shrinkage: Array | None,
    rank: int | None,
) -> tuple[Array, Array, Array]:
    """The mean, `var` and `factor`. `differences` is a more accurate `samples − samples[0]`."""
    count, shape = len(samples), samples.shape[1:]
    # From differences, a constant element has no variance at all, and not one of rounding errors.
    differences = (samples - samples[:1] if differences is None else differences).reshape(count, -1)
    differences = jnp.where(blank[None], 0, differences)
    shift = jnp.mean(differences, axis=0)
    factor = (differences - shift[None]).T / math.sqrt(count - 1)
    standardized, deviations = _standardized(factor)
    if shrinkage is None:
        shrinkage = _estimate_shrinkage(_capped(deviations)[:, None] * standardized)
    s = shrinkage.astype(deviations.dtype)
    var = s * deviations**2
    if rank is not None and rank < count:
        unit = lax.stop_gradient(jnp.max(deviations))  # the squares may underflow
        factor = unit * _principal_components(divide(factor, unit), rank)
        var += (1 - s) * jnp.maximum(deviations**2 - _variances(factor), 0)
    return samples[0] + shift.reshape(shape), var.reshape(shape), root(1 - s) * factor


def _standardized(factor: Array) -> tuple[Array, Array]:
    """`factor` with rows of length 1 or 0, and their lengths: the standard deviations."""
    peaks = lax.stop_gradient(jnp.max(jnp.abs(factor), axis=1))  # the squares may underflow
    scaled = divide(factor, peaks[:, None])
    lengths = root(_variances(scaled))
    return divide(scaled, lengths[:, None]), peaks * lengths


def _capped(deviations: Array) -> Array:
    """The standard deviations over the 90th percentile of those that are not zero, at most 1."""
    above = jnp.ceil(_CAPPED_SHARE * (jnp.count_nonzero(deviations) - 1)).astype(int)
    # For samples that a `jit` closes over, XLA would take seconds to sort while it compiles.
    cap = jnp.sort(lax.optimization_barrier(deviations), descending=True)[above]
    return divide(jnp.minimum(deviations, cap), cap)


def _variances(factor: Array) -> Array:
    return jnp.sum(jnp.real(factor * jnp.conj(factor)), axis=1)


def _smaller_gram(factor: Array) -> Array:
    """FᴴF or FFᴴ, which have the same eigenvalues but for zeros."""
    tall = factor if factor.shape[0] >= factor.shape[1] else adjoint(factor)
    return inner(tall, tall)


def _estimate_shrinkage(factor: Array) -> Array:
    """Σ Var(cᵢⱼ) / Σ |cᵢⱼ|² over i ≠ j, which minimises the expected squared error of FFᴴ.

    For k Gaussian samples, (cᵢᵢcⱼⱼ + |cᵢⱼ|²) / k estimates Var(cᵢⱼ). The samples' own fourth
    moments would need no assumption, but they err towards no shrinkage when k is small.
    """
    variances = _variances(factor)
    diagonal = jnp.sum(variances**2)
    covariances = jnp.sum(_variances(_smaller_gram(factor))) - diagonal
    noise = (jnp.sum(variances) ** 2 - diagonal + covariances) / factor.shape[1]
    return jnp.where(covariances > noise, divide(jnp.maximum(noise, 0), covariances), 1)


def _principal_components(factor: Array, rank: int) -> Array:
    """A factor of the best approximation of FFᴴ that has this rank."""
    values, vectors = eigh(_smaller_gram(factor))
    if factor.shape[0] >= factor.shape[1]:
        return factor @ vectors[:, :rank]
    return vectors[:, :rank] * root(values[None, :rank])

"""How far the Ritz values θ are below the eigenvalues, from the residuals and from the progress.

For a Ritz pair (θ, v), write x = Fv/√θ, y = √θ·v and r = Fᴴx − Sy. Then (θ, x) is an approximate
eigenpair of H = FS⁻¹Fᴴ, whose residual has the norm ρ = √(θ·rᴴS⁻¹r).
"""

import jax.numpy as jnp
from jax import Array

from jorim._linalg.columns import divide, reductions
from jorim._solvers.convergence import SAFETY

_GAP = 0.9
"""If the block's last θ is below this share of the last one wanted, there is a gap between them."""

_WELL_CONDITIONED = 1e3
"""A worse preconditioner can leave a direction out of the random start, as good as entirely."""

SHORTEST_RECORD = 8
"""Fewer iterations than this say nothing about the rate of progress."""


def has_gap(gains: Array, wanted: Array) -> Array:
    """Whether the block reaches clearly below its first `wanted` Ritz values."""
    return gains[-1] <= _GAP * gains[jnp.maximum(wanted - 1, 0)]


def ritz_errors(gains: Array, residuals: Array) -> Array:
    """A bound on how far each θ is below its eigenvalue, given `residuals` ≥ rᴴS⁻¹r.

    At a distance δ above the rest of the spectrum, it is (√(δ² + 4ρ²) − δ)/2 (Li and Li, 2005):
    ρ²/δ above a gap, and ρ in a cluster. The block's last column stands for the rest. A column with
    θ = 0 holds a random x instead, and its rᴴS⁻¹r is a sample of the sum of all other eigenvalues.
    """
    rho = jnp.sqrt(gains) * jnp.sqrt(residuals)
    rest = jnp.where(gains[-1] > 0, gains[-1] + rho[-1], residuals[-1])
    ratio = divide(jnp.maximum(gains - rest, 0), 2 * rho)
    return jnp.where(gains > 0, rho / (jnp.hypot(ratio, 1) + ratio), residuals)


def estimate_excess(
    gains: Array,
    wanted: Array,
    residuals: Array,
    condition: Array,
    recent: Array,
    iterations: Array,
) -> Array:
    """How much more the first `wanted` columns could gain: twice the lesser of two figures.

    1. The sum of their `ritz_errors`, and of what any later column might overtake them by. The
       preconditioned `residuals`, times the `condition` of the preconditioner, bound rᴴS⁻¹r. This
       needs the block to hold the top of the spectrum. Without a gap to show that, the figure is
       raised to the `recent` progress, and does not count if the preconditioner is poor.
    2. The progress in the last third of the iterations, or the sum of the residuals if that is
       more. If the error is C/k, what remains at iteration k is twice the progress since 2k/3.
       This is the delay rule of conjugate gradients (Strakoš and Tichý, 2002).
    """
    errors = ritz_errors(gains, condition * residuals)
    is_wanted, cut = jnp.arange(len(gains)) < wanted, gains[jnp.maximum(wanted - 1, 0)]
    errors = jnp.where(is_wanted, errors, jnp.maximum(gains + errors - cut, 0))
    bound, total = reductions([errors, jnp.where(is_wanted, residuals, 0)])
    in_cluster = jnp.where(condition <= _WELL_CONDITIONED, jnp.maximum(bound, recent), jnp.inf)
    bound = jnp.where(has_gap(gains, wanted), bound, in_cluster)
    bound = jnp.where(condition < jnp.inf, bound, jnp.inf)
    delayed = jnp.where(iterations < SHORTEST_RECORD, jnp.inf, jnp.maximum(recent, total))
    return jnp.where(wanted > 0, SAFETY * jnp.fmin(bound, delayed), 0)

"""How far the block solver still is from the optimum."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_count, as_scalar, epsilon
from jorim._core.linalg import divide, fit_columns, root
from jorim._solvers.assemble import within_tol

TRUSTED_SLACK = 1e3
"""Up to this slack a preconditioner gives every direction a fair share of a random start."""

_MEMORY = 512
_SAFETY = 2


class Target(NamedTuple):
    tol: Any
    accuracy: Any
    max_iterations: Any


def as_target(tol: Any, accuracy: Any, max_iterations: int) -> Target:
    return Target(
        as_scalar(tol, "tol"),
        as_scalar(accuracy, "accuracy"),
        as_count(max_iterations, "max_iterations"),
    )


def wanted_columns(gains: Array, rank: int, f: Array, target: Target) -> tuple[Array, Array]:
    """The columns that `tol` may keep, and min(f, total gain). Both allow for a rough f."""
    top, f = gains[:rank], jnp.maximum(f, 0)
    surely = jnp.sum(jnp.where(within_tol(top, f, 4 * target.tol), top, 0))
    return fit_columns(within_tol(top, f, target.tol / 4), len(gains)), jnp.minimum(f, surely)


class Excess(NamedTuple):
    """Bounds on how far each Ritz value is below its eigenvalue.

    A Ritz value θ with a residual of norm ρ, at a distance δ above the rest of the spectrum, is
    within (√(δ² + 4ρ²) − δ) / 2 of it: ρ²/δ below a gap, and ρ in a cluster.
    """

    gains: Array
    errors: Array
    rest: Array  # the top of the spectrum outside the block

    @classmethod
    def of(cls, gains: Array, energy: Array, live: Array) -> "Excess":
        """`energy` is ρ²/θ. For a column that is not live, it samples the sum of other gains."""
        rho = root(gains) * root(energy)
        rest = jnp.where(live[-1], gains[-1] + rho[-1], energy[-1])
        gap = jnp.maximum(gains - rest, 0)
        errors = rho * divide(2 * rho, jnp.hypot(gap, 2 * rho) + gap)
        return cls(gains, jnp.where(live, errors, energy), rest)

    def total(self, wanted: Array) -> Array:
        """What the wanted columns may still gain, or others by overtaking them."""
        cut = jnp.min(jnp.where(wanted, self.gains, jnp.inf))
        overtaking = jnp.maximum(self.gains - cut + self.errors, 0)
        return _SAFETY * jnp.sum(jnp.where(wanted, self.errors, overtaking))

    def after_step(self, missed: Array, gains: Array) -> "Excess":
        """The bounds one iteration later, at `gains`. That spares the products for the residuals.

        The step does at least as well as one of subspace iteration, which shrinks a vector's error
        by rest/θ. The share `missed` of its residual, which the preconditioner did not solve for,
        may stay. The step may also show that the errors or the rest were larger than they seemed.
        """
        rest = jnp.maximum(self.rest, 1.5 * gains[-1])
        ratio = divide(rest, gains)
        shrink = (ratio + root(missed)) ** 2 / (1 - ratio)
        shrink = jnp.where(gains > 2 * rest, jnp.minimum(shrink, 1), 1)
        return Excess(gains, shrink * jnp.maximum(self.errors, gains - self.gains), rest)


class Record(NamedTuple):
    """The progress so far."""

    gains: Array  # the total gain at recent iterations, in a ring
    least: Array  # the least excess seen
    least_at: Array

    @classmethod
    def empty(cls, dtype: Any) -> "Record":
        zero = jnp.zeros((), dtype)
        return cls(jnp.zeros(_MEMORY, dtype), zero + jnp.inf, jnp.int32(0))

    def add(self, k: Array, gain: Array, excess: Array) -> "Record":
        better = excess < 0.9 * self.least
        return Record(
            self.gains.at[k % _MEMORY].set(gain),
            jnp.where(better, excess, self.least),
            jnp.where(better, k, self.least_at),
        )

    def jitter(self, k: Array) -> Array:
        """How much rounding alone can move the gain from one iteration to the next."""
        return 8 * epsilon(self.gains.dtype) * self.gains[k % _MEMORY]

    def settled(self, k: Array, allowed: Any) -> Array:
        """Whether the gain has at most `allowed` to come, judging by how it has grown.

        The last quarter of the iterations is compared with the quarter before. If the error falls
        as a power of k, their ratio sums what is left exactly; if faster, it overestimates.
        """
        lag = jnp.clip(k // 4, 1, _MEMORY // 2 - 1)
        earlier = jnp.clip((k - lag) // 4, 1, lag)
        first, middle, now = self.gains[jnp.stack([k - lag - earlier, k - lag, k]) % _MEMORY]
        recent = now - middle - jnp.minimum(self.jitter(k), allowed / 2)
        ratio = jnp.minimum(jnp.abs(divide(recent, middle - first)), 0.9)
        return recent * jnp.maximum(1, 2.5 * ratio / (1 - ratio)) <= allowed

    def stalled(self, k: Array) -> Array:
        """Whether rounding has stopped both the gain and the residuals."""
        return (k - self.least_at > jnp.maximum(16, k // 3)) & self.settled(k, self.jitter(k))

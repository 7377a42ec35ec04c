"""How far the block solver still is from the optimum."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import as_count, as_scalar, epsilon
from jorim._core.linalg import divide, fit_columns, root
from jorim._solvers.assemble import rounding_floor, within_tol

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


class Residuals(NamedTuple):
    gains: Array  # the Ritz values θ
    live: Array  # the columns with a gain above rounding; the others hold random directions
    X: Array
    directions: Array  # the preconditioned residuals, of unit energy
    energy: Array  # ρ²/θ for a residual of norm ρ. If not live, a sample of the sum of other gains

    def total(self, wanted: Array) -> Array:
        return jnp.sum(jnp.where(wanted, self.energy, 0))

    def excess(self, slack: Any) -> "Excess":
        """The bounds that hold if slack × T ≥ S⁻¹."""
        gains, energy = self.gains, slack * self.energy
        rho = root(gains) * root(energy)
        rest = jnp.where(self.live[-1], gains[-1] + rho[-1], energy[-1])
        gap = jnp.maximum(gains - rest, 0)
        errors = rho * divide(2 * rho, jnp.hypot(gap, 2 * rho) + gap)
        return Excess(gains, jnp.where(self.live, errors, energy), rest)


class Excess(NamedTuple):
    """Bounds on how far each Ritz value is below its eigenvalue.

    A Ritz value θ with a residual of norm ρ, at a distance δ above the rest of the spectrum, is
    within (√(δ² + 4ρ²) − δ) / 2 of it: ρ²/δ below a gap, and ρ in a cluster.
    """

    gains: Array
    errors: Array
    rest: Array  # the top of the spectrum outside the block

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


class Goal(NamedTuple):
    """What the target asks of the present gains."""

    wanted: Array  # the columns that `tol` may keep
    gain: Array  # their total
    last: Array  # the least of their gains
    scale: Array  # min(f, total gain)
    allowed: Array  # how far f may be above the optimum

    @classmethod
    def of(cls, gains: Array, rank: int, f0: Array, f: Array, target: Target, k: Array) -> "Goal":
        """At iteration k, for rough values of f before the update and after it."""
        top, f, lost = gains[:rank], jnp.maximum(f, 0), epsilon(f.dtype) * f0
        wanted = fit_columns(within_tol(top, f, target.tol / 4), len(gains))
        gain = jnp.sum(jnp.where(wanted, gains, 0))
        scale = jnp.minimum(f, jnp.sum(jnp.where(within_tol(top, f, 4 * target.tol), top, 0)))
        allowed = target.accuracy * scale + rounding_floor(f0)
        allowed = jnp.where((k >= 8) & (gain <= lost), lost, allowed)  # nothing to gain
        return cls(wanted, gain, jnp.min(jnp.where(wanted, gains, gains[0])), scale, allowed)

    @property
    def below_last_digit(self) -> Array:
        """Whether the growth of the gain is too coarse to show what is allowed."""
        return epsilon(self.gain.dtype) * self.gain > self.allowed

    def is_met(self, bound: Excess) -> Array:
        return bound.total(self.wanted) <= self.allowed

    def will_be_met(self, now: Excess, ahead: Excess) -> Array:
        """Whether `ahead` meets it below a wide gap, after a step too small to have changed it."""
        near = now.total(self.wanted) <= 0.1 * self.scale
        return near & (ahead.rest <= self.last / 2) & self.is_met(ahead)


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

    def seems_done(self, k: Array, goal: Goal, residuals: Residuals, slack: Array) -> Array:
        """Whether it is time for an audit, which costs about as much as the iterations so far."""
        # It takes a longer record to see slow progress through the jitter.
        enough = k >= jnp.where(self.jitter(k) > goal.allowed, 16, 8)
        small = slack * residuals.total(goal.wanted) <= goal.allowed
        return enough & small & self.settled(k, goal.allowed) & goal.is_met(residuals.excess(1))

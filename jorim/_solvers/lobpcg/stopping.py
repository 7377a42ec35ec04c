"""When LOBPCG stops. It does so for one of these reasons:

1. The excess is within the accuracy. What is allowed depends on f, so this is tested first with a
   rough f that costs nothing, and then with a measured one. After a start or a preconditioner from
   the user, the negative-curvature check must also find nothing.
2. It has reached `max_iterations`.
3. It has stalled: the last third of the iterations gained no more than the rounding errors of the
   gains, which are 10·eps·Σθ + Σ|yᴴr|. Or the second term has grown to 1 % of the gains.
4. f is not finite, or is clearly negative, as no valid covariance can make it.

Before it stops, `checked` makes the iterate a `Solution`, with its f and its status.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core.arrays import ROUNDOFF, epsilon, is_single
from jorim._core.control import when
from jorim._covariance.base import Preconditioner
from jorim._covariance.nystrom import is_indefinite
from jorim._linalg.columns import adjoint, fit_columns, reductions
from jorim._risk.risk import mean_and_error, risk_in, risk_samples
from jorim._solvers.check import Candidate, Update, checked
from jorim._solvers.convergence import SAFETY, Findings, allowed_excess, count_within_tol
from jorim._solvers.lobpcg.curvature import missed_direction
from jorim._solvers.lobpcg.error_estimate import (
    SHORTEST_RECORD,
    estimate_excess,
    has_gap,
    ritz_errors,
)
from jorim._solvers.lobpcg.state import Decision, Residuals, Ritz, Setup, State

_TOL_MARGIN = 4
"""Gains are still growing, so a column is iterated on if it is within this factor of `tol`."""

_DRIFT = 0.01
"""Once fresh products disagree with the gains by this share, further steps only add to that."""

_ENOUGH_SAMPLES = 16
"""Fewer samples of f would make its standard error too uncertain to report."""


class _Estimates(NamedTuple):
    """What is known about an iterate without any further product."""

    samples: Array  # of f
    f: Array  # their mean, or the last measured f if that is less
    f_of_P: Array
    gain: Array  # of the first `rank` columns together
    wanted: Array  # how many columns `tol` may keep
    excess: Array
    allowed: Array  # the excess that is allowed at this f
    gives_up: Array  # for reasons 2 to 4


def decide(
    setup: Setup, state: State, ritz: Ritz, residuals: Residuals, preconditioner: Preconditioner
) -> tuple[Decision, Array]:
    """Whether to stop, and how many columns are wanted."""
    known = _estimate(setup, state, ritz, residuals, jnp.asarray(preconditioner.condition))
    going_on = state.decision
    if going_on.extra_directions is not None:
        going_on = going_on._replace(extra_directions=jnp.zeros_like(going_on.extra_directions))
    may_stop = known.gives_up | (known.excess <= known.allowed)
    confirm = functools.partial(_confirm, setup, state, ritz, residuals, preconditioner, known)
    return when(may_stop, confirm, going_on), known.wanted


def _estimate(
    setup: Setup, state: State, ritz: Ritz, residuals: Residuals, condition: Array
) -> _Estimates:
    """For each random z of the start, f is about its sample of f(P) less Σ θ·|xᴴz|²."""
    rank, gains, k, block = setup.options.rank, ritz.gains, state.iterations, len(ritz.gains)
    tol, accuracy, max_iterations = setup.tolerances
    top = jnp.where(jnp.arange(block) < rank, gains, 0)
    samples = state.samples - jnp.sum(top[:, None] * jnp.abs(ritz.overlaps) ** 2, axis=0)
    noise = jnp.where(top > 0, jnp.abs(ritz.slopes), 0)
    drift = jnp.where(top > 0, residuals.inside, 0)
    f, f_of_P, gain, noise, drift = reductions(
        [samples / block, state.samples / block, top, noise, drift]
    )
    invalid = ~jnp.isfinite(f + residuals.rest[0]) | (f < -0.1 * jnp.abs(f_of_P))
    f = jnp.minimum(f, state.decision.solution.f)

    lenient = None if tol is None else tol / _TOL_MARGIN
    wanted = count_within_tol(gains[:rank], f, lenient)
    ring = state.progress
    age = (k - 1 - jnp.arange(ring.size).reshape(ring.shape)) % ring.size
    recent, longer = reductions([jnp.where(3 * age < thirds * k, ring, 0) for thirds in (1, 2)])
    rounding = ROUNDOFF * epsilon(gains.dtype) * gain + noise
    # Progress says what is left only while it slows down. It speeds up as a new direction enters.
    slowing = recent <= jnp.maximum(longer - recent, rounding)
    excess = estimate_excess(
        gains, wanted, residuals.rest, condition, jnp.where(slowing, recent, jnp.inf), k
    )
    excess += SAFETY * drift
    if state.decision.extra_directions is not None and rank:
        excess = jnp.where(jnp.any(state.decision.extra_directions != 0), jnp.inf, excess)

    stalled = (k >= 3 * SHORTEST_RECORD) & (recent <= rounding)
    stalled |= noise > _DRIFT * gain
    gives_up = (k >= max_iterations) | stalled | invalid
    within_tol = jnp.arange(block) < count_within_tol(gains[:rank], f, tol)
    kept = gain if tol is None else jnp.sum(jnp.where(within_tol, gains, 0))
    allowed = allowed_excess(accuracy, f, kept)
    return _Estimates(samples, f, f_of_P, gain, wanted, excess, allowed, gives_up)


def _confirm(
    setup: Setup,
    state: State,
    ritz: Ritz,
    residuals: Residuals,
    preconditioner: Preconditioner,
    known: _Estimates,
) -> Decision:
    """The rest of the test: the search for a missed direction, and the check of the result."""
    excess, extra = known.excess, state.decision.extra_directions
    if extra is not None:
        search = functools.partial(_missed, setup, state, ritz, preconditioner, known)
        seems_done = (excess <= known.allowed) & (setup.options.rank > 0)
        missed = when(seems_done, search, jnp.zeros_like(extra[:, :1]))
        extra = jnp.zeros_like(extra).at[:, -1:].set(missed)
        excess = jnp.where(jnp.any(missed != 0), jnp.inf, excess)
    candidate = _candidate(setup, state, ritz, residuals, known._replace(excess=excess))
    risk = functools.partial(_measure_risk, setup, ritz, known)
    solution = checked(setup.model, candidate, setup.tolerances, risk)
    allowed = allowed_excess(setup.tolerances.accuracy, solution.f, jnp.sum(solution.gains))
    finished = (excess <= allowed) | known.gives_up | ~jnp.isfinite(solution.f)
    return Decision(finished, solution, jnp.asarray(candidate.next_gain_error), extra)


def _candidate(
    setup: Setup, state: State, ritz: Ritz, residuals: Residuals, known: _Estimates
) -> Candidate:
    """The first `rank` Ritz pairs.

    A column truly gains yᴴSy + 2·yᴴr. If the residuals are small, yᴴSy is its Ritz value. If they
    are not, the recurrences may have drifted, and yᴴSy too is taken from fresh products.
    """
    model, rank, excess = setup.model, setup.options.rank, known.excess
    gains, Y = ritz.gains[:rank], ritz.Y[:, :rank]
    confirmed = when(known.gives_up, lambda: jnp.minimum(gains, model.effect(Y).variances), gains)
    if is_single(model.dtype):
        # Beside a null space, the residuals do not show errors of the size of the gain's rounding.
        # In double precision, `rounding_floor` allows for that much.
        excess += jnp.where(model.has_zero_eta, ROUNDOFF * epsilon(model.dtype) * known.gain, 0)
    X, U = jnp.linalg.qr(ritz.X[:, :rank])
    errors = ritz_errors(ritz.gains, residuals.rest)
    return Candidate(
        Update(X, model.restrict(Y @ adjoint(U)), gains),
        jnp.abs(ritz.slopes[:rank]) + (gains - confirmed),
        ritz.rounding[:rank],
        known.f_of_P,
        excess,
        next_gain=fit_columns(ritz.gains, rank + 1)[rank],
        next_gain_error=SAFETY**2 * errors[min(rank, len(errors) - 1)],
        iterations=state.iterations,
        findings=Findings(
            exhausted=state.iterations >= setup.tolerances.max_iterations,
            indefinite=state.sketch is not None and is_indefinite(state.sketch),
            underflows=setup.whitening.underflows,
        ),
    )


def _measure_risk(
    setup: Setup, ritz: Ritz, known: _Estimates, X: Array, Y: Array
) -> tuple[Array, Array]:
    """f and its standard error, for the columns that the check has left in X.

    The samples at hand are unbiased if the result does not depend on the start, which takes
    convergence above a gap. They are differences, so they must also have kept enough digits.
    """
    model, options, count = setup.model, setup.options, len(known.samples)
    if not options.reuse_probes or count < _ENOUGH_SAMPLES:
        return risk_in(model, X, Y, options.probes, setup.seed)
    unbiased = ~known.gives_up & has_gap(ritz.gains, known.wanted)
    unbiased &= options.rank == 0 or jnp.vdot(X[:, -1], X[:, -1]) != 0  # no column was dropped
    precise = known.f > ROUNDOFF**2 * epsilon(model.dtype) ** 0.5 * known.f_of_P
    recomputed = functools.partial(risk_samples, model, X, Y, count, setup.seed)
    return mean_and_error(when(~(unbiased & precise), recomputed, known.samples))


def _missed(
    setup: Setup, state: State, ritz: Ritz, preconditioner: Preconditioner, known: _Estimates
) -> Array:
    """A direction that would beat the last wanted gain by more than its share of `allowed`."""
    wanted, allowed = known.wanted, known.allowed
    X = jnp.where(jnp.arange(len(ritz.gains))[None] < wanted, ritz.X, 0)
    gain = ritz.gains[wanted - 1] * (1 + ROUNDOFF**2 * epsilon(X.dtype)) + allowed / wanted
    arguments = preconditioner.operator, setup.whitening, state.iterations, setup.seed
    return missed_direction(setup.model, X, gain, *arguments)

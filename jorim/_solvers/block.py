"""Block Davidson iteration for FᴴF v = λSv, which needs no linear solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core import probes, progress
from jorim._core.arrays import epsilon, is_complex
from jorim._core.control import when
from jorim._core.linalg import divide, dots, fit_columns, inner, outside, root
from jorim._model.problem import Problem
from jorim._model.products import Model
from jorim._model.risk import mean_and_error
from jorim._model.status import Status, flag, worst
from jorim._solvers.audit import look_for_hidden_gain
from jorim._solvers.preconditioner import Preconditioner
from jorim._solvers.stopping import TRUSTED_SLACK, Goal, Record, Residuals, Target
from jorim._solvers.subspace import Subspace, expand
from jorim.operators import Dense, Operator

_SEPARATED = 0.9
_ENOUGH_PROBES = 16


class Search(NamedTuple):
    space: Subspace
    gains: Array
    samples: Array  # of the risk of P, one from each of the first probes
    record: Record
    slack: Array  # the preconditioner's; if it is not trusted, as last measured
    next_gain_error: Array
    status: Array
    running: Array
    iterations: Array


def block_size(problem: Problem, rank: int) -> int:
    """A few columns more than the rank: they speed up the last ones, and show the gap below."""
    size = rank + max(2, rank // 16)
    # A dense product takes as long as one with the next multiple of 16 columns.
    multiple = 16 if isinstance(problem.A, Dense) else 4
    return min(-(-size // multiple) * multiple, problem.shape[0])


def usable_start(model: Model, Y: Array) -> Array:
    """The Y of an earlier solution, which may be to another problem, or may have failed."""
    Y = jnp.where(jnp.isfinite(Y), Y, 0)
    Y = divide(Y, jnp.max(jnp.abs(Y * model.noise_level[:, None]), axis=0)[None])  # in any units
    return model.mask @ (Y if is_complex(model.dtype) else Y.real).astype(model.dtype)


def search(
    model: Model,
    rank: int,
    preconditioner: Preconditioner,
    target: Target,
    start: Array | None,
    seed: probes.Seed,
    *,
    audit: bool,
    label: str | None = None,
) -> Search:
    """Iterate until the top `rank` Ritz vectors meet `target`, from the columns of `start`.

    Without `audit`, only a preconditioner of small slack can show that, and the search gives up
    at once on any other. `label` names a progress bar.
    """
    block, T = block_size(model.problem, rank), preconditioner.T
    trusted = preconditioner.slack <= TRUSTED_SLACK

    def turn(state: Search) -> Search:
        k, gains, slack = state.iterations, state.gains, state.slack
        residuals, variances = _residuals(model, T, state.space, gains, seed)
        samples = jnp.where(k == 0, variances, state.samples)
        # The gains are fitted to the probes, so this f errs on the low side, which is the safe one.
        f0, f = jnp.mean(samples), jnp.mean(samples_after(model, samples, state.space, rank, seed))
        goal = Goal.of(gains, rank, f0, f, target, k)

        record = state.record.add(k, goal.gain, residuals.excess(1).total(goal.wanted))
        bound, W = residuals.excess(slack), residuals.directions
        done = trusted & goal.is_met(bound) & (k > 0)
        done &= (gains[-1] <= _SEPARATED * goal.last) | record.settled(k, goal.allowed)
        done |= (rank == 0) & (k >= 8)  # only the estimate of the next gain is at stake
        status = flag((k >= target.max_iterations) | ~(trusted | audit), Status.MAX_ITERATIONS)
        status = worst(status, flag(record.stalled(k), Status.PRECISION))
        blind = jnp.array(False)
        if audit:
            seems_done = ~done & record.seems_done(k, goal, residuals, slack)
            due = seems_done | (done & (start is not None))  # a given start may lack a direction
            found, measured, direction = when(
                due,
                lambda: look_for_hidden_gain(model, T, state.space, residuals.X, goal, k, seed),
                (jnp.array(False), slack, W[:, -1]),
            )
            slack = jnp.where(trusted, slack, measured)
            found |= due & ~(slack * residuals.total(goal.wanted) <= goal.allowed)
            done = (done | due) & ~found
            blind = seems_done & done & goal.below_last_digit
            W = W.at[:, -1].set(jnp.where(found, direction, W[:, -1]))

        status = worst(
            jnp.where(done, 0, status),
            flag(blind, Status.PRECISION),
            preconditioner.status,
            flag(f < -0.1 * jnp.abs(f0), Status.INVALID_COVARIANCE),
            flag(~jnp.isfinite(f + jnp.sum(residuals.energy)), Status.NOT_FINITE),
        )
        running = ~done & (status == 0)
        iterations = k + running

        if start is not None:
            given = fit_columns(start, block)
            W = jnp.where((k == 0) & jnp.any(given != 0, axis=0)[None], given, W)
        space, sizes = when(running, lambda: expand(model, state.space, W), (state.space, gains))
        gains = dots(space.FB[:, :block], space.FB[:, :block])
        if start is None:
            ahead = bound.after_step(1 - divide(1, slack * sizes), gains)
            certain = trusted & (k > 0) & (target.accuracy > 1e3 * epsilon(model.dtype))
            running &= ~(certain & goal.will_be_met(bound, ahead))
        if label is not None:
            progress.advance(label, None, iterations)
        next_gain_error = 4 * bound.errors[min(rank, block - 1)]  # it is the least converged
        return Search(
            space, gains, samples, record, slack, next_gain_error, status, running, iterations
        )

    nothing = jnp.zeros(block, model.real)
    begin = Search(
        space=Subspace.empty(model, block),
        gains=nothing,
        samples=nothing,
        record=Record.empty(model.real),
        slack=jnp.where(trusted, preconditioner.slack, 1).astype(model.real),
        next_gain_error=nothing[0],
        status=jnp.int32(Status.CONVERGED),
        running=jnp.array(True),
        iterations=jnp.int32(0),
    )
    result = lax.while_loop(lambda state: state.running, turn, begin)
    if label is not None:
        progress.close(label, result.iterations)
    return result


def _probes(model: Model, count: int, seed: probes.Seed) -> Array:
    for_f = count >= _ENOUGH_PROBES and model.n > count + 64
    draw = probes.blurred_signs if for_f else probes.uniform
    return draw(probes.split(seed, 2), (model.n, count), model.dtype)


def _residuals(
    model: Model, T: Operator, space: Subspace, gains: Array, seed: probes.Seed
) -> tuple[Residuals, Array]:
    """The residuals of the Ritz vectors, and the squared error of P along X.

    A column that is not live tries a random direction instead. At first that is all of them.
    """
    _, SV, FV = space.leading(len(gains))
    live = gains > epsilon(model.dtype) ** 1.5 * gains[0]
    lengths = jnp.where(live, root(gains), 0)[None]
    X = divide(FV, lengths)

    def with_probes() -> Array:
        return jnp.where(live[None], X, outside(X, _probes(model, len(gains), seed)))

    error = model.error(when(~jnp.all(live), with_probes, X))
    R = model.residual(error) - lengths * SV
    W = T @ R
    energy = jnp.abs(dots(R, W))
    return Residuals(gains, live, X, divide(W, root(energy)[None]), energy), error.variances


def samples_after(
    model: Model, samples: Array, space: Subspace, rank: int, seed: probes.Seed
) -> Array:
    """The first probes' samples of f, less what the top `rank` columns take off each."""
    along = inner(space.FB[:, :rank], _probes(model, len(samples), seed))
    return samples - dots(along, along)


def free_estimate(
    model: Model, found: Search, rank: int, seed: probes.Seed
) -> tuple[Array, Array, Array]:
    """Whether the first probes give a sound estimate of f, that estimate, and its error.

    They do if the result does not depend on them, which takes convergence below a gap, and if the
    subtraction leaves enough digits.
    """
    f, f_error = mean_and_error(samples_after(model, found.samples, found.space, rank, seed))
    gap = found.gains[-1] <= _SEPARATED * found.gains[max(rank - 1, 0)]
    digits = f > 100 * epsilon(model.dtype) ** 0.5 * jnp.mean(found.samples)
    return gap & digits & (found.status == 0) & (len(found.samples) >= _ENOUGH_PROBES), f, f_error

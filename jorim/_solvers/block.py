"""Block Davidson iteration for FᴴF v = λSv, which needs no linear solve."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorim._core import probes, progress
from jorim._core.arrays import epsilon, is_complex
from jorim._core.control import when
from jorim._core.krylov import conjugate_gradients
from jorim._core.linalg import divide, dots, fit_columns, inner, outside, root
from jorim._model.problem import Problem
from jorim._model.products import Model
from jorim._model.status import Status, flag, worst
from jorim._solvers.assemble import rounding_floor
from jorim._solvers.preconditioner import Preconditioner
from jorim._solvers.stopping import TRUSTED_SLACK, Record, Target, excess, wanted_columns
from jorim._solvers.subspace import Subspace, expand
from jorim.operators import Dense

_RUNNING = -1
_AUDIT_STEPS = 30


class Search(NamedTuple):
    space: Subspace
    record: Record
    next_gain_error: Array
    status: Array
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
    block = block_size(model.problem, rank)
    T, slack = preconditioner.T, preconditioner.slack
    trusted = slack <= TRUSTED_SLACK
    eps = epsilon(model.dtype)

    def draw() -> Array:
        return probes.uniform(probes.split(seed, 2), (model.n, block), model.dtype)

    def turn(state: Search) -> Search:
        k = state.iterations
        _, SV, FV = state.space.leading(block)
        gains = dots(FV, FV)
        live = gains > eps**1.5 * gains[0]
        X = jnp.where(live[None], divide(FV, root(gains)[None]), 0)

        # A column that has found nothing tries a random direction: at first, all of them.
        Z = when(~jnp.all(live), lambda: jnp.where(live[None], X, outside(X, draw())), X)
        error = model.error(Z)
        R = model.residual(error) - jnp.where(live, root(gains), 0)[None] * SV
        W = T @ R
        energy = jnp.abs(dots(R, W))

        # The first probes also sample f. The gains are fitted to them, so it errs on the low side.
        f0 = jnp.where(k == 0, jnp.mean(error.variances), state.record.f0)
        sampled = inner(FV[:, :rank], draw())
        f = f0 - jnp.mean(dots(sampled, sampled))
        wanted, scale = wanted_columns(gains, rank, f, target)
        gain = jnp.sum(jnp.where(wanted, gains, 0))
        allowed = target.accuracy * scale + rounding_floor(f0)
        allowed = jnp.where((k >= 8) & (gain <= eps * f0), eps * f0, allowed)  # nothing to gain

        estimate, _ = excess(gains, energy, live, wanted)
        bound, errors = excess(gains, jnp.where(trusted, slack, 1) * energy, live, wanted)
        record = state.record.add(k, f0, gain, estimate)
        settled = record.settled(k, allowed)
        last = jnp.min(jnp.where(wanted, gains, jnp.inf), initial=jnp.max(gains))
        separated = gains[-1] <= 0.9 * last
        done = trusted & (bound <= allowed) & (separated | settled) & (k > 0)
        if audit:
            doubtful = done if start is not None else False
            doubtful |= ~done & settled & (estimate <= allowed) & (k >= 4)
            found, direction = when(
                doubtful,
                lambda: _better_direction(model, T, X, wanted, last + allowed / max(rank, 1), seed),
                (jnp.array(False), W[:, -1]),
            )
            done = (done | doubtful) & ~found
            W = W.at[:, -1].set(jnp.where(found, direction, W[:, -1]))

        failure = worst(
            flag((k >= target.max_iterations) | ~(trusted | audit), Status.MAX_ITERATIONS),
            flag(record.stalled(k), Status.PRECISION),
        )
        fault = worst(
            preconditioner.status,
            flag(f < -0.1 * jnp.abs(f0), Status.INVALID_COVARIANCE),
            flag(~jnp.isfinite(f + jnp.sum(energy)), Status.NOT_FINITE),
        )
        status = jnp.where(done, Status.CONVERGED.value, jnp.where(failure > 0, failure, _RUNNING))
        status = jnp.where(fault > 0, fault, status)

        W = divide(W, root(energy)[None])
        if start is not None:
            given = fit_columns(start, block)
            W = jnp.where((k == 0) & jnp.any(given != 0, axis=0)[None], given, W)
        running = status == _RUNNING
        space = lax.cond(running, lambda s: expand(model, s, W), lambda s: s, state.space)
        if label is not None:
            progress.advance(label, None, k + running)
        return Search(space, record, errors[min(rank, block - 1)], status, k + running)

    begin = Search(
        Subspace.empty(model, block),
        Record.empty(model.real),
        jnp.zeros((), model.real),
        jnp.int32(_RUNNING),
        jnp.int32(0),
    )
    result = lax.while_loop(lambda state: state.status == _RUNNING, turn, begin)
    if label is not None:
        progress.close(label, result.iterations)
    return result


def _better_direction(
    model: Model, T: Any, X: Array, wanted: Array, level: Array, seed: probes.Seed
) -> tuple[Array, Array]:
    """Look for a direction outside the wanted columns that would gain more than `level`.

    Where T is far below S⁻¹, such a direction leaves no trace in the residuals. But it makes the
    deflated operator indefinite, and conjugate gradients from a random right-hand side cannot
    converge without running into it.
    """
    X = jnp.where(wanted[None], X, 0)
    level = level[None] * (1 + 100 * epsilon(model.dtype))
    rhs = probes.uniform(probes.split(seed, 3), (model.m, 1), model.dtype)
    result = conjugate_gradients(
        lambda V: model.deflated(V, X, level),
        T.__matmul__,
        model.mask @ (model.noise_level[:, None] * rhs),
        0.01 / model.m**0.5,
        _AUDIT_STEPS,
    )
    return result.indefinite[0], result.direction[:, 0]

"""LOBPCG (Knyazev, 2001) for the largest eigenvalues of FᴴFv = λSv. It needs no solve with S.

`_model.products` defines S and F. For any V with VᴴSV = I, the update (FV)Vᴴ lowers f by ‖FV‖². The
top eigenvectors make that greatest, and their eigenvalues are the gains.

The iteration keeps a block of Ritz vectors V, a few more than the rank, whose Ritz values θ are on
the diagonal of Θ. The factors of the update are X = FVΘ^(−1/2) and Y = VΘ^(1/2). Each iteration:

1. widens the sketch of the preconditioner, if that is due (`_grow`);
2. takes the residuals R = FᴴX − SY from fresh products (`_residuals`);
3. preconditions them, W ≈ S⁻¹R, so that rᴴw estimates what a step could add to each gain;
4. stops if that is small enough (`decide`);
5. otherwise adds W to the search space, and finds the new Ritz vectors in it (`rayleigh_ritz`).

It starts from Y = 0 and a random X = Z. The errors along Z are then samples of f(P) too.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jorim._core import progress_bar, rng
from jorim._core.arrays import epsilon, is_single
from jorim._core.control import when, while_loop
from jorim._covariance.base import Preconditioner
from jorim._covariance.nystrom import SketchPlan, calibrated
from jorim._covariance.sketch import Sketch
from jorim._covariance.whitening import whiten
from jorim._linalg.columns import (
    diagonal,
    dots,
    fit_columns,
    inner,
    inverse_root,
    nearly_orthonormalizer,
)
from jorim._model.costs import Costs
from jorim._model.products import Model
from jorim._risk.solution import Solution, blank
from jorim._solvers.convergence import Tolerances
from jorim._solvers.lobpcg.rayleigh_ritz import Subspace, rayleigh_ritz
from jorim._solvers.lobpcg.state import Decision, Options, Residuals, Ritz, Setup, State
from jorim._solvers.lobpcg.stopping import decide
from jorim.operators import Identity

_MEMORY = 32, 32
"""The progress of 1024 iterations is kept. XLA sums an array of this shape in a single kernel."""

_SIGNS_FROM = 64
"""With this many more rows than columns, random signs are independent but for a chance of 2⁻⁶⁴."""


class Result(NamedTuple):
    solution: Solution
    gains: Array  # of the whole block, whatever the check has made of them
    next_gain_error: Array
    preconditioner: Preconditioner


def block_size(costs: Costs, rank: int) -> int:
    """A few columns more than the rank. They speed up the last ones, and show the gap below."""
    size = rank + max(2, rank // 16)
    # A thin dense product takes as long as one with the next multiple of 16 columns.
    multiple = 4 if not costs.is_dense else 16 if size <= 32 else 8
    return min(-(-size // multiple) * multiple, costs.m)


def lobpcg(
    model: Model,
    options: Options,
    tolerances: Tolerances,
    seed: rng.Seed,
    start: Array | None = None,
    preconditioner: Preconditioner | None = None,
) -> Result:
    """Iterate until the tolerances are met, from the columns of `start` and from random ones."""
    block, whitening = block_size(model.costs, options.rank), whiten(model, options.may_be_singular)
    plan: SketchPlan | Preconditioner
    if preconditioner is None:
        plan = SketchPlan(model, whitening, seed, growing=options.growing)
    elif preconditioner.condition is None:
        plan = calibrated(model, preconditioner.operator, whitening, seed)
        start = jnp.zeros((model.m, 0), model.dtype) if start is None else start
    else:
        mask = model.restrict(Identity(model.m))
        plan = Preconditioner(
            preconditioner.operator, preconditioner.condition, mask, whitening.null_level
        )
    # Signs are best for f, unless there are so few rows that their columns could be dependent.
    draw = rng.blurred_signs if model.q > block + _SIGNS_FROM else rng.uniform
    Z = draw(rng.split(seed, 2), (model.q, block), model.dtype)
    setup = Setup(model, options, tolerances, whitening, plan, Z, seed)

    step = functools.partial(_iterate, setup)
    last = while_loop(lambda state: ~state.decision.finished, step, _first_state(setup, start))
    if options.label is not None:
        progress_bar.close(options.label, last.iterations)
    gains = dots(last.space.FB, last.space.FB)[:block]
    _, solution, next_gain_error, _ = last.decision
    return Result(solution, gains, next_gain_error, _preconditioner(setup, last.sketch))


def _iterate(setup: Setup, state: State) -> State:
    """One iteration. The last stops before step 5, so the result is what the test has seen."""
    k, sketch = state.iterations, _grow(setup, state.sketch, state.iterations)
    preconditioner = _preconditioner(setup, sketch)
    ritz = _residuals(setup, state.space)
    W, residuals = _precondition(preconditioner, state.space, ritz)
    state = state._replace(sketch=sketch, samples=jnp.where(k == 0, ritz.variances, state.samples))
    decision, wanted = decide(setup, state, ritz, residuals, preconditioner)

    def advance() -> tuple[Subspace, Array, Array]:
        new, extra = (
            W * inverse_root(residuals.rest + residuals.inside)[None],
            state.decision.extra_directions,
        )
        if extra is not None:
            new = jnp.where(jnp.any(extra != 0, axis=0)[None], extra, new)
        space, gained = rayleigh_ritz(
            setup.model, state.space, new, setup.whitening.null_level, wanted
        )
        place = jnp.arange(state.progress.size).reshape(_MEMORY)
        return space, jnp.where(place == k % place.size, gained, state.progress), k + 1

    space, progress, done = when(~decision.finished, advance, (state.space, state.progress, k))
    if setup.options.label is not None:
        progress_bar.advance(setup.options.label, None, done)
    return State(space, sketch, state.samples, progress, done, decision)


def _residuals(setup: Setup, space: Subspace) -> Ritz:
    """R = FᴴX − SY. A column whose gain is mere rounding tries a random x outside the others."""
    model, Z = setup.model, setup.Z
    V, FV = space.B[:, : Z.shape[1]], space.FB[:, : Z.shape[1]]
    gains = dots(FV, FV)
    gains = jnp.where(gains > epsilon(model.dtype) ** 1.5 * gains[0], gains, 0)
    X, Y = FV * inverse_root(gains)[None], V * jnp.sqrt(gains)[None]
    if is_single(model.dtype):  # an overlap ε with the first x would add θ₁ε² to rᴴS⁻¹r
        X = X @ nearly_orthonormalizer(inner(X, X))
    overlaps = inner(X, Z)
    error = model.error_along(jnp.where(gains[None] > 0, X, Z - X @ overlaps), Y)
    R = model.residual(error)
    rounding = model.covariance_rounding(error)
    return Ritz(gains, X, Y, R, dots(Y, R), overlaps, error.variances, rounding)


def _precondition(
    preconditioner: Preconditioner, space: Subspace, ritz: Ritz
) -> tuple[Array, Residuals]:
    """W ≈ S⁻¹R, and rᴴw for each column.

    In exact arithmetic BᴴR = 0. In float32 it holds the rounding errors of the recurrences, which a
    rough preconditioner would overstate many times. So that part takes BBᴴ, which is S⁻¹ there.
    """
    if not is_single(ritz.R.dtype):
        W = preconditioner.operator @ ritz.R
        return W, Residuals(jnp.zeros_like(ritz.gains), jnp.abs(dots(ritz.R, W)))
    inside = jnp.where(ritz.gains[None] > 0, inner(space.B, ritz.R), 0)
    R = ritz.R - space.SB @ inside
    W = preconditioner.operator @ R
    squares = jnp.real(diagonal(inner(inside, inside)))  # `dots` would compile two more kernels
    return W + space.B @ inside, Residuals(squares, jnp.abs(dots(R, W)))


def _grow(setup: Setup, sketch: Sketch | None, iterations: Array) -> Sketch | None:
    plan = setup.plan
    if isinstance(plan, Preconditioner) or sketch is None or plan.most == plan.first:
        return sketch
    work = setup.model.costs.step(setup.Z.shape[1]) * iterations.astype(setup.model.real)
    return plan.grow(sketch, jnp.where(iterations == 0, plan.first, plan.width_after(sketch, work)))


def _preconditioner(setup: Setup, sketch: Sketch | None) -> Preconditioner:
    if isinstance(setup.plan, Preconditioner):
        return setup.plan
    assert sketch is not None
    return setup.plan.preconditioner(sketch)


def _first_state(setup: Setup, start: Array | None) -> State:
    """An empty search space. A sketch that may grow is left to the loop, so it is compiled once."""
    model, plan, block, zero = setup.model, setup.plan, setup.Z.shape[1], jnp.int32(0)
    sketch = None
    if isinstance(plan, SketchPlan):
        sketch = plan.empty() if plan.most > plan.first else plan.grow(plan.empty(), plan.first)
    unchecked = blank(model.problem, setup.options.rank, *jnp.full(2, jnp.inf, model.real))
    extra = None if start is None else fit_columns(start, block)
    return State(
        space=Subspace.empty(model, block),
        sketch=sketch,
        samples=jnp.zeros(block, model.real),
        progress=jnp.zeros(_MEMORY, model.real),
        iterations=zero,
        decision=Decision(jnp.array(False), unchecked, unchecked.f, extra),
    )

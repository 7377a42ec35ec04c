"""Greedy A-optimal design. `_best_inverse` defines C and the penalties."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorim._core.arrays import (
    Shape,
    as_count,
    as_flat,
    as_real,
    epsilon,
    is_traced,
    on_device,
    violates,
)
from jorim._core.control import compiled, frozen, scan
from jorim._core.export import register_for_export
from jorim._core.memory import MAX_BYTES, require_memory
from jorim._core.typing import ArrayLike
from jorim._covariance.choice import entrywise_inverse
from jorim._covariance.entrywise import count_zero_eta, principal_blocks, take
from jorim._linalg.blocks import gram, inverse_factor, quadratic_forms
from jorim._linalg.columns import adjoint, dots
from jorim._model.products import Model
from jorim._model.reduction import without_P
from jorim._problem.missing import as_mask, nan_unless_all
from jorim._problem.problem import Problem, require_problem
from jorim._problem.status import warn
from jorim._risk.risk import require_adjoints, risk_in
from jorim.sensors._best_inverse import count_outputs, penalties_of, simplified
from jorim.sensors._groups import Groups, as_groups, frame_shape, indices_of, only

_LEAST_NOISE = 3
"""Times eps·√order, as a share of a measurement's variance. The rounding errors in a Cholesky
factorisation of that order have about two thirds of this norm, and must not outweigh the noise."""

_HARMLESS = 0.05
"""The largest share that this floor may have in a chosen measurement's remaining variance."""


class Selection(NamedTuple):
    """What `select` has chosen.

    Example:
        See how the expected squared error falls as three sensors are placed along a line.

        >>> problem = jorim.Problem(np.eye(41), eta=0.1, prior=jorim.priors.matern(41, 10.0))
        >>> selection: jorim.sensors.Selection = jorim.sensors.select(problem, 3)
        >>> print(np.asarray(selection.history).round(), selection.observed.sum())
        [41. 27. 17.  8.] 3

    See Also:
        `sensors.select` returns it.
    """

    order: Array
    """The groups as they were chosen: their labels, their rows, or else flat indices."""
    observed: Array
    """A mask in the shape of a frame, of the chosen and the required measurements."""
    history: Array
    """The f of `bayes` after 0 to `count` groups."""


register_for_export(Selection)


def select(
    problem: Problem,
    count: int,
    *,
    groups: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    required: ArrayLike | None = None,
    max_bytes: float = MAX_BYTES,
) -> Selection:
    """Choose `count` groups of measurements one by one, each to lower the f of `bayes` most.

    This is greedy A-optimal design. Each step is the best one, but the whole set need not be.

    Args:
        problem: a `Problem`, of a model or of pairs, whose measurements are the candidates. Those
            that it does not observe are never chosen.
        count: how many groups to choose, an int.
        groups: as for `Monitor`, but they must not overlap. By default each measurement is a group.
        costs: a positive number for each group. Each step then lowers f most for its cost.
        required: a mask of the measurements that are there from the start.
        max_bytes: the limit on the memory, which is that of a few dense copies of A.

    Returns:
        A `Selection`. Pass its `observed` to `problem.replace`.

    Raises:
        ValueError: if there are fewer than `count` groups to choose, if groups overlap, if `eta`
            leaves S singular, or if more than `max_bytes` are needed. If a traced mask leaves too
            few groups, `order` ends in -1.
        TypeError: if an argument is of the wrong kind.

    Warns:
        ConvergenceWarning: outside `jit`, if the noise is too weak for the precision. In float32
            that can be so below a thousandth of the signal.

    Example:
        Place three sensors along a line of 41 points, whose right end varies most.

        >>> deviations = jorim.operators.Diagonal(np.linspace(1, 2, 41))
        >>> cov = deviations @ jorim.priors.matern(41, length_scale=10.0).cov @ deviations
        >>> problem = jorim.Problem(np.eye(41), eta=0.1, prior=jorim.Prior(cov=cov))
        >>> print(jorim.sensors.select(problem, 3).order)
        [31 16 38]

    See Also:
        `sensors.importance` says what the loss of each sensor would cost.
        `baselines.bayes` gives the best inverse for the chosen sensors.
    """
    require_problem(problem)
    require_adjoints(problem)
    count, shape, (m, n) = as_count(count, "count"), frame_shape(problem), problem.shape
    sets, labels = as_groups(groups, shape)
    costs = _as_costs(costs, shape if groups is None else (sets.count,))
    required = np.zeros(m, bool) if required is None else required
    required, conditions = as_mask(required, "required", shape)
    _require_choice(sets, count, required, problem.observed)
    capacity = m if is_traced(required) else int(np.asarray(required).sum())
    rows, q = capacity + count * sets.size, count_outputs(problem)
    numbers = 2 * m * n + 3 * sets.count * sets.size * (q + sets.size) + 3 * rows * (m + q + rows)
    numbers += 0 if problem.noise_cov is None else m * m
    what, advice = f"select among {m:,} measurements", "Use fewer measurements or unknowns"
    require_memory(numbers * problem.dtype.itemsize, max_bytes, what, advice)
    if count_zero_eta(problem):  # this refuses an S that they leave singular
        entrywise_inverse(problem, "select", max_bytes)
    names = on_device(labels.astype(np.int32))
    selection, imprecise = _select(problem, sets, names, costs, required, count, capacity, shape)
    if violates(selection.history, lambda xp, f: xp.isfinite(f)):
        raise ValueError(
            "select: the variances of the data or of the unknown are not finite and positive in "
            f"{problem.dtype}. Change the units, or check the prior and noise_cov."
        )
    if not is_traced(imprecise) and imprecise:
        warn(
            f"select: the noise is too far below the signal for {problem.dtype}. The choice is for "
            "a little more noise, and history is inexact. Raise eta, use affine=True if the data "
            'have a large mean, or call jax.config.update("jax_enable_x64", True).'
        )
    return selection._replace(history=nan_unless_all(conditions, selection.history))


def _as_costs(costs: ArrayLike | None, shape: Shape) -> Array | None:
    if costs is None:
        return None
    costs = as_real(costs, "costs")
    if violates(costs, lambda _, x: x > 0):
        raise ValueError("costs must be positive. Pass what costs nothing as required.")
    return as_flat(costs, "costs", shape, scalar=True)


def _require_choice(groups: Groups, count: int, required: Array, observed: Array | None) -> None:
    """Refuse groups that overlap, or are known to be fewer than `count`."""
    m = groups.m
    members = np.arange(m)[:, None] if groups.members is None else np.asarray(groups.members)
    if (shared := np.flatnonzero(np.bincount(members.ravel())[:m] > 1)).size:
        raise ValueError(
            f"groups must not overlap in select, but measurement {shared[0]} is in two"
        )
    free = np.arange(m + 1) < m
    if not is_traced(required):
        free[:m] &= ~np.asarray(required)
    if observed is not None and not is_traced(observed):
        free[:m] &= np.asarray(observed)
    if count > (available := free[members].any(axis=1).sum()):
        raise ValueError(
            f"count must be at most {available}, the number of groups with a measurement that is "
            f"observed and not required, got {count}"
        )


class _Greedy(NamedTuple):
    """A block Cholesky factorisation of S, with the groups as its pivots, after some steps.

    Measuring J lowers f by tr (S_JJ)⁻¹C_JᴴC_J. Then S and C become their Schur complements. S is
    scaled to a unit diagonal, and C to match.
    """

    free: Array  # a mask of the measurements that can still be chosen
    factor: Array  # its rows so far: the Schur complement of S is S − factorᴴ·factor
    weights: Array  # factor = weights·S; they take the data to uncorrelated values of variance 1
    blocks: Array  # that complement's S_JJ, for each group
    cross: Array  # that of Cᴴ


@compiled("count", "capacity", "shape")
def _select(
    problem: Problem,
    groups: Groups,
    labels: Array,
    costs: Array | None,
    required: Array,
    count: int,
    capacity: int,
    shape: Shape,
) -> tuple[Selection, Array]:
    """The selection, and whether it is for more noise than there is, because of rounding."""
    problem = simplified(problem)
    model, m = Model(without_P(problem)), groups.m
    observed = jnp.ones(m, bool) if problem.observed is None else problem.observed
    A = problem.A._matrix().astype(model.dtype)
    AG = adjoint(model.G @ adjoint(A))
    noise_cov = None if problem.noise_cov is None else problem.noise_cov._matrix()
    variances = dots(A.T, AG.T) + model.eta**2
    variances += 0 if noise_cov is None else jnp.diagonal(noise_cov).real
    scale = frozen(jnp.where(observed, lax.rsqrt(variances), 0))
    order = capacity + count * groups.size
    given = (scale * model.eta) ** 2
    noise = jnp.maximum(given, _LEAST_NOISE * epsilon(model.dtype) * order**0.5)

    def rows_of_signal(J: Array) -> Array:
        """Those of S − diag(η²), scaled."""
        rows = adjoint(A @ adjoint(take(AG, J)))
        rows += 0 if noise_cov is None else take(noise_cov, J)
        return take(scale, J)[:, None] * rows * scale[None]

    def measure(state: _Greedy, J: Array, position: Array | int) -> tuple[_Greedy, Array]:
        """The next state, and L⁻¹C_Jᴴ for LLᴴ = S_JJ, whose squared norm is the fall in f."""
        earlier = adjoint(take(state.factor, J, 1))
        unit_rows = (J[:, None] == jnp.arange(m)[None]).astype(model.dtype)
        rows = rows_of_signal(J) + unit_rows * noise[None] - earlier @ state.factor
        pivot = inverse_factor(take(rows, J, 1))
        rows, gained = pivot @ rows, pivot @ take(state.cross, J)
        weights = pivot @ (unit_rows - earlier @ state.weights)
        state = _Greedy(
            state.free.at[J].set(False, mode="drop"),
            lax.dynamic_update_slice_in_dim(state.factor, rows, position, 0),
            lax.dynamic_update_slice_in_dim(state.weights, weights, position, 0),
            state.blocks - gram(groups.split(adjoint(rows))),
            # As an elementwise product, a step for one measurement updates this in place.
            state.cross - (adjoint(rows) * gained if len(J) == 1 else adjoint(rows) @ gained),
        )
        return state, gained

    def step(state: _Greedy, number: Array) -> tuple[_Greedy, tuple[Array, Array, Array]]:
        free = groups.split(state.free)
        cross = jnp.where(free[:, :, None], groups.split(state.cross), 0)
        falls = quadratic_forms(only(state.blocks, free), cross)
        falls -= jnp.sum(groups.split(jnp.where(state.free, penalties, 0)), axis=1)
        worth = falls if costs is None else falls / costs
        best = jnp.argmax(jnp.where(jnp.any(free, axis=1), worth, -jnp.inf))
        label = jnp.where(jnp.any(free), labels[best], -1)
        J = groups.among(state.free, best)
        state, gained = measure(state, J, capacity + number * groups.size)
        fall = jnp.sum(dots(gained, gained)) - jnp.sum(take(penalties, J))
        return state, (label, gained, fall)

    blocks = gram(groups.split(scale[:, None] * AG), groups.split(scale[:, None] * A))
    blocks += groups.split(noise)[:, :, None] * jnp.eye(groups.size, dtype=model.real)[None]
    if noise_cov is not None:
        blocks += principal_blocks(jnp.outer(scale, scale) * noise_cov, groups.indices)
    cross = AG if problem.target is None else AG @ adjoint(problem.target._matrix())
    if problem.P is not None:
        cross += model.eta[:, None] ** 2 * adjoint(problem.P._matrix())
    penalties = penalties_of(problem)
    no_rows = jnp.zeros((max(order, groups.size), m), model.dtype)  # a step is always traced
    state = _Greedy(observed, no_rows, no_rows, blocks, scale[:, None] * cross)
    at_start = jnp.zeros((0, model.q), model.dtype)
    if capacity:
        state, at_start = measure(state, indices_of(required & observed, capacity), 0)
    state, (labelled, gained, falls) = scan(step, state, jnp.arange(count))

    # The last f is computed from its inverse XYᴴ: f at the start less the falls would cancel.
    chosen = observed & ~state.free
    X = adjoint(jnp.vstack([at_start, gained.reshape(-1, model.q)]))
    Y = scale[:, None] * adjoint(state.weights[:order])
    f = risk_in(model, X, Y, None, 0)[0] + jnp.sum(jnp.where(chosen, penalties, 0))
    if problem.P is not None:  # η²‖R − P‖² is η²‖R‖², the penalties, and this
        f -= 2 * jnp.sum(dots(X, problem.P @ (model.eta[:, None] ** 2 * Y)))
    history = f + jnp.append(jnp.cumsum(falls[::-1])[::-1], 0)
    added = jnp.max(jnp.abs(state.weights) ** 2 @ (noise - given), initial=0)
    return Selection(labelled, chosen.reshape(shape), history), ~(added <= _HARMLESS)

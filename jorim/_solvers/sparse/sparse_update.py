"""`sparse_update`: from a pattern to tiles, to their weights, and to a checked solution."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import is_traced, on_device
from jorim._core.control import compiled, frozen, when, without_derivatives
from jorim._core.memory import MAX_BYTES, memory_limit, require_memory
from jorim._core.typing import ArrayLike
from jorim._linalg.columns import block_width, dots
from jorim._model.patches import plan, stacked
from jorim._model.products import Model
from jorim._model.reduction import about_mean, reduced
from jorim._model.submatrices import Batch
from jorim._model.variances import underflows
from jorim._problem.problem import Problem
from jorim._problem.status import Reason, Status, flag, warn_unless_converged
from jorim._problem.update import as_rank
from jorim._risk.risk import PROBES, probes_for, risk
from jorim._solvers.convergence import SAFETY, Findings, reason_for, rounding_floor
from jorim._solvers.solve import DEFAULT_TOLERANCES, solve_quietly
from jorim._solvers.sparse.pattern import as_pattern, as_tiles, count_entries
from jorim._solvers.sparse.placement import placed
from jorim._solvers.sparse.solution import SparseSolution
from jorim._solvers.sparse.weights import Weights, optimal_weights
from jorim.operators import Sparse
from jorim.operators._algebra import SparseOrMatrixFree
from jorim.operators._tiled import Tiled

_ACCURACY = 5e-3
"""A converged result has an f within this share of the optimum."""

_FEWEST_PROBES = 8
"""For f on a large image. Its errors are mostly local, so a few probes give it to 1 %."""

_INDEFINITE = 1e-3
"""Rounding explains no larger shift of a matrix with a unit diagonal."""

_COPIES, _INDEX_BYTES = 3, 4
"""At the peak, a weight is held this many times, beside this many bytes for the index sets."""

_SLICED_BYTES = 64
"""The further bytes for each weight, while a matrix without tiles is built."""


def sparse_update(
    problem: Problem,
    pattern: int | ArrayLike | SparseOrMatrixFree,
    *,
    rank: int = 0,
    max_bytes: float = MAX_BYTES,
    progress: bool = False,
) -> SparseSolution:
    """Find the sparse update Z that minimises the expected squared error f of P + Z.

    It suits an instrument whose measurements each see a small region. Each row of Z is the exact
    optimum for the measurements that it may use. Where several are optimal, as can happen if `eta`
    is zero, it is one of them.

    Work and memory are linear in the pixels for pairs, and for a model whose operators are sparse
    matrices, convolutions, diagonal or of low rank, or sums and products of these. Its covariances
    may also be dense. Any other problem takes about one product with its operators for each
    measurement. So does a `Sparse` that is an argument of `jit`, since its indices are then traced.

    Args:
        problem: the `Problem`, with m measurements and q values to estimate.
        pattern: where Z may be non-zero: a q × m boolean array, or the non-zeros of a SciPy sparse
            matrix. It cannot be traced. Equal rows share their work, and are quicker to apply. Or
            an int, the most non-zeros in a row, which jorim then places. That needs a problem that
            is not traced by `jit` or `vmap`.
        rank: an int. The update becomes Z + XYᴴ, where Y spans that of `solve(problem, rank)`, and
            Z and X together are optimal for it. This serves errors that are not local.
        max_bytes: the limit on the memory of the weights and of the work on them.
        progress: whether to show a progress bar.

    Returns:
        A `SparseSolution`. It has converged if rounding errors leave f within 0.5 % of the optimum.

    Raises:
        TypeError: if an argument is of the wrong kind, or `pattern` or `rank` is traced.
        ValueError: if `pattern` has the wrong shape, if it is an int and the weights cannot be
            placed, if `rank` is out of range, or if the work needs more than `max_bytes`.

    Warns:
        ConvergenceWarning: outside `jit`, if the solution has not converged.

    Example:
        Undo a blur with seven weights for each sample. That is far better than an inverse of rank
        8, which stores over twice as many numbers.

        >>> A = jorim.operators.Convolution([0.25, 0.5, 0.25], 64)
        >>> problem = jorim.Problem(A, eta=0.05, prior=jorim.priors.matern(64, length_scale=4.0))
        >>> sparse, low_rank = jorim.sparse_update(problem, 7), jorim.solve(problem, 8)
        >>> print(f"sparse: f = {sparse.f:.2f}; low rank: f = {low_rank.f:.2f}")
        sparse: f = 0.43; low rank: f = 14.54

    See Also:
        `inverse` turns the solution into an operator.
        `solve` finds a low-rank update instead.
        `operators.VaryingConvolution` models a blur that changes across the image.
    """
    rank, (q, m) = as_rank(problem, rank), problem._inverse_shape
    given = as_pattern(pattern, problem)
    is_count = isinstance(given, int)
    count = q * min(given, m) if is_count else count_entries(given)
    held = _COPIES * (count + rank * (q + m)) * problem.dtype.itemsize + _INDEX_BYTES * count

    def require_more_memory(more: float) -> None:
        what = f"sparse_update with {count:,} weights"
        require_memory(int(held + more), max_bytes, what, "Use fewer weights for each pixel")

    require_more_memory(0)
    tiles = placed(problem, given, max_bytes) if is_count else as_tiles(given, problem)
    if tiles.columns.nnz * 2 > count:
        held += _SLICED_BYTES * count
    batches = plan(about_mean(problem), tiles, memory_limit(max_bytes) - held, require_more_memory)

    V, reason = _directions(problem, rank, progress)
    weights = optimal_weights(problem, batches, V, "sparse_update" if progress else None)
    Z = _as_matrix(weights.Z, batches, problem)
    f, f_error, status, reason = _assessed(problem, Z, weights._replace(Z=[]), reason)
    warn_unless_converged("sparse_update", status, problem.dtype, reason)
    solution = SparseSolution(Z, weights.X, weights.Y, f, f_error, weights.gain, status, reason)
    if is_traced(status) or jax.device_get(status) != Status.CONVERGED:
        return _no_worse_than_P(problem, solution)
    return solution


def _directions(problem: Problem, rank: int, progress: bool) -> tuple[Any, Any]:
    """The Y of `solve`, and a `Reason` if it is not within this function's own accuracy."""
    if not rank:
        return np.zeros((problem.shape[0], 0), problem.dtype), np.int32(Reason.NONE)
    found = solve_quietly(problem, rank, DEFAULT_TOLERANCES, progress=progress)
    with jax.transfer_guard_host_to_device("allow"):
        return found.Y, flag(~(found.excess <= _ACCURACY * found.f), found._reason)


def _as_matrix(weights: list[Array], batches: list[Batch], problem: Problem) -> Sparse:
    """In tiles, if they are alike and have several rows; otherwise row by row."""
    shape = q, m = problem._inverse_shape
    rows = [batch.rows.reshape(-1, batch.rows.shape[2]) for batch in batches]
    columns = [batch.columns.reshape(-1, batch.columns.shape[2]) for batch in batches]
    heights, widths = ([part.shape[1] for part in parts] for parts in (rows, columns))
    count = sum((i < q).sum(1) @ (j < m).sum(1) for i, j in zip(rows, columns, strict=True))
    padded = sum(map(len, rows)) * max(heights, default=0) * max(widths, default=0)
    xp: Any = jnp if is_traced(weights) else np
    if max(heights, default=0) > 1 and padded <= 2 * count:
        values = stacked(xp, list(map(xp.asarray, weights)), 0)
        return Tiled(on_device(values), stacked(np, rows, q), stacked(np, columns, m), shape)
    found = [(xp.zeros(0, problem.dtype), np.zeros(0, np.int32), np.zeros(0, np.int32))]
    for values, i, j in zip(weights, rows, columns, strict=True):
        tile, row, column = np.nonzero((i < q)[:, :, None] & (j < m)[:, None])
        found.append((xp.asarray(values)[tile, row, column], i[tile, row], j[tile, column]))
    values, i, j = zip(*found, strict=True)
    return Sparse._from_entries(xp.concatenate(values), np.concatenate(i), np.concatenate(j), shape)


def _with_Z(problem: Problem, Z: Sparse) -> Problem:
    return problem._replace(P=Z if problem.P is None else problem.P + Z)


def _probes(problem: Problem, Z: Sparse) -> int | None:
    """How many probes estimate f of P + Z; None for the exact value."""
    if probes_for(_with_Z(problem, Z), None) is None:
        return None
    return min(max(block_width(max(Z.shape)), _FEWEST_PROBES), PROBES)


@compiled()
def _assessed(
    problem: Problem, Z: Sparse, weights: Weights, reason: Array
) -> tuple[Array, Array, Array, Array]:
    """f, its standard error, the status and its `Reason`."""
    plain, (X, Y) = reduced(problem), (weights.X, weights.Y)
    updated = _with_Z(plain, Z)
    f, f_error = risk(updated, X if X.size else None, Y if X.size else None, _probes(plain, Z), 0)
    model = Model(plain)
    if problem._origin.reference(Z) is not None:  # for pairs, η penalises Z too
        f += model.eta**2 @ weights.squares + 2 * jnp.sum(dots(X, Z @ (model.N @ Y)))

    model, weights, value = Model(frozen(plain)), frozen(weights), frozen(f)
    sizes = jnp.hstack(
        [jnp.sqrt(weights.squares)[:, None], weights.Y * jnp.sqrt(dots(weights.X, weights.X))[None]]
    )
    excess = jnp.sum(
        model.problem._origin.plus_rounding(jnp.zeros(sizes.shape[1], f.dtype), model.eta, sizes)
    )
    excess += SAFETY * weights.excess
    findings = Findings(
        indefinite=weights.shift > _INDEFINITE, underflows=underflows(model, weights.deviation)
    )
    allowed = _ACCURACY * value + rounding_floor(value + weights.gain)
    own = reason_for(model, value, weights.gain, excess <= allowed, _ACCURACY, findings)
    reason = jnp.maximum(own, reason)
    return f, without_derivatives(f_error, problem), Reason.status(reason), reason


def _no_worse_than_P(problem: Problem, solution: SparseSolution) -> SparseSolution:
    """`solution`, with a zero update if it has not converged and its f exceeds that of P.

    `gain` cannot show this, since it comes from the same rounded S and F as the weights. Only
    values are replaced: the derivatives remain those of the update that was found.
    """
    worse, f, f_error = _compared_with_P(*frozen((problem, solution)))

    def replaced(value: Any, new: Array | None = None) -> Any:
        if not jnp.issubdtype(value.dtype, jnp.inexact):  # the indices of Z
            return value
        zero = value - frozen(value)
        return jnp.where(worse, zero if new is None else zero + new, value)

    Z, X, gain = jax.tree.map(replaced, (solution.Z, solution.X, solution.gain))
    f, f_error = replaced(solution.f, f), replaced(solution.f_error, f_error)
    return dataclasses.replace(solution, Z=Z, X=X, gain=gain, f=f, f_error=f_error)


@compiled()
def _compared_with_P(problem: Problem, solution: SparseSolution) -> tuple[Array, Array, Array]:
    """Whether P alone is better; if so, also its f and the standard error, from the same probes."""
    plain = reduced(problem)
    of_P = functools.partial(risk, plain, None, None, _probes(plain, solution.Z), 0)
    f, f_error = when(~solution.converged, of_P, (solution.f, solution.f_error))
    return f < solution.f, f, f_error

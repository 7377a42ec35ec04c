"""A sparse U with UᴴU ≈ S⁻¹, for measurements that each see a small region of a grid.

This is the factorised sparse approximate inverse (FSAI), which in statistics is known as Vecchia's
approximation. The measurements are cut into tiles, in row-major order. For a tile I, let J hold I
and its nearest measurements in earlier tiles, and let E be the columns I of the identity on J.
With CCᴴ = EᴴS[J, J]⁻¹E,

    U[I, J] = C⁻¹EᴴS[J, J]⁻¹

So U subtracts from each tile its best prediction from those neighbours, and whitens what is left.
The prior's mean and factor are not local. `columns` adds them afterwards.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.linalg import solve_triangular

from jorim._core.arrays import Shape, is_single
from jorim._core.control import compiled, frozen
from jorim._core.memory import memory_limit
from jorim._covariance.base import Method, Preconditioner
from jorim._covariance.columns import column_bytes, with_columns
from jorim._linalg.cholesky import factor_with_margin
from jorim._linalg.columns import adjoint, diagonal, inverse_root
from jorim._model.locations import box_sides, known_to_be_observed, locations
from jorim._model.patches import Tiles, estimates, plan, stacked
from jorim._model.products import Model
from jorim._model.reduction import count_columns, data_model, without_columns
from jorim._model.submatrices import Batch, map_tiles
from jorim._problem.problem import Problem
from jorim.operators._submatrix import NoEntries
from jorim.operators._tiled import Tiled

_IN_A_PLANE = 16, 96
"""The measurements in a tile, and its neighbours. Half as many take 1.7 times the iterations."""

_IN_A_VOLUME = 32, 160
"""The same for three axes, in which the same distance holds more neighbours."""

_SEARCHED = 3
"""Half of the nearest measurements come earlier, so this multiple of |J| holds enough of them."""

_COPIES = 3
"""Of the weights, at the peak of the set-up."""


@dataclasses.dataclass(frozen=True)
class SparseFactor(Method):
    """The tiles, and what their factorisations will cost."""

    own: np.ndarray  # the I of each tile, padded with m, and then an empty tile
    tiles: Tiles
    free_bytes: float  # the bytes that are left for the submatrices
    estimated_work: float
    prefers_no_columns = True

    @property
    def work(self) -> float:
        return self.estimated_work

    def inverse(self, problem: Problem) -> Preconditioner:
        local, m = _local_part(problem), problem.shape[0]
        batches = plan(local, self.tiles, self.free_bytes, lambda _: None)
        rows = self.own[np.concatenate([batch.tiles.ravel() for batch in batches])]
        columns = stacked(np, [b.columns.reshape(b.tiles.size, -1) for b in batches], m)
        U = Tiled(_weights(local, batches, self.own), rows, columns, (m, m))
        whole = data_model(frozen(problem))
        cancels = count_columns(whole) and is_single(problem.dtype)  # in Woodbury's formula
        return Preconditioner(with_columns(whole, U.H @ U), None if cancels else np.inf)


def sparse_factor(problem: Problem, grid: Shape, max_bytes: float) -> SparseFactor | None:
    """The method, if the entries of S can be read and the set-up fits in memory."""
    height, neighbours = _IN_A_VOLUME if sum(size > 4 for size in grid) > 2 else _IN_A_PLANE
    held = _COPIES * problem.shape[0] * (height + neighbours) * problem.dtype.itemsize
    if (free_bytes := memory_limit(max_bytes) - held - column_bytes(problem)) <= 0:
        return None
    local = _local_part(problem)
    try:
        places = locations(local.A, grid)
    except NoEntries:
        return None
    observed = np.flatnonzero(known_to_be_observed(problem))
    if len(observed) < _SEARCHED * (height + neighbours):
        return None
    own, columns = _tiles(places, observed, grid, height, neighbours)
    tiles = Tiles(scipy.sparse.csr_array((columns.shape[0], problem.shape[1]), dtype=bool), columns)
    found = estimates(local, tiles, free_bytes)
    if not all(estimate.from_entries and estimate.bytes <= free_bytes for estimate in found):
        return None
    return SparseFactor(own, tiles, free_bytes, sum(estimate.work for estimate in found))


def _local_part(problem: Problem) -> Problem:
    """A model with S₀ for S, without derivatives. What is not traced stays so, for the planning."""
    with jax.ensure_compile_time_eval():
        return frozen(without_columns(data_model(problem)))


def _tiles(
    places: np.ndarray, observed: np.ndarray, grid: Shape, height: int, neighbours: int
) -> tuple[np.ndarray, Any]:
    """I, and J as a boolean CSR array. Tiles are cut from strips that run along the last axis."""
    sides = box_sides(grid, height * math.prod(grid) / len(observed))
    cells = ((places[observed] + 0.5) // sides).astype(int)
    cells[:, -1] = 0
    strips = np.ravel_multi_index(tuple(cells.T), grid, mode="clip")
    order = observed[np.lexsort((places[observed, -1], strips))]
    lengths = np.unique(strips, return_counts=True)[1]
    slots = (np.arange(len(order)) - np.repeat(np.cumsum(lengths) - lengths, lengths)) % height
    tile_of, firsts = np.cumsum(slots == 0) - 1, np.flatnonzero(slots == 0)
    own = np.full((len(firsts) + 1, height), len(places), np.int32)
    own[tile_of, slots] = order

    centres = np.add.reduceat(places[order], firsts) / np.bincount(tile_of)[:, None]
    tree = scipy.spatial.KDTree(places[order], balanced_tree=False)
    nearest = tree.query(centres, _SEARCHED * (height + neighbours))[1]
    earlier = nearest < firsts[:, None]
    tile, rank = np.nonzero(earlier & (np.cumsum(earlier, axis=1) <= neighbours))
    entries = np.append(tile, tile_of), np.append(order[nearest[tile, rank]], order)
    shape = len(firsts), len(places)
    return own, scipy.sparse.csr_array((np.ones(len(entries[0]), bool), entries), shape)


@compiled(iterative=True, batched=True)
def _weights(problem: Problem, batches: list[Batch], own: Any) -> Array:
    """U[I, J] for each tile. If S[J, J] = LLᴴ, then L⁻¹E = QCᴴ is a QR factorisation."""

    def of_tile(S: Array, F: Array, rows: Array, J: Array, tile: Array) -> Array:
        scale = inverse_root(jnp.abs(diagonal(S)))
        K = scale[:, None] * S * scale[None] + jnp.diag(scale == 0)
        L, _ = factor_with_margin(K)
        E = (J[:, None] == own[tile][None]) & (scale > 0)[:, None]
        Q = jnp.linalg.qr(solve_triangular(L, E.astype(S.dtype), lower=True))[0]
        Q = jnp.pad(Q, ((0, 0), (0, E.shape[1] - Q.shape[1]))) * jnp.any(E, axis=0)[None]
        return adjoint(scale[:, None] * solve_triangular(L, Q, lower=True, trans="C"))

    return stacked(jnp, map_tiles(of_tile, Model(problem), batches), 0)

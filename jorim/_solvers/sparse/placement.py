"""Choosing which measurements each pixel may use, when the user gives only their number.

- **By distance,** for a large image on a grid whose measurements each see a small region. A
  measurement lies at the centroid of its row of |A|². The image is cut into tiles of up to 16
  pixels, and each tile gets the measurements that are nearest to its centre.
- **By size,** otherwise. Each row gets the largest of its |K − P|ᵢⱼ·√Sⱼⱼ, where K is the best
  inverse with no limit. That needs no geometry, but a dense factorisation. In a large problem,
  rows that choose mostly the same measurements then share a tile.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jorim._core.arrays import Shape, is_traced
from jorim._core.batches import map_in_batches
from jorim._core.control import compiled, frozen
from jorim._covariance.dense import Factorized, factorize
from jorim._linalg.columns import adjoint, block_width, root
from jorim._model.costs import Costs
from jorim._model.locations import box_sides, known_to_be_observed, layout, now
from jorim._model.patches import Tiles
from jorim._model.products import Model
from jorim._model.variances import data_variances
from jorim._problem.problem import Problem
from jorim._solvers.sparse.pattern import (
    HOW_TO_MAKE_ONE,
    cut_into_tiles,
    with_columns,
)
from jorim.operators._structure import diagonal_of
from jorim.operators._submatrix import NoEntries

_SMALL = 4096
"""Up to this many pixels and measurements, K takes a few seconds, and places weights best."""

_TALLEST = 16
"""Pixels in a tile. With 64 weights, such tiles are about as good as single pixels with 50."""

_SHARING, _OVERLAP = 8, 2 / 3
"""Up to this many rows share a tile, if this share of their measurements is the same. For a
wavefront sensor that costs under 1 % of f, and shortens a product by a third."""

_SURROUNDING = 4
"""A tile has at least this many times as many weights as there are measurements within it."""


def placed(problem: Problem, count: int, max_bytes: float) -> Tiles:
    """Tiles with `count` measurements each, or with all if there are no more."""
    (q, m), observed = problem._inverse_shape, np.flatnonzero(known_to_be_observed(problem))
    if not 0 < count < len(observed):
        rows = np.arange(q if count and len(observed) else 0)
        whole = cut_into_tiles(rows, rows[:1], q, q)
        return with_columns(whole, np.tile(observed, (whole.shape[0], 1)), m)
    with jax.ensure_compile_time_eval():
        problem = frozen(problem)
    if is_traced(problem):
        raise TypeError(
            "pattern can be an int only if the problem is not traced. Place the weights once, "
            "outside jit and vmap, and pass the pattern sparse_update(problem, count).Z."
        )
    affordable = Factorized(Costs(problem)).fits(max_bytes)
    by_size = affordable and max(q, m) <= _SMALL
    if not by_size and (tiles := _by_distance(problem, count, observed)) is not None:
        return tiles
    if not affordable:
        raise ValueError(
            f"the {count} weights of each pixel cannot be placed: the best inverse of shape "
            f"{(q, m)} does not fit in max_bytes, and A is not a sparse matrix or a blur that "
            "measures small regions of a grid. If a matrix acts on images, state their shape by "
            f"jorim.as_operator(A).reshape(image_shape, data_shape). Otherwise: {HOW_TO_MAKE_ONE}"
        )
    sizes, columns = now(_largest_weights, problem, count)
    return _by_overlap(sizes, columns, m, _SHARING if max(q, m) > _SMALL else 1)


@compiled("count")
def _largest_weights(problem: Problem, count: int) -> tuple[Array, Array]:
    model = Model(problem)
    B, FB, *_ = factorize(model)  # K − P = FB·Bᴴ
    variances = data_variances(model) + diagonal_of(model.N)
    scaled = adjoint(root(variances)[:, None] * B)
    kept = model.restrict(jnp.ones(model.m))[None] > 0

    def of_rows(rows: Array) -> Any:
        sizes = jnp.nan_to_num(jnp.abs(rows @ scaled)).astype(model.real)
        return lax.top_k(jnp.where(kept, sizes, -1), count)

    return map_in_batches(of_rows, FB, block_width(model.m))


def _by_overlap(sizes: np.ndarray, columns: np.ndarray, m: int, height: int) -> Tiles:
    """Tiles of up to `height` rows with similar `columns`. Each keeps the largest sizes."""
    q, count = columns.shape
    single = with_columns(scipy.sparse.eye_array(q, dtype=bool, format="csr"), columns, m)
    if height == 1:
        return single
    users, free = single.columns.T.tocsr(), np.ones(q, bool)
    members, chosen = [], []
    for row in range(q):
        if free[row]:
            others, shared = np.unique(users[columns[row]].indices, return_counts=True)
            shared = np.where(others == row, count + 1, shared * free[others])
            best = np.argsort(-shared, kind="stable")[:height]
            members.append(rows := others[best[shared[best] >= _OVERLAP * count]])
            free[rows] = False
            candidates, places = np.unique(columns[rows].ravel(), return_inverse=True)
            totals = np.bincount(places, sizes[rows].ravel().astype(float) ** 2)
            chosen.append(candidates[np.argsort(-totals, kind="stable")[:count]])
    firsts = np.cumsum([0, *map(len, members[:-1])])
    return with_columns(
        cut_into_tiles(np.concatenate(members), firsts, height, q), np.array(chosen), m
    )


def _by_distance(problem: Problem, count: int, observed: np.ndarray) -> Tiles | None:
    try:
        grid, sensors, pixels = layout(problem)
    except NoEntries:
        return None
    observed = observed[np.isfinite(sensors[observed, 0])]  # the others see nothing
    tiles = _in_boxes(pixels, grid, count * math.prod(grid) / (_SURROUNDING * len(observed)))
    centres = tiles @ np.nan_to_num(pixels * 1.0) / np.diff(tiles.indptr)[:, None]
    count = min(count, len(observed))
    nearest = scipy.spatial.KDTree(sensors[observed], balanced_tree=False).query(centres, count)[1]
    return with_columns(tiles, observed[nearest.reshape(-1, count)], len(sensors))


def _in_boxes(pixels: np.ndarray, grid: Shape, volume: float) -> Any:
    """Tiles of the pixels at these places, from the largest boxes up to `volume` that suit."""
    rows = np.flatnonzero(np.isfinite(pixels[:, 0]))
    volume = min(volume, _TALLEST * math.prod(grid) / len(rows))
    while True:
        corners = ((pixels[rows] + 0.5) // box_sides(grid, volume)).astype(int)
        boxes = np.ravel_multi_index(corners.T, grid, mode="clip")
        _, counts = np.unique(boxes, return_counts=True)
        if np.median(counts) <= _TALLEST or volume < 2:
            break
        volume /= 2
    by_box, firsts = rows[np.argsort(boxes, kind="stable")], np.cumsum(counts) - counts
    return cut_into_tiles(by_box, firsts, _TALLEST, len(pixels))
